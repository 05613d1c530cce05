-- The plans of statements on enabled tables.
CREATE TABLE item (id int PRIMARY KEY, name text COLLATE "C", size int, note text);
CREATE INDEX item_name ON item (name);
CREATE INDEX item_size ON item (size DESC);
INSERT INTO item SELECT g, 'item ' || g, g % 3 FROM generate_series(1, 9) g;
CREATE TABLE plain AS TABLE item;
ANALYZE item, plain;
SELECT sys.enable_locking('item');
\pset tuples_only on
\pset format unaligned

-- A small table is sought all the same.
EXPLAIN (COSTS OFF) SELECT * FROM item WHERE id = 3 AND size = 0;
EXPLAIN (COSTS OFF) SELECT * FROM item WHERE name LIKE 'item 1%';
EXPLAIN (COSTS OFF) SELECT * FROM item WHERE id = 3 OR id = 5;
EXPLAIN (COSTS OFF) SELECT * FROM plain p JOIN item i USING (id);
EXPLAIN (COSTS OFF) SELECT * FROM item WHERE note IS NULL;

-- It delivers its order, and so locks one row. PostgreSQL 18 counts rows with two decimals.
CREATE FUNCTION analyzed(query text) RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE line text;
BEGIN
    FOR line IN EXECUTE 'EXPLAIN (ANALYZE, BUFFERS OFF, COSTS OFF, TIMING OFF, SUMMARY OFF) ' || query LOOP
        RETURN NEXT replace(line, '.00 ', ' ');
    END LOOP;
END$$;
BEGIN ISOLATION LEVEL REPEATABLE READ;
SELECT analyzed('SELECT * FROM item ORDER BY id DESC LIMIT 1');
SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type = 'KEY';
COMMIT;
EXPLAIN (COSTS OFF) SELECT * FROM item ORDER BY size LIMIT 1;

-- The locks are those of the level at which it runs.
BEGIN ISOLATION LEVEL SERIALIZABLE;
EXPLAIN (COSTS OFF) UPDATE item SET size = 0 WHERE id > 3;
SELECT count(*) FROM sys.dm_tran_locks WHERE resource_type <> 'DATABASE';
COMMIT;
BEGIN ISOLATION LEVEL READ UNCOMMITTED;
EXPLAIN (COSTS OFF) SELECT * FROM item;
EXPLAIN (COSTS OFF) SELECT * FROM item /* WITH (TABLOCKX, NOWAIT) */;
COMMIT;

-- Versioned readers keep PostgreSQL's plans.
SET mssql_locks.read_committed_snapshot = on;
EXPLAIN (COSTS OFF) SELECT * FROM item WHERE id = 3;
EXPLAIN (COSTS OFF) DELETE FROM item USING item other WHERE item.id = other.size AND other.note IS NOT NULL;
RESET mssql_locks.read_committed_snapshot;

-- A join that is there only for its hint stays.
EXPLAIN (COSTS OFF) SELECT p.id FROM plain p LEFT JOIN item i /* WITH (UPDLOCK) */ USING (id);

-- The time waited, and system columns.
CREATE FUNCTION explained(query text) RETURNS jsonb LANGUAGE plpgsql AS
$$DECLARE plan jsonb; BEGIN EXECUTE 'EXPLAIN (ANALYZE, FORMAT JSON) ' || query INTO plan; RETURN plan; END$$;
SELECT explained('TABLE item') #> '{0, Plan, Lock Wait Time}';
SELECT tableoid::regclass, ctid, xmin::text::bigint > 0, item FROM item WHERE id = 2;

-- Our own views lock nothing, so they take NOLOCK and no other hint.
\set VERBOSITY sqlstate
SELECT count(*) FROM sys.dm_tran_locks /* WITH (NOLOCK) */ WHERE resource_type = 'KEY';
SELECT count(*) FROM sys.dm_tran_locks /* WITH (HOLDLOCK) */;
