# Ordinary SQL at the quota and with the lock table full. lock_limits.pl does the same with locks taken by hand.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server('mssql_locks.max_locks' => 400, max_connections => 10);
$node->run(<<~'SQL');
    CREATE TABLE big (id int PRIMARY KEY, n int);
    CREATE TABLE small (LIKE big INCLUDING ALL);
    CREATE INDEX ON big (n);
    INSERT INTO big SELECT g, 0 FROM generate_series(1, 1000) g;
    INSERT INTO small SELECT g, 0 FROM generate_series(1, 100) g;
    CREATE TABLE plain AS SELECT 0 AS n;
    SELECT sys.enable_locking('big', 'DISABLE'), sys.enable_locking('small', 'DISABLE');
    SQL
my ($greedy, $other, $latecomer) = $node->sessions(3);

my $new_rows = join '', map { "$_\t0\n" } 2001 .. 3000;
for my $sql (
    'UPDATE big SET n = 1', 'DELETE FROM big', 'INSERT INTO big SELECT id + 1000, 0 FROM big', 'COPY big FROM STDIN',
    'SELECT * FROM big /* WITH (HOLDLOCK) */', 'SELECT * FROM big FOR UPDATE SKIP LOCKED',
    'MERGE INTO big USING generate_series(1, 1000) g ON id = g WHEN MATCHED THEN DELETE',
    'INSERT INTO big SELECT g, 1 FROM generate_series(1001, 2000) g ON CONFLICT DO NOTHING')
{
    $greedy->begin->run('UPDATE small SET n = 1 WHERE id = 1; SAVEPOINT attempt');
    is $greedy->error_of($sql, $new_rows), '53200', "past the quota: $sql";
    like $greedy->error->{hint}, qr/max_locks_per_session/, 'with a hint';
    $greedy->run('ROLLBACK TO attempt');
    is $greedy->locks('big') . '/' . $greedy->locks('small'), '/OBJECT IX; KEY X', 'only the earlier locks stay';
    $greedy->rollback;
}
is $greedy->run('SELECT count(*), sum(n) FROM big'), '1000|0', 'nothing has changed, and READ COMMITTED needs few locks';
is $greedy->error_of('UPDATE big /* WITH (TABLOCK) */ SET n = 0'), 'no error', 'as does TABLOCK';

$other->begin->run('UPDATE small SET n = 2 WHERE id = 1');
$greedy->begin->run(<<~'SQL');
    SET mssql_locks.max_locks_per_session = 1000;
    DO $$ BEGIN
        FOR wanted IN 1..1000 LOOP
            BEGIN
                PERFORM FROM big /* WITH (UPDLOCK) */ WHERE id = wanted;
            EXCEPTION WHEN out_of_memory THEN
                EXIT;
            END;
        END LOOP;
    END $$
    SQL
is $latecomer->error_of('UPDATE small SET n = 3 WHERE id > 1'), '53200', 'a full table stops a writer';
like $latecomer->error->{hint}, qr/mssql_locks\.max_locks\b/, 'with a hint';
is $latecomer->error_of('SELECT FROM small WHERE id = 2'), '53200', 'and a reader that locks';
is $latecomer->run('SELECT count(*) FROM small /* WITH (NOLOCK) */'), 100, 'but not one that locks no rows';
is $latecomer->run('UPDATE plain SET n = 1 RETURNING n'), 1, 'nor the users of other tables';
is $node->session->run(<<~'SQL'), $greedy->pid, 'nor a search for the culprit';
    SELECT request_session_id FROM sys.dm_tran_locks GROUP BY 1 ORDER BY count(*) DESC LIMIT 1
    SQL
is $other->run('UPDATE small SET n = n + 1 WHERE id = 1 RETURNING n'), 3, 'a transaction goes on with what it holds';
is $other->error_of('COMMIT'), 'no error', 'and commits';
$greedy->terminate;
is $latecomer->error_of('UPDATE small SET n = 3'), 'no error', 'ending the culprit makes room';

$node->run("SELECT sys.enable_locking('big')");
$other->begin->run('UPDATE big SET n = 1');
is $other->locks('big'), 'OBJECT X', 'a table that may escalate does so before the lock table fills';

$_->disconnect for $other, $latecomer;
$node->run('DISCARD ALL');
ok $node->await('SELECT slots_used FROM sys.lock_stats', 0), 'no slot is lost';

done_testing;
