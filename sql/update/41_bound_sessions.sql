-- Bound sessions.

CREATE FUNCTION sys.sp_getbindtoken() RETURNS text
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_sp_getbindtoken';
CREATE FUNCTION sys.sp_bindsession(token text) RETURNS integer
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_sp_bindsession';
CREATE FUNCTION sys.mssql_locks_is_bound(session_id integer) RETURNS boolean
    LANGUAGE c STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_is_bound';
GRANT EXECUTE ON FUNCTION sys.sp_getbindtoken, sys.sp_bindsession, sys.mssql_locks_is_bound TO PUBLIC;

CREATE OR REPLACE VIEW sys.dm_tran_session_transactions AS
SELECT session_id, transaction_id, open_transaction_count > 0 AS is_user_transaction, true AS is_local,
       open_transaction_count, sys.mssql_locks_is_bound(session_id) AS is_bound
FROM sys.mssql_locks_sessions()
WHERE transaction_id <> 0;

