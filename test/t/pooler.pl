# Behind PgBouncer in transaction mode. It listens only on a socket in the server's private directory.
use strict;
use warnings;

use IPC::Run;
use List::Util qw(first);
use MssqlLocks::Test;
use PostgreSQL::Test::Utils;
use Test::More;

my $program = first { -x } map { "$_/pgbouncer" } split(/:/, $ENV{PATH}), '/usr/sbin';
BAIL_OUT('pgbouncer is not installed') if !$program;

my $node = start_server();
$node->run("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0); SELECT sys.enable_locking('t')");

my ($pooler, $port);

END {
    local $?;
    $pooler->kill_kill if $pooler;
}

sub start_pooler {
    my ($pool_size, $more) = @_;
    $pooler->kill_kill if $pooler;
    $port = PostgreSQL::Test::Cluster::get_free_port();
    my ($directory, $host, $server_port) = (PostgreSQL::Test::Utils::tempdir(), $node->host, $node->port);
    append_to_file("$directory/pgbouncer.ini", <<~"INI");
        [databases]
        postgres = host=$host port=$server_port user=postgres
        [pgbouncer]
        listen_port = $port
        unix_socket_dir = $host
        auth_type = any
        pool_mode = transaction
        default_pool_size = $pool_size
        $more
        INI
    $pooler = IPC::Run::start([ $program, "$directory/pgbouncer.ini" ], \undef, '>&', "$directory/log");
    wait_until('PgBouncer answers', sub { eval { $node->session(port => $port) } });
    return $node->sessions(2, port => $port);
}

my ($first, $second) = start_pooler(3, '');
$first->run('BEGIN; SELECT * FROM t /* WITH (UPDLOCK) */');
$second->start('UPDATE t SET n = n + 1 RETURNING n');
is $node->await_waiter, 'KEY U', 'a hint passes through the pooler';
$first->hang_up;
is $second->result, 1, 'and a client that vanishes loses its locks';

is $second->error_of('BEGIN; SET LOCAL mssql_locks.lock_timeout = 0; COMMIT'), 'no error', 'SET LOCAL is safe';
is $second->run('SHOW mssql_locks.lock_timeout'), -1, 'as it ends with the transaction';

my @clients = $node->sessions(12, port => $port);
for (1 .. run_length(10, 1000)) {
    $_->start(<<~'SQL') for @clients;
        DO $$ DECLARE seen int; BEGIN
            SELECT n INTO seen FROM t /* WITH (UPDLOCK) */;
            UPDATE t SET n = seen + 1;
        END $$
        SQL
    $_->result for @clients;
}
is $node->run('SELECT n FROM t'), 1 + 12 * run_length(10, 1000), 'twelve clients on three connections lose no update';

my $held = "SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type = 'APPLICATION'";
my $take = "SELECT sys.sp_getapplock('job', 'Exclusive', '%s', 0)";
($first, $second) = start_pooler(1, '');
is $first->run(sprintf "BEGIN; $take; COMMIT", 'Transaction'), 0, 'an application lock of a transaction';
is $node->run($held), 0, 'ends with it';
$first->run(sprintf $take, 'Session');
is $second->run(sprintf $take, 'Session'), 0, "but a session's passes to the connection's next client";

($first, $second) = start_pooler(1, 'server_reset_query_always = 1');
is $first->run(sprintf $take =~ s/job/other/r, 'Session'), 0, 'with server_reset_query_always it is granted';
ok $node->await($held, 0), 'and freed at once';

done_testing;
