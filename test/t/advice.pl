# sys.lock_advice, sys.enable_locking_in_schema(), and the overloads of the application lock functions.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
my $session = $node->session;

# The advice after this SQL, which is then undone.
sub advice_after {
    my ($sql) = @_;
    $session->run("BEGIN; SET LOCAL check_function_bodies = off; $sql");
    my $advice = $session->run(q{SELECT object || ': ' || problem FROM sys.lock_advice});
    $session->run('ROLLBACK');
    return $advice;
}

sub routine { return "CREATE FUNCTION f() RETURNS void LANGUAGE plpgsql $_[1] AS \$\$BEGIN $_[0]; END\$\$" }

$node->run(<<~'SQL');
    CREATE SCHEMA other;
    CREATE TABLE t (k int PRIMARY KEY, j int, UNIQUE (k, j));
    CREATE TABLE plain (k int PRIMARY KEY);
    CREATE TABLE other.plain (k int);
    CREATE TABLE split (k int) PARTITION BY LIST (k);
    CREATE TABLE split_a PARTITION OF split DEFAULT;
    CREATE VIEW over_plain AS SELECT (SELECT max(k) FROM plain) FROM t;
    CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
    SELECT sys.enable_locking('t');
    SQL

my $forgotten = 'public.plain: not enabled';
for (
    [ 'PERFORM FROM t /* WITH (UPDLOCK) */', '' ],
    [ 'PERFORM FROM plain p /* WITH (UPDLOCK) */', $forgotten ],
    [ 'PERFORM FROM t, "plain" AS p /* NOLOCK */ WHERE true', $forgotten ],
    [ '/* TABLE HINT (p, XLOCK) */ UPDATE plain p SET k = 1', $forgotten ],
    [ 'PERFORM FROM over_plain /* WITH (HOLDLOCK) */', $forgotten ],
    [ 'PERFORM FROM other.plain /* WITH (UPDLOCK) */', 'other.plain: not enabled' ],
    [ 'PERFORM FROM split_a /* WITH (UPDLOCK) */', 'public.split: not enabled' ],
    [ 'PERFORM FROM plain /* WITH (FORCESEEK) */', '' ],
    [ q{PERFORM 'plain /* WITH (UPDLOCK) */' FROM plain WHERE true -- WITH (UPDLOCK) was here} . "\n", '' ],
    [ 'PERFORM FROM plain p (a) /* WITH (UPDLOCK) */', $forgotten ],
    [ 'PERFORM FROM ONLY (plain) TABLESAMPLE system (1) REPEATABLE (2) /* WITH (UPDLOCK) */', $forgotten ],
    [ 'PERFORM FROM t JOIN t u ON CASE WHEN true THEN true END, plain /* WITH (UPDLOCK) */', $forgotten ],
    [ 'PERFORM extract(year FROM d /* with (tz) */)', '' ],
    [ "LOCK TABLE plain -- NOWAIT\n; TRUNCATE TABLE plain /* WITH (PARTITIONS (1)) */", '' ],
    [ 'PERFORM FROM t /* WITH (UPDLOK) */', 'public.f: bad hint' ],
    [ 'PERFORM FROM t /* WITH (NOLOCK, XLOCK) */', 'public.f: bad hint' ],
    [ 'DELETE FROM t /* WITH (NOLOCK) */', 'public.f: bad hint' ],
    [ 'PERFORM FROM t WHERE k = 1 /* WITH (UPDLOCK) */', 'public.f: bad hint' ],
    [ '/* TABLE HINT (u, XLOCK) */ PERFORM FROM t', 'public.f: bad hint' ],
    [ "PERFORM FROM t --WITH (NOLOCK)\n", 'public.f: line comment hint' ],
    [ q{PERFORM FROM t /* WITH (UPDLOCK) */ WHERE 'unterminated}, '' ],
  )
{
    is advice_after(routine($_->[0], '')), $_->[1], $_->[0];
}
is advice_after(routine('PERFORM FROM plain /* UPDLOCK */', 'SET search_path = other, public')),
  'other.plain: not enabled', "a routine's own search_path";
is advice_after("SET LOCAL mssql_locks.line_comment_hints = off; " . routine("PERFORM FROM plain --NOLOCK\n", '')),
  'public.f: line comment hint', 'a hint that is switched off needs no table enabled';
is advice_after('CREATE VIEW v AS TABLE plain /* WITH (NOLOCK) */'), $forgotten, 'a hint in a view';
is advice_after('CREATE VIEW v AS SELECT FROM t "mssql(NOLOK) t"'), 'public.v: bad hint', 'a garbled hint in a view';
is advice_after('ALTER TABLE plain ADD FOREIGN KEY (k) REFERENCES t'), $forgotten, 'a plain child';
is advice_after('ALTER TABLE t ADD FOREIGN KEY (k) REFERENCES plain'), $forgotten, 'a plain parent';

my $child = "CREATE TABLE c (a int, b int, x int, FOREIGN KEY (a, b) REFERENCES t (k, j)); SELECT sys.enable_locking('c')";
is advice_after("$child; CREATE INDEX ON c $_"), 'public.c: unindexed foreign key', "an index on $_ does not serve"
  for '(x, a, b)', '(a)', '(a) INCLUDE (b)', '(a, b) WHERE x > 0';
is advice_after("$child; CREATE $_"), '', "$_ serves" for 'INDEX ON c (b, a, x)', 'UNIQUE INDEX ON c (a)';
is advice_after(qq{CREATE TABLE w (s text COLLATE "cs-x-icu" PRIMARY KEY); SELECT sys.enable_locking('w')}), '',
  'LIKE seeks under a linguistic collation';

$node->run(<<~'SQL');
    CREATE SCHEMA "O'd ""s""";
    CREATE TABLE "O'd ""s"""."P'; DROP" ("K y" int PRIMARY KEY);
    CREATE TABLE "O'd ""s"""."c%I" ("select" int REFERENCES "O'd ""s"""."P'; DROP", "N""" text COLLATE blind UNIQUE);
    SELECT sys.enable_locking($$"O'd ""s"""."c%I"$$);
    CREATE ROLE stranger;
    SQL
my $holder = $node->session;
$holder->run(q{BEGIN; LOCK TABLE t, plain, over_plain, "O'd ""s"""."c%I"});
is $session->run("SET ROLE stranger; SELECT string_agg(problem, ', ') FROM sys.lock_advice"),
  'not enabled, unindexed foreign key, prefix search scans', 'the audit needs no right and waits for no table';
$holder->run('ROLLBACK');
$session->run('RESET ROLE');
$session->run($_) for split /\n/, $session->run('SELECT remedy FROM sys.lock_advice');
is $session->run('SELECT count(*) FROM sys.lock_advice'), 0, 'the remedies run, whatever the names, and leave nothing';

$session->run("SELECT sys.enable_locking('t', 'DISABLE')");
is $session->run("SELECT sys.enable_locking_in_schema('public', 'auto')"), 2, 'a partitioned table counts once';
is $session->run(
    "SELECT string_agg(table_name || ' ' || lock_escalation, ', ' ORDER BY table_name::text) FROM sys.locking_tables
     WHERE table_name::text !~ '\\.'"), 'plain AUTO, split AUTO, t DISABLE', 'an enabled table keeps its options';
is $session->run("SELECT sys.enable_locking_in_schema('public')"), 0, 'nothing is left';
is $session->outcome("SELECT sys.enable_locking_in_schema($_->[0])"), $_->[1], "enable_locking_in_schema($_->[0])"
  for [ 'NULL', '22023' ], [ "'other', 'ROW'", '22023' ], [ '1::oid', '3F000' ],
  [ "'pg_catalog'", '42809' ];
$session->run('SET ROLE stranger');
is $session->outcome("SELECT sys.enable_locking_in_schema('other')"), '42501', 'it takes the owner';
$session->run('RESET ROLE; BEGIN');

for my $name ("'a'", "'a'::text", "'a'::varchar", "'a'::name", '42', '42::smallint', '42::bigint', 'md5(current_user)::uuid') {
    for my $mode ("'Shared'", "'Shared'::text", "'Shared'::varchar") {
        my @calls = map { "sys.sp_getapplock($name, $mode$_)" } '', ", 'Transaction'::varchar", ', locktimeout => 5',
          map { ", 'Transaction', $_" } 'NULL', "'5'", '5', '5::smallint', '5::bigint', '9223372036854775807';
        is $session->run('SELECT ' . join ' + ', @calls), 0, "sp_getapplock($name, $mode, ...)";
    }
}
is $session->run(
    q{PREPARE untyped AS SELECT sys.sp_getapplock($1, $2, $3, $4, $5);
      SELECT parameter_types FROM pg_prepared_statements}), '{text,text,text,integer,text}', 'untyped parameters';
is $session->run("SELECT sys.sp_getapplock(NULL, NULL), sys.sp_getapplock(1, 'Shared', 'Transaction', -4294967297)"),
  '-999|-999', 'bad arguments';
my $uuid = "'00000000-0000-0000-0000-00000000002A'";
is $session->run(
    "SELECT sys.sp_getapplock(${uuid}::uuid, 'Update'), sys.applock_mode('public', lower($uuid)),
            sys.applock_mode('public', 42), sys.applock_mode('public', '42'), sys.sp_releaseapplock(${uuid}::uuid),
            sys.applock_mode('public', ${uuid}::uuid), sys.sp_releaseapplock(43)"),
  '0|Update|Shared|Shared|0|NoLock|-999', 'a number or a uuid is the same name as its text';
is $holder->run("SELECT sys.applock_test('public', 42, 'Exclusive', 'Session')"), 0, 'for others too';

done_testing;
