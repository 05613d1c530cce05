# A table with one partition here and two on other servers: what reaches them through postgres_fdw.
use strict;
use warnings;

use MssqlLocks::Recipes;
use MssqlLocks::Shards;
use MssqlLocks::Test;
use Test::More;

my ($home, $shard, $other) = map { start_server() } 1 .. 3;
$_->run("CREATE TABLE far (id int PRIMARY KEY, n int); SELECT sys.enable_locking('far')") for $shard, $other;
link_to($home, 'east', $shard);
link_to($home, 'west', $other);
spread_table($home, qw(east west));
$home->run('INSERT INTO t VALUES (1, 0), (101, 0), (102, 0), (201, 0)');
my ($first, $second) = $home->sessions(2);

sub locks_on {
    my ($node, $type) = @_;
    return $node->run('SELECT request_mode FROM sys.dm_tran_locks WHERE resource_type = $$' . ($type // 'KEY') . '$$ ORDER BY 1');
}

# The locks that the statement leaves on the first shard.
sub locks_after {
    my ($level, $sql, $type, $input) = @_;
    $first->begin($level)->run($sql, $input);
    my $locks = locks_on($shard, $type);
    $first->rollback;
    return $locks;
}

subtest 'levels' => sub {
    my %kept = ('repeatable read' => 'S; S', serializable => 'RangeS-S; RangeS-S; RangeS-S');
    is locks_after($_, 'SELECT * FROM t WHERE id > 100'), $kept{$_} // '', "the locks that $_ keeps" for @LEVELS;

    $second->begin->run('UPDATE t SET n = 1 WHERE id = 101');
    my $read = 'SELECT n FROM t WHERE id = 101';
    for ([ 'read uncommitted', 1 ], [ 'read committed snapshot', 0 ], [ 'snapshot', 0 ]) {
        is $first->begin($_->[0])->run($read), $_->[1], "$_->[0] does not wait";
        $first->rollback;
    }
    $first->begin->start($read);
    is $shard->await_waiter, 'KEY S', 'read committed does';
    $second->commit;
    is $first->result, 1, 'and sees the change';
    $first->rollback;

    for ([ 'read committed', 'no error' ], [ 'read committed snapshot', 'no error' ], [ 'snapshot', '40001' ]) {
        my ($level, $outcome) = @$_;
        for my $update ('n = n + 1', 'n = n + 1 + (0 * random())::int') {
            my $before = $first->begin($level)->run($read);
            $second->run('UPDATE t SET n = n + 1 WHERE id = 101');
            is $first->run($read) - $before, $level eq 'snapshot' ? 0 : 1, "a second read at $level";
            is $first->error_of("UPDATE t SET $update WHERE id = 101"), $outcome, "and $update";
            $first->rollback;
        }
    }

    $first->begin->run("PREPARE again AS $read; EXECUTE again");
    $first->run("SET LOCAL mssql_locks.isolation_level = 'repeatable read'; EXECUTE again");
    is locks_on($shard), 'S', 'a cached plan follows a change of level within the transaction';
    $first->run("SET LOCAL mssql_locks.isolation_level = 'read committed'; SELECT FROM t WHERE id = 102");
    is locks_on($shard), 'S', 'and the next statement a change back';
    $first->rollback;
    is locks_after('repeatable read', "SET TRANSACTION READ ONLY; $read"), '', 'READ ONLY reads a snapshot';
};

subtest 'hints' => sub {
    my $join = 'SELECT FROM far1 a %s JOIN far1 b %s ON b.id = a.id + 1 AND a.n IS NOT NULL WHERE a.id = 101 AND b.id = 102';
    my @join_hints = ('/* WITH (UPDLOCK) */', '/* WITH (XLOCK) */');
    like $first->run('EXPLAIN ' . sprintf $join, @join_hints), qr/^Foreign Scan/, 'the join is sent whole';
    for (
        [ 'SELECT * FROM t /* WITH (UPDLOCK) */',                                   'U; U' ],
        [ 'SELECT * FROM t FOR UPDATE',                                             'U; U' ],
        [ 'SELECT * FROM t /* WITH (UPDLOCK, HOLDLOCK) */ WHERE id = 150',          'RangeS-U' ],
        [ 'SELECT max(id) FROM far1 /* WITH (REPEATABLEREAD) */ WHERE id = 101',    'S' ],
        [ 'UPDATE t /* WITH (HOLDLOCK) */ SET n = 0 WHERE id = 150',                'RangeS-U' ],
        [ sprintf($join, @join_hints),                                              'U; X' ],
        [ 'SELECT (SELECT count(*) FROM (' . sprintf($join, '', $join_hints[1]) . ' OFFSET 0) s) FROM near', 'X' ],
        [ 'SELECT * FROM t /* WITH (TABLOCKX) */',                                  'X', 'OBJECT' ],
        [ 'DELETE FROM t /* WITH (TABLOCK) */ WHERE id = 101 AND random() < 2',     'X', 'OBJECT' ],
        [ 'INSERT INTO t VALUES (170, 0)',                                          'IX', 'OBJECT' ],
        [ 'INSERT INTO t /* WITH (TABLOCKX) */ VALUES (170, 0) RETURNING id',       'X', 'OBJECT' ],
        [ 'INSERT INTO far1 /* WITH (TABLOCKX) */ VALUES (170, 0)',                 'X', 'OBJECT' ],
        [ 'COPY t /* WITH (TABLOCK) */ FROM STDIN',                                 'X', 'OBJECT', "170\t0\n" ],
        [ 'COPY far1 /* WITH (TABLOCK) */ FROM STDIN',                              'X', 'OBJECT', "170\t0\n" ],
        [ 'UPDATE t /* WITH (TABLOCKX) */ SET id = 170 WHERE id = 1',               'X', 'OBJECT' ])
    {
        my ($sql, $locks, @more) = @$_;
        is locks_after('read committed', $sql, @more), $locks, $sql;
    }

    # The sides of a full join are sent as subqueries, whose tables have no aliases.
    $shard->run("CREATE TABLE x9 (id int PRIMARY KEY); INSERT INTO x9 VALUES (1); SELECT sys.enable_locking('x9')");
    $home->run('CREATE FOREIGN TABLE x9 (id int) SERVER east');
    my $hinted = '(SELECT id FROM far1 /* WITH (XLOCK) */ WHERE id > 100) f';
    for my $sides ("x9 FULL JOIN $hinted", "(SELECT id FROM x9 WHERE id = 1) x FULL JOIN $hinted") {
        my ($push, $sql) = ('SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off', "SELECT * FROM $sides USING (id)");
        like $first->run("$push; EXPLAIN $sql"), qr/^Foreign Scan/, 'a full join is sent whole';
        is locks_after('read committed', "$push; $sql"), 'X; X', 'and its hint stays with its table';
    }

    $home->run("ALTER SERVER east OPTIONS (batch_size '2', async_capable 'true')");
    for my $table (qw(t far1)) {
        $first->begin->run("INSERT INTO $table /* WITH (TABLOCKX) */ SELECT g, 7 FROM generate_series(170, 174) g");
        is locks_on($shard, 'OBJECT') . $first->run('SELECT count(*) FROM t WHERE id BETWEEN 170 AND 174'), 'X5', "batches into $table";
        $first->rollback;
    }
    is locks_after('read committed', 'SELECT * FROM t /* WITH (XLOCK) */'), 'X; X', 'an asynchronous scan';
    $home->run('ALTER SERVER east OPTIONS (DROP batch_size, DROP async_capable)');

    $second->begin->run('UPDATE t SET n = -1 WHERE id = 101');
    is $first->outcome("SELECT id FROM t $_->[0] WHERE id BETWEEN 101 AND 102 AND n <> 99 $_->[1]"), $_->[2], "@$_[0, 1]"
      for [ '/* WITH (NOLOCK) */', 'AND n < 0', 101 ], [ '/* WITH (READPAST) */', '', 102 ], [ '/* WITH (NOWAIT) */', '', '55P03' ],
      [ '', 'FOR UPDATE SKIP LOCKED', 102 ], [ '', 'FOR UPDATE NOWAIT', '55P03' ];
    $second->rollback;
    is locks_after('read committed', 'SELECT * FROM t /* WITH (UPDLOCK, READPAST) */ WHERE id > 100 ORDER BY id LIMIT 1'),
      'U', 'a taker of free rows locks no more than it takes';
    is $first->begin->error_of('DECLARE c CURSOR /* SCROLL_LOCKS */ FOR SELECT * FROM far1'), '55000', 'SCROLL_LOCKS is refused';
    $first->rollback;
};

subtest 'settings' => sub {
    $second->begin->run('UPDATE t SET n = 0 WHERE id = 101');
    for my $sql ('SELECT * FROM t', 'DELETE FROM t', 'INSERT INTO t VALUES (101, 0)') {
        is $first->error_of("SET LOCAL $_; $sql"), '55P03', "$_; $sql" for 'mssql_locks.lock_timeout = 0', 'lock_timeout = 1';
    }
    $first->begin->run('SET LOCAL mssql_locks.lock_timeout = 0; SELECT FROM t WHERE id = 102');
    $first->start('SET LOCAL mssql_locks.lock_timeout = -1; SET LOCAL mssql_locks.deadlock_priority = HIGH; TABLE far1');
    $shard->await_waiter;
    is $shard->run('SELECT lock_timeout, deadlock_priority FROM sys.dm_exec_requests WHERE blocking_session_id <> 0'),
      '-1|5', 'a time-out can be taken back, and the priority arrives';
    $second->rollback;
    $first->result;
    $first->rollback;

    my $changer = $shard->session->begin;
    $changer->run('ALTER TABLE far ALTER n SET DEFAULT 0');
    for my $sql ('TABLE far1', 'DELETE FROM far1', 'INSERT INTO t VALUES (170, 0)') {
        is $first->error_of("SET LOCAL $_; $sql"), '55P03', "behind DDL: $_; $sql" for 'mssql_locks.lock_timeout = 1', 'lock_timeout = 1';
    }
    $changer->rollback;

    $home->run(<<~'SQL');
        CREATE FOREIGN TABLE one_by_one (id int) SERVER east OPTIONS (table_name 'far', fetch_size '1');
        CREATE FUNCTION hasty() RETURNS bigint LANGUAGE sql SET mssql_locks.lock_timeout = 0
            AS 'SELECT count(*) FROM far1 WHERE id = 101'
        SQL
    $second->begin->run('UPDATE t SET n = 0 WHERE id = 102');
    $first->start('SELECT id, hasty() FROM one_by_one ORDER BY id');
    wait_until('the scan meets the row', sub { $first->has_finished || $shard->run('TABLE sys.dm_os_waiting_tasks') });
    $second->rollback;
    is $first->result, '101|1; 102|1', "a scan keeps its time-out while other statements use the shard";
};

subtest 'ANALYZE and TRUNCATE' => sub {
    is locks_after('serializable', 'ANALYZE t'), '', 'a sample locks no row';
    $second->begin->run('UPDATE t SET n = 0 WHERE id = 101');
    is $first->run("ANALYZE far1; SELECT reltuples FROM pg_class WHERE relname = 'far1'"), 2, 'and waits for none';
    is $first->error_of("SET LOCAL $_; TRUNCATE far1"), '55P03', "$_; TRUNCATE" for 'mssql_locks.lock_timeout = 1', 'lock_timeout = 1';
    $second->rollback;
    is $first->begin->run('TRUNCATE far1; SELECT count(*) FROM far1'), 0, 'which works when the table is free';
    $first->rollback;

    $home->run(<<~'SQL');
        CREATE ROLE keeper;
        CREATE USER MAPPING FOR keeper SERVER east OPTIONS (user 'postgres', password_required 'false');
        CREATE FOREIGN TABLE kept (id int) SERVER east OPTIONS (table_name 'far');
        ALTER TABLE kept OWNER TO keeper;
        CREATE TABLE ancestor (id int);
        ALTER TABLE kept INHERIT ancestor
        SQL
    is locks_after('read committed', 'ANALYZE ancestor'), '', "nor does a sample through another owner's connection lock";
};

subtest 'names stay text' => sub {
    my $odd = q{"a*/ '%2A é;--"};
    $shard->run("CREATE TABLE $odd (id int PRIMARY KEY, n int); INSERT INTO $odd VALUES (1, 1);"
          . qq{CREATE INDEX "b'%2F é;" ON $odd (n); SELECT sys.enable_locking(\$\$$odd\$\$)});
    $home->run("CREATE FOREIGN TABLE $odd (id int, n int) SERVER east");
    is locks_after('read committed', qq{SELECT * FROM $odd /* WITH (XLOCK, INDEX("b'%2F é;")) */}), 'X; X',
      'those of a table and of its hinted index';

    my $opening = '/*mssql_locks:1 home=1,1,1 level=2,0 timeout=-1,0 stake=0,0';
    my $direct = $shard->session;
    is $direct->error_of("$opening table=32,0*/ TABLE far"), 'no error', 'a good envelope';
    is $direct->error_of("$opening$_*/ TABLE far"), '42601', "a bad one: $_"
      for ' table=33,0', ' table=8192,0', ' table=0,3', ' table=0,0,%00', ' table=0,0,%E9', ' table=0,0,%', 'x',
      '99999999999999999999', ' table=32,0 table=32,0';
    $shard->run('CREATE ROLE reader LOGIN; GRANT SELECT ON far TO reader');
    is $shard->session(user => 'reader')->error_of("$opening table=32,0*/ TABLE far"), '42501', 'it gives no right';
};

subtest 'shards that cannot honour hints' => sub {
    $other->run('CREATE DATABASE bare');
    $other->monitor('bare')->run('CREATE TABLE plain (id int); INSERT INTO plain VALUES (1)');
    $other->run('CREATE TABLE plain (id int); INSERT INTO plain VALUES (1)');
    link_to($home, 'bare', $other, dbname => 'bare');
    $home->run("CREATE FOREIGN TABLE on_$_ (id int) SERVER $_ OPTIONS (table_name 'plain')") for qw(bare west);
    for my $table (qw(on_bare on_west)) {
        is $first->run("ANALYZE $table; TRUNCATE $table; INSERT INTO $table VALUES (1);"
              . " UPDATE $table SET id = 2; SELECT * FROM $table FOR UPDATE SKIP LOCKED"), 2, "$table is used as before";
        is $first->error_of($_), '55000', $_
          for "SELECT * FROM $table /* WITH (NOLOCK) */", "DELETE FROM $table /* WITH (TABLOCK) */",
          "INSERT INTO $table /* WITH (TABLOCK) */ VALUES (3)";
    }
    $home->run("ALTER SERVER west OPTIONS (options '-c mssql_locks.bad_hints=warning')");
    is $first->error_of('SELECT * FROM on_west /* WITH (NOLOCK) */'), '55000', 'even where bad hints are only warned of';
    $home->run('ALTER SERVER west OPTIONS (DROP options)');
    $other->monitor('bare')->run('CREATE SCHEMA sys');
    is $first->error_of('SELECT * FROM on_bare /* WITH (NOLOCK) */'), '55000', 'also where it has a schema sys';
    $home->run("CREATE FOREIGN TABLE lost (id int) SERVER west OPTIONS (schema_name 'nowhere')");
    is $first->error_of('SELECT * FROM lost /* WITH (NOLOCK) */'), '42P01', "the shard's other errors stay as they are";
    is $first->run('TABLE sys.cluster_waits') . $first->notices, '0', 'the view passes over such a shard in silence';
};

subtest "the manual's example" => sub {
    my ($on_shards, $at_home, $use) = split /^(?=-- )/m, recipe('An example', 'sql', 'distributed.md');
    my %node = (shard0 => $shard, shard1 => $other);
    $_->run($on_shards) for values %node;
    $home->run($at_home =~ s/host '(\w+)'/"host '" . $node{$1}->host . "', port '" . $node{$1}->port . "'"/ger);
    $first->run($use);
    is locks_on($shard) . '/' . locks_on($other), '/RangeS-U', 'locks the gap, on one shard';
    $first->rollback;
};

# --- The recipes, with each table spread over the two shards

my ($CLIENTS, $CALLS) = (16, run_length(320, 20_000));

sub spread_recipe {
    my ($heading) = @_;
    my $code = recipe($heading);
    my ($creation, $table, $key) = $code =~ /^(CREATE TABLE (\w+) \((\w+) .*\));$/m or die "no table in $heading";
    $_->run(($creation =~ s/GENERATED ALWAYS AS IDENTITY//r) . "; SELECT sys.enable_locking('$table')") for $shard, $other;
    my $spread = ($creation =~ s/PRIMARY KEY//r) . " PARTITION BY HASH ($key)" . join '', map {
        "; CREATE FOREIGN TABLE ${table}_$_ PARTITION OF $table FOR VALUES WITH (MODULUS 2, REMAINDER $_)"
          . ' SERVER ' . qw(east west)[$_] . " OPTIONS (table_name '$table')"
    } 0, 1;
    $home->run('DROP TABLE IF EXISTS handed_out; CREATE TABLE handed_out (n bigint);' . $code =~ s/\Q$creation\E/$spread/r);
    return;
}

sub deadlocks_under_load {
    my (@scripts) = @_;
    return $home->run_load(scripts => \@scripts, clients => $CLIENTS, transactions => $CALLS / $CLIENTS)->{deadlocks};
}

my $HANDOUTS = 'SELECT count(*), count(DISTINCT n), min(n), max(n) FROM handed_out';

spread_recipe('A counter');
is deadlocks_under_load("BEGIN;\nINSERT INTO handed_out SELECT next_number('invoice');\nCOMMIT;"), 0, 'the counter runs';
is $home->run($HANDOUTS), "$CALLS|$CALLS|1|$CALLS", 'and hands out each number once';

spread_recipe('An upsert');
my $item = "\\set item random(1, 8)\n";
is deadlocks_under_load(
    [ "${item}BEGIN;\nCALL add_stock(:item, 1);\nINSERT INTO handed_out VALUES (-1);\nCOMMIT;", 3 ],
    [ "${item}WITH sold AS (DELETE FROM stock WHERE item_id = :item RETURNING quantity) INSERT INTO handed_out TABLE sold;", 1 ]),
  0, 'the upsert runs';
is $home->run('SELECT sum(n), count(*) > 0 FROM (TABLE handed_out UNION ALL SELECT quantity FROM stock) AS movements'), '0|t',
  'and loses no delivery';

# Each taker holds a candidate on every shard, so near the end one may find nothing free.
spread_recipe('A work queue');
$home->run("INSERT INTO jobs (payload) SELECT 'job ' || n FROM generate_series(1, $CALLS) AS n");
my $take = 'INSERT INTO handed_out SELECT id FROM take_job() WHERE id IS NOT NULL';
is deadlocks_under_load("BEGIN;\n$take;\nCOMMIT;"), 0, 'the queue runs';
my $left = $home->run('SELECT count(*) FROM jobs');
cmp_ok $left, '<', $CALLS / 2, 'and its takers find work';
$home->run($take) for 1 .. $left;
is $home->run($HANDOUTS), "$CALLS|$CALLS|1|$CALLS", 'and hands out each job once';

done_testing;
