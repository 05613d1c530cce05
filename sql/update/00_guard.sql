\echo Use "ALTER EXTENSION mssql_locks UPDATE TO '1.1'" to load this file. \quit

