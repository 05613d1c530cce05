# What is told about a deadlock: to its victim, to the log and in sys.deadlock_reports.
use strict;
use warnings;

use IPC::Run;
use MssqlLocks::Test;
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;

my $node = start_server(track_activity_query_size => 8192);
$node->run(<<~'SQL');
    CREATE TABLE stock (id int PRIMARY KEY);
    CREATE TABLE plain (amount int);
    INSERT INTO stock VALUES (1), (2), (3);
    INSERT INTO plain VALUES (0);
    CREATE ROLE ann LOGIN;
    CREATE ROLE bob LOGIN;
    CREATE ROLE eve LOGIN;
    CREATE ROLE watcher LOGIN IN ROLE pg_read_all_stats;
    GRANT ALL ON stock TO ann, bob;
    SQL
my ($first, $second, $third) = $node->sessions(3, application_name => 'shop');
my ($p1, $p2, $p3) = map { $_->pid } $first, $second, $third;
my $log;

sub lock_key { return "SELECT sys.lock_acquire(sys.key_resource('stock', $_[0]), '$_[1]')" }
sub lock_name { return "SELECT sys.sp_getapplock('$_[0]', 'Exclusive')" }

# Each party is [session, what it does first, what it then waits in]. The last closes the cycle and loses. Returns its
# result and its error, and leaves what was logged in $log.
sub deadlock {
    my (@parties) = @_;
    my $offset = -s $node->logfile;
    $_->[0]->begin->run($_->[1]) for @parties;
    my ($victim, undef, $closing) = @{ pop @parties };
    $_->[0]->blocks($_->[2]) or die "$_->[2] does not block" for @parties;
    my @outcome = ($victim->outcome($closing), $victim->error);
    for ($victim, reverse map { $_->[0] } @parties) { $_->result; $_->rollback }
    $log = slurp_file($node->logfile, $offset);
    return @outcome;
}

# Dies if the program fails or complains.
sub filter {
    my ($input, @command) = @_;
    my $succeeded = IPC::Run::run(\@command, \$input, \my $output, \my $complaint);
    die "@command: $complaint\n$input" if !$succeeded || $complaint ne '';
    return $output =~ s/\n\z//r;
}

# The latest report, and its graph as rendered. xmllint has accepted both.
sub latest {
    my ($viewer) = @_;
    $viewer //= $node->monitor;
    $viewer->run('SELECT report, graph FROM sys.deadlock_reports ORDER BY occurred_at DESC LIMIT 1');
    my ($report, $graph) = @{ ($viewer->rows)[0] };
    my $picture = filter($graph, qw(dot -Tsvg));
    filter($_, qw(xmllint --nonet --noout -)) for $report, $picture;
    return ($report, $picture);
}

sub text_at { return filter($_[0], qw(xmllint --nonet --xpath), "string($_[1])", '-') }

# Such as "keylock 12:S wait 13:X" for each resource: its kind, its waiter and its owner.
sub cycle_of {
    my ($report) = @_;
    return join '; ', map {
        my ($waiter, $owner) = ("//resource-list/*[$_]/waiter-list/waiter", "//resource-list/*[$_]/owner-list/owner");
        text_at($report, "concat(name(//resource-list/*[$_]), ' ', //process[\@id = $waiter/\@id]/\@spid, ':', $waiter/\@mode,"
              . " ' ', $waiter/\@requestType, ' ', //process[\@id = $owner/\@id]/\@spid, ':', $owner/\@mode)")
    } 1 .. text_at($report, 'count(//resource-list/*)');
}

sub arrows_in { return scalar(() = $_[0] =~ /class="edge"/g) }

subtest 'two parties' => sub {
    my ($result, $error) = deadlock(
        [ $first,  'SET LOCAL mssql_locks.deadlock_priority = HIGH; UPDATE plain SET amount = 1; ' . lock_key(1, 'X'), lock_key(2, 'U') ],
        [ $second, lock_key(2, 'X'), lock_key(1, 'S') ]);
    is $result, '40P01', 'the victim gets an error';
    my $cycle = <<~"TEXT" =~ s/\n\z//r;
        Process $p2 waits for S on KEY (8194443284a0) of index "stock_pkey"; blocked by process $p1, which holds X.
        Process $p1 waits for U on KEY (61a06abd401c) of index "stock_pkey"; blocked by process $p2, which holds X.
        Process $p2 was chosen as the victim (SQL Server error 1205).
        TEXT
    is $error->{detail}, $cycle, 'which describes the cycle';
    my $logged = "$cycle\nProcess $p2: ${\ lock_key(1, 'S')}\nProcess $p1: ${\ lock_key(2, 'U')}";
    like $log =~ s/\n\t/\n/gr, qr/\Q$logged/, 'the log adds the queries';

    my ($report, $picture) = latest();
    is cycle_of($report), "keylock $p2:S wait $p1:X; keylock $p1:U wait $p2:X", 'the report has the cycle';
    is $node->run('SELECT victim_session_id FROM sys.deadlock_reports'), $p2, 'its row names the victim';
    is text_at($report, '/deadlock/process-list/process[@id = /deadlock/victim-list/victimProcess/@id]/@spid'), $p2,
      'and so does the report';
    my ($db, $hobt) = split /\|/,
      $node->run("SELECT sys.db_id(), partition_id FROM sys.partitions WHERE object_id = sys.object_id('stock')");
    my %expected = (
        '@currentdb' => $db, '@currentdbname' => 'postgres', '@priority' => 5, '@logused' => 1,
        '@waitresource' => "KEY: $db:$hobt (61a06abd401c)", '@transactionname' => 'user_transaction',
        '@lockMode' => 'U', '@status' => 'suspended', '@trancount' => 1, '@clientapp' => 'shop',
        '@hostname' => '[local]', '@loginname' => 'postgres', '@isolationlevel' => 'read committed (2)',
        '@lockTimeout' => 4294967295, 'inputbuf' => lock_key(2, 'U'),
        'executionStack/frame[@procname and @sqlhandle and @stmtstart and @stmtend]' => lock_key(2, 'U'));
    is text_at($report, "//process[\@spid = $p1]/$_"), $expected{$_}, $_ for sort keys %expected;
    like text_at($report, "//process[1]/\@$_"), qr/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}$/, $_
      for qw(lasttranstarted lastbatchstarted);
    like text_at($report, '//process[2]/@waittime'), qr/^\d{1,5}$/, 'waittime';
    is join(' ', map { text_at($report, "//keylock[1]/\@$_") } qw(dbid objectname indexname mode associatedObjectId)),
      "$db postgres.public.stock stock_pkey X $hobt", 'the resource';
    is $node->run(<<~'SQL'), "$p2|${\ lock_key(1, 'S')}; $p1|${\ lock_key(2, 'U')}", 'SQL can take a report apart';
        SELECT p.* FROM sys.deadlock_reports d,
            xmltable('//process' PASSING d.report COLUMNS spid int PATH '@spid', query text PATH 'inputbuf') p
        SQL
    is arrows_in($picture), 4, 'the graph has an arrow to and from each resource';
    like $picture, qr/Session $p2 \(victim\)/, 'and marks the victim';
};

subtest 'three parties' => sub {
    deadlock([ $first, lock_key(1, 'X'), lock_key(2, 'X') ], [ $second, lock_key(2, 'X'), lock_key(3, 'X') ],
        [ $third, lock_key(3, 'X'), lock_key(1, 'X') ]);
    my ($report, $picture) = latest();
    is cycle_of($report), "keylock $p3:X wait $p1:X; keylock $p1:X wait $p2:X; keylock $p2:X wait $p3:X", 'report';
    is arrows_in($picture), 6, 'graph';
};

subtest 'a conversion' => sub {
    deadlock(map { [ $_, lock_key(1, 'S'), lock_key(1, 'X') ] } $first, $second);
    my ($report, $picture) = latest();
    is cycle_of($report), "keylock $p2:X convert $p1:S; keylock $p1:X convert $p2:S", 'report';
    is text_at($report, '//keylock[1]/@id = //keylock[2]/@id'), 'true', 'the key stands twice under one id';
    is scalar(() = $picture =~ /8194443284a0/g), 1, 'and once in the graph';
};

subtest 'a cycle through a place in a queue' => sub {
    $third->begin->run(lock_key(2, 'X'));
    $first->begin->run(lock_key(1, 'S'));
    $second->begin->run('SET LOCAL mssql_locks.deadlock_priority = HIGH');
    $second->blocks(lock_key(1, 'X'));
    $first->blocks(lock_key(2, 'S'));
    is $third->outcome(lock_key(1, 'S')), '40P01', 'is a deadlock';
    for ($third, $first, $second) { $_->result; $_->rollback }
    my ($report, $picture) = latest();
    is text_at($report, '//keylock[1]//owner/@requestType'), 'wait', 'whose first owner only waits';
    like $picture, qr/queued first for X/, 'as the graph says';
};

subtest 'application locks' => sub {
    $second->run('SET client_min_messages = log');
    $_->[0]->begin->run(lock_name($_->[1])) for [ $first, 'a' ], [ $second, 'b' ];
    $first->blocks(lock_name('b'));
    my $offset = -s $node->logfile;
    is $second->run(lock_name('a')), -3, 'the victim gets no error';
    is scalar($second->notices), 0, 'and nothing that is meant for the log';
    like slurp_file($node->logfile, $offset), qr/LOG:  deadlock detected.*APPLICATION 0:\[a\].*Process $p1: SELECT/s, 'log';
    $second->rollback->run('RESET client_min_messages');
    $first->result;
    $first->rollback;
    my ($report, $picture) = latest();
    is cycle_of($report), "applicationlock $p2:X wait $p1:X; applicationlock $p1:X wait $p2:X", 'report';
    like $picture, qr/APPLICATION 0:\[b\]/, 'graph';
};

subtest "cycles through PostgreSQL's own locks" => sub {
    my (undef, $error) = deadlock([ $first, lock_key(1, 'X'), 'UPDATE plain SET amount = 2' ],
        [ $second, 'UPDATE plain SET amount = 3', lock_key(1, 'S') ]);
    like $error->{detail},
      qr/Process $p1 waits for PostgreSQL's ShareLock on transaction \d+ \(table "plain"\); blocked by process $p2/, 'error';
    my ($report, $picture) = latest();
    is cycle_of($report), "keylock $p2:S wait $p1:X; xactlock $p1:S wait $p2:X", 'a row';
    is text_at($report, '//xactlock/@objectname'), 'postgres.public.plain', 'with its table';
    like $picture, qr/waits for ShareLock/, 'graph';

    deadlock([ $first, lock_key(1, 'X'), 'TABLE plain' ], [ $second, 'LOCK plain', lock_key(1, 'S') ]);
    is cycle_of((latest())[0]), "keylock $p2:S wait $p1:X; objectlock $p1:Sch-S wait $p2:Sch-M", 'a table';
};

subtest "users' text stays text" => sub {
    my $awkward = qq{</inputbuf>]]>&amp;"\\N\\\t\r\n\xC3\xA9};
    my $name = "\"<t&\\\"\"\x01>\"";
    $node->run("CREATE TABLE $name (id int PRIMARY KEY)");
    my $lock_table = "SELECT sys.lock_acquire(sys.key_resource('$name', 1), 'X')";
    my $query = lock_name($awkward) . " /* \x01\x1B\xEF\xBF\xBF */";
    deadlock([ $first, $lock_table, $query ], [ $second, lock_name($awkward), $lock_table ]);
    my ($report, $picture) = latest();
    is text_at($report, '//process[2]/inputbuf'), lock_name($awkward) . " /* \xE2\x90\x81\xE2\x90\x9B\xEF\xBF\xBD */",
      'a query, with stand-ins for what XML cannot hold';
    like text_at($report, '//applicationlock/@hash'), qr/^\Q$awkward\E\w{8}$/, "a lock's name";
    is text_at($report, '//keylock/@objectname'), "postgres.public.<t&\\\"\xE2\x90\x81>", "a table's name";
    like text_at($picture, '/*'), qr/\Q<\/inputbuf>]]>&amp;"\N\E\\/, 'the graph shows it as typed';

    for my $length (4096, 8191) {
        my $start = lock_key(2, 'X') . ' -- ';
        $start .= 'x' if ($length - length $start) % 2 == 0;
        deadlock([ $first, lock_key(1, 'X'), $start . "\xC3\xA9" x 5000 ], [ $second, lock_key(2, 'X'), lock_key(1, 'X') ]);
        like text_at((latest())[0], '//process[2]/inputbuf'), qr/^\Q$start\E(\xC3\xA9)+$/, "report cut near $length bytes";
        like $log, qr/Process $p1: \Q$start\E(\xC3\xA9)+$/m, 'and the log';
    }
};

subtest 'other encodings' => sub {
    my %sessions;
    for my $encoding (qw(LATIN1 KOI8R SQL_ASCII)) {
        $node->run("CREATE DATABASE \"$encoding\" ENCODING '$encoding' TEMPLATE template0");
        $sessions{$encoding} = [ $node->sessions(2, database => $encoding, client_encoding => 'UTF8') ];
        $sessions{$encoding}[0]->run('CREATE EXTENSION mssql_locks');
    }
    my $word = "caf\xC3\xA9";
    for my $origin (qw(LATIN1 SQL_ASCII)) {
        my ($one, $other) = @{ $sessions{$origin} };
        deadlock([ $one, lock_name('tea'), lock_name($word) ], [ $other, lock_name($word), lock_name('tea') ]);
        for my $viewer (sort(keys %sessions), 'UTF8') {
            my ($report, $picture) = latest($sessions{$viewer} ? $sessions{$viewer}[0] : undef);
            ok text_at($report, '//process[2]/inputbuf') eq lock_name($word) && $picture =~ /\[$word\]/,
              "a report from $origin read in $viewer";
        }
    }
    $sessions{LATIN1}[0]->begin->run(lock_name($word));
    my $pid = $sessions{LATIN1}[0]->pid;
    like $node->run("SELECT resource FROM sys.sp_lock($pid) WHERE type = 'APP'"), qr/\[$word\]/, 'a name in a view';
    is $node->run("SELECT event_info FROM sys.dm_exec_input_buffer($pid)"), lock_name($word), 'a statement in a view';
    is $sessions{KOI8R}[0]->run("SELECT event_info FROM sys.dm_exec_input_buffer($pid)"), lock_name('caf?'),
      'or as much of it as can be said';
};

subtest 'each role sees its own part' => sub {
    my ($ann, $bob, $other_bob, $eve, $watcher) = map { $node->session(user => $_) } qw(ann bob bob eve watcher);
    is $ann->error_of('SELECT sys.clear_deadlock_reports()'), '42501', 'clearing has to be granted';
    $node->run('SELECT sys.clear_deadlock_reports()');
    my (undef, $error) = deadlock(
        [ $bob,       lock_key(1, 'X'),    lock_name('secret') ],
        [ $other_bob, lock_name('secret'), lock_key(2, 'X') . ' AS secret' ],
        [ $ann,       lock_key(2, 'X'),    lock_key(1, 'X') . ' AS mine' ]);
    unlike join(' ', values %$error), qr/secret/, "the error has neither others' queries nor the names between them";
    like $log, qr/\[secret\].*AS secret/s, 'the log has both';

    my ($report, $picture) = latest($ann);
    unlike "$report $picture", qr/secret|bob/, "a party sees nothing of other roles' sessions";
    like $report, qr/8194443284a0.*AS mine/s, 'but its own';
    is $eve->run('SELECT count(*) FROM sys.deadlock_reports'), 0, 'an outsider sees no report';
    ($report, $picture) = latest($watcher);
    like $report, qr/AS mine.*AS secret/s, 'pg_read_all_stats sees every query';
    unlike "$report $picture", qr/8194443284a0/, 'but no key that it may not read';

    $node->run('ALTER TABLE stock ENABLE ROW LEVEL SECURITY');
    unlike join(' ', latest($ann)), qr/8194443284a0/, 'row security hides keys of old reports';
    (undef, $error) = deadlock([ $bob, lock_key(1, 'X'), lock_key(2, 'X') ], [ $ann, lock_key(2, 'X'), lock_key(1, 'X') ]);
    like $error->{detail}, qr/KEY \(\*{12}\).*KEY \(\*{12}\)/s, 'and of errors';
};

subtest 'the ring is bounded' => sub {
    my @crowd = $node->sessions(34);
    deadlock(map { [ $crowd[$_], lock_name($_), lock_name(($_ + 1) % @crowd) ] } 0 .. $#crowd);
    is text_at((latest())[0], "concat(/deadlock/\@cycleLength, ' ', count(//process))"), '34 32', 'a long cycle is cut';

    $node->run('SELECT sys.clear_deadlock_reports()');
    my $rounds = 70;
    for my $round (1 .. $rounds) {
        my $padding = " /* round $round " . 'x' x 4000 . ' */';
        deadlock([ $first, lock_key(1, 'X'), lock_key(2, 'X') . $padding ],
            [ $second, lock_key(2, 'X'), lock_key(1, 'X') . $padding ]);
    }
    my @kept = split /; /, $node->run("SELECT substring(report::text FROM 'round (\\d+) x+ [*]/') FROM sys.deadlock_reports");
    ok @kept > 20 && @kept < $rounds / 2, 'old reports give way';
    is "@kept", join(' ', $rounds - $#kept .. $rounds), 'and the latest stay whole, in order';
    $node->run('DROP TABLE stock');
    is text_at((latest())[0], '//keylock/@objectname'), 'postgres.public.stock', 'a report outlives its table';
};

done_testing;
