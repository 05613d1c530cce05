# The deadlock event as sp_BlitzLock reads it, and blocked process reports.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(timezone => 'Asia/Tokyo', track_activity_query_size => 8192);
$node->run(<<~'SQL');
    CREATE ROLE ann LOGIN;
    CREATE ROLE bob LOGIN;
    CREATE TABLE stock (id int PRIMARY KEY, n int);
    CREATE TABLE heap (n int);
    INSERT INTO stock VALUES (1, 0), (2, 0);
    INSERT INTO heap VALUES (0);
    SELECT sys.enable_locking('stock'), sys.enable_locking('heap');
    GRANT ALL ON stock TO ann, bob;
    CREATE FUNCTION bump(wanted int) RETURNS void LANGUAGE sql AS 'SELECT 1; UPDATE stock SET n = n + 1 WHERE id = wanted';
    CREATE PROCEDURE "sell <it>"(wanted int) LANGUAGE plpgsql AS $$
    BEGIN
        PERFORM bump(wanted), '</frame>';
    END $$;
    CREATE PROCEDURE dive(depth int) LANGUAGE plpgsql AS
        'BEGIN IF depth = 0 THEN CALL "sell <it>"(1); ELSE CALL dive(depth - 1); END IF; END'
    SQL
my ($ann, $bob) = map { $node->session(user => $_, application_name => 'shop') } qw(ann bob);

# The second loses.
sub deadlock {
    my ($first, $second, @statements) = @_;
    $node->run('SELECT sys.clear_deadlock_reports()');
    $first->begin->run($statements[0]);
    $second->begin->run($statements[1]);
    $first->blocks($statements[2]) && $second->error_of($statements[3]) eq '40P01' or die 'no deadlock';
    $first->result;
    $_->rollback for $first, $second;
}

sub in_event {
    my ($path, $viewer) = @_;
    return ($viewer // $node)->run(<<~"SQL");
        SELECT v FROM sys.deadlock_reports, xmltable(\$\$$path\$\$ PASSING event COLUMNS v text PATH 'string(.)')
        SQL
}

subtest "sp_BlitzLock's paths" => sub {
    deadlock($ann, $bob, map { "CALL \"sell <it>\"($_)" } 1, 2, 2, 1);
    my ($first, $victim) = map { $_->pid } $ann, $bob;
    my ($first_id, $victim_id) = map { sprintf 'process%x', $_ } $first, $victim;
    my ($db, $hobt) = split /\|/,
      $node->run("SELECT sys.db_id(), partition_id FROM sys.partitions WHERE object_id = sys.object_id('stock')");
    my $time = qr/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}$/;
    my %process = (
        id => $first_id, spid => $first, currentdb => $db, currentdbname => 'postgres', priority => 0, logused => 1,
        waitresource => "KEY: $db:$hobt (61a06abd401c)", waittime => qr/^\d+$/, transactionname => 'user_transaction',
        lasttranstarted => $time, lastbatchstarted => $time, lastbatchcompleted => $time, lockMode => 'U',
        status => 'suspended', trancount => 1, clientapp => 'shop', hostname => '[local]', loginname => 'ann',
        isolationlevel => 'read committed (2)', clientoption1 => qr/^\d+$/, clientoption2 => qr/^\d+$/);
    my %keylock =
      (dbid => $db, objectname => 'postgres.public.stock', indexname => 'stock_pkey', mode => 'X', associatedObjectId => $hobt);
    my $frame = "//process[\@spid = $first]//executionStack/frame";
    my %expected = (
        '/event/@name'                                 => 'xml_deadlock_report',
        '/event/data/value/deadlock/victim-list//@id'  => $victim_id,
        '(//deadlock/victim-list/victimProcess/@id)[1]' => $victim_id,
        '//deadlock/process-list/process/@spid'        => "$victim; $first",
        '(//process/inputbuf/text())[1]'               => 'CALL "sell <it>"(1)',
        "$frame/\@procname"                            => 'bump; postgres.public.sell <it>; adhoc',
        "$frame/\@line"                                => '2; 3; 1',
        "$frame\[2]"                                   => "SELECT bump(wanted), '</frame>'",
        "$frame\[2]/\@sqlhandle"                       => qr/^0x0*[1-9a-f][0-9a-f]+$/,
        "$frame\[2]/\@stmtstart"                       => 0,
        "$frame\[2]/\@stmtend"                         => -1,
        '//deadlock/resource-list//owner-list/owner/@id' => "$first_id; $victim_id",
        '//owner-list/owner/@mode'                     => 'X; X',
        '//waiter-list/waiter/@id'                     => "$victim_id; $first_id",
        '//waiter-list/waiter/@mode'                   => 'U; U',
        (map { ("//deadlock/process-list/process[2]/\@$_" => $process{$_}) } keys %process),
        map { ("//resource-list/keylock[1]/\@$_" => $keylock{$_}) } keys %keylock);
    ref $expected{$_} ? like(in_event($_), $expected{$_}, $_) : is(in_event($_), $expected{$_}, $_) for sort keys %expected;

    my @times = map { in_event("//process[2]/\@$_") } qw(lasttranstarted lastbatchcompleted lastbatchstarted);
    is "@times", "@{[ sort @times ]}", 'the last batch ended between the two starts';
    is $node->run(<<~'SQL'), 't', 'a ring buffer can be made of the events, whose time is in UTC';
        SELECT (xpath('/RingBufferTarget/event/@timestamp', xmlelement(NAME "RingBufferTarget", xmlagg(event))))[1]::text
               = to_char(max(occurred_at) AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"')
        FROM sys.deadlock_reports
        SQL
    is in_event("$frame/\@procname", $bob), 'adhoc', "another role's routines are hidden";

    my @sessions = $node->sessions(2);
    my %resources = (objectlock => "object_resource('heap')", pagelock => "page_resource('heap', 0)", ridlock => "rid_resource('heap', '(0,1)')");
    for my $kind (sort keys %resources) {
        deadlock(@sessions, map { "SELECT sys.lock_acquire(sys.$resources{$kind}, '$_')" } qw(S S X X));
        like join(' ', map { in_event("//resource-list/$kind\[1]/\@$_") } qw(dbid objectname mode associatedObjectId)),
          qr/^$db postgres\.public\.heap S \d+$/, $kind;
    }

    deadlock($ann, $bob, 'SELECT bump(1)', 'SELECT bump(2)', 'DO $$ BEGIN PERFORM bump(2); END $$', 'CALL dive(20)');
    is in_event('//process[2]//frame/@procname'), 'bump; adhoc; adhoc', 'a DO block is a frame';
    is in_event('//process[1]//frame[position() > 5]/@procname'), 'postgres.public.dive; adhoc', 'a deep stack is cut';
};

subtest 'blocked process reports' => sub {
    $node->run("ALTER ROLE bob SET mssql_locks.blocked_process_threshold = '5ms'");
    my $blocked = $node->session(user => 'bob');
    my $query = "CALL \"sell <it>\"(1) -- </inputbuf> & \e " . 'x' x 4000;
    $ann->begin->run("SELECT bump(1), ']]>'");
    $blocked->blocks($query);
    $node->await('SELECT count(*) > 0 FROM sys.blocked_process_reports');
    my $read = sub {
        my ($viewer, @paths) = @_;
        my $columns = join ', ', map { "c$_ text PATH '$paths[$_]'" } keys @paths;
        return $viewer->run(<<~"SQL");
            SELECT x.* FROM sys.blocked_process_reports, xmltable('/blocked-process-report' PASSING report COLUMNS $columns) x LIMIT 1
            SQL
    };
    is $node->run('SELECT DISTINCT blocked_session_id, blocking_session_id FROM sys.blocked_process_reports'),
      $blocked->pid . '|' . $ann->pid, 'a long wait is reported';
    is $read->($node, map { "blocked-process/process/$_" } qw(@lockMode @status executionStack/frame[2]/@procname inputbuf)),
      'U|suspended|postgres.public.sell <it>|' . ($query =~ s/\e/\xe2\x90\x9b/r), 'with the waiter, whose text stays text';
    my @blocker = map { "blocking-process/process/$_" } qw(@spid @status @loginname @lockMode executionStack/frame inputbuf);
    is $read->($node, @blocker), $ann->pid . "|sleeping|ann|NULL|NULL|SELECT bump(1), ']]>'", 'and the idle blocker';
    is $read->($bob, @blocker), $ann->pid . '|NULL' x 5, "of whom the waiter's role learns only the id";
    is $read->($ann, @blocker), '', "the blocker's role sees no report";

    my $oldest = $node->run('SELECT min(occurred_at) FROM sys.blocked_process_reports');
    ok $node->await("SELECT min(occurred_at) > '$oldest' FROM sys.blocked_process_reports"), 'new reports displace old ones';
    is $node->run('SELECT count(*) FROM sys.deadlock_reports'), 1, 'but no deadlock';
    $ann->rollback;
    $blocked->result;
    is $bob->error_of('SELECT sys.clear_blocked_process_reports()'), '42501', 'clearing them needs a right';
    is $node->run('SELECT sys.clear_blocked_process_reports(); SELECT count(*) FROM sys.blocked_process_reports'), 0, 'and works';
};

done_testing;
