-- Application locks named by a number or a uuid, and with a bigint time-out
--
-- Their lockmode is varchar, which PostgreSQL likes less than text. So a call whose time-out is untyped, NULL, smallint
-- or left out still chooses the function of 1.0, where it would otherwise be ambiguous.

CREATE FUNCTION sys.sp_getapplock(
        resource text, lockmode varchar, lockowner text = 'Transaction', locktimeout bigint = NULL,
        dbprincipal text = 'public') RETURNS integer
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_sp_getapplock';
CREATE FUNCTION sys.sp_getapplock(
        resource bigint, lockmode varchar, lockowner text = 'Transaction', locktimeout bigint = NULL,
        dbprincipal text = 'public') RETURNS integer
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_sp_getapplock';
CREATE FUNCTION sys.sp_getapplock(
        resource uuid, lockmode varchar, lockowner text = 'Transaction', locktimeout bigint = NULL,
        dbprincipal text = 'public') RETURNS integer
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_sp_getapplock';

CREATE FUNCTION sys.sp_releaseapplock(resource bigint, lockowner text = 'Transaction', dbprincipal text = 'public')
    RETURNS integer
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_sp_releaseapplock';
CREATE FUNCTION sys.applock_mode(dbprincipal text, resource bigint, lockowner text = 'Transaction') RETURNS text
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_applock_mode';
CREATE FUNCTION sys.applock_test(dbprincipal text, resource bigint, lockmode text, lockowner text = 'Transaction')
    RETURNS smallint
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_applock_test';

CREATE FUNCTION sys.sp_releaseapplock(resource uuid, lockowner text = 'Transaction', dbprincipal text = 'public')
    RETURNS integer
    LANGUAGE c PARALLEL UNSAFE AS 'MODULE_PATHNAME', 'mssql_locks_sp_releaseapplock';
CREATE FUNCTION sys.applock_mode(dbprincipal text, resource uuid, lockowner text = 'Transaction') RETURNS text
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_applock_mode';
CREATE FUNCTION sys.applock_test(dbprincipal text, resource uuid, lockmode text, lockowner text = 'Transaction')
    RETURNS smallint
    LANGUAGE c PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'mssql_locks_applock_test';

