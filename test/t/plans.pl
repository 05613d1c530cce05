# A statement waits only for rows that it asked for, whatever the statistics and parameters.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(autovacuum => 'off');
my ($writer, $reader, $third) = $node->sessions(3);

# Row 13 is always held. Each of its values lies among those of the rows that are asked for.
my $ROWS = <<~'SQL';
    SELECT g, 1, g % 10, g, g, 'c' || g, ARRAY[g], point(g, g), g FROM generate_series(1, 40) g
    SQL
my %HISTORIES = (
    'analyzed'             => "INSERT INTO t $ROWS; ANALYZE t",
    'never analyzed'       => "INSERT INTO t $ROWS",
    'analyzed while empty' => "INSERT INTO t $ROWS; DELETE FROM t; ANALYZE t; INSERT INTO t $ROWS",
    'analyzed with one'    => "INSERT INTO t $ROWS LIMIT 1; ANALYZE t; INSERT INTO t $ROWS OFFSET 1",
);
my @QUERIES = (
    [ 'a = 12 OR b = 14',                                       '12; 14' ],
    [ 'id = 12 OR id = 14',                                     '12; 14' ],
    [ 'id BETWEEN 11 AND 12 OR id BETWEEN 14 AND 15',           '11; 12; 14; 15' ],
    [ '(stream, a) IN ((3, 3), (3, 23), (4, 13))',              '3; 23' ],
    [ '(a, stream) IN ((3, 3), (23, 3), (14, 4)) AND id > 0',   '3; 14; 23' ],
    [ 'tenant = 1 AND (b = 12 OR b > 39)',                      '12; 40' ],
    [ 'tenant = 1 AND b = 12',                                  '12' ],
    [ 'a = 12 OR (stream = 3 AND (a = 3 OR a > 30))',           '3; 12; 33' ],
    [ 'tags @> ARRAY[12] OR hashed = 14',                       '12; 14' ],
    [ 'hashed IN (12, 14)',                                     '12; 14' ],
    [ "spot <@ box '(14, 14), (15, 15)'",                       '14; 15' ],
    [ "id < ANY ('{2,NULL,4}') AND id >= ANY ('{3,2}')",        '2; 3' ],
    [ "a > ANY ('{39,38}') OR id > ANY ('{}')",                 '39; 40' ],
    [ 'id = 12.0',                                              '12' ],
    [ 'id = 13.5 OR id = 1e30 OR id = 14.0',                    '14' ],
    [ "id IN (12.0, 12.9, 13.1, 'NaN', NULL, 14)",              '12; 14' ],
    [ 'id > 13.0 AND id < 15.5',                                '14; 15' ],
    [ 'id >= 11.5 AND id < 13.0',                               '12' ],
    [ "code = 'c12'::text",                                     '12' ],
    [ "code = ANY ('{c12,c14,\"c12 \"}'::text[])",              '12; 14' ],
    [ 'id IN (SELECT unnest(ARRAY[12, 14]))',                   '12; 14' ],
    [ 'id IN (SELECT unnest(ARRAY[12.0, 13.5]))',               '12' ],
    [ 'id IN (SELECT n FROM wanted)',                           '12; 14' ],
);
my @STATEMENTS = (
    [ 'SELECT max(id) FROM t WHERE stream = 4',                                                      '34' ],
    [ 'SELECT min(id), max(id) FROM t',                                                              '1|40' ],
    [ "SELECT id FROM t ORDER BY spot <-> point '(30, 30)' LIMIT 1",                                 '30' ],
    [ 'SELECT t.id FROM wanted JOIN t ON t.a = n OR t.b = n + 10 ORDER BY 1',                        '12; 14; 22; 24' ],
    [ 'SELECT t.id FROM wanted JOIN t ON t.tenant = 1 AND t.b = n ORDER BY 1',                       '12; 14' ],
    [ 'SELECT u.id FROM wanted JOIN t ON t.id = n LEFT JOIN t u ON u.a = t.b + 2 ORDER BY 1',        '14; 16' ],
    [ 'SELECT u.id FROM t u JOIN t ON u.id = t.a + 2 WHERE t.id BETWEEN 14 AND 15 ORDER BY 1',       '16; 17' ],
    [ "SELECT id FROM wanted JOIN t ON id = n WHERE now() > '2000-01-01' ORDER BY 1",                '12; 14' ],
    [ 'SELECT id FROM wanted JOIN t ON id = n WHERE NOT EXISTS (TABLE wanted)',                      '' ],
    [ 'SELECT n FROM wanted WHERE n < 0 OR EXISTS (SELECT FROM t WHERE a = n) ORDER BY 1',           '12; 14' ],
    [ 'SELECT n FROM wanted WHERE NOT EXISTS (SELECT FROM t WHERE id = n * 3)',                      '14' ],
    [ 'EXECUTE first_rows (2)',                                                                      '1; 2' ],
    [ 'EXECUTE by_number (12)',                                                                      '12' ],
    [ 'EXECUTE by_number (13.5)',                                                                    '' ],
    [ "EXECUTE by_numbers ('{12, 13.5, -1e40, Infinity}')",                                          '12' ],
    [ "EXECUTE by_code ('c14')",                                                                     '14' ],
    [ 'UPDATE t SET tenant = 1 FROM wanted WHERE id = n AND n < 13 RETURNING id',                    '12' ],
);

$node->run('CREATE TABLE wanted AS SELECT unnest(ARRAY[12, 14]) AS n');
for my $layout ('', 'PARTITION BY HASH (id)') {
    for my $history (sort keys %HISTORIES) {
        my $partitions = join '', map { "CREATE TABLE t$_ PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER $_);" }
          $layout ? (0, 1) : ();
        $node->run(<<~"SQL");
            DROP TABLE IF EXISTS t;
            CREATE TABLE t (id int PRIMARY KEY, tenant int, stream int, a int, b int, code char(4), tags int[],
                            spot point, hashed int) $layout;
            $partitions
            CREATE INDEX ON t (tenant); CREATE INDEX ON t (tenant, b); CREATE INDEX ON t (stream, a);
            CREATE INDEX ON t (a); CREATE INDEX ON t (b); CREATE INDEX ON t (code);
            CREATE INDEX ON t USING gin (tags); CREATE INDEX ON t USING gist (spot); CREATE INDEX ON t USING hash (hashed);
            SELECT sys.enable_locking('t');
            SQL
        $node->run($_) for split /; /, $HISTORIES{$history};
        $reader->run(<<~'SQL');
            DEALLOCATE ALL;
            SET plan_cache_mode = force_generic_plan;
            SET mssql_locks.lock_timeout = 0;
            PREPARE first_rows (int) AS SELECT id FROM t ORDER BY id LIMIT $1;
            PREPARE by_number (numeric) AS SELECT id FROM t WHERE id = $1;
            PREPARE by_numbers (numeric[]) AS SELECT id FROM t WHERE id = ANY ($1);
            PREPARE by_code (text) AS SELECT id FROM t WHERE code = $1;
            SQL
        $writer->begin->run('DELETE FROM t WHERE id = 13');
        is $reader->outcome('SELECT count(*) FROM t'), '55P03', "$history $layout: a scan meets the row";
        for (@STATEMENTS, map { [ "SELECT id FROM t WHERE $_->[0] ORDER BY id + 0", $_->[1] ] } @QUERIES) {
            is $reader->outcome($_->[0]), $_->[1], "$history $layout: $_->[0]"
              or diag $reader->run("EXPLAIN $_->[0]") =~ s/; /\n/gr;
        }
        $writer->rollback;
    }
}

subtest 'a numeric beyond every integer loses no row' => sub {
    $node->run(<<~'SQL');
        CREATE TABLE edge (id bigint PRIMARY KEY);
        INSERT INTO edge VALUES (-9223372036854775808), (-1), (0), (1), (9223372036854775807);
        CREATE TABLE plain_edge AS TABLE edge;
        SELECT sys.enable_locking('edge');
        SQL
    for my $operator (qw(= < <= > >=)) {
        my @values = (qw(NaN Infinity 0 0.5 1 1e131071), map { "922337203685477580$_" } qw(6.5 7 7.5 8 8.5 9));
        my ($enabled, $plain) = map {
            my $table = $_;
            join ' ', map { $reader->outcome("SELECT count(*) FROM $table WHERE id $operator ${_}::numeric") }
              map { ("'$_'", "-'$_'") } @values;
        } qw(edge plain_edge);
        is $enabled, $plain, $operator;
    }
};

subtest 'a large table is scanned where a seek would cost far more, with no cost added' => sub {
    $node->run(<<~'SQL');
        CREATE TABLE large (id int PRIMARY KEY, kind int, note text);
        INSERT INTO large SELECT g, g % 2, '' FROM generate_series(1, 300000) g;
        CREATE INDEX ON large (kind);
        CREATE TABLE plain_large (LIKE large INCLUDING INDEXES);
        INSERT INTO plain_large TABLE large;
        SET default_statistics_target = 1000;
        ANALYZE large, plain_large;
        SELECT sys.enable_locking('large');
        SQL
    for my $query ('SELECT max(note) FROM %s WHERE kind >= 0', 'SELECT max(note) FROM %s', 'SELECT * FROM %s WHERE id = 1') {
        my ($enabled, $plain) =
          map { $reader->run('EXPLAIN ' . sprintf $query, $_) =~ /cost=(\S+)/ } qw(large plain_large);
        is $enabled, $plain, $query;
    }
};

subtest 'a long list of pairs seeks, and is planned in time that grows with its length' => sub {
    my $pairs = join ', ', map { "($_, $_ % 10)" } 14 .. 5000;
    $writer->begin->run('DELETE FROM t WHERE id = 13');
    is $reader->outcome("SET LOCAL statement_timeout = '20s'; SET LOCAL jit = off;"
          . " SELECT count(*) FROM t WHERE (a, stream) IN ($pairs)"), 27, 'in the order opposite to the index';
    $writer->rollback;
};

subtest 'a derived condition shows no hidden row to a function' => sub {
    $node->run(<<~'SQL');
        CREATE TABLE secret (id int PRIMARY KEY, name text COLLATE "en-x-icu" UNIQUE, shown bool);
        INSERT INTO secret VALUES (1, 'apple', true), (2, 'apricot', false);
        CREATE FUNCTION spy(int) RETURNS int IMMUTABLE COST 0.001 LANGUAGE plpgsql
            AS $$BEGIN IF $1 = 2 AND current_user = 'clerk' THEN RAISE 'seen'; END IF; RETURN $1; END$$;
        CREATE INDEX ON secret (spy(id));
        CREATE POLICY hide ON secret USING (shown);
        ALTER TABLE secret ENABLE ROW LEVEL SECURITY;
        CREATE ROLE clerk LOGIN;
        GRANT SELECT ON secret TO clerk;
        SELECT sys.enable_locking('secret');
        SQL
    my $clerk = $node->session(user => 'clerk');
    is $clerk->outcome("SELECT id FROM secret WHERE $_"), 1, $_
      for "name LIKE 'ap%'", 'id <= 2.0', 'spy(id) <= 2.0', 'spy(id) = 1 OR spy(id) = 2', 'spy(id) = 2.0 OR id = 1';
};

subtest 'queues' => sub {
    $node->run(<<~'SQL');
        CREATE TABLE job (id int PRIMARY KEY, lane int, taker text);
        CREATE INDEX ON job (lane);
        CREATE VIEW open_job AS SELECT * FROM job WHERE taker IS NULL;
        ANALYZE job;
        INSERT INTO job SELECT g, 1 FROM generate_series(1, 20) g;
        SELECT sys.enable_locking('job');
        SQL
    my $next = 'SELECT id FROM job /* WITH (READPAST) */ WHERE lane = 1 AND taker IS NULL ORDER BY id LIMIT 1';
    my $skip = 'SELECT id FROM job WHERE taker IS NULL ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED';
    $third->begin->run('SELECT FROM job /* WITH (UPDLOCK) */ WHERE id = 1');
    for my $claim (
        "UPDATE job SET taker = 'x' WHERE id = ($next) RETURNING id",
        "UPDATE job SET taker = 'x' WHERE id IN ($next) RETURNING id",
        "UPDATE job SET taker = 'x' FROM ($next) n WHERE job.id = n.id RETURNING job.id",
        "WITH n AS ($next) DELETE FROM job USING n WHERE job.id = n.id RETURNING job.id",
        "WITH n AS ($next), d AS (DELETE FROM job WHERE id IN (TABLE n) RETURNING id) TABLE d",
        "UPDATE open_job SET taker = 'x' WHERE id IN (" . ($next =~ s/job/open_job/r) . ') RETURNING id',
        "UPDATE job SET taker = 'x' WHERE id IN ($skip) RETURNING id",
      )
    {
        is join(' ', map { $_->begin('read committed snapshot')->outcome($claim) } $writer, $reader), '2 3', $claim;
        $_->rollback for $writer, $reader;
    }
    is $reader->run($next), 1, 'READPAST alone reads beside U';
    $third->rollback;

    # The sum keeps the join from probing the target, and the settings put the sub-select on the inner side.
    $reader->begin->run('SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off;'
          . ' SET LOCAL enable_material = off; SET LOCAL enable_hashagg = off; SET LOCAL enable_sort = off');
    is $reader->run("UPDATE job SET taker = 'x' WHERE id + 0 IN ($skip) RETURNING id"), 1, 'a sub-select runs once';
    $reader->rollback;
};

subtest 'a sub-select that locks above a sort may serve several filters' => sub {
    my $first = 'SELECT id FROM job WHERE lane = t.tenant AND id >= t.id ORDER BY -id DESC LIMIT 1 FOR UPDATE';
    is $reader->begin->run("SELECT id FROM t WHERE a < 4 AND b = ($first) ORDER BY 1"), '1; 2; 3', 'one for each partition';
    is $writer->outcome('SELECT id FROM job WHERE id = 3 FOR UPDATE NOWAIT'), '55P03', 'its rows are kept';
    is $writer->outcome('SELECT id FROM job WHERE id = 4 FOR UPDATE NOWAIT'), 4,       'and no others';
    $reader->rollback;
};

subtest "conditions on an index's later columns are tested on its entries" => sub {
    for my $key ('PRIMARY KEY', '') {
        $node->run(<<~"SQL");
            DROP TABLE IF EXISTS wide, plain_wide;
            CREATE TABLE wide (id int $key, a int, b int, c text, note text) WITH (fillfactor = 10);
            INSERT INTO wide SELECT g, g % 2, g / 10, nullif(g % 5, 4), '' FROM generate_series(1, 2000) g;
            CREATE INDEX wide_abc ON wide (a, b, c DESC);
            CREATE TABLE plain_wide AS TABLE wide;
            SELECT sys.enable_locking('wide');
            SQL
        my $rows = 'SELECT count(note), sum(id) FROM';
        my $wide = 'wide /* WITH (INDEX(wide_abc)) */';
        $writer->begin->run("UPDATE $wide SET note = 'x' WHERE a = 1 AND b IN (0, 190) AND c = '3'");
        for my $test ("c = '1'", "c > '3'", "c IN ('2', NULL, '0', '9')", 'c IS NULL', "b > 5 AND c < '2'", 'c = (SELECT NULL)') {
            is $reader->outcome("$rows $wide WHERE a = 1 AND $test ORDER BY 1"),
              $reader->run("$rows plain_wide WHERE a = 1 AND $test"), "$key $test";
        }
        is $reader->outcome("$rows $wide WHERE a = 1 AND c IS NOT NULL"), '55P03', 'a row that qualifies is waited for';
        $writer->rollback;
        $writer->begin->run("DELETE FROM $wide WHERE a = 1 AND b = 190 AND c = '3'");
        is $reader->outcome("$rows $wide WHERE a = 1 AND c = '1'"), '55P03', 'and so is any entry that has changed';
        $writer->rollback;

        $reader->begin('serializable')->run("$rows $wide WHERE a = 1 AND c = '7'");
        is $writer->outcome("SET mssql_locks.lock_timeout = 0; INSERT INTO wide VALUES (0, 1, 100, '7')"), '55P03',
          'their gaps are guarded';
        $reader->rollback;
    }
};

subtest 'an index is not intersected with one that tests its condition already' => sub {
    $node->run(<<~'SQL');
        CREATE TABLE task (owner int, state int, body text);
        INSERT INTO task SELECT g * 7919 % 2000, g / 3 % 10, repeat('b', 60) FROM generate_series(1, 60000) g;
        CREATE INDEX task_both ON task (owner, state);
        CREATE INDEX task_state ON task (state);
        SELECT sys.enable_locking('task');
        SQL
    $node->run('VACUUM ANALYZE task');
    my $count = 'EXPLAIN SELECT count(*) FROM task %s WHERE owner BETWEEN 200 AND 500 AND state = 3';
    unlike $reader->run(sprintf $count, ''), qr/BitmapAnd/, 'by itself';
    like $reader->run(sprintf $count, '/* WITH (INDEX(task_both, task_state)) */'), qr/BitmapAnd/, 'but by a hint';

    $node->run(<<~'SQL');
        CREATE TABLE item (a int, b int, live bool, body text);
        INSERT INTO item SELECT g * 7919 % 1000, g * 4729 % 997, g % 50 <> 0, repeat('b', 200) FROM generate_series(1, 30000) g;
        CREATE INDEX ON item (a, live);
        CREATE INDEX ON item (b, live);
        SELECT sys.enable_locking('item');
        ANALYZE item
        SQL
    like $reader->run('EXPLAIN SELECT body FROM item WHERE a BETWEEN 10 AND 20 AND b BETWEEN 10 AND 20 AND live'),
      qr/BitmapAnd/, 'or if each has one of its own too';
};

subtest 'a range of ctids reads only its pages' => sub {
    $writer->begin->run("DELETE FROM wide WHERE ctid = '(5,1)'");
    for my $range ("ctid < '(5,0)'", "ctid >= '(6,0)'", "'(2,3)' <= ctid AND '(4,2)' > ctid", "ctid > (SELECT NULL::tid)",
        "ctid > '(7,2)' AND ctid <= '(9,1)' AND ctid < '(4294967295,0)'", "ctid > '(4294967295,0)'")
    {
        my $rows = "SELECT count(*), sum(id) FROM wide %s WHERE $range";
        is $reader->outcome(sprintf $rows, ''), $reader->run(sprintf $rows, '/* WITH (NOLOCK, INDEX(0)) */'), $range;
    }
    is $reader->outcome("SELECT count(*) FROM wide WHERE ctid <= '(5,1)'"), '55P03', 'and waits for their rows';
    $writer->rollback;
};

done_testing();
