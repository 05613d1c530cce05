# DDL that waits at low priority, and the lock time-out of those who wait behind DDL.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(autovacuum => 'off', wal_level => 'replica');
$node->run(<<~'SQL');
    CREATE ROLE keeper LOGIN;
    CREATE ROLE clerk LOGIN;
    GRANT CREATE ON SCHEMA public TO keeper;
    SET ROLE keeper;
    CREATE TABLE stock (id int PRIMARY KEY, n int);
    CREATE INDEX stock_n ON stock (n);
    CREATE TABLE plain (id int CONSTRAINT known REFERENCES stock);
    CREATE TABLE parted (id int PRIMARY KEY) PARTITION BY LIST (id);
    CREATE TABLE part1 PARTITION OF parted FOR VALUES IN (1);
    CREATE TABLE part2 PARTITION OF parted FOR VALUES IN (2);
    INSERT INTO stock VALUES (1, 0), (2, 0);
    SELECT sys.enable_locking('stock'), sys.enable_locking('parted');
    GRANT SELECT, INSERT, UPDATE ON stock, parted, part1, part2, plain TO clerk;
    RESET ROLE
    SQL
my ($holder, $passer) = $node->sessions(2, user => 'clerk');
my $work = 'UPDATE stock SET n = 1 WHERE id = 1; INSERT INTO parted VALUES (1)';
my $alter = 'ALTER TABLE stock ALTER n SET DEFAULT 0';

sub changer {
    my ($wait, $then, %more) = @_;
    return $node->session(
        user => 'keeper', 'mssql_locks.low_priority_wait' => $wait, 'mssql_locks.abort_after_wait' => $then, %more);
}

sub awaited_by { return 'SELECT request_mode, request_status FROM sys.dm_tran_locks ' . "WHERE request_status <> 'GRANT' AND request_session_id = " . $_[0]->pid }

subtest 'others pass' => sub {
    my $changer = changer('1h', 'self');
    $holder->begin->run($work);
    for my $command (
        $alter, 'DROP TABLE stock CASCADE', 'TRUNCATE stock, plain', 'CREATE INDEX ON stock (n)', 'DROP INDEX stock_n',
        'REINDEX INDEX stock_n', 'CLUSTER stock USING stock_pkey', 'VACUUM FULL stock', 'ALTER TABLE stock RENAME n TO m',
        'BEGIN; LOCK TABLE stock', 'CREATE POLICY p ON stock USING (true)', 'ALTER TABLE plain ADD FOREIGN KEY (id) REFERENCES stock',
        'ALTER TABLE plain DROP CONSTRAINT known', 'CREATE TABLE child (id int REFERENCES stock)',
        "SELECT sys.disable_locking('stock')", "SELECT sys.set_index_options('stock_n', allow_page_locks => false)",
        'ALTER TABLE parted ADD note text', 'TRUNCATE part2', 'ALTER TABLE parted DETACH PARTITION part2',
        'CREATE TABLE part3 PARTITION OF parted FOR VALUES IN (3)')
    {
        ok $changer->blocks($command) && !$passer->blocks('UPDATE stock SET n = 2 WHERE id = 2; SELECT FROM parted WHERE id = 2'), $command;
        $changer->cancel->result;
        $changer->run('ROLLBACK');
        $passer->result;
    }

    $changer->blocks($alter);
    my ($pid, $blocker) = ($changer->pid, $holder->pid);
    is $node->run(awaited_by $changer), 'Sch-M|LOW_PRIORITY_WAIT', 'the lock view shows the wait';
    is $node->run("SELECT wait_type, blocking_session_id FROM sys.dm_exec_requests WHERE session_id = $pid"),
      "LCK_M_SCH_M_LOW_PRIORITY|$blocker", 'and so do the requests';
    is $node->run("SELECT blocked_by FROM sys.blocking_tree WHERE wants = 'Sch-M'"), "$blocker holds IX", 'and the tree';
    is $passer->run(awaited_by $changer), '', 'but not to another role';
    $holder->rollback;
    is $changer->result, '', 'it goes on when the table is free';
    is $node->run("SELECT wait_time_ms > 0 FROM sys.dm_os_wait_stats WHERE wait_type = 'LCK_M_SCH_M_LOW_PRIORITY'"), 't',
      'and is counted';

    $holder->run("SELECT sys.lock_acquire(sys.object_resource('stock'), 'IS', 'SESSION')");
    $changer->begin->run('UPDATE stock SET n = 0 WHERE id = 1');
    ok $changer->blocks($alter) && !$passer->blocks('SELECT FROM stock WHERE id = 2'), "a session's lock is awaited alike";
    is $node->run(awaited_by $changer), 'Sch-M|LOW_PRIORITY_CONVERT', 'by a holder, as a conversion';
    $changer->terminate;
    is $node->run("SELECT count(*) FROM sys.dm_tran_locks WHERE request_status <> 'GRANT'"), 0, 'an exit leaves no wait behind';
    $holder->run('DISCARD ALL');
};

subtest 'tables that a command does not name' => sub {
    $node->run(<<~'SQL');
        CREATE ROLE landlord LOGIN;
        CREATE SCHEMA rented AUTHORIZATION landlord;
        CREATE TABLE rented.room (id int);
        SELECT sys.enable_locking('rented.room');
        CREATE SCHEMA blind;
        GRANT CREATE ON SCHEMA blind TO landlord;
        GRANT REFERENCES (id) ON stock TO landlord;
        SET ROLE keeper;
        CREATE TABLE twin (LIKE stock);
        CREATE TABLE part9 PARTITION OF parted FOR VALUES IN (8, 9) PARTITION BY LIST (id);
        RESET ROLE
        SQL
    # Its read is over, so it has only PostgreSQL's locks, and none on the other partitions.
    my $reader = $node->session;
    $reader->begin->run('SELECT FROM parted WHERE id = 1; TABLE stock; TABLE rented.room');
    my %commands = (
        keeper => [
            'DROP TABLE part2', 'REINDEX TABLE part2', 'CREATE TABLE part8 PARTITION OF part9 FOR VALUES IN (8)',
            'DROP TABLE plain', 'ALTER TABLE twin INHERIT stock'
        ],
        landlord => [ 'DROP TABLE rented.room' ]);
    for my $user (sort keys %commands) {
        my $changer = changer(20, 'self', user => $user, lock_timeout => '5s');
        for my $command (@{ $commands{$user} }) {
            $changer->error_of($command);
            like $changer->error->{message}, qr/at low priority/, "$user: $command";
        }
    }
    my $patient = changer('1h', 'self');
    $patient->blocks('TRUNCATE part2, stock, plain');
    is $node->run('SELECT backend_xid FROM pg_stat_activity WHERE pid = ' . $patient->pid), 'NULL',
      'while one table is in use, no lock on another is logged for the standbys';
    $patient->cancel->result;
    my $landlord = changer(20, 'self', user => 'landlord', lock_timeout => '5s');
    $reader->run('UPDATE stock SET n = n WHERE id = 1');
    $landlord->error_of('CREATE TABLE rented.key (id int REFERENCES stock)');
    like $landlord->error->{message}, qr/at low priority/, 'a right to the referenced column is enough';
    is $landlord->error_of('CREATE TABLE IF NOT EXISTS blind.t ()'), 'no error', 'looking for them needs no further right';
    $reader->rollback;

    $node->run('CREATE TABLE elder (); ' . join '', map { "CREATE TABLE kin$_ () INHERITS (elder);" } 1 .. 50);
    ok $node->run_load(
        scripts => [ "CREATE TABLE c:client_id () INHERITS (elder);\nDROP TABLE c:client_id;", 'ALTER TABLE elder SET (fillfactor = 90)' ],
        clients => 4, transactions => 400, may_fail => 1)->{succeeded}, 'and is not upset by one that is being dropped';
};

subtest 'deadlocks' => sub {
    my ($changer, $other) = map { changer('1h', 'none') } 1, 2;
    my $pid = $changer->pid;
    my %first_steps = (
        "the extension's lock" => 'UPDATE stock SET n = 3 WHERE id = 2',
        "PostgreSQL's lock"    => $alter);
    for my $kind (sort keys %first_steps) {
        $node->run('SELECT sys.clear_deadlock_reports()');
        $holder->begin->run('INSERT INTO parted VALUES (1)');
        $changer->begin->run($first_steps{$kind});
        $changer->blocks('ALTER TABLE parted ADD note text') or die 'the command does not wait';
        $holder->start('SELECT n FROM stock WHERE id = 2');
        is $changer->result, '40P01', "the command loses to a blocker that waits for $kind";
        like $holder->result, qr/^\d$/, 'who goes on';
        is $node->run("SELECT victim_session_id, xpath('//waiter/\@mode', report) FROM sys.deadlock_reports") =~ s/Sch-S/S/r,
          "$pid|{Sch-M,S}", 'and it is reported';
        $_->rollback for $changer, $holder;
    }

    $_->begin->run('SELECT FROM stock') for $changer, $other;
    $changer->blocks($alter);
    is $other->error_of($alter), '40P01', 'of two at low priority, the later loses';
    is $changer->result, '', 'and the other does not';
    $_->rollback for $changer, $other;

    my $queued = $node->session;
    $changer->begin->run('SELECT FROM stock');
    $queued->blocks($alter);
    is $changer->error_of($alter), 'no error', 'one that is only queued, and waits for the command, is passed';
    $changer->rollback;
    $queued->result;
};

subtest 'after the wait' => sub {
    $holder->begin->run($work);
    my $changer = changer(20, 'self');
    is $changer->error_of($alter), '55P03', 'self gives up';
    like $changer->error->{detail}, qr/low_priority_wait.*1222/, 'and says why';
    is changer('1h', 'blockers', 'mssql_locks.lock_timeout' => 20)->error_of($alter), '55P03', 'as does a shorter time-out';

    $changer = changer(20, 'none');
    $changer->start($alter);
    ok $node->await(awaited_by($changer), 'Sch-M|WAIT'), 'none joins the queue';
    ok $passer->blocks('SELECT FROM stock WHERE id = 2'), 'where others stay behind it';
    $changer->cancel->result;
    $passer->result;

    $changer = changer(20, 'blockers');
    is $changer->error_of($alter), '42501', 'blockers needs the right to end them';
    $node->run("CREATE PROCEDURE alter_as_owner() SECURITY DEFINER LANGUAGE sql AS '$alter'");
    is $changer->error_of('CALL alter_as_owner()'), '42501', "which a superuser's routine does not lend";
    $node->run('GRANT pg_signal_backend TO keeper, clerk');
    is changer(20, 'blockers', user => 'clerk')->error_of($alter), '42501', 'and the right to run the command';
    my $superuser = $node->session;
    $superuser->begin->run('SELECT FROM stock WHERE id = 2');
    is $changer->error_of($alter), '42501', "a superuser's session is beyond that right";
    is $holder->run('SELECT 1'), 1, 'and then nobody is ended';
    $superuser->commit;
    is $changer->error_of($alter), 'no error', 'otherwise the command goes through';
    $holder->await_exit;
    is $passer->run('SELECT n FROM stock WHERE id = 1'), 0, 'the blocker is rolled back, and others stay';
};

subtest 'the lock time-out' => sub {
    my $changer = $node->session;
    my @impatient = ('mssql_locks.lock_timeout' => 20);
    $changer->begin->run("$alter; ALTER TABLE parted ADD note text; ALTER TABLE plain ADD note text");
    my $reader = $node->session(@impatient);
    is $reader->error_of($_), '55P03', "ends the wait of: $_" for 'TABLE stock', 'TABLE part1', 'DELETE FROM stock', $alter;
    $reader->begin->run('SAVEPOINT attempt');
    is $reader->error_of('ROLLBACK TO attempt; TABLE stock'), '55P03', "in a transaction, try $_" for 1, 2;
    $reader->rollback;
    is $passer->error_of('SET mssql_locks.lock_timeout = 0; TABLE stock'), '55P03', 'when it has just been set';
    is $reader->error_of('SET statement_timeout = 300; TABLE plain'), '57014', 'but not a wait for a plain table';
    is $reader->error_of("SET statement_timeout = 300; SELECT sys.lock_acquire(sys.object_resource('stock'), 'S', timeout_ms => -1)"),
      '57014', 'nor one that has a time-out of its own';
    $changer->rollback->begin->run('SELECT FROM stock');
    is $reader->error_of($alter), '55P03', "it ends DDL's own wait";
    $changer->rollback->begin->run('LOCK TABLE stock');
    is $reader->error_of('TABLE stock'), '55P03', 'and one behind LOCK TABLE';
    $changer->rollback->begin->run('ALTER INDEX stock_n SET TABLESPACE pg_default');
    is $reader->error_of("SET statement_timeout = '5s'; TABLE stock"), '55P03', 'or ALTER INDEX';

    $changer->rollback->begin->run('SELECT FROM stock');
    my $sweeper = $node->session;
    for my $command ('DROP SCHEMA public CASCADE', 'VACUUM FULL') {
        $sweeper->blocks($command) or die 'the command does not wait';
        is $reader->error_of('TABLE stock'), '55P03', "or $command, which does not name the table";
        $sweeper->cancel->result;
    }
};

done_testing;
