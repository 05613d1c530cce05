# A large read at READ COMMITTED takes no lock on a row that nobody has changed, and yet waits wherever one would.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(autovacuum => 'off', max_prepared_transactions => 2);
my ($reader, $holder, $neighbour, $third);

sub connect_all {
    ($reader, $holder, $neighbour, $third) = $node->sessions(4);
    $reader->run('SET mssql_locks.lock_timeout = 0');
}

# Some 50 pages. Each has rows of kind 1, which no read wants. Row 2500 lies far beyond those that are locked in full.
sub create_table {
    my ($key) = @_;
    $node->run(<<~"SQL");
        DROP TABLE IF EXISTS t;
        CREATE TABLE t (id int, kind int, n int, spot point, note text) WITH (fillfactor = 50);
        INSERT INTO t SELECT g, (g % 20 = 1)::int, g, point((g % 20 = 1)::int, g), '' FROM generate_series(1, 3000) g;
        @{[ $key && "ALTER TABLE t ADD PRIMARY KEY ($key)" ]};
        CREATE INDEX t_kind ON t (kind, n);
        CREATE INDEX t_spot ON t USING gist (spot);
        CREATE UNIQUE INDEX t_id ON t (id);
        SELECT sys.enable_locking('t');
        SQL
    $node->run('VACUUM ANALYZE t');
}

my $COUNT  = 'SELECT count(note) FROM t';
my $ROW    = 'id = 2500';
my $WANTED = 2850;
my %READS  = (
    'an index'      => [ 'SET LOCAL enable_bitmapscan = off', "$COUNT /* WITH (INDEX(t_kind)) */ WHERE kind = 0" ],
    'a bitmap'      => [ 'SET LOCAL enable_indexscan = off',  "$COUNT /* WITH (INDEX(t_kind)) */ WHERE kind = 0" ],
    'nearest first' => [ 'SET LOCAL enable_sort = off', <<~'SQL' ],
        SELECT count(note) FROM (SELECT note FROM t WHERE spot <@ box '(0, 0), (0, 3000)' ORDER BY spot <-> point(0, 0)) near
        SQL
);
my $COVERED = 'SELECT count(n) FROM t /* WITH (INDEX(t_kind)) */ WHERE kind = 0';

sub outcome_of {
    my ($setting, $statement) = @_;
    $reader->begin->run($setting);
    my $outcome = $reader->outcome($statement);
    $reader->rollback;
    return $outcome;
}

sub locks_taken {
    my ($setting, $statement) = @_;
    return outcome_of($setting, "EXPLAIN (ANALYZE) $statement") =~ /Locks Taken: (\d+)/ ? $1 : die "no plan for $statement";
}

sub all_wait {
    my ($why) = @_;
    is outcome_of(@{ $READS{$_} }), '55P03', "$_ waits for $why" for sort keys %READS;
}

sub none_waits {
    my ($when) = @_;
    for my $name (sort keys %READS) {
        is outcome_of(@{ $READS{$name} }), $WANTED, "$name has every row $when";
        cmp_ok locks_taken(@{ $READS{$name} }), '<', 40, 'and takes few locks';
    }
}

sub end_holder_and_writer {
    $holder->rollback;
    $third->result;
    $third->rollback;
}

sub write_on_every_page {
    $neighbour->begin->run("UPDATE t /* WITH (INDEX(t_kind)) */ SET n = -n WHERE kind = 1");
}

connect_all();
for my $key ('kind, id', '') {
    create_table($key);
    $READS{'the clustered index'} = [ 'SET LOCAL enable_bitmapscan = off', "$COUNT /* WITH (INDEX(t_pkey)) */ WHERE kind = 0" ];
    delete $READS{'the clustered index'} unless $key;
    my $resource = $key ? "sys.key_resource('t', 0, 2500)" : "(SELECT sys.rid_resource('t', ctid) FROM t WHERE $ROW)";
    my $page     = "(SELECT sys.page_resource('t', (ctid::text::point)[0]::int) FROM t WHERE $ROW)";

    subtest(($key ? 'a keyed table' : 'a heap') . ' with a writer on every page' => sub {
        write_on_every_page();
        none_waits('beside changes');

        $holder->begin->run("$COUNT /* WITH (XLOCK) */ WHERE $ROW");
        all_wait('XLOCK');
        is outcome_of('SELECT', $COVERED), $WANTED, 'a covered read does not' if $key;
        $holder->rollback;

        $holder->begin->run("$COUNT /* WITH (XLOCK, INDEX(t_kind)) */ WHERE kind = 0 AND n = 2500");
        is outcome_of('SELECT', $COVERED), '55P03', 'a covered read waits for its entry';
        $holder->rollback;

        $holder->begin->run("SELECT sys.lock_acquire($resource, 'X')");
        all_wait('a lock that was taken by hand');
        $holder->rollback;

        $holder->begin->run("$COUNT /* WITH (UPDLOCK) */ WHERE $ROW");
        none_waits('beside UPDLOCK');
        $holder->run("SAVEPOINT before; UPDATE t SET note = 'x' WHERE $ROW; ROLLBACK TO before");
        all_wait('the X of a change that was undone');
        $holder->rollback;

        $holder->begin('repeatable read')->run("$COUNT WHERE $ROW");
        ok $third->begin->blocks("UPDATE t SET note = 'x' WHERE $ROW"), 'a writer queues behind S';
        all_wait('its turn after that writer');
        end_holder_and_writer();

        $holder->begin('serializable')->run("$COVERED AND n > 2498 AND n < 2500");
        ok $third->begin->blocks("DELETE FROM t WHERE $ROW"), 'a writer has its row, and waits for an entry';
        all_wait('a row that is about to change');
        end_holder_and_writer();

        $holder->begin->run("SELECT FROM t WHERE $ROW FOR KEY SHARE");
        ok $third->begin->blocks("DELETE FROM t WHERE $ROW"), "a writer has its locks, and waits for PostgreSQL's";
        all_wait('that writer');
        is outcome_of('SELECT', $COVERED), '55P03', 'as does a covered read';
        end_holder_and_writer();

        $holder->begin->run("INSERT INTO t VALUES (0, 2); $COUNT /* WITH (XLOCK) */ WHERE id = 0");
        none_waits('beside XLOCK on another');
        $holder->rollback;

        $neighbour->rollback;
        $holder->begin->run("SELECT sys.lock_acquire($page, 'X')");
        all_wait('a page that was locked by hand');
        $holder->rollback;

        $holder->begin->run("UPDATE t /* WITH (PAGLOCK) */ SET note = 'x' WHERE id = 2501");
        all_wait('a page on which another row has changed');
        $holder->rollback;

        $holder->begin->run("SELECT sys.lock_acquire($resource, 'X', owner => 'Session'); COMMIT");
        all_wait("a session's lock");
        $holder->run('DISCARD ALL');
    });
}

subtest 'a cursor that rests on a page' => sub {
    write_on_every_page();
    $reader->begin->run(<<~'SQL');
        SET LOCAL enable_bitmapscan = off;
        DECLARE resting NO SCROLL CURSOR FOR SELECT id, note FROM t /* WITH (INDEX(t_kind)) */ WHERE kind = 0;
        MOVE 2373 resting
        SQL
    is $reader->run('FETCH resting'), '2499|', 'is before the row';
    $holder->begin->run("$COUNT /* WITH (XLOCK) */ WHERE $ROW");
    is $reader->outcome('FETCH resting'), '55P03', 'and waits for an XLOCK that has come meanwhile';
    $_->rollback for $reader, $holder, $neighbour;
};

subtest 'a scan by page' => sub {
    my $scan = "$COUNT /* WITH (INDEX(0), READPAST%s) */ WHERE id %% 500 = 0";
    write_on_every_page();
    for my $held (0, 1) {
        $holder->begin->run("$COUNT /* WITH (XLOCK) */ WHERE $ROW") if $held;
        for my $hint ('', ', UPDLOCK') {
            is outcome_of('SELECT', sprintf $scan, $hint), 6 - $held, "READPAST$hint skips $held of the rows";
        }
        cmp_ok locks_taken('SELECT', sprintf $scan, ''), '<', 40, 'with few locks';
    }
    is outcome_of('SELECT', "$COUNT /* WITH (INDEX(t_kind), PAGLOCK) */ WHERE kind = 0"), '55P03', 'PAGLOCK waits for IX';
    $_->rollback for $holder, $neighbour;
};

subtest 'entries that are ruled out' => sub {
    $node->run(<<~'SQL');
        CREATE TABLE pair (a int, b int, c int, note text, PRIMARY KEY (a, b)) WITH (fillfactor = 20);
        INSERT INTO pair SELECT g / 4, g % 4, g, '' FROM generate_series(0, 3999) g;
        CREATE INDEX pair_c ON pair (c, b);
        SELECT sys.enable_locking('pair');
        SQL
    $node->run('VACUUM ANALYZE pair');
    my $most = 'SELECT count(note) FROM pair /* WITH (INDEX(%s)) */ WHERE %s >= 0 AND b < 3';
    $reader->begin('repeatable read')->run('SET LOCAL enable_bitmapscan = off; SET LOCAL mssql_locks.escalation_threshold = 9999');
    is $reader->run(sprintf $most, 'pair_pkey', 'a'), 3000, 'a walk passes them by';
    is $holder->run('SELECT count(*), min(b) FROM pair /* WITH (XLOCK, READPAST, INDEX(0)) */'), '1000|3', 'and locks the others';
    $reader->rollback;

    my @read = ('SET LOCAL enable_bitmapscan = off', sprintf $most, 'pair_c', 'c');
    $neighbour->begin->run('UPDATE pair /* WITH (INDEX(0)) */ SET note = c WHERE b = 3');
    is outcome_of(@read), 3000, 'a change of another column is not waited for';
    cmp_ok locks_taken(@read), '<', 100, 'and few entries are locked';
    $neighbour->rollback;
    for my $statement (
        'DELETE FROM pair WHERE c = 3503',
        'UPDATE pair SET b = 4 WHERE c = 3503',
        'INSERT INTO pair VALUES (900, 4, 3600)',
        'SELECT FROM pair /* WITH (XLOCK, INDEX(pair_c)) */ WHERE c = 3503')
    {
        $node->run('VACUUM pair');
        $holder->begin->run($statement);
        is outcome_of(@read), '55P03', "one is waited for after $statement";
        is outcome_of($read[0], sprintf $most, 'pair_pkey', 'a'), '55P03', 'and so is its key';
        $holder->rollback;
    }
};

subtest "a writer that waits in an index's function" => sub {
    $node->run(<<~'SQL');
        CREATE FUNCTION gate(text) RETURNS text IMMUTABLE LANGUAGE plpgsql
            AS $$BEGIN IF $1 = 'x' THEN PERFORM pg_advisory_xact_lock(1); END IF; RETURN $1; END$$;
        CREATE INDEX t_gate ON t (gate(note));
        SQL
    $holder->begin->run('SELECT pg_advisory_xact_lock(1)');
    ok $third->begin->blocks("UPDATE t SET note = 'x' WHERE $ROW"), 'has not changed its row';
    all_wait('it');
    end_holder_and_writer();
};

subtest 'a prepared transaction' => sub {
    $holder->begin->run("$COUNT /* WITH (XLOCK) */ WHERE $ROW; PREPARE TRANSACTION 'held'");
    all_wait('its XLOCK');
    $node->restart;
    connect_all();
    all_wait('that after a restart');
    $holder->run("COMMIT PREPARED 'held'");
    none_waits('afterwards');
};

done_testing();
