\i test/lib/lock_helpers.sql
SELECT attname, atttypid::regtype FROM pg_attribute WHERE attrelid = 'sys.dm_tran_locks'::regclass ORDER BY attnum;

CREATE TABLE orders (id int PRIMARY KEY, code text UNIQUE, customer int);
CREATE INDEX orders_open ON orders (customer) WHERE code IS NULL;
CREATE INDEX orders_hash ON orders USING hash (code);
CREATE TABLE notes (body text);
CREATE TABLE events (id int PRIMARY KEY, kind int) PARTITION BY RANGE (id);
CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (10);
CREATE TABLE late PARTITION OF events FOR VALUES FROM (10) TO (20);
CREATE INDEX events_kind ON events (kind);

SELECT sys.object_name(object_id), name, index_id, type_desc, is_unique, is_primary_key, has_filter
FROM sys.indexes WHERE object_id >= 'orders'::regclass::bigint ORDER BY 1, index_id;
SELECT sys.object_name(object_id), index_id, partition_number, table_oid, sys.object_name(hobt_id)
FROM sys.partitions WHERE object_id >= 'orders'::regclass::bigint ORDER BY 1, 2, 3;

SELECT sys.spid() = pg_backend_pid(), sys.db_name(), sys.db_name(sys.db_id('template1')), sys.db_id('nowhere');
SELECT sys.object_name(sys.object_id('public.orders')), sys.object_id('nothing'), sys.object_name(-1);

SELECT requests AS requests_before FROM sys.lock_stats \gset
BEGIN;
SELECT sys.lock_acquire(sys.key_resource('events', 12), 'X'), sys.lock_acquire(sys.key_resource('events', 12), 'S'),
       sys.lock_acquire(sys.rid_resource('notes', '(3,4)'), 'S', 'SESSION');
SELECT resource_type, resource_description, coalesce(p.table_oid::text, sys.object_name(resource_associated_entity_id)),
       request_mode, request_type, request_status, request_reference_count, request_lifetime, request_owner_type,
       request_owner_id <> 0, right(request_owner_lockspace_id, 4)
FROM sys.dm_tran_locks LEFT JOIN sys.partitions p ON hobt_id = resource_associated_entity_id
WHERE request_session_id = sys.spid() ORDER BY 1, 3;
SELECT DISTINCT resource_database_id = sys.db_id(), resource_subtype, resource_lock_partition, request_exec_context_id,
       request_request_id, request_owner_guid, length(lock_owner_address), count(*) OVER (PARTITION BY lock_owner_address)
FROM sys.dm_tran_locks;
SELECT slots_total, slots_used, slots_free, bytes_used / slots_used, bytes_used + bytes_free <= bytes_total,
       requests - :requests_before
FROM sys.lock_stats;

SELECT sys.lock_acquire(sys.resource('DATABASE'), 'X');
SELECT request_mode, request_owner_type FROM sys.dm_tran_locks WHERE resource_type = 'DATABASE' ORDER BY 1;
COMMIT;

-- A rebuilt index keeps its hobt_id, so that its keys stay the same resources.
CREATE TABLE before AS SELECT hobt_id FROM sys.partitions WHERE table_oid = 'orders'::regclass;
REINDEX TABLE CONCURRENTLY orders;
SELECT count(*) FROM sys.partitions JOIN before USING (hobt_id);

SET mssql_locks.trace = on;
SELECT sys.lock_acquire(sys.key_resource('orders', 1), 'U');
SELECT event, resource_type, request_mode FROM sys.lock_trace ORDER BY seq;
