# Order entry: hints on enabled tables, against FOR UPDATE on plain ones.
package Orders;

use strict;
use warnings;

use Bench;
use File::Basename qw(dirname);

my $HERE = dirname(__FILE__);
my %WAYS = (locked => [ '/* WITH (UPDLOCK) */', '' ], plain => [ '', 'FOR UPDATE' ]);

sub load {
    my ($way) = @_;
    my ($hint, $clause) = @{ $WAYS{$way} };
    my $admin = connect_to('postgres');
    sql($admin, $_) for "DROP DATABASE IF EXISTS orders_$way (FORCE)", "CREATE DATABASE orders_$way";
    system('psql', '--no-psqlrc', '--quiet', '--set=ON_ERROR_STOP=1', "--set=hint=$hint", "--set=clause=$clause",
        "--file=$HERE/orders.sql", "orders_$way") == 0 or die "could not load the orders\n";
    my $connection = connect_to("orders_$way");
    sql($connection, q{CREATE EXTENSION mssql_locks; SELECT sys.enable_locking_in_schema('public')}) if $way eq 'locked';
    return $connection;
}

sub order_entry {
    for ([ 'READ COMMITTED', 0.95 ], [ 'SERIALIZABLE', 1.3 ]) {
        my ($level, $target) = @$_;
        my %db = map { $_ => load($_) } sort keys %WAYS;
        my $rate = sub {
            my ($way) = @_;
            sql($db{$way}, 'VACUUM ANALYZE warehouse, district, new_order');
            return scalar pgbench(database => "orders_$way", clients => 16, seconds => 4, warm_up => 1,
                options => [ "--file=$HERE/orders.pgbench", '--max-tries=1000' ],
                settings => '-c default_transaction_isolation=' . $level =~ s/ /\\ /r);
        };
        my ($ratio, @rates) = in_turn(sub { $rate->('locked') }, sub { $rate->('plain') });
        report("order entry at $level", $ratio, ">= $target", sprintf '%.0f against %.0f a second', @rates);
        report('  rules of consistency broken', sql($db{locked}, 'SELECT count(*) FROM broken'), '<= 0');
    }
}

1;
