# A streaming standby, and its promotion.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $primary = start_server(-init => { allows_streaming => 1 });
$primary->run(<<~'SQL');
    CREATE TABLE t (id int PRIMARY KEY, n int);
    CREATE TABLE later (id int PRIMARY KEY);
    INSERT INTO t VALUES (1, 0), (2, 0);
    SELECT sys.enable_locking('t');
    CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT sum(n) FROM t); END';
    SQL
my $standby = start_standby($primary, max_standby_streaming_delay => 50);

sub catch_up {
    my $position = $primary->run('SELECT pg_current_wal_insert_lsn()');
    $primary->run('SELECT pg_switch_wal()');
    $standby->await("SELECT pg_last_wal_replay_lsn() >= '$position'");
}

my $writer = $primary->session->begin;
$writer->run('UPDATE t SET n = 5 WHERE id = 1');
catch_up();
my $reader = $standby->session;
for my $level (grep { $_ ne 'serializable' } @LEVELS) {
    is $reader->begin($level)->run('SELECT total(), sum(n) FROM t'), '0|0', "$level reads committed versions";
    is $reader->locks('t'), '', 'and keeps no lock';
    $reader->commit;
}
is $reader->run('COPY t TO STDOUT'), '1|0; 2|0', 'as does COPY';
is $reader->run("SELECT sum(n) FROM t /* WITH ($_) */"), 0, "and $_" for qw(NOLOCK READCOMMITTED READPAST ROWLOCK NOWAIT);

for my $hint (qw(UPDLOCK XLOCK HOLDLOCK REPEATABLEREAD READCOMMITTEDLOCK TABLOCK TABLOCKX)) {
    is $reader->error_of("SELECT * FROM t /* WITH ($hint) */"), '25006', "$hint is refused";
}
like $reader->error->{hint}, qr/on the primary/, 'with advice';
is $reader->error_of($_), '25006', "so is $_"
  for 'SELECT * FROM t FOR UPDATE', 'DELETE FROM t', 'COPY t /* WITH (HOLDLOCK) */ TO STDOUT',
  'BEGIN; DECLARE c CURSOR /* SCROLL_LOCKS */ FOR TABLE t', "ROLLBACK; SELECT sys.enable_locking('later')";

$reader->begin('repeatable read')->run('TABLE t');
$writer->commit->run("SELECT sys.enable_locking('later', 'DISABLE')");
catch_up();
is $reader->run('SELECT sum(n) FROM t'), 0, 'replay passes a reader, who keeps a snapshot';
is $reader->commit->run('SELECT table_name, lock_escalation FROM sys.locking_tables ORDER BY 1'),
  't|TABLE; later|DISABLE', 'enabling is replicated';

is $reader->run("SELECT sys.lock_acquire(sys.key_resource('t', 1), 'X')"), 'X', 'a lock can be taken by hand';
my $take = "SELECT sys.sp_getapplock('job', 'Exclusive', 'Session')";
is $_->run($take), 0, 'each server has its own application locks' for $writer, $reader;
my $waiter = $standby->session->begin;
$waiter->run('TABLE later');
ok $waiter->blocks($take), 'which are waited for';
$writer->run('TRUNCATE later');
catch_up();
is $waiter->result, '40001', 'until the waiter is in the way of replay';

$reader->begin->commit->run('PREPARE reading AS SELECT sum(n) FROM t; EXECUTE reading');
my $spanning = $standby->session->begin;
$spanning->run('SELECT total()');
$standby->promote;
$writer = $standby->session;
for ([ $reader, 'EXECUTE reading' ], [ $reader, 'SELECT total()' ], [ $spanning, 'SELECT total()' ]) {
    my ($session, $read) = @$_;
    $writer->begin->run('UPDATE t SET n = n + 1 WHERE id = 2');
    ok $session->blocks($read), "after promotion, a plan made before it waits: $read";
    my $total = $writer->commit->run('SELECT sum(n) FROM t');
    is $session->result, $total, 'and sees the change';
}
$reader->begin->run('SELECT * FROM later /* WITH (HOLDLOCK) */');
ok $writer->blocks('INSERT INTO later VALUES (1)'), 'and hints are honoured';

done_testing;
