# What hints do between sessions, on heaps, views and partitions, and as PostgreSQL's locking clauses.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
my ($holder, $other) = $node->sessions(2);
$node->run(<<~'SQL');
    CREATE TABLE t (k int PRIMARY KEY, v int);
    INSERT INTO t SELECT 10 * n, 0 FROM generate_series(1, 5) AS n;
    CREATE TABLE u (LIKE t INCLUDING INDEXES);
    CREATE TABLE heap (LIKE t);
    CREATE TABLE plain (LIKE t INCLUDING INDEXES);
    CREATE TABLE parted (LIKE t INCLUDING INDEXES) PARTITION BY RANGE (k);
    CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (25);
    CREATE TABLE high PARTITION OF parted DEFAULT;
    INSERT INTO u TABLE t; INSERT INTO heap TABLE t; INSERT INTO plain TABLE t; INSERT INTO parted TABLE t;
    SELECT sys.enable_locking(name) FROM unnest('{t,u,heap,parted}'::regclass[]) AS name;
    SQL

# The locks on each table after a statement, or its SQLSTATE.
sub locks_after {
    my ($sql, @tables) = @_;
    my $error = $holder->begin->error_of($sql);
    my $locks = $error ne 'no error' ? $error : join ' / ', map { $holder->locks($_) } @tables ? @tables : 't';
    $holder->rollback;
    return $locks;
}

subtest 'heaps and partitions' => sub {
    is locks_after('SELECT FROM heap /* WITH (UPDLOCK) */ WHERE k = 10', 'heap'), 'OBJECT IX; RID U', 'UPDLOCK';
    is locks_after('SELECT FROM heap /* WITH (XLOCK) */ WHERE k < 25', 'heap'), 'OBJECT IX; RID X x2', 'XLOCK';
    is locks_after('SELECT FROM heap /* WITH (HOLDLOCK) */', 'heap'), 'OBJECT S', 'HOLDLOCK takes a whole heap';
    is locks_after('SELECT FROM heap /* WITH (HOLDLOCK, UPDLOCK) */', 'heap'), 'OBJECT X', 'in X with UPDLOCK';
    is locks_after('SELECT FROM parted /* WITH (UPDLOCK) */ WHERE k IN (10, 50)', 'parted'), 'OBJECT IX; KEY U x2',
      'a hint reaches partitions';
    is locks_after('UPDATE parted /* WITH (TABLOCK) */ SET k = 60 WHERE k = 10', 'parted'), 'OBJECT X',
      'also when a row moves between them';
    is locks_after('INSERT INTO parted /* WITH (TABLOCK) */ VALUES (1)', 'parted'), 'OBJECT X', 'or is routed to one';
};

subtest 'a table lock is taken even if no row is read' => sub {
    is locks_after("SELECT FROM t /* WITH (TABLOCKX) */ $_"), 'OBJECT X', $_
      for 'WHERE k = 1', 'WHERE false', 'LIMIT 0';
    is locks_after('DELETE FROM t /* WITH (TABLOCKX) */ WHERE false'), 'OBJECT X', 'DELETE';
    is locks_after('INSERT INTO t /* WITH (TABLOCKX) */ SELECT 1 WHERE false'), 'OBJECT X', 'INSERT';
    is locks_after('EXPLAIN SELECT FROM t /* WITH (TABLOCKX) */'), '', 'but not by EXPLAIN';
};

subtest 'the row that ON CONFLICT finds and leaves' => sub {
    my %locks = (ROWLOCK => '', UPDLOCK => '; KEY U', HOLDLOCK => '; KEY U', XLOCK => '; KEY X');
    is locks_after("INSERT INTO t /* WITH ($_) */ VALUES (10) ON CONFLICT DO NOTHING"), "OBJECT IX$locks{$_}", $_
      for sort keys %locks;
};

subtest 'waiting' => sub {
    $holder->begin->run('UPDATE t SET v = 1 WHERE k = 20; UPDATE u SET v = 1 WHERE k = 20');
    is $other->outcome($_), '55P03', "NOWAIT: $_"
      for 'SELECT FROM t /* WITH (NOWAIT) */', 'DELETE FROM t /* WITH (NOWAIT) */ WHERE k = 20',
      'INSERT INTO t /* WITH (NOWAIT) */ VALUES (20)';
    for my $from ('t /* WITH (NOWAIT) */, u WHERE (t.k, u.k) = (10, 20)', 't /* WITH (TABLOCK, NOWAIT) */',
        't /* WITH (PAGLOCK, READPAST) */')
    {
        ok $other->blocks("SELECT FROM $from"), "waits: $from";
        $other->cancel->result;
    }
    is $other->run('SELECT k FROM t /* WITH (READPAST) */ ORDER BY k'), '10; 30; 40; 50', 'READPAST skips it';
    is $other->begin->run('DELETE FROM t /* WITH (READPAST) */ WHERE k < 35 RETURNING k'), '10; 30', 'in DELETE too';
    $_->rollback for $holder, $other;

    $holder->begin->run('SELECT FROM t /* WITH (UPDLOCK) */ WHERE k = 10');
    is $other->run('SELECT min(k) FROM t /* WITH (READPAST) */'), 10, 'READPAST reads a row held in U';
    is $other->run('SELECT min(k) FROM t /* WITH (READPAST, UPDLOCK) */'), 20, 'and skips it with UPDLOCK';
    $holder->rollback;

    $holder->begin->run('SELECT FROM t /* WITH (TABLOCKX) */');
    is $other->run('SELECT count(*) FROM t /* WITH (NOLOCK) */'), 5, 'NOLOCK reads through a table lock';
    ok $other->blocks('SELECT count(*) FROM t /* WITH (READPAST) */'), 'READPAST waits for it';
    $holder->rollback;
    is $other->result, 5, 'and then reads';
};

subtest 'a row that changed after the snapshot' => sub {
    my %outcome = (UPDLOCK => '40001', XLOCK => '40001', TABLOCKX => '40001', ROWLOCK => 0, TABLOCK => 0);
    $outcome{$_} = 1 for qw(HOLDLOCK REPEATABLEREAD READCOMMITTEDLOCK NOLOCK);
    for my $hint (sort keys %outcome) {
        $holder->begin('snapshot')->run('SELECT FROM t');
        $other->run('UPDATE t SET v = 1 WHERE k = 10');
        is $holder->outcome("SELECT v FROM t /* WITH ($hint) */ WHERE k = 10"), $outcome{$hint}, $hint;
        $holder->rollback;
        $other->run('UPDATE t SET v = 0');
    }
};

subtest 'locking clauses' => sub {
    my %locks = (
        'FOR UPDATE'        => 'OBJECT IX; KEY U',
        'FOR NO KEY UPDATE' => 'OBJECT IX; KEY U',
        'FOR SHARE'         => 'OBJECT IS; KEY S',
        'FOR KEY SHARE'     => '');
    for my $clause (sort keys %locks) {
        is locks_after("SELECT FROM t WHERE k = 10 $clause"), $locks{$clause}, "the locks of $clause";
        $holder->begin->run('UPDATE t SET v = v + 1 WHERE k = 10 RETURNING v');
        $other->begin('read committed snapshot');
        is $other->run("SELECT k FROM t ORDER BY k LIMIT 1 $clause SKIP LOCKED"), 20, 'SKIP LOCKED';
        is $other->outcome("SELECT FROM t $clause NOWAIT"), '55P03', 'NOWAIT';
        ok $other->rollback->begin('read committed snapshot')->blocks("SELECT v FROM t WHERE k = 10 $clause"),
          'it waits where a plain read would not';
        my $written = $holder->result;
        $holder->commit;
        is $other->result, $written, 'and gets the current row';
        $other->rollback;
    }
    is locks_after('SELECT FROM t, u WHERE (t.k, u.k) = (10, 10) FOR UPDATE OF u', 't', 'u'), ' / OBJECT IX; KEY U',
      'OF names the table';
    is locks_after('SELECT FROM t /* WITH (HOLDLOCK) */ WHERE k = 15 FOR UPDATE'), 'OBJECT IX; KEY RangeS-U',
      'a clause combines with hints';
    is locks_after('SELECT FROM t /* WITH (XLOCK) */ WHERE k = 10 FOR UPDATE'), 'OBJECT IX; KEY X', 'and weakens none';
    is locks_after('SELECT FROM t /* WITH (NOLOCK) */ FOR UPDATE'), '42601', 'NOLOCK conflicts with it';
    is locks_after('SELECT FROM plain FOR UPDATE SKIP LOCKED', 'plain'), '', 'another table is left to PostgreSQL';

    $holder->begin('serializable')->run('SELECT FROM t WHERE k = 15 FOR SHARE');
    is $holder->locks('t'), 'OBJECT IS; KEY RangeS-S', 'FOR SHARE does not weaken SERIALIZABLE';
    is $holder->outcome('SELECT FROM t FOR UPDATE SKIP LOCKED'), '0A000', 'where SKIP LOCKED is refused as READPAST is';
    $holder->rollback;
};

subtest 'views' => sub {
    $node->run(<<~'SQL');
        CREATE VIEW simple AS TABLE t;
        CREATE VIEW nested AS TABLE simple;
        CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM t WHERE k = 10;
        CREATE VIEW joined AS SELECT FROM t, u WHERE (t.k, u.k) = (10, 20);
        CREATE VIEW united AS SELECT FROM t WHERE k = 10 UNION ALL SELECT FROM u WHERE k = 20;
        CREATE VIEW with_query AS WITH w AS MATERIALIZED (SELECT FROM u WHERE k = 20) SELECT FROM t, w WHERE k = 10;
        CREATE VIEW sublink AS SELECT * FROM t WHERE k = 10 AND EXISTS (SELECT FROM u WHERE k = 20);
        CREATE VIEW mixed AS SELECT FROM t, plain;
        CREATE FUNCTION rows_of_t() RETURNS SETOF t LANGUAGE sql STABLE AS 'TABLE t';
        CREATE VIEW called AS SELECT * FROM rows_of_t();
        CREATE VIEW ruled AS TABLE t;
        CREATE RULE divert AS ON DELETE TO ruled DO INSTEAD DELETE FROM u;
        SQL
    my $CLAIMED = 'OBJECT IX; KEY U';
    is locks_after("SELECT FROM $_ /* WITH (UPDLOCK) */ WHERE k = 10"), $CLAIMED, $_ for qw(simple nested barrier);
    is locks_after("SELECT FROM $_ /* WITH (UPDLOCK) */", 't', 'u'), "$CLAIMED / $CLAIMED", $_
      for qw(joined united with_query sublink);
    is locks_after('SELECT FROM nested WHERE k = 10 FOR UPDATE'), $CLAIMED, 'FOR UPDATE';
    is locks_after('SELECT FROM u WHERE k = 20 AND EXISTS (TABLE barrier /* WITH (UPDLOCK) */)', 't', 'u'),
      "$CLAIMED / ", 'in a subquery';
    is locks_after($_), 'OBJECT X', $_
      for 'UPDATE nested /* WITH (TABLOCK) */ SET v = 1', 'INSERT INTO nested /* WITH (TABLOCK) */ VALUES (1)',
      'WITH gone AS (DELETE FROM simple /* WITH (TABLOCK) */) SELECT';
    is locks_after('SELECT FROM mixed /* WITH (UPDLOCK) */'), '55000', 'every table inside must be enabled';
    is locks_after($_), '0A000', "a hint that could not follow is refused: $_"
      for 'SELECT FROM called /* WITH (UPDLOCK) */', 'DELETE FROM ruled /* WITH (TABLOCK) */',
      'DELETE FROM sublink /* WITH (TABLOCK) */';
};

subtest 'a table that is not enabled' => sub {
    is locks_after($_ =~ s{\{\}}{/* WITH (ROWLOCK) */}r), '55000', $_
      for 'TABLE plain {}', 'SELECT FROM plain {} WHERE false', 'SELECT FROM t LEFT JOIN plain {} USING (k)',
      'INSERT INTO plain {} VALUES (1)', 'DELETE FROM plain {}', 'COPY plain {} FROM STDIN', 'COPY plain {} TO STDOUT',
      'EXPLAIN TABLE plain {}', 'TABLE pg_class {}';
    $holder->run('PREPARE claim AS SELECT FROM u /* WITH (UPDLOCK) */ WHERE k = 10; EXECUTE claim');
    $node->run("SELECT sys.disable_locking('u')");
    is locks_after('EXECUTE claim'), '55000', 'a prepared statement notices that locking is disabled';
    $node->run("SELECT sys.enable_locking('u')");
    is locks_after('EXECUTE claim', 'u'), 'OBJECT IX; KEY U', 'and that it is enabled again';
};

subtest 'privileges' => sub {
    $node->run('CREATE ROLE reader; CREATE ROLE editor; GRANT SELECT ON t TO PUBLIC; GRANT UPDATE ON t TO editor');
    my $as = sub { locks_after("SET LOCAL ROLE $_[0]; SELECT FROM t /* WITH ($_[1]) */ WHERE k = 10") };
    is $as->('reader', $_), '42501', "$_ needs a write privilege" for qw(UPDLOCK XLOCK TABLOCKX);
    is $as->('reader', 'TABLOCK, HOLDLOCK'), 'OBJECT S', 'shared locks need only SELECT';
    is $as->('editor', 'TABLOCKX'), 'OBJECT X', 'UPDATE is enough';

    $node->run(<<~'SQL');
        CREATE VIEW offered AS TABLE t;
        GRANT SELECT ON offered TO reader;
        GRANT SELECT, UPDATE ON offered TO editor;
        CREATE VIEW readers_own AS TABLE offered;
        ALTER VIEW readers_own OWNER TO reader;
        SQL
    is locks_after("SET LOCAL ROLE reader; $_"), '42501', "a view does not lend its owner's privilege: $_"
      for map { ("TABLE $_ /* WITH (TABLOCKX) */", "DECLARE c CURSOR /* SCROLL_LOCKS */ FOR TABLE $_") }
      qw(offered readers_own);
    is locks_after('SET LOCAL ROLE editor; TABLE offered /* WITH (TABLOCKX) */'), 'OBJECT X', 'UPDATE on it does';
};

subtest 'a hint stays out of nested statements' => sub {
    $node->run(<<~'SQL');
        CREATE FUNCTION copy_row() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN UPDATE u SET v = NEW.v WHERE k = NEW.k; RETURN NEW; END';
        CREATE TRIGGER copy_row BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION copy_row();
        SQL
    is locks_after('UPDATE t /* WITH (TABLOCK) */ SET v = 1 WHERE k = 10', 't', 'u'), 'OBJECT X / OBJECT IX; KEY X',
      'a trigger\'s';
    $holder->begin->run('UPDATE u SET v = 1 WHERE k = 10');
    ok $other->blocks('UPDATE t /* WITH (NOWAIT, READPAST) */ SET v = 1 WHERE k = 10'), 'which waits as usual';
    $holder->rollback;
    $other->result;
    is $other->tag, 'UPDATE 1', 'and goes on';
};

done_testing;
