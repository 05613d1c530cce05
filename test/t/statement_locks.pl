# The locks that each statement takes at each level, and the anomalies that they allow.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(autovacuum => 'off');
my ($ann, $bob, $cyd) = $node->sessions(3);

# The columns of both tables are 10, 20, ... 50, but for v.
$node->run(<<~'SQL');
    CREATE TABLE t (k int PRIMARY KEY, u int UNIQUE, g int, v int);
    CREATE INDEX ON t (g);
    INSERT INTO t SELECT n, n, n, 0 FROM generate_series(10, 50, 10) n;
    CREATE TABLE heap AS TABLE t;
    CREATE INDEX ON heap (g);
    CREATE TABLE pair (a int, b int, PRIMARY KEY (a, b));
    INSERT INTO pair SELECT 1, k FROM t;
    CREATE TABLE parent (id int PRIMARY KEY, v int);
    CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent);
    INSERT INTO parent VALUES (1, 0);
    ANALYZE t, heap, pair;
    SELECT sys.enable_locking(name) FROM unnest('{t, heap, pair, parent, child}'::regclass[]) name
    SQL

sub roll_back_all { $_->rollback for $ann, $bob, $cyd }

# Each case is a table, the statements, and the locks that remain on the table.
sub check_locks {
    my ($levels, @cases) = @_;
    for my $level (@$levels) {
        for (@cases) {
            my ($table, $sql, $expected) = @$_;
            $ann->begin($level)->run($sql);
            is $ann->locks($table), $expected, "$level: $sql";
            $ann->rollback;
        }
    }
}

subtest 'reads' => sub {
    check_locks([ grep { !/repeatable|serializable/ } @LEVELS ],
        [ t => 'SELECT FROM t WHERE g = 20', '' ], [ heap => 'TABLE heap', '' ]);
    check_locks(
        ['repeatable read'],
        [ t    => 'SELECT FROM t WHERE k BETWEEN 15 AND 35', 'OBJECT IS; KEY S x2' ],
        [ t    => 'SELECT FROM t WHERE k = 15',              'OBJECT IS' ],
        [ t    => 'SELECT FROM t WHERE k + v = 20',          'OBJECT IS; KEY S' ],
        [ t    => 'SELECT v FROM t WHERE g = 20',            'OBJECT IS; KEY S; index-KEY S' ],
        [ t    => 'SELECT k, g FROM t WHERE g = 20',         'OBJECT IS; index-KEY S' ],
        [ t    => 'SELECT g FROM t WHERE g = 20 FOR SHARE',  'OBJECT IS; KEY S; index-KEY S' ],
        [ heap => 'SELECT FROM heap WHERE k > 30',           'OBJECT IS; RID S x2' ]);
    check_locks(
        ['serializable'],
        [ t     => 'SELECT FROM t WHERE k = 20',                     'OBJECT IS; KEY S' ],
        [ t     => 'SELECT FROM t WHERE k = 25',                     'OBJECT IS; KEY RangeS-S' ],
        [ t     => 'SELECT FROM t WHERE k BETWEEN 20 AND 40',        'OBJECT IS; KEY RangeS-S x4' ],
        [ t     => 'SELECT FROM t WHERE k IN (10, 25, 90)',          'OBJECT IS; KEY RangeS-S x2; KEY S' ],
        [ t     => 'SELECT FROM t WHERE v = 1',                      'OBJECT IS; KEY RangeS-S x6' ],
        [ t     => 'SELECT FROM t ORDER BY k LIMIT 1',               'OBJECT IS; KEY RangeS-S' ],
        [ t     => 'SELECT max(k) FROM t',                           'OBJECT IS; KEY RangeS-S x2' ],
        [ t     => 'SELECT v FROM t WHERE u = 20',                   'OBJECT IS; KEY S; index-KEY S' ],
        [ t     => 'SELECT v FROM t WHERE g = 20',                   'OBJECT IS; KEY S; index-KEY RangeS-S x2' ],
        [ t     => 'SELECT k FROM t WHERE g = 20',                   'OBJECT IS; index-KEY RangeS-S x2' ],
        [ t     => 'SELECT FROM pair JOIN t ON k = b WHERE b < 30',  'OBJECT IS; KEY S x2' ],
        [ pair  => 'SELECT FROM pair WHERE a = 1 AND b IN (10, 30)', 'OBJECT IS; KEY S x2' ],
        [ child => 'TABLE child',                                    'OBJECT IS; KEY RangeS-S' ],
        [ heap  => 'SELECT FROM heap WHERE g = 20',                  'OBJECT IS; RID S; index-KEY RangeS-S x2' ],
        [ heap  => 'SELECT FROM heap WHERE k = 20',                  'OBJECT S' ]);
    is $ann->run('SELECT b FROM pair WHERE a = 1 AND b IN (10, 50, 30) ORDER BY a DESC, b DESC'), '50; 30; 10',
      'a list on a later column keeps the order';
};

subtest 'writes' => sub {
    check_locks(
        \@LEVELS,
        [ t    => 'INSERT INTO t VALUES (25, 25, 25, 0)',    'OBJECT IX; KEY X; index-KEY X x2' ],
        [ t    => 'DELETE FROM t WHERE k = 20',              'OBJECT IX; KEY X; index-KEY X x2' ],
        [ t    => 'UPDATE t SET v = 1, g = g WHERE k = 20',  'OBJECT IX; KEY X' ],
        [ t    => 'UPDATE t SET u = 25 WHERE k = 20',        'OBJECT IX; KEY X; index-KEY X x2' ],
        [ t    => 'UPDATE t SET k = 25 WHERE k = 20',        'OBJECT IX; KEY X x2; index-KEY X x3' ],
        [ heap => 'INSERT INTO heap VALUES (25, 25, 25, 0)', 'OBJECT IX; RID X; index-KEY X' ]);
    check_locks(
        [ grep { $_ ne 'serializable' } @LEVELS ],
        [ t    => 'UPDATE t SET v = 1 WHERE k + v = 20',                                    'OBJECT IX; KEY X' ],
        [ heap => 'UPDATE heap SET v = 1 WHERE k = 20; UPDATE heap SET v = 2 WHERE k = 20', 'OBJECT IX; RID X' ],
        [ heap => 'UPDATE heap SET g = 25 WHERE k = 20', 'OBJECT IX; RID X; index-KEY X x2' ]);
    check_locks(
        ['serializable'],
        [ t => 'UPDATE t SET v = 1 WHERE k = 25',              'OBJECT IX; KEY RangeS-U' ],
        [ t => 'UPDATE t SET v = 1 WHERE k BETWEEN 20 AND 30', 'OBJECT IX; KEY RangeS-U; KEY RangeX-X x2' ],
        [ t => 'UPDATE t SET v = 1 WHERE k + v = 20',          'OBJECT IX; KEY RangeS-U x5; KEY RangeX-X' ],
        [ t => 'UPDATE t SET v = 1 WHERE g = 20',              'OBJECT IX; KEY X; index-KEY RangeS-U x2' ],
        [ pair => 'SELECT FROM pair WHERE a = 2; INSERT INTO pair VALUES (2, 0)', 'OBJECT IX; KEY RangeS-S; KEY RangeX-X' ],
        [ heap => 'UPDATE heap SET v = 1 WHERE k = 20',                           'OBJECT X' ]);
};

subtest 'what a statement waits in' => sub {
    $ann->begin->run('UPDATE t SET v = 1 WHERE k = 20');
    for (
        [ 'read committed',          'SELECT v FROM t WHERE g = 20',    'OBJECT IS; KEY S WAIT; index-KEY S' ],
        [ 'serializable',            'SELECT FROM t WHERE k = 15',      'OBJECT IS; KEY RangeS-S WAIT' ],
        [ 'read committed snapshot', 'DELETE FROM t WHERE k = 20',      'OBJECT IX; KEY U WAIT' ],
        [ 'snapshot',                'UPDATE t SET v = 2 WHERE k = 20', 'OBJECT IX; KEY X WAIT' ],
        [ 'read uncommitted',        'INSERT INTO t VALUES (20)',       'OBJECT IX; KEY X WAIT' ])
    {
        my ($level, $sql, $expected) = @$_;
        $bob->begin($level)->blocks($sql);
        is $bob->locks('t'), $expected, "$level: $sql";
        $bob->cancel->result;
        $bob->rollback;
    }
    ok !$bob->blocks('INSERT INTO t VALUES (25, 20)'), 'a duplicate of a key that is not changing does not wait';
    is $bob->result, '23505', 'but fails';
    $ann->run('UPDATE t SET u = 21 WHERE k = 20');
    ok $bob->begin->blocks('INSERT INTO t VALUES (25, 20)'), 'a duplicate of one that is changing waits';
    $ann->run('UPDATE t SET u = 20 WHERE k = 20; UPDATE t SET v = 0 WHERE k = 20; COMMIT');
    is $bob->result, '23505', 'for the outcome';
    roll_back_all();
};

subtest "a heap's row takes its range lock with it" => sub {
    $ann->begin->run('UPDATE heap SET v = 0 WHERE k = 20');
    ok $bob->begin('serializable')->blocks('SELECT FROM heap WHERE g = 15'), 'the next key is being updated';
    is $bob->locks('heap'), 'OBJECT IS; RID S WAIT', 'and the reader waits with no range';
    $ann->commit;
    $bob->result;
    is $bob->locks('heap'), 'OBJECT IS; index-KEY RangeS-S', 'which it then takes';
    ok $cyd->begin->blocks('INSERT INTO heap (g) VALUES (15)'), 'on the new version';
    $bob->commit;
    $cyd->result;
    roll_back_all();
};

subtest 'no deadlock that neither SQL Server nor PostgreSQL would have' => sub {
    $node->run('CREATE TABLE plain_child (parent int REFERENCES parent)');
    my ($claim, $refer) = ('SELECT FROM parent FOR UPDATE', 'INSERT INTO plain_child VALUES (1)');
    for ([ $claim, $refer ], [ $refer, $claim ], [ $claim, 'SELECT FROM parent FOR SHARE' ],
        [ 'SELECT FROM parent FOR SHARE', 'SELECT FROM parent FOR NO KEY UPDATE' ])
    {
        my ($first, $second) = @$_;
        $ann->begin->run($first);
        ok $bob->begin->blocks($second), "$second waits for $first";
        is $ann->error_of('UPDATE parent SET v = 1') . $ann->error_of('ROLLBACK'), 'no error' x 2, 'which can go on';
        is $bob->result, '', 'and so can the waiter';
        roll_back_all();
    }
    $ann->begin->run('SELECT FROM parent FOR NO KEY UPDATE');
    ok !$bob->begin->blocks($refer), 'tuple locks that are compatible do not wait';
    ok !$cyd->begin->blocks($refer), 'however many they are';
    roll_back_all();

    $ann->begin->run($claim);
    ok !$bob->begin->blocks('INSERT INTO child VALUES (1, 1)'), 'an enabled child minds FOR UPDATE as little as UPDLOCK';
    roll_back_all();
    $node->run('DROP TABLE plain_child');

    $ann->begin->run('SELECT FROM t /* WITH (TABLOCKX) */');
    $bob->begin->blocks('INSERT INTO t /* WITH (TABLOCKX) */ SELECT max(k) + 1 FROM t');
    is $bob->locks('t'), 'OBJECT X WAIT', 'a hinted table lock comes before the intent lock of a scan';
    $ann->rollback;
    $bob->result;
    roll_back_all();
};

subtest "a queue's worker locks only the row that it takes" => sub {
    my $take = 'SELECT k FROM t WHERE g > 10 ORDER BY k LIMIT 1 FOR UPDATE SKIP LOCKED';
    is join(' ', map { $_->begin->run($take) } $ann, $bob, $cyd), '20 30 40', 'though an index could seek and sort';
    roll_back_all();
};

subtest "a driver's query gives up its locks with its last row" => sub {
    my $write = join ' ', '\\shell psql -Xq -h', $node->host, '-p', $node->port,
      q{-c "SET mssql_locks.lock_timeout = 0; DELETE FROM t WHERE k = 0"};
    my $script = "BEGIN;\nSELECT (SELECT 1 FROM t /* WITH (TABLOCK) */ LIMIT 1);\n$write\nCOMMIT;";
    my $report = $node->run_load(
        scripts      => [$script],
        clients      => 1,
        transactions => 1,
        options      => ['--protocol=extended'],
        may_fail     => 1);
    is $report->{stderr}, '', 'a writer is not held up while the transaction idles';
};

subtest 'a cursor that is planned again for another level stays what it was declared' => sub {
    $node->run('CLUSTER t USING t_pkey');
    my %uses = ('' => 'DELETE FROM t WHERE CURRENT OF c', SCROLL => 'FETCH PRIOR FROM c INTO n');
    for my $option (sort keys %uses) {
        $ann->run(<<~"SQL");
            CREATE OR REPLACE FUNCTION use_cursor() RETURNS int LANGUAGE plpgsql AS \$\$
                DECLARE c $option CURSOR FOR SELECT k AS k$option FROM t; n int;
                BEGIN OPEN c; MOVE c; FETCH c INTO n; $uses{$option}; RETURN n; END\$\$
            SQL
        for my $level ('snapshot', 'serializable') {
            is $ann->begin($level)->outcome('SELECT use_cursor()'), $option ? 10 : 20, "$uses{$option}, at $level";
            $ann->rollback;
        }
    }
};

subtest 'an index whose build has failed is not evaluated' => sub {
    is $ann->error_of('CREATE INDEX CONCURRENTLY broken ON t ((1 / (k - 20)))'), '22012', 'the build fails';
    is $ann->begin->error_of('UPDATE t SET k = k + 1 WHERE k = 20'), 'no error', 'the row at fault can be changed';
    is $ann->rollback->begin->error_of('DELETE FROM t'), 'no error', 'or deleted';
    $ann->rollback->run('DROP INDEX broken');
};

subtest 'escalation' => sub {
    $node->run(<<~'SQL');
        CREATE TABLE big (k int PRIMARY KEY, v int) PARTITION BY RANGE (k);
        CREATE TABLE low PARTITION OF big FOR VALUES FROM (1) TO (7001);
        CREATE TABLE high PARTITION OF big DEFAULT;
        INSERT INTO big SELECT n, 0 FROM generate_series(1, 7010) n;
        SELECT sys.enable_locking('big')
        SQL
    my $update = 'UPDATE big SET v = 1 WHERE k BETWEEN 1 AND 6500';
    check_locks(
        ['repeatable read'],
        [ big => 'SELECT count(*) FROM big WHERE k <= 6000',                   'OBJECT IS; KEY S x6000' ],
        [ big => 'SELECT count(*) FROM big; DELETE FROM big WHERE k = 1',      'OBJECT SIX; KEY X' ],
        [ big => 'DELETE FROM big WHERE k <= 3500; DELETE FROM big',           'OBJECT IX; KEY X x7010' ],
        [ big => 'INSERT INTO big SELECT n FROM generate_series(-6500, -1) n', 'OBJECT X' ],
        [ big => $update,                                                      'OBJECT X' ]);
    $bob->begin->run('DELETE FROM big WHERE k = 7010');
    check_locks(['read committed'], [ big => $update, 'OBJECT IX; KEY X x6500' ]);
    $bob->rollback->run("SELECT sys.enable_locking('big', 'AUTO')");
    $bob->begin->run('DELETE FROM big WHERE k = 7010');
    check_locks(['read committed'], [ big => $update, 'OBJECT IX; HOBT X' ]);
    $bob->rollback->run("SELECT sys.enable_locking('big', 'DISABLE')");
    check_locks(['read committed'], [ big => $update, 'OBJECT IX; KEY X x6500' ]);
};

subtest 'the trace' => sub {
    my $events = sub {
        $ann->begin($_[0])->run("SET LOCAL mssql_locks.trace = on; $_[1]");
        my $trace = $ann->run(<<~'SQL');
            SELECT CASE event WHEN 'lock_acquired' THEN '+' ELSE '-' END || resource_type || ' ' || request_mode
            FROM sys.lock_trace WHERE resource_type <> 'DATABASE' ORDER BY seq
            SQL
        $ann->rollback;
        return $trace;
    };
    is $events->('read uncommitted', 'TABLE t'), '+OBJECT Sch-S; -OBJECT Sch-S', 'a dirty read';
    is $events->('snapshot',         'TABLE t'), '+OBJECT Sch-S; -OBJECT Sch-S', 'a versioned read';
    is $events->('read committed',   'TABLE t'), '+OBJECT IS; +PAGE IS; -PAGE IS; -OBJECT IS', 'an unchanged page';
    is $events->('read committed', 'UPDATE t SET v = 1 WHERE k < 25 AND k + v = 20'),
      '+OBJECT IX; +PAGE IU; +KEY U; -KEY U; +KEY U; +PAGE IX; +KEY X', 'an update searches under U and converts';
};

# The anomalies, and the levels of SQL Server that allow each, are those of Martin Kleppmann's Hermitage
# (github.com/ept/hermitage, CC BY 4.0).
#
# Runs "a: SQL" and "b: SQL" in turn, putting a session's steps off while it waits. Returns what the reads saw, with
# each wait and error.
sub play {
    my ($level, @steps) = @_;
    $node->run('DELETE FROM h; INSERT INTO h VALUES (1, 10), (2, 20)');
    my %sessions = (a => $ann->begin($level), b => $bob->begin($level));
    my (%is_waiting, @seen);
    my $collect = sub {
        my ($name) = @_;
        my $result = $sessions{$name}->result;
        push @seen, $result if $result ne '';
        @steps = grep { !/^$name:/ } @steps if $sessions{$name}->error;
    };
    while (my ($next) = grep { !$is_waiting{ substr $steps[$_], 0, 1 } } 0 .. $#steps) {
        my ($name, $sql) = split /: /, splice(@steps, $next, 1), 2;
        $is_waiting{$name} = $sessions{$name}->blocks($sql);
        $is_waiting{$name} ? push @seen, 'wait' : $collect->($name);
        my $other = $name =~ tr/ab/ba/r;
        $collect->($other) if $is_waiting{$other} && !($is_waiting{$other} = $sessions{$other}->still_blocked);
    }
    roll_back_all();
    return "@seen";
}

subtest 'Hermitage' => sub {
    $node->run("CREATE TABLE h (k int PRIMARY KEY, v int); SELECT sys.enable_locking('h')");
    my $get = sub { "$_[0]: SELECT v FROM h WHERE k = $_[1]" };
    my $set = sub { "$_[0]: UPDATE h SET v = $_[2] WHERE k = $_[1]" };
    my $count = sub { "$_[0]: SELECT count(*) FROM h WHERE v > 25" };
    my $add = sub { "$_[0]: INSERT INTO h VALUES ($_[1], 30)" };

    # The outcomes are in the order of @LEVELS.
    for (
        [   'G0, dirty write',
            [ $set->('a', 1, 11), $set->('b', 1, 12), 'a: COMMIT', $get->('b', 1) ],
            [ ('wait 12') x 4, 'wait 40001', 'wait 12' ] ],
        [   'G1a, aborted read',
            [ $set->('a', 1, 11), $get->('b', 1), 'a: ROLLBACK' ],
            [ '11', 'wait 10', '10', 'wait 10', '10', 'wait 10' ] ],
        [   'G1b, intermediate read',
            [ $set->('a', 1, 11), $get->('b', 1), $set->('a', 1, 12), 'a: COMMIT' ],
            [ '11', 'wait 12', '10', 'wait 12', '10', 'wait 12' ] ],
        [   'G1c, circular information flow',
            [ $set->('a', 1, 11), $set->('b', 2, 22), $get->('a', 2), $get->('b', 1) ],
            [ '22 11', 'wait 40P01 20', '20 10', 'wait 40P01 20', '20 10', 'wait 40P01 20' ] ],
        [   'PMP, predicate-many-preceders',
            [ $count->('a'), $add->('b', 3), 'b: COMMIT', $count->('a'), 'a: COMMIT' ],
            [ ('0 1') x 4, '0 0', '0 wait 0' ] ],
        [   'P4, lost update',
            [ $get->('a', 1), $get->('b', 1), $set->('a', 1, 11), $set->('b', 1, 11), 'a: COMMIT' ],
            [ ('10 10 wait') x 3, '10 10 wait 40P01', '10 10 wait 40001', '10 10 wait 40P01' ] ],
        [   'G-single, read skew',
            [ $get->('a', 1), $set->('b', 1, 12), $set->('b', 2, 18), 'b: COMMIT', $get->('a', 2), 'a: COMMIT' ],
            [ ('10 18') x 3, '10 wait 20', '10 20', '10 wait 20' ] ],
        [   'G2-item, write skew',
            [ $get->('a', 2), $get->('b', 1), $set->('a', 1, 11), $set->('b', 2, 21) ],
            [ ('20 10') x 3, '20 10 wait 40P01', '20 10', '20 10 wait 40P01' ] ],
        [   'G2, anti-dependency cycle',
            [ $count->('a'), $count->('b'), $add->('a', 3), $add->('b', 4) ],
            [ ('0 0') x 5, '0 0 wait 40P01' ] ])
    {
        my ($anomaly, $steps, $outcomes) = @$_;
        is play($LEVELS[$_], @$steps), $outcomes->[$_], "$anomaly, at $LEVELS[$_]" for 0 .. $#LEVELS;
    }
};

done_testing();
