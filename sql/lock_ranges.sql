\i test/lib/lock_helpers.sql
CREATE TABLE t (id int PRIMARY KEY, tag int);
INSERT INTO t VALUES (10, 1), (20, 1), (30, 2), (40, NULL);
CREATE INDEX t_tag ON t (tag);
CREATE INDEX t_down ON t (id DESC);

-- Which keys of an index on id a walk locks.
CREATE FUNCTION walked(index regclass, low numeric, high numeric) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    count bigint := sys.lock_range(index, low::bigint, high::bigint);
BEGIN
    RETURN count || ': ' || (
        SELECT string_agg(coalesce(id::text, 'end'), ' ' ORDER BY id)
        FROM sys.dm_tran_locks
        LEFT JOIN t ON strpos(CASE index WHEN 't'::regclass THEN sys.key_resource(index, id)
                                         ELSE sys.key_resource(index, id, id) END::text, resource_description) > 0
        WHERE resource_type = 'KEY' AND request_mode = 'RangeS-S');
END
$$;
SELECT walked('t', 15, 30);
SELECT walked('t', 20, 20);
SELECT walked('t', 21, 29);
SELECT walked('t', NULL, 10);
SELECT walked('t', 35, NULL);
SELECT walked('t', NULL, NULL);
SELECT walked('t', 50, 1e15);
SELECT walked('t_down', 15, 30);

-- Duplicates are keys of their own. NULL lies in no range, but can be the next key.
SELECT sys.lock_range('t_tag', 1, 1);
SELECT sys.lock_range('t_tag', 2, 9);

-- A dead entry is no key, before or after VACUUM.
DELETE FROM t WHERE id = 30;
SELECT walked('t', 20, 25);
VACUUM t;
SELECT walked('t', 20, 25);

-- Modes, and inserting into a gap that we guard ourselves.
BEGIN;
SELECT sys.lock_insert('t', 5), held();
SELECT sys.lock_range('t', 20, 20, 'RangeS-U'), held();
SELECT sys.lock_insert('t', 25), held();
ROLLBACK;
BEGIN;
SELECT sys.lock_range('t', 50, 60, 'RangeX-X'), held();
SELECT sys.lock_release(sys.end_key_resource('t')), held();
COMMIT;

-- An empty index, one of many pages, and one in partitions.
CREATE TABLE wide (id int PRIMARY KEY);
SELECT sys.lock_range('wide', 1, 2);
INSERT INTO wide SELECT generate_series(1, 3000);
SELECT sys.lock_range('wide', 101, 2100);
CREATE TABLE parts (id int PRIMARY KEY) PARTITION BY RANGE (id);
CREATE TABLE early PARTITION OF parts FOR VALUES FROM (0) TO (10);
CREATE TABLE late PARTITION OF parts FOR VALUES FROM (10) TO (20);
INSERT INTO parts VALUES (1), (8), (12), (19);
SELECT sys.lock_range('parts', 5, 15);
