# The rows on transactions beyond one connection.
package Distributed;

use strict;
use warnings;

use Bench;
use List::Util qw(max);

# Eight rows, their page and their table make ten locks.
sub two_phase {
    for my $database (qw(locked plain)) {
        my $connection = connect_to($database);
        sql($connection, $_)
          for 'CREATE TABLE promised (k int PRIMARY KEY, v int) WITH (fillfactor = 50)',
          'INSERT INTO promised SELECT g, 0 FROM generate_series(1, 8) g',
          $database eq 'locked' ? "SELECT sys.enable_locking('promised')" : ();
    }
    my %connection = map { $_ => connect_to($_) } qw(locked plain);
    my $prepare = sub {
        my $own = $connection{ $_[0] };
        return median(map {
            sql($own, 'BEGIN; UPDATE promised SET v = v + 1');
            my $seconds = seconds_for($own, "PREPARE TRANSACTION 'bench'");
            $seconds + seconds_for($own, "COMMIT PREPARED 'bench'") * $_[1];
        } 1 .. 300);
    };
    for ([ 'PREPARE with 10 locks, to a plain table', 0 ], [ '  with its COMMIT PREPARED', 1 ]) {
        my ($name, $counts_commit) = @$_;
        my ($ratio, @seconds) = in_turn(map { my $database = $_; sub { $prepare->($database, $counts_commit) } } qw(locked plain));
        report($name, $ratio, '<= 1.3', sprintf '%.0f against %.0f us', map { 1e6 * $_ } @seconds);
    }
}

# One shard is the large server, and the other a database of this one.
sub shard_deadlocks {
    my $home = connect_to('locked');
    my @shards = ([ 'postgres', $ENV{LARGE_PORT} ], [ 'plain', $ENV{PGPORT} ]);
    sql($home, 'CREATE EXTENSION postgres_fdw; CREATE TABLE spread (k int, v int) PARTITION BY LIST (k)');
    for my $k (1, 2) {
        my ($database, $port) = @{ $shards[ $k - 1 ] };
        sql(connect_to($database, $port), "CREATE TABLE part$k (k int PRIMARY KEY, v int); SELECT sys.enable_locking('part$k')");
        sql($home, <<~"SQL");
            CREATE SERVER shard$k FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '$ENV{PGHOST}', port '$port', dbname '$database');
            CREATE USER MAPPING FOR CURRENT_USER SERVER shard$k;
            CREATE FOREIGN TABLE part$k PARTITION OF spread FOR VALUES IN ($k) SERVER shard$k;
            SQL
    }
    sql($home, "SELECT sys.enable_locking('spread'); INSERT INTO spread VALUES (1, 0), (2, 0)");
    my ($first, $second) = map { connect_to('locked') } 1, 2;
    my @milliseconds = map { 1000 * seconds_to_break($first, $second, $home, 'spread') } 1 .. 40;
    report('ms to break a cycle through two shards', median(@milliseconds), '<= 200', sprintf 'at most %.0f ms', max(@milliseconds));
}

1;
