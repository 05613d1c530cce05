# sp_getbindtoken and sp_bindsession.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(max_prepared_transactions => 1, statement_timeout => '30s');
$node->run(<<~'SQL');
    CREATE ROLE ann LOGIN;
    CREATE TABLE keyed (id int PRIMARY KEY, code int UNIQUE, n int);
    CREATE TABLE heap (id int, n int);
    INSERT INTO keyed SELECT g, g, 0 FROM generate_series(1, 5) g;
    INSERT INTO heap VALUES (1, 0);
    SELECT sys.enable_locking('keyed'), sys.enable_locking('heap');
    SQL
my ($host, $guest, $third) = $node->sessions(3);

sub token_of { return $_[0]->run('SELECT sys.sp_getbindtoken()') }
sub binding  { return "SELECT sys.sp_bindsession('$_[0]')" }
sub hold     { return "SELECT n FROM keyed /* WITH (XLOCK) */ WHERE id = $_[0]" }
sub bound    { return $node->run('SELECT count(*) FROM sys.dm_tran_session_transactions WHERE is_bound') }

sub bind_pair {
    my ($level) = @_;
    $guest->begin($level)->run(binding(token_of($host->begin)));
}
sub end_all { $_->rollback for $host, $guest, $third }

subtest 'a deadlock report has no token' => sub {
    my $token = token_of($host->begin);
    $host->run(hold(1));
    $third->begin->run("SET LOCAL mssql_locks.deadlock_priority = LOW; " . hold(2));
    ok $guest->begin->blocks("DO \$\$BEGIN PERFORM sys.sp_bindsession('$token'), (" . hold(2) . '); END$$'), 'a routine binds and waits';
    is $third->error_of(hold(1)), '40P01', 'in a cycle';
    $guest->result;
    my $report = $node->run('TABLE sys.deadlock_reports');
    like $report, qr/>SELECT sys\.sp_bindsession\('\*{32}'\)/, "whose report has the routine's statement";
    unlike $report, qr/$token/, 'but not the token';
    end_all();
};

subtest 'tokens' => sub {
    is $host->error_of('SELECT sys.sp_getbindtoken()'), '25P01', 'need a transaction';
    my $token = token_of($host->begin);
    like $token, qr/^[0-9a-f]{32}$/, 'are 128 bits';
    is token_of($host), $token, 'one for each transaction';
    is $host->run(binding($token)), 0, 'which may name itself';
    is $guest->error_of(binding($token)), '25P01', 'a bond needs a transaction too';
    is bound(), 0, 'and none is left of the attempt';
    $guest->begin->run(binding($token));
    is $node->run("SELECT count(*) FROM pg_stat_activity WHERE strpos(query, '$token') > 0 AND pid <> pg_backend_pid()"), 0,
      'the statement that used it does not show it';
    is token_of($guest), $token, 'a guest passes on the same';
    $node->run('CREATE DATABASE second');
    $node->monitor('second')->run('CREATE EXTENSION mssql_locks');
    is $node->monitor('second')->error_of('BEGIN; ' . binding($token)), '22023', 'another database cannot use it';
    $host->commit;
    isnt token_of($host->begin), $token, 'the next transaction has another';
    is $third->begin->error_of(binding($token)), '22023', 'and the old one is void';
    end_all();
};

subtest 'rights' => sub {
    my $ann = $node->session(user => 'ann');
    $host->begin->run(hold(1));
    $ann->begin->run(binding(token_of($host)));
    is $ann->run("SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type = 'KEY'"), 0, "a guest does not see its host's locks";
    is $ann->error_of(hold(1)), '42501', 'nor read its tables';
    $ann->disconnect;
    end_all();
};

subtest 'rows that the partner has changed' => sub {
    my @pairs = (
        [ 'UPDATE keyed SET n = 1 WHERE id = 1',      'SELECT n FROM keyed WHERE id = 1' ],
        [ 'UPDATE keyed SET n = 1 WHERE id = 1',      'SELECT sum(n) FROM keyed /* WITH (TABLOCK) */' ],
        [ 'UPDATE keyed SET code = 9 WHERE id = 1',   'SELECT code FROM keyed WHERE code = 1' ],
        [ 'UPDATE keyed SET n = 1 WHERE id = 1',      'DELETE FROM keyed WHERE id = 1',      'snapshot' ],
        [ 'DELETE FROM keyed WHERE id = 1',           'UPDATE keyed SET n = 2 WHERE id = 1', 'snapshot' ],
        [ 'DELETE FROM keyed WHERE id = 1',           'INSERT INTO keyed VALUES (1, 8)' ],
        [ 'INSERT INTO keyed VALUES (7, 7)',          'SELECT FROM keyed WHERE id = 7' ],
        [ 'INSERT INTO keyed VALUES (7, 7)',          'SELECT FROM keyed WHERE id = 6', 'serializable' ],
        [ 'INSERT INTO keyed VALUES (7, 7)',          'INSERT INTO keyed VALUES (7, 8)' ],
        [ 'INSERT INTO keyed VALUES (7, 7)',          'INSERT INTO keyed VALUES (8, 7)' ],
        [ 'INSERT INTO keyed VALUES (7, 7)',          'INSERT INTO keyed VALUES (7) ON CONFLICT DO NOTHING' ],
        [ 'SELECT FROM keyed WHERE id = 1 FOR SHARE', 'UPDATE keyed SET n = 2 WHERE id = 1' ],
        [ 'SELECT FROM keyed WHERE id = 1 FOR SHARE', 'SELECT FROM keyed WHERE id = 1 FOR UPDATE' ],
        [ 'SELECT FROM keyed FOR KEY SHARE',          'UPDATE keyed SET id = 9 WHERE id = 1' ],
        [ 'SAVEPOINT s; UPDATE heap SET n = 1',       'UPDATE heap SET n = 2' ]);
    for (@pairs) {
        my ($change, $touch, $level) = @$_;
        bind_pair($level);
        $host->run($change);
        is $guest->error_of($touch), '55006', "$change, then $touch";
        end_all();
    }
    bind_pair('read committed snapshot');
    $host->run('UPDATE keyed SET n = 1 WHERE id = 1; SELECT FROM keyed WHERE id = 2 FOR KEY SHARE');
    is $guest->run('SELECT n FROM keyed WHERE id = 1'), 0, 'a read of versions touches nothing';
    is $guest->run('UPDATE keyed SET n = 2 WHERE id = 2 RETURNING n'), 2, 'nor does an update that a key share allows';
    is $host->error_of('SELECT FROM keyed WHERE id = 2'), '55006', 'the host is refused like the guest';
    end_all();
};

my %endings = (
    commits      => sub { $_[0]->commit },
    'rolls back' => sub { $_[0]->rollback },
    prepares     => sub { $_[0]->run($_) for "PREPARE TRANSACTION 'p'", "COMMIT PREPARED 'p'" },
    'is killed'  => sub { $_[0]->terminate; $_[0] = $node->session });
for my $ending (sort keys %endings) {
    for my $who (qw(host guest)) {
        subtest "the $who $ending while its partner waits" => sub {
            my ($leaver, $stayer) = $who eq 'host' ? \($host, $guest) : \($guest, $host);
            bind_pair();
            $_->run(hold(1)) for $host, $guest;
            $$leaver->run(hold(2));
            $third->begin->run(hold(3));
            ok $$stayer->blocks(hold(3)), 'for a third';
            is bound(), 2, 'both show as bound';
            $endings{$ending}->($$leaver);
            is bound(), 0, 'and then neither';
            is $third->commit->run(hold(2)), 0, 'its locks are free';
            is $$stayer->result, 0, 'the partner goes on';
            ok $$leaver->blocks(hold(1)), 'and its locks stay, against all';
            $$stayer->commit;
            is $$leaver->result, 0, 'until it ends';
        };
    }
}

subtest 'leaving' => sub {
    bind_pair();
    $host->run(hold(1));
    is $guest->run('SELECT sys.sp_bindsession(NULL)'), 0, 'by NULL';
    ok $guest->blocks(hold(1)), 'makes a stranger';
    $host->rollback;
    is $guest->result, 0, 'who waits its turn';
    end_all();
};

subtest 'a deadlock' => sub {
    bind_pair();
    $host->run(hold(1));
    $third->begin->run(hold(2));
    ok $guest->blocks(hold(2)), 'the guest waits for a third';
    is $third->error_of(hold(1)), '40P01', 'who cannot wait for the idle host';
    is $guest->result, 0, 'and the guest goes on';
    end_all();
};

subtest 'parallel workers' => sub {
    bind_pair('repeatable read');
    $host->run(hold(1));
    $guest->run('SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0; SET LOCAL min_parallel_table_scan_size = 0;'
          . ' SET LOCAL parallel_leader_participation = off');
    like $guest->run('EXPLAIN ANALYZE SELECT sum(n) FROM keyed'), qr/Workers Launched: [1-9]/, "pass the partner's locks too";
    end_all();
};

$_->disconnect for $host, $guest, $third;
is $node->run("SELECT slots_used - (SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type = 'DATABASE') FROM sys.lock_stats"),
  0, 'no slot is lost';

done_testing;
