-- Deadlock events and blocked process reports. The functions show each role only what it may see.

CREATE FUNCTION sys.mssql_locks_deadlock_events(
        OUT occurred_at timestamptz, OUT victim_session_id integer, OUT report xml, OUT graph text, OUT event xml)
    RETURNS SETOF record
    LANGUAGE c PARALLEL RESTRICTED ROWS 20 AS 'MODULE_PATHNAME', 'mssql_locks_deadlock_events';

CREATE OR REPLACE VIEW sys.deadlock_reports AS SELECT * FROM sys.mssql_locks_deadlock_events();

CREATE FUNCTION sys.mssql_locks_blocked_process_reports(
        OUT occurred_at timestamptz, OUT blocked_session_id integer, OUT blocking_session_id integer, OUT report xml)
    RETURNS SETOF record
    LANGUAGE c PARALLEL RESTRICTED ROWS 20 AS 'MODULE_PATHNAME', 'mssql_locks_blocked_process_reports';

CREATE VIEW sys.blocked_process_reports AS SELECT * FROM sys.mssql_locks_blocked_process_reports();
GRANT SELECT ON sys.blocked_process_reports TO PUBLIC;

CREATE FUNCTION sys.clear_blocked_process_reports() RETURNS void
    LANGUAGE c PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_clear_blocked_process_reports';
REVOKE EXECUTE ON FUNCTION sys.clear_blocked_process_reports() FROM PUBLIC;

