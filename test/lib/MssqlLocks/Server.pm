# A PostgreSQL::Test::Cluster that hands out sessions and runs pgbench.
package MssqlLocks::Server;

use strict;
use warnings;

use parent 'PostgreSQL::Test::Cluster';

use Carp qw(croak);
use IPC::Run;
use MssqlLocks::Session;
use MssqlLocks::Wait qw(wait_until);
use PostgreSQL::Test::Utils qw(append_to_file);

our @CARP_NOT = qw(MssqlLocks::Wait);

# Adds settings to postgresql.conf. They take effect at the next start or reload.
sub configure {
    my ($self, %settings) = @_;
    $self->append_conf('postgresql.conf', "$_ = '" . ($settings{$_} =~ s/'/''/gr) . "'") for sort keys %settings;
    return $self;
}

# Options are user, database, port (of a pooler) and any setting.
sub session {
    my ($self, %options) = @_;
    return MssqlLocks::Session->new($self, %options);
}

sub sessions {
    my ($self, $count, %options) = @_;
    return map { $self->session(%options) } 1 .. $count;
}

# A superuser's session for setting up and for looking on. It is replaced if the server has closed it.
sub monitor {
    my ($self, $database) = @_;
    $database //= 'postgres';
    my $known = $self->{monitors}{$database};
    return $known if $known && $known->error_of('') eq 'no error';
    return $self->{monitors}{$database} = $self->session(database => $database, application_name => 'monitor');
}

sub run {
    my ($self, @statement) = @_;
    return $self->monitor->run(@statement);
}

# Polls until the query returns these rows, by default "t".
sub await {
    my ($self, $sql, $rows) = @_;
    $rows //= 't';
    return wait_until("\"$sql\" returns \"$rows\"", sub { $self->run($sql) eq $rows });
}

# Waits until some process queues for one of the extension's locks. Returns "KEY X" or the like.
sub await_waiter {
    my ($self) = @_;
    my $waits = "SELECT resource_type || ' ' || request_mode FROM sys.dm_tran_locks WHERE request_status <> 'GRANT'";
    return wait_until('a process waits for a lock', sub { $self->run($waits) });
}

# Runs pgbench. Arguments:
#   scripts   a list of scripts' texts; [text, weight] gives one a weight
#   seconds   or `transactions`, for each client
#   clients   8 unless given
#   settings  a hash of settings for the clients
#   options   a list of further arguments for pgbench
#   during    a function that is called again and again until pgbench ends
#   may_fail  return, instead of dying, when a client has stopped on an error
# Returns {transactions, deadlocks, serialization_failures, succeeded, stdout, stderr}.
sub run_load {
    my ($self, %load) = @_;
    my %settings = %{ $load{settings} // {} };
    local $ENV{PGOPTIONS} = join ' ', map { "-c $_=" . ($settings{$_} =~ s/([\\ ])/\\$1/gr) } sort keys %settings;

    my %report = (stdout => '', stderr => '');
    my $limit = IPC::Run::timeout(($load{seconds} // 0) + $PostgreSQL::Test::Utils::timeout_default);
    my $pgbench = IPC::Run::start($self->_pgbench_command(%load), \undef, \$report{stdout}, \$report{stderr}, $limit);
    while ($load{during} && $pgbench->pumpable) {
        $load{during}->();
        $pgbench->pump_nb;
    }
    $report{succeeded} = $pgbench->finish;
    croak "pgbench failed:\n$report{stderr}" if !$report{succeeded} && !$load{may_fail};

    ($report{transactions}) = $report{stdout} =~ /^number of transactions actually processed: (\d+)/m;
    ($report{deadlocks}) = $report{stdout} =~ /^number of deadlock failures: (\d+)/m;
    ($report{serialization_failures}) = $report{stdout} =~ /^number of serialization failures: (\d+)/m;
    return \%report;
}

sub _pgbench_command {
    my ($self, %load) = @_;
    my ($directory, @files) = PostgreSQL::Test::Utils::tempdir();
    for my $script (@{ $load{scripts} }) {
        my ($text, $weight) = ref $script ? @$script : ($script, 1);
        my $file = "$directory/" . @files . '.sql';
        append_to_file($file, $text);
        push @files, "--file=$file\@$weight";
    }
    return [
        'pgbench', '--no-vacuum', '--failures-detailed', '--client=' . ($load{clients} // 8),
        $load{seconds} ? "--time=$load{seconds}" : "--transactions=$load{transactions}",
        @files, @{ $load{options} // [] }, $self->connstr('postgres')
    ];
}

1;
