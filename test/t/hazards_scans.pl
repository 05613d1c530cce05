# Where a scan of current data can go wrong: rows that move, waits, and gaps.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(autovacuum => 'off');
my ($ann, $bob, $cyd) = $node->sessions(3);

# Creates and enables t, and ends every open transaction.
sub given_table {
    my ($definition, $rows, @more) = @_;
    $_->rollback for $ann, $bob, $cyd;
    $node->run("DROP TABLE IF EXISTS t; CREATE TABLE t $definition");
    $node->run($_) for @more, "INSERT INTO t $rows", "SELECT sys.enable_locking('t')";
}

sub tens { return "SELECT g * 10, g * 10, 0 FROM generate_series(1, $_[0]) g" }

# Whether the statement would have to wait for a lock of ours. It is rolled back.
sub is_held_up {
    my ($sql) = @_;
    $cyd->begin->run('SET LOCAL mssql_locks.lock_timeout = 0');
    my $error = $cyd->error_of($sql);
    $cyd->rollback;
    die "$sql: $error" if $error ne '55P03' && $error ne 'no error';
    return $error eq '55P03';
}

# Those of the rows whose inserts would wait.
sub guarded { return join ' ', grep { is_held_up("INSERT INTO t VALUES ($_)") } @_ }

my %shapes = ('primary key' => '(k int PRIMARY KEY, g int, v int)', heap => '(k int, g int, v int)');

subtest 'rows move: each is returned once' => sub {
    for my $shape (sort keys %shapes) {
        for my $search ('true', 'g > 0') {
            given_table($shapes{$shape}, tens(400), 'CREATE INDEX ON t (g)', 'CREATE INDEX ON t (v)');
            $ann->begin->run('UPDATE t SET v = 1 WHERE g = 2000');
            ok $bob->blocks("SELECT count(*), count(DISTINCT k), sum(v) FROM t WHERE $search"), "$shape, $search: waits";
            $ann->run('UPDATE t SET v = 2; UPDATE t SET v = 3');
            $ann->commit;
            is $bob->result, '400|400|603', 'rows behind it are old, the rest new';
        }
        $ann->begin('repeatable read')->run('SELECT 1');
        $bob->run('UPDATE t SET v = 4; INSERT INTO t VALUES (1, 1, 0); UPDATE t SET v = 4 WHERE k = 1');
        $node->run('VACUUM t');
        $ann->run('UPDATE t SET k = k + 10000, g = g + 10000, v = v + 1 WHERE g > 0');
        is $ann->run('SELECT count(*), min(v), max(v), max(k) FROM t'), '401|5|5|14000',
          "$shape: an update meets rows newer than its snapshot once, and never its own";
    }
};

subtest 'a large table is read by page only while that gives the same answer' => sub {
    given_table('(k int PRIMARY KEY, g int, v int, pad char(1000) DEFAULT \'\')', tens(700));
    $ann->begin->run('DECLARE c CURSOR FOR SELECT k, v FROM t');
    is $ann->run('FETCH c'), '10|0', 'the scan has begun';
    $bob->begin->run('DELETE FROM t WHERE k IN (10, 5000, 6000); INSERT INTO t VALUES (10, 0, 7), (5000, 0, 7)');
    ok $ann->blocks('FETCH ALL c'), 'it waits for a later writer';
    $bob->commit;
    $ann->result;
    my @rows = $ann->rows;
    is scalar @rows, 698, 'a key that was deleted and inserted again is met once';
    is join(',', map { $_->[0] } grep { $_->[1] == 7 } @rows), '5000', 'with its new row';
    $ann->commit;

    $bob->begin->run('INSERT INTO t VALUES (15, 0, 1)');
    ok $ann->blocks('SELECT count(*) FROM t'), 'an earlier insert is waited for';
    $bob->commit;
    is $ann->result, 700, 'and counted';
};

subtest 'a run of untouched rows ends at a row that is locked, changed or new' => sub {
    for my $order ('k', 'k DESC') {
        given_table($shapes{'primary key'}, tens(100));
        $ann->begin('serializable')->run("DECLARE c CURSOR FOR SELECT k, v FROM t ORDER BY $order; MOVE 20 c");
        $bob->run('INSERT INTO t VALUES (505, 0, 1); UPDATE t SET v = 1 WHERE k = 600; DELETE FROM t WHERE k = 400');
        $bob->begin->run('SELECT FROM t /* WITH (XLOCK) */ WHERE k = 300');
        ok $ann->blocks('FETCH ALL c'), "ORDER BY $order waits";
        $bob->commit;
        $ann->result;
        is join(' ', scalar $ann->rows, sort map { $_->[0] } grep { $_->[1] } $ann->rows), '80 505 600', 'and sees each change';
        is $ann->locks('t'), 'OBJECT IS; KEY RangeS-S x101', 'with every key locked';
    }
    $ann->commit->begin('repeatable read')->run('SELECT FROM t WHERE k + 0 > 900');
    is $ann->locks('t'), 'OBJECT IS; KEY S x10', 'rows that the filter rejects are unlocked';
};

subtest 'after a wait, the scan looks again' => sub {
    given_table($shapes{'primary key'}, tens(3), 'CREATE INDEX ON t (g)');
    $ann->begin->run('UPDATE t SET v = 1 WHERE k = 20');
    ok $bob->begin('serializable')->blocks('SELECT k, v FROM t WHERE k BETWEEN 11 AND 35'), 'it waits at 20';
    $ann->run('DELETE FROM t WHERE k = 20; INSERT INTO t VALUES (25, 0, 5); UPDATE t SET v = 9 WHERE k = 30');
    is $node->run('VACUUM (FREEZE) t'), '', 'with no pin that holds VACUUM up';
    $ann->commit;
    is $bob->result, '25|5; 30|9', 'a row has gone, one has come and one has changed';
    $bob->commit;

    $ann->begin->run('UPDATE t SET g = 99 WHERE k = 10');
    ok $bob->blocks('SELECT k FROM t WHERE g = 10'), 'a row that may leave the range is waited for';
    $ann->commit;
    is $bob->result, '', 'and has left';

    $ann->begin->run('DELETE FROM t WHERE k = 30');
    ok $bob->blocks('SELECT v FROM t WHERE k = 30'), 'so is a deleted key';
    $ann->run('INSERT INTO t VALUES (30, 0, 4)');
    $ann->commit;
    is $bob->result, 4, 'that comes back as another row';
};

subtest 'the gap race: a waiting inserter is not yet in the gap' => sub {
    given_table($shapes{'primary key'}, tens(3));
    $ann->begin('serializable')->run('SELECT FROM t WHERE k BETWEEN 11 AND 19');
    ok $bob->begin->blocks('INSERT INTO t VALUES (15, 0, 0)'), 'the insert waits';
    is $ann->run('SELECT count(*) FROM t WHERE k BETWEEN 11 AND 19'), 0, 'the reader meets nothing on its second look';
    is $ann->run('SELECT count(*) FROM t'), 3, 'nor in a whole scan';
    $ann->run('INSERT INTO t VALUES (17, 0, 0)');
    $ann->commit;
    is $bob->result, '', 'the insert goes on';
    ok $ann->begin('serializable')->blocks('SELECT k FROM t WHERE k BETWEEN 11 AND 19'), 'and now the reader waits';
    $bob->commit;
    is $ann->result, '15; 17', 'and sees it';
};

subtest 'dead entries are not keys' => sub {
    given_table($shapes{'primary key'}, tens(4));
    $node->run('DELETE FROM t WHERE k = 20');
    $bob->begin->run('INSERT INTO t VALUES (25, 0, 0)');
    $bob->rollback;
    $ann->begin('serializable')->run('SELECT FROM t WHERE k = 15');
    is $node->run("SELECT resource_description FROM sys.dm_tran_locks WHERE resource_type = 'KEY'"),
      $node->run("SELECT substring(sys.key_resource('t', 30)::text FROM '\\(\\w+\\)')"), 'the next live key is locked';
    $node->run('VACUUM (INDEX_CLEANUP ON) t');
    is guarded(15, 20, 25, 35), '15 20 25', 'and the gap survives VACUUM';
};

subtest 'duplicates change order without opening a gap' => sub {
    for my $shape (sort keys %shapes) {
        given_table($shapes{$shape}, 'VALUES (1, 10, 0), (2, 20, 0), (3, 20, 0), (4, 30, 0)',
            'CREATE INDEX ON t (g)', 'CREATE INDEX ON t (v)');
        $ann->begin('serializable')->run('SELECT FROM t WHERE g = 15');
        my $moves_locked_one = is_held_up('UPDATE t SET v = 1 WHERE k = 2');
        is $moves_locked_one, $shape eq 'heap', "$shape: the locked duplicate moves only if its name stays";
        $bob->run('UPDATE t SET v = 1 WHERE k = 2') if !$moves_locked_one;
        $bob->run('UPDATE t SET v = 1 WHERE k = 3; UPDATE t SET v = 2 WHERE k = 3') if $moves_locked_one;
        $node->run('VACUUM t');
        is guarded('5, 15', '5, 25'), '5, 15', "$shape: the gap is still guarded";
    }
};

subtest 'an update that keeps a key tests no gap' => sub {
    given_table($shapes{'primary key'}, tens(3), 'CREATE INDEX ON t (g)', 'CREATE INDEX ON t (v)');
    $ann->begin('serializable')->run('SELECT FROM t WHERE k = 25; SELECT FROM t WHERE g = 25');
    ok !is_held_up('UPDATE t SET v = 1 WHERE k = 20'), 'the row below the gap gets new entries';
    ok is_held_up('UPDATE t SET g = 21 WHERE k = 20'), 'a changed key is an insert';
    $bob->begin->run('UPDATE t SET v = 1 WHERE k = 10');
    is $bob->locks('t'), 'OBJECT IX; KEY X; index-KEY X x2', 'only the index that changed has its keys locked';
};

subtest 'every kind of seek guards its gaps, and no more' => sub {
    my $rows = 'VALUES (1, 10, 1), (2, 20, 1), (3, 30, 1), (4, 40, 1), (5, NULL, 1)';
    my @probes = map { "9, $_, 1" } 5, 15, 25, 35, 45, 'NULL';
    for (
        [ '(g)',                  'g BETWEEN 15 AND 25 ORDER BY g DESC',                  '15 25' ],
        [ '(g)',                  'g < 35 ORDER BY g DESC LIMIT 1',                       '25 35' ],
        [ '(g)',                  'g IN (35, 5)',                                         '5 35' ],
        [ '(g)',                  'g = 35 OR g = 5',                                      '5 35' ],
        [ '(g)',                  'g IS NULL',                                            '45 NULL' ],
        [ '(g)',                  'g > 42',                                               '45' ],
        [ '(g DESC)',             'g BETWEEN 12 AND 18',                                  '15' ],
        [ '(g DESC NULLS LAST)',  'g > 42',                                               '45' ],
        [ '(v, g)',               'v = 1 AND g = 25',                                     '25' ],
        [ '((g * 2))',            'g * 2 = 50',                                           '25' ],
        [ '(g) WHERE g > 22',     'g = 25',                                               '25' ],
        [ '(g)',                  'g IN (SELECT n FROM generate_series(15, 35, 20) n)', '15 35' ],
        [ 'USING hash (g)',       'g = 25',                                               '5 15 25 35 45 NULL' ],
        [ 'USING gin ((ARRAY[g]))', 'ARRAY[g] @> ARRAY[25]',                              '5 15 25 35 45 NULL' ])
    {
        my ($index, $search, $expected) = @$_;
        for my $shape (sort keys %shapes) {
            given_table($shapes{$shape}, $rows, "CREATE INDEX ON t $index");
            $ann->begin('serializable')->run("SELECT k FROM t WHERE $search");
            is guarded(@probes) =~ s/9, (\w+), 1/$1/gr, $expected, "$shape with $index: $search";
        }
    }
};

subtest 'a dirty read that loses a TOAST value does not crash' => sub {
    given_table('(k int PRIMARY KEY, big text)', "VALUES (1, 'small')", 'ALTER TABLE t ALTER big SET STORAGE EXTERNAL');
    $ann->begin->run("UPDATE t SET big = repeat('x', 100000)");
    $cyd->run('SELECT pg_advisory_lock(1)');
    ok $bob->begin('read uncommitted')->blocks('SELECT length(md5(big || pg_advisory_xact_lock(1))), length(big) FROM t'),
      'the reader has the row in hand';
    $ann->rollback;
    $node->run('VACUUM t');
    $cyd->run('SELECT pg_advisory_unlock(1)');
    is $bob->result, '32|100000', 'and its value with it';
    $bob->commit;

    # The reader is held up on the TOAST index, which is then rebuilt without the value, as VACUUM would leave it.
    my $index = $node->run("SELECT indexrelid::regclass FROM pg_index, pg_class c WHERE indrelid = reltoastrelid AND c.oid = 't'::regclass");
    $ann->begin->run("REINDEX INDEX $index; SAVEPOINT s; UPDATE t SET big = repeat('x', 100000)");
    ok $bob->begin('read uncommitted')->blocks('SELECT length(big) FROM t'), 'the reader waits to fetch the value';
    $ann->run("ROLLBACK TO s; REINDEX INDEX $index; COMMIT");
    is $bob->result, '40001', 'which a rollback takes';
    like $bob->error->{detail}, qr/error 601/, "SQL Server's 601";
};

subtest 'row security and column privileges hold' => sub {
    given_table($shapes{'primary key'}, tens(3), 'CREATE INDEX ON t (g)');
    $node->run(<<~'SQL');
        CREATE ROLE clerk LOGIN;
        GRANT SELECT (k, g) ON t TO clerk;
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY visible ON t USING (k + v <> 20 AND v = 0);
        CREATE FUNCTION leak(int) RETURNS boolean LANGUAGE plpgsql COST 0.0001
            AS $$BEGIN RAISE NOTICE '%', $1; RETURN true; END$$;
        SQL
    my $clerk = $node->session(user => 'clerk');
    my $leaked = sub { join ' ', map { $_->{message} } $clerk->notices };
    for my $level (@LEVELS) {
        $clerk->begin($level)->run('SELECT k FROM t WHERE leak(k) AND (g = 10 OR g = 20 OR g = 30)');
        is $leaked->(), '10 30', "$level: a function sees no hidden row";
        is $clerk->error_of('SELECT v FROM t'), '42501', 'nor the role a hidden column';
        $clerk->rollback;
    }
    $ann->begin->run('UPDATE t SET v = 1 WHERE k = 30');
    ok $clerk->blocks('SELECT k FROM t WHERE leak(k)'), 'a row that is being hidden is waited for';
    $ann->commit;
    is $clerk->result . ' ' . $leaked->(), '10 10', 'and tested as it now is';
};

subtest 'reads that pass the usual scans by still lock' => sub {
    for my $shape (sort keys %shapes) {
        given_table($shapes{$shape}, tens(3));
        for (
            [ 'COPY t (v) TO STDOUT',                                   'COPY 3' ],
            [ 'SELECT FROM t TABLESAMPLE BERNOULLI (100) WHERE v > 0',  'SELECT 1' ],
            [ "SELECT FROM t WHERE ctid >= '(0,0)' AND ctid < '(9,0)'", 'SELECT 3' ],
            [ "SELECT FROM t WHERE ctid = 'PLACE'",                      'SELECT 0' ])
        {
            my $place = $node->run('SELECT ctid FROM t WHERE k = 20');
            my $sql = $_->[0] =~ s/PLACE/$place/r;
            $ann->begin->run('UPDATE t SET v = v + 1 WHERE k = 20');
            ok $bob->blocks($sql), "$shape: $sql waits";
            $ann->commit;
            $bob->result;
            is $bob->tag, $_->[1], 'and gives the rows as they now are';
        }
        $ann->begin('serializable')->run('SELECT FROM t TABLESAMPLE SYSTEM (1)');
        is $ann->locks('t'), 'OBJECT S', 'a serializable sample locks the table';
    }
};

subtest 'a parallel worker never waits for its leader' => sub {
    given_table($shapes{'primary key'}, tens(3));
    $node->run(<<~'SQL');
        CREATE FUNCTION peek() RETURNS bigint LANGUAGE plpgsql STABLE PARALLEL SAFE
            AS $$BEGIN RETURN (SELECT sum(v) FROM t); END$$
        SQL
    my $setting = $node->run("SELECT name FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query')");
    $ann->begin->run("UPDATE t SET v = 1; SET LOCAL $setting = on");
    is $ann->run('SELECT sum(v) FROM t'), 3, 'a locking scan sees its own changes';
    is $ann->run('SELECT peek()'), 3, "a worker that locks passes its leader's locks";
    $ann->rollback->begin('read committed snapshot')->run("UPDATE t SET v = 2; SET LOCAL $setting = on");
    is $ann->run('SELECT peek()'), 6, 'and so does one that reads versions';
};

subtest "a heap's row that an open update has brought into range is waited for" => sub {
    my %reads = ('a bitmap' => [ 'v = 5', 'indexscan' ], 'a hash index' => [ 'w = 5', 'bitmapscan' ]);
    for my $name (sort keys %reads) {
        my ($condition, $other_way) = @{ $reads{$name} };
        given_table('(k int, v int, w int)', tens(300), 'CREATE INDEX ON t (v)', 'CREATE INDEX ON t USING hash (w)');
        my $steer = "SET LOCAL enable_seqscan = off; SET LOCAL enable_$other_way = off";
        $ann->begin->run('UPDATE t SET v = 5, w = 5 WHERE v = 10');
        ok is_held_up("$steer; SELECT k FROM t WHERE $condition"), "through $name, within the time-out";
        is $bob->begin->run("$steer; SELECT k FROM t /* WITH (READPAST) */ WHERE $condition"), '', 'READPAST passes it';
        ok $bob->blocks("SELECT k FROM t WHERE $condition"), 'another read waits';
        $ann->commit;
        is $bob->result, 10, 'and gets it once';
    }
};

# Insertions are counted by a hash of their index, so among this many some must share a counter.
subtest 'a reader of gaps is woken by an insertion into an index that nobody reads' => sub {
    given_table('(k int PRIMARY KEY, a int UNIQUE, b int UNIQUE, c int UNIQUE)', 'VALUES (0)');
    $node->run(<<~'SQL');
        CREATE TABLE many (k int PRIMARY KEY) PARTITION BY LIST (k);
        DO $$BEGIN
            FOR i IN 1..300 LOOP
                EXECUTE format('CREATE TABLE many_%s PARTITION OF many FOR VALUES IN (%1$s)', i);
            END LOOP;
        END$$;
        SELECT sys.enable_locking('many');
        SQL
    $ann->begin->run('SET LOCAL mssql_locks.optimized_locking = on');
    $ann->start('INSERT INTO t SELECT g, g, g, g FROM (SELECT generate_series(1, 1000000000)) s (g)');
    $node->await(q{SELECT count(*) > 0 FROM sys.dm_tran_locks WHERE resource_type = 'XACT'});
    is $bob->begin('serializable')->outcome(q{SET LOCAL statement_timeout = '60s';}
          . ' SELECT sum((SELECT count(*) FROM many WHERE k > -g)) FROM generate_series(1, 40) g'), 0, 'it finishes';
    $ann->cancel;
    is $ann->result, '57014', 'beside a writer that has not';
};

subtest "a gap holds while REINDEX CONCURRENTLY passes the clustered index's role to its copy" => sub {
    given_table('(k int PRIMARY KEY, v int UNIQUE, w int)', tens(3));
    my ($old_snapshot, $rebuilder) = $node->sessions(2);
    $old_snapshot->begin('repeatable read')->run('SELECT 1');
    ok $rebuilder->blocks('REINDEX INDEX CONCURRENTLY t_pkey'), 'the copy is ready';
    $node->run('SELECT pg_current_xact_id()');
    $cyd->begin->run('SELECT FROM t /* WITH (HOLDLOCK) */ WHERE v = 25');
    ok $ann->begin->blocks('INSERT INTO t VALUES (15, 25)'), 'a row is in the old index, and not yet in the copy';
    $old_snapshot->rollback;
    $node->await(q{SELECT to_regclass('t_pkey_ccold') IS NOT NULL});
    is $bob->begin('serializable')->run('SELECT count(*) FROM t WHERE k BETWEEN 11 AND 19'), 0, 'a reader goes by the copy';
    $cyd->commit;
    ok $ann->still_blocked, 'and keeps the row out';
    $bob->commit;
    is $ann->result, '', 'until it ends';
    $ann->commit;
    is $rebuilder->result, '', 'as does the rebuild';
};

done_testing();
