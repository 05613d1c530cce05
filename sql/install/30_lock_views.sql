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

