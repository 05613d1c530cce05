# Each recipe of docs/recipes.md does what the page says, step by step. recipes_under_load.pl adds the crowd.
use strict;
use warnings;

use MssqlLocks::Recipes;
use MssqlLocks::Test;
use Test::More;

my $node = start_server();
my ($first, $second) = $node->sessions(2);

subtest 'a counter' => sub {
    $node->run(recipe('A counter'));
    is $first->begin->run("SELECT next_number('invoice')"), 1, 'the first number';
    ok $second->blocks("SELECT next_number('invoice')"), 'the next caller waits';
    $first->rollback;
    is $second->result, 1, 'and a rollback leaves no gap';
};

subtest 'an upsert' => sub {
    $node->run(recipe('An upsert'));
    for my $procedure (qw(add_stock merge_stock)) {
        $node->run('DELETE FROM stock');
        $first->begin->run("CALL $procedure(7, 1)");
        ok $second->blocks("CALL $procedure(7, 10)"), "$procedure waits for the insert";
        $first->commit;
        is $second->result, '', 'succeeds';
        is $node->run('TABLE stock'), '7|11', 'and updates';
    }

    $node->run('DROP TABLE stock; DROP PROCEDURE add_stock, merge_stock');
    $node->run(recipe('An upsert') =~ s/UPDLOCK, HOLDLOCK/HOLDLOCK/r);
    $first->begin->run('SELECT FROM stock /* WITH (HOLDLOCK) */ WHERE item_id = 7');
    ok $second->blocks('CALL add_stock(7, 1)'), 'with HOLDLOCK alone, one insert waits for the other\'s gap lock';
    is $first->error_of('CALL add_stock(7, 1)'), '40P01', 'and they deadlock';
    $first->rollback;
    $second->result;
};

subtest 'a work queue' => sub {
    $node->run(recipe('A work queue') . "INSERT INTO jobs (payload) VALUES ('wash'), ('dry')");
    is $first->begin->run('SELECT * FROM take_job()'), '1|wash', 'the oldest job goes first';
    is $second->run('SELECT * FROM take_job()'), '2|dry', 'the next worker passes over it';
    is $second->run('SELECT * FROM take_job()'), 'NULL|NULL', 'and then finds none free';
    $first->rollback;
    is $second->run('SELECT * FROM take_job()'), '1|wash', 'a rollback puts the job back';
};

subtest 'UPDATE TOP, and an updatable CTE' => sub {
    $node->run(recipe('UPDATE TOP') . recipe('An updatable CTE') . 'INSERT INTO tasks SELECT generate_series(1, 6)');
    is $first->begin->run("SELECT claim_tasks('Ann')"), '1; 2', 'two rows are claimed';
    is $second->run("SELECT claim_next('Bob')"), 3, 'READPAST passes over them';
    ok $second->blocks("SELECT claim_tasks('Bob')"), 'and UPDLOCK alone waits';
    $first->commit;
    is $second->result, '4; 5', 'for others than those';
};

subtest 'a named mutex' => sub {
    $node->run(recipe('A named mutex'));
    $first->begin->run("CALL enter_mutex('report', 0)");
    is $second->error_of("CALL enter_mutex('report', 1)"), '55P03', 'a second caller times out';
    is $second->error_of("CALL enter_mutex('other', 0)"), 'no error', 'another name is free';
    ok $second->blocks("CALL enter_mutex('report', -1)"), 'a patient caller waits';
    $first->commit;
    is $second->result, '', 'until the transaction ends';
};

my $BALANCES = 'SELECT balance FROM accounts ORDER BY id';
$node->run(recipe('Retrying after 1205 and 1222'));

subtest 'retrying' => sub {
    $first->begin->run('UPDATE accounts SET balance = balance - 5 WHERE id = 2');
    my $victim = $node->session('mssql_locks.deadlock_priority' => 'LOW');
    ok $victim->blocks('CALL transfer(1, 2, 30)'), 'the transfer waits halfway';
    $first->run('UPDATE accounts SET balance = balance + 5 WHERE id = 1');
    $first->commit;
    is $victim->result, '', 'survives being the victim';
    is $node->run($BALANCES), '75; 125', 'and is made once';

    $first->begin->run('UPDATE accounts SET balance = 0 WHERE id = 2');
    my $impatient = $node->session('mssql_locks.lock_timeout' => 0, 'mssql_locks.trace' => 'on');
    is $impatient->error_of('CALL transfer(1, 2, 30)'), '55P03', 'it gives up on a lock that stays';
    is $impatient->run("SELECT count(*) FROM sys.lock_trace WHERE event = 'lock_timeout'"), 3, 'after three attempts';
    $first->rollback;
    is $node->run($BALANCES), '75; 125', 'with nothing changed';
};

subtest 'going on after 1222' => sub {
    $first->begin->run('UPDATE accounts SET balance = 0 WHERE id = 2');
    my @errors = grep { $_ ne 'no error' } map { $second->error_of($_) } split /\n/, recipe('Going on after 1222');
    is "@errors", '55P03', 'one statement fails';
    $first->rollback;
    is $node->run($BALANCES), '74; 125', 'and the update before it is committed';
};

done_testing;
