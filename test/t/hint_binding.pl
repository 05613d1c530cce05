# A hint reaches its own table reference and no other, in every shape of query and wherever the query runs.
#
# Each reference reads one key, and is marked with it: "t{3}". The marks take turns at being UPDLOCK, and the update
# locks that remain tell which references got the hint.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $HINT = '/* WITH (UPDLOCK) */';

my $node = start_server();
my $session = $node->session;
$node->run(<<~'SQL');
    CREATE TABLE t (k int PRIMARY KEY, v int);
    INSERT INTO t SELECT n, n FROM generate_series(1, 9) AS n;
    SELECT sys.enable_locking('t');
    CREATE TABLE plain (k int PRIMARY KEY, v int);
    INSERT INTO plain VALUES (1, 1);
    CREATE VIEW over_t AS TABLE t;
    CREATE FUNCTION value_of(wanted int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN v FROM t WHERE k = wanted; END';
    SQL

my $KEY_LOCKS = "SELECT resource_description FROM sys.dm_tran_locks WHERE resource_type = 'KEY' AND request_mode = 'U'";
my %key_of = map {
    $session->run("BEGIN; SELECT sys.lock_acquire(sys.key_resource('t', $_), 'U'); $KEY_LOCKS; ROLLBACK") => $_
} 1 .. 9;

# The keys on which the statements leave update locks, or the error.
sub keys_locked_by {
    my ($sql) = @_;
    my $locks = $session->outcome("BEGIN; $sql\n; $KEY_LOCKS");
    my $error = $session->error;
    $session->run('ROLLBACK; DEALLOCATE ALL');
    return $error ? $error->{message} : join ' ', sort map { $key_of{$_} } split /; /, $locks;
}

sub check_marks {
    my ($template, $name) = @_;
    my @marks = $template =~ /\{(\d)\}/g;
    my @found = map {
        my $chosen = $_;
        keys_locked_by($template =~ s/\{(\d)\}/$1 == $chosen ? " $HINT" : ''/ger)
    } @marks;
    is_deeply \@found, \@marks, $name or diag $template;
    return;
}

my @QUERIES = (
    'SELECT v FROM t{1} WHERE k = 1',
    'SELECT a.v FROM t{1} a, public.t b{2}, ONLY t AS c (n, m){3}, ONLY (t){4} WHERE (a.k, b.k, n, t.k) = (1, 2, 3, 4)',
    'SELECT a.v FROM "t" *{1} a, U&"!0074" UESCAPE \'!\'{2}, postgres.public.t{3} c WHERE (a.k, t.k, c.k) = (1, 2, 3)',
    'SELECT a.v FROM t a{1} JOIN (t b{2} CROSS JOIN t c{3}) ON b.k = 2 AND c.k = 3 WHERE a.k = 1',
    'SELECT a.v + b.v FROM t a{1} LEFT JOIN t b{2} ON b.k = 2 WHERE a.k = 1',
    'SELECT (SELECT v FROM t{1} WHERE k = 1) FROM t{2} WHERE k = 2 AND EXISTS (SELECT FROM t{3} WHERE k = 3)',
    'SELECT t.v FROM (SELECT v FROM t{1} WHERE k = 1) a, t{2}, LATERAL (SELECT FROM t{3} WHERE k = 3) b WHERE k = 2',
    'SELECT v FROM t{1} WHERE k = 1 UNION SELECT v FROM t{2} WHERE k = 2 EXCEPT SELECT v FROM t{3} WHERE k = 3',
    '(SELECT v FROM t{1} WHERE k = 1) UNION ALL (SELECT v FROM t{2} WHERE k = 2)',
    '(SELECT (SELECT v FROM t{1} WHERE k = 1) FROM t{2} WHERE k = 2)',
    'WITH a AS (SELECT v FROM t{1} WHERE k = 1), b AS MATERIALIZED (SELECT t.v FROM a, t{2} WHERE k = 2)'
      . ' SELECT t.v FROM b, a, t{3} WHERE k = 3',
    'WITH RECURSIVE a AS (SELECT v FROM b UNION SELECT t.v FROM a, t{1} WHERE k = 1),'
      . ' b AS (SELECT v FROM t{2} WHERE k = 2) SELECT v FROM a',
    'WITH t AS (SELECT v FROM t{1} WHERE k = 1) SELECT b.v FROM t, public.t b{2} WHERE k = 2',
    'SELECT ((1, 1) = (SELECT k, v FROM t{1} WHERE k = 1))::int + ((2, 2) IN (SELECT k, v FROM t{2} WHERE k = 2))::int',
    'SELECT ((SELECT v FROM t{1} WHERE k = 1) NOT IN (SELECT v FROM t{2} WHERE k = 2))::int',
    'SELECT ((SELECT v FROM t{1} WHERE k = 1) BETWEEN 0 AND (SELECT v FROM t{2} WHERE k = 2))::int',
    'SELECT max(v) FROM t{1} WHERE k = 1 HAVING 0 < ALL (SELECT v FROM t{2} WHERE k = 2)'
      . ' ORDER BY (SELECT v FROM t{3} WHERE k = 3) LIMIT (SELECT v FROM t{4} WHERE k = 4)',
    'SELECT n + m FROM unnest(ARRAY(SELECT v FROM t{1} WHERE k = 1)) n,'
      . ' (VALUES (0), ((SELECT v FROM t{2} WHERE k = 2))) AS list (m)',
    'SELECT a.v FROM over_t a{1}, over_t b{2}, t{3} WHERE (a.k, b.k, t.k) = (1, 2, 3)',
    'SELECT value_of(2) FROM t{1} WHERE k = 1',
    "/* app='t $HINT' */ SELECT length('é t $HINT' || E'\\' t $HINT' || \$q\$t $HINT\$q\$) AS \"t $HINT\""
      . " -- FROM t $HINT\r\nFROM t /* the table */{1} /*+ SeqScan(t) */ WHERE k = 1",
);

my $FUNCTION = 'CREATE FUNCTION f() RETURNS SETOF int LANGUAGE';
my $PREPARE = 'PREPARE p AS %s; SAVEPOINT s; EXECUTE p; ROLLBACK TO s';
my %PLACES = (
    'a plain query'           => '%s',
    'one of several'          => "SELECT 'ü' FROM t /* WITH (NOLOCK) */; %s; SELECT v FROM t WHERE k = 9",
    'a prepared statement'    => "$PREPARE; EXECUTE p",
    'one that is replanned'   => "$PREPARE; SET LOCAL search_path = pg_catalog, public, sys; EXECUTE p",
    'EXPLAIN ANALYZE'         => 'EXPLAIN ANALYZE %s; SELECT v FROM t WHERE k = 9',
    'EXPLAIN ANALYZE EXECUTE' => "$PREPARE; DISCARD PLANS; EXPLAIN ANALYZE EXECUTE p",
    'COPY'                    => 'COPY (%s) TO STDOUT',
    'DECLARE'                 => 'DECLARE c CURSOR FOR %s; FETCH ALL c',
    'CREATE TABLE AS'         => 'CREATE TEMP TABLE result AS %s',
    'a view'                  => 'CREATE VIEW hinted AS SELECT count(q) FROM (%s) AS q; TABLE hinted',
    'an SQL function'         => "$FUNCTION sql AS \$f\$SELECT v FROM t WHERE k = 9; %s\$f\$; SELECT f()",
    'an inlined SQL function' => "$FUNCTION sql STABLE AS \$f\$%s\$f\$; SELECT * FROM f()",
    'RETURN QUERY'            => "$FUNCTION plpgsql AS \$f\$BEGIN RETURN QUERY %s; END\$f\$; SELECT f()",
    'a PL/pgSQL loop'         => 'DO $f$DECLARE x int; BEGIN FOR x IN %s LOOP END LOOP; END$f$',
    'a PL/pgSQL cursor'       => 'DO $f$DECLARE c CURSOR FOR %s; BEGIN FOR x IN c LOOP END LOOP; END$f$',
    'a PL/pgSQL assignment'   => 'DO $f$DECLARE x int[]; BEGIN x := ARRAY(%s); END$f$',
    'a PL/pgSQL expression'   => 'DO $f$DECLARE x int = (SELECT sum(n) FROM (%s) AS q (n)); BEGIN END$f$',
    'PL/pgSQL\'s EXECUTE'     => 'DO $f$BEGIN EXECUTE $e$%s$e$; END$f$',
);

for my $place (sort keys %PLACES) {
    subtest $place => sub { check_marks(sprintf($PLACES{$place}, $QUERIES[$_]), "query $_") for 0 .. $#QUERIES };
}

check_marks($_, $_) for (
    'INSERT INTO t SELECT a.k + 10, (SELECT v FROM t{1} WHERE k = 1) FROM t a{2} WHERE k = 2',
    'INSERT INTO plain SELECT 1, v FROM t{1} WHERE k = 1 ON CONFLICT (k)'
    . ' DO UPDATE SET v = (SELECT v FROM t{2} WHERE k = 2) RETURNING (SELECT v FROM t{3} WHERE k = 3)',
    'UPDATE t SET (k, v) = (SELECT 9, v FROM t{1} WHERE k = 1) FROM t b{2} WHERE t.k = 9 AND b.k = 2',
    'DELETE FROM t USING t b{1} WHERE t.k = 9 AND b.k = 1 AND EXISTS (SELECT FROM t{2} WHERE k = 2)',
    'MERGE INTO t USING (SELECT v FROM t{1} WHERE k = 1) s ON k = 9'
    . ' WHEN MATCHED THEN UPDATE SET v = (SELECT v FROM t{2} WHERE k = 2)',
    'WITH gone AS (DELETE FROM plain USING t{1} WHERE t.k = 1 RETURNING t.v) SELECT FROM gone, t{2} WHERE k = 2',
    'SELECT v INTO TEMP result FROM t{1} WHERE k = 1',
    'SELECT FROM plain, t{1} WHERE t.k = 1 FOR UPDATE OF plain',
    'DO $$DECLARE d CURSOR (p int, q int) FOR SELECT v FROM t{1} WHERE k = 1;'
    . ' BEGIN FOR r IN d (0, (SELECT v FROM t{2} WHERE k = 2)) LOOP END LOOP; END$$',
    'DO $$DECLARE x int; BEGIN SELECT v INTO x FROM t{1} WHERE k = 1; PERFORM FROM t{2} WHERE k = 2;'
    . ' x = v FROM t{3} WHERE k = 3; IF (SELECT true FROM t{4} WHERE k = 4) THEN END IF; END$$',
);

my $ALL_KEYS = join ' ', 1 .. 9;
is keys_locked_by($_), $ALL_KEYS, $_ for (
    "TABLE t $HINT",
    "COPY t $HINT TO STDOUT",
    "SELECT FROM t TABLESAMPLE system (100) REPEATABLE (1) $HINT",
    "SELECT FROM t -- WITH (UPDLOCK)",
    "SELECT FROM t/*with(\r\n\trowlock\r\n\tUpdLock\r\n)*/",
    "SELECT FROM t /* WITH (ROWLOCK) */ a /* WITH (UPDLOCK, INDEX(t_pkey), FORCESEEK) */",
    "DO \$\$DECLARE x int; BEGIN SELECT sum(v) INTO x FROM t $HINT; END\$\$",
    "DO \$\$DECLARE x int; BEGIN SELECT sum(v) FROM t $HINT INTO x; END\$\$",
);
is keys_locked_by($_), $ALL_KEYS, $_ for (
    "SELECT FROM t AS a\n  /*\n  [7823 - Severity HIGH - It doesn't take an INDEX [or so].]\n  WITH(UPDLOCK)\n  */",
    "SELECT FROM t /* [7823\xc2\xa0- Severity HIGH] WITH (UPDLOCK) */",
    "SELECT FROM t /* [7823 - Severity HIGH - [a] \"b] WITH\xc2\xa0(UPDLOCK) */",
    "WITH a AS (TABLE t), b AS (TABLE a) SELECT count(*) FROM b $HINT, a",
    "WITH a AS MATERIALIZED (TABLE over_t) SELECT (SELECT count(*) FROM a $HINT)",
    "CREATE VIEW hinted AS WITH a AS (TABLE over_t) TABLE a $HINT; TABLE hinted",
    "CREATE RECURSIVE VIEW hinted (k) AS SELECT k FROM t $HINT UNION SELECT k FROM hinted; TABLE hinted",
    "CREATE VIEW hinted AS TABLE t $HINT; $FUNCTION sql STABLE AS 'SELECT k FROM hinted'; SELECT FROM f()",
    "CREATE VIEW hinted AS TABLE over_t $HINT; $FUNCTION sql STABLE AS 'SELECT k FROM hinted'; SELECT FROM f()",
    "CREATE VIEW hinted AS TABLE over_t $HINT; $FUNCTION sql STABLE BEGIN ATOMIC SELECT k FROM hinted; END; SELECT FROM f()",
    "$FUNCTION sql STABLE AS 'WITH t AS (TABLE t) SELECT k FROM t $HINT'; SELECT FROM f()",
    "DO \$\$DECLARE r t; BEGIN FOR r IN SELECT * FROM t $HINT LOOP END LOOP; END\$\$",
    "DO \$\$DECLARE x int := sum(v) FROM t -- WITH (UPDLOCK)\n; BEGIN END\$\$",
    "DO \$\$BEGIN RAISE DEBUG '% %', count(*) FROM t $HINT, 1; END\$\$",
    "DO \$\$BEGIN CASE 9 WHEN (SELECT count(*) FROM t $HINT) THEN END CASE; END\$\$",
    "$FUNCTION plpgsql AS 'BEGIN RETURN QUERY SELECT k FROM t $HINT; END'; SELECT f()",
);

# "@" stands for the hint, on the reference "a".
my $NAMED = '/* TABLE HINT (a, UPDLOCK) */';
my ($ONE, $TWO) = map {"SELECT a.v FROM t a, t b WHERE (a.k, b.k) = ($_, 9)"} 1, 2;
my ($PERFORM_ONE, $PERFORM_TWO) = map {s/SELECT/PERFORM/r} $ONE, $TWO;
is keys_locked_by(s/@/$NAMED/r), '1', $_ for (
    "@ $ONE; $TWO",
    "$TWO; @ $ONE; $TWO",
    "$ONE @; $TWO",
    "SELECT ';', '$NAMED' AS \"; --\"; $TWO; /* ; */ @ -- ;\n $ONE",
    "@ EXPLAIN ANALYZE $ONE; $TWO",
    "@ COPY ($ONE) TO STDOUT; $TWO",
    "@ PREPARE p AS $ONE; $TWO; DISCARD PLANS; EXECUTE p",
    "@ CREATE VIEW hinted AS $ONE; TABLE hinted",
    "$FUNCTION sql AS \$\$ $TWO; @ $ONE; $TWO \$\$; SELECT f()",
    "$FUNCTION sql STABLE AS \$\$ $ONE; @ \$\$; SELECT FROM f()",
    "DO \$\$BEGIN $PERFORM_TWO; @ $PERFORM_ONE; $PERFORM_TWO; END\$\$",
    "DO \$\$BEGIN $PERFORM_ONE @; $PERFORM_TWO; END\$\$",
    "DO \$\$DECLARE x int; BEGIN $ONE INTO x @; $TWO INTO x; END\$\$",
    "DO \$\$BEGIN @ IF EXISTS ($ONE) THEN $PERFORM_TWO; END IF; END\$\$",
    "DO \$\$BEGIN IF EXISTS ($TWO) THEN @ $PERFORM_ONE; END IF; END\$\$",
    "-- TABLE HINT (\"a\" UPDLOCK)\n\n$ONE",
    "$ONE /* OPTION (RECOMPILE, TABLE HINT ([A], UPDLOCK, INDEX(t_pkey)), TABLE HINT (b, NOLOCK)) */",
    "/*+ SeqScan(b) TABLE HINT(a, UPDLOCK) */ $ONE",
);
is keys_locked_by("/* TABLE HINT (public.t, UPDLOCK) */ $ONE"), '1 9', 'a table\'s name reaches each reference to it';
is keys_locked_by("/* TABLE HINT (t, UPDLOCK) */ SELECT FROM t a, over_t t WHERE (a.k, t.k) = (1, 2)"), '2',
  'unless it is an alias';
for my $chosen (1 .. 3) {
    my $body = join '', map { 'n := n + 1; PERFORM FROM (SELECT n) AS s (k) NATURAL JOIN t' . ($_ == $chosen ? $HINT : '') . ';' } 1 .. 3;
    is keys_locked_by("DO \$\$DECLARE n int = 0; BEGIN /* PERFORM FROM t; */ $body END\$\$"), $chosen,
      "of three statements that are alike, number $chosen has the hint";
}
is keys_locked_by('SELECT FROM t /*+ WITH (UPDLOCK) */'), '', 'a comment of pg_hint_plan\'s is left alone';
is keys_locked_by("CREATE PROCEDURE update_all() LANGUAGE sql AS ''; DO \$\$BEGIN $_; END\$\$"), '', "prose beside a command: $_"
  for (
    '/* We use TABLE HINT (t, UPDLOCK) below. */ LOCK TABLE t',
    'CALL update_all() /* with (tax) */',
    "CALL update_all() -- WITH (UPDLOCK) was here\n",
  );
is keys_locked_by("DO \$\$BEGIN /* TABLE HINT (t, UPDLOCK) */ $_; END\$\$"), 'table hint would be lost in PL/pgSQL',
  "a hint before a command is refused: $_"
  for 'CREATE VIEW hinted AS TABLE t', "COPY t /* ROWLOCK */ TO '/dev/null'";

# Wherever a hint is put, it takes a lock or raises an error.
sub check_every_gap {
    my ($sql) = @_;
    my @words = split ' ', $sql;
    my @variants = map { "@words[0 .. $_] $HINT @words[$_ + 1 .. $#words]" } 0 .. $#words;
    my @dropped = grep { keys_locked_by($_) eq '' } @variants;
    is keys_locked_by($sql) . join("\n", @dropped), '', "no hint is dropped from: $sql";
    return;
}
check_every_gap(s/\{\d\}//gr) for grep { !/\Q$HINT/ } @QUERIES;
check_every_gap("DO \$\$ DECLARE x int ; r t ; a int [ ] ; c refcursor ; $_ END \$\$") for (
    'y int DEFAULT v FROM t WHERE k = 1 ; z int := max ( v ) FROM t ; BEGIN',
    'd CURSOR ( p int , q int ) FOR TABLE t ; BEGIN OPEN d ( p := 1 , q := max ( v ) FROM t ) ; MOVE d ;',
    'd CURSOR ( p int ) FOR SELECT v FROM t WHERE true ; BEGIN FOR e IN d ( max ( v ) FROM t ) LOOP END LOOP ;',
    'BEGIN SELECT k , v INTO STRICT x , r . v FROM t WHERE k = 1 ; SELECT * FROM t INTO r ;',
    'BEGIN a [ 1 ] := 1 ; r . v = max ( v ) FROM t ; ASSERT true FROM t LIMIT 1 , 0 ;',
    'BEGIN IF false THEN NULL ; ELSIF max ( v ) > 0 FROM t THEN PERFORM FROM t , t u ; END IF ;',
    'BEGIN CASE max ( v ) FROM t WHEN 9 THEN PERFORM CASE WHEN true THEN 1 ELSE 2 END FROM t ; END CASE ;',
    'BEGIN << l >> FOR i IN min ( v ) FROM t .. max ( v ) FROM t BY max ( v ) FROM t LOOP END LOOP l ;',
    'BEGIN WHILE max ( v ) > 0 FROM t LOOP EXIT WHEN max ( v ) > 0 FROM t ; END LOOP ;',
    'BEGIN FOREACH x IN ARRAY array_agg ( v ) FROM t LOOP END LOOP ;',
    'BEGIN OPEN c NO SCROLL FOR SELECT v FROM t ; FETCH RELATIVE 1 FROM c INTO x ;',
    q{BEGIN EXECUTE 'SELECT(1)' FROM t LIMIT 1 INTO x USING max ( v ) FROM t , min ( v ) FROM t ;},
    q{BEGIN RAISE DEBUG '%' , max ( v ) FROM t USING DETAIL = max ( v ) FROM t , HINT = min ( v ) FROM t ;},
    'BEGIN PERFORM 1 / 0 ; EXCEPTION WHEN division_by_zero THEN PERFORM FROM t JOIN t u USING ( k ) ;',
);

$node->run(<<~"SQL");
    CREATE FUNCTION inlined() RETURNS SETOF t LANGUAGE sql STABLE AS 'SELECT * FROM t $HINT';
    CREATE SCHEMA private;
    CREATE VIEW private.over_t AS TABLE t;
    CREATE FUNCTION as_owner() RETURNS SETOF t LANGUAGE sql STABLE SECURITY DEFINER
        AS 'SELECT * FROM private.over_t $HINT WHERE k = 1';
    CREATE ROLE visitor;
    SQL
is keys_locked_by('SELECT FROM inlined() WHERE k = 4'), '4', 'a function with a hint is still inlined';
is keys_locked_by('SET ROLE visitor; SELECT FROM as_owner(); RESET ROLE'), '1',
  'a hint in a SECURITY DEFINER function needs no privilege of the caller\'s';

like $session->run("EXPLAIN (COSTS OFF) SELECT FROM t a, t b /* WITH (XLOCK) */ WHERE (a.k, b.k) = (1, 2)"),
  qr/ on t b;(?:(?! on t a).)*XLOCK/, 'EXPLAIN shows a hint with its reference';

done_testing;
