# What PostgreSQL 16 to 18 have changed or added, where it touches hints, plans or locks. A test whose SQL an older
# version understands runs there too, and must give the same.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(autovacuum => 'off');
my ($ann, $bob) = $node->sessions(2);
my $version = int($node->run('SHOW server_version_num') / 10000);

sub since {
    my ($first, $name, $test) = @_;
    subtest $name => sub {
        plan skip_all => "needs PostgreSQL $first" if $version < $first;
        $test->();
    };
}

sub given_schema {
    my ($sql, @enabled) = @_;
    $_->rollback->run('RESET ALL') for $ann, $bob;
    $node->run("DROP SCHEMA public CASCADE; CREATE SCHEMA public; $sql");
    $node->run("SELECT sys.enable_locking('$_')") for @enabled;
}

# What a statement leaves locked in a table.
sub kept_by {
    my ($sql, $level, $table) = @_;
    $ann->begin($level)->run($sql);
    my $locks = $ann->locks($table // 't');
    $ann->rollback;
    return $locks;
}

# Its rows, or 55P03 if it would have to wait.
sub tried {
    my ($sql, $level) = @_;
    $bob->begin($level)->run('SET LOCAL mssql_locks.lock_timeout = 0');
    my $outcome = $bob->outcome($sql);
    $bob->rollback;
    return $outcome;
}

sub plan_of { return $ann->run("EXPLAIN (COSTS OFF) $_[0]") }

my $table = 'CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (10, 1), (20, 2), (30, 3)';
my $one_for_update = 'OBJECT IX; KEY U';

subtest 'each side of a self-join keeps its hints' => sub {
    given_schema("$table; CREATE VIEW dirty AS SELECT * FROM t /* WITH (NOLOCK) */", 't');
    # With "a.k = 10" no join clause would be left, and PostgreSQL would remove nothing.
    my $both_ways = sub {
        return map { "SELECT a.v, b.v FROM $_ WHERE a.k = b.k AND a.k < 11" } "$_[0], $_[1]", "$_[1], $_[0]";
    };
    is kept_by($_), $one_for_update, $_ for $both_ways->('t a /* WITH (UPDLOCK) */', 't b');
    is kept_by($_), 'OBJECT IS; KEY S', $_ for $both_ways->('t a /* WITH (REPEATABLEREAD) */', 't b');
    is kept_by($_), $one_for_update, $_ for map { "$_ FOR UPDATE OF a" } $both_ways->('t a', 't b');
    is scalar(() = plan_of($_) =~ /LockingScan/g), 2, $_ for $both_ways->('t a /* WITH (FORCESCAN) */', 't b');

    $ann->begin->run('UPDATE t SET v = 9 WHERE k = 10');
    is tried($_), '55P03', $_ for $both_ways->('t a /* WITH (NOLOCK) */', 't b'), $both_ways->('dirty a', 't b');
    is tried($_, 'read committed snapshot'), '55P03', $_ for $both_ways->('t a /* WITH (READCOMMITTEDLOCK) */', 't b');
    is tried($_, 'read committed snapshot'), '9|1',   $_ for $both_ways->('t a /* WITH (NOLOCK) */',            't b');
    $ann->rollback;

    my ($plain) = $both_ways->('t a', 't b');
    is scalar(() = plan_of($plain) =~ /LockingScan/g), $version < 18 ? 2 : 1, 'without hints, PostgreSQL decides';
    is kept_by($plain, 'repeatable read'), 'OBJECT IS; KEY S', 'and the row is locked either way';
};

subtest 'a comment before a statement is that statement\'s' => sub {
    my $hint = '/* TABLE HINT (t, UPDLOCK) */';
    my ($one, $other) = map { "SELECT v FROM t WHERE k = $_" } 10, 20;
    given_schema(<<~"SQL", 't');
        $table;
        CREATE FUNCTION first() RETURNS int LANGUAGE sql AS \$\$ $hint $one; $other \$\$;
        CREATE FUNCTION second() RETURNS int LANGUAGE sql AS \$\$ $other; $hint $one \$\$;
        CREATE FUNCTION inlined() RETURNS SETOF int LANGUAGE sql STABLE AS \$\$ $hint $one \$\$;
        CREATE FUNCTION dynamic() RETURNS void LANGUAGE plpgsql AS \$\$BEGIN EXECUTE '$other; $hint $one'; END\$\$
        SQL
    is kept_by($_), $one_for_update, s/\n/ /gr
      for "$hint $one", "; ;$hint $one", "$hint $one; $other", "$other; $hint $one; $other",
      "$other; $hint -- ;\n /* ; /* ; */ */ $one", "$other AND ';' > '' /* ; */; $hint $one",
      "$hint EXPLAIN ANALYZE $one", "$other; $hint PREPARE p AS $one; EXECUTE p", "$hint CREATE TABLE u AS $one",
      "$other; $hint DECLARE c CURSOR FOR $one; FETCH c", "$other; $hint CREATE VIEW w AS $one; TABLE w",
      'SELECT first()', 'SELECT second()', 'SELECT * FROM inlined()', 'SELECT dynamic()';
    $node->run('ALTER TABLE t ADD c int');
    is kept_by($_), $one_for_update, "$_, analyzed again" for 'EXECUTE p', 'SELECT first()', 'SELECT second()';
};

subtest 'a query inside a command has its hints read once' => sub {
    given_schema($table, 't');
    my $read = 'SELECT v FROM t /* WITH (UPDLOCK) */ WHERE k = 10';
    for my $command ("DECLARE c CURSOR FOR $read", "CREATE TABLE u AS $read", $read =~ s/FROM/INTO u FROM/r) {
        my $fetch = $command =~ /DECLARE/ ? 'FETCH c' : 'SELECT 1';
        is kept_by($_), $one_for_update, $_
          for "$command; $fetch", "SELECT 1; $command; $fetch", "EXPLAIN ANALYZE $command; SELECT 1",
          "DO \$\$BEGIN EXECUTE '$command; $fetch'; END\$\$";
    }
    is kept_by("CREATE TABLE IF NOT EXISTS t AS SELECT 1; $read"), $one_for_update, 'and so has the next statement';
};

my $pairs = <<'SQL';
CREATE TABLE t (k int PRIMARY KEY, a int, b int, c int);
INSERT INTO t SELECT k, k % 2, k, k % 40 FROM generate_series(1, 20000) k;
CREATE INDEX t_a_b ON t (a, b); ANALYZE t
SQL

subtest 'a condition on a later column of an index leaves no gap unguarded' => sub {
    given_schema($pairs, 't');
    for my $setting (qw(enable_tidscan enable_seqscan enable_indexscan)) {
        for my $case ([ 'b = 7', 1, 7 ], [ 'a >= 0 AND b = 7', 1, 7 ], [ 'a IN (0, 1) AND b IN (7, 8)', 2, 7 ]) {
            my ($condition, $count, $b) = @$case;
            $ann->begin('serializable')->run("SET LOCAL $setting = off");
            is $ann->run("SELECT count(c) FROM t WHERE $condition"), $count, "$condition, without $setting";
            is tried('INSERT INTO t VALUES (0, ' . ($condition =~ /IN/ ? 0 : 5) . ", $b)"), '55P03', 'has no phantom';
            $ann->rollback;
        }
    }
};

subtest 'a seek is preferred to skipping through another index' => sub {
    given_schema(<<~'SQL', 't');
        CREATE TABLE t (a int, b int, c int);
        INSERT INTO t SELECT k % 2, k, k % 8 FROM generate_series(1, 250000) k;
        CREATE INDEX t_a_b ON t (a, b); CREATE INDEX t_c ON t (c); ANALYZE t
        SQL
    $ann->run('SET cpu_tuple_cost = 0.1; SET cpu_index_tuple_cost = 0.05; SET max_parallel_workers_per_gather = 0');
    like plan_of('SELECT * FROM t WHERE b = 7 AND c = 7'), qr/t_c/, 'which a walk would read from end to end';
};

subtest 'an OR of equalities seeks, in any kind of index' => sub {
    given_schema(<<~"SQL", 't');
        $table; INSERT INTO t SELECT k, k FROM generate_series(100, 3000) k; CREATE INDEX t_v ON t USING hash (v); ANALYZE t
        SQL
    my $either = 'SELECT k FROM t WHERE k = 10 OR k = 30';
    is kept_by($either, 'serializable'), 'OBJECT IS; KEY S x2', 'a B-tree';
    is scalar(() = plan_of($either) =~ /ANY/g), 1, 'on one list';
    for my $setting (qw(enable_indexscan enable_bitmapscan)) {
        $ann->run("RESET ALL; SET $setting = off");
        is $ann->run('SELECT k FROM t WHERE v = 1 OR v = 3 ORDER BY k'), '10; 30', "a hash index, without $setting";
        is $ann->run('SELECT k FROM (VALUES (1, 3), (2, 0)) o (x, y) JOIN t ON v = x OR v = y ORDER BY k'), '10; 20; 30',
          'and in a join';
    }
};

subtest 'a forbidden kind of scan displaces no other' => sub {
    given_schema($table, 't');
    my $one = 'SELECT v FROM t WHERE k = 10';
    $ann->run('SET enable_indexscan = off');
    like plan_of($one), qr/Recheck Cond/, 'a bitmap stands in for an index scan';
    $ann->run('SET enable_bitmapscan = off');
    like plan_of($one), qr/Filter: \(k = 10\)/, 'and the table for both';
    $ann->run('RESET ALL; SET enable_nestloop = off');
    unlike plan_of('SELECT * FROM t a JOIN t b ON b.k = a.v WHERE a.k = 10'), qr/Nested Loop/, 'nor does a join';
};

subtest 'a bitmap of whole pages locks what it returns' => sub {
    given_schema("$pairs; CREATE INDEX ON t USING brin (b) WITH (pages_per_range = 4); DROP INDEX t_a_b", 't');
    my $few = 'SELECT count(*) FROM t /* WITH (FORCESEEK) */ WHERE b BETWEEN 19991 AND 20100';
    like plan_of($few), qr/Bitmap Index Scan/, 'the plan';
    is $ann->run($few), 10, 'the rows';
    $ann->begin->run('UPDATE t SET c = 0 WHERE k = 19995');
    is tried($few),                             '55P03', 'it waits for one of them';
    is tried('SELECT k FROM t WHERE b = 1000'), 1000,    'and not for other pages';
};

subtest 'a hint reaches a subquery that is grouped by' => sub {
    given_schema($table, 't');
    my $inner = '(SELECT v FROM t /* WITH (UPDLOCK) */ WHERE k = x)';
    my $from = 'FROM (VALUES (10), (10)) o (x)';
    is kept_by($_), $one_for_update, $_
      for "SELECT $inner, count(*) $from GROUP BY 1", "SELECT count(*) $from GROUP BY $inner",
      "SELECT $inner AS g $from GROUP BY ROLLUP (g)", "SELECT x $from GROUP BY x HAVING $inner > 0";
    $node->run("CREATE VIEW grouped AS SELECT (SELECT v FROM t WHERE k = x), count(*) $from GROUP BY 1");
    $node->run("CREATE VIEW hinted AS SELECT $inner, count(*) $from GROUP BY 1");
    is kept_by($_), $one_for_update, $_ for 'SELECT * FROM grouped /* WITH (UPDLOCK) */', 'TABLE hinted';
};

subtest 'hints pass through views, which need the right to lock' => sub {
    given_schema(<<~"SQL", 't');
        $table; CREATE VIEW inside AS SELECT * FROM t; CREATE VIEW outside AS SELECT * FROM inside;
        CREATE ROLE reader; GRANT USAGE ON SCHEMA public TO reader; GRANT SELECT ON outside TO reader
        SQL
    my $read = 'SELECT v FROM outside /* WITH (UPDLOCK) */ WHERE k = 10';
    is kept_by($read), $one_for_update, 'a read';
    is kept_by('UPDATE outside /* WITH (TABLOCKX) */ SET v = 0'), 'OBJECT X', 'a write';
    is tried("SET LOCAL ROLE reader; $read"),                       '42501', 'a reader is refused';
    is tried('SET LOCAL ROLE reader; SELECT count(*) FROM outside'), 3,       'but may read';
};

subtest 'a SQL function follows the level from call to call' => sub {
    given_schema("$table; CREATE FUNCTION f(int) RETURNS int LANGUAGE sql AS 'SELECT 0; SELECT v FROM t WHERE k = \$1'", 't');
    $bob->run('SET plan_cache_mode = force_generic_plan');
    $ann->begin->run('UPDATE t SET v = 9 WHERE k = 10');
    my @levels = ('read committed snapshot', 'read committed', 'read uncommitted', 'snapshot', 'serializable');
    is join(' ', map { tried('SELECT f(10)', $_) } @levels), '1 55P03 9 1 55P03', 'whatever plan it has kept';
};

since 17, 'a LIKE prefix under the builtin provider' => sub {
    given_schema(<<~'SQL', 't');
        CREATE TABLE t (name text COLLATE pg_c_utf8 PRIMARY KEY);
        INSERT INTO t VALUES ('Ab'), ('ab'), ('abé'), ('ac'), ('áb')
        SQL
    $bob->run('SET plan_cache_mode = force_generic_plan; PREPARE by_prefix (text) AS SELECT count(*) FROM t WHERE name LIKE $1');
    $ann->begin->run("DELETE FROM t WHERE name IN ('Ab', 'áb')");
    is tried("SELECT count(*) FROM t WHERE name LIKE 'ab%'"), 2,       'a constant passes only its range';
    is tried("EXECUTE by_prefix ('ab%')"),                    2,       'and so does a parameter';
    is tried("EXECUTE by_prefix ('á%')"),                     '55P03', 'which waits for what is in it';
};

since 18, 'a LIKE that ignores case finds every row' => sub {
    given_schema(<<~'SQL', 't');
        CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE t (name text COLLATE caseless PRIMARY KEY); INSERT INTO t VALUES ('ABc'), ('abd'), ('b')
        SQL
    is $ann->begin('serializable')->run("SELECT count(*) FROM t WHERE name LIKE 'ab%'"), 2, 'the rows';
    is tried("INSERT INTO t VALUES ('Abe')"), '55P03', 'and no phantom';
};

since 17, 'MERGE' => sub {
    given_schema(<<~"SQL", 't');
        $table; CREATE VIEW w AS SELECT * FROM t; CREATE VIEW whole AS SELECT * FROM t /* WITH (TABLOCKX) */;
        CREATE VIEW diverted AS SELECT * FROM t;
        CREATE FUNCTION divert() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
        CREATE TRIGGER divert INSTEAD OF INSERT OR UPDATE ON diverted FOR EACH ROW EXECUTE FUNCTION divert()
        SQL
    my $upsert = sub {
        return "MERGE INTO $_[0] USING (VALUES ($_[1])) s (id) ON k = id"
          . ' WHEN MATCHED THEN UPDATE SET v = 0 WHEN NOT MATCHED THEN INSERT VALUES (id, 0)';
    };
    is kept_by($upsert->('w', 10)), 'OBJECT IX; KEY X', 'through a view';
    is kept_by($upsert->('w /* WITH (HOLDLOCK) */', 15)), kept_by($upsert->('t /* WITH (HOLDLOCK) */', 15)), 'with a hint';
    like kept_by($upsert->('w /* WITH (HOLDLOCK) */', 15)), qr/RangeS-U/, 'that guards the gap';
    is kept_by($upsert->('whole', 10)), 'OBJECT X', 'with the hint of the view';
    is tried($upsert->('diverted /* WITH (HOLDLOCK) */', 10)), '0A000', 'a hint that a trigger would lose is refused';
    is kept_by('WITH m AS (' . $upsert->('t /* WITH (TABLOCKX) */', 10) . ' RETURNING k) TABLE m'), 'OBJECT X', 'in WITH';
    is kept_by('WITH m AS (' . $upsert->('t', 15) . ' RETURNING k) SELECT 1'), 'OBJECT IX; KEY X', 'also if it is not read';

    my $keep_ten = 'MERGE INTO t USING (VALUES (10)) s (id) ON k = id WHEN NOT MATCHED BY SOURCE THEN DELETE';
    is kept_by($keep_ten), 'OBJECT IX; KEY X x2', 'NOT MATCHED BY SOURCE locks what it deletes';
    $ann->begin->run('UPDATE t SET v = 9 WHERE k = 20');
    ok $bob->begin('serializable')->blocks("WITH m AS ($keep_ten RETURNING merge_action(), v) SELECT * FROM m ORDER BY v"),
      'waits for a writer';
    $ann->commit;
    is $bob->result, 'DELETE|3; DELETE|9', 'takes its change';
    ok $ann->blocks('INSERT INTO t VALUES (40, 0)'), 'and admits no phantom';
    $bob->rollback;
    $ann->result;
};

since 18, 'RETURNING OLD is the row as it was once the wait had ended' => sub {
    for my $case (
        [ 'UPDATE t SET v = v + 1 WHERE k = 10',                                   '9|10' ],
        [ 'UPDATE t SET k = 110 WHERE k = 10',                                     '9|9' ],
        [ 'DELETE FROM t WHERE k = 10',                                            '9|NULL' ],
        [ 'INSERT INTO t VALUES (10, 5) ON CONFLICT (k) DO UPDATE SET v = t.v + 1', '9|10' ],
        [ 'MERGE INTO t USING (VALUES (10)) s (id) ON k = id WHEN MATCHED THEN UPDATE SET v = v + 1', '9|10' ]
      )
    {
        for my $level ('read committed', 'repeatable read', 'serializable') {
            given_schema(<<~'SQL', 't');
                CREATE TABLE t (k int PRIMARY KEY, v int) PARTITION BY RANGE (k);
                CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (100); CREATE TABLE high PARTITION OF t DEFAULT;
                INSERT INTO t VALUES (10, 1)
                SQL
            $ann->begin->run('UPDATE t SET v = 9');
            ok $bob->begin($level)->blocks("$case->[0] RETURNING old.v, new.v"), "$case->[0] waits at $level";
            $ann->commit;
            is $bob->result, $case->[1], 'and returns both rows';
        }
    }
    given_schema("$table; CREATE TABLE log (n int)", 't');
    is kept_by('INSERT INTO log VALUES (10) RETURNING WITH (NEW AS n) (SELECT v FROM t /* WITH (UPDLOCK) */ WHERE k = n.n)'),
      $one_for_update, 'a hint in that clause holds';
};

since 18, 'virtual generated columns' => sub {
    given_schema(<<~'SQL', 't');
        CREATE TABLE t (k int PRIMARY KEY, twice int GENERATED ALWAYS AS (2 * v) VIRTUAL NOT NULL, v int,
                        kept int GENERATED ALWAYS AS (3 * v) STORED);
        CREATE INDEX t_twice ON t ((2 * v)); INSERT INTO t (k, v) VALUES (10, 1), (20, 2), (30, 3)
        SQL
    is kept_by('SELECT twice FROM t /* WITH (UPDLOCK) */ WHERE k = 10'), $one_for_update, 'leave a hint in place';
    is $ann->begin->run('UPDATE t SET v = 9 WHERE k = 10 RETURNING old.twice, twice, kept'), '2|18|27', 'are returned';
    is tried('SELECT twice FROM t WHERE k = 10', $_->[0]), $_->[1], "are read at $_->[0]"
      for [ 'read uncommitted', 18 ], [ 'read committed', '55P03' ], [ 'read committed snapshot', 2 ];
    is tried('SELECT k FROM t WHERE twice = 6'), 30, 'are sought through an index on their expression';
    $ann->rollback->begin('serializable')->run('SELECT FROM t WHERE twice = 100');
    is tried('INSERT INTO t (k, v) VALUES (1, 50)'), '55P03', 'which guards their gaps';
};

since 18, 'temporal keys' => sub {
    given_schema(<<~'SQL', 'room', 'stay');
        CREATE TABLE room (id int4range, open int4range, PRIMARY KEY (id, open WITHOUT OVERLAPS));
        CREATE TABLE stay (room int4range, nights int4range, FOREIGN KEY (room, PERIOD nights) REFERENCES room (id, PERIOD open));
        INSERT INTO room VALUES ('[1,2)', '[0,10)'), ('[1,2)', '[10,20)')
        SQL
    my ($book, $close) = ("INSERT INTO stay VALUES ('[1,2)', '[5,15)')", "DELETE FROM room WHERE open = '[10,20)'");
    is kept_by($close, undef, 'room'), 'OBJECT IX; RID X', 'such a table is a heap';
    is tried("INSERT INTO room VALUES ('[1,2)', '[15,25)')"), '23P01', 'whose key holds';
    for my $level (@LEVELS) {
        for my $order ([ $book, $close ], [ $close, $book ]) {
            $node->run("DELETE FROM stay; INSERT INTO room VALUES ('[1,2)', '[10,20)') ON CONFLICT DO NOTHING");
            $ann->begin($level)->run($order->[0]);
            ok $bob->begin($level)->blocks($order->[1]), "at $level, $order->[1] waits";
            $ann->commit;
            like $bob->result, $level eq 'snapshot' ? qr/^(23503|40001)$/ : qr/^23503$/, 'and leaves no orphan';
            $bob->rollback;
        }
    }
    $ann->begin('serializable')->run("SELECT FROM room WHERE id = '[2,3)'");
    is tried("INSERT INTO room VALUES ('[2,3)', '[0,1)')"), '55P03', 'a search admits no phantom';
};

since 18, 'a foreign key that is not enforced' => sub {
    given_schema("$table; CREATE TABLE child (id int PRIMARY KEY, k int CONSTRAINT parent REFERENCES t NOT ENFORCED)", 't', 'child');
    my $advice = "SELECT count(*) FROM sys.lock_advice a WHERE a::text ~* 'foreign key'";
    $ann->begin->run('UPDATE t SET v = 9 WHERE k = 10');
    is tried('INSERT INTO child VALUES (1, 10); UPDATE child SET k = 5'), '', 'waits for no parent';
    is $node->run($advice), 0, 'and needs no index';
    $ann->rollback->run('ALTER TABLE child ALTER CONSTRAINT parent ENFORCED');
    is $node->run($advice), 1, 'until it is enforced';
    $ann->begin->run('INSERT INTO child VALUES (1, 10)');
    is tried('DELETE FROM t WHERE k = 10'), '55P03', 'and then it holds';
};

since 18, 'a clustered key whose NOT NULL is not valid' => sub {
    given_schema('CREATE TABLE t (k int, v int); CREATE UNIQUE INDEX t_k ON t (k); INSERT INTO t VALUES (NULL, 1), (NULL, 2)', 't');
    $node->run("SELECT sys.set_index_options('t_k', clustered => true); ALTER TABLE t ADD CONSTRAINT known NOT NULL k NOT VALID");
    is $ann->run('SELECT v FROM t ORDER BY v'), '1; 2', 'may have many rows without a key';
    is kept_by('SELECT v FROM t', 'repeatable read'), 'OBJECT IS; KEY S x2', 'each with a lock of its own';
    $node->run('UPDATE t SET k = v');
    $ann->begin('repeatable read')->run('SELECT v FROM t');
    ok $bob->blocks('ALTER TABLE t VALIDATE CONSTRAINT known'), 'validation, which renames locks, waits for their holders';
    $ann->commit;
    is $bob->result, '', 'and then succeeds';
};

since 18, 'partitions that are pruned as the statement starts' => sub {
    given_schema(<<~'SQL', 't');
        CREATE TABLE t (k int PRIMARY KEY, v int) PARTITION BY RANGE (k);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (100);
        CREATE TABLE high PARTITION OF t FOR VALUES FROM (100) TO (200); INSERT INTO t VALUES (10, 1), (110, 1)
        SQL
    $ann->run(<<~'SQL');
        SET plan_cache_mode = force_generic_plan; PREPARE change (int) AS UPDATE t SET v = 0 WHERE k = $1;
        PREPARE pick (int) AS SELECT v FROM t WHERE k = $1 ORDER BY v FOR UPDATE
        SQL
    for my $statement ('change', 'pick') {
        $ann->begin->run("EXECUTE $statement (110); EXECUTE $statement (500)");
        is join(' ', map { tried("DELETE FROM t WHERE k = $_ RETURNING k") } 10, 110), '10 55P03', $statement;
        $ann->rollback;
    }
};

since 17, 'MAINTAIN is enough to wait at low priority' => sub {
    given_schema("$table; CREATE ROLE keeper; GRANT USAGE ON SCHEMA public TO keeper; GRANT MAINTAIN ON t TO keeper", 't');
    $ann->begin->run('UPDATE t SET v = 9 WHERE k = 10');
    $bob->run("SET mssql_locks.low_priority_wait = '10min'; SET ROLE keeper");
    $bob->start('VACUUM FULL t');
    $node->await('SELECT wait_event IS NOT NULL AND state = \'active\' FROM pg_stat_activity WHERE pid = ' . $bob->pid);
    is $node->session->outcome("SET lock_timeout = '20s'; SELECT v FROM t WHERE k = 20"), 2, 'a reader goes ahead';
    $ann->commit;
    is $bob->result, '', 'and the command runs in the end';
};

done_testing();
