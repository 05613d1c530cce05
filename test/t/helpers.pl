# The test helpers tell the truth, shown on PostgreSQL's own locks.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(-init => { allows_streaming => 1 });
$node->run('CREATE TABLE fruit (id int PRIMARY KEY, name text)');
my ($first, $second) = $node->sessions(2);

$first->run('COPY fruit FROM STDIN', "1\tfig\n2\t\\N\n");
is $first->tag, 'COPY 2', 'COPY takes its input';
is $first->run('SELECT 0; TABLE fruit'), '1|fig; 2|NULL', 'the last rows come as one string';
is $first->error_of('SELECT 1 / 0'), '22012', 'an error gives its SQLSTATE';
is $first->error_of('SELECT 1'), 'no error', 'success gives none';
ok !eval { $first->run('SELECT 1 / 0'); 1 }, 'run dies on an error';

is $first->begin('snapshot')->run('SHOW mssql_locks.snapshot_isolation'), 'on', 'a level brings its settings';
$first->run('LOCK fruit');
ok !$second->blocks('SELECT pg_sleep(0.05)'), 'slow is not blocked';
ok $second->blocks('SELECT name FROM fruit WHERE id = 1'), 'a lock blocks';
ok $second->still_blocked, 'and goes on blocking';
$first->commit;
ok !$second->still_blocked, 'until it is released';
is $second->result, 'fig', 'then the rows arrive';
is $second->start('SELECT pg_sleep(600)')->terminate->result, '57P01', 'a terminated session says so';

my $looks = 0;
my $report = $node->run_load(
    scripts      => ["SELECT 1 / (current_setting('transaction_isolation') = 'repeatable read')::int"],
    settings     => { default_transaction_isolation => 'repeatable read' },
    clients      => 2,
    transactions => 5,
    during       => sub { $looks += $node->run('SELECT 1') });
is "$report->{transactions} $report->{deadlocks}", '10 0', 'pgbench runs inline scripts with settings';
ok $looks, 'while the test looks on';

is start_standby($node)->run('SELECT pg_is_in_recovery(), count(*) FROM fruit'), 't|2', 'a standby follows';
$node->restart;
is $node->run('SELECT count(*) FROM fruit'), 2, 'the monitor outlives a restart';

done_testing;
