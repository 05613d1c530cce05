# Parallel workers lock in their leader's lock space.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(
    deadlock_timeout              => '1h',
    parallel_setup_cost           => 0,
    parallel_tuple_cost           => 0,
    min_parallel_table_scan_size  => 0,
    parallel_leader_participation => 'off',
    autovacuum                    => 'off');

# Every page of `visit` names each of the three rows, so every worker that gets a page meets them all.
$node->run(<<~'SQL');
    CREATE TABLE t (id int PRIMARY KEY, v int);
    SELECT sys.enable_locking('t');
    CREATE TABLE visit WITH (fillfactor = 10) AS SELECT (g % 3 + 1) * 10 AS id FROM generate_series(0, 299) g;
    CREATE TABLE plain (id int);
    ANALYZE visit;
    CREATE FUNCTION peek(wanted int, hints text = NULL) RETURNS int LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
    DECLARE
        found_v int;
    BEGIN
        ASSERT pg_backend_pid() <> current_setting('test.leader')::int, 'not in a worker';
        EXECUTE format('SELECT v FROM t %s WHERE id = $1', '/* WITH (' || hints || ') */') INTO found_v USING wanted;
        RETURN found_v;
    END $$;
    SQL
my ($ann, $bob, $eve) = $node->sessions(3);
my $sum = 'SELECT sum(peek(id)) FROM visit';

sub introduce {
    $_->run('SET test.leader = ' . $_->pid) for @_;
    return;
}

sub start_over {
    $_->run('ROLLBACK; RESET ALL') for $ann, $bob, $eve;
    introduce($ann, $bob, $eve);
    $node->run('TRUNCATE t; INSERT INTO t VALUES (10, 1), (20, 1), (30, 1)');
    return;
}

sub await_waits {
    my ($session, $count) = @_;
    return $node->await(
        "SELECT count(*) FROM sys.dm_tran_locks WHERE request_status <> 'GRANT' AND request_session_id = " . $session->pid,
        $count);
}

# Each session's lock on the database is all that may stay. That resource has a slot of its own once its first
# holder has gone.
sub leaves_nothing {
    my ($name) = @_;
    return is $node->run('SELECT slots_used - (SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type = \'DATABASE\')'
          . ' IN (0, 1), (SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type <> \'DATABASE\') FROM sys.lock_stats'),
      't|0', $name;
}

my %kept = ('repeatable read' => 'OBJECT IS; KEY S x3', serializable => 'OBJECT IS; KEY S x3');
for my $level (@LEVELS) {
    subtest $level => sub {
        start_over;
        is $ann->begin($level)->run("$sum; $sum"), 300, 'workers read';
        is $ann->locks('t'), $kept{$level} // '', 'and their leader keeps what the level keeps, once';

        $ann->run('UPDATE t SET v = 2 WHERE id = 20');
        $bob->blocks('UPDATE t SET v = v + 1 WHERE id = 20') or die 'the writer does not wait';
        is $ann->run($sum), 400, "they pass their leader's change, and whoever waits for it";
        $ann->commit;
        $bob->result;

        $bob->begin->run('UPDATE t SET v = 5 WHERE id = 20');
        $ann->begin($level)->start($sum);
        my %at_once = ('read uncommitted' => 700, 'read committed snapshot' => 500, snapshot => 500);
        if (!$at_once{$level}) {
            await_waits($ann, 2);
            $bob->commit;
        }
        is $ann->result, $at_once{$level} // 700, "they meet another session's change as the level says";
        $_->rollback for $ann, $bob;
        leaves_nothing 'nothing is left';
    };
}

subtest 'what the leader holds' => sub {
    start_over;
    $ann->begin('repeatable read')->run('SELECT FROM t /* WITH (TABLOCKX) */ LIMIT 1');
    $bob->blocks('SELECT FROM t /* WITH (TABLOCKX) */') or die 'the second session does not wait';
    $ann->run('SET mssql_locks.max_locks_per_session = 3');
    is $ann->run($sum), 300, 'under X on the table, workers pass the queue and need no row lock';
    is $ann->locks('t'), 'OBJECT X', 'and add nothing';
    $ann->commit;
    $bob->result;

    $bob->begin->run('UPDATE t SET v = 9');
    $ann->begin('repeatable read')->run('SET TRANSACTION READ ONLY; SET LOCAL mssql_locks.lock_timeout = 0');
    is $ann->outcome($sum), 300, 'workers of a READ ONLY transaction read its snapshot';

    start_over;
    $ann->begin('snapshot')->run('SELECT 1');
    $bob->run('UPDATE t SET v = 2 WHERE id = 10');
    $ann->run('UPDATE t /* WITH (READCOMMITTEDLOCK) */ SET v = v + 1 WHERE id = 10');
    is $ann->run($sum), 500, 'and see the one version of a row that was changed past the snapshot';
};

subtest 'what the leader inherits' => sub {
    start_over;
    my $fresh = $node->session;
    introduce($fresh);
    $fresh->begin('serializable')->run('SELECT sum(peek(id + 5)) FROM visit WHERE id = 10');
    is $fresh->locks('t'), 'OBJECT IS; KEY RangeS-S', 'a leader that has never locked gets a range';
    ok $bob->blocks('INSERT INTO t VALUES (15, 1)'), 'which keeps an insertion out';
    $fresh->disconnect;
    is $bob->result, '', 'until the leader goes';

    $ann->begin->run('SELECT sum(peek(id, \'UPDLOCK\')) FROM visit WHERE id = 10; SAVEPOINT here');
    $ann->run('SELECT sum(peek(id, \'REPEATABLEREAD\')) FROM visit');
    is $ann->locks('t'), 'OBJECT IX; KEY S x2; KEY U', "hints' locks are kept";
    $ann->run('ROLLBACK TO here');
    is $ann->locks('t'), 'OBJECT IX; KEY U', 'until their savepoint is rolled back';
    $ann->run('SELECT sum(peek(id, \'TABLOCK, HOLDLOCK\')) FROM visit');
    is $ann->locks('t'), 'OBJECT SIX; KEY U', "a table's too";
    $ann->commit;

    $ann->begin('repeatable read')->run('SET LOCAL mssql_locks.escalation_threshold = 3; ' . $sum);
    is $ann->locks('t'), 'OBJECT S', 'inherited locks escalate';
    $ann->commit->begin('repeatable read')->run('SET LOCAL mssql_locks.max_locks_per_session = 6');
    $ann->run("SELECT sys.sp_getapplock('a', 'Shared'), sys.sp_getapplock('b', 'Shared')");
    is $ann->error_of($sum), '53200', 'and count against the quota';
    $ann->rollback;
    leaves_nothing 'nothing is left';
};

subtest 'waits' => sub {
    start_over;
    my ($leader, $holder) = ($ann->pid, $bob->pid);
    $bob->begin->run('UPDATE t SET v = 2 WHERE id = 20');
    $ann->start($sum);
    await_waits($ann, 2);
    is $node->run('SELECT count(DISTINCT request_session_id) FROM sys.dm_tran_locks WHERE resource_type = \'KEY\''), 2,
      "workers' locks show under their leader";
    is $node->run(<<~'SQL'), "$leader|$holder|LCK_M_S|KEY", 'and so do their waits';
        SELECT session_id, r.blocking_session_id, w.wait_type, l.resource_type
        FROM sys.dm_os_waiting_tasks w JOIN sys.dm_exec_requests r USING (session_id)
        JOIN sys.dm_tran_locks l ON l.lock_owner_address = w.resource_address
        SQL
    is $ann->cancel->result, '57014', 'a cancel ends them';
    $ann->run('SET mssql_locks.lock_timeout = 20');
    is $ann->error_of($sum), '55P03', 'so does the time-out';
    like $ann->error->{detail}, qr/process $holder, which holds X/, 'which names the holder';
};

for ([ 'the workers lose', 'SET mssql_locks.deadlock_priority = LOW', '40P01 1' ],
    [ 'the workers win', 'SET mssql_locks.deadlock_priority = HIGH', '500 40P01' ],
    [ "the leader's work counts", 'INSERT INTO plain VALUES (1), (2)', '500 40P01' ])
{
    my ($name, $preparation, $results) = @$_;
    subtest "a deadlock: $name" => sub {
        start_over;
        my ($leader, $other) = ($ann->pid, $bob->pid);
        $node->run('SELECT sys.clear_deadlock_reports()');
        my $before = $node->run('SELECT deadlocks FROM sys.lock_stats');
        $ann->begin->run("$preparation; UPDATE t SET v = 3 WHERE id = 10");
        $bob->begin->run('UPDATE t SET v = 7 WHERE id = 20');
        $bob->blocks('SELECT v FROM t WHERE id = 10') or die 'the reader does not wait';
        $ann->start($sum);
        is $ann->result . ' ' . $bob->result, $results, 'one side loses';
        my $victim = $ann->error ? $ann : $bob;
        like $victim->error->{detail}, qr/Process $leader waits for S on KEY .* blocked by process $other/, 'it is told';
        like $victim->error->{detail}, qr/Process ${\ $victim->pid} was chosen/, "by the sessions' ids";
        is $node->run('SELECT victim_session_id FROM sys.deadlock_reports'), $victim->pid, 'there is one report';
        is $node->run("SELECT deadlocks - $before FROM sys.lock_stats"), 1, 'and it counts once';
    };
}

subtest "a deadlock through a worker's wait and one of PostgreSQL's locks" => sub {
    start_over;
    $ann->begin->run('LOCK plain');
    $bob->begin->run('UPDATE t SET v = 7 WHERE id = 20');
    $ann->start($sum);
    await_waits($ann, 2);
    $bob->start('SELECT count(*) FROM plain');
    is $ann->result . ' ' . $bob->result, '40P01 0', 'is broken at the worker';
};

subtest 'failures' => sub {
    start_over;
    $ann->begin('repeatable read')->run('SAVEPOINT here');
    is $ann->error_of('SELECT sum(peek(id) / (id - 30)) FROM visit'), '22012', 'a worker fails';
    is $ann->error_of('ROLLBACK TO here; SELECT 1 / (sum(peek(id)) - 300) FROM visit'), '22012',
      'a leader fails once its workers have left it their locks';
    $ann->run('ROLLBACK TO here');
    leaves_nothing 'and neither leaves anything';
    $ann->rollback;

    # One worker comes to wait, and the other finishes.
    for my $target ('worker', 'leader') {
        my $leader = $node->session;
        introduce($leader);
        $bob->begin->run('INSERT INTO t VALUES (40, 1)');
        $leader->begin('serializable')->start("SELECT sum(peek(CASE ctid WHEN '(0,2)' THEN 40 ELSE id END)) FROM visit");
        await_waits($leader, 1);
        my $workers = "FROM pg_stat_activity WHERE leader_pid = " . $leader->pid;
        $node->await("SELECT count(*) = 1 AND bool_and(wait_event = 'userlock') $workers");
        ok $leader->still_blocked, 'pg_stat_activity shows the wait in its leader too';
        if ($target eq 'leader') {
            $leader->terminate;
        } else {
            $node->run("SELECT pg_terminate_backend(pid) $workers");
            is $leader->result, '57P01', "a worker's end fails the statement";
        }
        $bob->rollback;
        leaves_nothing "a terminated $target leaves nothing";
    }
};

$node->run(<<~'SQL');
    CREATE FUNCTION by_hand(call text) RETURNS int LANGUAGE plpgsql STABLE PARALLEL SAFE
        AS $$BEGIN EXECUTE 'SELECT sys.' || call; RETURN 1; END$$
    SQL
is $ann->error_of("SELECT sum(by_hand(\$\$$_\$\$)) FROM visit WHERE id = 10"), '25000', "a worker refuses $_"
  for "sp_getapplock('a', 'Shared')", "sp_releaseapplock('a')", "lock_acquire(sys.object_resource('t'), 'S')",
  "lock_release(sys.object_resource('t'))", "lock_range('t', 1, 2)", "lock_insert('t', 1)";

subtest 'under load' => sub {
    start_over;
    $node->run_load(
        clients  => 4,
        seconds  => run_length(3, 120),
        settings => { default_transaction_isolation => 'serializable' },
        options  => ['--max-tries=0'],
        scripts  => [ <<~'MOVE', <<~'AUDIT' ]);
            \set source 10 * random(1, 3)
            \set target 10 * random(1, 3)
            BEGIN;
            UPDATE t SET v = v - 1 WHERE id = :source;
            UPDATE t SET v = v + 1 WHERE id = :target;
            COMMIT;
            MOVE
            BEGIN;
            SET LOCAL test.leader = 0;
            SELECT sum(peek(id)) AS half FROM visit WHERE id = 10 \gset
            SELECT 1 / (sum(peek(id)) + :half = 300)::int FROM visit WHERE id <> 10;
            COMMIT;
            AUDIT
    is $node->run('SELECT sum(v) FROM t'), 3, 'audits by workers see no transfer half done';
    $node->run('DISCARD ALL');
    $_->disconnect for $ann, $bob, $eve;
    ok $node->await('SELECT slots_used FROM sys.lock_stats', 0), 'and not one slot is lost';
};

done_testing();
