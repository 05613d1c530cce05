# Where statements can go wrong: cached plans, DDL, foreign keys, and tables of both kinds.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(autovacuum => 'off');
my ($ann, $bob, $cyd) = $node->sessions(3);

sub given_schema {
    my ($sql, @enabled) = @_;
    $_->rollback for $ann, $bob, $cyd;
    $node->run("DROP SCHEMA public CASCADE; CREATE SCHEMA public; $sql");
    $node->run("SELECT sys.enable_locking('$_')") for @enabled;
}

my $table = 'CREATE TABLE t (k int PRIMARY KEY, g int, v int); CREATE INDEX t_g ON t (g);'
  . ' INSERT INTO t VALUES (10, 10, 0), (20, 20, 0), (30, 30, 0)';
my $partitioned = <<'SQL';
CREATE TABLE p (k int PRIMARY KEY, v int) PARTITION BY RANGE (k);
CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (100);
CREATE TABLE high PARTITION OF p FOR VALUES FROM (100) TO (200) PARTITION BY RANGE (k);
CREATE TABLE higher PARTITION OF high FOR VALUES FROM (100) TO (150);
INSERT INTO p VALUES (10, 0), (110, 0), (120, 0)
SQL

subtest 'a cached plan follows the level, and whether its table is enabled' => sub {
    given_schema(<<~"SQL");
        $table;
        CREATE FUNCTION in_plpgsql() RETURNS int LANGUAGE plpgsql AS \$\$BEGIN RETURN (SELECT v FROM t WHERE k = 10); END\$\$;
        CREATE FUNCTION in_sql() RETURNS SETOF int LANGUAGE sql STABLE AS 'SELECT v FROM t WHERE k = 10';
        SQL
    $bob->run('SET plan_cache_mode = force_generic_plan; PREPARE one (int) AS SELECT v FROM t WHERE k = $1');
    my @reads = ('EXECUTE one (10)', 'SELECT in_plpgsql()', 'SELECT * FROM in_sql()');
    my $outcomes = sub {
        my ($level) = @_;
        my @seen;
        for my $sql (@reads) {
            $bob->begin($level)->run('SET LOCAL mssql_locks.lock_timeout = 0');
            push @seen, $bob->outcome($sql);
            $bob->rollback;
        }
        return "@seen";
    };
    my $change = sub { $ann->rollback; $node->run($_) for @_; $ann->begin->run('UPDATE t SET v = 1') };
    $change->();
    is $outcomes->('read committed'), '0 0 0', 'a plain table';
    $change->("SELECT sys.enable_locking('t')");
    is $outcomes->('read committed snapshot'), '0 0 0',             'planned for versions';
    is $outcomes->('read committed'),          '55P03 55P03 55P03', 'run with locks';
    is $outcomes->('read uncommitted'),        '1 1 1',             'run dirty';
    is $outcomes->('snapshot'),                '0 0 0',             'and with versions again';
    is $outcomes->('serializable'),            '55P03 55P03 55P03', 'and with locks again';
    $change->("SELECT sys.disable_locking('t')");
    is $outcomes->('serializable'), '0 0 0', 'a plain table again';
    $bob->run('DISCARD ALL');
};

subtest 'a transaction that turns to its snapshot sees its own changes once' => sub {
    given_schema($table, 't');
    $ann->begin('repeatable read')->run('SELECT 1');
    $bob->run('UPDATE t SET v = 1');
    $ann->run('UPDATE t SET v = v + 1, g = 11 WHERE k = 10; DELETE FROM t WHERE k = 20; SET TRANSACTION READ ONLY');
    is $ann->run("SELECT k, v FROM t WHERE $_ ORDER BY k"), '10|2; 30|0', "WHERE $_" for 'true', 'g > 0';

    $ann->rollback->begin('snapshot')->run('SELECT 1');
    $bob->run('DELETE FROM t WHERE k = 30');
    $ann->run('INSERT INTO t VALUES (30, 0, 8); UPDATE t SET v = 9 WHERE k = 30 AND v = 8');
    is $ann->tag, 'UPDATE 1', 'a key that it inserts again is not hidden by the deleted row';
};

subtest "PostgreSQL's relation lock comes first, and shows as Sch-S and Sch-M" => sub {
    given_schema($table, 't');
    $ann->begin('repeatable read')->run('SELECT FROM t WHERE k = 10');
    ok $bob->begin->blocks('ALTER TABLE t ADD extra int'), 'DDL waits for a reader';
    is $bob->locks('t'), 'OBJECT Sch-M WAIT', 'as Sch-M';
    ok $cyd->blocks('SELECT count(*) FROM t'), 'a new reader waits behind it';
    is $cyd->locks('t'), 'OBJECT Sch-S WAIT', 'as Sch-S';
    is $ann->run('UPDATE t SET v = 1 RETURNING k'), '10; 20; 30', 'the first goes on, with no deadlock';
    $ann->commit;
    $bob->result;
    is $bob->locks('t'), 'OBJECT Sch-M', 'the DDL holds Sch-M';
    $bob->commit;
    is $cyd->result, 3, 'until it commits';

    $ann->run("SELECT sys.lock_acquire(sys.object_resource('t'), 'IS', 'SESSION')");
    $bob->run('SET mssql_locks.lock_timeout = 0');
    is $bob->error_of($_), '55P03', "a session's lock holds up $_"
      for 'TRUNCATE t', 'DROP TABLE t', 'DROP INDEX t_g', 'ALTER TABLE t RENAME TO u', 'ALTER TABLE t ADD CHECK (v > 0)',
      "SELECT sys.disable_locking('t')";
    $ann->run("SELECT sys.lock_acquire(sys.object_resource('t'), 'Sch-M', 'SESSION')");
    is $bob->begin($_)->error_of('SELECT FROM t'), '55P03', "Sch-M holds up a read at $_" and $bob->rollback for @LEVELS;
    $_->run('DISCARD ALL') for $ann, $bob;
};

subtest 'SERIALIZABLE over both kinds of table: each kind keeps its own guarantee' => sub {
    given_schema("$table; CREATE TABLE plain AS TABLE t", 't');
    $_->begin('serializable')->run('SELECT sum(v) FROM plain') for $ann, $bob;
    $ann->run('UPDATE plain SET v = 1 WHERE k = 10; UPDATE t SET v = 1 WHERE k = 10');
    $bob->run('UPDATE plain SET v = 1 WHERE k = 20; UPDATE t SET v = 1 WHERE k = 20');
    $ann->commit;
    is $bob->error_of('COMMIT'), '40001', 'write skew within the plain table fails';

    # Bob comes after Ann in t, and before her in plain.
    $bob->begin('serializable')->run('SELECT 1');
    $ann->run('BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE t SET v = 5; UPDATE plain SET v = 5; COMMIT');
    is $bob->run('SELECT (SELECT v FROM t WHERE k = 30), (SELECT v FROM plain WHERE k = 30)'), '5|0',
      'one order across the two is not promised';
};

subtest 'foreign keys hold, whichever side is enabled' => sub {
    for my $enabled (['parent'], ['child'], [qw(parent child)]) {
        for my $level (@LEVELS) {
            given_schema(<<~'SQL', @$enabled);
                CREATE TABLE parent (id int PRIMARY KEY);
                CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent);
                INSERT INTO parent VALUES (1), (2)
                SQL
            $ann->begin($level)->run('INSERT INTO child VALUES (1, 1)');
            my $waited = $bob->begin($level)->blocks('DELETE FROM parent WHERE id = 1');
            $ann->commit;
            my $delete = $bob->result;
            $bob->rollback->begin($level)->run('DELETE FROM parent WHERE id = 2');
            $waited += $ann->begin($level)->blocks('INSERT INTO child VALUES (2, 2)');
            $bob->commit;
            my $is_versioned = "@$enabled" eq 'child' && $level =~ /^(repeatable read|snapshot|serializable)$/;
            is "$waited $delete " . $ann->result, '2 23503 ' . ($is_versioned ? '40001' : '23503'), "@$enabled, $level";
        }
    }
};

subtest 'a cascade reaches rows that are newer than the snapshot' => sub {
    for my $level ('repeatable read', 'serializable') {
        given_schema(<<~'SQL', qw(parent child));
            CREATE TABLE parent (id int PRIMARY KEY);
            CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE);
            INSERT INTO parent VALUES (1), (2)
            SQL
        $ann->begin($level)->run('SELECT 1');
        $bob->run('INSERT INTO child VALUES (1, 1), (2, 2)');
        $ann->run('DELETE FROM parent WHERE id = 1; UPDATE parent SET id = 3 WHERE id = 2');
        is $ann->run('TABLE child'), '2|3', $level;
        like $ann->locks('child'), qr/X x2/, 'and locks them';
    }
};

subtest 'a page lock guards no gap, and a row stays guarded where it lands' => sub {
    for my $key ('PRIMARY KEY', '') {
        given_schema("CREATE TABLE t (k int $key, pad text); ALTER TABLE t ALTER pad SET STORAGE PLAIN;"
              . " INSERT INTO t SELECT g * 10, repeat('x', 3000) FROM generate_series(1, 4) g", 't');
        $ann->begin('serializable')->run('SELECT FROM t /* WITH (PAGLOCK) */ WHERE k BETWEEN 11 AND 19');
        ok $bob->blocks("INSERT INTO t VALUES (15, repeat('x', 7000))"), 'an insert into a new page waits for the range';
        $ann->commit;
        $bob->result;

        $ann->begin->run("UPDATE t /* WITH (PAGLOCK) */ SET pad = repeat('y', 7000) WHERE k = 10");
        is $ann->locks('t', pages => 1), 'OBJECT IX; PAGE X x2', 'a moved row has both its pages locked';
        ok $bob->blocks('SELECT length(pad) FROM t WHERE k = 10'), 'and its readers wait';
        $ann->commit;
        is $bob->result, 7000, 'for the new version';
    }
};

subtest 'REINDEX CONCURRENTLY does not split a key into two resources' => sub {
    given_schema($table, 't');
    my $names = "SELECT hobt_id FROM sys.partitions WHERE object_id = sys.object_id('t') ORDER BY 1";
    my $before = $node->run($names);
    $ann->run("SELECT sys.lock_acquire(sys.key_resource('t_g', 20), 'RangeS-S', 'SESSION')");
    $bob->run('REINDEX TABLE CONCURRENTLY t');
    is $node->run($names), $before, 'the indexes keep their hobt_ids';
    ok $bob->blocks('INSERT INTO t VALUES (1, 15, 0)'), 'and a range locked in the old one guards the new';
    $ann->run('DISCARD ALL');
    $bob->result;
};

subtest 'no partition comes or goes under a serializable reader' => sub {
    for (
        [ 'ALTER TABLE high ATTACH PARTITION late FOR VALUES FROM (150) TO (200)', 4 ],
        [ 'CREATE TABLE new PARTITION OF high FOR VALUES FROM (150) TO (200)',     3 ],
        [ 'ALTER TABLE high DETACH PARTITION higher',                              1 ])
    {
        my ($change, $count) = @$_;
        given_schema("$partitioned; CREATE TABLE late (LIKE p); INSERT INTO late VALUES (160, 0)", 'p');
        $ann->begin('serializable')->run('SELECT FROM p WHERE k = 10 OR k >= 200');
        ok $bob->blocks($change), "$change waits";
        ok $cyd->begin('serializable')->blocks('SELECT count(*) FROM p'), 'and so does a later reader';
        $ann->commit;
        is $bob->result . $cyd->result, $count, 'which sees the change';
    }
};

subtest 'a READ COMMITTED transaction does not lose a partition that it has locked' => sub {
    given_schema($partitioned, 'p');
    $ann->begin->run('SELECT count(*) FROM p /* WITH (HOLDLOCK) */');
    ok $bob->blocks('ALTER TABLE p DETACH PARTITION low CONCURRENTLY'), 'the detachment waits, with its partition hidden';
    is $ann->outcome('SELECT count(*) FROM p /* WITH (HOLDLOCK) */'), '40001', 'so the read cannot be repeated';
    $ann->rollback;
    $bob->result;
};

subtest 'SNAPSHOT cannot use a table whose storage is newer' => sub {
    for my $use ('EXECUTE counted', 'COPY t TO STDOUT', 'UPDATE t SET v = 1', 'SELECT FROM t /* WITH (UPDLOCK) */') {
        given_schema($table, 't');
        $ann->begin('snapshot')->run('DEALLOCATE ALL; PREPARE counted AS SELECT count(*) FROM t; EXECUTE counted');
        $ann->commit->begin('snapshot')->run('SELECT 1');
        $bob->run('TRUNCATE t');
        is $ann->error_of($use), '40001', $use;
    }
    $ann->rollback->begin('snapshot')->run('SELECT 1');
    $bob->run('INSERT INTO t VALUES (1, 1, 1); ALTER TABLE t ADD w int; GRANT SELECT ON t TO PUBLIC');
    is $ann->run('SELECT count(*) FROM t'), 0, 'a change that moves no row does not count';
    is $ann->run('TRUNCATE t; SELECT count(*) FROM t'), 0, 'nor does its own';
};

subtest 'every way of writing takes its locks' => sub {
    for my $write (
        'INSERT INTO p VALUES (115, 0)',
        "COPY p FROM PROGRAM 'echo 115,0' (FORMAT csv)",
        "COPY higher FROM PROGRAM 'echo 115,0' (FORMAT csv)",
        'UPDATE p SET k = 115 WHERE k = 10',
        'INSERT INTO p VALUES (115, 0) ON CONFLICT DO NOTHING',
        'MERGE INTO p USING (SELECT 115 AS n) s ON k = n WHEN NOT MATCHED THEN INSERT VALUES (n, 0)',
        'WITH gone AS (DELETE FROM p WHERE k = 10 RETURNING v) INSERT INTO p SELECT 115, v FROM gone',
        'ALTER TABLE p DISABLE TRIGGER ALL; COMMIT; BEGIN; INSERT INTO p VALUES (115, 0)',
        'SET LOCAL session_replication_role = replica; INSERT INTO p VALUES (115, 0)')
    {
        given_schema($partitioned, 'p');
        my ($preparation, $statement) = $write =~ /^(?:(.*); )?(.*)$/;
        $bob->begin->run($preparation // '');
        $ann->begin('serializable')->run('SELECT FROM p WHERE k = 115');
        ok $bob->blocks($statement), $write;
        $ann->commit;
        $bob->result;
        like $bob->locks('p'), qr/^OBJECT IX; KEY X( x2)?$/, 'and holds X';
    }
};

subtest 'a statement keeps locking when its table is invalidated under it' => sub {
    given_schema(<<~"SQL", 't');
        $table;
        CREATE FUNCTION analyzed(n int) RETURNS int LANGUAGE plpgsql AS
            \$\$BEGIN UPDATE pg_class SET reltuples = n WHERE relname IN ('t', 't_g'); PERFORM FROM t; RETURN n; END\$\$;
        CREATE FUNCTION undone(n int) RETURNS int LANGUAGE plpgsql AS
            \$\$BEGIN PERFORM analyzed(n); RAISE division_by_zero; EXCEPTION WHEN division_by_zero THEN RETURN n; END\$\$
        SQL
    $ann->begin->run('INSERT INTO t SELECT analyzed(n), n, 0 FROM generate_series(1, 3) n');
    is $ann->locks('t'), 'OBJECT IX; KEY X x3; index-KEY X x3', 'every row is locked';
    $ann->rollback->begin->run('INSERT INTO t SELECT undone(n), n, 0 FROM generate_series(1, 3) n');
    is $ann->locks('t'), 'OBJECT IX; KEY X x3; index-KEY X x3', 'also if the invalidation is rolled back';
    is $ann->error_of('COMMIT'), 'no error', 'and the transaction commits';
    is $ann->error_of('CREATE INDEX ON t (v)'), 'no error', 'the table is itself again afterwards';
};

subtest 'ON CONFLICT waits, and then works on the current row' => sub {
    for my $level (grep { $_ ne 'snapshot' } @LEVELS) {
        for my $change ('UPDATE t SET v = 1, g = 1 WHERE k = 10', 'DELETE FROM t; INSERT INTO t VALUES (10, 0, 1)') {
            given_schema($table, 't');
            $ann->begin->run($change);
            $bob->begin($level)->blocks('INSERT INTO t VALUES (10, 0, 0) ON CONFLICT (k) DO UPDATE SET v = t.v + 1 RETURNING v');
            my $locks = $bob->locks('t');
            $ann->commit;
            is "$locks, " . $bob->result, 'OBJECT IX; KEY U WAIT, 2', "$level: $change";
        }
    }
};

subtest 'SNAPSHOT reports an update conflict as 3960, with a trigger too' => sub {
    for my $trigger ('', '; CREATE TRIGGER same BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()') {
        given_schema("$table$trigger", 't');
        $ann->begin->run('UPDATE t SET v = 1 WHERE k = 10');
        ok $bob->begin('snapshot')->blocks('UPDATE t SET v = 2 WHERE k = 10'), 'it waits';
        like $bob->locks('t'), qr/KEY [UX] WAIT/, 'for our lock';
        $ann->commit;
        is $bob->result, '40001', 'and fails';
        like $bob->error->{detail}, qr/error 3960/, 'in the words of SQL Server';
    }
};

subtest 'a cursor keeps its locks through a rollback to a later savepoint' => sub {
    given_schema("CREATE TABLE t (k int, v int) PARTITION BY LIST (k); CREATE TABLE part PARTITION OF t DEFAULT;"
          . " INSERT INTO t VALUES (10, 0), (20, 0); SELECT sys.enable_locking('t', 'AUTO')");
    $ann->begin('serializable')->run('DECLARE c CURSOR FOR SELECT k FROM t; SAVEPOINT s; FETCH c; ROLLBACK TO s');
    is $ann->locks('t'), 'OBJECT IS; HOBT S', 'the partition stays locked';
    $ann->run('FETCH c');
    $ann->run('UPDATE t SET v = 1 WHERE CURRENT OF c; UPDATE t SET v = v + 1 WHERE CURRENT OF c');
    is $ann->run('SELECT k FROM t WHERE v = 2'), 20, 'and CURRENT OF follows its row';
};

done_testing();
