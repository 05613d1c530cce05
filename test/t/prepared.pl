# Prepared transactions: what they keep, what a failure leaves, and what is back after a restart or a promotion.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(-init => { allows_streaming => 1 }, max_prepared_transactions => 4, autovacuum => 'off');
$node->run(<<~'SQL');
    CREATE ROLE ann LOGIN;
    CREATE TABLE keyed (id int PRIMARY KEY, n int, note text);
    CREATE INDEX ON keyed (n);
    CREATE TABLE heap (id int);
    CREATE TABLE wide (id int PRIMARY KEY);
    INSERT INTO keyed SELECT g * 10, g FROM generate_series(1, 9) g;
    INSERT INTO heap VALUES (1);
    GRANT ALL ON keyed TO ann;
    SELECT sys.enable_locking(t) FROM unnest('{keyed,heap,wide}'::regclass[]) t;
    SQL

my $PREPARED = 'FROM sys.dm_tran_locks WHERE request_session_id = -2';
my $LEAKED = "SELECT slots_used - (SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type = 'DATABASE') FROM sys.lock_stats";

sub prepare {
    my ($name, $sql, %options) = @_;
    my $session = $node->session(%options)->begin('serializable');
    $session->run("$sql; PREPARE TRANSACTION '$name'");
    $session->disconnect;
}

# The outcome of the first statement of a new session.
sub probe {
    my ($server, $sql, %options) = @_;
    my $session = $server->session('mssql_locks.lock_timeout' => 0, statement_timeout => '10s', %options);
    my $outcome = $session->outcome("BEGIN; $sql");
    $session->disconnect;
    return $outcome;
}

sub crash {
    $node->stop('immediate');
    $node->configure(@_)->start;
}

subtest 'the views' => sub {
    prepare('ann', 'UPDATE keyed SET note = 1 WHERE id = 10', user => 'ann');
    prepare('other', 'DELETE FROM heap');
    is $node->run("SELECT DISTINCT name, transaction_type, transaction_state, transaction_uow = request_owner_guid"
          . " FROM sys.dm_tran_active_transactions JOIN sys.dm_tran_locks ON request_owner_id = transaction_id"
          . ' WHERE request_session_id = -2 ORDER BY 1'), 'ann|4|5|t; other|4|5|t', 'each lock leads to its transaction';
    is $node->run("SELECT type, mode FROM sys.sp_lock(-2) WHERE objid = 'keyed'::regclass::oid"), 'TAB|IX; PAG|IX; KEY|X', 'sp_lock';
    my $ann = $node->session(user => 'ann');
    is $ann->run("SELECT DISTINCT request_owner_guid = md5('ann')::uuid $PREPARED"), 't', 'a role sees its own alone';
    is $ann->run('SELECT name FROM sys.dm_tran_active_transactions WHERE transaction_type = 4'), 'ann', 'there too';
    $ann->error_of('SELECT FROM keyed /* WITH (NOWAIT) */ WHERE id = 10');
    like $ann->error->{detail}, qr/^Blocked by a prepared transaction, which holds X/, 'a time-out names the blocker';
    is $ann->error_of("COMMIT PREPARED 'other'"), '42501', 'one who may not finish it';
    is probe($node, 'TABLE heap'), '55P03', 'frees nothing';
    $ann->disconnect;
    my $changer = $node->session('mssql_locks.low_priority_wait' => '1h');
    $changer->start('ALTER TABLE heap ALTER id SET DEFAULT 0');
    ok $node->await('SELECT DISTINCT blocking_session_id FROM sys.dm_os_waiting_tasks', -2), 'it blocks DDL at low priority';
    $changer->cancel->result;
    $changer->disconnect;
    $node->run("ROLLBACK PREPARED '$_'") for qw(ann other);
    is $node->run($LEAKED), 0, 'no slot is left';
};

subtest 'a PREPARE that fails' => sub {
    prepare('taken', 'SELECT 1');
    my $session = $node->session;
    for ([ '42710', 'taken', 'SELECT 1' ], [ '22023', 'x' x 200, 'SELECT 1' ], [ '0A000', 'new', 'CREATE TEMP TABLE scratch ()' ],
        [ '0A000', 'new', "SELECT sys.sp_getapplock('a', 'Shared', 'Session'), sys.sp_getapplock('a', 'Exclusive')" ])
    {
        my ($state, $name, $sql) = @$_;
        $session->begin('serializable')->run("UPDATE keyed SET n = 0 WHERE id < 35; $sql");
        is $session->error_of("PREPARE TRANSACTION '$name'"), $state, "$state after $sql";
        $session->run('DISCARD ALL');
        is $node->run($LEAKED), 0, 'leaves nothing';
    }
    $session->disconnect;
    $node->run("COMMIT PREPARED 'taken'");
};

subtest "a role's quota" => sub {
    $node->run('ALTER ROLE ann SET mssql_locks.max_locks_per_role = 100');
    my $take = sub { "SELECT count(sys.sp_getapplock('$_[0]' || g, 'Exclusive')) FROM generate_series(1, 60) g" };
    prepare('hoard', $take->('a'), user => 'ann');
    is probe($node, $take->('b'), user => 'ann'), '53200', 'counts what it has prepared';
    crash();
    is probe($node, $take->('b'), user => 'ann'), '53200', 'also after a crash';
    $node->run("ROLLBACK PREPARED 'hoard'");
    is probe($node, $take->('b'), user => 'ann'), 60, 'until that is finished';
};

my %guarded = (
    'an updated row'       => 'SELECT FROM keyed WHERE id = 10',
    'its old index entry'  => 'SELECT n FROM keyed WHERE n = 1',
    'a deleted row'        => 'SELECT FROM keyed WHERE id = 20',
    'an inserted row'      => 'SELECT FROM keyed WHERE id = 35',
    'a changed range'      => 'INSERT INTO keyed VALUES (55)',
    "a heap's row"         => 'TABLE heap',
    'the table'            => 'SELECT FROM keyed /* WITH (TABLOCK) */ LIMIT 1');
my $WORK = <<~'SQL';
    UPDATE keyed SET n = -1 WHERE id = 10; DELETE FROM keyed WHERE id = 20; INSERT INTO keyed VALUES (35, -2);
    SAVEPOINT s; UPDATE keyed SET note = 'x' WHERE id BETWEEN 51 AND 60; INSERT INTO heap VALUES (2); RELEASE s;
    SELECT FROM keyed WHERE id = 90;
    SELECT sys.sp_getapplock('only ''é'' one', 'Exclusive'), sys.sp_getapplock('many', 'Shared')
    SQL
my $TEST_NAME = "SELECT sys.applock_test('public', 'only ''é'' one', 'Shared')";

sub check_guarded {
    my ($server) = @_;
    is probe($server, $TEST_NAME), 0, 'an exclusive application lock';
    is probe($server, $guarded{$_}), '55P03', $_ for sort keys %guarded;
    is probe($server, 'DELETE FROM keyed WHERE id = 90 RETURNING id'), 90, 'a row that was only read is free';
    like $server->run("SELECT resource_description, request_owner_guid = md5('work')::uuid $PREPARED AND resource_type = 'APPLICATION'"),
      qr/^0:\[only 'é' one\]:\(\w+\)\|t$/, 'names are kept';
}

my $standby = start_standby($node);
prepare('work', $WORK);
$node->wait_for_catchup($standby, 'replay', $node->lsn('flush'));

subtest 'after a promotion' => sub {
    my $early = $standby->session('mssql_locks.lock_timeout' => 0);
    is $early->run('SELECT n FROM keyed WHERE id = 10'), 1, 'a standby reads versions';
    my $holder = $standby->session;
    is $holder->run("SELECT sys.sp_getapplock('only ''é'' one', 'Exclusive', 'Session')"), 0, 'and has its own application locks';
    $standby->promote;
    is $early->error_of('SELECT FROM keyed WHERE id = 35'), '55P03', 'an open session meets the locks at once';
    $holder->disconnect;
    check_guarded($standby);
    $standby->stop;
};

subtest 'after a crash' => sub { crash(); check_guarded($node) };
subtest 'after VACUUM and a restart' => sub { $node->run('VACUUM (FREEZE)'); $node->restart; check_guarded($node) };

subtest 'the end' => sub {
    $node->restart;
    $node->run("ROLLBACK PREPARED 'work'");
    is probe($node, 'SELECT count(*) FROM keyed'), 9, 'it may come before the locks are back';
    is $node->run($LEAKED), 0, 'no slot is left';
    $node->run('VACUUM sys.mssql_locks_prepared');
    is $node->run("SELECT pg_relation_size('sys.mssql_locks_prepared')"), 0, 'and nothing on disk';
};

subtest 'another database' => sub {
    $node->run('CREATE DATABASE second');
    $node->monitor('second')->run('CREATE EXTENSION mssql_locks');
    prepare('second', "SELECT sys.sp_getapplock('only ''é'' one', 'Exclusive')", database => 'second');
    crash();
    is probe($node, $TEST_NAME), 1, 'has names of its own';
    is probe($node, $TEST_NAME, database => 'second'), 0, 'and gets them back when it is used';
    $node->monitor('second')->run("COMMIT PREPARED 'second'");

    $node->monitor('second')->run("DROP EXTENSION mssql_locks; CREATE EXTENSION mssql_locks VERSION '1.0'");
    is probe($node, "SELECT sys.sp_getapplock('a', 'Exclusive'); PREPARE TRANSACTION 'old'", database => 'second'), '0A000',
      'at version 1.0 it has no place for locks';
    is probe($node, "ALTER EXTENSION mssql_locks UPDATE; SELECT sys.sp_getapplock('a', 'Exclusive'); PREPARE TRANSACTION 'old'",
        database => 'second'), '0A000', 'nor one that others see, until the update has committed';
};

subtest 'a lock table that has become too small' => sub {
    prepare('rows',  'INSERT INTO wide SELECT generate_series(1, 2000)');
    prepare('small', 'UPDATE keyed SET note = 1 WHERE id = 10');
    prepare('names', "SELECT count(sys.sp_getapplock(g::text, 'Exclusive')) FROM generate_series(1, 600) g");
    crash('mssql_locks.max_locks' => 500);
    is probe($node, 'SELECT FROM keyed WHERE id = 90'), '53200', 'grants nothing while some cannot come back';
    my $session = $node->session;
    $session->run("SELECT $PREPARED");
    like(($session->notices)[0]{message}, qr/too small for the 600 locks/, 'the views work, and say why');
    $node->run("ROLLBACK PREPARED 'names'");
    is probe($node, 'SELECT FROM wide WHERE id = 2000'), '55P03', 'rows are still guarded';
    ok $node->wait_for_log(qr/WARNING:.*too small for the 20\d\d locks.*\n.*holds X on each table/), 'by their table, as the log says';
    is probe($node, 'SELECT n FROM keyed WHERE id = 90'), 9, 'a transaction that fits keeps its row locks';
    $node->run("COMMIT PREPARED '$_'") for qw(rows small);
    is probe($node, 'SELECT count(*) FROM wide'), 2000, 'and nothing is lost';
    is $node->run($LEAKED), 0, 'not a slot either';
};

done_testing;
