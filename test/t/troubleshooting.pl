# Each query of docs/troubleshooting.md, against the block that the page describes. All but times and ids is as printed.
# So are the examples that open the pages on monitoring and operations.
use strict;
use warnings;

use IPC::Run;
use MssqlLocks::Test;
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;

my $page = slurp_file('docs/troubleshooting.md');
my $node = start_server(-extension => 0, autovacuum => 'off', 'mssql_locks.blocked_process_threshold' => '100ms');
$node->run($_) for 'CREATE DATABASE shop', 'CREATE ROLE clerk LOGIN', 'CREATE ROLE exporter LOGIN IN ROLE pg_monitor';
my $admin = $node->monitor('shop');
$admin->run(<<~'SQL');
    CREATE EXTENSION mssql_locks;
    CREATE TABLE orders AS SELECT generate_series(1, 50) AS id, 'new' AS status;
    CREATE TABLE stock AS SELECT 7 AS id, 10 AS amount;
    CREATE TABLE events AS SELECT generate_series(1, 7000) AS id;
    ALTER TABLE orders ADD PRIMARY KEY (id);
    ALTER TABLE stock ADD PRIMARY KEY (id);
    ALTER TABLE events ADD PRIMARY KEY (id);
    SELECT sys.enable_locking('orders'), sys.enable_locking('stock'), sys.enable_locking('events');
    GRANT ALL ON orders, stock TO clerk;
    CREATE PROCEDURE reserve(item int) LANGUAGE plpgsql AS 'BEGIN UPDATE stock SET amount = amount - 1 WHERE id = item; END'
    SQL
$admin->run('DELETE FROM events');
my @sessions = sort { $a->pid <=> $b->pid } $node->sessions(3, database => 'shop', user => 'clerk', application_name => 'checkout');
my %pids = map { 8181 + $_ => $sessions[$_]->pid } keys @sessions;
my ($pay, $look) = ("UPDATE orders SET status = 'paid' WHERE id = 42", 'SELECT status FROM orders WHERE id = 42');

$sessions[0]->begin->run($pay);
$sessions[1]->begin->run('CALL reserve(7)');
$sessions[1]->blocks($look) && $sessions[0]->error_of('CALL reserve(7)') eq '40P01' or die 'no deadlock';
$sessions[1]->result;
$sessions[0]->rollback->begin->run($pay);
$sessions[1]->blocks($look) && $sessions[2]->blocks('SELECT sum(amount) FROM stock') or die 'no block';
$admin->run('SELECT sys.clear_blocked_process_reports()');
wait_until('both waits are reported', sub { $admin->run('SELECT count(DISTINCT blocked_session_id) FROM sys.blocked_process_reports') == 2 });

# The cells of psql's output, without what changes from run to run.
sub cells {
    my @lines = map { [ map { s/^\s+|\s*\+?$//gr } split /\|/, $_, -1 ] } grep { /\||^[A-Z]+:/ } split /\n/, $_[0];
    my @varying = grep { $lines[0][$_] =~ /_ms$|_seconds$|^(occurred_at|row_id|slots_used)$/ } keys @{ $lines[0] };
    @$_[@varying] = ('') x @varying for @lines[ 1 .. $#lines ];
    return join "\n", map { join('|', @$_) =~ s/ [\d.]+s\b//r } @lines;
}

sub prints_as_shown {
    my ($name, $user, @blocks) = @_;
    my ($sql, $printed) = map { s/\b(818[123])\b/$pids{$1}/gr } @blocks;
    IPC::Run::run([ 'psql', '-Xq', "--username=$user", $node->connstr('shop') ], \($sql =~ s/'1min'/'10ms'/r), '>&', \my $output);
    return is cells($output), cells($printed), $name;
}

my $example = qr/^```sql\n(.*?)^```\n.*?^```\n(.*?)^```$/ms;
prints_as_shown($_, 'postgres', slurp_file("docs/$_.md") =~ $example) for qw(monitoring operations);

my $queries = 0;
for my $section (split /^## /m, $page) {
    my ($question) = $section =~ /(.*)/;
    while ($section =~ /$example/g) {
        prints_as_shown($question, $question =~ /Prometheus/ ? 'exporter' : 'postgres', "$1", "$2");
        ++$queries;
    }
}
is $queries, scalar(() = $page =~ /^```sql$/mg), 'no query is left out';

my ($commands) = $page =~ /^```sh\n(.*?)^```$/ms;
my $directory = PostgreSQL::Test::Utils::tempdir();
local @ENV{qw(PGHOST PGPORT PGDATABASE)} = ($node->host, $node->port, 'shop');
ok IPC::Run::run([ 'bash', '-eo', 'pipefail', '-c', "cd $directory\n$commands" ]), 'the commands run';
like slurp_file("$directory/deadlock.svg"), qr/stock_pkey/,   'and draw the deadlock';
like slurp_file("$directory/deadlock.xdl"), qr/^<deadlock>/, 'and save it';

done_testing;
