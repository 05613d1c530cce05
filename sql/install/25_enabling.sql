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

