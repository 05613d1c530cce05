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

