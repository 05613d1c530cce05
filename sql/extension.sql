-- The extension lives in the schema sys, which every role may use.
SELECT extversion, extnamespace::regnamespace, extrelocatable FROM pg_extension WHERE extname = 'mssql_locks';
SELECT has_schema_privilege('public', 'sys', 'USAGE') AS usable, has_schema_privilege('public', 'sys', 'CREATE') AS writable;
