# Waits and deadlocks that run through several servers.
use strict;
use warnings;

use MssqlLocks::Shards;
use MssqlLocks::Test;
use Test::More;

my ($home, $east, $west) = map { start_server() } 1 .. 3;
$_->run("CREATE TABLE far (id int PRIMARY KEY, n int); SELECT sys.enable_locking('far')") for $east, $west;
link_to($home, 'east', $east);
link_to($home, qq{"we'st\n"}, $west);
spread_table($home, 'east', qq{"we'st\n"});
$home->run('INSERT INTO t SELECT h + g, 0 FROM generate_series(0, 200, 100) h, generate_series(1, 9) g');
my @sessions = $home->sessions(3);
my ($first, $second, $third) = @sessions;

my $DETECTOR = "FROM pg_stat_activity WHERE 'mssql_locks deadlock detector' IN (backend_type, application_name)";

sub change { return 'UPDATE ' . ($_[1] // 't') . " SET n = n + 1 WHERE id = $_[0]" }
sub server_of { return ($home, $east, $west)[ $_[0] / 100 ] }

sub await_waits {
    my ($node, $count) = @_;
    return $node->await("SELECT count(*) FROM sys.dm_tran_locks WHERE request_status <> 'GRANT'", $count);
}

# Each session rolls back as soon as its statement ends. Returns the outcomes, with "ok" for none.
sub outcomes {
    my (@waiting) = @_;
    my %outcome;
    wait_until('the cycle ends', sub {
        for my $session (grep { !$outcome{$_} && $_->has_finished } @waiting) {
            $outcome{$session} = $session->error ? $session->error->{sqlstate} : 'ok';
            $session->{last_error} = $session->error;
            $session->rollback;
        }
        return keys %outcome == @waiting;
    });
    return join ' ', @outcome{@waiting};
}

# Session i changes row i and then asks for the next one's, in that order. `before` holds each one's first statement.
sub cycle {
    my ($rows, %options) = @_;
    my @parties = @{ $options{sessions} // \@sessions }[ 0 .. $#$rows ];
    $parties[$_]->begin->run(($options{before}[$_] // '') . ';' . change($rows->[$_])) for 0 .. $#parties;
    my %waits;
    for my $i (0 .. $#parties) {
        my $row = $rows->[ ($i + 1) % @parties ];
        $parties[$i]->start(change($row));
        await_waits(server_of($row), ++$waits{ server_of($row) }) if $i < $#parties;
    }
    return outcomes(@parties);
}

subtest 'the view' => sub {
    my $local = $west->session->begin;
    $local->run(change(202, 'far'));
    $first->begin->run(change(101));
    $second->begin->run(change(1));
    $second->start(change(101));
    $third->start(change(1));
    await_waits($_, 1) for $home, $east;
    $first->start(change(202));
    await_waits($west, 1);
    my ($one, $two, $three, $stranger) = map { $_->pid } @sessions, $local;
    is $home->run('SELECT server_name, session_id, blocking_session_id, wait_type, home_server_name,'
          . ' blocking_home_server_name FROM sys.cluster_waits'),
      "NULL|$three|$two|LCK_M_U|NULL|NULL; east|$two|$one|LCK_M_U|NULL|NULL; we'st\n|$one|$stranger|LCK_M_U|NULL|we'st\n",
      'shows a chain through three servers, by the ids at home';
    is $home->run("SELECT server_session_id, blocking_server_session_id FROM sys.cluster_waits WHERE server_name = 'east'"),
      $east->run('SELECT session_id, blocking_session_id FROM sys.dm_os_waiting_tasks'), 'and by those on the shard';

    $home->run('CREATE ROLE clerk LOGIN');
    my $clerk = $home->session(user => 'clerk');
    is $clerk->run('TABLE sys.cluster_waits'), '', 'a role without user mappings sees none of it';
    $home->run("CREATE USER MAPPING FOR PUBLIC SERVER east OPTIONS (user 'postgres', password_required 'false')");
    my $outsider = $east->session->begin;
    $outsider->start(change(101, 'far'));
    await_waits($east, 2);
    is $clerk->run('SELECT session_id FROM sys.cluster_waits'), '', "nor through everybody's mapping, if it may use no table there";
    $home->run('GRANT SELECT ON t TO clerk');
    like $clerk->run('SELECT session_id FROM sys.cluster_waits'), qr/^${\ $outsider->pid}\b/, 'as it does if it may';
    $outsider->cancel->result;
    $outsider->rollback;
    $home->run('REVOKE SELECT ON t FROM clerk; DROP USER MAPPING FOR PUBLIC SERVER east');
    $home->run("CREATE USER MAPPING FOR clerk SERVER east OPTIONS (user 'postgres')");
    $clerk->run('TABLE sys.cluster_waits');
    like join('', map { $_->{message} } $clerk->notices), qr/the user mapping has no password/, 'it is told of a useless mapping';
    $home->run("ALTER USER MAPPING FOR clerk SERVER east OPTIONS (password 'unasked')");
    $clerk->run('TABLE sys.cluster_waits');
    like join('', map { $_->{message} } $clerk->notices), qr/did not ask for the user mapping's password/,
      "nor does it borrow the server's identity";
    $home->run("ALTER USER MAPPING FOR clerk SERVER east OPTIONS (password_required 'false')");
    is $clerk->run('TABLE sys.cluster_waits') . $clerk->notices, '0', "nor see other roles' sessions through a mapping";
    is $clerk->error_of("SELECT sys.mssql_locks_end_wait(pid::int, started, 1, '') FROM sys.mssql_locks_wait_edges(false)"),
      '42501', 'nor end their waits';
    is $home->run("SELECT sys.mssql_locks_end_wait(pid::int, started - 1, 1, '') FROM sys.mssql_locks_wait_edges(false)"),
      'f', 'an earlier wait is not taken for the present one';

    my %rounds;
    wait_until('the detector has asked a few times', sub { $rounds{ $west->run("SELECT query_start $DETECTOR") } = 1; keys %rounds > 4 });
    $local->rollback;
    is outcomes(@sessions), 'ok ok ok', 'a chain has no victim';

    $home->run('GRANT UPDATE (n) ON near TO clerk');
    $first->begin->run('SET LOCAL mssql_locks.optimized_locking = on;' . change(1));
    my $blind = $home->session(user => 'clerk')->begin;
    ok $blind->blocks('UPDATE near SET n = 0'), 'a role that may not read a key waits for its optimized writer';
    like $clerk->run('SELECT request FROM sys.cluster_waits'), qr/XACT.*, for KEY \(\*+\)/, 'and is not shown the hash';
    $first->rollback;
    outcomes($blind);
};

subtest 'the victim' => sub {
    is cycle([ 101, 201 ]), 'ok 40P01', 'is the latest to wait';
    my ($one, $two) = map { $_->pid } $first, $second;
    like $second->{last_error}{detail}, qr/On server "east", process \d+ \($two at home\) waits for process \d+ \($one at home\)/,
      'and is told of the cycle';
    is $east->run("SELECT count(*) FROM sys.deadlock_reports WHERE graph ~ 'digraph' AND report::text ~ 'cycleLength'"), 1,
      'its server keeps a report';
    is cycle([ 101, 201 ], before => [ '', change(2) ]), '40P01 ok', 'unless another has changed fewer rows at home';
    is cycle([ 1, 101 ], before => [ change(2), 'UPDATE t SET n = 0 WHERE id > 200' ]), '40P01 ok', 'or on a third server';
    is cycle([ 101, 102 ], before => [ '', change(202) ]), '40P01 ok', 'also in a cycle within one shard';
    is cycle([ 101, 1 ], before => [ change(2) . '; SET LOCAL mssql_locks.deadlock_priority = LOW' ]), '40P01 ok',
      'or has a lower priority';
};

my @SHAPES = ([ 101, 201 ], [ 1, 101 ], [ 201, 1 ], [ 1, 101, 201 ], [ 101, 102, 201 ]);
my $CYCLES = run_length(20, 100);
my @failures = map { cycle($SHAPES[ $_ % @SHAPES ]) =~ s/ok| //gr } 1 .. $CYCLES;
is_deeply \@failures, [ ('40P01') x $CYCLES ], "each of $CYCLES cycles has exactly one victim";

subtest 'other parties' => sub {
    my $local = $east->session->begin;
    $local->run('SET LOCAL mssql_locks.deadlock_priority = LOW;' . change(101, 'far'));
    $first->begin->run(change(102));
    $second->begin->run(change(201));
    $local->start(change(102, 'far'));
    $first->start(change(201));
    $second->start(change(101));
    is outcomes($local, $first, $second), '40P01 ok ok', "a shard's own session";

    $first->begin->run("SELECT sys.sp_getapplock('mutex', 'Exclusive')");
    $second->begin->run(change(101));
    $first->start(change(101));
    $second->start("SET LOCAL mssql_locks.deadlock_priority = LOW; SELECT sys.sp_getapplock('mutex', 'Exclusive')");
    is $second->result, -3, 'an application lock';
    $second->rollback;
    is outcomes($first), 'ok', 'whose holder goes on';

    $second->begin->run(change(101));
    $first->begin->run(change(1));
    ok $local->begin->blocks('LOCK far'), 'DDL queues on a shard';
    $first->start(change(102));
    $east->await("SELECT count(*) FROM pg_locks WHERE NOT granted", 2);
    $second->start(change(1));
    is outcomes($first, $second, $local), 'ok 40P01 ok', "and a transaction's first statement there behind it";

    $_->run('ALTER DATABASE postgres SET mssql_locks.optimized_locking = on') for $east, $west;
    my @optimized = $home->sessions(2);
    is cycle([ 101, 201 ], sessions => \@optimized), 'ok 40P01', 'writers under optimized locking';
    like $optimized[1]{last_error}{detail}, qr/waits for S on XACT/, 'who wait for transactions';
    $_->run('ALTER DATABASE postgres RESET mssql_locks.optimized_locking') for $east, $west;

    link_to($home, 'twin', $east);
    $home->run("CREATE FOREIGN TABLE twin (id int, n int) SERVER twin OPTIONS (table_name 'far')");
    is $first->error_of(change(101) . ';' . change(101, 'twin')), '40P01', 'one transaction on two connections to a shard';

    link_to($west, 'home', $home);
    $west->run("CREATE FOREIGN TABLE near (id int, n int) SERVER home");
    my $peer = $west->session;
    for my $round (1 .. 3) {
        $first->begin->run(change(1));
        $peer->begin->run(change(201, 'far'));
        $first->start(change(201));
        await_waits($west, 1);
        $peer->start(change(1, 'near'));
        is outcomes($first, $peer), 'ok 40P01', 'two homes, whose detectors agree';
    }
};

subtest 'a shard that is slow or down' => sub {
    # The detector hears of a wait on this shard, and then nothing more.
    $first->begin->run(change(1));
    $second->begin->run(change(201));
    $first->run('SAVEPOINT s');
    $first->start(change(201));
    await_waits($west, 1);
    my %rounds;
    wait_until('the detector has asked again', sub { $rounds{ $west->run("SELECT query_start $DETECTOR") } = 1; keys %rounds > 3 });
    my @frozen = split /; /, $west->run("SELECT pid $DETECTOR AND backend_type = 'client backend'");
    kill 'STOP', @frozen;
    $first->cancel->result;
    $first->run('ROLLBACK TO s');
    $second->start(change(1));
    await_waits($home, 1);
    my @others = $home->sessions(2);
    $others[0]->begin->run(change(2));
    $others[1]->begin->run(change(102));
    $others[0]->start(change(102));
    await_waits($east, 1);
    $others[1]->start(change(2));
    is outcomes(@others), 'ok 40P01', 'a silent shard does not hold up the search among the others';
    ok !$second->has_finished, 'and a wait that it once reported makes no victim';
    kill 'CONT', @frozen;
    $first->rollback;
    is outcomes($second), 'ok', 'nor does its late answer';

    $west->stop('immediate');
    is cycle([ 1, 101 ]), 'ok 40P01', 'nor does a shard that is down';
    is $first->run('TABLE sys.cluster_waits'), '', 'the view goes on without it';
    like join('', map { $_->{message} } $first->notices), qr/^the waits of server "we'st\n" are left out/, 'and says so';
    $west->start;
    is cycle([ 101, 201 ], sessions => [ $home->sessions(2) ]), 'ok 40P01', 'it is asked again when it is back';
};

$first->begin->run(change(101));
is $home->run("SELECT pg_terminate_backend(pid, 60000) $DETECTOR AND backend_type <> 'client backend'"), 't', 'the detector is terminated';
$first->rollback;
is cycle([ 1, 101 ]), 'ok 40P01', 'and comes back';
ok $east->await("SELECT count(*) $DETECTOR", 0), 'it leaves when no transaction uses a shard';
is cycle([ 1, 101 ]), 'ok 40P01', 'and starts again with the next';

done_testing;
