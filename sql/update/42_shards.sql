-- Shards. A hinted statement from another server names this domain, so that it fails where its hints would not be read.

CREATE FUNCTION sys.mssql_locks_reads_envelopes(version integer) RETURNS boolean
    LANGUAGE c STRICT STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_reads_envelopes';
CREATE DOMAIN sys.mssql_locks_envelope_version AS integer CHECK (sys.mssql_locks_reads_envelopes(VALUE));

-- What another server's deadlock detector calls.
CREATE FUNCTION sys.mssql_locks_server_id() RETURNS bigint
    LANGUAGE c PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_server_id';
CREATE FUNCTION sys.mssql_locks_wait_edges(
        with_details boolean, OUT server bigint, OUT pid bigint, OUT started bigint,
        OUT home_server bigint, OUT home_pid bigint, OUT home_transaction bigint, OUT blocker_pid bigint,
        OUT blocker_home_server bigint, OUT blocker_home_pid bigint, OUT blocker_home_transaction bigint,
        OUT is_lasting bigint, OUT is_ours bigint, OUT may_end bigint, OUT priority bigint, OUT work bigint,
        OUT waited_ms bigint, OUT wait_type text, OUT resource text)
    RETURNS SETOF record
    LANGUAGE c STRICT PARALLEL RESTRICTED ROWS 10 AS 'MODULE_PATHNAME', 'mssql_locks_wait_edges';
CREATE FUNCTION sys.mssql_locks_end_wait(pid integer, started bigint, cycle_length integer, account text) RETURNS boolean
    LANGUAGE c STRICT PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_end_wait';

CREATE FUNCTION sys.mssql_locks_cluster_waits(
        OUT server_name text, OUT session_id integer, OUT blocking_session_id integer, OUT wait_type text,
        OUT wait_duration_ms bigint, OUT request text, OUT home_server_name text, OUT blocking_home_server_name text,
        OUT server_session_id integer, OUT blocking_server_session_id integer)
    RETURNS SETOF record
    LANGUAGE c PARALLEL RESTRICTED ROWS 10 AS 'MODULE_PATHNAME', 'mssql_locks_cluster_waits';
CREATE VIEW sys.cluster_waits AS SELECT * FROM sys.mssql_locks_cluster_waits();

GRANT EXECUTE ON FUNCTION sys.mssql_locks_reads_envelopes, sys.mssql_locks_server_id, sys.mssql_locks_wait_edges,
    sys.mssql_locks_end_wait, sys.mssql_locks_cluster_waits TO PUBLIC;
GRANT SELECT ON sys.cluster_waits TO PUBLIC;

