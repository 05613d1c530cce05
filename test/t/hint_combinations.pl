# Every combination of hints, at every isolation level, against SQL Server's rules as they are written out here.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server();
my ($session, $writer) = $node->sessions(2);
$session->run('SET mssql_locks.lock_timeout = 0');
$node->run(<<~'SQL');
    CREATE TABLE t (k int PRIMARY KEY, v text);
    INSERT INTO t SELECT 10 * n, 'old' FROM generate_series(1, 5) AS n;
    CREATE TABLE contested (LIKE t INCLUDING INDEXES);
    INSERT INTO contested TABLE t;
    SELECT sys.enable_locking('t'), sys.enable_locking('contested');
    SQL
$writer->begin->run("UPDATE contested SET v = 'new' WHERE k = 20");

# --- The rules

my %LEVEL_OF = (
    NOLOCK            => 'read uncommitted',
    READUNCOMMITTED   => 'read uncommitted',
    READCOMMITTED     => 'read committed',
    READCOMMITTEDLOCK => 'read committed',
    REPEATABLEREAD    => 'repeatable read',
    SERIALIZABLE      => 'serializable',
    HOLDLOCK          => 'serializable');
my %MODE_OF = ('' => 'S', UPDLOCK => 'U', XLOCK => 'X');
my %RANGE_MODE = (S => 'RangeS-S', U => 'RangeS-U', X => 'RangeX-X');

# How a reference with these hints is accessed in a session at this level.
sub access_of {
    my ($session_level, $isolation, $mode, $granule, $waiting) = @_;
    $isolation = '' if $mode eq 'UPDLOCK' && $isolation =~ /^READCOMMITTED/;
    $isolation = '' if $isolation eq 'READCOMMITTED' && $session_level eq 'read committed snapshot';
    my %access = (level => $LEVEL_OF{$isolation} // $session_level, granule => $granule, skips => 0);
    $access{mode} = $granule eq 'TABLOCKX' ? 'X' : $MODE_OF{$mode};
    $access{skips} = 1 if $waiting =~ /READPAST/;
    $access{is_refused} = $access{skips} && $access{level} !~ /^(read committed|repeatable read)/;
    $access{has_ranges} = $access{level} eq 'serializable';
    $access{keeps} = $access{mode} ne 'S' || $access{level} =~ /^(repeatable read|serializable)$/;
    $access{locks} = $access{keeps} || $access{level} eq 'read committed';
    return \%access;
}

# The locks that stay after taking rows in a mode. The keys' modes count only where rows are the granule.
sub locks_for {
    my ($access, $mode, @keys) = @_;
    my $intent = $mode eq 'S' ? 'IS' : 'IX';
    return 'OBJECT ' . ($mode eq 'S' ? 'S' : 'X') if $access->{granule} =~ /^TABLOCK/;
    return "OBJECT $intent; PAGE $mode" if $access->{granule} eq 'PAGLOCK';
    return join '; ', "OBJECT $intent", "PAGE I$mode", map { "KEY $_" } @keys;
}

sub locks_of_read {
    my ($access, $rows, $ranges) = @_;
    my $mode = $access->{mode};
    return '' if !$access->{keeps};
    return locks_for($access, $mode, ($RANGE_MODE{$mode}) x $ranges) if $access->{has_ranges} && $ranges;
    return locks_for($access, $mode, ($mode) x $rows);
}

# A write that finds no row keeps only the gap, where it has ranges.
sub keys_of_miss {
    my ($access) = @_;
    return '' if !$access->{has_ranges} || $access->{granule} =~ /^TABLOCK/;
    return $access->{mode} eq 'X' ? 'KEY RangeX-X' : 'KEY RangeS-U';
}

# What a read gets of a row that another transaction has changed. READPAST passes over row locks only.
sub rows_of_contested_read {
    my ($access) = @_;
    return $access->{level} eq 'read uncommitted' ? 'new' : 'old' if !$access->{locks};
    return $access->{skips} && $access->{granule} =~ /^(ROWLOCK)?$/ ? '' : '55P03';
}

# --- The observations

my $LOCKS = <<~'SQL';
    SELECT resource_type || ' ' || request_mode FROM sys.dm_tran_locks
    WHERE request_session_id = pg_backend_pid() AND resource_type <> 'DATABASE' AND request_mode <> 'Sch-S'
    ORDER BY array_position('{OBJECT,PAGE,KEY}', resource_type), request_mode COLLATE "C"
    SQL
$session->run("PREPARE locks AS $LOCKS");

sub outcome_of {
    my ($sql) = @_;
    my $outcome = $session->outcome("BEGIN; $sql");
    $session->rollback;
    return $outcome;
}

# A row's new version may lie on a second page. hint_hazards.pl tests that, and the key ranges under a page lock.
sub locks_after {
    my ($sql) = @_;
    my $locks = outcome_of("$sql; EXECUTE locks") =~ s/(; PAGE \w+)\1/$1/r;
    return $sql =~ /PAGLOCK/ ? $locks =~ s/; KEY Range[^;]+//gr : $locks;
}

sub keys_after { return join '; ', outcome_of("$_[0]; EXECUTE locks") =~ /(KEY [^;]+|^[0-9A-Z]{5}$)/g }

my $WRITE = sub { locks_for($_[0], 'X', 'X') };
my $MERGE = 'MERGE INTO t %s USING (SELECT 20 AS id) AS s ON k = id WHEN MATCHED THEN';
my @STATEMENTS = (
    [ 'SELECT FROM t %s WHERE k = 20',              \&locks_after, sub { locks_of_read($_[0], 1, 0) } ],
    [ 'SELECT FROM t %s WHERE k BETWEEN 15 AND 35', \&locks_after, sub { locks_of_read($_[0], 2, 3) } ],
    [ 'SELECT v FROM contested %s WHERE k = 20',    \&outcome_of,  \&rows_of_contested_read ],
    [ "UPDATE t %s SET v = 'new' WHERE k = 20",     \&locks_after, $WRITE ],
    [ "UPDATE t %s SET v = 'new' WHERE k = 25",     \&keys_after,  \&keys_of_miss ],
    [ 'DELETE FROM t %s WHERE k = 20',              \&locks_after, $WRITE ],
    [ "$MERGE UPDATE SET v = 'new'",                \&locks_after, $WRITE ],
    [ "INSERT INTO t %s VALUES (25, 'new')",        \&locks_after, $WRITE ]);

sub is_syntax_error {
    my ($statement, $isolation, $mode, $granule, $waiting) = @_;
    return $mode || $granule || $statement !~ /^SELECT/ if ($LEVEL_OF{$isolation} // '') eq 'read uncommitted';
    return $statement =~ /^INSERT/ && ($waiting =~ /READPAST/ || $isolation eq 'READCOMMITTEDLOCK');
}

my @combinations;
for my $isolation ('', sort keys %LEVEL_OF) {
    for my $mode (sort keys %MODE_OF) {
        for my $granule ('', qw(ROWLOCK PAGLOCK TABLOCK TABLOCKX)) {
            push @combinations, [ $isolation, $mode, $granule, $_ ] for '', 'READPAST', 'NOWAIT', 'READPAST, NOWAIT';
        }
    }
}

# The short run takes every combination at READ COMMITTED, and a different fifth of them at each other level.
my $turn = 0;
for my $level (@LEVELS) {
    my $stride = $level eq 'read committed' ? 1 : run_length(5, 1);
    $turn++ if $stride > 1;
    $session->begin($level)->run(<<~'SQL');
        SELECT set_config('default_transaction_isolation', current_setting('transaction_isolation'), false);
        COMMIT
        SQL
    my @chosen = @combinations[ grep { ($_ + $turn) % $stride == 0 } 0 .. $#combinations ];
    for (@STATEMENTS) {
        my ($statement, $observe, $predict) = @$_;
        my @faults;
        for my $hints (@chosen) {
            my $list = join ', ', grep { $_ } @$hints;
            my $access = access_of($level, @$hints);
            my $expected =
              is_syntax_error($statement, @$hints) ? '42601' : $access->{is_refused} ? '0A000' : $predict->($access);
            my $found = $observe->(sprintf $statement, $list && "/* WITH ($list) */");
            push @faults, "($list): \"$found\", not \"$expected\"" if $found ne $expected;
        }
        ok !@faults, "$level: $statement" or diag join "\n", @faults;
    }
}

done_testing;
