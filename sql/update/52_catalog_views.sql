-- SQL Server's catalog, as far as lock queries join to it. Like PostgreSQL's own, it is open to all.

CREATE FUNCTION sys.mssql_locks_locks_support(internal) RETURNS internal
    LANGUAGE c STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_locks_support';
ALTER FUNCTION sys.mssql_locks_locks SUPPORT sys.mssql_locks_locks_support;

CREATE FUNCTION sys.mssql_locks_server_options(OUT read_committed_snapshot boolean, OUT snapshot_isolation boolean,
                                               OUT optimized_locking boolean)
    RETURNS SETOF record
    LANGUAGE c STABLE PARALLEL RESTRICTED ROWS 1 AS 'MODULE_PATHNAME', 'mssql_locks_server_options';

-- The options are what a new session gets, unless its role has others.
CREATE VIEW sys.databases AS
WITH chosen AS (
    SELECT setdatabase, split_part(item, '=', 1) AS name, split_part(item, '=', 2) AS value
    FROM pg_db_role_setting, unnest(setconfig) AS item
    WHERE setrole = 0
)
SELECT d.datname::text AS name,
       d.oid::bigint AS database_id,
       d.datcollate::text COLLATE "default" AS collation_name,
       CASE WHEN o.is_online THEN 0 ELSE 6 END::smallint AS state,
       CASE WHEN o.is_online THEN 'ONLINE' ELSE 'OFFLINE' END AS state_desc,
       o.snapshot::integer::smallint AS snapshot_isolation_state,
       CASE WHEN o.snapshot THEN 'ON' ELSE 'OFF' END AS snapshot_isolation_state_desc,
       o.versioned_reads AS is_read_committed_snapshot_on,
       o.optimized AS is_optimized_locking_on
FROM pg_database d
CROSS JOIN sys.mssql_locks_server_options() s
CROSS JOIN LATERAL (
    SELECT d.datallowconn AND d.datconnlimit <> -2,
           coalesce((SELECT value::boolean FROM chosen
                     WHERE name = 'mssql_locks.snapshot_isolation' AND setdatabase IN (0, d.oid)
                     ORDER BY setdatabase DESC LIMIT 1), s.snapshot_isolation),
           coalesce((SELECT value::boolean FROM chosen
                     WHERE name = 'mssql_locks.read_committed_snapshot' AND setdatabase IN (0, d.oid)
                     ORDER BY setdatabase DESC LIMIT 1), s.read_committed_snapshot),
           coalesce((SELECT value::boolean FROM chosen
                     WHERE name = 'mssql_locks.optimized_locking' AND setdatabase IN (0, d.oid)
                     ORDER BY setdatabase DESC LIMIT 1), s.optimized_locking)
) AS o (is_online, snapshot, versioned_reads, optimized);

CREATE VIEW sys.schemas AS
SELECT nspname::text AS name, oid::bigint AS schema_id, nspowner::bigint AS principal_id FROM pg_namespace;

-- Indexes are not objects, and a partition is a part of its table. The planner would expect few rows of an inner join to
-- the union.
CREATE VIEW sys.objects AS
WITH object (name, id, owner, schema, parent, type) AS (
    SELECT relname, oid, relowner, relnamespace, 0::oid,
           CASE WHEN relkind IN ('v', 'm') THEN 'V' WHEN relkind = 'S' THEN 'SO' WHEN oid < 16384 THEN 'S' ELSE 'U' END
    FROM pg_class
    WHERE relkind IN ('r', 'p', 'f', 'v', 'm', 'S') AND NOT relispartition
    UNION ALL
    SELECT proname, oid, proowner, pronamespace, 0,
           CASE WHEN prokind = 'p' THEN 'P' WHEN prokind = 'a' THEN 'AF' WHEN proretset THEN 'TF' ELSE 'FN' END
    FROM pg_proc
    WHERE oid >= 16384
    UNION ALL
    SELECT k.conname, k.oid, NULL, k.connamespace, k.conrelid,
           CASE k.contype WHEN 'p' THEN 'PK' WHEN 'u' THEN 'UQ' WHEN 'f' THEN 'F' ELSE 'C' END
    FROM pg_constraint k
    JOIN pg_class c ON c.oid = k.conrelid
    WHERE k.oid >= 16384 AND k.contype IN ('p', 'u', 'f', 'c') AND k.conparentid = 0 AND NOT c.relispartition
    UNION ALL
    SELECT t.tgname, t.oid, NULL, c.relnamespace, t.tgrelid, 'TR'
    FROM pg_trigger t
    JOIN pg_class c ON c.oid = t.tgrelid
    WHERE NOT t.tgisinternal AND NOT c.relispartition AND t.tgfoid <> 'sys.mssql_locks_guard()'::regprocedure
)
SELECT o.name::text,
       o.id::bigint AS object_id,
       nullif(o.owner, n.nspowner)::bigint AS principal_id,
       o.schema::bigint AS schema_id,
       o.parent::bigint AS parent_object_id,
       o.type,
       CASE o.type WHEN 'U' THEN 'USER_TABLE' WHEN 'S' THEN 'SYSTEM_TABLE' WHEN 'V' THEN 'VIEW'
                   WHEN 'SO' THEN 'SEQUENCE_OBJECT' WHEN 'P' THEN 'SQL_STORED_PROCEDURE'
                   WHEN 'FN' THEN 'SQL_SCALAR_FUNCTION' WHEN 'TF' THEN 'SQL_TABLE_VALUED_FUNCTION'
                   WHEN 'AF' THEN 'AGGREGATE_FUNCTION' WHEN 'PK' THEN 'PRIMARY_KEY_CONSTRAINT'
                   WHEN 'UQ' THEN 'UNIQUE_CONSTRAINT' WHEN 'F' THEN 'FOREIGN_KEY_CONSTRAINT'
                   WHEN 'C' THEN 'CHECK_CONSTRAINT' WHEN 'TR' THEN 'SQL_TRIGGER' END AS type_desc,
       o.id < 16384 OR o.schema = 'sys'::regnamespace AS is_ms_shipped
FROM object o
LEFT JOIN pg_namespace n ON n.oid = o.schema;

-- The options are NULL for a table that is not enabled.
CREATE VIEW sys.tables AS
SELECT o.*,
       t.table_lock_on_bulk_load AS lock_on_bulk_load,
       CASE t.lock_escalation WHEN 'TABLE' THEN 0 WHEN 'DISABLE' THEN 1 WHEN 'AUTO' THEN 2 END::smallint AS lock_escalation,
       t.lock_escalation AS lock_escalation_desc
FROM sys.objects o
LEFT JOIN sys.locking_tables t USING (object_id)
WHERE o.type = 'U';

-- Indexes of one table with the same definition share a hobt_id, which is listed for the oldest. They are told apart
-- table by table, since the planner would expect only two distinct values in all. The second DISTINCT tells it that an
-- index has one match. OFFSET keeps a query's conditions out: with few tables in view, it would list the indexes for each.
CREATE OR REPLACE VIEW sys.partitions AS
WITH leaf AS (
    SELECT oid, reltuples, coalesce(pg_partition_root(oid)::oid, oid) AS root FROM pg_class WHERE relkind IN ('r', 'm')
), numbered AS (
    SELECT *, row_number() OVER (PARTITION BY root ORDER BY oid) AS number FROM leaf
)
SELECT h.hobt_id AS partition_id,
       t.root::bigint AS object_id,
       coalesce(i.index_id, 0) AS index_id,
       t.number::integer AS partition_number,
       h.hobt_id,
       greatest(t.reltuples, 0)::bigint AS rows,
       t.oid::regclass AS table_oid
FROM numbered t
CROSS JOIN LATERAL (SELECT DISTINCT ON (hobt_id) * FROM sys.mssql_locks_hobts(t.oid) ORDER BY hobt_id, index_oid) h
LEFT JOIN (SELECT DISTINCT ON (index_oid) index_oid, index_id FROM sys.indexes) i
    ON i.index_oid::oid = coalesce(pg_partition_root(h.index_oid)::oid, h.index_oid)
ORDER BY h.hobt_id
OFFSET 0;

-- Each heap or B-tree is one unit.
CREATE VIEW sys.allocation_units AS
SELECT hobt_id AS allocation_unit_id, 1::smallint AS type, 'IN_ROW_DATA' AS type_desc, hobt_id AS container_id
FROM sys.partitions;

GRANT SELECT ON sys.databases, sys.schemas, sys.objects, sys.tables, sys.allocation_units TO PUBLIC;

CREATE OR REPLACE FUNCTION sys.object_id(object_name text) RETURNS bigint
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_object_id';

CREATE FUNCTION sys.object_id(object_name text, object_type text) RETURNS bigint STABLE STRICT PARALLEL SAFE
    RETURN (SELECT o.object_id FROM sys.objects o
            WHERE o.object_id = (SELECT sys.object_id(object_name)) AND o.type = upper(btrim(object_type)));

CREATE OR REPLACE FUNCTION sys.db_id(database_name text = current_database()) RETURNS bigint
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_db_id';

CREATE OR REPLACE FUNCTION sys.object_name(object_id bigint, database_id bigint = sys.db_id()) RETURNS text
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_object_name';

CREATE FUNCTION sys.schema_name(schema_id bigint) RETURNS text STABLE STRICT PARALLEL SAFE
    RETURN (SELECT nspname::text FROM pg_namespace
            WHERE oid = CASE WHEN schema_id BETWEEN 0 AND 4294967295 THEN schema_id END::oid);

CREATE FUNCTION sys.schema_name() RETURNS text STABLE PARALLEL UNSAFE
    RETURN current_schema()::text;

CREATE FUNCTION sys.schema_id(schema_name text = current_schema()) RETURNS bigint STABLE STRICT PARALLEL SAFE
    RETURN (SELECT oid::bigint FROM pg_namespace WHERE nspname = schema_name);

CREATE FUNCTION sys.object_schema_name(object_id bigint, database_id bigint = sys.db_id()) RETURNS text
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_object_schema_name';
