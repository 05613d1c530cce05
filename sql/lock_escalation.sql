\i test/lib/lock_helpers.sql
CREATE TABLE t (id int PRIMARY KEY);
CREATE FUNCTION take(first int, last int, mode text, owner text = 'TRANSACTION') RETURNS bigint LANGUAGE sql AS $$
    SELECT count(sys.lock_acquire(sys.key_resource('t', id), mode, owner)) FROM generate_series(first, last) id
$$;
SELECT escalations AS before FROM sys.lock_stats \gset

-- With the table's own, the 6,250th lock sets it off.
BEGIN;
SELECT take(1, 6248, 'S'), held();
ROLLBACK;
BEGIN;
SELECT take(1, 6249, 'S'), held();
SELECT take(7000, 7010, 'S'), sys.lock_release(sys.key_resource('t', 1)), held();
ROLLBACK;

-- Two statements do not add up, but an escalation takes in what earlier ones locked.
BEGIN;
SELECT take(1, 4000, 'X');
SELECT take(4001, 8000, 'S'), held();
SAVEPOINT attempt;
SELECT take(8001, 15000, 'S'), held();
ROLLBACK TO attempt;
SELECT held();
COMMIT;

SET mssql_locks.escalation_threshold = 10;
SET mssql_locks.escalation_interval = 5;
SELECT take(1, 20, 'U'), held();
SELECT take(1, 20, 'NULL'), held();
INSERT INTO t SELECT generate_series(1, 50);
SELECT sys.lock_range('t', 1, 40), held();
SELECT escalations - :before FROM sys.lock_stats;

-- The table's option says where to, and each partition counts for itself.
CREATE TABLE parts (id int PRIMARY KEY) PARTITION BY RANGE (id);
CREATE TABLE early PARTITION OF parts FOR VALUES FROM (1) TO (21);
CREATE TABLE late PARTITION OF parts FOR VALUES FROM (21) TO (41);
PREPARE take_parts AS
    SELECT count(sys.lock_acquire(sys.key_resource('parts', id), 'X')), held() FROM generate_series(1, 22) id;
SELECT sys.enable_locking('parts', 'TABLE');
EXECUTE take_parts;
SELECT sys.enable_locking('parts', 'AUTO');
EXECUTE take_parts;
SELECT sys.enable_locking('parts', 'DISABLE');
EXECUTE take_parts;

-- Only a transaction's locks escalate.
SELECT take(101, 120, 'X', 'SESSION'), held();
