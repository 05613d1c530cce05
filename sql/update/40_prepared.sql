-- The locks of prepared transactions, for after a restart. No query ever sees a row. It is no table, so that no
-- publication takes it in.
CREATE MATERIALIZED VIEW sys.mssql_locks_prepared USING heap AS
SELECT NULL::smallint AS format, NULL::bytea AS locks WHERE false;

CREATE OR REPLACE VIEW sys.dm_tran_active_transactions AS
SELECT transaction_id,
       CASE WHEN open_transaction_count > 0 THEN 'user_transaction' ELSE sys.mssql_locks_command(query) END AS name,
       transaction_begin_time,
       CASE WHEN NOT is_user_process THEN 3 WHEN is_read_only THEN 2 ELSE 1 END AS transaction_type,
       2 AS transaction_state,
       NULL::uuid AS transaction_uow
FROM sys.mssql_locks_sessions()
WHERE transaction_id <> 0
UNION ALL
SELECT transaction::text::bigint, gid, prepared, 4, 5, md5(gid)::uuid
FROM pg_prepared_xact()
WHERE pg_has_role(ownerid, 'USAGE') OR pg_has_role('pg_read_all_stats', 'USAGE');

