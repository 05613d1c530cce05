\i test/lib/lock_helpers.sql
CREATE TABLE t (id int PRIMARY KEY, name text);
CREATE INDEX t_hash ON t USING hash (name);
CREATE TABLE heap (id int);
CREATE VIEW v AS TABLE t;
CREATE TABLE gone (id int PRIMARY KEY);
CREATE TABLE stale AS SELECT 'gone'::regclass AS rel, sys.object_resource('gone') AS object, sys.key_resource('gone', 1) AS key;
DROP TABLE gone;
SET search_path = public, sys;
CREATE FUNCTION outcomes(expressions text) RETURNS SETOF text LANGUAGE sql AS $$
    SELECT trim(line) || E'\n    ' || outcome(line) FROM string_to_table(trim(expressions, E'\n'), E'\n') line
$$;
\set ECHO none
\echo -- NULL
SELECT outcomes($$
    object_resource(NULL)
    hobt_resource(NULL)
    page_resource('t', NULL)
    rid_resource('t', NULL)
    key_resource(NULL, 1)
    key_resource('t', NULL)
    key_resource('t', VARIADIC NULL::int[])
    end_key_resource(NULL)
    resource(NULL)
    resource('FILE', NULL)
    resource('FILE', '1', NULL)
    resource('FILE', '1', 0, NULL)
    lock_acquire(NULL, 'S')
    lock_acquire(object_resource('t'), NULL)
    lock_try(object_resource('t'), 'S', NULL)
    lock_release(NULL)
    lock_range(NULL, 1, 2)
    lock_range('t', 1, 2, NULL)
    lock_insert('t', NULL)
    lock_compatible('S', NULL)
    lock_combine(NULL, 'S')
$$);
\echo -- Modes, owners and time-outs
SELECT outcomes($$
    lock_acquire(object_resource('t'), 'sharred')
    lock_acquire(object_resource('t'), repeat('é%s', 1000000))
    lock_acquire(object_resource('t'), 'RangeS-S')
    lock_acquire(key_resource('t', 1), 'IX')
    lock_acquire(rid_resource('heap', '(0,1)'), 'RangeI-N')
    lock_acquire(page_resource('t', 0), 'Sch-M')
    lock_acquire(object_resource('t'), 'S', 'nobody')
    lock_acquire(object_resource('t'), 'S', timeout_ms => -2)
    lock_range('t', 1, 2, 'IS')
    lock_range('t', 1, 2, 'NULL')
$$);
\echo -- Relations
SELECT outcomes($$
    lock_acquire((SELECT object FROM stale), 'S')
    lock_try((SELECT key FROM stale), 'S')
    lock_range((SELECT rel FROM stale), 1, 2)
    object_resource(0)
    key_resource('heap', 1)
    key_resource('t_hash', 'a')
    lock_range('t_hash', 'a', 'b')
    lock_insert('v', 1)
    page_resource('v', 0)
    page_resource('t', -1)
    page_resource('t', 4294967295)
    rid_resource('t', '(0,0)')
    rid_resource('t_pkey', '(0,1)')
$$);
\echo -- Keys
SELECT outcomes($$
    key_resource('t', 1, 2)
    key_resource('t', 'one')
    key_resource('t', point(1, 2))
    key_resource('t', 3000000000)
    lock_range('t', 'a', 'b')
    lock_insert('t', now())
$$);
\echo -- Names
SELECT outcomes($$
    resource('TABLE')
    resource('KEY', '(8194443284a0)')
    resource('APPLICATION', 'a')
    resource('FILE', repeat('x', 257))
    resource('FILE', '1', -1)
    resource('FILE', subtype => 'SCHEMA')
    resource('DATABASE', 'other')
    resource('OBJECT', '', 99999999999)
    resource('HOBT', '', 7)
    ''::lock_resource
    'OBJECT'::lock_resource
    'PAGE 1:-1 of t'::lock_resource
    'RID 1:0:70000 of t'::lock_resource
    'KEY (1ffffffffffff) of t'::lock_resource
    'KEY (1) of heap'::lock_resource
    'FILE #x'::lock_resource
$$);
\echo -- Settings
SELECT outcomes($$
    set_config('mssql_locks.deadlock_priority', ' low ', true)
    set_config('mssql_locks.deadlock_priority', '-10', true)
    set_config('mssql_locks.deadlock_priority', '11', true)
    set_config('mssql_locks.deadlock_priority', 'urgent', true)
    set_config('mssql_locks.max_locks', '100', true)
    set_config('mssql_locks.no_such_setting', '1', true)
$$);
