# Logical replication into enabled tables.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $publisher = start_server(
    -init                     => { allows_streaming => 'logical' },
    logical_decoding_work_mem => '64kB',
    max_prepared_transactions => 1);
my $subscriber = start_server(wal_retrieve_retry_interval => 20, max_prepared_transactions => 1);
my @tables = qw(keyed heap split);
my $schema = <<~'SQL';
    CREATE TABLE keyed (id int PRIMARY KEY, n int);
    CREATE TABLE heap (id int, n int);
    CREATE TABLE split (id int PRIMARY KEY, n int) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF split FOR VALUES FROM (0) TO (10);
    CREATE TABLE high PARTITION OF split DEFAULT;
    ALTER TABLE heap REPLICA IDENTITY FULL;
    CREATE INDEX ON keyed (n);
    SELECT sys.enable_locking(t) FROM unnest('{keyed,heap,split}'::regclass[]) t;
    SQL
$_->run($schema) for $publisher, $subscriber;
$publisher->run("INSERT INTO $_ VALUES (1, 0), (2, 0)") for @tables;
$publisher->run('CREATE PUBLICATION everything FOR ALL TABLES WITH (publish_via_partition_root)');

my $reader = $subscriber->session;

sub await_copy_of {
    my ($table) = @_;
    my $digest = "SELECT count(*), sum(id), sum(n) FROM $table /* WITH (READCOMMITTEDLOCK) */";
    return $subscriber->await($digest, $publisher->run($digest));
}

$reader->begin('serializable');
$reader->run("TABLE $_") for @tables;
my $subscribe = 'CREATE SUBSCRIPTION everything CONNECTION $$' . $publisher->connstr('postgres') . '$$ PUBLICATION everything';
$subscriber->run("$subscribe WITH (streaming)");
ok $subscriber->await("SELECT count(*) = 2 FROM sys.dm_tran_locks WHERE request_status = 'WAIT'"),
  'the workers of the first copy wait for a reader of the empty tables';
is $reader->run('TABLE keyed UNION ALL TABLE heap UNION ALL TABLE split'), '', 'who sees no phantom';
$reader->commit;
ok await_copy_of($_), "then $_ is copied" for @tables;
$subscriber->await("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel");

my @cases = (
    [ keyed => 'repeatable read', 'id = 1',          'UPDATE keyed SET n = 1 WHERE id = 1',   'KEY X' ],
    [ keyed => 'repeatable read', 'id = 2',          'DELETE FROM keyed WHERE id = 2',        'KEY X' ],
    [ keyed => 'serializable',    'id BETWEEN 3 AND 9', 'INSERT INTO keyed VALUES (5, 5)',    'KEY RangeI-N' ],
    [ keyed => 'serializable',    'n = 77',          'UPDATE keyed SET n = 77 WHERE id = 1',  'KEY RangeI-N' ],
    [ heap  => 'repeatable read', 'id = 1',          'UPDATE heap SET n = 1 WHERE id = 1',    'RID X' ],
    [ heap  => 'serializable',    'true',            'INSERT INTO heap VALUES (5, 5)',        'OBJECT IX' ],
    [ split => 'repeatable read', 'id = 1',          'UPDATE split SET n = 1 WHERE id = 1',   'KEY X' ],
    [ split => 'serializable',    'id > 10',         'UPDATE split SET id = 20 WHERE id = 2', 'KEY RangeI-N' ],
    [ split => 'serializable',    'id > 10', 'INSERT INTO split SELECT g, g FROM generate_series(100, 9000) g', 'KEY RangeI-N' ],
    [ split => 'repeatable read', 'id = 1',          'TRUNCATE split',                        'OBJECT Sch-M' ]);
for (@cases) {
    my ($table, $level, $condition, $change, $wanted) = @$_;
    my $read = "SELECT * FROM $table WHERE $condition";
    my $rows = $reader->begin($level)->run($read);
    $publisher->run($change);
    is $subscriber->await_waiter, $wanted, "applying waits for a $level reader: $change";
    is $reader->run($read), $rows, 'whose read repeats';
    $reader->commit;
    ok await_copy_of($table), 'and then goes on';
}

# The worker has changed the first row, and waits for the second.
$reader->begin('repeatable read')->run('SET LOCAL mssql_locks.deadlock_priority = HIGH; SELECT FROM keyed WHERE id = 5');
$publisher->run('UPDATE keyed SET n = 100 WHERE id = 1; UPDATE keyed SET n = 100 WHERE id = 5');
$subscriber->await_waiter;
is $subscriber->session->error_of('SELECT FROM keyed /* WITH (NOWAIT) */ WHERE id = 1'), '55P03',
  'the worker keeps its locks until it commits';
is $reader->run('SELECT n FROM keyed WHERE id = 1'), 77, 'it can lose a deadlock';
$reader->commit;
ok await_copy_of('keyed'), 'and applies the transaction again';

# The worker takes PostgreSQL's row lock as it finds the row, and ours only as it changes it.
$reader->begin->run('SELECT FROM keyed /* WITH (UPDLOCK) */ WHERE id = 1');
$publisher->run('UPDATE keyed SET n = 200 WHERE id = 1');
$subscriber->await_waiter;
is $reader->run('UPDATE keyed SET n = n + 1 WHERE id = 1 RETURNING n'), 101, 'it yields to a holder who changes that row';
$reader->commit;
ok await_copy_of('keyed'), 'and comes second';

$subscriber->run($_) for 'DROP SUBSCRIPTION everything', "$subscribe WITH (two_phase, copy_data = false)";
$subscriber->await("SELECT subtwophasestate = 'e' FROM pg_subscription");
my $prepared_locks = 'SELECT count(*) > 0 FROM sys.dm_tran_locks WHERE request_session_id = -2';
for ([ ROLLBACK => 2 ], [ COMMIT => 0 ]) {
    my ($ending, $left) = @$_;
    $publisher->run("BEGIN; DELETE FROM keyed; PREPARE TRANSACTION 'both'");
    ok $subscriber->await($prepared_locks), 'a two-phase subscription prepares with its locks';
    ok $reader->blocks('SELECT count(*) FROM keyed'), 'which hold up a reader';
    $publisher->run("$ending PREPARED 'both'");
    is $reader->result, $left, "until $ending PREPARED arrives";
    $subscriber->await($prepared_locks, 'f');
}
$publisher->run("BEGIN; INSERT INTO keyed VALUES (1, 1); PREPARE TRANSACTION 'unawaited'");
$subscriber->await($prepared_locks);
$publisher->run("COMMIT PREPARED 'unawaited'");
ok $subscriber->await($prepared_locks, 'f'), 'the worker frees them even if nobody waits';
$subscriber->run('ALTER SUBSCRIPTION everything DISABLE');
ok $subscriber->await("SELECT count(*) = 0 FROM sys.dm_tran_locks WHERE resource_type <> 'DATABASE'"), 'no lock is left';

done_testing;
