# bad_hints and line_comment_hints, and hints as they arrive in other encodings.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
my $SCHEMA = <<~'SQL';
    CREATE TABLE t (k int PRIMARY KEY);
    INSERT INTO t VALUES (1);
    SELECT sys.enable_locking('t');
    CREATE TABLE plain AS TABLE t;
    SQL
$node->run($SCHEMA);
my $session = $node->session;

sub locks_of {
    my ($client, $sql) = @_;
    $client->run("BEGIN; $sql");
    my $locks = $client->locks('t');
    $client->rollback;
    return $locks;
}

$node->run(<<~'SQL');
    CREATE VIEW dirty AS TABLE t /* WITH (NOLOCK) */;
    CREATE MATERIALIZED VIEW stored AS TABLE t;
    CREATE VIEW over_stored AS TABLE stored;
    SQL
for my $sql (
    'TABLE t /* WITH (UPDLOK) */',
    'TABLE t /* WITH (NOLOCK, UPDLOCK) */',
    'TABLE t LIMIT 1 /* WITH (UPDLOCK) */',
    'TABLE plain /* WITH (TABLOCKX) */',
    'TABLE t /* TABLE HINT (u, UPDLOCK) */',
    'TABLE t /* WITH (READPAST, HOLDLOCK) */',
    'TABLE dirty /* WITH (HOLDLOCK) */',
    'TABLE t /* WITH (NOLOCK) */ FOR UPDATE',
    'UPDATE t /* WITH (NOLOCK) */ SET k = 1 RETURNING k',
    'WITH c AS (TABLE t) SELECT a.k FROM c a /* WITH (NOLOCK) */, c b',
    'DO $$BEGIN PERFORM FROM t; /* WITH (UPDLOCK) */ END$$; TABLE t')
{
    my $state = $session->error_of($sql);
    is $session->run("SET LOCAL mssql_locks.bad_hints = warning; $sql"), 1, "runs without its hint: $sql";
    is join(' ', map {"$_->{severity} $_->{sqlstate}"} $session->notices), "WARNING $state", 'and warns once';
}
is locks_of($session, 'SET LOCAL mssql_locks.bad_hints = warning; TABLE t /* WITH (UPDLOCK) */ /* WITH (FAST) */'),
  'OBJECT IX; KEY U', 'a good hint beside a bad one counts';
$session->run('SET mssql_locks.bad_hints = warning; PREPARE p AS TABLE t /* WITH (UPDLOK) */; RESET ALL');
is $session->error_of('EXECUTE p'), '42601', 'a prepared statement follows the setting';

is $session->outcome("SELECT count(*) > 0 FROM $_ /* WITH (NOLOCK) */"), 't', "NOLOCK on $_"
  for qw(stored over_stored information_schema.tables information_schema.sql_features);
is $session->error_of("TABLE $_"), '55000', "but not: $_" for 'stored /* WITH (UPDLOCK) */', 'pg_am /* WITH (NOLOCK) */';

$node->run("CREATE PROCEDURE hold() LANGUAGE plpgsql AS 'BEGIN PERFORM FROM t --WITH (UPDLOCK)\n; END'");
my $OFF = 'SET LOCAL mssql_locks.line_comment_hints = off';
for my $sql ('TABLE t --WITH (UPDLOCK)', 'TABLE t -- OPTION (TABLE HINT (t, UPDLOCK))', 'CALL hold()') {
    is join('|', map { locks_of($session, "$_; $sql") } '', $OFF, ''), 'OBJECT IX; KEY U||OBJECT IX; KEY U', "switched off: $sql";
}
is locks_of($session, "$OFF; -- TABLE HINT (t, UPDLOCK)\nTABLE t"), 'OBJECT IX; KEY U', 'what an ORM writes stays on';

my %SPELLINGS = (
    UTF8      => [ "\x{FEFF}WITH\x{2003}\x{FF08}UPD\x{200B}LOCK\x{3001}ROWLOCK\x{FF09}", "TABLE\x{A0}HI\x{2060}NT(t\x{FF0C}UPDLOCK)" ],
    SQL_ASCII => ["WITH\x{3000}(UPDLOCK)"],
    LATIN1    => [ "\x{A0}WITH\x{A0}(UPD\x{AD}LOCK)", "TABLE\x{A0}HINT\x{A0}(t,\x{A0}UPDLOCK)" ],
    WIN1252   => ["WITH (ROWLOCK,\x{A0}UPDLOCK)\x{A0}"],
    EUC_JP    => ["\x{3000}WITH\x{3000}\x{FF08}UPDLOCK\x{FF0C}ROWLOCK\x{FF09}"],
);
for my $encoding (sort keys %SPELLINGS) {
    $node->run(qq{CREATE DATABASE "$encoding" ENCODING '$encoding' LOCALE 'C' TEMPLATE template0});
    my $client = $node->session(database => $encoding, client_encoding => 'UTF8');
    $client->run("CREATE EXTENSION mssql_locks; $SCHEMA");
    for my $hint (@{ $SPELLINGS{$encoding} }) {
        utf8::encode($hint);
        is $client->run("BEGIN; TABLE t /*$hint*/; SELECT request_mode FROM sys.dm_tran_locks WHERE resource_type = 'KEY'"),
          'U', "pasted into a database in $encoding";
        $client->rollback;
    }
}

done_testing;
