# A table with one partition here and one on another server, through postgres_fdw.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my ($home, $shard) = (start_server(), start_server());
$shard->run("CREATE TABLE far (id int PRIMARY KEY, n int); SELECT sys.enable_locking('far')");
$home->run(sprintf <<~'SQL', $shard->host, $shard->port);
    CREATE EXTENSION postgres_fdw;
    CREATE SERVER shard FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '%s', port '%d', dbname 'postgres');
    CREATE USER MAPPING FOR postgres SERVER shard;
    CREATE TABLE t (id int, n int) PARTITION BY RANGE (id);
    CREATE TABLE near PARTITION OF t (PRIMARY KEY (id)) FOR VALUES FROM (0) TO (100);
    CREATE FOREIGN TABLE far PARTITION OF t FOR VALUES FROM (100) TO (200) SERVER shard;
    SELECT sys.enable_locking('t');
    INSERT INTO t VALUES (1, 0), (101, 0);
    SQL
my ($first, $second) = $home->sessions(2);

sub row_locks_on { return $_[0]->run("SELECT request_mode FROM sys.dm_tran_locks WHERE resource_type = 'KEY' ORDER BY 1") }

$first->begin->run('UPDATE t SET n = n + 1');
is row_locks_on($_), 'X', 'each server locks its own row' for $home, $shard;
$second->start('SELECT n FROM t WHERE id = 101');
is $shard->await_waiter, 'KEY S', 'a reader waits on the shard';
is $home->run('TABLE sys.blocking_tree'), '', 'which does not show at home';
$first->commit;
is $second->result, 1, 'and sees the change';

$first->begin->run('SELECT * FROM t');
is row_locks_on($home) . '/' . row_locks_on($shard), '/S', 'READ COMMITTED is REPEATABLE READ on the shard';
$first->rollback->begin->run('SELECT * FROM t FOR UPDATE');
is row_locks_on($_), 'U', 'FOR UPDATE crosses' for $home, $shard;
$first->rollback->begin('serializable')->run('SELECT * FROM t WHERE id > 150');
$second->start('INSERT INTO t VALUES (160, 0)');
is $shard->await_waiter, 'KEY RangeI-N', 'and so does SERIALIZABLE';
$first->rollback;
is $second->result, '', 'until it ends';

for my $sql ('SELECT * FROM t /* WITH (UPDLOCK) */', 'SELECT * FROM far /* WITH (NOLOCK) */',
    'UPDATE t /* WITH (HOLDLOCK) */ SET n = 0 WHERE id = 101', 'INSERT INTO t /* WITH (TABLOCKX) */ VALUES (170, 0)',
    'COPY t /* WITH (TABLOCK) */ FROM STDIN')
{
    is $first->error_of($sql, "170\t0\n"), '55000', "a hint does not, and is refused: $sql";
}
is $first->run('SELECT n FROM t /* WITH (UPDLOCK) */ WHERE id = 1'), 1, 'unless the foreign partition is pruned';
is $first->run('INSERT INTO t /* WITH (TABLOCKX) */ VALUES (2, 0) RETURNING id'), 2, 'or gets no row';

$first->begin->run('UPDATE t SET n = 5 WHERE id = 1');
$second->begin->run('UPDATE t SET n = 6 WHERE id = 101');
$first->start('UPDATE t SET n = 5 WHERE id = 101');
$shard->await_waiter;
is $second->error_of('SET LOCAL lock_timeout = 300; UPDATE t SET n = 6 WHERE id = 1'), '55P03',
  'a cycle through both servers ends only by a time-out';
is $first->result, '', 'after which the other goes on';
$_->rollback for $first, $second;

$home->run("ALTER SERVER shard OPTIONS (options '-c mssql_locks.snapshot_isolation=on -c lock_timeout=50')");
my $local = $shard->session->begin;
$local->run('UPDATE far SET n = 9');
is $first->run('SELECT n FROM t WHERE id = 101'), 1, "the foreign server's options can ask for snapshot reads";
is $first->error_of('DELETE FROM t WHERE id = 101'), '55P03', 'and for a time-out';

done_testing;
