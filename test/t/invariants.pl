# Rules that hold under load only if the locks are right, with VACUUM running throughout.
use strict;
use warnings;

use MssqlLocks::Test;
use Test::More;

my $node = start_server(fsync => 'off', log_min_messages => 'fatal', log_min_error_statement => 'fatal');
my @length = @{ run_length([ transactions => 150 ], [ seconds => 60 ]) };

# A broken rule divides by zero, which stops its client and fails the run.
sub holds_under_load {
    my ($name, $table, @scripts) = @_;
    my $report = $node->run_load(
        scripts  => \@scripts,
        clients  => 16,
        @length,
        may_fail => 1,
        during   => sub { $node->run("VACUUM $table") });
    subtest "$name ($report->{transactions} transactions, $report->{deadlocks} deadlocks)" => sub {
        ok $report->{succeeded}, 'no client saw the rule broken' or diag $report->{stderr};
        cmp_ok $report->{transactions}, '>', 16, 'transactions commit';
        is $report->{serialization_failures}, 0, 'none fails with 40001';
        ok $node->await("SELECT count(*) = 0 FROM sys.dm_tran_locks WHERE resource_type <> 'DATABASE'"),
          'no lock is left';
    };
}

my %shapes = (
    'a primary key'      => 'ALTER TABLE account ADD PRIMARY KEY (id); CREATE INDEX ON account (balance)',
    'a heap'             => 'SELECT',
    'a heap with an index' => 'CREATE INDEX ON account (id); CREATE INDEX ON account (balance)');
for my $shape (sort keys %shapes) {
    $node->run(<<~"SQL");
        DROP TABLE IF EXISTS account;
        CREATE TABLE account AS SELECT g AS id, 100 AS balance, repeat('x', 200) AS pad FROM generate_series(1, 60) g;
        $shapes{$shape};
        SELECT sys.enable_locking('account');
        SQL
    holds_under_load("transfers through $shape", 'account', [ <<~'TRANSFER', 20 ], <<~'AUDIT', <<~'CENSUS');
        \set from random(1, 60)
        \set to 1 + (:from + random(0, 58)) % 60
        BEGIN ISOLATION LEVEL REPEATABLE READ;
        SELECT balance AS had FROM account WHERE id = :from \gset
        SELECT balance AS has FROM account WHERE id = :to \gset
        UPDATE account SET balance = :had - 7 WHERE id = :from;
        UPDATE account SET balance = :has + 7 WHERE id = :to;
        COMMIT;
        TRANSFER
        BEGIN ISOLATION LEVEL REPEATABLE READ;
        SELECT 1 / (sum(balance) = 6000 AND count(*) = 60)::int FROM account;
        COMMIT;
        AUDIT
        SELECT 1 / (count(*) = 60 AND count(DISTINCT id) = 60)::int FROM account;
        SELECT 1 / (count(*) = 30 AND count(DISTINCT id) = 30)::int FROM account WHERE id <= 30;
        CENSUS
    is $node->run('SELECT sum(balance) FROM account'), 6000, 'the total is kept';
}

# Group g has the keys from g * 1000 on. Rows leave, change and move between groups, so that gaps keep changing.
my %searches = (
    'a unique index'             => [ 'PRIMARY KEY (k)', 'k BETWEEN :g * 1000 AND :g * 1000 + 999', 'k' ],
    'a unique index, backwards'  => [ 'PRIMARY KEY (k)', 'k BETWEEN :g * 1000 AND :g * 1000 + 999', 'k DESC' ],
    'a non-unique index'         => [ 'PRIMARY KEY (k)', 'g = :g',                                  'g' ],
    "a heap's non-unique index" => [ 'CHECK (true)',    'g = :g',                                  'g' ]);
for my $search (sort keys %searches) {
    my ($constraint, $in_group, $order) = @{ $searches{$search} };
    $node->run(<<~"SQL");
        DROP TABLE IF EXISTS seat;
        CREATE TABLE seat (k int, g int, touched int DEFAULT 0, $constraint);
        CREATE INDEX ON seat (g);
        CREATE INDEX ON seat (touched);
        SELECT sys.enable_locking('seat');
        SQL
    my $count = "SELECT count(*) AS n, 1 / (count(*) <= 3)::int AS ok, :g * 1000 + (coalesce(max(k), 0) + :r) % 1000 AS k,"
      . " coalesce(array_agg(k), '{}') AS taken FROM (SELECT k FROM seat WHERE $in_group ORDER BY $order OFFSET 0) s \\gset";
    my $begin = "\\set g random(1, 12)\n\\set r random(0, 999)\nBEGIN ISOLATION LEVEL SERIALIZABLE;\n$count";
    my $has_room = ":n < 3 AND :k <> ALL (':taken')";
    holds_under_load(
        "at most three through $search", 'seat',
        [ "$begin\nINSERT INTO seat SELECT :k, :g WHERE $has_room;\nCOMMIT;", 10 ],
        [ "$begin\nUPDATE seat SET k = :k, g = :g WHERE g = 1 + :r % 12 AND g <> :g AND $has_room"
              . " AND k = (SELECT min(k + 0) FROM seat WHERE g = 1 + :r % 12);\nCOMMIT;", 2 ],
        [ "$begin\nSELECT 1 / (count(*) = :n)::int FROM seat WHERE $in_group;\nCOMMIT;", 2 ],
        [ "\\set g random(1, 12)\n\\set r random(0, 1)\nDELETE FROM seat WHERE g = :g AND k % 2 = :r;", 4 ],
        [ "\\set g random(1, 12)\nUPDATE seat SET touched = touched + 1 WHERE g = :g;", 4 ]);
    is $node->run('SELECT count(*) FROM (SELECT FROM seat GROUP BY g HAVING count(*) > 3) s'), 0, 'no group has more';
}

done_testing();
