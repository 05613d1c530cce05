# Which cycles are found, and who loses.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

# PostgreSQL's own detector is put off, so that it can take no credit.
my $node = start_server(deadlock_timeout => '1h');
$node->run('CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE plain (id int); INSERT INTO plain VALUES (1)');
my @sessions = my ($first, $second, $third) = $node->sessions(3);

sub take { return "SELECT sys.lock_acquire(sys.key_resource('t', $_[0]), '" . ($_[1] // 'X') . "')" }

sub start_over {
    $_->run('ROLLBACK; RESET ALL; BEGIN') for @sessions;
    return;
}

# The second session closes the cycle.
for (
    [ 'whoever closes the cycle', '',                                         '',                              'X 40P01' ],
    [ 'the lower priority',       'SET mssql_locks.deadlock_priority = LOW',  '',                              '40P01 X' ],
    [ 'the lower number', 'SET mssql_locks.deadlock_priority = 4', 'SET mssql_locks.deadlock_priority = HIGH', '40P01 X' ],
    [ 'the fewer rows', 'INSERT INTO t VALUES (7)', 'INSERT INTO t VALUES (8); SAVEPOINT p; INSERT INTO t VALUES (9)', '40P01 X' ],
    [ 'priority before rows', 'SET mssql_locks.deadlock_priority = -1; INSERT INTO t VALUES (7)', '',          '40P01 X' ])
{
    my ($rule, $first_sql, $second_sql, $results) = @$_;
    start_over;
    $first->run("$first_sql; " . take 1);
    $second->run("$second_sql; " . take 2);
    $first->blocks(take 2) or die 'the first session does not wait';
    $second->start(take 1);
    is $first->result . ' ' . $second->result, $results, "the victim: $rule";
}
my ($victim, $survivor) = ($first->pid, $second->pid);
like $first->error->{detail}, qr/Process $victim waits for X on KEY \(61a06abd401c\).*blocked by process $survivor.*1205/s,
  'the error tells the cycle';
is $node->run('SELECT deadlocks FROM sys.lock_stats'), 5, 'deadlocks are counted';

start_over;
$_->run(take 1, 'S') for $first, $second;
ok $first->blocks(take 1), 'one reader converts';
is $second->outcome(take 1) . ' ' . $first->result, '40P01 X', 'and the other cannot';

start_over;
$first->run(take 1, 'S');
$third->run(take 2);
$second->run('SET mssql_locks.deadlock_priority = LOW');
ok $second->blocks(take 1) && $first->blocks(take 2), 'a chain is no cycle';
is $third->outcome(take 1, 'S') . ' ' . $second->result, 'S 40P01', 'until a queue closes it';
$third->rollback;
is $first->result, 'X', 'and the rest go on';

for my $native ('UPDATE plain SET id = 1', 'LOCK plain', 'SELECT pg_advisory_xact_lock(1)') {
    for my $closer ('ours', "PostgreSQL's") {
        start_over;
        $first->run('SET mssql_locks.deadlock_priority = LOW; ' . take 1);
        $second->run($native);
        my @waits = ([ $first, $native ], [ $second, take 1 ]);
        my ($early, $late) = $closer eq 'ours' ? @waits : reverse @waits;
        $early->[0]->blocks($early->[1]) or die 'the first request does not wait';
        $late->[0]->start($late->[1]);
        is $second->result, '40P01', "a cycle through \"$native\" that a wait of $closer closes";
        $first->result;
        is $first->error, undef, 'spares the one who waits in PostgreSQL';
    }
}

start_over;
$third->run('LOCK plain');
$first->run(take 1);
ok $first->blocks('LOCK plain'), 'a holder waits in PostgreSQL';
is $second->error_of('SET mssql_locks.lock_timeout = 300; ' . take 1), '55P03', 'which alone is no deadlock';
$third->rollback;
$first->result;

$_->disconnect for @sessions;
my $report = $node->run_load(
    scripts => [ "\\set a random(1, 6)\n\\set b random(1, 6)\nBEGIN;\n" . take(':a', 'S') . ";\n" . take(':b') . ";\nCOMMIT;" ],
    transactions => run_length(300, 100_000));
ok $report->{deadlocks} > 0 && $report->{transactions} > 0, 'under load, every deadlock is broken';
ok $node->await('SELECT slots_used FROM sys.lock_stats', 0), 'and no slot is lost';

done_testing;
