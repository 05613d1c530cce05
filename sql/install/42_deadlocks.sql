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

