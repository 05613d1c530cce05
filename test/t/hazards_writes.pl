# Where catching writes can go wrong: the mark, nested statements, foreign keys and index expressions.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(autovacuum => 'off');
my ($ann, $bob, $cyd) = $node->sessions(3);

sub given_schema {
    my ($sql, @enabled) = @_;
    $_->rollback for $ann, $bob, $cyd;
    $node->run("DROP SCHEMA public CASCADE; CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC; $sql");
    $node->run("SELECT sys.enable_locking('$_')") for @enabled;
}

my $table = 'CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (10, 0), (20, 0)';
my $loopback = sprintf <<'SQL', $node->host, $node->port;
CREATE EXTENSION postgres_fdw;
CREATE SERVER here FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '%s', port '%d', dbname 'postgres');
CREATE USER MAPPING FOR CURRENT_USER SERVER here
SQL

subtest 'a cache entry that is rebuilt unannounced stays wrapped, wherever that happens' => sub {
    # The rollback leaves the entry invalid, and the cast to the row type opens it.
    my $fickle = <<~'SQL';
        CREATE FUNCTION fickle(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
        BEGIN
            BEGIN PERFORM touch(); RAISE division_by_zero; EXCEPTION WHEN division_by_zero THEN END;
            RETURN n + 0 * pg_relation_size('t')::int;
        END $$;
        CREATE FUNCTION touch() RETURNS void LANGUAGE sql AS
            $$UPDATE pg_class SET reltuples = reltuples + 1 WHERE relname = 't'; SELECT$$
        SQL
    for (
        [ 'in a check',   'ALTER TABLE t ADD CHECK (fickle(v) >= 0)',   'INSERT INTO t VALUES (1, 0), (2, 0)' ],
        [ 'in a default', 'ALTER TABLE t ALTER v SET DEFAULT fickle(0)', "COPY t (k) FROM PROGRAM 'seq 2'" ],
        [ 'in RETURNING', '', 'INSERT INTO t VALUES (1, 0), (2, 0) RETURNING fickle(k)' ],
        [ 'in an upsert', '', 'INSERT INTO t VALUES (10, 0), (20, 0) ON CONFLICT (k) DO UPDATE SET v = fickle(t.k)' ])
    {
        my ($where, $preparation, $write) = @$_;
        given_schema("$table; $fickle; $preparation", 't');
        $ann->begin->run($write);
        is $ann->locks('t'), 'OBJECT IX; KEY X x2', $where;
    }
};

subtest 'a nested statement writes under its own hints, and may scan the heap' => sub {
    given_schema(<<~"SQL", 't');
        $table; CREATE EXTENSION pgstattuple;
        CREATE FUNCTION nested() RETURNS trigger LANGUAGE plpgsql AS \$\$
        BEGIN
            SELECT tuple_count INTO NEW.v FROM pgstattuple('t');
            UPDATE t SET v = 1 WHERE k = 10;
            RETURN NEW;
        END \$\$;
        CREATE TRIGGER nested BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION nested()
        SQL
    is $ann->begin->run('INSERT INTO t /* WITH (PAGLOCK) */ VALUES (1, 0) RETURNING v'), 2, 'the trigger has counted';
    is $ann->locks('t', pages => 1), 'OBJECT IX; PAGE X; KEY X', 'its update has locked a key, and the insert a page';
};

subtest 'rows that are routed to a foreign partition go in batches' => sub {
    given_schema(<<~"SQL", 'p');
        $loopback;
        CREATE TABLE remote (k int); CREATE SEQUENCE batches;
        CREATE FUNCTION counted() RETURNS trigger LANGUAGE plpgsql AS
            \$\$BEGIN PERFORM nextval('public.batches'); RETURN NULL; END\$\$;
        CREATE TRIGGER counted AFTER INSERT ON remote EXECUTE FUNCTION counted();
        CREATE TABLE p (k int) PARTITION BY LIST (k);
        CREATE FOREIGN TABLE far PARTITION OF p DEFAULT SERVER here OPTIONS (table_name 'remote', batch_size '10')
        SQL
    $ann->run("INSERT INTO $_ SELECT generate_series(1, 30)") for qw(p far);
    is $node->run('SELECT last_value FROM batches'), 6, 'through the root and directly';
    is $ann->error_of('WITH u AS (UPDATE p SET k = 0 WHERE k = 1 RETURNING k) INSERT INTO p /* WITH (PAGLOCK) */ TABLE u'),
      '55000', 'a hint is refused there even beside another write to the partition';

    $node->run('ALTER TABLE p DETACH PARTITION far');
    $ann->begin('serializable')->run('TABLE p');
    ok $bob->blocks("CREATE FOREIGN TABLE farther PARTITION OF p DEFAULT SERVER here OPTIONS (table_name 'remote')"),
      'a new foreign partition waits for a reader';
    $ann->commit;
    $bob->result;
};

subtest 'a reference that has not been checked yet is checked, however its row is updated' => sub {
    my $tables = 'CREATE TABLE parent (id int PRIMARY KEY); INSERT INTO parent VALUES (1);'
      . ' CREATE TABLE child (id int PRIMARY KEY, v int, parent int DEFAULT 9 REFERENCES parent';
    my $touch = <<~'SQL';
        CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS
            $$BEGIN IF pg_trigger_depth() < 3 THEN UPDATE child SET v = 1; END IF; RETURN NULL; END$$
        SQL
    given_schema("$tables DEFERRABLE INITIALLY DEFERRED); INSERT INTO child VALUES (1, 0, 1)", qw(parent child));
    for my $write ('INSERT INTO child VALUES (2, 0, 9)', 'UPDATE child SET parent = 9') {
        $ann->begin->run("$write; UPDATE child SET v = 1; UPDATE child SET v = 2");
        is $ann->error_of('COMMIT'), '23503', "deferred: $write";
    }
    $bob->begin->run('UPDATE parent SET id = 1');
    ok !$ann->blocks('BEGIN; UPDATE child SET v = 1; UPDATE child SET v = 2, parent = 1; COMMIT'),
      'a deferred one that stays the same waits for nobody';

    given_schema("$tables); $touch; CREATE TRIGGER \"A\" AFTER INSERT ON child FOR EACH ROW EXECUTE FUNCTION touch()",
        qw(parent child));
    is $ann->error_of('INSERT INTO child VALUES (1, 0, 9)'), '23503', 'by a trigger that fires before the check';

    given_schema("$tables ON DELETE SET DEFAULT); INSERT INTO child VALUES (1, 0, 1); $touch;"
          . ' CREATE TRIGGER touch AFTER DELETE ON parent FOR EACH ROW EXECUTE FUNCTION touch()', qw(parent child));
    is $ann->error_of('DELETE FROM parent'), '23503', 'by a trigger that fires after a cascade';
};

subtest "an index's function runs as the owner, under names that the user cannot choose" => sub {
    $node->run('CREATE ROLE keeper; CREATE ROLE clerk; CREATE SCHEMA mine AUTHORIZATION clerk');
    given_schema(<<~"SQL", 't');
        $table; ALTER TABLE t OWNER TO keeper; GRANT SELECT, DELETE ON t TO clerk;
        CREATE FUNCTION told(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
            \$\$BEGIN RAISE NOTICE '%', (SELECT current_setting('search_path') || ': ' || current_user); RETURN n; END\$\$;
        CREATE INDEX ON t (told(v))
        SQL
    $ann->begin->run('SET LOCAL ROLE clerk; SET LOCAL search_path = mine, public; SET LOCAL client_min_messages = notice');
    $ann->run('DELETE FROM t WHERE k = 10');
    is join('; ', map { $_->{message} } $ann->notices), 'pg_catalog, public, pg_temp: keeper', 'for a delete';
    is $ann->run("SELECT current_user, current_setting('search_path')"), 'clerk|mine, public', 'and for no longer';
};

subtest "a wait for an insertion that runs a user's function is seen, and can be a deadlock" => sub {
    given_schema(<<~"SQL", 't');
        $table;
        CREATE FUNCTION gated(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
            \$\$BEGIN IF n = 20 AND current_setting('application_name') = 'gated' THEN PERFORM pg_advisory_xact_lock(1); END IF;
            RETURN n; END\$\$;
        CREATE INDEX ON t (gated(k)); DELETE FROM t WHERE k = 20
        SQL
    $ann->begin('serializable')->run('SELECT FROM t WHERE gated(k) = 5; SELECT pg_advisory_xact_lock(1)');
    $cyd->begin->run('INSERT INTO t VALUES (20, 0)');
    $bob->begin->run("SET LOCAL application_name = gated; SET LOCAL deadlock_timeout = '1h'");
    ok $bob->blocks('INSERT INTO t VALUES (15, 0)'), 'the inserter is held up as it tests its gap';
    is $ann->outcome("SET LOCAL deadlock_timeout = '10ms'; SELECT FROM t WHERE gated(k) = 6"), '40P01',
      'a reader that waits for it closes a cycle';
    $ann->rollback;
    is $bob->result, '', 'and the inserter goes on';
};

done_testing();
