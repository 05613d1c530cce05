# The quota, a full table, who sees whose locks, and a server that has not preloaded the library.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server('mssql_locks.max_locks' => 200, max_connections => 10);
$node->run('CREATE TABLE t (id int PRIMARY KEY); CREATE ROLE clerk LOGIN; GRANT SELECT ON t TO clerk');
my ($greedy, $other) = $node->sessions(2);

sub take_many {
    my ($count, $owner) = @_;
    return "SELECT count(sys.lock_acquire(sys.resource('FILE', n::text), 'S', '$owner')) FROM generate_series(1, $count) n";
}

is $greedy->run('SHOW mssql_locks.max_locks_per_session'), 100, 'the quota is half the table';
is $greedy->run(take_many 99, 'TRANSACTION'), 99, "which the database's lock counts against";
is $greedy->error_of(take_many 100, 'SESSION'), '53200', 'one more is refused';
like $greedy->error->{hint}, qr/max_locks_per_session/, 'with a hint';
is $other->run(take_many 50, 'TRANSACTION'), 50, 'others go on';

$other->begin->run("SELECT sys.lock_acquire(sys.key_resource('t', 1), 'S'); SAVEPOINT attempt");
$greedy->run('SET mssql_locks.max_locks_per_session = 1000');
is $greedy->error_of(take_many 200, 'SESSION'), '53200', 'the table fills';
like $greedy->error->{detail} . $greedy->error->{hint}, qr/1204.*mssql_locks\.max_locks\./, 'and says what to raise';
is $other->error_of(take_many 5, 'TRANSACTION'), '53200', 'for everyone';
is $other->run("ROLLBACK TO attempt; SELECT sys.lock_acquire(sys.key_resource('t', 1), 'X')"), 'X',
  'a rollback and a conversion need no room';
$greedy->disconnect;
is $other->run(take_many 50, 'TRANSACTION'), 50, 'nor does an exit';
$other->rollback;

my $keys = "SELECT count(sys.lock_acquire(sys.key_resource('t', n), 'S')) FROM generate_series(1, 1000) n";
is $other->begin->run($keys), 1000, 'row locks do not fill the table';
is $other->locks('t'), 'OBJECT S', 'because they escalate under pressure';

my ($clerk, $colleague) = $node->sessions(2, user => 'clerk');
$colleague->run("SELECT sys.lock_acquire(sys.object_resource('t'), 'IS', 'SESSION')");
my $visible = "SELECT request_mode FROM sys.dm_tran_locks WHERE resource_type = 'OBJECT' ORDER BY 1";
is $clerk->run($visible), 'IS', 'a role sees its own sessions';
$node->run('GRANT pg_read_all_stats TO clerk');
is $clerk->run($visible), 'IS; S', 'and with pg_read_all_stats all';

$node->run('CREATE DATABASE elsewhere');
my $stranger = $node->session(database => 'elsewhere');
$stranger->run('CREATE EXTENSION mssql_locks');
is $_->run("SELECT sys.sp_getapplock('job', 'Exclusive', 'Session', 0)"), 0, 'each database has its own resources'
  for $stranger, $clerk;

$node->configure(shared_preload_libraries => '')->restart;
my $session = $node->session;
for my $call (
    "lock_acquire(sys.object_resource('t'), 'S')", "lock_try(sys.key_resource('t', 1), 'S')",
    "lock_release(sys.object_resource('t'))",      "lock_range('t', 1, 2)",
    "lock_insert('t', 1)",                         "sp_getapplock('a', 'Shared', 'Session')",
    "sp_releaseapplock('a', 'Session')",           "applock_mode('public', 'a', 'Session')",
    "applock_test('public', 'a', 'Shared', 'Session')", qw(dm_tran_locks lock_stats lock_trace))
{
    is $session->error_of("SELECT * FROM sys.$call"), '55000', "not preloaded: $call";
}
like $session->error->{hint}, qr/shared_preload_libraries/, 'with a hint';

done_testing;
