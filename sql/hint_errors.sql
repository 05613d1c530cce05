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
SELECT FROM t FOR UPDATE OF t /* WITH (READPAST) */;
TRUNCATE t /* WITH (TABLOCKX) */;
SELECT FROM t \; /* WITH (UPDLOCK) */;
SELECT (SELECT max(v) FROM t) ORDER BY (SELECT max(v) FROM t /* WITH (UPDLOCK) */);
SELECT FROM t /* SCROLL_LOCKS */;
DECLARE c CURSOR /* SCROLL_LOCK */ FOR TABLE t;
DECLARE c CURSOR /* UPDLOCK */ FOR TABLE t;

-- TABLE HINT
/* TABLE HINT (u, UPDLOCK) */ SELECT FROM t;
/* TABLE HINT (other.t, UPDLOCK) */ SELECT FROM public.t;
SELECT /*+ TABLE HINT (t, UPDLOK) */ FROM t;
SELECT FROM t -- OPTION (TABLE HINT (t, UPDLOCK
;
/* TABLE HINT (t, NOLOCK) */ SELECT FROM t /* WITH (HOLDLOCK) */;
/* TABLE HINT (t, NOLOCK) */ DELETE FROM t;
/* TABLE HINT (t, UPDLOCK) */ TRUNCATE t;
SELECT FROM t /* is claimed with TABLE HINT (t, UPDLOCK) */;

-- On the name of a WITH query or a view
WITH c AS (TABLE t) SELECT FROM c a /* WITH (NOLOCK) */, c b;
WITH c AS (DELETE FROM t RETURNING k) SELECT FROM c /* WITH (UPDLOCK) */;
WITH RECURSIVE c AS (TABLE t UNION SELECT * FROM c /* WITH (UPDLOCK) */) TABLE c;
WITH c AS (TABLE t /* WITH (NOLOCK) */) SELECT FROM c /* WITH (HOLDLOCK) */;
CREATE VIEW roomless AS TABLE t /* WITH (NOLOCK, INDEX(a_name_that_is_much_too_long_to_fit_into_any_alias)) */;
CREATE VIEW garbled AS SELECT FROM t "mssql(NOLOK) t";
TABLE garbled;

-- Stored without its comments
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

-- PL/pgSQL drops these comments, and no statement can take them.
\set VERBOSITY terse
DO $$DECLARE c CURSOR (m int, n int) FOR SELECT n; BEGIN FOR r IN c (n := max(v) FROM t /* WITH (UPDLOCK) */, m := 1) LOOP END LOOP; END$$;
DO $$BEGIN PERFORM FROM t; /* TABLE HINT (t, UPDLOCK) */ END$$;
DO $$BEGIN /* TABLE HINT (t, UPDLOCK) */ PERFORM 1; PERFORM FROM t; END$$;
DO $$BEGIN /* TABLE HINT (t, UPDLOCK) */ COPY t TO '/dev/null'; END$$;
CREATE FUNCTION f() RETURNS SETOF t LANGUAGE plpgsql AS 'BEGIN RETURN QUERY TABLE t /* WITH (UPDLOK) */; END';
DO $$DECLARE x int; BEGIN SELECT v FROM t INTO x /* WITH (UPDLOCK) */; END$$;
DO $$BEGIN EXECUTE 'TABLE t' /* WITH (UPDLOCK) */; END$$;
DO $$BEGIN DELETE FROM t; /* WITH (TABLOCK) */ END$$;
DO $$DECLARE c CURSOR /* SCROLL_LOCKS */ FOR TABLE t; BEGIN END$$;
\set VERBOSITY default

-- A restore does not check bodies. Such a function is refused when it is called, until it is mended.
SET check_function_bodies = off;
CREATE PROCEDURE restored() LANGUAGE plpgsql AS 'BEGIN PERFORM FROM t; /* WITH (TABLOCKX) */ END';
RESET check_function_bodies;
CALL restored();
CREATE OR REPLACE PROCEDURE restored() LANGUAGE plpgsql AS 'BEGIN PERFORM FROM t /* WITH (TABLOCKX) */; END';
CALL restored();

-- None of these is a hint, or one that locks.
SELECT FROM plain /* with care */ a /* NOLOCK is not safe here */ /*+ WITH (NOLOCK) */;
SELECT FROM plain /* WITH (INDEX(plain_k), FORCESEEK) */;
SELECT FROM t FOR UPDATE /* NOWAIT */;
SELECT k /* with (tax) */ FROM plain -- padlock
WHERE true -- WITH (UPDLOCK) became FOR UPDATE
/* [9996 - Severity CRITICAL - Not converted.] OPTION (RECOMPILE) WITH (TABLOCKX) */ /* a table hint (or two) */;
DO $$DECLARE x int /* with (tax) */; BEGIN x := 1 /* WITH (UPDLOCK) is gone */; PERFORM k /* with (tax) */ FROM t; END$$;
BEGIN /* SERIALIZABLE */;
COMMIT;
CREATE TABLE options (k int) /* WITH (fillfactor = 70) */;
CREATE VIEW v /* WITH (security_barrier) */ AS SELECT k /* rowlocks */ FROM t /* WITH (NOEXPAND) */;
DO $$BEGIN ALTER TABLE options ADD UNIQUE (k) /* WITH (fillfactor = 70) */; PERFORM FROM t FOR SHARE /* NOWAIT */; END$$;
