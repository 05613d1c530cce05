-- Taking locks by hand. The functions are not strict: a NULL must be an error, never a lock not taken.

CREATE TYPE sys.lock_resource;

CREATE FUNCTION sys.lock_resource_in(cstring) RETURNS sys.lock_resource
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_resource_in';
CREATE FUNCTION sys.lock_resource_out(sys.lock_resource) RETURNS cstring
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_resource_out';

CREATE TYPE sys.lock_resource (
    INPUT = sys.lock_resource_in, OUTPUT = sys.lock_resource_out, INTERNALLENGTH = VARIABLE, STORAGE = main);
COMMENT ON TYPE sys.lock_resource IS 'something that can be locked';

CREATE FUNCTION sys.object_resource(rel regclass) RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_object_resource';
CREATE FUNCTION sys.hobt_resource(rel regclass) RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_hobt_resource';
CREATE FUNCTION sys.page_resource(rel regclass, page bigint) RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_page_resource';
CREATE FUNCTION sys.rid_resource(rel regclass, row_id tid) RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_rid_resource';
CREATE FUNCTION sys.end_key_resource(rel regclass) RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_end_key_resource';
CREATE FUNCTION sys.resource(type text, description text = '', entity_id bigint = 0, subtype text = '')
    RETURNS sys.lock_resource
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_resource';

-- Volatile, because it looks up the page on which the row now is.
CREATE FUNCTION sys.key_resource(rel regclass, VARIADIC key "any") RETURNS sys.lock_resource
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_key_resource';

-- Locks belong to the leader's session, so none of these may run in a worker.
CREATE FUNCTION sys.lock_acquire(
        resource sys.lock_resource, mode text, owner text = 'TRANSACTION', timeout_ms integer = NULL) RETURNS text
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_acquire';
CREATE FUNCTION sys.lock_try(resource sys.lock_resource, mode text, owner text = 'TRANSACTION') RETURNS boolean
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_try';
CREATE FUNCTION sys.lock_release(resource sys.lock_resource, owner text = 'TRANSACTION') RETURNS boolean
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_release';
CREATE FUNCTION sys.lock_range(rel regclass, low anycompatible, high anycompatible, mode text = 'RangeS-S')
    RETURNS bigint
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_range';
CREATE FUNCTION sys.lock_insert(rel regclass, VARIADIC key "any") RETURNS text
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_insert';

CREATE FUNCTION sys.lock_compatible(held text, requested text) RETURNS boolean
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_compatible';
CREATE FUNCTION sys.lock_combine(held text, requested text) RETURNS text
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_lock_combine';

-- Application locks.

CREATE FUNCTION sys.sp_getapplock(
        resource text, lockmode text, lockowner text = 'Transaction', locktimeout integer = NULL,
        dbprincipal text = 'public') RETURNS integer
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_sp_getapplock';
CREATE FUNCTION sys.sp_releaseapplock(resource text, lockowner text = 'Transaction', dbprincipal text = 'public')
    RETURNS integer
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_sp_releaseapplock';
CREATE FUNCTION sys.applock_mode(dbprincipal text, resource text, lockowner text = 'Transaction') RETURNS text
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_applock_mode';
CREATE FUNCTION sys.applock_test(dbprincipal text, resource text, lockmode text, lockowner text = 'Transaction')
    RETURNS smallint
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_applock_test';

