# Hints through a driver that prepares its statements in the server. The tests are in test/python/hints.py.
use strict;
use warnings;

use MssqlLocks::Python;
use MssqlLocks::Recipes;
use MssqlLocks::Test;
use Test::More;

my $RETRYING = 'Retrying after 1205 and 1222';

my $node = start_server();
$node->run(recipe($RETRYING));

local $ENV{TEST_CONNECTION} = $node->connstr('postgres');
local $ENV{RETRY_RECIPE} = recipe($RETRYING, 'python');
python_tests_pass('hints.py');

done_testing;
