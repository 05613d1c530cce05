-- INDEX, FORCESEEK and FORCESCAN.
CREATE TABLE item (id int PRIMARY KEY, size int, color int, tags int[], note text);
CREATE INDEX item_size ON item (size, color);
CREATE INDEX "Item Color" ON item (color);
CREATE INDEX item_noted ON item (size) WHERE note IS NOT NULL;
CREATE INDEX item_tags ON item USING gin (tags);
INSERT INTO item SELECT g, g % 3, g % 2 FROM generate_series(1, 9) g;
CREATE TABLE heap AS TABLE item;
CREATE TABLE plain (LIKE item INCLUDING INDEXES);
CREATE TABLE parted (id int PRIMARY KEY, size int) PARTITION BY RANGE (id);
CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (5);
CREATE TABLE high PARTITION OF parted DEFAULT;
CREATE INDEX parted_size ON parted (size);
CREATE VIEW small AS SELECT * FROM item WHERE size < 2;
CREATE VIEW paired AS SELECT i.id, p.size FROM small i JOIN parted p USING (id);
ANALYZE item, heap, parted;
SELECT count(sys.enable_locking(name)) FROM unnest('{item,heap,parted}'::regclass[]) name;

-- The indexes that a plan reads, with their conditions.
CREATE FUNCTION reads(query text) RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE line text;
BEGIN
    FOR line IN EXECUTE 'EXPLAIN (COSTS OFF) ' || query LOOP
        IF line ~ 'Scan.* on |Index (Name|Cond)' THEN
            RETURN NEXT regexp_replace(line, '^[ >-]*(Custom Scan \(LockingScan\) )?', '');
        END IF;
    END LOOP;
END $$;
\pset tuples_only on
\pset format unaligned
\set SHOW_CONTEXT never

SELECT reads('SELECT * FROM item /* WITH (INDEX(item_size)) */ WHERE id = 1 AND size = 1');
SELECT reads('SELECT * FROM item /* WITH (INDEX = ITEM_SIZE, UPDLOCK) */ WHERE id = 1');
SELECT reads('SELECT * FROM item /* INDEX([item color]) */ WHERE size = 1 AND color = 1');
SELECT reads('SELECT * FROM item /* WITH (INDEX(0)) */ WHERE id = 1');
SELECT reads('SELECT * FROM item /* WITH (INDEX(1)) */ WHERE size = 1');
SELECT reads('SELECT * FROM item /* WITH (INDEX(1)) */ WHERE size = 1 AND id > 3');
SELECT reads('SELECT * FROM item /* WITH (FORCESCAN) */ WHERE id = 1');
SELECT reads('SELECT * FROM item /* WITH (FORCESCAN) */ WHERE id > 1 ORDER BY id DESC LIMIT 1');
SELECT reads('SELECT * FROM item /* WITH (FORCESCAN, INDEX(item_size)) */ WHERE size = 1');
SELECT reads('SELECT * FROM item /* WITH (INDEX(item_noted)) */ WHERE note IS NOT NULL AND id = 1');
SELECT reads('DELETE FROM item /* WITH (FORCESEEK(item_size(size, color))) */ USING plain
              WHERE item.size = 1 AND item.color = plain.id');
SELECT id FROM item /* WITH (INDEX("Item Color", item_pkey)) */ WHERE color = 1 AND id > 6 ORDER BY id + 0;
SELECT id FROM item /* WITH (INDEX(item_tags), FORCESEEK) */ WHERE tags @> '{1}' AND id = 1;

-- Through views, to partitions, at a versioned level, and after replanning.
SELECT reads('UPDATE small /* WITH (INDEX(item_size)) */ SET note = NULL WHERE id = 1');
SELECT reads('SELECT * FROM paired /* WITH (INDEX(parted_size)) */ WHERE id = 1 AND size = 1');
SELECT reads('SELECT * FROM parted /* WITH (INDEX(parted_size)) */ WHERE id IN (1, 7)');
SET mssql_locks.read_committed_snapshot = on;
PREPARE sized AS SELECT * FROM item /* WITH (INDEX(item_size)) */ WHERE id = 1;
SELECT reads('EXECUTE sized');
RESET mssql_locks.read_committed_snapshot;
DROP INDEX item_size;
SELECT reads('EXECUTE sized');
CREATE INDEX item_size ON item (size, color);
SELECT reads('EXECUTE sized');

-- One that cannot be followed is a warning, once, and the statement runs.
SELECT id FROM item /* WITH (INDEX(gone), FORCESEEK) */ WHERE id + 0 = 1;
SELECT id FROM parted /* WITH (INDEX(gone)) */;
SELECT id FROM heap /* WITH (INDEX(1)) */ WHERE id = 1;
SELECT id FROM item /* WITH (INDEX(7)) */ WHERE id = 1;
SELECT id FROM item /* WITH (INDEX()) */ WHERE id = 1;
SELECT id FROM item /* WITH (INDEX(item_noted)) */ WHERE id = 1;
SELECT id FROM item /* WITH (INDEX(item_tags)) */ WHERE id = 1;
SELECT id FROM item /* WITH (FORCESEEK, FORCESCAN) */ WHERE id = 1;
SELECT id FROM item /* WITH (FORCESEEK(item_size(color))) */ WHERE id = 1 AND size = 1;
SELECT id FROM item /* WITH (FORCESEEK(item_size(size, color))) */ WHERE id = 1 AND size = 1;
SELECT count(*) FROM item /* WITH (FORCESEEK) */ LEFT JOIN plain USING (id) WHERE plain.size IS NULL;
WITH w AS (TABLE item) SELECT count(*) FROM w /* WITH (FORCESEEK) */;

-- These are followed, or stand on a table that is not enabled.
CREATE VIEW stored AS SELECT * FROM item /* WITH (INDEX(item_size)) */;
DO $$BEGIN PERFORM FROM item /* WITH (FORCESCAN) */; END$$;
SELECT count(*) FROM heap WHERE id < 0 OR EXISTS (SELECT FROM item /* WITH (FORCESEEK) */ WHERE id = heap.id);
SELECT count(*) FROM plain a JOIN item /* WITH (FORCESEEK) */ USING (id) JOIN plain b ON b.note = item.note;
SELECT count(*) FROM plain /* WITH (INDEX(gone), FORCESEEK, FORCESCAN) */;
INSERT INTO item /* WITH (INDEX(item_size)) */ VALUES (10);
