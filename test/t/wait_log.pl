# log_lock_waits and mssql_locks.blocked_process_threshold.
use strict;
use warnings;

use MssqlLocks::Test;
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;

my $node = start_server(deadlock_timeout => '10ms');
$node->run('CREATE TABLE stock (id int PRIMARY KEY); CREATE ROLE ann LOGIN');
my ($holder, $waiter) = $node->sessions(2, application_name => 'shop', client_min_messages => 'log');
my ($h, $w) = ($holder->pid, $waiter->pid);
my $lock = "SELECT sys.lock_acquire(sys.key_resource('stock', 1), 'X')";
my $request = qr/X on KEY \(8194443284a0\) of index "stock_pkey" after [\d.]+ ms/;

# Returns what is logged of a wait that lasts until the condition holds of the log.
sub log_of_wait {
    my ($settings, $condition) = @_;
    my $offset = -s $node->logfile;
    $holder->begin->run("$lock AS first");
    $waiter->begin->run($settings);
    $waiter->blocks($lock);
    wait_until('the wait has lasted', sub { $condition->(slurp_file($node->logfile, $offset)) });
    $holder->rollback;
    $waiter->result;
    is scalar($waiter->notices), 0, 'the client is told nothing';
    $waiter->rollback;
    return slurp_file($node->logfile, $offset);
}

sub has_lasted { return $node->run('SELECT wait_duration_ms > 60 FROM sys.dm_os_waiting_tasks') eq 't' }

is log_of_wait('SET log_lock_waits = off', \&has_lasted), '', 'nothing is logged unasked';
is log_of_wait('SET log_lock_waits = on; SET deadlock_timeout = 600000; SET mssql_locks.blocked_process_threshold = 600',
    \&has_lasted), '', 'nor before its time';

my $log = log_of_wait('SET log_lock_waits = on', sub { $_[0] =~ /still waiting/ && has_lasted() });
like $log, qr/LOG:  process $w still waiting for $request\n.*DETAIL:  Blocked by process $h, which holds X\.\n/,
  'log_lock_waits logs the wait';
is scalar(() = $log =~ /still waiting/g), 1, 'once';
like $log, qr/LOG:  process $w acquired $request/, 'and its end';

$log = log_of_wait("SET mssql_locks.blocked_process_threshold = '20ms'", sub { $_[0] =~ /report:.*report:/s });
like $log, qr/LOG:  blocked process report: process $w still waiting for $request/, 'the threshold reports again and again';
like $log, qr/Process $h \(role "postgres", application "shop"\) has been idle in a transaction for \d+ ms after: \Q$lock\E AS first/,
  "with the blocker's statement";

is $waiter->run('SET mssql_locks.blocked_process_threshold = 5; SHOW mssql_locks.blocked_process_threshold'), '5s',
  'a bare number is seconds';
is $node->session(user => 'ann')->error_of('SET mssql_locks.blocked_process_threshold = 1'), '42501',
  'only a superuser decides what is logged';

done_testing;
