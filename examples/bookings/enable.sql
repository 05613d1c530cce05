-- What makes bookings.sql lock as it did on SQL Server. CREATE EXTENSION mssql_locks comes before both.

SELECT sys.enable_locking_in_schema('public');
SELECT sys.set_index_options('bookings_by_room', clustered => true);
