# Every way in which a wait ends, and every way in which a holder goes.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(restart_after_crash => 'on');
$node->run('CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)');
my $key = "sys.key_resource('t', 1)";
sub take { return "SELECT sys.lock_acquire($key, " . join(', ', map { /=>/ ? $_ : "'$_'" } @_) . ')' }

my ($holder, $waiter, $follower) = $node->sessions(3);
$holder->begin->run(take 'S');

is $waiter->error_of(take 'X', 'timeout_ms => 20'), '55P03', 'the argument times out';
is $waiter->error->{message}, 'could not obtain X lock on KEY (8194443284a0) of index "t_pkey"', 'naming the resource';
like $waiter->error->{detail}, qr/process ${\ $holder->pid}, which holds S.*1222/, 'and the blocker';
for (
    [ 'mssql_locks.lock_timeout = 0',  '55P03' ],
    [ 'mssql_locks.lock_timeout = 20', '55P03' ],
    [ 'lock_timeout = 20',             '55P03' ],
    [ 'statement_timeout = 200',       '57014' ])
{
    my ($setting, $sqlstate) = @$_;
    is $waiter->error_of("SET $setting; " . take 'X'), $sqlstate, $setting;
}
is $waiter->locks('t', pages => 1), '', 'time-outs leave nothing behind';
is $node->run('SELECT requests, waits, timeouts FROM sys.lock_stats'), '8|4|4', 'and are counted';

$waiter->begin->run('SAVEPOINT attempt; ' . take('S') . '; SAVEPOINT attempt');
$waiter->outcome(take 'X', 'timeout_ms => 1');
$waiter->run('ROLLBACK TO attempt');
is $waiter->locks('t', pages => 1), 'OBJECT IS; PAGE IS; KEY S', 'a conversion that times out keeps what it had';
$waiter->rollback;

for ([ cancel => '57014' ], [ terminate => '57P01' ]) {
    my ($signal, $sqlstate) = @$_;
    ok $waiter->blocks('SET mssql_locks.lock_timeout = 0; ' . take 'X', 'timeout_ms => -1'), '-1 overrides the setting';
    ok $follower->blocks(take 'S'), 'a reader queues behind the writer';
    is $waiter->$signal->result, $sqlstate, "$signal ends the wait";
    is $follower->result,        'S',       'and lets the reader through';
}

$waiter = $node->session(client_connection_check_interval => 10);
ok $waiter->blocks(take 'X'), 'a client waits';
is $waiter->disconnect->locks('t'), '', 'and leaves the queue when it vanishes';
$holder->rollback;

# The statement's own short locks are what the request stands on, and they go with its memory.
$node->run("CREATE TABLE enabled (id int PRIMARY KEY); INSERT INTO enabled VALUES (1); SELECT sys.enable_locking('enabled')");
$holder->begin('repeatable read')->run('TABLE enabled');
$waiter = $node->session;
ok $waiter->blocks('DELETE FROM enabled'), 'a statement waits to convert';
is $waiter->terminate->locks('enabled'), '', 'and is terminated';
is $holder->locks('enabled'), 'OBJECT IS; KEY S', 'without harm to the holder';
$holder->rollback;

$holder->begin->run('LOCK t');
is $follower->error_of("SELECT sys.lock_acquire(sys.object_resource('t'), 'IS', timeout_ms => 20)"), '55P03',
  "the time-out covers the wait for PostgreSQL's own lock";
is $follower->run("SELECT sys.lock_try(sys.object_resource('t'), 'IS')"), 'f', 'for which lock_try does not wait';
$holder->rollback;

my %exits = (
    'a disconnect'            => sub { $_[0]->disconnect },
    'DISCARD ALL'             => sub { $_[0]->commit->run('DISCARD ALL') },
    'termination'             => sub { $_[0]->terminate },
    'termination while busy'  => sub { $_[0]->start('SELECT pg_sleep(600)')->terminate },
    'an idle time-out'        => sub { $_[0]->start('SET idle_in_transaction_session_timeout = 1') },
    'a disconnect after an error' => sub { $_[0]->outcome('SELECT 1 / 0'); $_[0]->disconnect },
);
for my $exit (sort keys %exits) {
    my $leaver = $node->session->begin;
    $leaver->run(join '; ', take('X'), take('X', 'SESSION'), 'SAVEPOINT open', take 'X', 'CURSOR');
    ok $follower->blocks(take 'S'), 'a reader waits';
    $exits{$exit}->($leaver);
    is $follower->result, 'S', "until $exit";
}
$_->disconnect for $holder, $follower;
$node->monitor->run('DISCARD ALL');
ok $node->await('SELECT slots_used FROM sys.lock_stats', 0), 'no slot is lost';

subtest 'a message names the index as it now is' => sub {
    $node->run('CREATE TABLE rebuilt (id int PRIMARY KEY)');
    my $take = "SELECT sys.lock_acquire(sys.key_resource('rebuilt', 1), 'X', timeout_ms => 0)";
    my ($first, $second) = $node->sessions(2);
    for my $name (qw(one two)) {
        $node->run("ALTER TABLE rebuilt DROP COLUMN id, ADD COLUMN id int CONSTRAINT $name PRIMARY KEY");
        $first->begin->run($take);
        $second->error_of($take);
        like $second->error->{message}, qr/of index "$name"$/, $name;
        $first->commit;
    }
};

($holder, $waiter) = $node->sessions(2);
$holder->run(take 'X', 'SESSION');
ok $waiter->blocks(take 'X'), 'a session waits';
kill 'KILL', $holder->pid;
$waiter->await_exit;
$node->poll_query_until('postgres', 'SELECT true');
is $node->run('SELECT slots_used FROM sys.lock_stats'), 0, 'after a crash the table is empty';

# The holder is stopped, so that it does not notice first and free the lock.
($holder, $waiter) = $node->sessions(2);
$holder->run(take 'X', 'SESSION');
ok $waiter->blocks(take 'X'), 'and works';
kill 'STOP', $holder->pid;
$node->kill9;
is $waiter->result, '08006', 'a wait ends when the postmaster dies';
kill 'CONT', $holder->pid;

done_testing;
