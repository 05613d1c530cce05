-- Shards. A hinted statement from another server names this domain, so that it fails where its hints would not be read.

CREATE FUNCTION sys.mssql_locks_reads_envelopes(version integer) RETURNS boolean
    LANGUAGE c STRICT STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_reads_envelopes';
CREATE DOMAIN sys.mssql_locks_envelope_version AS integer CHECK (sys.mssql_locks_reads_envelopes(VALUE));

GRANT EXECUTE ON FUNCTION sys.mssql_locks_reads_envelopes TO PUBLIC;
