# A cursor over an enabled table moves as one over a plain table does.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(autovacuum => 'off');
my ($ann, $bob) = $node->sessions(2);
$node->run(<<~'SQL');
    CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t SELECT g, g % 3 FROM generate_series(1, 9) g;
    CREATE TABLE plain (LIKE t INCLUDING ALL); INSERT INTO plain TABLE t;
    SELECT sys.enable_locking('t')
    SQL

srand 1;
my @moves = ('NEXT', 'PRIOR', 'FIRST', 'LAST', 'ALL', 'BACKWARD ALL', 'FORWARD 3', 'BACKWARD 2', 'RELATIVE 0',
    'RELATIVE -2', 'ABSOLUTE 4', 'ABSOLUTE -2', 'ABSOLUTE 0');
for my $query ('SELECT k FROM %s', 'SELECT k FROM %s WHERE v > 0', 'SELECT k FROM %s WHERE k > 2 ORDER BY k DESC LIMIT 5',
    'SELECT k FROM %s WHERE k > 99', 'SELECT k FROM %1$s WHERE k < 3 UNION ALL SELECT k FROM %1$s WHERE v = 1')
{
    my %seen;
    my @script = map { $moves[ rand @moves ] } 1 .. 150;
    for my $table (qw(t plain)) {
        $ann->begin->run(sprintf "SET LOCAL enable_bitmapscan = off; DECLARE c CURSOR FOR $query", $table);
        $seen{$table} = [ map { "$_: " . $ann->run("FETCH $_ c") } @script ];
        $ann->rollback;
    }
    is_deeply $seen{t}, $seen{plain}, $query;
}

$ann->begin->run('DECLARE c SCROLL CURSOR FOR SELECT k, v FROM t; MOVE 2 c');
$bob->run('UPDATE t SET v = 7 WHERE k IN (1, 3)');
$bob->run('VACUUM t');
is $ann->run('FETCH PRIOR c'), '1|1', 'a row that it has passed stays as it was';
is $ann->run('FETCH 2 c'), '2|2; 3|7', 'and one ahead of it is read as it is';
$ann->rollback;

$bob->begin->run('INSERT INTO t VALUES (0, 0)');
$ann->begin('read uncommitted')->run('DECLARE c SCROLL CURSOR FOR SELECT k FROM t; MOVE 2 c');
$bob->rollback;
is $ann->outcome('FETCH PRIOR c'), '40001', 'a dirty row that was rolled back cannot be fetched again';

done_testing();
