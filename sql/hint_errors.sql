-- A hint that cannot be honoured is an error, with the cursor on it.
CREATE TABLE t (k int PRIMARY KEY, v int);
CREATE TABLE plain (k int);
SELECT sys.enable_locking('t');

-- Unknown or malformed
SELECT 'é' FROM t /* WITH (ROWLOCK, UPDLOK) */;
SELECT FROM t /* WITH (SNAPSHOT) */;
SELECT FROM t /* PAGELOCK */;
SELECT FROM t /* UPDLOCK, FAST */;
SELECT FROM t /* WITH (UPDLOCK */;
SELECT FROM t /* WITH (UPDLOCK) for now */;
SELECT 1 \; SELECT FROM t /* WITH (UPDLOK) */;

-- In conflict
SELECT FROM t /* WITH (NOLOCK, UPDLOCK) */;
SELECT FROM t /* WITH (ROWLOCK) */ a /* WITH (TABLOCK) */;
UPDATE t /* WITH (NOLOCK) */ SET v = 1;
INSERT INTO t /* WITH (READPAST) */ VALUES (1, 1);
COPY t /* WITH (READCOMMITTEDLOCK) */ FROM '/dev/null';

-- Misplaced
SELECT FROM t WHERE k = 1 /* WITH (UPDLOCK) */;
SELECT FROM /* WITH (UPDLOCK) */ t;
SELECT FROM (TABLE t) AS s /* WITH (UPDLOCK) */;
SELECT FROM generate_series(1, 2) /* WITH (NOLOCK) */;
WITH c AS (TABLE t) SELECT FROM c /* WITH (UPDLOCK) */;
SELECT FROM t FOR UPDATE OF t /* WITH (READPAST) */;
TRUNCATE t /* WITH (TABLOCKX) */;
SELECT FROM t \; /* WITH (UPDLOCK) */;
SELECT (SELECT max(v) FROM t) ORDER BY (SELECT max(v) FROM t /* WITH (UPDLOCK) */);
SELECT FROM t /* SCROLL_LOCKS */;
DECLARE c CURSOR /* SCROLL_LOCK */ FOR TABLE t;
DECLARE c CURSOR /* UPDLOCK */ FOR TABLE t;

-- Stored without its comments
CREATE VIEW v AS SELECT * FROM t /* WITH (NOLOCK) */;
CREATE RECURSIVE VIEW v (k) AS SELECT k FROM t /* NOWAIT */;
CREATE SCHEMA s CREATE TABLE u (k int) CREATE VIEW v AS TABLE u /* WITH (NOLOCK) */;
CREATE MATERIALIZED VIEW v AS TABLE t /* WITH (NOLOCK) */;
CREATE RULE r AS ON INSERT TO plain DO ALSO (NOTIFY news; DELETE FROM t /* WITH (TABLOCK) */);
CREATE POLICY p ON plain USING (k IN (SELECT k FROM t /* WITH (NOLOCK) */));
CREATE POLICY p ON plain;
ALTER POLICY p ON plain WITH CHECK (k IN (SELECT k FROM t /* WITH (HOLDLOCK) */));
CREATE PROCEDURE p() BEGIN ATOMIC SELECT 1; DELETE FROM t /* WITH (TABLOCK) */; END;
CREATE FUNCTION f() RETURNS int RETURN (SELECT max(v) FROM t /* WITH (UPDLOCK) */);

-- The body of an SQL function is checked when it is created.
CREATE FUNCTION f() RETURNS int LANGUAGE sql AS 'SELECT v FROM t; /* WITH (UPDLOCK) */';

-- PL/pgSQL drops a comment that ends a query or an expression.
DO $$BEGIN PERFORM FROM t /* WITH (TABLOCKX) */; END$$;
\set VERBOSITY terse
DO $$DECLARE r t; BEGIN FOR r IN SELECT * FROM t /* WITH (UPDLOCK) */ LOOP END LOOP; END$$;
DO $$DECLARE x int; BEGIN x := v FROM t /* WITH (UPDLOCK) */; END$$;
DO $$DECLARE x int := v FROM t /* WITH (UPDLOCK) */; BEGIN END$$;
DO $$DECLARE copy CURSOR FOR TABLE t /* WITH (UPDLOCK) */; BEGIN END$$;
DO $$DECLARE c refcursor; BEGIN OPEN c FOR TABLE t /* NOWAIT */; END$$;
DO $$BEGIN IF count(*) > 0 FROM t /* WITH (UPDLOCK) */ THEN END IF; END$$;
DO $$BEGIN RAISE NOTICE '% %', count(*) FROM t /* WITH (UPDLOCK) */, 1; END$$;
CREATE FUNCTION f() RETURNS SETOF t LANGUAGE plpgsql AS 'BEGIN RETURN QUERY TABLE t /* WITH (UPDLOCK) */; END';
DO $$DECLARE x int; BEGIN SELECT v FROM t INTO x /* WITH (UPDLOCK) */; END$$;
DO $$BEGIN EXECUTE 'TABLE t' /* WITH (UPDLOCK) */; END$$;
DO $$BEGIN DELETE FROM t; /* WITH (TABLOCK) */ END$$;
DO $$DECLARE c CURSOR /* SCROLL_LOCKS */ FOR TABLE t; BEGIN END$$;
\set VERBOSITY default

-- A restore does not check bodies. Such a function is refused when it is called, until it is mended.
SET check_function_bodies = off;
CREATE PROCEDURE restored() LANGUAGE plpgsql AS 'BEGIN PERFORM FROM t /* WITH (TABLOCKX) */; END';
RESET check_function_bodies;
CALL restored();
CREATE OR REPLACE PROCEDURE restored() LANGUAGE plpgsql AS 'BEGIN PERFORM FROM t /* WITH (TABLOCKX) */ WHERE true; END';
CALL restored();

-- None of these is a hint, or one that locks.
SELECT FROM plain /* with care */ a /* NOLOCK is not safe here */ /*+ WITH (NOLOCK) */;
SELECT FROM plain /* WITH (INDEX(plain_k), FORCESEEK) */;
SELECT FROM t FOR UPDATE /* NOWAIT */;
BEGIN /* SERIALIZABLE */;
COMMIT;
CREATE TABLE options (k int) /* WITH (fillfactor = 70) */;
CREATE VIEW v /* WITH (security_barrier) */ AS SELECT k /* rowlocks */ FROM t /* WITH (NOEXPAND) */;
DO $$BEGIN ALTER TABLE options ADD UNIQUE (k) /* WITH (fillfactor = 70) */; PERFORM FROM t FOR SHARE /* NOWAIT */; END$$;
