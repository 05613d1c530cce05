# The server is killed again and again while clients prepare and finish transactions.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my ($CLIENTS, $KILLS) = (8, run_length(3, 50));
my $node = start_server(max_prepared_transactions => 2 * $CLIENTS, restart_after_crash => 'on', log_min_error_statement => 'panic');
$node->run(<<~"SQL");
    CREATE TABLE account (id int PRIMARY KEY, balance int);
    CREATE TABLE entry (id bigint PRIMARY KEY);
    CREATE SEQUENCE serial;
    INSERT INTO account SELECT g, 0 FROM generate_series(0, 4 * $CLIENTS) g;
    SELECT sys.enable_locking('account'), sys.enable_locking('entry');

    -- The rows that a prepared transaction has changed, and of those the ones that can be locked all the same.
    CREATE FUNCTION audit(OUT changed int, OUT unguarded int) LANGUAGE plpgsql AS \$\$
    DECLARE resource sys.lock_resource;
    BEGIN
        changed = 0; unguarded = 0;
        FOR resource IN
            SELECT sys.key_resource('account', id) FROM account /* WITH (NOLOCK) */
            WHERE xmin IN (SELECT transaction FROM pg_prepared_xacts)
            UNION ALL
            SELECT sys.key_resource('entry', id) FROM entry /* WITH (NOLOCK) */
            WHERE xmin IN (SELECT transaction FROM pg_prepared_xacts)
        LOOP
            changed = changed + 1;
            unguarded = unguarded + sys.lock_try(resource, 'S')::int;
        END LOOP;
    END \$\$;
    SQL

# Each client has two pairs of accounts, and finishes one transaction only after it has prepared the next.
sub next_statement {
    my ($client) = @_;
    my $step = $client->{step}++;
    my $pair = 2 * $client->{number} + int($step / 2) % 2;
    return $step == 1 ? '' : (rand() < 0.8 ? 'COMMIT' : 'ROLLBACK') . " PREPARED '" . ($pair ^ 1) . "'" if $step % 2;
    return "BEGIN; UPDATE account SET balance = balance + 1 WHERE id = 2 * $pair; UPDATE account SET balance = balance - 1"
      . " WHERE id = 2 * $pair + 1; INSERT INTO entry VALUES (nextval('serial')); PREPARE TRANSACTION '$pair'";
}

sub kill_under_load {
    my @clients = map { +{ number => $_, step => 0, session => $node->session } } 0 .. $CLIENTS - 1;
    my $checkpointer = $node->session;
    for (my $left = 40 + int rand 200; $left > 0;) {
        for my $client (grep { $_->{session}->has_finished } @clients) {
            die $client->{session}->error->{message} if $client->{session}->error;
            $client->{session}->start(next_statement($client));
            $checkpointer->start('CHECKPOINT') if $left-- % 100 == 0 && $checkpointer->has_finished;
        }
    }
    my $logged = -s $node->logfile;
    kill 'KILL', $clients[ rand $CLIENTS ]{session}->pid;
    $node->wait_for_log(qr/ready to accept connections/, $logged);
}

my $found = 0;
for my $kill (1 .. $KILLS) {
    kill_under_load();
    my ($changed, $unguarded) = split /\|/, $node->run('SELECT * FROM audit()');
    my @names = split /; /, $node->run('SELECT gid FROM pg_prepared_xacts');
    is "$changed changed, $unguarded unguarded", 3 * @names . ' changed, 0 unguarded', "kill $kill: every row is guarded";
    $found += @names;
    $node->run((rand() < 0.5 ? 'COMMIT' : 'ROLLBACK') . " PREPARED '$_'") for @names;
    is $node->run('SELECT sum(balance), sum(abs(balance)) - 2 * (SELECT count(*) FROM entry) FROM account'), '0|0', 'the books agree';
    is $node->run('SELECT slots_used FROM sys.lock_stats'), 1, "only this session's database lock takes a slot";
}
cmp_ok $found, '>=', $KILLS, 'the kills came among prepared transactions';

done_testing;
