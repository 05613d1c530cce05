# Random transactions of every kind, for test/t/faults.pl. A broken rule raises SQLSTATE P0004.
package MssqlLocks::MixedLoad;

use strict;
use warnings;

use Exporter qw(import);

our @EXPORT_OK = qw($SCHEMA $RULES pick random_work);

our $SCHEMA = <<'SQL';
CREATE TABLE account (id int PRIMARY KEY, balance int, pad text);
CREATE TABLE heap_account (LIKE account);
CREATE TABLE split_account (LIKE account INCLUDING ALL) PARTITION BY RANGE (id);
CREATE TABLE low_account PARTITION OF split_account FOR VALUES FROM (0) TO (30);
CREATE TABLE high_account PARTITION OF split_account FOR VALUES FROM (30) TO (100);
CREATE TABLE seat (k int PRIMARY KEY, g int);
CREATE TABLE job (id int PRIMARY KEY, runs int);
CREATE INDEX ON account (balance);
CREATE INDEX ON heap_account (id);
CREATE INDEX ON seat (g);
INSERT INTO account SELECT g, 100, repeat('x', 200) FROM generate_series(1, 60) g;
INSERT INTO heap_account TABLE account;
INSERT INTO split_account TABLE account;
SELECT sys.enable_locking(t, 'AUTO') FROM unnest('{account,heap_account,split_account,seat,job}'::regclass[]) t;

-- Only an application lock protects these two.
CREATE TABLE counter AS SELECT 0 AS value;
CREATE TABLE tick ();

CREATE PROCEDURE transfer(accounts text, hint text, payer int, payee int) LANGUAGE plpgsql AS $$
DECLARE had int; has int;
BEGIN
    EXECUTE format('SELECT balance FROM %s %s WHERE id = $1', accounts, hint) INTO STRICT had USING payer;
    EXECUTE format('SELECT balance FROM %s %s WHERE id = $1', accounts, hint) INTO STRICT has USING payee;
    EXECUTE format('UPDATE %s SET balance = $2 WHERE id = $1', accounts) USING payer, had - 7;
    EXECUTE format('UPDATE %s SET balance = $2 WHERE id = $1', accounts) USING payee, has + 7;
END $$;

CREATE PROCEDURE book(hint text, wanted_group int, wanted int) LANGUAGE plpgsql AS $$
DECLARE taken int[]; again int;
BEGIN
    EXECUTE format('SELECT ARRAY(SELECT k FROM seat %s WHERE g = $1)', hint) INTO taken USING wanted_group;
    ASSERT cardinality(taken) <= 3, 'a group has more than three';
    SELECT count(*) INTO again FROM seat WHERE g = wanted_group;
    ASSERT again = cardinality(taken), 'a phantom';
    INSERT INTO seat SELECT wanted, wanted_group WHERE again < 3 AND wanted <> ALL (taken);
END $$;

CREATE PROCEDURE count_up(owner text) LANGUAGE plpgsql AS $$
DECLARE seen int;
BEGIN
    IF sys.sp_getapplock('counter', 'Exclusive', owner) >= 0 THEN
        SELECT value INTO seen FROM counter;
        INSERT INTO tick DEFAULT VALUES;
        UPDATE counter SET value = seen + 1;
    END IF;
END $$;

CREATE FUNCTION holds(rule boolean) RETURNS void LANGUAGE plpgsql AS 'BEGIN ASSERT rule; END';
SQL

my @ACCOUNTS = qw(account heap_account split_account);

# Gives one "t" if every rule holds.
our $RULES = 'SELECT ' . join ' AND ', (map { "(SELECT sum(balance) = 6000 AND count(*) = 60 FROM $_)" } @ACCOUNTS),
  'NOT EXISTS (SELECT FROM seat GROUP BY g HAVING count(*) > 3)', '(TABLE counter) = (SELECT count(*) FROM tick)';

sub pick { return $_[ rand @_ ] }

my $SNAPSHOT = 'BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL mssql_locks.snapshot_isolation = on';
my $VERSIONED = 'BEGIN; SET LOCAL mssql_locks.read_committed_snapshot = on';
my @KEEPING = map { "BEGIN ISOLATION LEVEL $_" } 'REPEATABLE READ', 'SERIALIZABLE';
my @FLEETING = ('BEGIN', 'BEGIN ISOLATION LEVEL READ UNCOMMITTED', $VERSIONED);
my @WHOLE_TABLE_HINTS = ('TABLOCK, READCOMMITTEDLOCK', 'TABLOCKX', 'HOLDLOCK', 'PAGLOCK, HOLDLOCK');

sub hint { return '/* WITH (' . pick(@_) . ') */' }

sub transfer {
    my ($hint) = @_;
    my $payer = 1 + int rand 60;
    return "CALL transfer('" . pick(@ACCOUNTS) . "', '$hint', $payer, " . (1 + ($payer + int rand 59) % 60) . ')';
}

sub hinted_transfer { return transfer(hint('UPDLOCK', 'XLOCK', 'UPDLOCK, HOLDLOCK', 'REPEATABLEREAD', 'UPDLOCK, NOWAIT')) }
sub audit { return 'SELECT holds(sum(balance) = 6000 AND count(*) = 60) FROM ' . pick(@ACCOUNTS) . " @_" }

sub book {
    my ($hint) = @_;
    my $group = 1 + int rand 12;
    return "CALL book('$hint', $group, " . ($group * 1000 + int rand 1000) . ')';
}

sub schema_change {
    my $table = pick('account', 'heap_account', 'seat');
    return pick(
        "ALTER TABLE $table ADD spare int; ALTER TABLE $table DROP spare",
        "ANALYZE $table",
        'CREATE INDEX CONCURRENTLY IF NOT EXISTS extra ON account (id, balance)',
        'DROP INDEX CONCURRENTLY IF EXISTS extra',
        "REINDEX TABLE $table",
        "REINDEX TABLE CONCURRENTLY $table",
        "VACUUM FULL $table",
        'TRUNCATE job',
        "SELECT sys.enable_locking('" . pick(@ACCOUNTS) . "', '" . pick(qw(TABLE AUTO DISABLE)) . "')",
        'CREATE TABLE spare_account PARTITION OF split_account FOR VALUES FROM (100) TO (200); DROP TABLE spare_account');
}

# Each is a weight, and a function that gives the statements of one transaction.
my %WORK = (
    transfer           => [ 8, sub { pick(@KEEPING, $SNAPSHOT), transfer(''), 'COMMIT' } ],
    'hinted transfer'  => [ 8, sub { pick(@FLEETING), hinted_transfer(), 'COMMIT' } ],
    audit              => [ 3, sub { pick(@KEEPING, $SNAPSHOT, $VERSIONED), audit(), 'COMMIT' } ],
    'hinted audit'     => [ 2, sub { pick(@FLEETING), audit(hint(@WHOLE_TABLE_HINTS)), 'COMMIT' } ],
    census             => [ 2, sub { 'SELECT holds(count(*) = 60 AND count(DISTINCT id) = 60) FROM ' . pick(@ACCOUNTS) } ],
    'dirty read'       => [ 1, sub { 'SELECT sum(balance) FROM ' . pick(@ACCOUNTS) . ' /* WITH (NOLOCK) */' } ],
    booking            => [ 4, sub { $KEEPING[1], book(''), 'COMMIT' } ],
    'hinted booking'   => [ 2, sub { 'BEGIN', book(hint('UPDLOCK, HOLDLOCK')), 'COMMIT' } ],
    cancellation       => [ 3, sub { 'DELETE FROM seat WHERE g = ' . (1 + int rand 12) . ' AND k % 2 = ' . pick(0, 1) } ],
    escalation         => [ 1, sub { 'UPDATE ' . pick(@ACCOUNTS) . ' SET pad = reverse(pad)' } ],
    'application lock' => [ 2, sub { 'BEGIN', "CALL count_up('Transaction')", hinted_transfer(), 'COMMIT' } ],
    'session lock'     => [ 1, sub { "CALL count_up('Session')", hinted_transfer(), 'DISCARD ALL' } ],
    vacuum             => [ 1, sub { 'VACUUM ' . pick(@ACCOUNTS, qw(seat job)) } ],
    'schema change'    => [ 1, \&schema_change ],
    monitoring => [ 1, sub { 'SELECT count(*) FROM sys.' . pick(qw(dm_tran_locks blocking_tree deadlock_reports sp_lock())) } ],
    savepoints => [
        3,
        sub {
            pick(@KEEPING), transfer(''), 'SAVEPOINT s', 'UPDATE account SET balance = 0 WHERE id = ' . int rand 60,
              'ROLLBACK TO s', transfer(''), 'RELEASE s', pick('COMMIT', 'ROLLBACK');
        }
    ],
    'exception block' => [
        2,
        sub {
            'DO $$BEGIN FOR i IN 1..2 LOOP BEGIN ' . hinted_transfer() . '; EXCEPTION WHEN deadlock_detected'
              . ' OR lock_not_available OR query_canceled THEN NULL; END; END LOOP; END$$';
        }
    ],
    cursor => [
        1,
        sub {
            'BEGIN', 'DECLARE c CURSOR /* SCROLL_LOCKS */ FOR SELECT id FROM account WHERE id > ' . int rand 50,
              'FETCH 2 c', 'FETCH c', 'COMMIT';
        }
    ],
    queue => [
        3,
        sub {
            'INSERT INTO job VALUES (' . int(rand 20) . ', 0) ON CONFLICT (id) DO UPDATE SET runs = job.runs + 1',
              'DELETE FROM job WHERE id = (SELECT id FROM job /* WITH (UPDLOCK, READPAST) */ ORDER BY id LIMIT 1)';
        }
    ]);

my @KINDS = map { ($_) x $WORK{$_}[0] } sort keys %WORK;

# Returns the kind of work, and its statements.
sub random_work {
    my $kind = pick(@KINDS);
    return ($kind, $WORK{$kind}[1]->());
}

1;
