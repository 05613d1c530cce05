\echo Use "CREATE EXTENSION mssql_locks" to load this file. \quit

GRANT USAGE ON SCHEMA sys TO PUBLIC;

-- Taking locks by hand. The functions are not strict: a NULL must be an error, never a lock not taken.

CREATE TYPE sys.lock_resource;

CREATE FUNCTION sys.lock_resource_in(cstring) RETURNS sys.lock_resource
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_resource_in';
CREATE FUNCTION sys.lock_resource_out(sys.lock_resource) RETURNS cstring
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_resource_out';

CREATE TYPE sys.lock_resource (
    INPUT = sys.lock_resource_in, OUTPUT = sys.lock_resource_out, INTERNALLENGTH = VARIABLE, STORAGE = main);
COMMENT ON TYPE sys.lock_resource IS 'something that can be locked';

CREATE FUNCTION sys.object_resource(rel regclass) RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_object_resource';
CREATE FUNCTION sys.hobt_resource(rel regclass) RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_hobt_resource';
CREATE FUNCTION sys.page_resource(rel regclass, page bigint) RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_page_resource';
CREATE FUNCTION sys.rid_resource(rel regclass, row_id tid) RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_rid_resource';
CREATE FUNCTION sys.end_key_resource(rel regclass) RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_end_key_resource';
CREATE FUNCTION sys.resource(type text, description text = '', entity_id bigint = 0, subtype text = '')
    RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_resource';

-- Volatile, because it looks up the page on which the row now is.
CREATE FUNCTION sys.key_resource(rel regclass, VARIADIC key "any") RETURNS sys.lock_resource
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_key_resource';

-- Locks belong to the leader's session, so none of these may run in a worker.
CREATE FUNCTION sys.lock_acquire(
        resource sys.lock_resource, mode text, owner text = 'TRANSACTION', timeout_ms integer = NULL) RETURNS text
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_acquire';
CREATE FUNCTION sys.lock_try(resource sys.lock_resource, mode text, owner text = 'TRANSACTION') RETURNS boolean
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_try';
CREATE FUNCTION sys.lock_release(resource sys.lock_resource, owner text = 'TRANSACTION') RETURNS boolean
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_release';
CREATE FUNCTION sys.lock_range(rel regclass, low anycompatible, high anycompatible, mode text = 'RangeS-S')
    RETURNS bigint
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_range';
CREATE FUNCTION sys.lock_insert(rel regclass, VARIADIC key "any") RETURNS text
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_insert';

CREATE FUNCTION sys.lock_compatible(held text, requested text) RETURNS boolean
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_compatible';
CREATE FUNCTION sys.lock_combine(held text, requested text) RETURNS text
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_combine';

-- Application locks.

CREATE FUNCTION sys.sp_getapplock(
        resource text, lockmode text, lockowner text = 'Transaction', locktimeout integer = NULL,
        dbprincipal text = 'public') RETURNS integer
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_sp_getapplock';
CREATE FUNCTION sys.sp_releaseapplock(resource text, lockowner text = 'Transaction', dbprincipal text = 'public')
    RETURNS integer
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_sp_releaseapplock';
CREATE FUNCTION sys.applock_mode(dbprincipal text, resource text, lockowner text = 'Transaction') RETURNS text
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_applock_mode';
CREATE FUNCTION sys.applock_test(dbprincipal text, resource text, lockmode text, lockowner text = 'Transaction')
    RETURNS smallint
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_applock_test';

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

-- A table has locking enabled if it has a trigger that calls the guard.

CREATE FUNCTION sys.mssql_locks_guard() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'mssql_locks_guard';

CREATE FUNCTION sys.enable_locking(rel regclass, lock_escalation text = 'TABLE', table_lock_on_bulk_load boolean = false)
    RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'mssql_locks_enable_locking';

CREATE FUNCTION sys.disable_locking(rel regclass) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'mssql_locks_disable_locking';

CREATE FUNCTION sys.mssql_locks_options(rel oid, OUT lock_escalation text, OUT table_lock_on_bulk_load boolean)
    RETURNS SETOF record LANGUAGE c STABLE STRICT PARALLEL SAFE ROWS 1 AS 'MODULE_PATHNAME', 'mssql_locks_locking_options';

CREATE VIEW sys.locking_tables AS
SELECT t.tgrelid::regclass AS table_name, t.tgrelid::bigint AS object_id, o.lock_escalation, o.table_lock_on_bulk_load
FROM pg_trigger t
CROSS JOIN sys.mssql_locks_options(t.tgrelid) o
WHERE t.tgfoid = 'sys.mssql_locks_guard()'::regprocedure AND t.tgparentid = 0;

GRANT SELECT ON sys.locking_tables TO PUBLIC;

-- What is locked. The functions show each role only what it may see.

CREATE FUNCTION sys.mssql_locks_locks(
        OUT resource_type text, OUT resource_subtype text, OUT resource_database_id bigint,
        OUT resource_description text, OUT resource_associated_entity_id bigint, OUT resource_lock_partition integer,
        OUT request_mode text, OUT request_type text, OUT request_status text, OUT request_reference_count smallint,
        OUT request_lifetime integer, OUT request_session_id integer, OUT request_exec_context_id integer,
        OUT request_request_id integer, OUT request_owner_type text, OUT request_owner_id bigint,
        OUT request_owner_guid uuid, OUT request_owner_lockspace_id text, OUT lock_owner_address bytea)
    RETURNS SETOF record
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_locks';

CREATE VIEW sys.dm_tran_locks AS SELECT * FROM sys.mssql_locks_locks();

CREATE FUNCTION sys.mssql_locks_trace(
        OUT seq bigint, OUT event text,
        OUT resource_type text, OUT resource_subtype text, OUT resource_database_id bigint,
        OUT resource_description text, OUT resource_associated_entity_id bigint, OUT resource_lock_partition integer,
        OUT request_mode text, OUT request_type text, OUT request_status text, OUT request_reference_count smallint,
        OUT request_lifetime integer, OUT request_session_id integer, OUT request_exec_context_id integer,
        OUT request_request_id integer, OUT request_owner_type text, OUT request_owner_id bigint,
        OUT request_owner_guid uuid, OUT request_owner_lockspace_id text, OUT lock_owner_address bytea)
    RETURNS SETOF record
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_trace';

CREATE VIEW sys.lock_trace AS SELECT * FROM sys.mssql_locks_trace();

CREATE FUNCTION sys.mssql_locks_statistics(
        OUT slots_total bigint, OUT slots_used bigint, OUT slots_free bigint,
        OUT bytes_total bigint, OUT bytes_used bigint, OUT bytes_free bigint,
        OUT requests bigint, OUT waits bigint, OUT timeouts bigint, OUT deadlocks bigint, OUT escalations bigint)
    RETURNS SETOF record
    LANGUAGE c PARALLEL SAFE ROWS 1 AS 'MODULE_PATHNAME', 'mssql_locks_statistics';

CREATE VIEW sys.lock_stats AS SELECT * FROM sys.mssql_locks_statistics();

GRANT SELECT ON sys.dm_tran_locks, sys.lock_trace, sys.lock_stats TO PUBLIC;

-- Sessions, their requests and their transactions. The two functions show each role only what it may see.

CREATE FUNCTION sys.mssql_locks_sessions(
        only_session_id integer = NULL,
        OUT session_id integer, OUT user_id bigint, OUT login_name text, OUT database_id bigint,
        OUT program_name text, OUT host_name text, OUT is_user_process boolean, OUT is_running boolean,
        OUT login_time timestamptz, OUT transaction_begin_time timestamptz, OUT start_time timestamptz,
        OUT idle_since timestamptz, OUT query text, OUT transaction_id bigint, OUT open_transaction_count integer,
        OUT is_read_only boolean, OUT transaction_isolation_level smallint, OUT lock_timeout integer,
        OUT deadlock_priority integer, OUT last_wait_type text)
    RETURNS SETOF record
    LANGUAGE c PARALLEL RESTRICTED ROWS 20 AS 'MODULE_PATHNAME', 'mssql_locks_sessions';

-- A row for each waiting session and each of its blockers.
CREATE FUNCTION sys.mssql_locks_waits(
        OUT session_id integer, OUT wait_duration_ms bigint, OUT wait_type text, OUT resource_address bytea,
        OUT resource_description text, OUT wait_resource text, OUT resource text, OUT object text,
        OUT requested_mode text, OUT blocker_number integer, OUT blocker_count integer,
        OUT blocking_session_id integer, OUT blocking_mode text, OUT blocker_is_queued boolean)
    RETURNS SETOF record
    LANGUAGE c PARALLEL RESTRICTED ROWS 20 AS 'MODULE_PATHNAME', 'mssql_locks_waits';

CREATE FUNCTION sys.current_transaction_id() RETURNS bigint
    LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_current_transaction_id';

-- A session has one request at a time.
CREATE FUNCTION sys.current_request_id() RETURNS integer IMMUTABLE PARALLEL SAFE
    RETURN 0;

CREATE FUNCTION sys.mssql_locks_sql_handle(session_id integer, start_time timestamptz) RETURNS bytea
    IMMUTABLE STRICT PARALLEL SAFE
    RETURN int4send(session_id) || timestamptz_send(start_time);

-- The first word after any comments.
CREATE FUNCTION sys.mssql_locks_command(query text) RETURNS text IMMUTABLE STRICT PARALLEL SAFE
    RETURN coalesce(upper(substring(query COLLATE "C" FROM
                                    E'^(?:[\\s(]|--[^\\n]*\\n|/\\*(?:[^*]|\\*+[^*/])*\\*+/)*([A-Za-z]+)')), '');

CREATE VIEW sys.dm_exec_sessions AS
SELECT session_id, login_time, host_name, program_name, login_name,
       CASE WHEN is_running THEN 'running' ELSE 'sleeping' END AS status,
       start_time AS last_request_start_time,
       idle_since AS last_request_end_time,
       is_user_process, transaction_isolation_level, lock_timeout, deadlock_priority, database_id,
       open_transaction_count
FROM sys.mssql_locks_sessions();

CREATE VIEW sys.dm_exec_requests AS
WITH wait AS MATERIALIZED (SELECT * FROM sys.mssql_locks_waits() WHERE blocker_number = 1)
SELECT s.session_id,
       0 AS request_id,
       s.start_time,
       CASE WHEN w.session_id IS NOT NULL THEN 'suspended'
            WHEN s.is_user_process THEN 'running'
            ELSE 'background' END AS status,
       sys.mssql_locks_command(s.query) AS command,
       sys.mssql_locks_sql_handle(s.session_id, s.start_time) AS sql_handle,
       s.database_id,
       s.user_id,
       coalesce(w.blocking_session_id, 0) AS blocking_session_id,
       w.wait_type,
       least(coalesce(w.wait_duration_ms, 0), 2147483647)::integer AS wait_time,
       coalesce(w.wait_type, s.last_wait_type) AS last_wait_type,
       coalesce(w.wait_resource, '') AS wait_resource,
       s.open_transaction_count,
       s.transaction_id,
       (extract(epoch FROM clock_timestamp() - s.start_time) * 1000)::bigint AS total_elapsed_time,
       s.transaction_isolation_level, s.lock_timeout, s.deadlock_priority
FROM sys.mssql_locks_sessions() s
LEFT JOIN wait w ON w.session_id = s.session_id
WHERE s.is_running;

CREATE VIEW sys.dm_exec_connections AS
SELECT session_id,
       session_id AS most_recent_session_id,
       login_time AS connect_time,
       CASE host_name WHEN '[local]' THEN 'Unix socket' ELSE 'TCP' END AS net_transport,
       host_name AS client_net_address,
       sys.mssql_locks_sql_handle(session_id, start_time) AS most_recent_sql_handle
FROM sys.mssql_locks_sessions()
WHERE is_user_process;

-- A handle is good until its session sends another statement.
CREATE FUNCTION sys.dm_exec_sql_text(sql_handle bytea, OUT dbid bigint, OUT text text) RETURNS SETOF record
    STRICT PARALLEL RESTRICTED ROWS 1
BEGIN ATOMIC
    SELECT s.database_id, s.query
    FROM sys.mssql_locks_sessions(('x' || encode(substr(sql_handle, 1, 4), 'hex'))::bit(32)::integer) s
    WHERE sys.mssql_locks_sql_handle(s.session_id, s.start_time) = sql_handle;
END;

CREATE FUNCTION sys.dm_exec_input_buffer(session_id integer, request_id integer = NULL,
                                         OUT event_type text, OUT event_info text) RETURNS SETOF record
    PARALLEL RESTRICTED ROWS 1
BEGIN ATOMIC
    SELECT 'Language Event', s.query
    FROM sys.mssql_locks_sessions(coalesce(dm_exec_input_buffer.session_id, 0)) s
    WHERE coalesce(request_id, 0) = 0;
END;

CREATE VIEW sys.dm_tran_active_transactions AS
SELECT transaction_id,
       CASE WHEN open_transaction_count > 0 THEN 'user_transaction' ELSE sys.mssql_locks_command(query) END AS name,
       transaction_begin_time,
       CASE WHEN NOT is_user_process THEN 3 WHEN is_read_only THEN 2 ELSE 1 END AS transaction_type,
       2 AS transaction_state
FROM sys.mssql_locks_sessions()
WHERE transaction_id <> 0;

CREATE VIEW sys.dm_tran_session_transactions AS
SELECT session_id, transaction_id, open_transaction_count > 0 AS is_user_transaction, true AS is_local,
       open_transaction_count
FROM sys.mssql_locks_sessions()
WHERE transaction_id <> 0;

CREATE VIEW sys.dm_tran_database_transactions AS
SELECT transaction_id, database_id, transaction_begin_time AS database_transaction_begin_time
FROM sys.mssql_locks_sessions()
WHERE transaction_id <> 0;

GRANT SELECT ON sys.dm_exec_sessions, sys.dm_exec_requests, sys.dm_exec_connections, sys.dm_tran_active_transactions,
    sys.dm_tran_session_transactions, sys.dm_tran_database_transactions TO PUBLIC;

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

-- Recent deadlocks. The function shows each role only what it may see.

CREATE FUNCTION sys.mssql_locks_deadlock_reports(
        OUT occurred_at timestamptz, OUT victim_session_id integer, OUT report xml, OUT graph text)
    RETURNS SETOF record
    LANGUAGE c PARALLEL RESTRICTED ROWS 20 AS 'MODULE_PATHNAME', 'mssql_locks_deadlock_reports';

CREATE VIEW sys.deadlock_reports AS SELECT * FROM sys.mssql_locks_deadlock_reports();
GRANT SELECT ON sys.deadlock_reports TO PUBLIC;

CREATE FUNCTION sys.clear_deadlock_reports() RETURNS void
    LANGUAGE c PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_clear_deadlock_reports';
REVOKE EXECUTE ON FUNCTION sys.clear_deadlock_reports() FROM PUBLIC;

