# Optimized locking: a change whose lock has been given back is guarded as well as one whose lock is kept.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(max_prepared_transactions => 2, autovacuum => 'off');
$node->run(<<~'SQL');
    CREATE ROLE ann LOGIN IN ROLE pg_read_all_stats;
    CREATE TABLE keyed (id int PRIMARY KEY, code int UNIQUE, n int, note text);
    CREATE INDEX ON keyed (n);
    CREATE TABLE heap (id int, n int);
    CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES keyed ON DELETE CASCADE);
    CREATE TABLE wide (id int PRIMARY KEY, n int);
    INSERT INTO wide SELECT g, 0 FROM generate_series(1, 20000) g;
    SELECT sys.enable_locking(t) FROM unnest('{keyed,heap,child,wide}'::regclass[]) t;
    SQL

sub optimized { return $node->session('mssql_locks.optimized_locking' => 'on', @_) }

my ($writer, $other, $classic) = (optimized(), optimized(), $node->session);
my $WAIT = q{SELECT resource_type, request_mode FROM sys.dm_tran_locks WHERE request_status = 'WAIT'};

sub refill {
    $node->run(<<~'SQL');
        TRUNCATE keyed, heap, child;
        INSERT INTO keyed SELECT g * 10, g, g, 'old' FROM generate_series(1, 5) g;
        INSERT INTO heap VALUES (1, 0), (2, 0);
        SQL
}

# Leaves a join of `keyed` with `heap` waiting for $classic, with its targets in a sort.
sub stop_after_targets {
    my ($sql) = @_;
    $other->begin('read committed')->run('SET LOCAL enable_nestloop = off; SET LOCAL enable_hashjoin = off');
    $classic->begin('read committed')->run('SELECT FROM heap /* WITH (XLOCK) */');
    ok $other->blocks($sql), 'the join has read its targets';
}

subtest 'each kind of change leaves the table lock and XACT alone' => sub {
    for my $sql (
        'UPDATE wide SET n = 1', 'UPDATE wide SET id = -id WHERE id < 9000', 'DELETE FROM wide',
        'INSERT INTO wide SELECT -g FROM generate_series(1, 9000) g',
        'INSERT INTO wide SELECT g FROM generate_series(15000, 25000) g ON CONFLICT (id) DO UPDATE SET n = 1',
        'MERGE INTO wide USING generate_series(15000, 25000) g ON id = g WHEN MATCHED THEN DELETE'
        . ' WHEN NOT MATCHED THEN INSERT VALUES (g)',
        'UPDATE wide w SET n = 1 FROM generate_series(1, 20000) g WHERE w.id = g')
    {
        $writer->begin('read committed')->run($sql);
        is $writer->locks('wide', pages => 1), 'OBJECT IX', $sql;
        $writer->rollback;
    }
    $writer->begin('read committed')->run('COPY wide FROM STDIN', join '', map { "-$_\t0\n" } 1 .. 9000);
    is $writer->locks('wide', pages => 1), 'OBJECT IX', 'COPY';
    $writer->commit;
    is $node->run(q{SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type = 'XACT'}), 0, 'XACT ends with the transaction';
};

subtest 'a row that a join offers twice leaves no lock' => sub {
    $node->run(<<~'SQL');
        CREATE TABLE pile AS SELECT g AS id, 0 AS n FROM generate_series(1, 9000) g;
        CREATE INDEX ON pile (id);
        SELECT sys.enable_locking('pile');
        SQL
    $writer->begin('read committed')->run('SET LOCAL enable_nestloop = off');
    cmp_ok $writer->run(<<~'SQL'), '<=', 1, "it holds no key but its search's";
        WITH changed AS (
            UPDATE pile SET n = 1 FROM generate_series(1, 18000) g WHERE id = g / 2
            RETURNING CASE id WHEN 1000 THEN (SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type = 'KEY') END AS keys)
        SELECT max(keys) FROM changed
        SQL
    is $writer->locks('pile'), 'OBJECT IX', 'so it does not escalate';
    $writer->rollback;
};

subtest 'levels and hints that keep locks still do' => sub {
    refill();
    for (
        [ 'repeatable read', '' ], [ 'serializable', '' ],
        map { [ 'read committed', "/* WITH ($_) */" ] } qw(UPDLOCK XLOCK HOLDLOCK REPEATABLEREAD))
    {
        my ($level, $hint) = @$_;
        $writer->begin($level)->run("UPDATE keyed $hint SET note = 'new' WHERE id = 10");
        is $writer->locks('keyed'), 'OBJECT IX; KEY X', "$level $hint";
        $writer->rollback;
    }
    $writer->begin('read committed')->run('SELECT FROM keyed /* WITH (UPDLOCK) */ WHERE id = 10');
    $writer->run(q{UPDATE keyed SET note = 'new' WHERE id IN (10, 20)});
    like $writer->locks('keyed'), qr/^OBJECT IX; KEY [UX]$/, 'a later change gives back only what it took';
    $writer->rollback;
};

subtest 'whoever needs the change waits for its transaction' => sub {
    my $update = q{UPDATE keyed SET note = 'new' WHERE id = 10};
    my $insert = 'INSERT INTO keyed VALUES (15, 9, 9)';
    for (
        [ $update, 'SELECT note FROM keyed WHERE id = 10', 'new' ],
        [ $update, 'SELECT note FROM keyed WHERE n = 1', 'new' ],
        [ $update, q{SELECT count(*) FROM keyed WHERE note = 'old'}, 4 ],
        [ $update, q{UPDATE keyed SET note = note || '!' WHERE id = 10 RETURNING note}, 'new!' ],
        [ $update, q{DELETE FROM keyed WHERE note = 'new' RETURNING id}, 10 ],
        [ $update, 'SELECT note FROM keyed WHERE id = 10 FOR UPDATE', 'new' ],
        [ $update, q{INSERT INTO keyed VALUES (10) ON CONFLICT (id) DO UPDATE SET n = 0 RETURNING note}, 'new' ],
        [ $insert, 'SELECT count(*) FROM keyed', 6 ],
        [ $insert, 'SELECT count(*) FROM keyed /* WITH (HOLDLOCK) */ WHERE n > 5', 1 ],
        [ $insert, 'INSERT INTO keyed VALUES (15)', '23505' ],
        [ $insert, 'INSERT INTO keyed VALUES (16, 9)', '23505' ],
        [ $insert, 'INSERT INTO child VALUES (1, 15) RETURNING parent', 15 ],
        [ 'DELETE FROM keyed WHERE id = 10', 'SELECT count(*) FROM keyed', 4 ],
        [ 'DELETE FROM keyed WHERE id = 10', 'INSERT INTO keyed VALUES (10) RETURNING id', 10 ],
        [ 'DELETE FROM keyed WHERE id = 10', 'INSERT INTO child VALUES (1, 10)', '23503' ],
        [ 'INSERT INTO child VALUES (1, 10)', 'DELETE FROM keyed WHERE id = 10; SELECT count(*) FROM child', 0 ],
        [ 'UPDATE keyed SET id = 99 WHERE id = 10', 'SELECT code FROM keyed WHERE id = 99', 1 ],
        [ 'UPDATE keyed SET code = 7 WHERE id = 10', 'INSERT INTO keyed VALUES (1, 1) RETURNING code', 1 ],
        [ 'UPDATE heap SET n = 1 WHERE id = 1', 'SELECT sum(n) FROM heap', 1 ],
        [ 'UPDATE heap SET n = 1 WHERE id = 1', 'UPDATE heap SET n = n + 1 WHERE id = 1 RETURNING n', 2 ],
        [ 'INSERT INTO heap VALUES (3, 3)', 'SELECT sum(n) FROM heap', 3 ],
        [ $update, q{SELECT sys.lock_acquire(sys.key_resource('keyed', 10), 'U')}, 'U' ],
        [ $update, q{SELECT sys.lock_acquire(sys.page_resource('keyed', 0), 'S')}, 'S' ],
        [ $update, q{SELECT sys.lock_range('keyed', 10, 20)}, 3 ],
        [ $insert, q{SELECT sys.lock_acquire(sys.key_resource('keyed_code_key', 9), 'S')}, 'S' ],
        [ $insert, q{SELECT sys.lock_insert('keyed', 15)}, 'X' ],
        [ 'DELETE FROM heap', q{SELECT sys.lock_acquire(sys.rid_resource('heap', '(0,1)'), 'X')}, 'X' ],
        [ $update, 'SELECT note FROM keyed /* WITH (PAGLOCK) */ WHERE id = 10', 'new' ],
        [ "SAVEPOINT s; $update; RELEASE s", 'SELECT note FROM keyed WHERE id = 10', 'new' ])
    {
        my ($change, $sql, $outcome) = @$_;
        for my $waiter ($other, $classic) {
            refill();
            $writer->begin('read committed')->run($change);
            my $wait = $waiter->blocks($sql) ? $node->run('SELECT wait_type FROM sys.dm_os_waiting_tasks') : 'no wait';
            $writer->commit;
            like "$wait, " . $waiter->result, qr/^LCK_M_S_XACT_(READ|MODIFY), \Q$outcome\E$/, "$change, then $sql";
        }
    }
};

subtest 'a waiter holds nothing that the writer needs to come back' => sub {
    refill();
    $writer->begin('read committed')->run('UPDATE keyed SET n = n + 1 WHERE id = 10');
    ok $classic->begin('serializable')->blocks('UPDATE keyed SET n = n * 10 WHERE id = 10 RETURNING n'), 'it waits';
    is $writer->outcome('UPDATE keyed SET n = n + 1 WHERE id = 10 RETURNING n'), 3, 'the writer goes on';
    $writer->commit;
    is $classic->result, 30, 'and no change is lost';
    $classic->rollback;
};

subtest 'a lock taken by hand does not wait for the inserter that it holds up' => sub {
    my $key = q{sys.key_resource('keyed', 15)};
    for (
        [ "sys.lock_acquire($key, 'S')", 'keyed', $key ],
        [ q{sys.lock_range('keyed', 10, 20)}, 'keyed', $key ],
        [ q{sys.lock_range('keyed_code_key', 6, 20)}, 'keyed', q{sys.key_resource('keyed_code_key', 9)} ],
        [ q{sys.lock_acquire(sys.page_resource('heap', 0), 'S')}, 'heap', q{sys.page_resource('heap', 0)} ])
    {
        my ($first, $table, $resource) = @$_;
        refill();
        $classic->begin('read committed')->run("SELECT $first");
        ok $writer->blocks("INSERT INTO $table VALUES (15, 9)"), "an insert waits for $first";
        is $classic->outcome("SELECT sys.lock_acquire($resource, 'X')"), 'X', "whose holder gets $resource";
        $classic->rollback;
        $writer->result;
    }
};

subtest 'READPAST, NOWAIT and NOLOCK' => sub {
    refill();
    $writer->begin('read committed')->run(q{UPDATE keyed SET note = 'new' WHERE id = 10});
    is $classic->run('SELECT min(id) FROM keyed /* WITH (READPAST) */'), 20, 'READPAST';
    is $other->run('DELETE FROM keyed /* WITH (READPAST) */ WHERE id < 25 RETURNING id'), 20, 'in a write too';
    is $classic->run('SELECT note FROM keyed /* WITH (NOLOCK) */ WHERE id = 10'), 'new', 'NOLOCK';
    is $classic->run(q{SELECT sys.lock_try(sys.key_resource('keyed', id), 'S') FROM (VALUES (10), (30)) v (id)}), 'f; t', 'lock_try';
    is $classic->error_of('SELECT FROM keyed /* WITH (NOWAIT) */ WHERE id = 10'), '55P03', 'NOWAIT';
    like $classic->error->{message}, qr/S lock on XACT \d+:\d+:0, for KEY \(\w{12}\) of index "keyed_pkey"/, 'names the row';
    $writer->rollback;
};

subtest 'savepoints' => sub {
    refill();
    $writer->begin('read committed')->run(q{SAVEPOINT s; UPDATE keyed SET note = 'new' WHERE id = 10});
    ok $classic->blocks('SELECT note FROM keyed WHERE id = 10'), 'a reader waits';
    $writer->run('ROLLBACK TO s');
    is $classic->result, 'old', 'until the only change is undone';
    $writer->run(q{UPDATE keyed SET note = 'new' WHERE id = 20; SAVEPOINT t; DELETE FROM keyed WHERE id = 30; ROLLBACK TO t});
    is $classic->run('SELECT note FROM keyed WHERE id = 30'), 'old', 'an undone change holds nobody up';
    ok $classic->blocks('SELECT note FROM keyed WHERE id = 20'), 'an earlier one still does';
    $writer->commit;
    is $classic->result, 'new', 'to the end';
};

subtest 'SNAPSHOT waits, and then conflicts' => sub {
    refill();
    $writer->begin('snapshot')->run('UPDATE keyed SET n = 7 WHERE id = 10');
    is $writer->locks('keyed'), 'OBJECT IX', 'its writes are optimized';
    ok $other->begin('snapshot')->blocks('UPDATE keyed SET n = 8 WHERE id = 10'), 'the second waits';
    is $node->run($WAIT), 'XACT|S', 'for the first';
    $writer->commit;
    is $other->result, '40001', 'and fails';
    $other->rollback;
};

subtest 'a row that a sort has stored is tested again' => sub {
    refill();
    stop_after_targets('UPDATE keyed SET n = keyed.n * 10 FROM heap WHERE heap.id + 0 = keyed.n + 0 RETURNING keyed.id');
    $writer->begin('read committed')->run('UPDATE keyed SET n = 7 WHERE id = 10');
    $classic->commit;
    ok $other->still_blocked, 'it waits for the row that has changed since';
    $writer->commit;
    is $other->result, 20, 'and leaves it, since it no longer matches';
    $other->rollback;
};

subtest 'READPAST keeps the rows that a sort has stored' => sub {
    refill();
    stop_after_targets('DELETE FROM keyed /* WITH (READPAST) */ USING heap WHERE heap.id + 0 = keyed.n + 0 RETURNING keyed.id');
    is $writer->begin('read committed')->run('DELETE FROM keyed /* WITH (READPAST) */ WHERE id = 10 RETURNING id'), '',
      'a second taker passes them by';
    $classic->commit;
    ok !$other->still_blocked, 'so the first does not wait';
    $writer->rollback;
    is $other->result, '10; 20', 'and gets them';
    $other->rollback;
};

subtest 'a row that fails its second test stays free' => sub {
    my $join = 'heap.id + 0 = keyed.n + 0';
    for my $sql ("UPDATE keyed SET note = 'new' FROM heap WHERE $join", "DELETE FROM keyed USING heap WHERE $join",
        "MERGE INTO keyed USING heap ON $join WHEN MATCHED THEN UPDATE SET note = 'new'")
    {
        refill();
        stop_after_targets($sql);
        $writer->run(q{UPDATE keyed SET n = 7 WHERE id = 10; UPDATE keyed SET code = 8 WHERE id = 20});
        $classic->commit;
        $other->result;
        is $other->run(q{SELECT id FROM keyed WHERE note = 'old' AND id < 25}), 10, "$sql changes the row that still matches";
        ok !$writer->blocks('DELETE FROM keyed WHERE id = 10'), 'and has no hold on the other';
        $other->rollback;
        $writer->result;
    }
};

subtest 'a statement keeps the setting with which it began' => sub {
    refill();
    stop_after_targets(q{UPDATE keyed SET note = set_config('mssql_locks.optimized_locking', 'off', true)}
          . ' FROM heap WHERE heap.id + 0 = keyed.n + 0');
    $writer->run('UPDATE keyed SET code = 8 WHERE id = 10');
    $writer->begin('read committed')->run('UPDATE keyed SET code = 9 WHERE id = 10');
    $classic->commit;
    ok $other->still_blocked, 'it waits for the latest version';
    is $node->run($WAIT), 'XACT|S', 'by its XACT';
    is $writer->error_of('UPDATE keyed SET code = 0 WHERE id = 10'), 'no error', 'whose writer can come back';
    $writer->rollback;
    $other->result;
    is $other->locks('keyed'), 'OBJECT IX', 'and gives its locks back';
    $other->rollback;
};

subtest 'lock after qualification' => sub {
    refill();
    $writer->begin('read committed')->run(q{UPDATE keyed SET note = 'new' WHERE id = 10; INSERT INTO keyed VALUES (1, 0, 0, 'old')});
    $other->begin('read committed snapshot');
    is $other->run('UPDATE keyed SET n = 0 WHERE n + 0 = 2 RETURNING id'), 20, 'a scan passes rows that do not qualify';
    ok $other->blocks(q{UPDATE keyed SET n = 0 WHERE note = 'old' AND id < 25 RETURNING id}), 'waits for one that does';
    $writer->commit;
    is $other->result, 20, 'and tests that again';
    $other->rollback;

    $writer->begin('read committed')->run(q{UPDATE keyed SET note = 'newer' WHERE id = 10});
    for my $sql (q{UPDATE keyed /* WITH (READCOMMITTEDLOCK) */ SET n = 0}, q{UPDATE keyed /* WITH (UPDLOCK) */ SET n = 0}) {
        $other->begin('read committed snapshot')->run('SET LOCAL mssql_locks.lock_timeout = 0');
        is $other->error_of("$sql WHERE note = 'newer'"), '55P03', "not in $sql";
        $other->rollback;
    }
    $writer->rollback;
};

subtest 'the views' => sub {
    refill();
    $node->run('SELECT sys.reset_wait_stats()');
    my $xid = $writer->begin('read committed')->run('UPDATE keyed SET n = 0; UPDATE heap SET n = 1; SELECT pg_current_xact_id()');
    my $database = $node->run('SELECT sys.db_id()');
    my $xact = "$database:$xid:0";
    my $hobt = $node->run(q{SELECT hobt_id FROM sys.partitions WHERE object_id = 'keyed'::regclass::oid AND index_id = 1});
    my $locks = q{SELECT resource_description, resource_associated_entity_id FROM sys.dm_tran_locks WHERE resource_type = 'XACT'};
    is $node->run($locks), "$xact|0", "the owner's row";

    $classic->blocks('SELECT FROM keyed WHERE id = 10');
    like $node->run("$locks AND request_mode = 'S'"), qr/^\[XACT $xact\] KEY \(\w{12}\)\|$hobt$/, "the waiter's";
    like $node->session(user => 'ann')->run("$locks AND request_mode = 'S'"), qr/KEY \(\*{12}\)/, 'hides a key as ever';
    like $node->run("SELECT wait_type, wait_resource FROM sys.dm_exec_requests WHERE session_id = " . $classic->pid),
      qr/^LCK_M_S_XACT_READ\|XACT: $xact KEY: $database:$hobt \(\w{12}\)$/, 'its request';
    like $node->run('SELECT resource_description FROM sys.dm_os_waiting_tasks'),
      qr/^xactlock xdesIdLow=$xid xdesIdHigh=0 dbid=$database id=lock\w+ mode=X UnderlyingResource \(keylock hobtid=$hobt /, 'its task';
    $other->blocks('DELETE FROM heap');
    like $node->run("$locks AND request_session_id = " . $other->pid), qr/^\[XACT $xact\] RID \(1:0:1\)\|/, "a heap's row";
    $writer->rollback;
    $_->result for $classic, $other;
    is $node->run(q{SELECT wait_type, waiting_tasks_count FROM sys.dm_os_wait_stats WHERE waiting_tasks_count > 0 ORDER BY 1}),
      'LCK_M_S_XACT_MODIFY|1; LCK_M_S_XACT_READ|1', 'the totals';
};

subtest 'a deadlock report' => sub {
    refill();
    $writer->begin('read committed')->run('UPDATE keyed SET n = 0 WHERE id = 10');
    $other->begin('read committed')->run('UPDATE keyed SET n = 0 WHERE id = 20');
    $writer->blocks('DELETE FROM keyed WHERE id = 20');
    is $other->error_of('DELETE FROM keyed WHERE id = 10'), '40P01', 'the victim';
    like $other->error->{detail}, qr/waits for S on XACT [\d:]+, for KEY \(\w{12}\) of index "keyed_pkey"/, 'is told the rows';
    $other->rollback;
    $writer->result;
    $writer->rollback;
    is $node->run(q{SELECT xpath('//xactlock[@xdesIdLow][@mode="X"][owner-list]/UnderlyingResource/keylock/@indexname',}
          . ' report::xml) FROM sys.deadlock_reports'), '{keyed_pkey,keyed_pkey}', 'each XACT has its row';
};

subtest 'a prepared transaction guards its changes after a crash' => sub {
    refill();
    $writer->begin('read committed')->run(q{UPDATE keyed SET note = 'new' WHERE id = 10; PREPARE TRANSACTION 'p'});
    is $writer->error_of('SELECT FROM keyed /* WITH (NOWAIT) */ WHERE id = 10'), '55P03', 'against its own session';
    $node->stop('immediate');
    $node->start;
    my $reader = $node->session;
    ok $reader->blocks('SELECT note FROM keyed WHERE id = 10'), 'and the first reader after it';
    is $node->run($WAIT), 'XACT|S', 'by its XACT';
    $node->run(q{COMMIT PREPARED 'p'});
    is $reader->result, 'new', 'until it ends';
};

done_testing();
