# DROP EXTENSION, and a server that starts without the library.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
my $enable = "SELECT sys.enable_locking('t'), sys.enable_locking('split')";
$node->run(<<~"SQL");
    CREATE TABLE t (id int PRIMARY KEY, n int);
    CREATE TABLE split (id int PRIMARY KEY) PARTITION BY LIST (id);
    CREATE TABLE part PARTITION OF split DEFAULT;
    INSERT INTO t VALUES (1, 0);
    $enable
    SQL

my ($admin, $user, $other) = $node->sessions(3);
is $admin->error_of('DROP EXTENSION mssql_locks'), '2BP01', 'the extension is not dropped under enabled tables';
like $admin->error->{detail}, qr/on table t depends.*on table split depends/s, 'which are named';

$user->run('PREPARE reading AS SELECT n FROM t; EXECUTE reading');
$user->run('PREPARE hinted AS SELECT n FROM t /* WITH (UPDLOCK) */; EXECUTE hinted');
$user->run("SELECT sys.sp_getapplock('job', 'Exclusive', 'Session')");
$user->begin('serializable')->run('TABLE t');
ok $admin->blocks('DROP EXTENSION mssql_locks CASCADE'), 'with CASCADE it waits for those who use them';
$user->commit;
is $admin->result, '', 'and then succeeds';
like +($admin->notices)[0]{detail}, qr/trigger mssql_locks on table t/, 'naming the tables';

$other->begin->run('UPDATE t SET n = 1; INSERT INTO split VALUES (1)');
is $user->run('EXECUTE reading'), 0, 'a prepared statement then reads as PostgreSQL does';
is $user->run('EXECUTE hinted'), 0, 'and a hint is a comment';
$other->commit;

$admin->run("CREATE EXTENSION mssql_locks; $enable");
$other->begin->run('UPDATE t SET n = 2');
ok $user->blocks('EXECUTE reading'), 'created again, it reaches old sessions';
$other->commit;
is $user->result, 2, 'which read current data';
$user->run('DISCARD ALL');
is $admin->run("SELECT sys.applock_test('public', 'job', 'Exclusive', 'Session')"), 1, 'and free their old locks';

$node->configure(shared_preload_libraries => '')->restart;
my $session = $node->session;
is $session->run('SELECT n, id FROM t JOIN split USING (id)'), '2|1', 'without the library, tables can be read';
$node->command_like([ 'pg_dump', $node->connstr('postgres') ], qr/CREATE TRIGGER mssql_locks/, 'and dumped');
for my $write ('INSERT INTO t VALUES (2)', 'UPDATE t SET n = 3', 'DELETE FROM t', 'INSERT INTO split VALUES (2)',
    'DELETE FROM part', 'COPY t FROM STDIN', 'SET session_replication_role = replica; DELETE FROM t')
{
    is $session->error_of($write, "2\t0\n"), '55000', "but not written: $write";
}
like $session->error->{hint}, qr/shared_preload_libraries.*disable_locking/, 'the hint gives both ways out';
is $session->error_of('BEGIN; TRUNCATE t; ROLLBACK'), 'no error', 'TRUNCATE needs no row locks';
is $session->run('SELECT table_name FROM sys.locking_tables ORDER BY 1'), 't; split', 'they are still listed';
is $session->run("SELECT sys.disable_locking('t'); UPDATE t SET n = 3 RETURNING n"), 3, 'one can be opted out';
is $session->run('DROP EXTENSION mssql_locks CASCADE; DELETE FROM split RETURNING id'), 1, 'or all at once';

done_testing;
