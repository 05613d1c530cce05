# What the rows of the benchmark share: connections, pgbench, and taking turns.
package Bench;

use strict;
use warnings;

use Exporter qw(import);
use File::Temp;
use MssqlLocks::Connection;
use POSIX qw(ceil);
use Time::HiRes qw(time);

our @EXPORT = qw(connect_to sql finish seconds_for seconds_to_break pgbench in_turn median report);

my $ROUNDS = $ENV{BENCH_ROUNDS} // 7;

sub connect_to {
    my ($database, $port) = @_;
    my $socket = "$ENV{PGHOST}/.s.PGSQL." . ($port // $ENV{PGPORT});
    my $connection = MssqlLocks::Connection->new($socket, user => $ENV{PGUSER}, database => $database);
    finish($connection);
    return $connection;
}

# Waits for the answer, and returns its first value. Dies on any error but the one allowed, whose SQLSTATE it returns.
sub finish {
    my ($connection, $allowed) = @_;
    1 until $connection->poll(1);
    my $error = $connection->answer->{error} or return $connection->answer->{rows}[0][0];
    die "$error->{sqlstate}: $error->{message}\n" if $error->{sqlstate} ne ($allowed // '');
    return $allowed;
}

sub sql {
    my ($connection, $text) = @_;
    $connection->send_query($text);
    return finish($connection);
}

sub seconds_for {
    my ($connection, $text) = @_;
    my $start = time;
    sql($connection, $text);
    return time - $start;
}

# Two sessions update two rows in opposite orders. From the request that closes the cycle until both have their answers.
sub seconds_to_break {
    my ($first, $second, $watcher, $table) = @_;
    my @updates = map { "UPDATE $table SET v = 0 WHERE k = $_" } 1, 2;
    sql($first,  "BEGIN; $updates[0]");
    sql($second, "BEGIN; $updates[1]");
    $first->send_query($updates[1]);
    1 until sql($watcher, "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'");
    my $start = time;
    $second->send_query($updates[0]);
    finish($_, '40P01') for $second, $first;
    my $seconds = time - $start;
    sql($_, 'ROLLBACK') for $first, $second;
    return $seconds;
}

# Arguments: database, clients, and optionally script, seconds, warm_up (seconds that come first and do not count),
# options, settings and port. Returns the committed transactions a second, and in a list the failed and retried ones too.
sub pgbench {
    my (%run) = (seconds => 1, warm_up => 0, port => $ENV{PGPORT}, @_);
    my $file = File::Temp->new;
    print $file $run{script} // '';
    close $file;
    local $ENV{PGOPTIONS} = $run{settings} // '';
    my @arguments = (
        "--client=$run{clients}", '--jobs=' . ($run{clients} > 1 ? 2 : 1), "--port=$run{port}",
        '--time=' . ($run{seconds} + $run{warm_up}), $run{script} ? "--file=$file" : (), @{ $run{options} // [] });
    my $report = `pgbench --no-vacuum --progress=1 @arguments $run{database} 2>&1`;
    die $report if $?;
    my ($rate) = $report =~ /^tps = ([\d.]+)/m;
    if ($run{warm_up}) {
        my %rate_at = $report =~ /^progress: ([\d.]+) s, ([\d.]+) tps/mg;
        $rate = median(@rate_at{ grep { $_ > $run{warm_up} } keys %rate_at });
    }
    my $troubles = 0;
    $troubles += $_ for $report =~ /^number of (?:failed transactions|transactions retried): (\d+)/mg;
    return wantarray ? ($rate, $troubles) : $rate;
}

sub median {
    my @sorted = sort { $a <=> $b } @_;
    return ($sorted[ $#sorted / 2 ] + $sorted[ @sorted / 2 ]) / 2;
}

# Runs two measurements in turn, each going first every other time, after one round to warm up. Returns the median of
# the rounds' ratios of the first to the second, and the median of each.
sub in_turn {
    my ($first, $second, $times_as_many) = @_;
    my (@ratios, @firsts, @seconds);
    for my $round (0 .. ceil($ROUNDS * ($times_as_many // 1))) {
        my @figures = $round % 2 ? (scalar $first->(), scalar $second->()) : reverse(scalar $second->(), scalar $first->());
        next if $round == 0;
        push @ratios,  $figures[0] / $figures[1];
        push @firsts,  $figures[0];
        push @seconds, $figures[1];
    }
    return map { median(@$_) } \@ratios, \@firsts, \@seconds;
}

# The target is such as ">= 2.5".
sub report {
    my ($work, $figure, $target, $details) = @_;
    my ($relation, $limit) = split ' ', $target;
    my $is_met = $relation eq '>=' ? $figure >= $limit : $figure <= $limit;
    printf "%-52s %7.4g  %-8s %-6s  %s\n", $work, sprintf('%.3g', $figure), $target, $is_met ? 'met' : 'MISSED',
      $details // '';
}

1;
