# The locks of tables with other clustered indexes, or without row or page locks.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(autovacuum => 'off');
my ($ann, $bob) = $node->sessions(2);

# Each further argument is those of one call of sys.set_index_options().
sub given_table {
    my ($key, $unique, @options) = @_;
    $_->rollback for $ann, $bob;
    $node->run(<<~"SQL");
        DROP TABLE IF EXISTS t;
        CREATE TABLE t (id int $key, due int, kind int, note text);
        CREATE $unique INDEX t_due ON t (due);
        CREATE INDEX t_kind ON t (kind);
        INSERT INTO t VALUES (1, 10, 1), (2, 20, 2), (3, NULL, 3), (4, NULL, 4);
        SELECT sys.enable_locking('t')
        SQL
    $node->run("SELECT sys.set_index_options($_)") for @options;
}

sub locks_of {
    my ($sql, $level, %options) = @_;
    $ann->begin($level)->run($sql);
    my $locks = $ann->locks('t', %options);
    $ann->rollback;
    return $locks;
}

my $clustered = "'t_due', clustered => true";

subtest 'a unique clustered key' => sub {
    given_table('PRIMARY KEY', 'UNIQUE', $clustered);
    is locks_of("UPDATE t SET note = '' WHERE id = 1"), 'OBJECT IX; KEY X', 'is the lock of a row';
    is locks_of('UPDATE t SET due = 15 WHERE id = 1'), 'OBJECT IX; KEY X x2; index-KEY X x3',
      'whose change reaches every index';
    is locks_of('UPDATE t SET id = 5 WHERE id = 1'), 'OBJECT IX; KEY X; index-KEY X x2', 'unlike that of the primary key';
    is locks_of('SELECT note FROM t WHERE due = 10', 'serializable'), 'OBJECT IS; KEY S', 'a hit guards no gap';
    is locks_of('SELECT due FROM t WHERE kind = 1', 'repeatable read'), 'OBJECT IS; index-KEY S', 'every index covers it';
    is locks_of('SELECT id FROM t WHERE kind = 1', 'repeatable read'), 'OBJECT IS; KEY S; index-KEY S',
      'and no longer the primary key';
};

subtest 'rows with one clustered key lock apart' => sub {
    for my $key ('PRIMARY KEY', '') {
        for my $unique ('UNIQUE', '') {
            my $layout = join ', ', map { $_ ? lc : () } $key || 'no primary key', $unique;
            given_table($key, $unique, $clustered);
            $ann->begin->run("UPDATE t SET note = 'a' WHERE kind = 3; UPDATE t SET id = 7, note = 'b' WHERE kind = 3");
            ok !$bob->blocks("UPDATE t SET note = 'c' WHERE kind = 4"), "$layout: the other row is free";
            ok $bob->blocks('SELECT id, note FROM t WHERE due IS NULL ORDER BY id'), 'a scan waits';
            $ann->commit;
            is $bob->result, '4|c; 7|b', 'and meets each once';

            is locks_of('SELECT note FROM t', 'serializable'), 'OBJECT IS; KEY RangeS-S x5', 'the table has ranges';
            $ann->begin('serializable')->run("UPDATE t SET id = 8 WHERE kind = 4; SELECT note FROM t WHERE due IS NULL");
            ok $bob->blocks('INSERT INTO t VALUES (9, NULL, 0)'), 'that keep another duplicate out';
            $ann->commit;
            $bob->result;
        }
    }
    given_table('PRIMARY KEY', '', $clustered);
    $ann->begin->run("SELECT sys.lock_acquire(sys.key_resource('t_due', NULL::int, 3), 'X')");
    ok !$bob->blocks('SELECT note FROM t /* WITH (UPDLOCK) */ WHERE id = 4'), 'one of them can be locked by hand';
    ok $bob->blocks('SELECT note FROM t /* WITH (UPDLOCK) */ WHERE id = 3'),  'with its primary key';
    $ann->commit;
    $bob->result;
};

# A row to a page, so that the scan soon leaves out locks. It takes a closer look at each of the two changed rows.
subtest 'a clustered key that fails a condition hides no later one' => sub {
    $_->rollback for $ann, $bob;
    $node->run(<<~'SQL');
        CREATE TABLE wide (id int PRIMARY KEY, due int, kind int, note text, pad char(900) DEFAULT '') WITH (fillfactor = 10);
        CREATE INDEX wide_due ON wide (due, kind);
        INSERT INTO wide SELECT g, 1, least(g, 2) FROM generate_series(1, 60) g;
        SELECT sys.enable_locking('wide'), sys.set_index_options('wide_due', clustered => true)
        SQL
    $ann->begin->run("SET LOCAL enable_bitmapscan = off; UPDATE wide SET note = '' WHERE id IN (1, 40)");
    is $ann->run('SELECT count(id) FROM wide /* WITH (INDEX(wide_due)) */ WHERE due > 0 AND kind = 2'), 59, 'every row is read';
    $ann->rollback;
};

subtest 'granularities' => sub {
    my ($update, $move) = ("UPDATE t SET note = '' WHERE id = 1", 'UPDATE t SET kind = 9 WHERE id = 1');
    my $both_off = 'allow_row_locks => false, allow_page_locks => false';

    given_table('PRIMARY KEY', '', "'t_pkey', allow_row_locks => false");
    is locks_of($update, undef, pages => 1), 'OBJECT IX; PAGE X', 'no row locks';
    $ann->begin('serializable')->run('SELECT FROM t WHERE id > 4');
    ok $bob->blocks('INSERT INTO t VALUES (5)'), 'a gap is still guarded';
    $ann->commit;
    $bob->result;
    is $ann->error_of($_), '0A000', $_
      for 'SELECT FROM t /* WITH (ROWLOCK) */', 'INSERT INTO t /* WITH (ROWLOCK) */ VALUES (6)';
    like $ann->error->{detail}, qr/651/, "with SQL Server's number";

    given_table('PRIMARY KEY', '', "'t_pkey', allow_page_locks => false");
    is locks_of($update), 'OBJECT IX; KEY X', 'no page locks';
    is $ann->error_of('DELETE FROM t /* WITH (PAGLOCK) */ WHERE id = 1'), '0A000', 'and no PAGLOCK';

    given_table('PRIMARY KEY', '', "'t_pkey', $both_off");
    is locks_of($_), 'OBJECT X', "neither: $_" for $update, 'INSERT INTO t VALUES (5)';
    is locks_of('SELECT FROM t WHERE id = 1', 'repeatable read'), 'OBJECT S', 'a read locks the table too';
    is locks_of('SELECT FROM t WHERE id = 1', 'snapshot'),        '',         'unless it is of row versions';

    given_table('PRIMARY KEY', '', "'t_kind', allow_row_locks => false");
    is locks_of('SELECT id FROM t WHERE kind = 1', 'repeatable read', pages => 1),
      'OBJECT IS; PAGE IS; KEY S; index-PAGE S', 'a nonclustered index without row locks';
    like locks_of($move, undef, pages => 1), qr/index-PAGE X/, 'is written by page';
    is $ann->error_of('DELETE FROM t /* WITH (ROWLOCK) */ WHERE id = 1'), '0A000', 'and not under ROWLOCK';

    given_table('PRIMARY KEY', '', "'t_kind', $both_off");
    is locks_of($update), 'OBJECT IX; KEY X', 'one with neither does not matter to other columns';
    is locks_of($_), 'OBJECT X', $_ for $move, 'DELETE FROM t WHERE id = 1', 'INSERT INTO t VALUES (5)';
};

subtest 'options change only while nobody uses the table' => sub {
    for my $change ("SELECT sys.set_index_options('t_kind', clustered => true)",
        'ALTER INDEX t_due RENAME TO t_late', 'DROP INDEX CONCURRENTLY t_due')
    {
        given_table('PRIMARY KEY', '', $clustered);
        $ann->begin('repeatable read')->run('SELECT note FROM t WHERE id = 1');
        ok $bob->blocks($change), $change;
        is $bob->locks('t'), 'OBJECT Sch-M WAIT', 'waits for Sch-M';
        $ann->commit;
        is $bob->result, '', 'and goes on';
    }
};

# As a parallel pg_restore may order it.
subtest 'options can come before their index' => sub {
    my $guard = "CREATE TRIGGER mssql_locks BEFORE INSERT ON t FOR EACH ROW"
      . " EXECUTE FUNCTION sys.mssql_locks_guard('TABLE', 'false', 't_due', 'true', 'true', 'true')";
    $node->run(<<~"SQL");
        DROP TABLE t;
        CREATE TABLE t (id int, due int) PARTITION BY LIST (id);
        CREATE TABLE part PARTITION OF t DEFAULT;
        $guard;
        CREATE INDEX part_due ON part (due)
        SQL
    for my $step ('CREATE INDEX t_due ON ONLY t (due)', 'ALTER INDEX t_due ATTACH PARTITION part_due') {
        is locks_of('INSERT INTO t VALUES (1, 1)'), 'OBJECT IX; RID X; index-KEY X', 'a heap so far';
        $ann->begin->run('TABLE t');
        ok $bob->blocks($step), "$step waits for a reader";
        $ann->commit;
        $bob->result;
    }
    is locks_of('INSERT INTO t VALUES (1, 1)'), 'OBJECT IX; KEY X', 'then it is clustered';
};

done_testing;
