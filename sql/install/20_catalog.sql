-- T-SQL's helpers, and the views that turn a hobt_id into a table and an index. None of them locks a user's table.

CREATE FUNCTION sys.spid() RETURNS integer STABLE PARALLEL RESTRICTED
    RETURN pg_backend_pid();

CREATE FUNCTION sys.db_id(database_name text = current_database()) RETURNS bigint STABLE STRICT PARALLEL SAFE
    RETURN (SELECT oid::bigint FROM pg_database WHERE datname = database_name);

CREATE FUNCTION sys.db_name(database_id bigint = sys.db_id()) RETURNS text STABLE STRICT PARALLEL SAFE
    RETURN (SELECT datname::text FROM pg_database WHERE oid::bigint = database_id);

CREATE FUNCTION sys.object_id(object_name text) RETURNS bigint STABLE STRICT PARALLEL SAFE
    RETURN to_regclass(object_name)::oid::bigint;

-- Scripts pass any resource_associated_entity_id, so a hobt_id gives NULL and no error.
CREATE FUNCTION sys.object_name(object_id bigint, database_id bigint = sys.db_id()) RETURNS text
    STABLE STRICT PARALLEL SAFE
    RETURN (SELECT relname::text FROM pg_class
            WHERE oid = CASE WHEN object_id BETWEEN 0 AND 4294967295 THEN object_id END::oid
              AND database_id = sys.db_id());

CREATE FUNCTION sys.mssql_locks_hobts(rel oid, OUT index_oid oid, OUT hobt_id bigint) RETURNS SETOF record
    LANGUAGE c STABLE STRICT PARALLEL SAFE ROWS 2 AS 'MODULE_PATHNAME', 'mssql_locks_hobts';

CREATE VIEW sys.indexes AS
WITH btree AS (
    SELECT coalesce(pg_partition_root(i.indrelid)::oid, i.indrelid) AS root, c.relname, i.*
    FROM pg_index i
    JOIN pg_class c ON c.oid = i.indexrelid
    WHERE c.relam = (SELECT oid FROM pg_am WHERE amname = 'btree') AND i.indislive AND NOT c.relispartition
      AND c.relnamespace <> 'pg_toast'::regnamespace
), ranked AS (
    SELECT *, indisprimary AND indrelid = root AS is_clustered FROM btree
)
SELECT root::bigint AS object_id,
       relname::text AS name,
       CASE WHEN is_clustered THEN 1
            ELSE 1 + row_number() OVER (PARTITION BY root, is_clustered ORDER BY indexrelid) END::integer AS index_id,
       CASE WHEN is_clustered THEN 1 ELSE 2 END::smallint AS type,
       CASE WHEN is_clustered THEN 'CLUSTERED' ELSE 'NONCLUSTERED' END AS type_desc,
       indisunique AS is_unique,
       indisprimary AS is_primary_key,
       indpred IS NOT NULL AS has_filter,
       indexrelid::regclass AS index_oid
FROM ranked
UNION ALL
SELECT c.oid::bigint, NULL, 0, 0::smallint, 'HEAP', false, false, false, NULL
FROM pg_class c
WHERE c.relkind IN ('r', 'm', 'p') AND NOT c.relispartition
  AND NOT EXISTS (SELECT FROM pg_index i WHERE i.indrelid = c.oid AND i.indisprimary);

-- Indexes of one table with the same definition share a hobt_id, which is listed for the oldest.
CREATE VIEW sys.partitions AS
WITH leaf AS (
    SELECT oid, reltuples, coalesce(pg_partition_root(oid)::oid, oid) AS root FROM pg_class WHERE relkind IN ('r', 'm')
), numbered AS (
    SELECT *, row_number() OVER (PARTITION BY root ORDER BY oid) AS number FROM leaf
)
SELECT DISTINCT ON (h.hobt_id)
       h.hobt_id AS partition_id,
       t.root::bigint AS object_id,
       coalesce(i.index_id, 0) AS index_id,
       t.number::integer AS partition_number,
       h.hobt_id,
       greatest(t.reltuples, 0)::bigint AS rows,
       t.oid::regclass AS table_oid
FROM numbered t
CROSS JOIN sys.mssql_locks_hobts(t.oid) h
LEFT JOIN sys.indexes i ON i.index_oid::oid = coalesce(pg_partition_root(h.index_oid)::oid, h.index_oid)
ORDER BY h.hobt_id, h.index_oid;

GRANT SELECT ON sys.indexes, sys.partitions TO PUBLIC;

