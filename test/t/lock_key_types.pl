# Keys and ranges follow the index's own order and equality, whatever the type.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
$node->run(<<~'SQL');
    CREATE EXTENSION citext;
    CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
    CREATE TYPE size AS ENUM ('tiny', 'small', 'medium', 'large', 'huge');
    CREATE TYPE amount AS (value numeric, unit text);
    CREATE DOMAIN positive AS numeric CHECK (VALUE > 0);
    SQL
my ($reader, $writer) = $node->sessions(2);

# A type, five ascending values, and another spelling of the fourth. The table has the second and the fourth.
my @cases = (
    [ 'smallint',           -9, -1, 0, 7, 8, '+7' ],
    [ 'bigint',             -2**40, -1, 0, 2**40, 2**41, 2**40 ],
    [ 'numeric',            qw(-1 0 0.5 1.0 NaN 1.000) ],
    [ 'positive',           qw(1 2 3 4 5 4.00) ],
    [ 'float8',             qw(-Infinity -2 -1 0 NaN -0) ],
    [ 'money',              qw(1 2 3 4 5 4.00) ],
    [ 'text',               '', 'a', 'b', 'c' x 5000, 'd', 'c' x 5000 ],
    [ 'varchar(9)',         qw(a b c d e d) ],
    [ 'char(3)',            qw(a b c d e), 'd  ' ],
    [ 'name',               qw(a b c d e d) ],
    [ 'citext',             qw(a B c D e d) ],
    [ 'text COLLATE blind', qw(a B c D e d) ],
    [ 'bytea',              qw(\x \x00 \x0000 \x01 \xff \001) ],
    [ 'varbit',             qw(0 00 01 1 11 1) ],
    [ 'date',               qw(-infinity 2000-01-01 2000-01-02 2000-01-03 infinity 20000103) ],
    [ 'timestamptz',        (map { "2000-01-01 0$_:00+00" } 1 .. 5), '2000-01-01 06:00+02' ],
    [ 'interval',           '1 s', '1 min', '1 hour', '1 day', '1 year', '24 hours' ],
    [ 'uuid',               (map { $_ x 32 } qw(0 1 2 a f)), 'A' x 32 ],
    [ 'inet',               (map { "192.0.2.$_" } 1 .. 5), '192.0.2.4/32' ],
    [ 'size',               qw(tiny small medium large huge large) ],
    [ 'numeric[]',          '{}', '{1}', '{1,1}', '{2}', '{3}', '{2.0}' ],
    [ 'amount',             '(1,a)', '(1,b)', '(2,a)', '(3,a)', '(3,b)', '(3.0,a)' ],
    [ 'int4range',          'empty', '[1,2)', '[1,3)', '[2,4)', '[3,4)', '(1,3]' ],
    [ 'jsonb',              1, 2, 3, 4, 'true', '4.0' ],
);

for my $case (@cases) {
    my ($column, @values) = @$case;
    my $type = $column =~ s/ COLLATE.*//r;
    my ($below, $low, $between, $high, $above, $synonym) = map { "'$_'::$type" } @values;
    $node->run("CREATE TABLE t (k $column PRIMARY KEY); INSERT INTO t VALUES ($low), ($high)");
    $writer->run('SET mssql_locks.lock_timeout = 0');

    my @found = $reader->begin->run("SELECT sys.lock_range('t', $between, $between)");
    push @found, map { $writer->outcome("SELECT sys.lock_insert('t', $_)") } $below, $between, $above;
    push @found, map { $writer->run("SELECT sys.lock_try(sys.key_resource('t', $_), 'X')") } $low, $synonym;
    push @found, $reader->run("SELECT sys.lock_range('t', $low, $synonym)");
    $reader->rollback;
    is "@found", '1 X 55P03 X t f 3', $column;
    $node->run('DROP TABLE t');
}

$node->run("CREATE TABLE t (k tsvector PRIMARY KEY); INSERT INTO t VALUES ('a'), ('b')");
$reader->begin->run("SELECT sys.lock_acquire(sys.key_resource('t', 'a a'), 'S')");
is $writer->run("SELECT sys.lock_try(sys.key_resource('t', '$_'), 'X')"), 'f', "a type that has no hash has one key: $_"
  for qw(a b);

done_testing;
