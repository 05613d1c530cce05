# Runs the tests in test/python.
package MssqlLocks::Python;

use strict;
use warnings;

use Exporter qw(import);
use File::Basename qw(dirname);
use IPC::Run;
use PostgreSQL::Test::Utils ();
use Test::More;

our @EXPORT = qw(python_tests_pass);

sub python_tests_pass {
    my ($file) = @_;
    # Debian's own interpreter is the one that has Debian's packages.
    my @command = ($ENV{PYTHON} // '/usr/bin/python3', dirname(__FILE__) . "/../../python/$file", '--verbose');
    my $limit = IPC::Run::timeout($PostgreSQL::Test::Utils::timeout_default);
    my $output;
    ok IPC::Run::run(\@command, '>&', \$output, $limit), "the tests in $file pass" or diag $output;
    like $output, qr/^Ran [1-9]\d* tests/m, 'and there are some';
}

1;
