# The counter, the upsert and the queue of docs/recipes.md hold under 16 clients, and fail without their hints.
use strict;
use warnings;

use MssqlLocks::Recipes;
use MssqlLocks::Test;
use Test::More;
use Time::HiRes qw(time);

my $CLIENTS = 16;
my $SHORT_RUN = 800;

my $node = start_server();

sub load {
    my ($calls, @scripts) = @_;
    return $node->run_load(scripts => \@scripts, clients => $CLIENTS, transactions => $calls / $CLIENTS, may_fail => 1);
}

# A client that commits in a round trip of its own keeps its locks long enough for others to queue behind them.
sub transaction { return "BEGIN;\n$_[0];\nCOMMIT;\n" }

sub failure_of {
    my ($report) = @_;
    return $report->{stderr} if !$report->{succeeded};
    return $report->{deadlocks} ? "$report->{deadlocks} deadlocks" : undef;
}

# What is wrong if the numbers from 1 to the count have not each been handed out once.
sub fault_in_handouts {
    my ($count) = @_;
    my $found = $node->run('SELECT count(*) - count(DISTINCT n), count(n), min(n), max(n) FROM handed_out');
    return "handed out twice: $1" if $found =~ /^([1-9]\d*)/;
    return $found eq "0|$count|1|$count" ? undef : "numbers are missing: $found";
}

sub counter {
    my ($calls) = @_;
    my $report = load($calls, transaction("INSERT INTO handed_out SELECT next_number('invoice')"));
    return failure_of($report) // fault_in_handouts($calls);
}

# Sales empty the shelves, so that inserts go on among the eight keys.
sub upsert {
    my ($procedure, $calls) = @_;
    my $item = "\\set item random(1, 8)\n";
    my $sale = 'WITH sold AS (DELETE FROM stock WHERE item_id = :item RETURNING quantity)'
      . ' INSERT INTO handed_out TABLE sold';
    my $delivery = "CALL $procedure(:item, 1);\nINSERT INTO handed_out VALUES (-1)";
    my $report = load($calls, [ $item . transaction($delivery), 3 ], [ $item . transaction($sale), 1 ]);
    my $lost = $node->run('SELECT -sum(n) FROM (TABLE handed_out UNION ALL SELECT quantity FROM stock) AS movements');
    return failure_of($report) // ($lost eq '0' ? undef : "$lost deliveries are lost");
}

sub queue {
    my ($jobs) = @_;
    $node->run("INSERT INTO jobs (payload) SELECT 'job ' || n FROM generate_series(1, $jobs) AS n; ANALYZE jobs");
    my $report = load($jobs, transaction('INSERT INTO handed_out SELECT id FROM take_job() WHERE id IS NOT NULL'));
    return failure_of($report) // fault_in_handouts($jobs);
}

# Returns what went wrong, or undef.
sub try_recipe {
    my ($code, $workload, $calls) = @_;
    $node->run("DROP SCHEMA public CASCADE; CREATE SCHEMA public; CREATE TABLE handed_out (n bigint); $code");
    return $workload->($calls);
}

for (
    [ 'counter',         'A counter',    \&counter,                         qr/handed out twice/ ],
    [ 'upsert',          'An upsert',    sub { upsert('add_stock', @_) },   qr/duplicate key/ ],
    [ 'upsert by MERGE', 'An upsert',    sub { upsert('merge_stock', @_) }, qr/duplicate key/ ],
    [ 'queue',           'A work queue', \&queue,                           qr/handed out twice/ ])
{
    my ($name, $heading, $workload, $expected_fault) = @$_;
    my ($calls, $start) = (run_length($SHORT_RUN, 100_000), time);
    is try_recipe(recipe($heading), $workload, $calls), undef, "the $name holds for $calls calls";
    note sprintf '%s: %.1f s', $name, time - $start;

    # A race may be lucky once.
    my $unhinted = recipe($heading) =~ s{/\* WITH \(.*?\) \*/}{}gr;
    my $fault = wait_until("the $name fails without its hint", sub { try_recipe($unhinted, $workload, $SHORT_RUN) });
    like $fault, $expected_fault, 'and fails without its hint';
    note $fault =~ s/\n.*//sr;
}

done_testing;
