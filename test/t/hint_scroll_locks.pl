# A SCROLL_LOCKS cursor holds an update lock on the row that it fetched last.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
my ($session, $other) = $node->sessions(2);
$node->run(<<~'SQL');
    CREATE TABLE t (k int PRIMARY KEY, v int);
    INSERT INTO t SELECT n, 0 FROM generate_series(1, 5) AS n;
    CREATE TABLE heap AS TABLE t;
    CREATE TABLE plain AS TABLE t;
    CREATE VIEW over_t AS TABLE t;
    SELECT sys.enable_locking('t'), sys.enable_locking('heap');
    SQL

sub declare {
    my ($query, $name) = @_;
    return join ' ', 'DECLARE', $name // 'c', 'CURSOR /* SCROLL_LOCKS */ FOR', $query;
}

sub row_locks {
    return $session->run(<<~'SQL');
        SELECT request_mode || ' ' || request_owner_type FROM sys.dm_tran_locks
        WHERE request_session_id = pg_backend_pid() AND resource_type IN ('KEY', 'RID') ORDER BY 1
        SQL
}

# The rows that another session could not claim.
sub taken {
    my ($table) = @_;
    my %is_free = map { $_ => 1 } split /; /, $other->run("SELECT k FROM $table /* WITH (UPDLOCK, READPAST) */");
    return join ' ', grep { !$is_free{$_} } 1 .. 5;
}

for my $query ('SELECT k FROM t ORDER BY k', 'SELECT k FROM heap', 'SELECT k FROM over_t ORDER BY k') {
    my ($table) = $query =~ /FROM (\w+)/;
    subtest $query => sub {
        $session->begin->run(declare($query));
        is taken($table), '', 'nothing is locked before the first fetch';
        is $session->run('FETCH c') . ': ' . taken($table), '1: 1', 'the first row';
        is row_locks(), 'U CURSOR', 'is held by the cursor';
        is $other->run("SELECT v FROM $table WHERE k = 1"), 0, 'and may be read';
        is $session->run('FETCH 2 c') . ': ' . taken($table), '2; 3: 3', 'the lock follows the cursor';
        is $session->run('FETCH ALL c') . ': ' . taken($table), '4; 5: ', 'and ends with its rows';
        $session->rollback;
    };
}

my $ALL = 'SELECT k, v FROM t ORDER BY k';

for my $end ('CLOSE c', 'COMMIT', 'ROLLBACK', 'ROLLBACK TO before_cursor', 'SELECT 1 / 0') {
    $session->begin->run('SAVEPOINT before_cursor; ' . declare($ALL) . '; FETCH c');
    ok $other->blocks('UPDATE t SET v = 0 WHERE k = 1'), 'a writer waits';
    $session->outcome($end);
    is $other->result . $other->tag, 'UPDATE 1', "until $end";
    $session->rollback;
}

for my $table (qw(t heap)) {
    subtest "WHERE CURRENT OF on $table" => sub {
        $session->begin->run(declare("SELECT k FROM $table"));
        my $changed = $session->run('FETCH c');
        is $session->run("UPDATE $table SET v = v + 1 WHERE CURRENT OF c RETURNING k, v"), "$changed|1", 'UPDATE';
        is $session->run("UPDATE $table SET v = v + 1 WHERE CURRENT OF c RETURNING k, v"), "$changed|2", 'and again';
        my $deleted = $session->run('FETCH c');
        is $session->run("DELETE FROM $table WHERE CURRENT OF c RETURNING k"), $deleted, 'DELETE';
        is scalar(split /; /, $session->run('FETCH ALL c')), 3, 'the changed row does not come again';
        $session->run('CLOSE c');
        is taken($table), join(' ', sort $changed, $deleted), 'changed rows stay locked';
        like row_locks(), qr/^(X TRANSACTION(; |$))+$/, 'by the transaction';
        $session->rollback;
    };
}

$session->begin->run(declare($ALL) . '; FETCH c');
$other->begin->run('UPDATE t SET v = 7 WHERE k = 2');
ok $session->blocks('FETCH c'), 'a fetch waits for a writer';
$other->commit;
is $session->result, '2|7', 'and returns the current row';
is $session->run('UPDATE t SET v = v + 1 WHERE CURRENT OF c RETURNING v'), 8, 'which it can then change';
$session->rollback;

$session->begin->run(declare($ALL, 'a') . '; ' . declare($ALL, 'b') . '; FETCH a; FETCH b; FETCH a');
is taken('t'), '1 2', 'one cursor\'s move leaves another\'s lock on the row';
$session->rollback;

$session->begin('repeatable read')->run(declare($ALL) . '; FETCH 2 c; CLOSE c');
is row_locks(), 'S TRANSACTION; S TRANSACTION', 'the level\'s own locks outlive the cursor\'s';
$session->rollback;

$session->begin->run('DO $$BEGIN EXECUTE \'' . declare($ALL) . '\'; END$$; FETCH c');
is taken('t'), '1', 'PL/pgSQL declares such a cursor with EXECUTE';
$session->rollback;

for (
    [ '0A000', 'DECLARE c CURSOR /* SCROLL_LOCKS */ WITH HOLD FOR TABLE t' ],
    [ '0A000', 'DECLARE c SCROLL CURSOR /* SCROLL_LOCKS */ FOR TABLE t' ],
    [ '0A000', declare('SELECT k FROM t ORDER BY v') ],
    [ '0A000', declare('SELECT count(*) FROM t') ],
    [ '0A000', declare('WITH w AS MATERIALIZED (TABLE t) TABLE w') ],
    [ '0A000', declare('SELECT 1') ],
    [ '42601', declare('TABLE t /* WITH (NOLOCK) */') ],
    [ '55000', declare('TABLE plain') ])
{
    my ($sqlstate, $sql) = @$_;
    is $session->begin->error_of($sql), $sqlstate, "refused: $sql";
    $session->rollback;
}

done_testing;
