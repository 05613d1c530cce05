# A connection's memory stays flat, through many transactions and through listings that are cancelled.
use strict;
use warnings;

use MssqlLocks::Test;
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;

my $node = start_server(autovacuum_naptime => 1, log_min_messages => 'log', log_min_error_statement => 'panic');
$node->run(<<~'SQL');
    CREATE TABLE t (id int PRIMARY KEY, n int, name text UNIQUE);
    CREATE TABLE split (id int, n int) PARTITION BY HASH (id);
    CREATE TABLE even PARTITION OF split FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE odd PARTITION OF split FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO t SELECT g, 0, g FROM generate_series(1, 100) g;
    SELECT sys.enable_locking('t'), sys.enable_locking('split', 'AUTO');
    SQL
my ($session, $holder) = $node->sessions(2);
$holder->run("SELECT sys.lock_acquire(sys.key_resource('t', 100), 'U', 'SESSION')");
$session->run('PREPARE reading (int) AS SELECT n FROM t WHERE id = $1');

# Ten transactions, with a new name or key wherever one could be remembered.
sub transactions {
    my ($i) = @_;
    my $id = 1 + $i % 90;
    return <<~"SQL";
        BEGIN; SELECT n FROM t /* WITH (UPDLOCK) */ WHERE id = $id; UPDATE t SET n = $i WHERE id = $id; COMMIT;
        BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT n FROM t WHERE id BETWEEN $id AND $id + 3; COMMIT;
        BEGIN; SAVEPOINT s; INSERT INTO t VALUES (1000 + $i, 0, 'n$i'); ROLLBACK TO s; COMMIT;
        BEGIN; INSERT INTO split VALUES ($i, 0); ROLLBACK;
        BEGIN READ ONLY, ISOLATION LEVEL REPEATABLE READ; EXECUTE reading($id); COMMIT;
        BEGIN ISOLATION LEVEL REPEATABLE READ; EXECUTE reading($id); COMMIT;
        BEGIN; SELECT sys.sp_getapplock('job $i', 'Shared', 'Session'); COMMIT;
        BEGIN; SELECT sys.sp_releaseapplock('job $i', 'Session'), sys.sp_getapplock('step $i', 'Exclusive'); COMMIT;
        BEGIN; DECLARE c CURSOR /* SCROLL_LOCKS */ FOR SELECT n FROM t WHERE id = $id; FETCH c; COMMIT;
        SELECT FROM t /* WITH (UPDLOCK, NOWAIT) */ WHERE id = 100;
        SQL
}

# In kB: what PostgreSQL's memory contexts use, and the process's private memory, which would show malloc() too.
sub memory_of {
    my ($measured) = @_;
    my $contexts = $measured->run('SELECT sum(used_bytes)::bigint / 1024 FROM pg_backend_memory_contexts');
    my ($private) = slurp_file('/proc/' . $measured->pid . '/status') =~ /^RssAnon:\s*(\d+)/m;
    return ($contexts, $private);
}

sub stays_flat {
    my ($name, $warm_up, $count, $step) = @_;
    my $failures = grep { !$step->($_) } 1 .. $warm_up;
    memory_of($session);
    my @before = memory_of($session);
    $failures += !$step->($warm_up + $_) for 1 .. $count;
    my @after = memory_of($session);
    is $failures, 0, $name;
    cmp_ok $after[0] - $before[0], '<', 32,   "leave the contexts flat: $before[0] kB, then $after[0] kB";
    cmp_ok $after[1] - $before[1], '<', 2048, "and the process: $before[1] kB, then $after[1] kB";
}

my $rounds = run_length(500, 100_000);
stays_flat("${rounds}0 transactions", 200, $rounds, sub { $session->error_of(transactions(@_)) eq '55P03' });

$holder->begin->run("SELECT count(sys.sp_getapplock('name ' || g, 'Shared')) FROM generate_series(1, 200000) g");

# The rows spill to a file from the first few hundred on, which shows that the listing is under way. The sleep keeps a
# late cancel from missing the statement.
my $spilled = 'SELECT coalesce(sum(size), 0) FROM pg_ls_tmpdir()';
$session->run("SET work_mem = '64kB'; SET log_temp_files = 0");

sub begin_listing {
    $session->start('SELECT count(*) FROM sys.dm_tran_locks; SELECT pg_sleep(600)');
    wait_until('the listing begins', sub { $node->run($spilled) });
    return $session;
}
stays_flat('listings that are cancelled', 2, run_length(5, 200), sub { begin_listing()->cancel->result eq '57014' });

my $sizes = sub { sort { $a <=> $b } slurp_file($node->logfile) =~ /temporary file: .* size (\d+)/g };
my ($smallest) = $sizes->();
cmp_ok $session->run('SELECT count(*) FROM sys.dm_tran_locks'), '>', 200000, 'the next listing is whole';
cmp_ok $smallest, '<', ($sizes->())[-1] / 2, 'where a cancelled one stopped early';
is begin_listing()->terminate->result, '57P01', 'a listing can be terminated too';
is $holder->commit->run("SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type = 'APPLICATION'"), 0,
  'and leaves no latch in the way of a commit';

done_testing;
