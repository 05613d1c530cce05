# As much of PostgreSQL's wire protocol as tests need: simple queries over a trusted Unix socket.
#
# Driving psql instead would cost a process for each session, and would hide whether a statement has finished.
package MssqlLocks::Connection;

use strict;
use warnings;

use Carp qw(croak);
use IO::Select;
use IO::Socket::UNIX;

my $PROTOCOL_3_0 = 196608;
my %FIELD_NAMES = (S => 'severity', C => 'sqlstate', M => 'message', D => 'detail', H => 'hint', W => 'context');

sub new {
    my ($class, $socket_path, %parameters) = @_;
    my $socket = IO::Socket::UNIX->new(Peer => $socket_path) or croak "cannot connect to $socket_path: $!";
    my $self = bless { socket => $socket, input => '' }, $class;
    $self->_begin_exchange('', pack('N', $PROTOCOL_3_0) . join("\0", %parameters) . "\0\0");
    return $self;
}

sub pid { return $_[0]{pid} }
sub is_open { return defined $_[0]{socket} }

# The latest query's answer: {rows => [[value...]...], tag => ..., notices => [{...}...], error => {...}}.
sub answer { return $_[0]{answer} }

sub send_query {
    my ($self, $sql, $copy_data) = @_;
    croak 'the previous statement is still running' if $self->{busy};
    $self->{copy_data} = $copy_data // '';
    $self->_begin_exchange('Q', "$sql\0");
    return;
}

# Reads what arrives within so many seconds, and says whether the answer is complete.
sub poll {
    my ($self, $seconds) = @_;
    while ($self->{busy} && IO::Select->new($self->{socket})->can_read($seconds)) {
        if (sysread $self->{socket}, $self->{input}, 65536, length $self->{input}) {
            $self->_handle_input;
        } else {
            $self->hang_up;
        }
    }
    return !$self->{busy};
}

# Closes the socket without a word, as a client that dies does.
sub hang_up {
    my ($self) = @_;
    $self->_note_loss if $self->{busy};
    close delete $self->{socket} if $self->is_open;
    return;
}

sub _note_loss {
    my ($self) = @_;
    $self->{answer}{error} //= { severity => 'FATAL', sqlstate => '08006', message => 'the connection is closed' };
    $self->{busy} = 0;
    return;
}

sub _begin_exchange {
    my ($self, $type, $body) = @_;
    $self->{answer} = { rows => [], notices => [] };
    $self->{busy} = 1;
    return $self->is_open ? $self->_write($type, $body) : $self->_note_loss;
}

# A failure shows when the answer is read.
sub _write {
    my ($self, $type, $body) = @_;
    local $SIG{PIPE} = 'IGNORE';
    utf8::encode($body) if utf8::is_utf8($body);
    $self->{socket}->print($type, pack('N', 4 + length $body), $body);
    return;
}

sub _handle_input {
    my ($self) = @_;
    while (length $self->{input} >= 5) {
        my ($type, $length) = unpack 'a N', $self->{input};
        last if length $self->{input} <= $length;
        $self->_handle_message($type, substr substr($self->{input}, 0, 1 + $length, ''), 5);
    }
    return;
}

sub _handle_message {
    my ($self, $type, $body) = @_;
    my $answer = $self->{answer};
    if    ($type eq 'D') { push @{ $answer->{rows} }, _parse_row($body) }
    elsif ($type eq 'd') { push @{ $answer->{rows} }, [ split /\t/, $body =~ s/\n\z//r, -1 ] }
    elsif ($type eq 'T' || $type eq 'H') { $answer->{rows} = [] }
    elsif ($type eq 'C') { $answer->{tag} = unpack 'Z*', $body }
    elsif ($type eq 'E') { $answer->{error} = _parse_report($body) }
    elsif ($type eq 'N') { push @{ $answer->{notices} }, _parse_report($body) }
    elsif ($type eq 'K') { $self->{pid} = unpack 'N', $body }
    elsif ($type eq 'Z') { $self->{busy} = 0 }
    elsif ($type eq 'R') { croak 'the server asks for a password' if unpack 'N', $body }
    elsif ($type eq 'G') {
        $self->_write('d', $self->{copy_data});
        $self->_write('c', '');
    }
    return;
}

sub _parse_row {
    my ($body) = @_;
    my @values;
    for (1 .. unpack 'n', substr $body, 0, 2, '') {
        my $length = unpack 'l>', substr $body, 0, 4, '';
        push @values, $length < 0 ? undef : substr $body, 0, $length, '';
    }
    return \@values;
}

sub _parse_report {
    my ($body) = @_;
    my %fields = $body =~ /([^\0])([^\0]*)\0/g;
    return { map { $FIELD_NAMES{$_} => $fields{$_} // '' } keys %FIELD_NAMES };
}

1;
