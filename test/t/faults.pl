# Mixed load while backends are cancelled, terminated, timed out and abandoned at random; then a crash.
use strict;
use warnings;

use MssqlLocks::MixedLoad qw($SCHEMA $RULES pick random_work);
use MssqlLocks::Test;
use Test::More;
use Time::HiRes qw(time);

my ($CLIENTS, $STATEMENTS_IN_ROUND) = (12, 1000);
my $node = start_server(
    'mssql_locks.escalation_threshold' => 40,
    'mssql_locks.escalation_interval'  => 10,
    client_connection_check_interval   => 20,
    deadlock_timeout                   => 20,
    restart_after_crash                => 'on',
    log_min_messages                   => 'log',
    log_min_error_statement            => 'panic');
$node->run($SCHEMA);

my %EXPECTED = map { $_ => 1 } qw(40P01 40001 55P03 57014 57P01 25P03 08006);
my $HARMLESS = qr/^(there is no transaction in progress|(cannot reindex|skipping reindex of) invalid index)/;
my @LIMITS = map { [ $_ => 15 ] } qw(statement_timeout lock_timeout mssql_locks.lock_timeout idle_in_transaction_session_timeout);
my (%errors, %finished, %surprises);

# Half of the clients have no time limit, so that nothing ends a wait that should not be.
sub new_client { return { session => $node->session(rand() < 0.5 ? @{ pick(@LIMITS) } : ()), plan => [] } }

# Told at once, since the long form takes minutes.
sub surprise { $surprises{ $_[0] }++ or diag "$_[0]\n  in: $_[1]" }

sub note_answer {
    my ($client) = @_;
    my ($session, $sql) = ($client->{session}, delete $client->{sql});
    surprise($_->{message}, $sql)
      for grep { $_->{severity} eq 'WARNING' && $_->{message} !~ $HARMLESS } $session->notices;
    my $error = $session->error;
    if (!$error) {
        $finished{ delete $client->{kind} }++ if $client->{kind} && !@{ $client->{plan} };
        return;
    }
    $errors{ $error->{sqlstate} }++;
    surprise("$error->{sqlstate} $error->{message}", $sql) if !$EXPECTED{ $error->{sqlstate} };
    %$client = $error->{severity} eq 'FATAL' ? %{ new_client() } : (session => $session, plan => [ 'ROLLBACK', 'DISCARD ALL' ]);
}

# Sends each idle client its next statement. Returns how many were sent.
sub advance {
    my ($clients, $may_begin) = @_;
    my $sent = 0;
    for my $client (grep { $_->{session}->has_finished } @$clients) {
        note_answer($client) if $client->{sql};
        ($client->{kind}, @{ $client->{plan} }) = random_work() if $may_begin && !@{ $client->{plan} };
        $client->{sql} = shift @{ $client->{plan} } // next;
        $client->{session}->start($client->{sql});
        $sent++;
    }
    return $sent;
}

sub strike {
    my ($session) = @_;
    pick((sub { kill 'INT', $session->pid }) x 4, sub { kill 'TERM', $session->pid }, sub { $session->hang_up })->();
}

# A round ends without faults, so that a wait which only a fault would end shows as a hang.
sub run_round {
    my ($clients) = @_;
    my $sent = 0;
    while ($sent < $STATEMENTS_IN_ROUND) {
        my $now = wait_until('some client goes on', sub { advance($clients, 1) });
        $sent += $now;
        my $victim = pick(@$clients)->{session};
        strike($victim) if rand() < 0.05 * $now && !$victim->has_finished;
    }
    wait_until('every client finishes', sub { advance($clients, 0); !grep { $_->{sql} } @$clients });
}

sub drop_invalid_indexes {
    $node->run("DROP INDEX $_") for split /; /, $node->run('SELECT indexrelid::regclass FROM pg_index WHERE NOT indisvalid');
}

my @clients = map { new_client() } 1 .. $CLIENTS;
my ($rounds, $broken_rounds, $end) = (0, 0, time + run_length(0, 600));
while ($rounds < 3 || time < $end) {
    eval { run_round(\@clients); 1 } or die $@, $node->run('TABLE sys.blocking_tree') =~ s/; /\n/gr;
    $node->await("SELECT count(*) = 0 FROM sys.dm_tran_locks WHERE resource_type <> 'DATABASE'");
    $broken_rounds++ if $node->run($RULES) ne 't';
    drop_invalid_indexes();
    $rounds++;
}
note "$rounds rounds";
note explain { errors => \%errors, finished => \%finished };

is $broken_rounds, 0, 'the rules hold after every round';
is_deeply \%surprises, {}, 'and within it, with no error but those of the faults';
ok $errors{$_}, "some statements ended with $_" for qw(40P01 55P03 57014 57P01 08006);
ok $finished{$_}, "some $_ finished" for 'transfer', 'hinted transfer', 'booking', 'audit';
is $node->run('SELECT escalations > 0 FROM sys.lock_stats'), 't', 'some escalated';
is $node->run(<<~'SQL'), 't', 'every index agrees with its table';
    CREATE EXTENSION amcheck;
    SELECT count(bt_index_check(index_oid, true)) > 4 FROM sys.indexes JOIN pg_class ON oid = index_oid
    WHERE relkind = 'i' AND relnamespace = 'public'::regnamespace
    SQL

$_->{session}->disconnect for @clients;
$node->run('DISCARD ALL');
ok $node->await('SELECT slots_used, bytes_used FROM sys.lock_stats', '0|0'), 'no slot is lost';

my $enabled = 'SELECT * FROM sys.locking_tables ORDER BY object_id';
my $before = $node->run($enabled);
my ($writer, $reader) = $node->sessions(2);
$writer->begin->run('UPDATE account SET balance = 0 WHERE id = 1');
ok $reader->blocks('TABLE account'), 'a reader waits for a writer';
kill 'KILL', $writer->pid;
$_->await_exit for $reader, $node->{monitors}{postgres};
$node->poll_query_until('postgres', 'SELECT true');
is $node->run('SELECT slots_used FROM sys.lock_stats'), 0, 'after the writer is killed, the lock table is empty';
is $node->run($enabled), $before, 'the same tables are enabled';
is $node->run($RULES), 't', 'the rules hold';
($writer, $reader) = $node->sessions(2);
$writer->begin->run('DELETE FROM account WHERE id = 1');
ok $reader->blocks('TABLE account'), 'and readers wait again';

done_testing;
