# Generated statements give the same results on enabled tables as on plain twins, at every level.
use strict;
use warnings;

use MssqlLocks::RandomSql;
use MssqlLocks::Test;
use Test::More;

my $seed = $ENV{MSSQL_LOCKS_SEED} // 1;
srand $seed;
my $node = start_server(autovacuum => 'off', jit => 'off');

my @tables = qw(keyed composite heap split secret large exotic);
my @keyed = qw(keyed split large exotic);

sub create_twins {
    for my $schema (qw(locked plain)) {
        $node->run(<<~"SQL");
            DROP SCHEMA IF EXISTS $schema CASCADE;
            CREATE SCHEMA $schema;
            SET search_path = $schema;
            CREATE TABLE shape (gone int, id int NOT NULL, a int, b text, c numeric, u bigint, big text);
            ALTER TABLE shape ALTER big SET STORAGE EXTERNAL;
            CREATE TABLE keyed (LIKE shape INCLUDING ALL, PRIMARY KEY (id), UNIQUE (u) INCLUDE (c));
            CREATE TABLE composite (LIKE shape INCLUDING ALL, side int DEFAULT 1, PRIMARY KEY (id, side));
            CREATE TABLE heap (LIKE shape INCLUDING ALL, UNIQUE (u));
            CREATE TABLE split (LIKE shape INCLUDING ALL, PRIMARY KEY (id)) PARTITION BY RANGE (id);
            CREATE TABLE split_low PARTITION OF split FOR VALUES FROM (MINVALUE) TO (100);
            CREATE TABLE split_rest PARTITION OF split DEFAULT PARTITION BY HASH (id);
            CREATE TABLE split_even PARTITION OF split_rest FOR VALUES WITH (MODULUS 2, REMAINDER 0);
            CREATE TABLE split_odd PARTITION OF split_rest FOR VALUES WITH (MODULUS 2, REMAINDER 1);
            CREATE TABLE secret (LIKE shape INCLUDING ALL, PRIMARY KEY (id));
            CREATE POLICY hide ON secret USING (id % 5 <> 0) WITH CHECK (true);
            ALTER TABLE secret ENABLE ROW LEVEL SECURITY;
            CREATE TABLE large (LIKE shape INCLUDING ALL, pad char(500) DEFAULT '', PRIMARY KEY (id))
                WITH (fillfactor = 25);
            CREATE TABLE exotic (LIKE shape INCLUDING ALL, PRIMARY KEY (id));
            CREATE INDEX ON exotic USING gin ((ARRAY[a, id % 20]));
            CREATE INDEX ON exotic USING gist (point(id, a));
            CREATE INDEX ON exotic USING spgist (b);
            CREATE INDEX ON exotic USING hash (a);
            CREATE INDEX ON exotic USING brin (u, c) WITH (pages_per_range = 1);
            CREATE INDEX ON exotic (b COLLATE "cs-x-icu") INCLUDE (a);
            CREATE INDEX ON exotic ((b::char(3)));
            CREATE INDEX ON keyed (a);
            CREATE INDEX ON keyed (lower(b));
            CREATE INDEX ON keyed (c) WHERE a > 5;
            CREATE INDEX ON keyed USING hash (b);
            CREATE INDEX ON composite (a DESC NULLS LAST, b);
            CREATE INDEX ON composite ((a + id));
            CREATE INDEX ON composite (c DESC);
            CREATE INDEX ON heap (a, id);
            CREATE INDEX ON heap (b);
            CREATE INDEX ON heap (id DESC);
            CREATE INDEX ON heap USING gin ((ARRAY[a, id % 20]));
            CREATE INDEX ON heap USING gist (point(id, a));
            CREATE INDEX ON split (a, b);
            CREATE INDEX ON split USING gist (point(id, a));
            CREATE INDEX ON large (a) INCLUDE (c);
            CREATE INDEX ON large (b text_pattern_ops);
            CREATE INDEX ON large USING brin (u) WITH (pages_per_range = 2);
            CREATE INDEX ON secret (b COLLATE "da-x-icu");
            CREATE INDEX ON secret (a NULLS FIRST, b DESC);
            SQL
        for my $table (@tables) {
            $node->run(<<~"SQL");
                INSERT INTO $table (gone, id, a, b, c, u, big)
                SELECT g, g, nullif(g * 5 % 13, 0), nullif(chr(97 + g % 6) || translate((g % 5)::text, '34', 'ha'), 'c2'), g % 40 / 2.0,
                       CASE WHEN g % 4 <> 0 THEN g * 2 END, repeat(g::text, CASE g % 50 WHEN 0 THEN 4000 ELSE 1 END)
                FROM generate_series(1, 300) g;
                ALTER TABLE $table DROP gone;
                SQL
            $node->run("ANALYZE $table") if length($table) % 2;
            $node->run("SELECT sys.enable_locking('$table', 'AUTO')") if $schema eq 'locked';
        }
        $node->run("GRANT USAGE ON SCHEMA $schema TO tester; GRANT ALL ON ALL TABLES IN SCHEMA $schema TO tester");
    }
}

$node->run('CREATE ROLE tester LOGIN; ALTER ROLE tester SET mssql_locks.escalation_threshold = 200;'
      . ' ALTER ROLE tester SET mssql_locks.escalation_interval = 250');
my %own = map { $_ => $node->session(user => 'tester', search_path => $_) } qw(locked plain);
my %other = map { $_ => $node->session(user => 'tester', search_path => $_) } qw(locked plain);
# The plain twins are read without indexes: PostgreSQL 17's B-tree returns rows that fail "a <= ANY (...)" when a row
# comparison bounds the same column.
$_->run('SET enable_indexscan = off; SET enable_bitmapscan = off') for $own{plain}, $other{plain};
my ($differences, $answers, $statements);

sub compare {
    my ($twins, $sql) = @_;
    my %outcome = map { $_ => $twins->{$_}->outcome($sql) . ' ' . ($twins->{$_}->tag // '') } qw(locked plain);
    my $failed = $twins->{plain}->error;
    ++$statements;
    ++$answers if !$failed && $outcome{plain} !~ /^(0\|NULL)? /;
    diag "seed $seed: $sql\nenabled: $outcome{locked}\nplain:   $outcome{plain}"
      if $outcome{locked} ne $outcome{plain} && ++$differences <= 3;
    return !$failed && !$twins->{locked}->error;
}

sub run_transaction {
    my ($level) = @_;
    # Locking levels read current data, as PostgreSQL's READ COMMITTED does when nobody else is writing.
    $own{locked}->begin($level);
    $own{plain}->begin($level eq 'snapshot' ? 'snapshot' : 'read committed');
    $_->run('SELECT 1') for values %own;
    compare(\%other, random_write(\@tables, \@keyed)) for 1 .. 4;
    $node->run('VACUUM ' . join ', ', map { "locked.$_" } @tables) if rand() < 0.2;

    for (1 .. 25) {
        my $is_write = rand() < 0.3;
        $_->run('SAVEPOINT step') for values %own;
        my $sql = $is_write ? random_write(\@tables, \@keyed) : random_query(@tables);
        # Under SNAPSHOT, FOR SHARE reads current data where PostgreSQL fails.
        $sql =~ s/ FOR (UPDATE|SHARE|KEY SHARE)// if $level eq 'snapshot';
        my $ending = compare(\%own, $sql) && rand() < 0.9 ? 'RELEASE step' : 'ROLLBACK TO step';
        $_->run($ending) for values %own;
    }
    my $ending = pick(qw(COMMIT COMMIT ROLLBACK));
    $_->run($ending) for values %own;
}

for my $level (@LEVELS) {
    ($differences, $answers, $statements) = (0, 0, 0);
    for my $round (0 .. run_length(12, 200) - 1) {
        create_twins() if $round % 20 == 0;
        run_transaction($level);
    }
    compare(\%own, "SELECT count(*), md5(string_agg(t::text, ',' ORDER BY t::text)) FROM $_ t") for @tables;
    is $differences, 0, "$level: $statements statements agree";
    cmp_ok $answers, '>', $statements / 2, "$level: most of them find rows";
}
is $node->run("SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type <> 'DATABASE'"), 0, 'no lock is left';

done_testing();
