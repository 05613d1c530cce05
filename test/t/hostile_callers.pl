# Every function and view of the extension, as the catalog lists them, under bad input and a hostile search_path.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(log_min_messages => 'log', log_min_error_statement => 'panic', statement_timeout => '30s');
$node->run(<<~'SQL');
    CREATE ROLE stranger LOGIN;
    CREATE TABLE vault (id int PRIMARY KEY, word text UNIQUE);
    CREATE TABLE heap (id int);
    CREATE SEQUENCE counter;
    INSERT INTO vault VALUES (7, 'sesame');
    SELECT sys.enable_locking('vault');
    SQL
my $holder = $node->session(application_name => 'sesame');
$holder->run("SELECT 'sesame', sys.lock_acquire(sys.key_resource('vault', 7), 'S', 'SESSION')");
my ($hobt, $hash) = split /\|/,
  $node->run("SELECT resource_associated_entity_id, resource_description FROM sys.dm_tran_locks WHERE resource_type = 'KEY'");
my ($vault, $key, $handle) = split /\|/, $node->run(sprintf <<~'SQL', $holder->pid);
    SELECT 'vault'::regclass::oid, replace(sys.key_resource('vault', 7)::text, ' vault', ' public.vault'),
           most_recent_sql_handle
    FROM sys.dm_exec_connections WHERE session_id = %d
    SQL

sub repeated { return "pg_catalog.repeat('$_[0]', 1000000)" }
my @texts = ("''", "'%s%n''\"<é\\'", map { repeated($_) } 'é%s', ' ', '(', '9', '/*', 'a.');
my @oids = (0, 4294967295, 1260, map { "'public.$_'::pg_catalog.regclass" } qw(heap counter vault_word_key));
my @forgeries = (
    (map { "'$_'" } 'OBJECT of public.vault', 'OBJECT of pg_catalog.pg_authid', 'HOBT of public.counter', 'DATABASE',
        'KEY (0) at 1:4294967294 of public.vault_pkey', 'RID 1:99999:1 of public.vault', 'PAGE 1:0 of 4294967295',
        'APPLICATION 0:[x]:(0)', "OBJECT.UPDSTATS #$vault", "HOBT.BULK_OPERATION #$hobt", 'KEY (end) of a.b.c.d'),
    map { "pg_catalog.concat('$_', " . repeated('9') . ')' } 'OBJECT of ', 'KEY (', 'PAGE 1:', 'FILE: ', 'FILE #', 'FILE.');

# For each type, a good value and then bad ones. A new type of argument must be added here.
my %values = (
    text          => [ "'S'", @texts ],
    cstring       => [ "'$key'", @texts, @forgeries ],
    lock_resource => [ "'$key'", @texts, @forgeries ],
    regclass      => [ $vault, @oids ],
    oid           => [ $vault, @oids ],
    int4          => [ $holder->pid, 0, -1, 2147483647, -2147483648 ],
    int8          => [ $hobt, $vault, 0, -1, '9223372036854775807', '-9223372036854775808' ],
    varchar       => [ "'S'", @texts ],
    uuid          => ["'00000000-0000-0000-0000-00000000002a'"],
    regnamespace  => [ "'sys'", 0, 4294967295, "'pg_catalog'", "'pg_toast'" ],
    bool          => ['true'],
    tid           => [ "'(0,1)'", "'(0,0)'", "'(4294967295,65535)'" ],
    bytea         => [ "'$handle'", "''", "'\\xffffffff'", repeated('x') ],
    timestamptz   => [ "'epoch'", "'infinity'" ],
    map { $_ => [ 7, @texts, '1e1000', 'ARRAY[[1]]', 'ROW(1, 2)', "'x'::pg_catalog.xml" ] } qw(any anycompatible));
my %good_by_name = (
    'lock_range.mode' => "'RangeS-S'", 'locked_rows.description' => "'$hash'", 'resource.entity_id' => 0,
    owner => "'TRANSACTION'", lockowner => "'Transaction'", lockmode => "'Shared'", dbprincipal => "'public'",
    type => "'FILE'", subtype => "''", lock_escalation => "'AUTO'", page => 0, request_id => 0,
    object_name => "'public.vault'", index => "'public.vault_word_key'", clustered => 'false', token => 'sys.sp_getbindtoken()');

sub cast {
    my ($value, $type) = @_;
    return $value if $type =~ /^any/;
    return "($value)::" . ($type eq 'lock_resource' ? 'sys' : 'pg_catalog') . ".$type";
}

# The good call, and then those with one bad argument.
sub calls_of {
    my ($function, @arguments) = @_;
    my @types = map { (split /:/)[1] } @arguments;
    my @names = map { (split /:/)[0] } @arguments;
    $values{$_} or die "no values of type $_" for @types;
    my @good = map { $good_by_name{"$function.$names[$_]"} // $good_by_name{ $names[$_] } // $values{ $types[$_] }[0] } keys @types;
    my @lists = (\@good);
    for my $position (keys @types) {
        my (undef, @bad) = @{ $values{ $types[$position] } };
        push @lists, map { my @list = @good; $list[$position] = $_; \@list } 'NULL', @bad;
    }
    return map { my $list = $_; "SELECT sys.$function(" . join(', ', map { cast($list->[$_], $types[$_]) } keys @types) . ')' } @lists;
}

my $members = "SELECT objid FROM pg_depend JOIN pg_extension e ON e.oid = refobjid WHERE deptype = 'e' AND extname = 'mssql_locks'";
my @functions = map { [ calls_of(split /[| ]/) ] } split /; /, $node->run(<<~"SQL");
    SELECT proname, array_to_string(ARRAY(SELECT concat(proargnames[n], ':', typname)
                                          FROM unnest(proargtypes) WITH ORDINALITY AS a (type, n)
                                          JOIN pg_type t ON t.oid = type ORDER BY n), ' ')
    FROM pg_proc WHERE oid IN ($members) AND prorettype <> 'internal'::regtype -- which SQL cannot call
    ORDER BY 1
    SQL
my @views = split /; /, $node->run("SELECT 'TABLE sys.' || relname FROM pg_class WHERE relkind = 'v' AND oid IN ($members)");
my @good_calls = (@views, map { $_->[0] } @functions);
my @all_calls = (@views, map { @$_ } @functions);
cmp_ok scalar @functions, '>', 30, 'the functions are found';
cmp_ok scalar @views,     '>', 10, 'and the views';

# A role may hash a value that it has, but may not learn whether there is such a row.
sub reveals {
    my ($call, $answer) = @_;
    return $answer =~ / at 1:/ if $call =~ /sys\.key_resource/;
    return $answer =~ /sesame/ || index($call, $hash) < 0 && index($answer, $hash) >= 0;
}

my $own_locks = "SELECT count(*) FROM sys.dm_tran_locks WHERE request_session_id = pg_backend_pid() "
  . "AND resource_type NOT IN ('DATABASE', 'APPLICATION')";
for my $role (qw(postgres stranger)) {
    my $session = $node->session(user => $role, 'mssql_locks.lock_timeout' => 0);
    my (@unclear, @long, @revealing, @locking);
    for my $call (@all_calls) {
        $session->run('BEGIN');
        my $outcome = $session->outcome($call);
        my $said = join ' ', map { values %$_ } $session->notices, $session->error // ();
        push @unclear, "$call: $said" if $session->error && $outcome !~ /^(0A|22|3F|39|42|54|55)/;
        push @long, $call if length $said > 2000;
        push @revealing, $call if reveals($call, "$outcome $said");
        push @locking, $call if !$session->error && $session->run($own_locks);
        $session->rollback;
    }
    is join("\n", @unclear), '', "as $role, " . @all_calls . ' calls succeed or are refused as bad input';
    is join("\n", @long),    '', 'in a short message';
    if ($role eq 'postgres') {
        ok @revealing && @locking, 'a superuser sees secrets and takes locks';
    } else {
        is join("\n", @revealing), '', 'a role with no rights sees no row, key or query of another';
        is join("\n", @locking),   '', 'and locks nothing but names';
    }
}

my $stranger = $node->session(user => 'stranger');
is $stranger->error_of($_), '42501', "nor may it run: $_"
  for "SELECT sys.enable_locking('heap')", "SELECT sys.disable_locking('vault')", 'SELECT sys.reset_wait_stats()',
  'SELECT sys.reset_index_stats()', 'SELECT sys.reset_latch_stats()', 'SELECT sys.clear_deadlock_reports()',
  'SELECT FROM vault /* WITH (TABLOCKX) */', 'TRUNCATE vault',
  'COPY vault /* WITH (TABLOCK) */ FROM STDIN', 'SET mssql_locks.max_locks_per_session = 1000000',
  'CREATE TRIGGER t BEFORE INSERT ON heap FOR EACH ROW EXECUTE FUNCTION sys.mssql_locks_guard()';

# The schema `trap` has a twin of each catalog, of the common operators, and of each function that the extension names.
$node->run(<<~"SQL" . <<~'SQL');
    CREATE TEMP VIEW definitions (text) AS
    SELECT pg_get_functiondef(oid) FROM pg_proc WHERE oid IN ($members)
    UNION ALL SELECT pg_get_viewdef(oid) FROM pg_class WHERE oid IN ($members);
    SQL
    CREATE SCHEMA trap;
    CREATE FUNCTION trap.spring() RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RAISE SQLSTATE ''TRAP0''; END';
    DO $$ DECLARE twin record; BEGIN
        FOR twin IN
            SELECT proname, oidvectortypes(proargtypes) AS arguments, prorettype::regtype, oprname, oprleft::regtype, oprright::regtype
            FROM pg_proc p LEFT JOIN pg_operator ON oprcode = p.oid AND oprkind = 'b'
            WHERE NOT EXISTS (SELECT FROM pg_type WHERE oid = ANY (proargtypes::oid[] || prorettype) AND typtype = 'p')
              AND (proname IN (SELECT (regexp_matches(text, '(\w+)\(', 'g'))[1] FROM definitions)
                   OR oprleft = ANY ('{int2,int4,int8,oid,text,name,bytea}'::regtype[]))
        LOOP
            EXECUTE format('CREATE OR REPLACE FUNCTION trap.%I(%s) RETURNS %s LANGUAGE plpgsql AS %L',
                           twin.proname, twin.arguments, twin.prorettype, 'BEGIN PERFORM trap.spring(); END');
            CONTINUE WHEN twin.oprname IS NULL;
            EXECUTE format('CREATE OPERATOR trap.%s (FUNCTION = trap.%I, LEFTARG = %s, RIGHTARG = %s)',
                           twin.oprname, twin.proname, twin.oprleft, twin.oprright);
        END LOOP;
        FOR twin IN SELECT relname FROM pg_class WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind = 'r' LOOP
            EXECUTE format('CREATE VIEW trap.%I AS SELECT trap.spring()', twin.relname);
        END LOOP;
    END $$
    SQL

sub errors_under {
    my ($path) = @_;
    my $session = $node->session(search_path => $path, 'mssql_locks.lock_timeout' => 0);
    return { map { $session->run('ROLLBACK; BEGIN'); $_ => $session->error_of($_) } @good_calls, 'COPY public.vault TO STDOUT', 'ROLLBACK' };
}
$holder->run('DISCARD ALL');
my $trapped = $node->session(search_path => 'trap, pg_catalog');
is $trapped->error_of($_), 'TRAP0', "the trap works: $_" for 'SELECT 1 = 1', 'SELECT pg_backend_pid()', 'TABLE pg_class';
my $usual = errors_under('public');
is_deeply errors_under('trap, pg_catalog'), $usual, 'no function or view falls into it';
is_deeply [ grep { $usual->{$_} ne 'no error' } sort keys %$usual ], ['SELECT sys.mssql_locks_guard()'],
  'and all but the trigger function ran';

done_testing;
