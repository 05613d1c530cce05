# One connection in a concurrent scenario. Rows come back as one string: "1|apple; 2|NULL", or "" for none.
# Of several statements sent together, the last that returns rows gives them.
package MssqlLocks::Session;

use strict;
use warnings;

use Carp qw(croak);
use MssqlLocks::Connection;
use MssqlLocks::Wait qw(wait_until);

our @CARP_NOT = qw(MssqlLocks::Server MssqlLocks::Wait MssqlLocks::Connection);

# PostgreSQL's level, then read_committed_snapshot and snapshot_isolation.
my %LEVELS = (
    'read uncommitted'        => [ 'READ UNCOMMITTED', 'off', 'off' ],
    'read committed'          => [ 'READ COMMITTED',   'off', 'off' ],
    'read committed snapshot' => [ 'READ COMMITTED',   'on',  'off' ],
    'repeatable read'         => [ 'REPEATABLE READ',  'off', 'off' ],
    'snapshot'                => [ 'REPEATABLE READ',  'off', 'on' ],
    'serializable'            => [ 'SERIALIZABLE',     'off', 'off' ],
);

# Use $node->session.
sub new {
    my ($class, $node, %options) = @_;
    my $port = delete $options{port} // $node->port;
    my %parameters = (user => 'postgres', database => 'postgres', %options);
    my $connection = MssqlLocks::Connection->new($node->host . "/.s.PGSQL.$port", %parameters);
    my $self = bless { node => $node, database => $parameters{database}, connection => $connection }, $class;
    $self->_await_success('connecting');
    return $self;
}

sub pid { return $_[0]{connection}->pid }

# --- Statements that finish

# Returns the rows, and dies on an error. The second argument is the input of COPY FROM STDIN.
sub run {
    my ($self, $sql, $copy_data) = @_;
    return $self->start($sql, $copy_data)->_await_success($sql);
}

# Returns the rows, or the SQLSTATE of the error.
sub outcome {
    my ($self, @statement) = @_;
    return $self->start(@statement)->result;
}

# Returns the SQLSTATE, or "no error".
sub error_of {
    my ($self, @statement) = @_;
    $self->outcome(@statement);
    return $self->error ? $self->error->{sqlstate} : 'no error';
}

# Opens a transaction at one of SQL Server's six levels.
sub begin {
    my ($self, $name) = @_;
    my ($level, $versioned_reads, $snapshot) = @{ $LEVELS{ lc($name // 'read committed') } // croak "no level $name" };
    $self->run("SET mssql_locks.read_committed_snapshot = $versioned_reads;"
          . " SET mssql_locks.snapshot_isolation = $snapshot");
    $self->run("BEGIN ISOLATION LEVEL $level");
    return $self;
}

sub commit {
    my ($self) = @_;
    $self->run('COMMIT');
    croak 'COMMIT rolled back a failed transaction' if $self->tag ne 'COMMIT';
    return $self;
}

sub rollback {
    my ($self) = @_;
    $self->run('ROLLBACK');
    return $self;
}

# --- Statements that may wait

# Sends a statement and returns at once; result() collects it.
sub start {
    my ($self, $sql, $copy_data) = @_;
    $self->{sql} = $sql;
    $self->{connection}->send_query($sql, $copy_data);
    return $self;
}

# Sends a statement. True once it waits for a lock, ours or PostgreSQL's; false if it finishes.
sub blocks {
    my ($self, @statement) = @_;
    return $self->start(@statement)->still_blocked;
}

sub still_blocked {
    my ($self) = @_;
    my $finished;
    wait_until("\"$self->{sql}\" blocks or finishes",
        sub { ($finished = $self->{connection}->poll(0.001)) || $self->_is_waiting });
    return $finished ? 0 : 1;
}

sub has_finished { return $_[0]{connection}->poll(0) }

# Waits for the statement that was sent last. Returns the rows, or the SQLSTATE of the error.
sub result {
    my ($self) = @_;
    wait_until('"' . ($self->{sql} // 'connect') . '" finishes', sub { $self->{connection}->poll(1) });
    return $self->error->{sqlstate} if $self->error;
    return join '; ', map { join '|', map { $_ // 'NULL' } @$_ } $self->rows;
}

# --- More about the statement that finished last

sub rows { return @{ $_[0]{connection}->answer->{rows} } }

# Such as "UPDATE 2".
sub tag { return $_[0]{connection}->answer->{tag} }

# {severity, sqlstate, message, detail, hint, context}, or undef.
sub error { return $_[0]{connection}->answer->{error} }

# Notices and warnings, each in the form of an error.
sub notices { return @{ $_[0]{connection}->answer->{notices} } }

# --- Seen from outside, so also while the session waits

# The session's locks on a table, from the top down: "OBJECT IX; KEY X x2; index-KEY RangeS-S WAIT".
# "index-" marks a nonclustered index. Pages are left out unless `pages => 1` is given.
sub locks {
    my ($self, $table, %options) = @_;
    my ($pid, $relation) = ($self->pid, "'" . ($table =~ s/'/''/gr) . "'::regclass::oid::bigint");
    my $with_pages = $options{pages} ? 'true' : 'false';
    return $self->{node}->monitor($self->{database})->run(<<~"SQL");
        SELECT concat_ws(' ', CASE WHEN secondary THEN 'index-' ELSE '' END || type, mode, nullif(status, 'GRANT'),
                         'x' || nullif(count(*), 1))
        FROM (SELECT coalesce(p.index_id > 1, false), l.resource_type, l.request_mode, l.request_status
              FROM sys.dm_tran_locks l
              LEFT JOIN sys.partitions p ON p.hobt_id = l.resource_associated_entity_id
              WHERE l.request_session_id = $pid
                AND $relation IN (p.object_id::bigint, l.resource_associated_entity_id)
                AND ($with_pages OR l.resource_type <> 'PAGE')) AS held (secondary, type, mode, status)
        GROUP BY secondary, type, mode, status
        ORDER BY secondary, array_position('{OBJECT,HOBT,PAGE,KEY,RID}', type), status <> 'GRANT', mode COLLATE "C"
        SQL
}

sub cancel {
    my ($self) = @_;
    $self->{node}->run('SELECT pg_cancel_backend(' . $self->pid . ')');
    return $self;
}

# This and disconnect() return when the backend has gone.
sub terminate {
    my ($self) = @_;
    $self->{node}->run('SELECT pg_terminate_backend(' . $self->pid . ')');
    return $self->await_exit;
}

sub disconnect {
    my ($self) = @_;
    return $self->hang_up->await_exit;
}

# Closes the socket, and does not wait for the server to notice.
sub hang_up {
    my ($self) = @_;
    $self->{connection}->hang_up;
    return $self;
}

# Watches the process, because it leaves pg_stat_activity before it gives up its session locks.
sub await_exit {
    my ($self) = @_;
    wait_until('backend ' . $self->pid . ' exits', sub { !kill 0, $self->pid });
    return $self;
}

sub _await_success {
    my ($self, $what) = @_;
    my $rows = $self->result;
    my $error = $self->error or return $rows;
    croak join "\n", "$error->{severity} $error->{sqlstate}: $error->{message}", $error->{detail} || (), "in: $what";
}

# A backend that has been granted its lock shows as waiting until it wakes, so the lock manager has the last word.
sub _is_waiting {
    my ($self) = @_;
    my ($pid, $monitor) = ($self->pid, $self->{node}->monitor($self->{database}));
    my $event = $monitor->run("SELECT wait_event FROM pg_stat_get_activity($pid) WHERE wait_event_type = 'Lock'");
    return 0 if $event eq '';
    return 't' eq $monitor->run(
        $event eq 'userlock'
        ? "SELECT count(*) > 0 FROM sys.dm_tran_locks WHERE request_session_id = $pid AND request_status <> 'GRANT'"
        : "SELECT pg_blocking_pids($pid) <> '{}'");
}

1;
