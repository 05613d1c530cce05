-- isolationtester learns that a step is blocked from this built-in function, which knows only PostgreSQL's own locks.
-- A built-in cannot be replaced, so it is moved aside.
ALTER FUNCTION pg_catalog.pg_isolation_test_session_is_blocked(integer, integer[]) RENAME TO is_blocked_natively;

-- A session that sleeps has finished its deadlock search; one that is also in a queue has not been granted since.
CREATE FUNCTION pg_catalog.pg_isolation_test_session_is_blocked(session integer, others integer[]) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_stat_get_activity(session) WHERE wait_event = 'userlock') THEN
        RETURN EXISTS (SELECT FROM sys.dm_tran_locks WHERE request_session_id = session AND request_status <> 'GRANT');
    END IF;
    RETURN pg_catalog.is_blocked_natively(session, others);
END
$$;
