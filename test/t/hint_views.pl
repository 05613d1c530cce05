# The hints in a view's definition, and a routine's level, stay with them wherever they go.
use strict;
use warnings;

use MssqlLocks::Test;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_server();
$node->run(<<~'SQL');
    CREATE TABLE t (k int PRIMARY KEY, v int);
    CREATE INDEX "by v" ON t (v);
    INSERT INTO t VALUES (1, 1), (2, 2), (3, 3);
    SELECT sys.enable_locking('t');
    CREATE VIEW dirty AS TABLE t /* WITH (NOLOCK) */;
    CREATE VIEW bare AS TABLE t;
    CREATE VIEW first_draft AS SELECT k FROM t /* WITH (TABLOCKX) */;
    ALTER VIEW first_draft RENAME TO claimed;
    CREATE OR REPLACE VIEW claimed AS
        SELECT a.k FROM t AS a /* WITH (UPDLOCK, INDEX([by v])) */, bare AS b /* WITH (HOLDLOCK) */
        WHERE a.k = 1 AND b.k = 3;
    CREATE FUNCTION is_free(wanted int) RETURNS boolean LANGUAGE plpgsql SET mssql_locks.isolation_level = 'serializable'
        AS 'BEGIN RETURN NOT EXISTS (SELECT FROM t WHERE k = wanted); END';
    CREATE MATERIALIZED VIEW copied AS TABLE dirty;
    ALTER TABLE t RENAME v TO value;
    SQL

sub locks_in {
    my ($database) = @_;
    my $session = $node->session(database => $database);
    return join "\n", map {
        $session->run(<<~"SQL");
            BEGIN; $_;
            SELECT request_mode, count(*) FROM sys.dm_tran_locks
            WHERE resource_type = 'KEY' AND request_session_id = pg_backend_pid() GROUP BY 1 ORDER BY request_mode COLLATE "C";
            ROLLBACK
            SQL
    } 'TABLE claimed', 'SELECT is_free(7)';
}

my $LOCKS = "S|1; U|2\nRangeS-S|1";
is locks_in('postgres'), $LOCKS, 'a view has the hints of its last definition';

my ($reader, $writer) = $node->sessions(2);
like $reader->run('EXPLAIN (COSTS OFF) TABLE claimed'), qr/ on t a;/, 'EXPLAIN shows the alias as it was written';
$writer->begin->run('UPDATE dirty SET v = 7 WHERE k = 1');
is $writer->locks('t'), 'OBJECT IX; KEY X; index-KEY X x2', 'a write through a view passes over its NOLOCK';
is $reader->run('SELECT v FROM dirty WHERE k = 1'), 7, 'a read does not';
is $reader->error_of('TABLE dirty /* WITH (UPDLOCK) */'), '42601', 'hints on the view are added, and may clash';
like $reader->error->{detail}, qr/4138/, 'with SQL Server\'s number';
$writer->rollback;

$node->run(<<~'SQL');
    CREATE TABLE requests (k int);
    CREATE VIEW exclusive AS TABLE bare /* WITH (TABLOCKX) */;
    CREATE RULE pass_on AS ON INSERT TO requests DO INSTEAD UPDATE exclusive SET v = v WHERE k = NEW.k;
    CREATE VIEW filtered AS SELECT * FROM bare WHERE k IN (SELECT k FROM t);
    CREATE VIEW held AS TABLE filtered /* WITH (HOLDLOCK) */;
    CREATE VIEW ruled AS TABLE bare;
    CREATE RULE divert AS ON INSERT TO ruled DO INSTEAD INSERT INTO t VALUES (NEW.k);
    CREATE VIEW over_ruled AS TABLE ruled /* WITH (TABLOCKX) */;
    CREATE VIEW dirty_filtered AS TABLE filtered /* WITH (NOLOCK) */;
    SQL
$writer->begin->run('INSERT INTO requests VALUES (1)');
is $writer->locks('t'), 'OBJECT X', "a rule's write through two views has the hints of the outer";
$writer->rollback;
is $writer->error_of($_), '0A000', "a stored hint that cannot follow is refused: $_"
  for 'UPDATE held SET v = v', 'INSERT INTO over_ruled VALUES (9)';
is $writer->run('UPDATE dirty_filtered SET v = v WHERE k = 1 RETURNING k'), 1, 'but not one that writes pass over';

my $printed = $node->run("SELECT pg_get_viewdef('claimed')");
$node->run("CREATE OR REPLACE VIEW claimed AS $printed");
is locks_in('postgres'), $LOCKS, 'the printed definition has them';

my $folder = PostgreSQL::Test::Utils::tempdir;
for my $format (qw(plain custom directory tar)) {
    my $dump = "$folder/$format";
    $node->command_ok([ 'pg_dump', "--format=$format", "--file=$dump", 'postgres' ], "a $format dump");
    $node->run("CREATE DATABASE $format");
    my @restore = $format eq 'plain' ? ('psql', '-Xq', '-v', 'ON_ERROR_STOP=1', '--file') : ('pg_restore', '--exit-on-error');
    $node->command_ok([ shift @restore, "--dbname=$format", @restore, $dump ], 'is restored');
    is locks_in($format), $LOCKS, 'with the same locks';
}

done_testing;
