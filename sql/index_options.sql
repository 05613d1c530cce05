-- Setting the options of indexes, and what DDL does to them.
\pset format unaligned
\pset tuples_only on
CREATE VIEW shown AS
SELECT sys.object_name(object_id) AS table_name, index_id, name, allow_row_locks, allow_page_locks
FROM sys.indexes WHERE sys.object_name(object_id) LIKE 'job%' ORDER BY 1, 2;
CREATE VIEW guards AS
SELECT tgrelid::regclass::text, substring(pg_get_triggerdef(oid) FROM 'guard(.*)') FROM pg_trigger ORDER BY 1;

CREATE TABLE job (id int PRIMARY KEY, due int, tags int[]);
CREATE INDEX job_due ON job (due);
CREATE INDEX job_late ON job (due) WHERE due > 9;
CREATE INDEX job_sum ON job ((id + due));
CREATE INDEX job_tags ON job USING gin (tags);

-- Refusals
SELECT sys.set_index_options('job_due', clustered => true);
SELECT sys.enable_locking('job');
SELECT sys.set_index_options('job_late', clustered => true);
SELECT sys.set_index_options('job_sum', clustered => true);
SELECT sys.set_index_options('job_tags', clustered => true);
SELECT sys.set_index_options('job', clustered => true);
SELECT sys.set_index_options(NULL, clustered => true);
INSERT INTO job VALUES (1, 1), (2, 1);
CREATE UNIQUE INDEX CONCURRENTLY job_failed ON job (due);
SELECT sys.set_index_options('job_failed', clustered => true);
DROP INDEX job_failed, job_sum, job_tags;
SET ROLE pg_monitor;
SELECT sys.set_index_options('job_due', clustered => true);
RESET ROLE;
BEGIN READ ONLY;
SELECT sys.set_index_options('job_due', clustered => true);
ROLLBACK;
CREATE OR REPLACE TRIGGER mssql_locks BEFORE INSERT ON job FOR EACH ROW
    EXECUTE FUNCTION sys.mssql_locks_guard('TABLE', 'false', 'job_due', 'true');

-- What is NULL stays, and a rollback undoes the rest.
SELECT sys.set_index_options('job_due', clustered => true), sys.set_index_options('job_due', allow_page_locks => false),
       sys.set_index_options('job_late', false, false), sys.set_index_options('job_pkey');
BEGIN;
SELECT sys.set_index_options('job_due', clustered => false);
TABLE shown;
ROLLBACK;
TABLE shown;

-- The options stay with their indexes.
ALTER INDEX job_due RENAME TO "job's ""due"", true";
ALTER TABLE job RENAME CONSTRAINT job_pkey TO job_id;
ALTER TABLE job RENAME TO jobs;
REINDEX TABLE jobs;
REINDEX TABLE CONCURRENTLY jobs;
ALTER TABLE jobs ALTER due TYPE bigint, ALTER id TYPE bigint;
SELECT sys.enable_locking('jobs', 'DISABLE');
TABLE shown;
TABLE guards;

-- They go with them too.
DROP INDEX CONCURRENTLY job_late;
ALTER TABLE jobs DROP due;
TABLE shown;
ALTER TABLE jobs DROP CONSTRAINT job_id, ADD CONSTRAINT job_id PRIMARY KEY (id);
TABLE shown;
TABLE guards;
SELECT sys.set_index_options('job_id', clustered => false);
DROP TABLE jobs;

-- Partitions follow their root, and keep its options when they leave.
CREATE TABLE job (id int PRIMARY KEY, due int) PARTITION BY LIST (id);
CREATE INDEX job_due ON job (due);
CREATE TABLE job_1 PARTITION OF job FOR VALUES IN (1);
SELECT sys.enable_locking('job'), sys.set_index_options('job_due', true, allow_page_locks => false);
SELECT sys.set_index_options('job_1_pkey', clustered => true);
CREATE TABLE job_2 PARTITION OF job FOR VALUES IN (2) PARTITION BY LIST (id);
CREATE TABLE job_2a PARTITION OF job_2 DEFAULT;
CREATE TABLE job_3 (due int, id int NOT NULL);
ALTER TABLE job ATTACH PARTITION job_3 FOR VALUES IN (3);
ALTER INDEX job_due RENAME TO job_when;
REINDEX INDEX CONCURRENTLY job_1_due_idx;
ALTER TABLE job ALTER due TYPE bigint;
SELECT table_oid, index_id, index_oid::regclass FROM sys.partitions p, sys.mssql_locks_hobts(table_oid) h
WHERE object_id = sys.object_id('job') AND h.hobt_id = p.hobt_id
ORDER BY table_oid::text, index_id;
ALTER TABLE job DETACH PARTITION job_2;
ALTER TABLE job DETACH PARTITION job_3 CONCURRENTLY;
TABLE shown;
DROP INDEX job_when;
DROP TABLE job_2, job_3;
TABLE guards;
DROP TABLE job;
