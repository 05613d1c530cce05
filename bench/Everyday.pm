# What enabling costs everyday statements, in time and in memory. Each schema has a file of tables and one of queries.
package Everyday;

use strict;
use warnings;

use Bench;
use File::Basename qw(dirname);
use List::Util qw(max min pairs sum);
use Time::HiRes qw(time);

my $directory = dirname(__FILE__);
my $tables = "FROM pg_class WHERE relnamespace = 'public'::regnamespace AND relkind = 'r'";

sub load {
    my ($schema, $database, $scale, $is_enabled) = @_;
    sql(connect_to('postgres'), "CREATE DATABASE $database");
    system(qw(psql -Xq -o /dev/null -v ON_ERROR_STOP=1 -v), "scale=$scale", '-f', "$directory/$schema.sql", $database) == 0
      or die "could not load $database\n";
    my $connection = connect_to($database);
    sql($connection, "CREATE EXTENSION mssql_locks; SELECT sys.enable_locking(oid::regclass) $tables") if $is_enabled;
    return $connection;
}

# Each is a name, a level, who is beside it, and the statement.
sub statements {
    my ($schema) = @_;
    my $pairs = join ', ', map { sprintf '(%d, %d)', $_ * 97 % 100000, $_ % 10 } 1 .. 1000;
    open my $file, '<', "$directory/$schema.queries" or die "$schema.queries: $!\n";
    return map { chomp; [ split / \| /, s/\@pairs/$pairs/r, 4 ] } grep { !/^#/ } <$file>;
}

# A statement runs beside the plain tables too, since it sends PostgreSQL's own covered reads to the rows as well.
sub begin_beside {
    my ($who, $enabled, @plain) = @_;
    my $is_statement = $who ne 'quiet' && $who ne 'writer';
    for my $other ($enabled, @plain) {
        sql($other, $_) for 'ROLLBACK', ('VACUUM') x $is_statement, 'BEGIN', ($who) x $is_statement;
    }
    sql($enabled, "SELECT sys.lock_acquire(sys.object_resource(oid::regclass), 'IX') $tables") if $who eq 'writer';
}

# The best of as many runs as fit into 50 ms. Leaves the rows in the last argument.
sub best_time {
    my ($connection, $level, $statement, $rows) = @_;
    my ($until, @times) = time + 0.05;
    while (time < $until || !@times) {
        sql($connection, "BEGIN ISOLATION LEVEL $level");
        push @times, seconds_for($connection, $statement);
        $$rows = join "\n", sort map { join '|', map { $_ // '' } @$_ } @{ $connection->answer->{rows} };
        sql($connection, 'ROLLBACK');
    }
    return min(@times);
}

sub status_of {
    my ($pid, $field) = @_;
    open my $status, '<', "/proc/$pid/status" or die "process $pid: $!\n";
    return (map { /^$field:\s*(\S+)/ } <$status>)[0];
}

# Moves this process and the connections' backends.
sub run_on {
    my ($cores, @connections) = @_;
    for my $pid ($$, map { sql($_, 'SELECT pg_backend_pid()') } @connections) {
        my $log = `taskset --pid --cpu-list $cores $pid 2>&1`;
        die $log if $?;
    }
}

sub compare {
    my ($sides, $name, $level, $who, $statement) = @_;
    begin_beside($who, @{ $sides->{others} });
    my ($ours, $theirs);
    my ($ratio, @times) = in_turn(sub { best_time($sides->{enabled}, $level, $statement, \$ours) },
        sub { best_time($sides->{plain}, $level, $statement, \$theirs) });
    sql($_, 'ROLLBACK') for @{ $sides->{others} };
    die "$name: the rows differ\n" if $ours ne $theirs;
    report("  $name", $ratio, '<= 1.5', sprintf '%.2f against %.2f ms', map { 1000 * $_ } @times);
    return $ratio;
}

# Returns the connections.
sub compare_all {
    my ($schema) = @_;
    my @timed = (load($schema, "${schema}_enabled", 1, 1), load($schema, "${schema}_plain", 1, 0));
    my %sides = (enabled => $timed[0], plain => $timed[1], others => [ map { connect_to("${schema}_$_") } qw(enabled plain) ]);
    sql($_, 'SET max_parallel_workers_per_gather = 0') for @timed;
    # A backend keeps to its core, and one virtual core can be twice as fast as another for seconds on end.
    my $cores = status_of($$, 'Cpus_allowed_list');
    run_on($cores =~ /^(\d+)/, @timed);
    my @ratios = map { compare(\%sides, @$_) } statements($schema);
    run_on($cores, @timed);
    report("statements of the $schema, geometric mean", exp(sum(map {log} @ratios) / @ratios), '<= 1.15');
    return \%sides;
}

sub shop {
    my $sides     = compare_all('shop');
    my $aggregate = 'SELECT sum(amount) FROM event';
    for my $connection (@$sides{qw(enabled plain)}) {
        sql($connection, 'SET max_parallel_workers_per_gather = 1');
        sql($connection, "EXPLAIN (ANALYZE, FORMAT JSON) $aggregate") =~ /"Workers Launched": 1/
          or die "the aggregate has no worker\n";
    }
    compare($sides, 'a parallel aggregate', 'read committed', 'writer', $aggregate);
}

sub ledger { compare_all('ledger') }

sub private_megabytes {
    my ($pid) = @_;
    return status_of($pid, 'RssAnon') / 1024;
}

# How far a new backend grows while it runs the statement. That includes its caches of the catalogs.
sub growth_during {
    my ($level, $statement) = @_;
    my $connection = connect_to('shop_large');
    my $pid = sql($connection, 'SET max_parallel_workers_per_gather = 0; SET work_mem = 4096; SELECT pg_backend_pid()');
    my $peak = my $before = private_megabytes($pid);
    $connection->send_query("BEGIN ISOLATION LEVEL $level; $statement");
    $peak = max($peak, private_megabytes($pid)) until $connection->poll(0.001);
    finish($connection);
    sql($connection, 'ROLLBACK');
    return $peak - $before;
}

sub memory {
    my $other = load('shop', 'shop_large', 10, 1);
    my @wide = (
        'a bitmap of half the rows' => 'SET enable_seqscan = off; SELECT count(note) FROM purchase WHERE status < 3 OR payer < 300000',
        'all of a GiST index' => 'SET enable_seqscan = off; SET enable_bitmapscan = off;'
          . " SELECT count(name) FROM customer WHERE home <@ box '(0, 0), (1000, 1000)'");
    # The list of pairs takes its memory in the parser and the planner, whatever the table.
    my @statements =
      ((grep { $_->[0] ne 'list of pairs' } statements('shop')), map { [ $_->[0], 'read committed', 'writer', $_->[1] ] } pairs @wide);
    my (%enabled, %plain);
    for my $growth (\%enabled, \%plain) {
        for (@statements) {
            my ($name, $level, $who, $statement) = @$_;
            begin_beside($who, $other);
            $growth->{$name} = growth_during($level, $statement);
        }
        sql($other, 'ROLLBACK');
        sql($other, "SELECT sys.disable_locking(oid::regclass) $tables") if $growth == \%enabled;
    }
    # PostgreSQL's own bitmap may take twice work_mem, so the target is for what enabling adds.
    my ($largest) = sort { $enabled{$b} <=> $enabled{$a} } keys %enabled;
    report('MB added at ten times the size, with work_mem 4', max(map { $enabled{$_} - $plain{$_} } keys %enabled), '<= 4',
        sprintf 'at most %.1f in all, for %s; plain %.1f', $enabled{$largest}, $largest, $plain{$largest});
}

1;
