-- What plans call. The bounds of the strings that match a LIKE pattern, in the order of the pattern's collation.
CREATE FUNCTION sys.mssql_locks_like_bound(pattern text, bound integer, is_padded boolean) RETURNS text
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_like_bound';
GRANT EXECUTE ON FUNCTION sys.mssql_locks_like_bound TO PUBLIC;

