# What a role that fills the lock table cannot take from others, and the quota that keeps it from doing so.
use strict;
use warnings;

use IPC::Run;
use MssqlLocks::Test;
use Test::More;

my $node = start_server('mssql_locks.max_locks' => 1000, max_connections => 20);
$node->run(<<~'SQL');
    CREATE TABLE stock (id int PRIMARY KEY, n int);
    INSERT INTO stock SELECT g, 1 FROM generate_series(1, 2000) g;
    SELECT sys.enable_locking('stock');
    CREATE ROLE hog LOGIN;
    CREATE ROLE reader LOGIN IN ROLE pg_read_all_data;
    CREATE ROLE team;
    GRANT team TO hog;
    CREATE FUNCTION take(most int) RETURNS int LANGUAGE plpgsql AS $$
    BEGIN
        FOR taken IN 0..most - 1 LOOP
            BEGIN
                PERFORM sys.sp_getapplock(gen_random_uuid()::text, 'Shared', 'Session');
            EXCEPTION WHEN out_of_memory THEN
                RETURN taken;
            END;
        END LOOP;
        RETURN most;
    END $$;
    CREATE FUNCTION take_as_owner(most int) RETURNS int SECURITY DEFINER RETURN take(most);
    CREATE TABLE numbers AS SELECT generate_series(1, 30) AS k;
    GRANT SELECT ON numbers TO hog;
    CREATE FUNCTION peek(wanted int) RETURNS int LANGUAGE plpgsql STABLE PARALLEL SAFE AS
        'BEGIN RETURN (SELECT n FROM stock WHERE id = wanted); END';
    DISCARD TEMP
    SQL

subtest 'a full table' => sub {
    my $keeper = $node->session;
    my @hogs = $node->sessions(3, user => 'hog');
    $_->run('SELECT take(1000)') for @hogs;
    is $hogs[2]->error_of("SELECT sys.sp_getapplock('more', 'Shared', 'Session')"), '53200', 'a role with no grants fills it';
    like $hogs[2]->error->{detail}, qr/133 are reserved/, 'but for the reserve';
    is $hogs[2]->run('SELECT take_as_owner(10)'), 0, "which a superuser's function does not open";

    my $reader = $node->session(user => 'reader');
    is $reader->error_of('SELECT FROM stock'), '53200', 'a read that locks fails';
    for my $level ('read committed snapshot', 'snapshot', 'read uncommitted') {
        is $reader->begin($level)->run('SELECT sum(n) FROM stock'), 2000, "one at $level succeeds";
        $reader->commit;
    }
    is $reader->begin('snapshot')->run(<<~'SQL'), 2000, 'also in parallel';
        SET LOCAL parallel_setup_cost = 0; SET LOCAL min_parallel_table_scan_size = 0; SELECT sum(n) FROM stock
        SQL
    $reader->commit;
    ok IPC::Run::run([ 'pg_dump', '--username=reader', $node->connstr('postgres') ], \undef, \my $dump), 'so does pg_dump';
    like $dump, qr/^2000\t1$/m, 'with the rows';

    is $keeper->outcome('UPDATE stock SET n = 2 WHERE id = 1 RETURNING n'), 2, 'a superuser changes a row';
    is $keeper->error_of('UPDATE stock SET n = 1'), 'no error', 'and all rows';
    is $keeper->error_of('ALTER TABLE stock ADD note text'), 'no error', 'and the table';

    $keeper->run("SELECT sys.lock_acquire(sys.object_resource('stock'), 'Sch-M', 'SESSION')");
    $reader->begin('snapshot')->run('SET LOCAL mssql_locks.lock_timeout = 0');
    is $reader->error_of('SELECT FROM stock'), '55P03', 'a read without a slot does not pass Sch-M';
    ok $reader->rollback->begin('snapshot')->blocks('SELECT sum(n) FROM stock'), 'but waits for it';
    $keeper->run('DISCARD ALL');
    is $reader->result, 2000, 'and then goes on';
    is $reader->commit->error_of('SELECT FROM stock'), '53200', 'having kept nothing of the reserve';

    $_->disconnect for $keeper, $reader, @hogs;
    $node->run('DISCARD ALL');
    ok $node->await('SELECT slots_used FROM sys.lock_stats', 0), 'no slot is lost';
};

subtest "a role's quota" => sub {
    $node->run('ALTER ROLE hog SET mssql_locks.max_locks_per_role = 100; GRANT SELECT ON stock TO hog');
    my ($first, $second) = $node->sessions(2, user => 'hog');
    my $held = 'SELECT count(*) FROM sys.dm_tran_locks';
    is $first->error_of('SET mssql_locks.max_locks_per_role = -1'), '42501', 'is not for the role to set';
    is $first->run('SELECT take(59)'), 59, 'one session takes a part';
    is $second->run('SET ROLE team; SELECT take(100)'), 39, 'and another the rest, under whatever role';
    is $first->run($held), 100, 'to the last lock';
    is $first->error_of("SELECT sys.sp_getapplock('more', 'Shared', 'Session')"), '53200', 'one more is refused';
    like $first->error->{hint}, qr/max_locks_per_role/, 'with a hint';
    is $first->begin('snapshot')->run('SELECT sum(n) FROM stock'), 2000, 'a read of versions is not';
    $first->commit;
    is $node->session(user => 'reader')->run('SELECT take(200)'), 200, 'nor is another role';

    $second->run('DISCARD ALL');
    $second->begin('repeatable read')->run('SAVEPOINT reading; SELECT FROM stock WHERE id <= 30');
    cmp_ok $first->run('SELECT take(100)'), '<', 10, "a transaction's locks count";
    $second->run('ROLLBACK TO reading');
    cmp_ok $first->run('SELECT take(100)'), '>', 30, 'until it gives them up';
    $first->disconnect;
    is $second->run('SELECT take(200)'), 99, 'as does a session that ends';

    # Each subquery has workers of its own, which have exited before the next begins.
    $second->commit->run('DISCARD ALL');
    $second->run(<<~'SQL');
        SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
        SET parallel_leader_participation = off
        SQL
    my $read = sub { 'SELECT ' . join ' + ', map { "(SELECT count(peek(${_}00 + k)) FROM numbers)" } @_ };
    like $second->begin('repeatable read')->run('EXPLAIN ' . $read->(1)), qr/Gather/, 'a plan has workers';
    is $second->outcome($read->(1, 2)), 60, 'whose locks fit';
    is $second->rollback->begin('repeatable read')->error_of($read->(1 .. 5)), '53200', 'or not, when they are added up';
    is $second->rollback->run('SELECT take(200)'), 99, 'and none of them is left counted';
};

done_testing;
