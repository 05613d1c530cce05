# The older procedures and views, the catalog that lock queries join to, and the counters.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server('mssql_locks.snapshot_isolation' => 'on', autovacuum => 'off');
$node->run(<<~'SQL');
    CREATE ROLE clerk LOGIN;
    CREATE TABLE orders (id int PRIMARY KEY, n int CHECK (n >= 0), code int UNIQUE);
    INSERT INTO orders SELECT g, 0, g FROM generate_series(1, 7000) g;
    CREATE SCHEMA "Sales";
    CREATE TABLE "Sales"."Odd ] name" (id int) PARTITION BY LIST (id);
    CREATE TABLE "Sales".part PARTITION OF "Sales"."Odd ] name" DEFAULT;
    CREATE TABLE plain ();
    CREATE PROCEDURE ship() LANGUAGE sql AS '';
    SELECT sys.enable_locking('orders'), sys.enable_locking('"Sales"."Odd ] name"', 'AUTO', true)
    SQL
my ($holder, $first, $second) = $node->sessions(3, application_name => 'shop');
my ($h, $f, $s) = map { $_->pid } $holder, $first, $second;
my $clerk = $node->session(user => 'clerk');

subtest 'names' => sub {
    my %names = (
        (map { $_ => 'public.orders' } 'orders', '[dbo].[Orders]', 'DBO.ORDERS', ' public . "orders" ', 'postgres..orders', '[postgres].[public].orders'),
        (map { $_ => 'Sales.Odd ] name' } '[Sales].[Odd ]] name]', 'Sales."Odd ] name"'),
        'dbo.ship' => 'public.ship',
        map { $_ => 'NULL' } '"Orders"', 'template1.dbo.orders', 'a.postgres.dbo.orders', '[orders', 'orders x', 'orders.', '', 'nowhere.orders');
    is $node->run("SELECT sys.object_schema_name(id) || '.' || sys.object_name(id) FROM sys.object_id('$_') id"), $names{$_}, "'$_'"
      for sort keys %names;
    is $node->run("SELECT sys.object_id('orders', 'u') > 0, sys.object_id('orders', 'P')"), 't|NULL', 'with a type';
    is $node->run(<<~'SQL'), 'C F FN P PK TR U UQ V|t', 'every kind of object has its name and its schema';
        BEGIN;
        ALTER TABLE orders ADD FOREIGN KEY (n) REFERENCES orders NOT VALID;
        CREATE FUNCTION "Sales".noted() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN END';
        CREATE TRIGGER noted AFTER INSERT ON orders EXECUTE FUNCTION "Sales".noted();
        CREATE VIEW seen AS SELECT;
        SELECT string_agg(DISTINCT type COLLATE "C", ' '),
               bool_and((sys.object_name(object_id), sys.object_schema_name(object_id)) IS NOT DISTINCT FROM (name, sys.schema_name(schema_id)))
        FROM sys.objects WHERE NOT is_ms_shipped;
        ROLLBACK
        SQL
    is $node->run("SELECT sys.object_name($_), sys.object_schema_name($_)"), 'NULL|NULL', "no name for $_"
      for -1, 0, 4294967295, "sys.object_id('orders') + 4294967296", "sys.object_id('orders'), sys.db_id('template1')";
    is $node->run("SELECT sys.db_name(sys.db_id('template1')), sys.db_name(), sys.db_id(repeat('x', 99))"), 'template1|postgres|NULL', 'databases';
    is $node->run("SELECT sys.schema_name(), sys.schema_name(sys.schema_id('Sales')), sys.schema_name(-1)"), 'public|Sales|NULL', 'schemas';
    is $node->run("BEGIN; CREATE SCHEMA dbo; SELECT sys.object_id('dbo.orders'); ROLLBACK"), 'NULL', 'a real dbo is itself';
};

subtest 'the catalog' => sub {
    is $clerk->run('SELECT name, type, sys.object_name(parent_object_id) FROM sys.objects WHERE NOT is_ms_shipped ORDER BY name COLLATE "C"'),
      'Odd ] name|U|NULL; orders|U|NULL; orders_code_key|UQ|orders; orders_n_check|C|orders; orders_pkey|PK|orders; plain|U|NULL; ship|P|NULL',
      'objects';
    is $clerk->run('SELECT name, lock_on_bulk_load, lock_escalation, lock_escalation_desc FROM sys.tables ORDER BY name COLLATE "C"'),
      'Odd ] name|t|2|AUTO; orders|f|0|TABLE; plain|NULL|NULL|NULL', 'tables';
    is $clerk->run(<<~'SQL'), 2, 'allocation units';
        SELECT count(*) FROM sys.allocation_units JOIN sys.partitions ON hobt_id = container_id WHERE object_id = sys.object_id('orders')
        SQL
    $node->run('ALTER DATABASE postgres SET mssql_locks.read_committed_snapshot = yes; ALTER DATABASE postgres SET mssql_locks.snapshot_isolation = off');
    is $node->session->run('SELECT name, state_desc, snapshot_isolation_state, is_read_committed_snapshot_on FROM sys.databases ORDER BY 1'),
      'postgres|ONLINE|0|t; template0|OFFLINE|1|f; template1|ONLINE|1|f', "each database has its own options, or the server's";
    $node->run('ALTER DATABASE postgres RESET ALL');
};

subtest "the planner's estimates" => sub {
    my $rows = sub { ($holder->run("EXPLAIN SELECT FROM $_[0]") =~ /rows=(\d+)/)[0] };
    my $near = sub { my ($estimate, $count) = @_; $estimate >= $count / 2 && $estimate <= $count * 2 };
    ok $near->($rows->($_), $holder->run("SELECT count(*) FROM $_")), $_ for 'sys.objects', 'sys.partitions';

    $holder->begin->run(<<~'SQL');
        DO $$ BEGIN FOR n IN 1 .. 400 LOOP EXECUTE format('CREATE TABLE many_%s (id int PRIMARY KEY)', n); END LOOP; END $$;
        ANALYZE pg_class, pg_index
        SQL
    ok $near->($rows->('sys.partitions'), $holder->run('SELECT count(*) FROM sys.partitions')), 'also of many tables';
    my $scans = "SELECT pg_stat_get_xact_numscans('pg_class'::regclass)";
    for my $filtered ('sys.dm_db_index_operational_stats()', 'sys.partitions WHERE partition_number = 1 AND rows = 0') {
        my $before = $holder->run($scans);
        $holder->run("SELECT count(index_id) FROM $filtered");
        cmp_ok $holder->run($scans) - $before, '<', 10, "$filtered does not read the catalog for each table";
    }
    $holder->rollback;

    is $rows->('sys.dm_tran_locks'), 100, 'leave room for locks that are yet to come';
    $holder->begin('repeatable read')->run('SELECT FROM orders WHERE id <= 4000');
    is $rows->('sys.dm_tran_locks'), $holder->run('SELECT count(*) FROM sys.dm_tran_locks'), 'count those that are held';
    cmp_ok $rows->("sys.dm_tran_locks WHERE resource_database_id = sys.db_id() AND resource_type $_"), '>', 1000, "keep many for $_"
      for "= 'KEY'", "<> 'DATABASE'";
    is $rows->("sys.dm_tran_locks WHERE $_ = ''"), 1, "and one for a $_" for 'resource_description', 'lock_owner_address';
    $holder->commit;
};

my $counts = sub {
    my ($columns, $index) = @_;
    return $node->run("SELECT $columns FROM sys.dm_db_index_operational_stats(sys.db_id(), sys.object_id('orders'), $index, NULL)");
};

subtest 'a block' => sub {
    $holder->begin('repeatable read')->run('SELECT FROM orders WHERE id = 1');
    $first->blocks('DELETE FROM orders WHERE id = 1 AND n = 0');
    $second->blocks('SELECT n FROM orders /* WITH (XLOCK) */ WHERE id = 1');
    is $node->run("SELECT status, blk, cmd FROM sys.sp_who('postgres') WHERE spid IN ($h, $f) ORDER BY spid = $f"),
      "sleeping|0|AWAITING COMMAND; suspended|$h|DELETE", 'sp_who';
    is $node->run("SELECT status, login, blkby, dbname, programname FROM sys.sp_who2($h)"), 'sleeping|postgres|  .|postgres|shop', 'sp_who2';
    is $node->run("SELECT spid FROM sys.sp_who2('ACTIVE') WHERE spid::int IN ($h, $f)"), $f, 'of the active';
    is $node->run("SELECT blocked, lastwaittype, open_tran, waitresource ~ '^KEY' FROM sys.sysprocesses WHERE spid = $f"), "$h|LCK_M_X|0|t",
      'sysprocesses';
    is $node->run("SELECT rsc_type, rsc_indid, sys.object_name(rsc_objid), req_mode, req_status, req_ownertype FROM sys.syslockinfo WHERE req_spid = $f ORDER BY 1, 5"),
      '2|0|NULL|3|1|3; 5|0|orders|8|1|1; 6|1|orders|8|1|1; 7|1|orders|4|1|1; 7|1|orders|5|2|1', 'syslockinfo';
    is $node->run("SELECT sys.blocking_pids($f), sys.blocking_pids($s) @> '{$h,$f}', sys.blocking_pids($h), sys.blocking_pids(1)"),
      "{$h}|t|{}|{}", 'blocking_pids';
    is $clerk->run(<<~"SQL"), '1|1|0|{}|0', 'another role sees none of it';
        SELECT (SELECT count(*) FROM sys.sp_who()), (SELECT count(*) FROM sys.sp_who2()), (SELECT count(*) FROM sys.syslockinfo),
               sys.blocking_pids($f), (SELECT count(*) FROM sys.dm_db_index_operational_stats())
        SQL
    $second->cancel->result;
    $first->cancel->result;
    is $counts->('row_lock_wait_count, row_lock_wait_in_ms > 0, page_lock_wait_count', 1), '2|t|0', 'its waits count for the index';
    $holder->commit;
};

subtest 'behind DDL' => sub {
    $holder->begin->run('ALTER TABLE orders ADD note text; ALTER TABLE "Sales"."Odd ] name" ADD note text; DROP TABLE plain');
    $first->blocks('TABLE orders');
    is $node->run("SELECT sys.blocking_pids($f)"), "{$h}", "blocking_pids covers PostgreSQL's locks";
    is $second->error_of("SET lock_timeout = '10s'; SELECT * FROM sys.$_"), 'no error', "$_ does not wait"
      for qw(sp_who() sp_who2() sysprocesses syslockinfo databases schemas objects tables allocation_units),
      'dm_db_index_operational_stats()', "object_schema_name(sys.object_id('[dbo].[Orders]', 'U'))";
    $holder->rollback;
    $first->result;
};

subtest 'counters' => sub {
    $node->run('SELECT sys.reset_index_stats()');
    $holder->begin->run('UPDATE orders SET n = 1 WHERE id <= 10; INSERT INTO orders VALUES (0, 0, 0)');
    is $counts->('index_id, row_lock_count', -1), '1|11; 2|1', 'locks count when their statement ends';
    cmp_ok $counts->('page_lock_count', 1), '>=', 1, 'as do those on pages';
    my $read = 'SELECT count(n) FROM orders WHERE id > 10';
    $first->begin('repeatable read')->run($read);
    my $promotions = 'index_lock_promotion_attempt_count, index_lock_promotion_count';
    is $counts->($promotions, 1), '1|0', 'an escalation that is in vain is an attempt';
    $_->rollback for $holder, $first;
    $first->begin('repeatable read')->run($read);
    is $counts->($promotions, 1), '2|1', 'and one that succeeds is both';
    $first->commit;
    is $node->run('SELECT count(*) FROM sys.dm_db_index_operational_stats(1, NULL, NULL, NULL)'), 0, 'another database has no rows';

    $node->run(join '', map { "CREATE TABLE t$_ (id int PRIMARY KEY); SELECT sys.enable_locking('t$_');" } 1 .. 20);
    $node->run('WITH ' . join(', ', map { "w$_ AS (INSERT INTO t$_ VALUES (1), (2))" } 1 .. 20) . ' SELECT');
    is $node->run("SELECT count(*) FROM sys.dm_db_index_operational_stats() WHERE row_lock_count = 2 AND sys.object_name(object_id) ~ '^t'"),
      20, 'a statement may use many indexes';

    # A listing takes each partition's latch in turn, and sooner or later meets another.
    my $waits = "SELECT waiting_requests_count > 0 FROM sys.dm_os_latch_stats WHERE latch_class = 'LOCK_HASH'";
    $node->run('SELECT sys.reset_latch_stats()');
    ok wait_until('a latch is awaited', sub {
        $node->run_load(scripts => ['SELECT count(*) FROM sys.dm_tran_locks'], transactions => 20, options => ['--jobs=2']);
        $node->run($waits) eq 't';
    }), 'waits for latches are counted';
};

done_testing;
