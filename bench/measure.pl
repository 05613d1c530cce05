# The rows of the benchmark; docs/performance.md describes them. Arguments name the rows to run.
use strict;
use warnings;

use Bench;
use Distributed;
use Everyday;
use List::Util qw(max min pairkeys sum);
use Orders;
use Time::HiRes qw(time);

$| = 1;
my $admin = connect_to('postgres');
sql($admin, "CREATE DATABASE $_") for qw(locked plain);
my %db = map { $_ => connect_to($_) } qw(locked plain);
my $large = connect_to('postgres', $ENV{LARGE_PORT});
sql($_, 'CREATE EXTENSION mssql_locks') for $large, values %db;
sql($_, "CREATE FUNCTION time_locks(text, int, int) RETURNS text LANGUAGE c AS 'mssql_locks', 'mssql_locks_time_locks'")
  for $large, $db{locked};

# Makes the table in both databases, and enables it in one.
sub twin_table {
    my ($name, $rows) = @_;
    for my $connection (values %db) {
        sql($connection, $_)
          for "DROP TABLE IF EXISTS $name", "CREATE TABLE $name (k int PRIMARY KEY, v int)",
          "INSERT INTO $name SELECT g, g FROM generate_series(1, $rows) g", "VACUUM ANALYZE $name";
    }
    sql($db{locked}, "SELECT sys.enable_locking('$name')");
}

sub lock_times {
    my ($connection, $manager, $together, $total) = @_;
    return split ' ', sql($connection, "SELECT time_locks('$manager', $together, $total)");
}

sub single_locks {
    for my $together (1, 1000) {
        my %seen;
        my $cost = sub { push @{ $seen{ $_[0] } }, sum(lock_times($db{locked}, $_[0], $together, 500_000)); $seen{ $_[0] }[-1] };
        my ($ratio) = in_turn(sub { min($cost->('postgres'), $cost->('berkeley')) }, sub { $cost->('latches'); $cost->('ours') }, 2);
        report($together == 1 ? 'take and free one lock' : 'take 1,000 locks, free them together', $ratio, '>= 2.5',
            join ', ', map { sprintf '%s %.0f ns', $_, median(@{ $seen{$_} }) } qw(ours postgres berkeley latches));
        report('  its time, to two LWLock round trips', median(map { $seen{ours}[$_] / $seen{latches}[$_] } 1 .. $#{ $seen{ours} }), '<= 1.5')
          if $together == 1;
    }
}

sub compare_rates {
    my ($work, $target, $ours, $baseline, $times_as_many) = @_;
    my ($ratio, @rates) = in_turn(sub { pgbench(%$ours) }, sub { pgbench(%$baseline) }, $times_as_many);
    report($work, $ratio, $target, sprintf '%.0f against %.0f a second', @rates);
}

sub compare_times {
    my ($work, $target, $ours, $baseline, $times_as_many) = @_;
    my ($ratio, $theirs, $own) = in_turn($baseline, $ours, $times_as_many);
    report($work, $ratio, $target, sprintf '%.3g against %.3g ms', 1000 * $own, 1000 * $theirs);
}

sub application_locks {
    sql($db{locked}, "CREATE TABLE names AS SELECT 'resource ' || g AS name FROM generate_series(1, 1000) g");
    compare_rates('1,000 sp_getapplock calls', '>= 1',
        map { +{ database => 'locked', clients => 1, script => "BEGIN;\nSELECT count($_) FROM names;\nCOMMIT;" } }
          "sys.sp_getapplock(name, 'Exclusive')", 'pg_advisory_xact_lock(hashtextextended(name, 0))');
}

sub range_reads {
    twin_table('ranged', 100_000);
    my $read = sub {
        "BEGIN ISOLATION LEVEL REPEATABLE READ;\n"
          . "SELECT sum(v) FROM (SELECT v FROM ranged WHERE k BETWEEN 1001 AND 5000 $_[0]) s;\nCOMMIT;";
    };
    for ([ 1, 'one client', 2.5 ], [ 2, 'two clients', 4 ]) {
        my ($clients, $name, $target) = @$_;
        compare_rates("read 4,000 rows at REPEATABLE READ, $name", ">= $target",
            { database => 'locked', clients => $clients, script => $read->('') },
            { database => 'plain',  clients => $clients, script => $read->('FOR SHARE') });
    }
    sql($db{locked}, 'BEGIN ISOLATION LEVEL REPEATABLE READ');
    my $plan = sql($db{locked}, 'EXPLAIN (ANALYZE, WAL, FORMAT JSON) SELECT v FROM ranged WHERE k BETWEEN 1001 AND 5000');
    sql($db{locked}, 'COMMIT');
    report('  bytes of WAL that it writes', $plan =~ /"WAL Bytes": (\d+)/, '<= 0');
}

sub load_pgbench_tables {
    my ($database, $port) = @_;
    my $log = `pgbench --initialize --scale=2 --quiet --port=$port $database 2>&1`;
    die $log if $?;
}

sub tpcb {
    load_pgbench_tables($_, $ENV{PGPORT}) for keys %db;
    sql($db{locked}, "SELECT sys.enable_locking(oid) FROM pg_class WHERE relname ~ '^pgbench' AND relkind = 'r'");
    for ([ 'READ COMMITTED', 0.85 ], [ 'SERIALIZABLE', 2.5 ]) {
        my ($level, $target) = @$_;
        my $troubles = 0;
        my $rate = sub {
            my ($database) = @_;
            sql($db{$database}, 'VACUUM pgbench_branches, pgbench_tellers');
            my ($committed, $retried) = pgbench(database => $database, clients => 16, seconds => 2,
                options => ['--max-tries=1000'], settings => '-c default_transaction_isolation=' . $level =~ s/ /\\ /r);
            $troubles += $retried if $database eq 'locked';
            return $committed;
        };
        my ($ratio, @rates) = in_turn(sub { $rate->('locked') }, sub { $rate->('plain') });
        report("TPC-B at $level", $ratio, ">= $target", sprintf '%.0f against %.0f a second', @rates);
        report('  transactions retried or failed', $troubles, '<= 0');
    }
}

# Too small to show between two runs of pgbench, so it is timed alone.
sub counters {
    load_pgbench_tables('locked', $ENV{PGPORT});
    sql($db{locked}, "SELECT sys.enable_locking(oid) FROM pg_class WHERE relname ~ '^pgbench' AND relkind = 'r'");
    sql($db{locked}, "CREATE FUNCTION time_counters(int) RETURNS float8 LANGUAGE c AS 'mssql_locks', 'mssql_locks_time_counters'");
    my ($ratio, @costs) = in_turn(sub { sql($db{locked}, 'SELECT time_counters(200000)') },
        sub { 1e9 / pgbench(database => 'locked', clients => 1, options => ['--protocol=prepared']) });
    report("the counters' share of a TPC-B transaction", $ratio, '<= 0.02', sprintf '%.0f of %.0f ns', @costs);
}

sub table_scan {
    twin_table('summed', 1_000_000);
    sql($db{plain}, 'SET max_parallel_workers_per_gather = 0');
    compare_times('sum 1,000,000 rows at READ COMMITTED', '>= 0.7',
        (map { my $name = $_; sub { seconds_for($db{$name}, 'SELECT sum(v) FROM summed') } } qw(locked plain)), 3);
}

sub bulk_load {
    twin_table('loaded', 0);
    my $file = "$ENV{PGHOST}/rows";
    sql($admin, "COPY (SELECT g, g FROM generate_series(1, 1000000) g) TO '$file'");
    my $load = sub { sql($db{ $_[0] }, 'TRUNCATE loaded'); seconds_for($db{ $_[0] }, "COPY loaded FROM '$file'") };
    compare_times('COPY 1,000,000 rows', '>= 0.8', sub { $load->('locked') }, sub { $load->('plain') });
}

sub optimized_update {
    my ($most_locks, $held) = (0, 'SELECT count(*) FROM sys.dm_tran_locks');
    twin_table('updated', 0);
    my $update = sub {
        my $connection = $db{ $_[0] };
        sql($connection, $_) for 'TRUNCATE updated', 'INSERT INTO updated SELECT g, g FROM generate_series(1, 1000000) g',
          'VACUUM ANALYZE updated', 'BEGIN; SET LOCAL mssql_locks.optimized_locking = on';
        my $seconds = seconds_for($connection, 'UPDATE updated SET v = v + 1');
        $most_locks = max($most_locks, sql($connection, "$held WHERE request_owner_type = 'TRANSACTION'"));
        sql($connection, 'COMMIT');
        return $seconds;
    };
    my ($ratio, @times) = in_turn(sub { $update->('locked') }, sub { $update->('plain') });
    report('update 1,000,000 rows with optimized locking, time', $ratio, '<= 1.15', sprintf '%.2f against %.2f s', @times);
    report('  locks that it holds', $most_locks, '<= 2');
}

sub idle_overhead {
    load_pgbench_tables(@$_) for [ 'plain', $ENV{PGPORT} ], [ 'postgres', $ENV{STOCK_PORT} ];
    my @run = (clients => 2, seconds => 2, options => ['--select-only']);
    compare_rates('pgbench -S on plain tables', '>= 0.98', { @run, database => 'plain' },
        { @run, database => 'postgres', port => $ENV{STOCK_PORT} }, 4);
}

sub deadlocks {
    twin_table('crossed', 2);
    my %pair = map { my $name = $_; $name => [ map { connect_to($name) } 1, 2 ] } keys %db;
    my $break = sub { seconds_to_break(@{ $pair{ $_[0] } }, $admin, 'crossed') };
    compare_times('break a two-party deadlock', '>= 50', sub { $break->('locked') }, sub { $break->('plain') });
}

sub memory {
    report('bytes of shared memory for each lock',
        sql($db{locked}, "SELECT sum(allocated_size) / current_setting('mssql_locks.max_locks')::float8"
              . " FROM pg_shmem_allocations WHERE name ~ '^mssql_locks'"), '<= 96');
}

sub hold_locks {
    my ($holder, $count) = @_;
    sql($holder, "BEGIN; SELECT count(sys.sp_getapplock(g::text, 'Shared')) FROM generate_series(1, $count) g");
}

sub growth {
    for ([ 'taking', 0 ], [ 'freeing', 1 ]) {
        my ($name, $position) = @$_;
        my ($ratio, @costs) = in_turn(map { my $held = $_; sub { (lock_times($large, 'ours', $held, $held))[$position] } } 1_000_000, 100_000);
        report("cost of $name a lock, 1,000,000 held to 100,000", $ratio, '<= 2', sprintf '%.0f against %.0f ns', @costs);
    }
    my $holder = connect_to('postgres', $ENV{LARGE_PORT});
    my $listing = 'SELECT count(*) FROM sys.dm_tran_locks';
    my $list = sub {
        hold_locks($holder, $_[0]);
        my $seconds = seconds_for($large, $listing);
        sql($holder, 'COMMIT');
        return $seconds / $_[0] * 1e9;
    };
    my ($ratio, @costs) = in_turn(sub { $list->(1_000_000) }, sub { $list->(100_000) });
    report('cost of listing a lock, 1,000,000 held to 100,000', $ratio, '<= 2', sprintf '%.0f against %.0f ns', @costs);

    my $locker = connect_to('postgres', $ENV{LARGE_PORT});
    my $short = "BEGIN; SELECT count(sys.sp_getapplock('own ' || g, 'Exclusive')) FROM generate_series(1, 10) g; COMMIT";
    my $typical = sub { median(map { seconds_for($locker, $short) } 1 .. 2000) };
    ($ratio, @costs) = in_turn(sub { hold_locks($holder, 1_000_000); my $time = $typical->(); sql($holder, 'COMMIT'); $time }, $typical);
    report('a short transaction, 1,000,000 held to none', $ratio, '<= 2', sprintf '%.0f against %.0f us', map { 1e6 * $_ } @costs);

    hold_locks($holder, 1_000_000);
    my ($start, $longest) = (time, 0);
    $large->send_query($listing);
    $longest = max($longest, seconds_for($locker, $short)) until $large->poll(0);
    my $whole = time - $start;
    sql($holder, 'COMMIT');
    report('its longest run during a listing, to the listing', $longest / $whole, '<= 0.05',
        sprintf '%.1f ms in %.0f ms', 1000 * $longest, 1000 * $whole);
}

sub listings {
    my $holder = connect_to('postgres', $ENV{LARGE_PORT});
    sql($large, 'CREATE TABLE listed AS SELECT generate_series(1, 1000000) AS k; ALTER TABLE listed ADD PRIMARY KEY (k)');
    sql($large, "SELECT sys.enable_locking('listed', 'DISABLE')");
    my %queries = (
        'syslockinfo' => 'SELECT count(rsc_objid), max(rsc_type + req_mode + req_status) FROM sys.syslockinfo',
        'joined to names' => 'SELECT count(d.name || s.name || o.name) FROM sys.dm_tran_locks'
          . ' JOIN sys.databases d ON database_id = resource_database_id'
          . ' JOIN sys.partitions ON hobt_id = resource_associated_entity_id'
          . ' JOIN sys.objects o USING (object_id) JOIN sys.schemas s USING (schema_id)',
        'filtered first' => 'SELECT count(sys.object_name(object_id) || i.name) FROM sys.dm_tran_locks'
          . ' LEFT JOIN sys.partitions ON hobt_id = resource_associated_entity_id'
          . ' LEFT JOIN sys.indexes i USING (object_id, index_id)'
          . " WHERE resource_database_id = sys.db_id() AND resource_type = 'KEY'");
    for my $name (sort keys %queries) {
        my $list = sub {
            sql($holder, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM listed WHERE k <= $_[0]");
            my $seconds = seconds_for($large, $queries{$name});
            $large->answer->{rows}[0][0] >= $_[0] or die "$name: locks are missing\n";
            sql($holder, 'COMMIT');
            return $seconds / $_[0] * 1e9;
        };
        my ($ratio, @costs) = in_turn(sub { $list->(1_000_000) }, sub { $list->(100_000) }, 0.4);
        report("a key, $name, 1,000,000 held to 100,000", $ratio, '<= 2', sprintf '%.0f against %.0f ns', @costs);
    }
}

sub crowds {
    twin_table('crowded', 200);
    for ([ 'queued on one key', 'k = 1' ], [ "sharing a table's intent lock", 'k = :client_id + 1' ]) {
        my ($name, $search) = @$_;
        my $script = "BEGIN;\nSELECT v FROM crowded /* WITH (UPDLOCK) */ WHERE $search;\nCOMMIT;";
        # A new backend faults on each page of shared memory that it touches, and 200 take seconds to get over that.
        my @run = (database => 'locked', seconds => 3, script => $script);
        compare_rates("200 clients $name, to 16", '>= 0.5', { @run, clients => 200, warm_up => 12 },
            { @run, clients => 16, warm_up => 2 }, 0.4);
    }
}

my @rows = (
    locks    => \&single_locks,
    applocks => \&application_locks,
    ranges   => \&range_reads,
    tpcb     => \&tpcb,
    orders   => \&Orders::order_entry,
    counters => \&counters,
    scan     => \&table_scan,
    shop     => \&Everyday::shop,
    ledger   => \&Everyday::ledger,
    large    => \&Everyday::memory,
    copy     => \&bulk_load,
    update   => \&optimized_update,
    idle     => \&idle_overhead,
    deadlock => \&deadlocks,
    prepare  => \&Distributed::two_phase,
    shards   => \&Distributed::shard_deadlocks,
    memory   => \&memory,
    growth   => \&growth,
    listings => \&listings,
    crowds   => \&crowds);
my %rows = @rows;
$rows{$_} or die "there is no row \"$_\"; the rows are: @{[ pairkeys @rows ]}\n" for @ARGV;
printf "%-52s %7s  %s\n", 'Work', 'Figure', 'Target';
$rows{$_}->() for @ARGV ? @ARGV : pairkeys @rows;
