-- Opting tables in and out.
\set VERBOSITY terse
CREATE TABLE orders (id int PRIMARY KEY, total int);
INSERT INTO orders VALUES (1, 10);
CREATE VIEW enabled AS
SELECT table_name::text, lock_escalation, table_lock_on_bulk_load FROM sys.locking_tables ORDER BY 1;

-- It is transactional, rewrites nothing, and changes the options when called again.
SELECT pg_relation_filenode('orders') AS file \gset
BEGIN;
SELECT sys.enable_locking('orders');
TABLE enabled;
ROLLBACK;
TABLE enabled;
SELECT sys.enable_locking('orders', ' auto ');
SELECT sys.enable_locking('orders', 'DISABLE', true);
ALTER TABLE orders RENAME TO sales;
TABLE enabled;
SELECT pg_relation_filenode('sales') = :file AS same_file;
SELECT sys.disable_locking('sales'), sys.disable_locking('sales');
TABLE enabled;

-- What cannot be enabled.
\set VERBOSITY default
CREATE MATERIALIZED VIEW totals AS TABLE sales;
CREATE FOREIGN DATA WRAPPER nowhere;
CREATE SERVER nowhere FOREIGN DATA WRAPPER nowhere;
CREATE FOREIGN TABLE remote (id int) SERVER nowhere;
SELECT sys.enable_locking('enabled');
SELECT sys.enable_locking('totals');
SELECT sys.enable_locking('remote');
SELECT sys.enable_locking('orders_pkey');
SELECT sys.enable_locking('pg_class');
SELECT sys.enable_locking('sales', 'sometimes');
\set VERBOSITY sqlstate
SELECT sys.enable_locking(NULL);
SELECT sys.enable_locking('sales', NULL);
SELECT sys.enable_locking(4000000000);
SELECT sys.enable_locking('sales') FROM sales;
BEGIN READ ONLY;
SELECT sys.enable_locking('sales');
ROLLBACK;
CREATE ACCESS METHOD other_heap TYPE TABLE HANDLER heap_tableam_handler;
CREATE TABLE same_storage (id int) USING other_heap;
SELECT sys.enable_locking('same_storage');
DROP TABLE same_storage;

-- It needs the owner, by way of the trigger too.
CREATE ROLE regress_enabling;
GRANT ALL ON sales TO regress_enabling;
SET ROLE regress_enabling;
SELECT sys.enable_locking('sales');
SELECT sys.disable_locking('sales');
CREATE TRIGGER mine BEFORE INSERT ON sales FOR EACH ROW EXECUTE FUNCTION sys.mssql_locks_guard();
RESET ROLE;
DROP OWNED BY regress_enabling;
DROP ROLE regress_enabling;

-- The guard cannot be made to stop firing.
SELECT sys.enable_locking('sales');
ALTER TABLE sales DISABLE TRIGGER mssql_locks;
CREATE OR REPLACE TRIGGER mssql_locks BEFORE UPDATE ON sales FOR EACH ROW
    EXECUTE FUNCTION suppress_redundant_updates_trigger();
ALTER TABLE sales DISABLE TRIGGER ALL;
SELECT tgname, tgenabled FROM pg_trigger WHERE tgrelid = 'sales'::regclass;
SELECT sys.mssql_locks_guard();
SELECT sys.disable_locking('sales');

-- Partitions, present and future, follow their root.
\set VERBOSITY terse
CREATE TABLE ledger (id int) PARTITION BY LIST (id);
CREATE TABLE ledger_1 PARTITION OF ledger FOR VALUES IN (1);
CREATE TABLE ledger_3 (id int);
SELECT sys.enable_locking('ledger_3');
ALTER TABLE ledger ATTACH PARTITION ledger_3 FOR VALUES IN (3);
SELECT sys.enable_locking('ledger_1');
SELECT sys.enable_locking('ledger', 'DISABLE');
CREATE TABLE ledger_2 PARTITION OF ledger FOR VALUES IN (2);
ALTER TABLE ledger ATTACH PARTITION ledger_3 FOR VALUES IN (3);
SELECT sys.enable_locking('ledger', 'AUTO');
SELECT sys.disable_locking('ledger_2');
BEGIN;
INSERT INTO ledger VALUES (1), (2);
INSERT INTO ledger_3 VALUES (3);
SELECT resource_type, request_mode, count(*) FROM sys.dm_tran_locks
WHERE resource_type IN ('OBJECT', 'HOBT', 'RID') GROUP BY 1, 2 ORDER BY 1;
COMMIT;
ALTER TABLE ledger DETACH PARTITION ledger_2;
ALTER TABLE ledger DETACH PARTITION ledger_3 CONCURRENTLY;
TABLE enabled;
DROP TABLE ledger, ledger_2, ledger_3;

-- lock_new_tables reaches tables however they are created, and no old one.
SET mssql_locks.lock_new_tables = on;
CREATE TABLE created (id int);
CREATE TABLE IF NOT EXISTS sales (id int);
SELECT 1 AS id INTO selected;
CREATE TEMPORARY TABLE scratch AS SELECT 1 AS id;
CREATE SCHEMA inner_one CREATE TABLE nested (id int);
CREATE TABLE divided (id int) PARTITION BY LIST (id);
CREATE TABLE divided_1 PARTITION OF divided DEFAULT;
CREATE MATERIALIZED VIEW stored AS SELECT 1;
TABLE enabled;
