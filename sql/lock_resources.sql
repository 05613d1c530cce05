\i test/lib/lock_helpers.sql
CREATE TABLE orders (id int PRIMARY KEY, customer int);
CREATE INDEX orders_customer ON orders (customer);
CREATE TABLE "Odd: name" (note text);
INSERT INTO orders VALUES (1, 5);

-- Every kind of resource prints readably, is read back as itself, and shows in the view.
CREATE TABLE named (number serial, resource sys.lock_resource);
INSERT INTO named (resource) VALUES
    (sys.object_resource('orders')), (sys.object_resource('orders_customer')), (sys.hobt_resource('orders')),
    (sys.hobt_resource('"Odd: name"')), (sys.page_resource('orders_customer', 7)),
    (sys.rid_resource('"Odd: name"', '(7,2)')), (sys.key_resource('orders', 1)), (sys.key_resource('orders', 2)),
    (sys.key_resource('orders_customer', 5, 1)), (sys.end_key_resource('orders')),
    (sys.resource('database', subtype => 'ddl')), (sys.resource('FILE', '1')), (sys.resource('EXTENT', '1:96')),
    (sys.resource('ALLOCATION_UNIT', entity_id => 42)), (sys.resource('METADATA', 'schema_id = 5', 0, 'SCHEMA')),
    (sys.resource('OBJECT', '', sys.object_id('orders'), 'UPDSTATS')),
    (sys.resource('HOBT', '', (SELECT hobt_id FROM sys.partitions WHERE table_oid = 'orders'::regclass AND index_id = 2),
                  'BULK_OPERATION'));
CREATE FUNCTION shown(resource sys.lock_resource) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    result text;
BEGIN
    PERFORM sys.lock_acquire(resource::text::sys.lock_resource, 'U');
    SELECT concat_ws('|', resource_type, resource_subtype, resource_description) INTO STRICT result
    FROM sys.dm_tran_locks WHERE request_mode = 'U';
    ASSERT sys.lock_release(resource);
    RETURN result;
END
$$;
SELECT resource, shown(resource) FROM named ORDER BY number;

-- Integer keys have SQL Server's hashes.
CREATE TABLE small (a smallint PRIMARY KEY);
CREATE TABLE big (a bigint PRIMARY KEY);
CREATE TABLE pair (a int, b int, UNIQUE (a, b));
SELECT sys.key_resource('small', -2), sys.key_resource('big', 1), sys.key_resource('orders', 2147483647);
SELECT sys.key_resource('pair_a_b_key', 0, 1), sys.key_resource('pair_a_b_key', NULL, 1);

-- The key that prints like the end of the index is not the end of the index.
BEGIN;
SELECT sys.lock_acquire(sys.key_resource('big', -1), 'X'), sys.lock_acquire(sys.end_key_resource('big'), 'S');
SELECT resource_description, request_mode FROM sys.dm_tran_locks WHERE resource_type = 'KEY' ORDER BY 2;
COMMIT;

-- A value is cast to the column's type.
SELECT sys.key_resource('orders', 2::bigint), sys.key_resource('orders', '2'), sys.key_resource('orders', 2.0);

-- A partition's key is found through the root, and its table lock is the root's.
CREATE TABLE events (id int PRIMARY KEY) PARTITION BY RANGE (id);
CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (10);
CREATE TABLE late PARTITION OF events FOR VALUES FROM (10) TO (20);
SELECT sys.key_resource('events', 15), sys.object_resource('late');
SELECT outcome($$sys.key_resource('events', 25)$$);
SELECT outcome($$sys.page_resource('events', 0)$$);

-- Modes.
SELECT sys.lock_compatible('U', 'S'), sys.lock_compatible('U', 'U'), sys.lock_compatible('IX', 'RangeS-S');
SELECT sys.lock_combine('S', 'IX'), sys.lock_combine('RS-S', 'RangeIn-Null'), sys.lock_combine('IS', 'RangeS_S');
SELECT sys.lock_combine(' nl ', 'Exclusive');
