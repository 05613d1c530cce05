-- Locks, waits and escalations by index, and waits for latches

CREATE FUNCTION sys.mssql_locks_index_counts(
        hobt_id bigint,
        OUT row_lock_count bigint, OUT row_lock_wait_count bigint, OUT row_lock_wait_in_ms bigint,
        OUT page_lock_count bigint, OUT page_lock_wait_count bigint, OUT page_lock_wait_in_ms bigint,
        OUT index_lock_promotion_attempt_count bigint, OUT index_lock_promotion_count bigint)
    RETURNS SETOF record
    LANGUAGE c STRICT PARALLEL RESTRICTED ROWS 1 AS 'MODULE_PATHNAME', 'mssql_locks_index_counts';

-- NULL means all, and so does 0, except for the index, where 0 is the heap and -1 all.
CREATE FUNCTION sys.dm_db_index_operational_stats(
        database_id bigint = NULL, object_id bigint = NULL, index_id integer = NULL, partition_number integer = NULL,
        OUT database_id bigint, OUT object_id bigint, OUT index_id integer, OUT partition_number integer,
        OUT hobt_id bigint,
        OUT row_lock_count bigint, OUT row_lock_wait_count bigint, OUT row_lock_wait_in_ms bigint,
        OUT page_lock_count bigint, OUT page_lock_wait_count bigint, OUT page_lock_wait_in_ms bigint,
        OUT index_lock_promotion_attempt_count bigint, OUT index_lock_promotion_count bigint)
    RETURNS SETOF record PARALLEL RESTRICTED
BEGIN ATOMIC
    SELECT sys.db_id(), p.object_id, p.index_id, p.partition_number, p.hobt_id, c.*
    FROM sys.partitions p
    CROSS JOIN sys.mssql_locks_index_counts(p.hobt_id) c
    WHERE p.object_id >= 16384 -- not PostgreSQL's own
      AND coalesce($1, 0) IN (0, sys.db_id()) AND coalesce($2, 0) IN (0, p.object_id)
      AND coalesce($3, -1) IN (-1, p.index_id) AND coalesce($4, 0) IN (0, p.partition_number);
END;

CREATE FUNCTION sys.mssql_locks_latch_counts(
        OUT latch_class text, OUT waiting_requests_count bigint, OUT wait_time_ms bigint, OUT max_wait_time_ms bigint)
    RETURNS SETOF record
    LANGUAGE c PARALLEL SAFE ROWS 4 AS 'MODULE_PATHNAME', 'mssql_locks_latch_counts';

CREATE VIEW sys.dm_os_latch_stats AS SELECT * FROM sys.mssql_locks_latch_counts();
GRANT SELECT ON sys.dm_os_latch_stats TO PUBLIC;

CREATE FUNCTION sys.reset_index_stats() RETURNS void
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_reset_index_stats';
CREATE FUNCTION sys.reset_latch_stats() RETURNS void
    LANGUAGE c PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_reset_latch_stats';
REVOKE EXECUTE ON FUNCTION sys.reset_index_stats(), sys.reset_latch_stats() FROM PUBLIC;

