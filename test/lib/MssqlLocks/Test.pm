# What a TAP test starts from. Session.pm and Server.pm describe the objects.
#
#     my $node = start_server('mssql_locks.max_locks' => 1000);
#     my ($writer, $reader) = $node->sessions(2);
#     $writer->begin->run('UPDATE stock SET count = 4 WHERE id = 1');
#     ok $reader->blocks('SELECT count FROM stock WHERE id = 1'), 'the reader waits';
#     $writer->commit;
#     is $reader->result, '4', 'and sees the change';
package MssqlLocks::Test;

use strict;
use warnings;

use Exporter qw(import);
use MssqlLocks::Server;
use MssqlLocks::Wait qw(wait_until);

our @EXPORT = qw(start_server start_standby run_length wait_until @LEVELS);

our @LEVELS =
  ('read uncommitted', 'read committed', 'read committed snapshot', 'repeatable read', 'snapshot', 'serializable');

my $server_count = 0;

# Arguments are settings, and:
#   -init       a hash of arguments for PostgreSQL::Test::Cluster's init, such as {allows_streaming => 1}
#   -extension  0 to leave out CREATE EXTENSION
sub start_server {
    my (%settings) = @_;
    my $init = delete $settings{-init} // {};
    my $with_extension = delete $settings{-extension} // 1;

    $ENV{PGUSER} = 'postgres';
    my $node = MssqlLocks::Server->new('server' . ++$server_count);
    $node->init(%$init, extra => [ qw(--username=postgres --encoding=UTF8 --locale=C), @{ $init->{extra} // [] } ]);
    $node->configure(
        shared_preload_libraries => 'mssql_locks',
        log_statement            => 'none',
        max_connections          => 100,
        shared_buffers           => '32MB',
        %settings
    )->start;
    $node->run('CREATE EXTENSION mssql_locks') if $with_extension;
    return $node;
}

# The primary needs -init => {allows_streaming => 1}.
sub start_standby {
    my ($primary, %settings) = @_;
    my $name = 'server' . ++$server_count;
    $primary->backup($name);
    my $node = MssqlLocks::Server->new($name);
    $node->init_from_backup($primary, $name, has_streaming => 1);
    $node->configure(%settings)->start;
    return $node;
}

# The seconds or rounds of a long run: the first figure in `make test`, the second in `make soak`.
sub run_length {
    my ($short, $full) = @_;
    return $ENV{MSSQL_LOCKS_SOAK} ? $full : $short;
}

1;
