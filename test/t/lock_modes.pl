# A second connection is granted or refused every pair of modes as the published matrix says.
use strict;
use warnings;

use MssqlLocks::Test;
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;

my @rows = map { [split] } grep { !/^#/ } split /\n/, slurp_file('test/compatibility.txt');
my @modes = map { $_->[0] } @rows;
is scalar @modes, 22, 'the matrix has every mode';

my $node = start_server();
$node->run('CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)');
my ($holder, $asker) = $node->sessions(2);
my %cell_of = (t => 'y', f => '-', NULL => '.', 22023 => '.');

for my $row (@rows) {
    my ($held, @cells) = @$row;
    my (@requested, @told);
    for my $wanted (@modes) {
        my $resource = "$held $wanted" =~ /Range/ ? "sys.key_resource('t', 1)" : "sys.object_resource('t')";
        my $taken = $holder->begin->outcome("SELECT sys.lock_try($resource, '$held')");
        push @requested, $cell_of{ $taken eq 't' ? $asker->outcome("SELECT sys.lock_try($resource, '$wanted')") : $taken };
        $holder->rollback;
        push @told, $cell_of{ $asker->run("SELECT sys.lock_compatible('$held', '$wanted')") };
    }
    is "@requested", "@cells", "requests against $held";
    is "@told",      "@cells", "lock_compatible for $held";
}

done_testing;
