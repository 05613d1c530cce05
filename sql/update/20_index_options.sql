-- The options of indexes

CREATE FUNCTION sys.set_index_options(index regclass, clustered boolean = NULL, allow_row_locks boolean = NULL,
                                      allow_page_locks boolean = NULL)
    RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'mssql_locks_set_index_options';

CREATE FUNCTION sys.mssql_locks_index_options(rel oid, OUT index_oid oid, OUT is_clustered boolean,
                                              OUT allow_row_locks boolean, OUT allow_page_locks boolean)
    RETURNS SETOF record LANGUAGE c STABLE STRICT PARALLEL SAFE ROWS 2 AS 'MODULE_PATHNAME', 'mssql_locks_index_options';

-- The options of a table's indexes follow its own two among the arguments of its guard trigger.
CREATE OR REPLACE VIEW sys.indexes AS
WITH btree AS (
    SELECT coalesce(pg_partition_root(i.indrelid)::oid, i.indrelid) AS root, c.relname, i.*
    FROM pg_index i
    JOIN pg_class c ON c.oid = i.indexrelid
    WHERE c.relam = (SELECT oid FROM pg_am WHERE amname = 'btree') AND i.indislive AND NOT c.relispartition
      AND c.relnamespace <> 'pg_toast'::regnamespace
), chosen AS (
    SELECT o.*
    FROM (SELECT DISTINCT tgrelid FROM pg_trigger WHERE tgnargs > 2 AND tgparentid = 0) t
    CROSS JOIN sys.mssql_locks_index_options(t.tgrelid) o
), ranked AS (
    SELECT b.*, coalesce(o.is_clustered, b.indisprimary) AND b.indrelid = b.root AS is_clustered,
           o.allow_row_locks, o.allow_page_locks
    FROM btree b
    LEFT JOIN chosen o ON o.index_oid = b.indexrelid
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
       indexrelid::regclass AS index_oid,
       coalesce(allow_row_locks, true) AS allow_row_locks,
       coalesce(allow_page_locks, true) AS allow_page_locks
FROM ranked
UNION ALL
SELECT c.oid::bigint, NULL, 0, 0::smallint, 'HEAP', false, false, false, NULL, true, true
FROM pg_class c
WHERE c.relkind IN ('r', 'm', 'p') AND NOT c.relispartition
  AND NOT EXISTS (SELECT FROM ranked r WHERE r.root = c.oid AND r.is_clustered);

