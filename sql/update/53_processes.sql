-- The older procedures and views of sessions and locks. They are built on the newer, and show a role no more.

CREATE FUNCTION sys.blocking_pids(pid integer) RETURNS integer[]
    LANGUAGE c STRICT PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_blocking_pids';

CREATE VIEW sys.sysprocesses AS
WITH wait AS MATERIALIZED (SELECT * FROM sys.mssql_locks_waits() WHERE blocker_number = 1)
SELECT s.session_id AS spid,
       s.session_id AS kpid,
       coalesce(w.blocking_session_id, 0) AS blocked,
       coalesce(w.wait_duration_ms, 0) AS waittime,
       coalesce(w.wait_type, s.last_wait_type) AS lastwaittype,
       coalesce(w.wait_resource, '') AS waitresource,
       s.database_id AS dbid,
       s.user_id AS uid,
       s.login_time,
       coalesce(s.idle_since, s.start_time, s.login_time) AS last_batch,
       0 AS ecid,
       s.open_transaction_count AS open_tran,
       CASE WHEN w.session_id IS NOT NULL THEN 'suspended'
            WHEN NOT s.is_user_process THEN 'background'
            WHEN s.is_running THEN 'running'
            ELSE 'sleeping' END AS status,
       s.host_name AS hostname,
       s.program_name,
       CASE WHEN s.is_user_process AND NOT s.is_running AND w.session_id IS NULL THEN 'AWAITING COMMAND'
            ELSE sys.mssql_locks_command(s.query) END AS cmd,
       s.login_name AS loginame,
       sys.mssql_locks_sql_handle(s.session_id, s.start_time) AS sql_handle,
       0 AS request_id
FROM sys.mssql_locks_sessions() s
LEFT JOIN wait w ON w.session_id = s.session_id;

-- The filter is a login, a session id or 'active'.
CREATE FUNCTION sys.mssql_locks_who(filter text) RETURNS SETOF sys.sysprocesses PARALLEL RESTRICTED ROWS 20
BEGIN ATOMIC
    SELECT * FROM sys.sysprocesses p
    WHERE CASE WHEN filter IS NULL THEN true
               WHEN lower(filter COLLATE "C") = 'active' THEN p.cmd <> 'AWAITING COMMAND'
               ELSE filter = p.loginame OR btrim(filter) = p.spid::text END;
END;

CREATE FUNCTION sys.sp_who(filter text = NULL)
    RETURNS TABLE (spid integer, ecid integer, status text, loginame text, hostname text, blk text, dbname text, cmd text,
                   request_id integer)
    PARALLEL RESTRICTED ROWS 20
BEGIN ATOMIC
    SELECT p.spid, p.ecid, p.status, p.loginame, p.hostname, p.blocked::text, sys.db_name(p.dbid), p.cmd, p.request_id
    FROM sys.mssql_locks_who(filter) p
    ORDER BY p.spid;
END;

CREATE FUNCTION sys.sp_who2(filter text = NULL)
    RETURNS TABLE (spid text, status text, login text, hostname text, blkby text, dbname text, command text,
                   lastbatch text, programname text, requestid integer)
    PARALLEL RESTRICTED ROWS 20
BEGIN ATOMIC
    SELECT p.spid::text,
           CASE p.status WHEN 'sleeping' THEN p.status ELSE upper(p.status COLLATE "C") END,
           p.loginame,
           CASE p.hostname WHEN '' THEN '  .' ELSE p.hostname END,
           CASE p.blocked WHEN 0 THEN '  .' ELSE p.blocked::text END,
           sys.db_name(p.dbid), p.cmd, to_char(p.last_batch, 'MM/DD HH24:MI:SS'), p.program_name, p.request_id
    FROM sys.mssql_locks_who(filter) p
    ORDER BY p.spid;
END;

CREATE FUNCTION sys.sp_who(session_id integer)
    RETURNS TABLE (spid integer, ecid integer, status text, loginame text, hostname text, blk text, dbname text, cmd text,
                   request_id integer)
    PARALLEL RESTRICTED ROWS 1
BEGIN ATOMIC
    SELECT * FROM sys.sp_who(session_id::text);
END;

CREATE FUNCTION sys.sp_who2(session_id integer)
    RETURNS TABLE (spid text, status text, login text, hostname text, blkby text, dbname text, command text,
                   lastbatch text, programname text, requestid integer)
    PARALLEL RESTRICTED ROWS 1
BEGIN ATOMIC
    SELECT * FROM sys.sp_who2(session_id::text);
END;

CREATE VIEW sys.syslockinfo AS
WITH hobt AS MATERIALIZED (SELECT hobt_id, object_id, index_id, sys.db_id() AS database_id FROM sys.partitions)
SELECT l.resource_description AS rsc_text,
       l.resource_database_id AS rsc_dbid,
       CASE WHEN l.resource_type IN ('KEY', 'RID', 'PAGE', 'HOBT') THEN p.index_id ELSE 0 END AS rsc_indid,
       CASE WHEN l.resource_type IN ('KEY', 'RID', 'PAGE', 'HOBT') THEN p.object_id
            WHEN l.resource_type = 'OBJECT' THEN l.resource_associated_entity_id
            ELSE 0 END AS rsc_objid,
       (array_position('{DATABASE,FILE,INDEX,OBJECT,PAGE,KEY,EXTENT,RID,APPLICATION,METADATA,HOBT,ALLOCATION_UNIT}',
                       l.resource_type) + 1)::smallint AS rsc_type,
       (array_position(ARRAY['NULL', 'Sch-S', 'Sch-M', 'S', 'U', 'X', 'IS', 'IU', 'IX', 'SIU', 'SIX', 'UIX', 'BU',
                             'RangeS-S', 'RangeS-U', 'RangeI-N', 'RangeI-S', 'RangeI-U', 'RangeI-X', 'RangeX-S',
                             'RangeX-U', 'RangeX-X'], l.request_mode) - 1)::smallint AS req_mode,
       CASE WHEN l.request_status = 'GRANT' THEN 1 WHEN l.request_status LIKE '%CONVERT' THEN 2 ELSE 3 END::smallint
           AS req_status,
       l.request_reference_count AS req_refcnt,
       0::smallint AS req_cryrefcnt,
       l.request_lifetime AS req_lifetime,
       l.request_session_id AS req_spid,
       l.request_exec_context_id AS req_ecid,
       CASE l.request_owner_type WHEN 'TRANSACTION' THEN 1 WHEN 'CURSOR' THEN 2
                                 WHEN 'EXCLUSIVE_TRANSACTION_WORKSPACE' THEN 4 ELSE 3 END::smallint AS req_ownertype,
       l.request_owner_id AS req_transactionid,
       l.request_owner_guid AS req_transactionuow
FROM sys.dm_tran_locks l
LEFT JOIN hobt p ON p.hobt_id = l.resource_associated_entity_id AND p.database_id = l.resource_database_id;

GRANT SELECT ON sys.sysprocesses, sys.syslockinfo TO PUBLIC;

