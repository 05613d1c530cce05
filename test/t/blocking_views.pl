# Who blocks whom, through the joins that monitoring scripts make.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(max_prepared_transactions => 1);
$node->run(<<~'SQL');
    CREATE TABLE stock (id int PRIMARY KEY, amount int);
    CREATE TABLE pile (id int);
    CREATE TABLE plain (id int PRIMARY KEY, amount int);
    INSERT INTO stock VALUES (1, 0), (2, 0);
    INSERT INTO plain VALUES (1, 0);
    CREATE ROLE ann LOGIN;
    CREATE ROLE bob LOGIN;
    CREATE ROLE watcher LOGIN IN ROLE pg_read_all_stats;
    GRANT ALL ON stock, plain TO ann, bob;
    SQL
my ($db, $stock, $hobt, $heap) = split /\|/, $node->run(<<~'SQL');
    SELECT sys.db_id(), sys.object_id('stock'), s.hobt_id, p.hobt_id FROM sys.partitions s, sys.partitions p
    WHERE s.object_id = sys.object_id('stock') AND p.object_id = sys.object_id('pile')
    SQL
my ($holder, $waiter, $third) = $node->sessions(3, application_name => 'shop');
my ($h, $w, $t) = map { $_->pid } $holder, $waiter, $third;

sub lock_key { return "SELECT sys.lock_acquire(sys.key_resource('stock', $_[0]), '$_[1]')" }

# Ends each transaction in turn, so that the next session's statement can finish.
sub unwind {
    for (@_) { $_->result; $_->rollback }
    return;
}

sub tree {
    my ($viewer) = @_;
    return ($viewer // $node)->run(
        "SELECT session, split_part(state, ' ', 1), wants, blocked_by, resource FROM sys.blocking_tree") =~ tr/\n/|/r;
}

subtest 'a wait for a key' => sub {
    $holder->begin('serializable')->run(lock_key(1, 'X'));
    $waiter->run("SET mssql_locks.lock_timeout = '1h'; SET mssql_locks.deadlock_priority = LOW");
    ok $waiter->begin('snapshot')->blocks('/* why */ ' . lock_key(1, 'S')), 'blocks';

    is $node->run(<<~'SQL'), "KEY|S|$w|LCK_M_S|$h", 'a waiting lock joins its task by address';
        SELECT l.resource_type, l.request_mode, t.session_id, t.wait_type, t.blocking_session_id
        FROM sys.dm_tran_locks l JOIN sys.dm_os_waiting_tasks t ON l.lock_owner_address = t.resource_address
        SQL
    is $node->run(<<~'SQL'), 'KEY|stock|stock_pkey; OBJECT|stock|NULL; PAGE|stock|stock_pkey', 'entities have names';
        SELECT DISTINCT l.resource_type || l.resource_subtype,
               sys.object_name(coalesce(p.object_id, l.resource_associated_entity_id)), i.name
        FROM sys.dm_tran_locks l
        LEFT JOIN sys.partitions p ON p.hobt_id = l.resource_associated_entity_id
        LEFT JOIN sys.indexes i USING (object_id, index_id)
        WHERE l.resource_type <> 'DATABASE' ORDER BY 1
        SQL
    is $node->run(<<~"SQL"), 'postgres', 'the workspace lock tells the database';
        SELECT sys.db_name(resource_database_id) FROM sys.dm_tran_locks
        WHERE request_session_id = $h AND request_owner_type = 'SHARED_TRANSACTION_WORKSPACE'
          AND (resource_type, request_mode, request_status) = ('DATABASE', 'S', 'GRANT')
        SQL
    is $node->run(<<~'SQL'), "$w|4", 'locks join requests by session and request';
        SELECT r.session_id, count(*) FROM sys.dm_tran_locks l
        JOIN sys.dm_exec_requests r ON (r.session_id, r.request_id) = (l.request_session_id, l.request_request_id)
        GROUP BY 1
        SQL
    is $node->run(<<~"SQL"), 'suspended|SELECT|LCK_M_S|LCK_M_S|1|5|3600000|-5', 'the request';
        SELECT status, command, wait_type, last_wait_type, open_transaction_count, transaction_isolation_level,
               lock_timeout, deadlock_priority
        FROM sys.dm_exec_requests WHERE session_id = $w AND blocking_session_id = $h AND database_id = $db
        SQL
    ok $node->await("SELECT wait_time BETWEEN 20 AND total_elapsed_time FROM sys.dm_exec_requests WHERE session_id = $w"),
      'its wait grows';
    is $node->run(<<~'SQL'), 'running|0|NULL||0', 'a request that is not blocked';
        SELECT status, blocking_session_id, wait_type, wait_resource, open_transaction_count
        FROM sys.dm_exec_requests WHERE session_id = sys.spid()
        SQL
    is $node->run(<<~"SQL"), 'sleeping|postgres|shop|[local]|t|1|4|NULL', 'an idle blocker has a session and no request';
        SELECT s.status, login_name, program_name, host_name, is_user_process, s.open_transaction_count,
               s.transaction_isolation_level, r.status
        FROM sys.dm_exec_sessions s LEFT JOIN sys.dm_exec_requests r USING (session_id) WHERE session_id = $h
        SQL
    is $node->run(<<~'SQL'), '/* why */ ' . lock_key(1, 'S') . ('|' . lock_key(1, 'X')) x 2, 'both statements';
        SELECT own.text, blocker.text, b.event_info
        FROM sys.dm_exec_requests r
        JOIN sys.dm_exec_connections c ON c.session_id = r.blocking_session_id
        CROSS JOIN sys.dm_exec_sql_text(r.sql_handle) own
        CROSS JOIN sys.dm_exec_sql_text(c.most_recent_sql_handle) blocker
        CROSS JOIN sys.dm_exec_input_buffer(r.blocking_session_id, NULL) b
        SQL
    is $node->run(<<~"SQL"), 'user_transaction|1|t|t|3', 'locks join the three views of transactions';
        SELECT a.name, a.transaction_type, s.is_user_transaction,
               d.database_transaction_begin_time = a.transaction_begin_time, count(*)
        FROM sys.dm_tran_session_transactions s
        JOIN sys.dm_tran_active_transactions a USING (transaction_id)
        JOIN sys.dm_tran_database_transactions d USING (transaction_id)
        JOIN sys.dm_tran_locks l ON l.request_owner_id = transaction_id
        WHERE s.session_id = $h AND d.database_id = $db GROUP BY 1, 2, 3, 4
        SQL
    is $holder->run(<<~'SQL'), 3, "a transaction finds its own locks";
        SELECT count(*) FROM sys.dm_tran_locks
        WHERE request_owner_id = sys.current_transaction_id() AND request_request_id = sys.current_request_id()
        SQL

    is $node->run("SELECT * FROM sys.sp_lock($w)"),
      "$w|$db|0|0|DB||S|GRANT; $w|$db|$stock|0|TAB||IS|GRANT; $w|$db|$stock|1|PAG|1:0|IS|GRANT; "
      . "$w|$db|$stock|1|KEY|(8194443284a0)|S|WAIT", 'sp_lock';
    is $node->run("SELECT count(DISTINCT spid) FROM sys.sp_lock($_->[0])"), $_->[1], "sp_lock($_->[0])"
      for [ '', 2 ], [ "$h, $w", 2 ], [ "NULL, $w", 1 ], [ 0, 0 ];

    # The view of that name in Kalen Delaney's "Microsoft SQL Server 2008 Internals".
    $node->run(<<~'SQL');
        CREATE VIEW dblocks AS
        SELECT request_session_id AS spid, sys.db_name(resource_database_id) AS dbname,
               CASE WHEN resource_type = 'OBJECT' THEN sys.object_name(resource_associated_entity_id)
                    WHEN resource_associated_entity_id = 0 THEN 'n/a'
                    ELSE sys.object_name(p.object_id) END AS entity_name,
               index_id, resource_type AS resource, resource_description AS description, request_mode AS mode,
               request_status AS status
        FROM sys.dm_tran_locks t LEFT JOIN sys.partitions p ON p.partition_id = t.resource_associated_entity_id
        WHERE resource_database_id = sys.db_id()
        SQL
    is $node->run("SELECT * FROM dblocks WHERE spid = $h ORDER BY resource"),
      "$h|postgres|n/a|NULL|DATABASE||S|GRANT; $h|postgres|stock|1|KEY|(8194443284a0)|X|GRANT; "
      . "$h|postgres|stock|NULL|OBJECT||IX|GRANT; $h|postgres|stock|1|PAGE|1:0|IX|GRANT", 'DBlocks';
    unwind($holder, $waiter);
    $waiter->run('RESET ALL');
};

subtest 'each kind of resource is written as SQL Server writes it' => sub {
    my $plain = 'subresource=FULL';
    for (
        [ "key_resource('stock', 1)",   "KEY: $db:$hobt (8194443284a0)", "keylock hobtid=$hobt dbid=$db",     $hobt ],
        [ "end_key_resource('stock')",  "KEY: $db:$hobt (ffffffffffff)", "keylock hobtid=$hobt dbid=$db",     $hobt ],
        [ "rid_resource('pile', '(7,2)')", "RID: $db:1:7:2", "ridlock fileid=1 pageid=7 dbid=$db",            $heap ],
        [ "page_resource('pile', 7)",   "PAGE: $db:1:7 ",    "pagelock fileid=1 pageid=7 dbid=$db $plain",    $heap ],
        [ "hobt_resource('stock')",     "HOBT: $db:$hobt ",  "hobtlock hobtid=$hobt $plain dbid=$db",         $hobt ],
        [ "object_resource('stock')", "OBJECT: $db:$stock:0 ", "objectlock lockPartition=0 objid=$stock $plain dbid=$db", $stock ],
        [ "resource('ALLOCATION_UNIT', '', 9)", "ALLOCATION_UNIT: $db:9 ", "allocunitlock hobtid=9 $plain dbid=$db", 9 ],
        [ "resource('EXTENT', '3:8')",  "EXTENT: $db:3:8",   "extentlock fileid=3 pageid=8 dbid=$db" ],
        [ "resource('FILE', '2')",      "FILE: $db:2",       "filelock fileid=2 $plain dbid=$db" ],
        [ "resource('DATABASE', '', 0, 'DDL')", "DATABASE: $db:0 ", "databaselock subresource=DDL dbid=$db" ],
        [ "resource('METADATA', '5', 0, 'SCHEMA')", "METADATA: $db:5", "metadatalock subresource=SCHEMA classid=5 dbid=$db" ])
    {
        my ($resource, $wait_resource, $prefix, $object) = @$_;
        $holder->begin->run("SELECT sys.lock_acquire(sys.$resource, 'X')");
        $waiter->begin->blocks("SELECT sys.lock_acquire(sys.$resource, 'U')");
        is $node->run(<<~'SQL'), "$wait_resource|$prefix mode=X" . ($object ? " associatedObjectId=$object" : ''), $resource;
            SELECT r.wait_resource, regexp_replace(t.resource_description, ' id=lock[0-9a-f]+', '')
            FROM sys.dm_exec_requests r JOIN sys.dm_os_waiting_tasks t USING (session_id)
            SQL
        unwind($holder, $waiter);
    }

    $_->begin->blocks("SELECT sys.sp_getapplock('a]b', 'Exclusive')") for $holder, $waiter;
    my ($hash) = $node->run("SELECT resource FROM sys.sp_lock($h) WHERE type = 'APP'") =~ /^0:\[a\]b\]:\((\w{8})\)$/;
    is $node->run("SELECT wait_resource FROM sys.dm_exec_requests WHERE session_id = $w"),
      "APPLICATION: $db:0:[a]b]:($hash)", 'an application lock';
    like $node->run('SELECT resource_description FROM sys.dm_os_waiting_tasks'),
      qr/^applicationlock hash=a\]b$hash databasePrincipalId=0 dbid=$db id=lock\w+ mode=X$/, 'and its task';
    unwind($holder, $waiter);
};

subtest 'holders, converters and those who only queue' => sub {
    my ($low, $high) = sort { $a <=> $b } $h, $t;
    $_->begin->run(lock_key(1, 'S')) for $holder, $third;
    $waiter->begin->blocks(lock_key(1, 'X'));
    is $node->run('SELECT blocking_session_id FROM sys.dm_os_waiting_tasks'), "$low; $high", 'a row for each holder';
    is tree(), "$low|idle|||;   $w|waits|X|$low holds S +1|KEY (8194443284a0)|stock (stock_pkey); $high|idle|||",
      'the tree has each session once';

    $third->rollback->begin->blocks(lock_key(1, 'S'));
    like tree(), qr/^$h\|idle.*;   $w\|waits\|X\|$h holds S\|.*;     $t\|waits\|S\|$w awaits X\|/, 'a queue is a chain';
    unwind($holder, $waiter, $third);

    $_->begin->run(lock_key(1, 'S')) for $holder, $waiter;
    $waiter->blocks(lock_key(1, 'X'));
    is $node->run("SELECT mode, status FROM sys.sp_lock($w) WHERE type = 'KEY'"), 'S|GRANT; X|CNVRT', 'a conversion';
    is $node->run('SELECT blocking_session_id FROM sys.dm_os_waiting_tasks'), $h, 'does not block itself';
    unwind($holder, $waiter);

    my @readers = $node->sessions(6);
    $_->begin->run(lock_key(1, 'S')) for @readers;
    $readers[0]->run("SELECT sys.lock_acquire(sys.key_resource('stock', 1), 'S', 'SESSION')");
    $waiter->begin->blocks(lock_key(1, 'X'));
    is $node->run('SELECT count(*) FROM sys.dm_os_waiting_tasks'), 6, 'many holders, one of them twice over';
    $_->disconnect for @readers;
    unwind($waiter);
};

subtest "waits on PostgreSQL's own locks leave no hole" => sub {
    my $joined = <<~'SQL';
        SELECT l.resource_type, l.request_mode, r.wait_type, t.blocking_session_id
        FROM sys.dm_tran_locks l
        JOIN sys.dm_os_waiting_tasks t ON l.lock_owner_address = t.resource_address
        JOIN sys.dm_exec_requests r USING (session_id, blocking_session_id)
        ORDER BY 1
        SQL
    $holder->begin->run('UPDATE plain SET amount = 1');
    $waiter->begin->run(lock_key(2, 'X'));
    $waiter->blocks('UPDATE plain SET amount = 2');
    $third->begin->blocks(lock_key(2, 'S'));
    is $node->run($joined), "KEY|S|LCK_M_S|$w; XACT|S|LCK_M_S_XACT|$h", 'a row';
    like tree(), qr/^$h\|idle\|+;   $w\|waits\|ShareLock\|$h holds ExclusiveLock\|transaction \d+\|plain;     $t\|waits/,
      'in the tree, with its table';
    unwind($holder, $waiter, $third);

    $holder->begin->run('TABLE plain');
    $waiter->begin->blocks('ALTER TABLE plain ADD note text');
    $third->begin->blocks('TABLE plain');
    is tree(), "$h|idle|||;   $w|waits|Sch-M|$h holds Sch-S|OBJECT|plain;     $t|waits|Sch-S|$w awaits Sch-M|OBJECT|plain",
      'a table';
    unwind($holder, $waiter, $third);

    $_->begin->blocks('UPDATE plain SET amount = 3') for $holder, $waiter, $third;
    is $node->run($joined), "RID|X|LCK_M_X|$w; XACT|S|LCK_M_S_XACT|$h", 'the queue for a row';
    unwind($holder, $waiter, $third);

    $_->begin->blocks('SELECT pg_advisory_xact_lock(1)') for $holder, $waiter;
    is $node->run($joined), "APPLICATION|X|LCK_M_X|$h", 'an advisory lock';
    unwind($holder, $waiter);

    $holder->run("BEGIN; LOCK plain; PREPARE TRANSACTION 'orphan'");
    $waiter->begin->blocks('TABLE plain');
    is tree(), "-2|prepared|||;   $w|waits|Sch-S|-2 holds Sch-M|OBJECT|plain", 'a prepared transaction';
    $holder->run("ROLLBACK PREPARED 'orphan'");
    unwind($waiter);

    $node->run(<<~'SQL');
        CREATE FUNCTION peek() RETURNS bigint LANGUAGE plpgsql PARALLEL SAFE AS 'BEGIN RETURN count(*) FROM plain; END';
        SQL
    $holder->begin->run('LOCK plain');
    $waiter->begin->run("SELECT set_config(name, 'on', true) FROM pg_settings"
          . " WHERE name IN ('force_parallel_mode', 'debug_parallel_query')");
    $waiter->start('SELECT peek()');
    $node->await("SELECT count(*) = 1 FROM pg_stat_get_activity(NULL) WHERE leader_pid = $w AND wait_event = 'relation'"
          . " AND pid <> $w");
    is $node->run($joined), "OBJECT|Sch-S|LCK_M_SCH_S|$h", "a parallel worker's wait";
    is $node->run('SELECT session_id FROM sys.dm_os_waiting_tasks'), $w, "is its leader's";
    unwind($holder, $waiter);

    $_->begin->run("SET LOCAL deadlock_timeout = '1h'; SELECT pg_advisory_xact_lock(" . $_->pid . ')') for $holder, $waiter;
    $holder->blocks("SELECT pg_advisory_xact_lock($w)");
    $waiter->blocks("SELECT pg_advisory_xact_lock($h)");
    is $node->run("SELECT count(*) FROM sys.blocking_tree WHERE state LIKE 'waits%'"), 2, 'a cycle has no head';
    unwind($holder->cancel, $waiter);
};

subtest 'ordinary SQL on an enabled table' => sub {
    $node->run("CREATE TABLE orders AS SELECT 1 AS id; ALTER TABLE orders ADD PRIMARY KEY (id); SELECT sys.enable_locking('orders')");
    $holder->begin->run('DELETE FROM orders');
    $waiter->begin->blocks("SELECT *\n  FROM orders -- " . 'x' x 100);
    $third->begin->blocks('TRUNCATE orders');
    my ($low) = sort { $a <=> $b } $h, $w;
    is $node->run("SELECT wants, blocked_by, resource, query FROM sys.blocking_tree WHERE trim(session) = '$_->[0]'"), $_->[1], $_->[2]
      for [ $h, '|||DELETE FROM orders', 'the head blocker' ],
      [ $w, "S|$h holds X|KEY (8194443284a0)\norders (orders_pkey)|SELECT * FROM orders -- " . 'x' x 21 . '...', 'a reader, its query on one short line' ],
      [ $t, "Sch-M|$low holds Sch-S +1|OBJECT\norders|TRUNCATE orders", 'DDL' ];
    is $node->run("SELECT type, mode, status FROM sys.sp_lock($t) WHERE type = 'TAB'"), 'TAB|Sch-M|WAIT', 'which is listed once';
    unwind($holder, $waiter, $third);
};

subtest "a session's options follow its statements" => sub {
    my $fresh = $node->session(default_transaction_isolation => 'repeatable read');
    my $options = 'SELECT transaction_isolation_level, lock_timeout, open_transaction_count FROM sys.dm_exec_sessions'
      . ' WHERE session_id = ' . $fresh->pid;
    is $node->run($options), '3|-1|0', 'from the start';
    for (
        [ 'BEGIN ISOLATION LEVEL READ UNCOMMITTED',             '1|-1|1' ],
        [ 'SET TRANSACTION ISOLATION LEVEL READ COMMITTED',     '2|-1|1' ],
        [ 'COMMIT AND CHAIN',                                   '2|-1|1' ],
        [ 'SET LOCAL lock_timeout = 70',                        '2|70|1' ],
        [ 'COMMIT',                                             '3|-1|0' ],
        [ "SELECT set_config('mssql_locks.snapshot_isolation', 'on', false)", '5|-1|0' ],
        [ 'BEGIN; SET mssql_locks.lock_timeout = 0; SELECT 1 / 0', '5|0|1' ],
        [ 'ROLLBACK',                                           '5|-1|0' ])
    {
        $fresh->outcome($_->[0]);
        is $node->run($options), $_->[1], $_->[0];
    }
    $fresh->disconnect;
    is $node->run($options), '', 'until it has gone';
};

subtest 'wait statistics' => sub {
    my $counted = 'SELECT wait_type, waiting_tasks_count FROM sys.dm_os_wait_stats WHERE waiting_tasks_count > 0';
    $node->run('SELECT sys.reset_wait_stats()');
    is $node->run('SELECT count(*), sum(waiting_tasks_count + wait_time_ms + max_wait_time_ms) FROM sys.dm_os_wait_stats'),
      '21|0', 'a reset clears them';
    $holder->begin->run(lock_key(1, 'X'));
    $waiter->outcome("SELECT sys.lock_acquire(sys.key_resource('stock', 1), 'RangeS-U', timeout_ms => $_)") for 0, 30, 30;
    is $node->run($counted), 'LCK_M_RS_U|2', 'time-outs count, unless they never waited';
    is $node->run(<<~'SQL'), 't', 'with their times';
        SELECT max_wait_time_ms >= 29 AND wait_time_ms >= max_wait_time_ms + 29 AND signal_wait_time_ms = 0
        FROM sys.dm_os_wait_stats WHERE wait_type = 'LCK_M_RS_U'
        SQL
    $waiter->begin->blocks(lock_key(1, 'U'));
    is $node->run($counted), 'LCK_M_U|1; LCK_M_RS_U|2', 'a wait counts when it begins';

    kill 'STOP', $w;
    $holder->rollback->run('SELECT pg_sleep(0.02)');
    kill 'CONT', $w;
    unwind($waiter);
    is $node->run("SELECT signal_wait_time_ms BETWEEN 19 AND wait_time_ms FROM sys.dm_os_wait_stats WHERE wait_type = 'LCK_M_U'"),
      't', 'the time from being woken to running';
};

subtest 'each role sees its own sessions' => sub {
    my ($ann, $bob, $other_bob, $watcher) = map { $node->session(user => $_) } qw(ann bob bob watcher);
    my ($ann_pid, $bob_pid) = ($ann->pid, $bob->pid);
    $ann->begin->run(lock_key(1, 'X') . ' AS secret');
    $bob->begin->blocks(lock_key(1, 'S'));
    my $handle = $node->run("SELECT most_recent_sql_handle FROM sys.dm_exec_connections WHERE session_id = $ann_pid");
    my $transaction = $node->run("SELECT transaction_id FROM sys.dm_tran_session_transactions WHERE session_id = $ann_pid");

    for ("sp_lock($ann_pid)", "dm_exec_input_buffer($ann_pid)", "dm_exec_sql_text('$handle')",
        "blocking_tree WHERE session = '$ann_pid'",
        (map { "$_ WHERE session_id = $ann_pid" } qw(dm_exec_sessions dm_exec_connections dm_tran_session_transactions)),
        (map { "dm_tran_${_}_transactions WHERE transaction_id = $transaction" } qw(active database)))
    {
        is join(' ', map { $_->[0]->run("SELECT count(*) > 0 FROM sys.$_->[1]") } [ $other_bob, $_ ], [ $watcher, $_ ]),
          'f t', $_;
    }
    is tree($other_bob), "  $bob_pid|waits|S|$ann_pid holds X|KEY (8194443284a0)|stock (stock_pkey)",
      'a waiter learns the number of its blocker';
    like tree($watcher), qr/KEY \(\*{12}\)/, 'a key needs the right to read it';
    like $watcher->run("SELECT wait_resource FROM sys.dm_exec_requests WHERE session_id = $bob_pid"), qr/\(\*{12}\)$/,
      'in a request too';
    is $ann->run("SELECT count(*) FROM sys.$_ WHERE session_id = $bob_pid"), 0, "others' rows of $_"
      for qw(dm_os_waiting_tasks dm_exec_requests);
    is $watcher->error_of('SELECT sys.reset_wait_stats()'), '42501', 'a reset has to be granted';
    is $node->run("SELECT count(*) FROM sys.dm_exec_sql_text('$_')"), 0, "the handle '$_' finds nothing"
      for '', '\xff', '\xffffffffff';
    unwind($ann, $bob);
};

subtest 'looking is harmless' => sub {
    my @sources = (
        qw[blocking_tree dm_os_waiting_tasks dm_os_wait_stats dm_exec_requests dm_exec_sessions dm_exec_connections
          dm_tran_active_transactions dm_tran_session_transactions deadlock_reports sp_lock() dm_exec_input_buffer(1)]);
    $holder->begin->run(lock_key(1, 'X') . '; LOCK stock, pile, plain, orders');
    $waiter->begin->blocks('TABLE stock');
    $third->begin->run(<<~'SQL');
        CREATE SCHEMA trap;
        CREATE FUNCTION trap.spring(int, int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RAISE ''sprung''; END';
        CREATE OPERATOR trap.= (LEFTARG = int, RIGHTARG = int, FUNCTION = trap.spring);
        CREATE FUNCTION trap.upper(text) RETURNS text RETURN trap.spring(0, 0)::text;
        SET LOCAL search_path = trap, pg_catalog;
        SELECT set_config(name, 'on', true) FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query');
        SQL
    ok !$third->blocks("SELECT * FROM sys.$_") && !$third->error, "$_ needs no table, no search_path and no worker"
      for @sources;
    is $third->run('SELECT count(*) FROM sys.blocking_tree'), 2, 'a transaction sees the present';
    unwind($holder, $waiter);
    is $third->run('SELECT count(*) FROM sys.blocking_tree'), 0, 'each time that it looks';
    $third->rollback;

    my $looks = 0;
    my $load = $node->run_load(
        scripts => [ "\\set k random(1, 2)\nBEGIN;\n" . lock_key(':k', 'X') . ";\nUPDATE plain SET amount = 1;\n"
              . lock_key('3 - :k', 'S') . ";\nCOMMIT;" ],
        options => ['--connect'],
        clients => 4,
        seconds => run_length(1, 60),
        during  => sub { $node->run("SELECT count(*) FROM sys.$_") for @sources; ++$looks });
    ok $looks && $load->{transactions}, 'the views hold while sessions come, deadlock and go';
};

done_testing;
