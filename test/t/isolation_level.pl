# mssql_locks.isolation_level decides for enabled tables, whatever PostgreSQL's level is.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
my ($session, $other) = $node->sessions(2);
$node->run(<<~'SQL');
    CREATE TABLE t (k int PRIMARY KEY, v int);
    INSERT INTO t SELECT n * 10, 0 FROM generate_series(1, 5) AS n;
    SELECT sys.enable_locking('t');
    CREATE TABLE plain AS SELECT 0 AS v;
    CREATE FUNCTION value_of(wanted int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN v FROM t WHERE k = wanted; END';
    SQL

my $SET = 'SET LOCAL mssql_locks.isolation_level =';
my @NATIVE = ('READ COMMITTED', 'REPEATABLE READ', 'SERIALIZABLE');

subtest 'a cached plan follows the level' => sub {
    my %locks = ('read committed' => '', 'repeatable read' => 'OBJECT IS; KEY S', 'serializable' => 'OBJECT IS; KEY RangeS-S x2');
    $session->run('SET plan_cache_mode = force_generic_plan');
    $session->begin('snapshot')->run('PREPARE p AS SELECT v FROM t WHERE k BETWEEN 5 AND 15; EXECUTE p; COMMIT');
    for my $native (@NATIVE) {
        for my $level (sort keys %locks) {
            $session->run("BEGIN ISOLATION LEVEL $native; SELECT FROM plain; $SET '$level'; EXECUTE p");
            is $session->locks('t'), $locks{$level}, "$level within $native";
            $session->rollback;
        }
    }
    $session->run('DISCARD ALL');
};

$other->begin->run('UPDATE t SET v = 1 WHERE k = 10');
is $session->run("BEGIN ISOLATION LEVEL SERIALIZABLE; $SET 'read uncommitted'; SELECT value_of(10)"), 1, 'a dirty read';
is $node->run('SELECT transaction_isolation_level FROM sys.dm_exec_sessions WHERE session_id = ' . $session->pid), 1,
  'the views show the level';
$_->rollback for $session, $other;

$session->run("BEGIN; $SET 'serializable'; SELECT FROM t WHERE k > 25 ORDER BY v LIMIT 1 FOR UPDATE");
ok $other->blocks('INSERT INTO t VALUES (60, 0)'), 'a locking clause above a sort keeps its ranges';
$session->rollback;
$other->result;
$other->run('DELETE FROM t WHERE k = 60');

subtest 'SNAPSHOT in a transaction that PostgreSQL runs at READ COMMITTED' => sub {
    $session->run("SET mssql_locks.isolation_level = 'snapshot'");
    my $begin = sub {
        $other->run('UPDATE t SET v = 0; UPDATE plain SET v = 0');
        $session->run('BEGIN; SAVEPOINT s; SELECT FROM t WHERE k = 50; ROLLBACK TO s');
        $other->run('UPDATE t SET v = 1 WHERE k = 10; UPDATE plain SET v = 1');
    };
    $begin->();
    is $session->run('SELECT t.v, plain.v FROM t, plain WHERE k = 10'), '0|1', 'the snapshot is for enabled tables';
    is $session->run('UPDATE t SET v = 2 WHERE k = 20; SELECT sum(v) FROM t'), 2, 'it sees its own changes';
    is $session->run("$SET 'read committed'; UPDATE t SET v = v + 4 WHERE k = 10; $SET 'snapshot'; SELECT sum(v), count(*) FROM t"),
      '7|5', 'also those made at another level';
    $session->commit;
    is scalar $session->notices, 0, 'and is given back';

    $begin->();
    is $session->run(
        'SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0; SET LOCAL min_parallel_table_scan_size = 0;'
          . ' SET LOCAL parallel_leader_participation = off; SELECT sum(v) FROM t'), 0, 'a parallel plan reads it too';
    is $session->run('COPY (SELECT sum(v) FROM t) TO STDOUT; SELECT value_of(10)'), 0, 'and a function';
    $session->rollback;

    for my $sql (
        'UPDATE t SET v = 5 WHERE k = 10',
        'DELETE FROM t WHERE k = 10',
        'SELECT FROM t /* WITH (UPDLOCK) */ WHERE k = 10',
        'INSERT INTO t VALUES (10, 5) ON CONFLICT (k) DO UPDATE SET v = 5',
        'MERGE INTO t USING plain ON k = 10 WHEN MATCHED THEN UPDATE SET v = 5')
    {
        $begin->();
        is $session->error_of($sql), '40001', "an update conflict: $sql";
        $session->rollback;
    }
    $session->run('RESET mssql_locks.isolation_level');
};

is $session->error_of("BEGIN; $SET 'snapshot'; TABLE plain; TABLE t"), '25001', 'SNAPSHOT cannot begin after BEGIN';
$session->rollback;
$node->run(<<~'SQL');
    CREATE FUNCTION total() RETURNS bigint LANGUAGE sql SET mssql_locks.isolation_level = 'snapshot' AS 'SELECT sum(v) FROM t'
    SQL
$other->begin->run('UPDATE t SET v = 9');
is $session->outcome('SELECT total()'), 1, 'but with a routine that begins its transaction';
$other->rollback;
is $session->error_of('DO $$BEGIN PERFORM FROM t; PERFORM total(); END$$'), '25001', 'unless that has read already';

$session->begin('snapshot')->run('SET LOCAL mssql_locks.read_committed_snapshot = on; TABLE t');
$other->run('UPDATE t SET v = 3');
$other->begin->run('UPDATE t SET v = 4');
is $session->run('SELECT sum(v) FROM t /* WITH (READCOMMITTED) */'), 15, 'READ COMMITTED SNAPSHOT by a hint';
is $session->run("$SET 'read committed'; SELECT sum(v) FROM t"), 15, 'or by the setting has a snapshot for each statement';
$_->rollback for $session, $other;

is $session->error_of('BEGIN; TABLE t; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE'), '25001', 'a late SET TRANSACTION';
like $session->error->{hint}, qr/mssql_locks\.isolation_level/, 'points to the setting';
$session->rollback;
is $session->error_of("SET mssql_locks.isolation_level = 'chaos'"), '22023', 'an unknown level';

done_testing;
