# The code of docs/orms.md, through Django and SQLAlchemy. The tests are in test/python/orms.py.
use strict;
use warnings;

use MssqlLocks::Python;
use MssqlLocks::Recipes;
use MssqlLocks::Test;
use Test::More;

my $node = start_server();
$node->run('CREATE ROLE tester LOGIN CREATEDB');
$node->safe_psql('postgres', recipe('Keeping a test database locked', 'sql', 'orms.md'));

local @ENV{qw(PGHOST PGPORT PGUSER)} = ($node->host, $node->port, 'tester');
local $ENV{DJANGO_RECIPE} = recipe('Django', 'python', 'orms.md');
local $ENV{SQLALCHEMY_RECIPE} = recipe('SQLAlchemy', 'python', 'orms.md');
python_tests_pass('orms.py');

done_testing;
