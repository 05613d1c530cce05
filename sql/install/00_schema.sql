\echo Use "CREATE EXTENSION mssql_locks" to load this file. \quit

GRANT USAGE ON SCHEMA sys TO PUBLIC;

