# Hints through a driver that prepares its statements in the server. The tests are in test/python/hints.py.
use strict;
use warnings;

use File::Basename qw(dirname);
use IPC::Run;
use MssqlLocks::Recipes;
use MssqlLocks::Test;
use Test::More;

my $RETRYING = 'Retrying after 1205 and 1222';

my $node = start_server();
$node->run(recipe($RETRYING));

local $ENV{TEST_CONNECTION} = $node->connstr('postgres');
local $ENV{RETRY_RECIPE} = recipe($RETRYING, 'python');
# Debian's own interpreter is the one that has python3-psycopg.
my @command = ($ENV{PYTHON} // '/usr/bin/python3', dirname(__FILE__) . '/../python/hints.py', '--verbose');
my $limit = IPC::Run::timeout($PostgreSQL::Test::Utils::timeout_default);
my $output;
ok IPC::Run::run(\@command, '>&', \$output, $limit), 'the tests in Python pass' or diag $output;
like $output, qr/^Ran [1-9]\d* tests/m, 'and there are some';

done_testing;
