# A database that the real release 1.0 has stored works under today's library: as it is, updated, and from its dumps.
use strict;
use warnings;

use IPC::Run;
use MssqlLocks::Test;
use PostgreSQL::Test::Utils;
use Test::More;

# scripts/old-releases has put it there.
my $old_programs = "$ENV{TESTDIR}/releases/1.0/bin";
plan skip_all => "release 1.0 is not for this PostgreSQL, or not in this checkout's history" if !-d $old_programs;

my $node = do { local $ENV{PATH} = "$old_programs:$ENV{PATH}"; start_server() };
my $versions = "SELECT installed_version, default_version FROM pg_available_extensions WHERE name = 'mssql_locks'";
is $node->run($versions), '1.0|1.0', 'the server has release 1.0';

# The shard is another database of the same server.
$node->run('CREATE DATABASE shard');
$node->monitor('shard')->run('CREATE TABLE far (id int, n int); INSERT INTO far VALUES (301, 0)');

$node->run(sprintf <<~'SQL', $node->host, $node->port);
    CREATE TABLE keyed (id int PRIMARY KEY, n int, twice int GENERATED ALWAYS AS (2 * n) STORED);
    CREATE INDEX ON keyed (n);
    CREATE TABLE heap (id int, n int);
    CREATE TABLE unescalated (id int PRIMARY KEY REFERENCES keyed, n int);
    CREATE TABLE "Odd ""name""" (id int PRIMARY KEY, n int);
    CREATE TABLE renamed (id int PRIMARY KEY, n int);
    CREATE TABLE plain (id int PRIMARY KEY, n int, resource sys.lock_resource);

    CREATE TABLE parent (id int PRIMARY KEY, n int);
    CREATE TABLE child (PRIMARY KEY (id)) INHERITS (parent);
    CREATE TABLE plain_child () INHERITS (parent);

    CREATE EXTENSION postgres_fdw;
    CREATE SERVER shard FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '%s', port '%d', dbname 'shard');
    CREATE USER MAPPING FOR postgres SERVER shard;
    CREATE TABLE split (id int, n int) PARTITION BY RANGE (id);
    CREATE TABLE leaf PARTITION OF split (PRIMARY KEY (id)) FOR VALUES FROM (0) TO (100);
    CREATE TABLE branch PARTITION OF split FOR VALUES FROM (100) TO (300) PARTITION BY RANGE (id);
    CREATE TABLE twig PARTITION OF branch FOR VALUES FROM (100) TO (200);
    CREATE FOREIGN TABLE far PARTITION OF split FOR VALUES FROM (300) TO (400) SERVER shard;

    SELECT sys.enable_locking('keyed'), sys.enable_locking('heap', 'TABLE', true),
           sys.enable_locking('unescalated', 'DISABLE'), sys.enable_locking('"Odd ""name"""', 'AUTO', true),
           sys.enable_locking('renamed', 'DISABLE', true), sys.enable_locking('split', 'AUTO'),
           sys.enable_locking('parent'), sys.enable_locking('child', 'DISABLE');
    ALTER TRIGGER mssql_locks ON renamed RENAME TO guard;
    CREATE TABLE late_twig PARTITION OF branch (PRIMARY KEY (id)) FOR VALUES FROM (200) TO (300);

    INSERT INTO keyed SELECT g, 0 FROM generate_series(1, 50) g;
    INSERT INTO unescalated SELECT id, n FROM keyed;
    INSERT INTO heap VALUES (1, 0);
    INSERT INTO "Odd ""name""" VALUES (1, 0);
    INSERT INTO renamed VALUES (1, 0);
    INSERT INTO plain VALUES (1, 0, sys.object_resource('keyed'));
    INSERT INTO parent VALUES (1, 0);
    INSERT INTO child VALUES (2, 0);
    INSERT INTO plain_child VALUES (3, 0);
    INSERT INTO split SELECT g, 0 FROM generate_series(1, 50) g UNION ALL VALUES (101, 0), (201, 0);

    CREATE VIEW options AS SELECT table_name::text, lock_escalation, table_lock_on_bulk_load FROM sys.locking_tables;
    CREATE VIEW my_locks AS
        SELECT coalesce(sys.object_name(p.object_id), sys.object_name(l.resource_associated_entity_id)) AS name,
               l.resource_type, l.request_mode
        FROM sys.dm_tran_locks l LEFT JOIN sys.partitions p ON p.hobt_id = l.resource_associated_entity_id
        WHERE l.request_session_id = sys.spid() AND l.resource_type IN ('OBJECT', 'HOBT', 'KEY', 'RID');
    CREATE VIEW waiters AS SELECT session_id FROM sys.dm_exec_requests WHERE blocking_session_id <> 0;
    CREATE VIEW listing AS SELECT * FROM sys.sp_lock();
    CREATE FUNCTION take(name text) RETURNS int RETURN sys.sp_getapplock(name, 'Exclusive', locktimeout => 0);
    CREATE FUNCTION give(name text) RETURNS int RETURN sys.sp_releaseapplock(name);
    CREATE FUNCTION try(resource sys.lock_resource) RETURNS boolean RETURN sys.lock_try(resource, 'X');
    CREATE FUNCTION all_locks() RETURNS SETOF sys.dm_tran_locks LANGUAGE sql AS 'TABLE sys.dm_tran_locks';
    CREATE FUNCTION reserve(wanted int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN
        RETURN (SELECT id FROM keyed /* WITH (UPDLOCK) */ WHERE id = wanted);
    END $$;
    SQL

# An update may add columns to a view of `sys`, but cannot drop the view or change those that it had.
my @sys_views = split '; ', $node->run("SELECT viewname FROM pg_views WHERE schemaname = 'sys' ORDER BY 1");
$node->run("CREATE VIEW my_$_ AS SELECT * FROM sys.$_") for @sys_views;

my $options = join '; ', '"Odd ""name"""|AUTO|t', 'child|DISABLE|f', 'heap|TABLE|t', 'keyed|TABLE|f', 'parent|TABLE|f',
  'renamed|DISABLE|t', 'split|AUTO|f', 'unescalated|DISABLE|f';

# What the session holds after the statement, in a transaction that is then rolled back.
sub locks_of {
    my ($session, $level, @statement) = @_;
    $session->begin($level)->run(@statement);
    my $locks = $session->run('SELECT DISTINCT * FROM my_locks ORDER BY 1, 2, 3');
    $session->rollback;
    return $locks;
}

sub check_blocking {
    my ($writer, $reader) = @_;
    for ([ keyed => 1 ], [ heap => 1 ], [ unescalated => 1 ], [ '"Odd ""name"""' => 1 ], [ renamed => 1 ],
        [ parent => 1 ], [ parent => 2 ], [ child => 2 ], [ split => 1 ], [ split => 101 ], [ late_twig => 201 ])
    {
        my ($table, $id) = @$_;
        $writer->begin->run("UPDATE $table SET n = 1 WHERE id = $id");
        ok $reader->blocks("SELECT n FROM $table WHERE id = $id"), "a reader waits for row $id of $table";
        is $writer->run('TABLE waiters'), $reader->pid, 'which a stored view shows';
        $writer->rollback;
        is $reader->result, 0, 'and then reads it';
    }
    $writer->begin->run('UPDATE plain SET n = 1; UPDATE plain_child SET n = 1');
    is $reader->run('SELECT n FROM plain UNION ALL SELECT n FROM plain_child'), '0; 0', 'plain tables are still plain';
    $writer->rollback;

    $reader->begin('serializable')->run('SELECT FROM keyed WHERE id = 60');
    ok $writer->begin->blocks('INSERT INTO keyed VALUES (60, 0)'), 'an insert waits for a range';
    $reader->rollback;
    $writer->result;
    $writer->rollback;
}

sub check_hints {
    my ($writer, $reader) = @_;
    is $writer->begin->run('UPDATE keyed SET n = 4 WHERE id = 1 RETURNING twice'), 8, 'a generated column follows';
    is $reader->run('SELECT n FROM keyed /* WITH (NOLOCK) */ WHERE id = 1'), 4, 'NOLOCK';
    is $reader->run('SELECT id FROM keyed /* WITH (READPAST) */ WHERE id < 3'), 2, 'READPAST';
    is $reader->error_of('SELECT FROM keyed /* WITH (NOWAIT) */ WHERE id = 1'), '55P03', 'NOWAIT';
    $writer->rollback;
    is locks_of($reader, 'read committed', 'SELECT reserve(1)'), 'keyed|KEY|U; keyed|OBJECT|IX', 'UPDLOCK, in a function';
    is $reader->error_of('SELECT FROM plain /* WITH (UPDLOCK) */'), '55000', 'a hint on a plain table is refused';
}

sub check_options {
    my ($session) = @_;
    is $session->run('TABLE options ORDER BY 1'), $options, 'the tables are listed with their options';
    $session->run('SET mssql_locks.escalation_threshold = 10; SET mssql_locks.escalation_interval = 10');
    my %escalations = (
        keyed       => 'keyed|OBJECT|S',
        split       => 'split|HOBT|S; split|OBJECT|IS',
        unescalated => 'unescalated|KEY|S; unescalated|OBJECT|IS');
    is locks_of($session, 'repeatable read', "SELECT n FROM $_ WHERE id < 100"), $escalations{$_}, "escalation on $_"
      for sort keys %escalations;
    $session->run('RESET ALL');
    like locks_of($session, 'read committed', 'COPY heap FROM STDIN', "2\t0\n"), qr/heap\|OBJECT\|BU/, 'a bulk load';
}

sub check_dependents {
    my ($holder, $other) = @_;
    is $other->error_of("TABLE $_"), 'no error', "$_ answers" for 'listing', map { "my_$_" } @sys_views;
    is $holder->begin->run("SELECT take('job'), try(resource) FROM plain"), '0|t', 'stored functions take locks';
    is $other->begin->run("SELECT take('job'), try(sys.key_resource('keyed', 1))"), '-1|f', 'which hold';
    is $other->run("SELECT request_mode FROM all_locks() WHERE resource_type = 'APPLICATION'"), 'X', 'and show';
    is $holder->run("SELECT give('job')"), 0, 'and are given back';
    $_->rollback for $holder, $other;
}

sub check_changes {
    my ($session) = @_;
    is $session->begin->run('UPDATE split SET n = n + 1 WHERE id = 301 RETURNING n'), 1, 'the foreign partition is written';
    $session->rollback->run('CREATE TABLE new_leaf PARTITION OF split FOR VALUES FROM (400) TO (500)');
    like locks_of($session, 'read committed', 'INSERT INTO new_leaf VALUES (401)'), qr/split\|RID\|X/,
      'a new partition takes locks';
    $session->run('DROP TABLE new_leaf');
    $session->begin->run(
        "SELECT sys.enable_locking('renamed', 'AUTO'), sys.disable_locking('split'), sys.enable_locking('plain')");
    is $session->run("SELECT * FROM options WHERE table_name IN ('renamed', 'split', 'plain') ORDER BY 1"),
      'plain|TABLE|f; renamed|AUTO|f', 'tables can be changed, opted out and opted in';
    $session->rollback;
}

sub check_database {
    my ($database, $name) = @_;
    subtest $name => sub {
        my @sessions = $node->sessions(2, database => $database);
        $_->(@sessions) for \&check_options, \&check_blocking, \&check_hints, \&check_dependents, \&check_changes;
        $_->disconnect for @sessions;
    };
}

sub run_quietly {
    my (@command) = @_;
    my ($output, $errors) = ('', '');
    IPC::Run::run(\@command, \undef, \$output, \$errors) && $errors eq '' or die "@command: $errors";
}

my $directory = PostgreSQL::Test::Utils::tempdir();
my %restorers = (
    plain  => [ 'psql',       '-X', '--quiet', '--set=ON_ERROR_STOP=1', '--file' ],
    custom => [ 'pg_restore', '--exit-on-error' ]);

sub dump_as {
    my ($format, $file) = @_;
    run_quietly('pg_dump', '--no-sync', "--format=$format", "--file=$directory/$file", $node->connstr('postgres'));
}

sub check_restore {
    my ($format, $file, $name) = @_;
    $node->run("CREATE DATABASE $file");
    run_quietly(@{ $restorers{$format} }, "$directory/$file", '--dbname=' . $node->connstr($file));
    check_database($file, $name);
}

check_database('postgres', 'under release 1.0');
dump_as($_, "old_$_") for sort keys %restorers;

# A restart would run the same program again.
$node->stop;
$node->start;
my ($installed, $current) = split /\|/, $node->run($versions);
ok $installed eq '1.0' && $current ne '1.0', "the server has release $current, and the database is at 1.0";
check_database('postgres', 'before the update');

my ($writer, $reader) = $node->sessions(2);
$reader->run('PREPARE reading AS SELECT n FROM keyed WHERE id = 1; EXECUTE reading');
$node->run('ALTER EXTENSION mssql_locks UPDATE');
is $node->run($versions), "$current|$current", 'the extension is updated';
$writer->begin->run('UPDATE keyed SET n = 1 WHERE id = 1');
ok $reader->blocks('EXECUTE reading'), 'sessions from before the update still lock';
$writer->rollback;
$reader->result;
check_database('postgres', 'after the update');

check_restore($_, "old_$_", "from 1.0's $_ dump") for sort keys %restorers;
dump_as('custom', 'updated');
check_restore('custom', 'updated', 'from a dump of the updated database');

done_testing;
