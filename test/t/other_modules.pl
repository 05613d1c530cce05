# Beside pg_stat_statements and auto_explain, which use the same hooks, in either order of loading.
use strict;
use warnings;

use MssqlLocks::Test;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_server(
    'pg_stat_statements.track'           => 'all',
    'pg_stat_statements.track_planning'  => 'on',
    'auto_explain.log_analyze'           => 'on',
    'auto_explain.log_buffers'           => 'on',
    'auto_explain.log_triggers'          => 'on',
    'auto_explain.log_verbose'           => 'on',
    'auto_explain.log_nested_statements' => 'on');
$node->run(<<~'SQL');
    CREATE EXTENSION pg_stat_statements;
    CREATE TABLE t (id int PRIMARY KEY, n int);
    INSERT INTO t VALUES (1, 0);
    SELECT sys.enable_locking('t');
    CREATE FUNCTION peek() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT n FROM t /* WITH (XLOCK) */); END';
    SQL

for my $order ('mssql_locks, pg_stat_statements, auto_explain', 'auto_explain, pg_stat_statements, mssql_locks') {
    $node->configure(shared_preload_libraries => $order)->restart;
    $node->run('SELECT pg_stat_statements_reset()');
    my ($first, $second) = $node->sessions(2, 'auto_explain.log_min_duration' => 0);
    my $log_start = -s $node->logfile;
    my $counted = sub { $node->run("SELECT calls, rows FROM pg_stat_statements WHERE toplevel AND query LIKE '$_[0]'") };

    subtest $order => sub {
        $first->begin->run('SELECT 1; SELECT n FROM t /* WITH (UPDLOCK) */ WHERE id = 1');
        is $first->locks('t'), 'OBJECT IX; KEY U', 'a hint is honoured';
        $first->run('SELECT peek()');
        is $first->locks('t'), 'OBJECT IX; KEY X', 'also in a function';
        ok $second->blocks('UPDATE t SET n = 0 WHERE id = 1'), 'a writer waits';
        $first->commit;
        $second->result;
        is $counted->('UPDATE t %'), '1|1', 'and is counted';
        is $counted->('SELECT n FROM t /* WITH (UPDLOCK) */%'), '1|1', 'as is the hinted statement';
        like slurp_file($node->logfile, $log_start), qr/Custom Scan \(\w+\) on public\.t .*actual/, 'plans are logged';

        $first->begin->run('COPY t /* WITH (TABLOCKX) */ FROM STDIN', "2\t0\n");
        is $first->locks('t'), 'OBJECT X', 'COPY locks';
        is $first->rollback->run('COPY t TO STDOUT'), '1|0', 'and reads';
        is $counted->('COPY t %'), '1|1; 1|1', 'and is counted';

        $first->begin('snapshot')->run('PREPARE reading AS SELECT max(n) FROM t; EXECUTE reading');
        $first->commit->begin('repeatable read')->run('EXECUTE reading');
        is $first->locks('t'), 'OBJECT IS; KEY S', 'a statement that is planned again for another level locks';
        is $counted->('PREPARE reading%'), '2|2', 'and is counted each time';
        $first->rollback;
    };
}

done_testing;
