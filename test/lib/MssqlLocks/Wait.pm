package MssqlLocks::Wait;

use strict;
use warnings;

use Carp qw(croak);
use Exporter qw(import);
use Time::HiRes qw(sleep time);

our @EXPORT_OK = qw(wait_until);

# Polls until the condition holds, and returns its value. The limit only turns a hang into a failure.
sub wait_until {
    my ($what, $condition) = @_;
    my $deadline = time + ($ENV{PG_TEST_TIMEOUT_DEFAULT} || 60);
    while (1) {
        my $value = $condition->();
        return $value if $value;
        croak "gave up waiting until $what" if time > $deadline;
        sleep 0.002;
    }
}

1;
