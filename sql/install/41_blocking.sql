-- Who blocks whom, and on which row.

CREATE VIEW sys.dm_os_waiting_tasks AS
SELECT int8send(session_id) AS waiting_task_address,
       session_id,
       0 AS exec_context_id,
       wait_duration_ms, wait_type, resource_address,
       CASE WHEN blocking_session_id > 0 THEN int8send(blocking_session_id) END AS blocking_task_address,
       blocking_session_id,
       0 AS blocking_exec_context_id,
       resource_description
FROM sys.mssql_locks_waits();

CREATE FUNCTION sys.mssql_locks_wait_statistics(
        OUT wait_type text, OUT waiting_tasks_count bigint, OUT wait_time_ms bigint, OUT max_wait_time_ms bigint,
        OUT signal_wait_time_ms bigint)
    RETURNS SETOF record
    LANGUAGE c PARALLEL SAFE ROWS 21 AS 'MODULE_PATHNAME', 'mssql_locks_wait_statistics';

CREATE VIEW sys.dm_os_wait_stats AS SELECT * FROM sys.mssql_locks_wait_statistics();

CREATE FUNCTION sys.reset_wait_stats() RETURNS void
    LANGUAGE c PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_reset_wait_stats';
REVOKE EXECUTE ON FUNCTION sys.reset_wait_stats() FROM PUBLIC;

-- Each session stands once, below its first blocker. Its path is found by climbing, which also ends in a cycle that has
-- not been broken yet.
CREATE VIEW sys.blocking_tree AS
WITH RECURSIVE edge AS MATERIALIZED (
    SELECT * FROM sys.mssql_locks_waits()
), wait AS (
    SELECT * FROM edge WHERE blocker_number = 1
), climb (session_id, path) AS (
    SELECT id, ARRAY[id] FROM (SELECT session_id FROM edge UNION SELECT blocking_session_id FROM edge) AS involved (id)
    UNION ALL
    SELECT c.session_id, w.blocking_session_id || c.path
    FROM climb c
    JOIN wait w ON w.session_id = c.path[1]
    WHERE w.blocking_session_id <> ALL (c.path)
), node AS (
    SELECT DISTINCT ON (session_id) * FROM climb ORDER BY session_id, cardinality(path) DESC
)
SELECT repeat('  ', least(cardinality(n.path) - 1, 8)) || n.session_id AS session,
       concat_ws(' ', CASE WHEN w.session_id IS NOT NULL THEN 'waits'
                           WHEN n.session_id = -2 THEN 'prepared'
                           WHEN s.is_running THEN 'runs'
                           WHEN NOT s.is_running THEN 'idle' END,
                 round(coalesce(w.wait_duration_ms / 1000.0,
                                extract(epoch FROM clock_timestamp() - coalesce(s.idle_since, s.start_time))),
                       1) || 's') AS state,
       coalesce(w.requested_mode, '') AS wants,
       concat_ws(' ', w.blocking_session_id,
                 CASE WHEN w.blocker_is_queued THEN 'awaits' WHEN NOT w.blocker_is_queued THEN 'holds' END,
                 w.blocking_mode, '+' || nullif(w.blocker_count - 1, 0)) AS blocked_by,
       concat_ws(E'\n', w.resource, nullif(w.object, '')) AS resource,
       coalesce(CASE WHEN length(q.line) > 48 THEN left(q.line, 45) || '...' ELSE q.line END, '') AS query
FROM node n
LEFT JOIN wait w ON w.session_id = n.session_id
LEFT JOIN sys.mssql_locks_sessions() s ON s.session_id = n.session_id
CROSS JOIN btrim(regexp_replace(s.query, '[[:space:][:cntrl:]]+', ' ', 'g')) AS q (line)
-- A blocker that has no row among the sessions is another role's, or has no session.
WHERE s.session_id IS NOT NULL OR w.session_id IS NOT NULL OR pg_has_role('pg_read_all_stats', 'USAGE')
ORDER BY n.path;

GRANT SELECT ON sys.dm_os_waiting_tasks, sys.dm_os_wait_stats, sys.blocking_tree TO PUBLIC;

CREATE FUNCTION sys.sp_lock(spid1 integer = NULL, spid2 integer = NULL)
    RETURNS TABLE (spid integer, dbid bigint, objid bigint, indid integer, type text, resource text, mode text,
                   status text)
    PARALLEL RESTRICTED
BEGIN ATOMIC
    SELECT l.request_session_id,
           l.resource_database_id,
           CASE WHEN l.resource_type = 'OBJECT' THEN l.resource_associated_entity_id
                WHEN t.has_hobt THEN p.object_id
                ELSE 0 END,
           CASE WHEN t.has_hobt THEN p.index_id ELSE 0 END,
           coalesce(t.abbreviation, l.resource_type),
           l.resource_description,
           l.request_mode,
           CASE l.request_status WHEN 'CONVERT' THEN 'CNVRT' ELSE l.request_status END
    FROM sys.dm_tran_locks l
    LEFT JOIN (VALUES (1, 'DATABASE', 'DB', false), (2, 'FILE', 'FIL', false), (3, 'OBJECT', 'TAB', false),
                      (4, 'HOBT', 'HBT', true), (5, 'ALLOCATION_UNIT', 'AU', false), (6, 'EXTENT', 'EXT', false),
                      (7, 'PAGE', 'PAG', true), (8, 'KEY', 'KEY', true), (9, 'RID', 'RID', true),
                      (10, 'METADATA', 'MD', false), (11, 'APPLICATION', 'APP', false))
        AS t (level, name, abbreviation, has_hobt) ON t.name = l.resource_type
    LEFT JOIN sys.partitions p ON p.hobt_id = l.resource_associated_entity_id AND l.resource_database_id = sys.db_id()
    WHERE coalesce(spid1, spid2) IS NULL OR l.request_session_id IN (spid1, spid2)
    ORDER BY 1, 2, t.level, 3, 4, 6, l.request_status <> 'GRANT';
END;

-- Unsafe in parallel, as an index's expressions run under its owner's role.
CREATE FUNCTION sys.locked_rows(
        hobt_id bigint, description text,
        OUT table_oid regclass, OUT row_id tid, OUT is_visible boolean, OUT row_data jsonb)
    RETURNS SETOF record
    LANGUAGE c STRICT PARALLEL UNSAFE ROWS 1 AS 'MODULE_PATHNAME', 'mssql_locks_locked_rows';

