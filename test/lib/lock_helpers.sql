\set ECHO none
\pset format unaligned
\pset tuples_only on
\pset null NULL

-- This session's locks but for the database's, from the top down: "OBJECT IX; KEY X x2".
CREATE FUNCTION held() RETURNS text RETURN (
    SELECT coalesce(string_agg(concat_ws(' ', type, mode, nullif(owner, 'TRANSACTION'), 'x' || nullif(count, 1)), '; '
                               ORDER BY array_position('{OBJECT,HOBT,PAGE,KEY,RID}', type), type, mode, owner), 'none')
    FROM (SELECT resource_type, request_mode, request_owner_type, count(*)
          FROM sys.dm_tran_locks
          WHERE request_session_id = pg_backend_pid() AND resource_type <> 'DATABASE'
          GROUP BY 1, 2, 3) AS locks (type, mode, owner, count));

-- The value of an expression, or its error. Whatever it locks is freed again.
CREATE FUNCTION outcome(expression text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    result text;
    hint text;
BEGIN
    EXECUTE format('SELECT (%s)::text', expression) INTO result;
    RAISE SQLSTATE 'UNDO0';
EXCEPTION
    WHEN SQLSTATE 'UNDO0' THEN
        RETURN result;
    WHEN OTHERS THEN
        GET STACKED DIAGNOSTICS hint = PG_EXCEPTION_HINT;
        RETURN SQLSTATE || ' ' || regexp_replace(SQLERRM, 'OID \d+', 'OID n') || CASE hint WHEN '' THEN ' (no hint)' ELSE '' END;
END
$$;
\set ECHO all
