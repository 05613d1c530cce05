-- Enabling a schema, and finding what a port has forgotten

CREATE FUNCTION sys.enable_locking_in_schema(schema regnamespace, lock_escalation text = 'TABLE') RETURNS bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'mssql_locks_enable_locking_in_schema';

CREATE FUNCTION sys.mssql_locks_audit_routine(routine oid, OUT problem text, OUT plain_table oid) RETURNS SETOF record
    LANGUAGE c STABLE STRICT PARALLEL RESTRICTED ROWS 1 AS 'MODULE_PATHNAME', 'mssql_locks_audit_routine';
CREATE FUNCTION sys.mssql_locks_audit_view(view_oid oid, OUT problem text, OUT plain_table oid) RETURNS SETOF record
    LANGUAGE c STABLE STRICT PARALLEL RESTRICTED ROWS 1 AS 'MODULE_PATHNAME', 'mssql_locks_audit_view';
CREATE FUNCTION sys.mssql_locks_orders_prefixes(collation_oid oid) RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'mssql_locks_orders_prefixes';

-- It reads the catalogs alone, so it waits for no table. Objects below OID 16384 are PostgreSQL's own.
CREATE VIEW sys.lock_advice AS
WITH RECURSIVE enabled AS (
    SELECT tgrelid AS oid FROM pg_trigger WHERE tgfoid = 'sys.mssql_locks_guard()'::regprocedure
), named AS NOT MATERIALIZED (
    SELECT c.oid, c.relkind, c.relispartition, format('%I.%I', n.nspname, c.relname) AS name
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid >= 16384 AND c.relpersistence <> 't'
), audit AS (
    SELECT format('%I.%I', n.nspname, p.proname) AS name, a.*
    FROM pg_proc p
    JOIN pg_namespace n ON n.oid = p.pronamespace
    CROSS JOIN sys.mssql_locks_audit_routine(p.oid) a
    WHERE p.oid >= 16384 AND p.prolang IN (SELECT oid FROM pg_language WHERE lanname IN ('sql', 'plpgsql'))
    UNION ALL
    SELECT v.name, a.* FROM named v CROSS JOIN sys.mssql_locks_audit_view(v.oid) a WHERE v.relkind = 'v'
), foreign_key AS (
    -- One that is NOT ENFORCED has no triggers, and reads nothing.
    SELECT conrelid, confrelid, conkey FROM pg_constraint k
    WHERE contype = 'f' AND conparentid = 0 AND EXISTS (SELECT FROM pg_trigger WHERE tgconstraint = k.oid)
), wanted (oid) AS (
    SELECT plain_table FROM audit WHERE plain_table IS NOT NULL
    UNION SELECT confrelid FROM foreign_key WHERE conrelid IN (TABLE enabled)
    UNION SELECT conrelid FROM foreign_key WHERE confrelid IN (TABLE enabled)
), ancestor (oid) AS (
    TABLE wanted
    UNION
    SELECT i.inhparent FROM ancestor JOIN named t USING (oid) JOIN pg_inherits i ON i.inhrelid = t.oid
    WHERE t.relispartition
), seekable AS (
    SELECT i.*, m.amname
    FROM pg_index i
    JOIN pg_class c ON c.oid = i.indexrelid
    JOIN pg_am m ON m.oid = c.relam
    WHERE m.amname IN ('btree', 'hash') AND i.indisvalid AND i.indpred IS NULL AND i.indrelid IN (TABLE enabled)
), leading_text AS (
    SELECT i.indrelid, a.attname, o.opcintype, l.collisdeterministic,
           f.opfname LIKE '%pattern_ops' OR sys.mssql_locks_orders_prefixes(l.oid) AS serves_like
    FROM seekable i
    JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0]
    JOIN pg_opclass o ON o.oid = i.indclass[0]
    JOIN pg_opfamily f ON f.oid = o.opcfamily
    JOIN pg_collation l ON l.oid = i.indcollation[0]
    WHERE i.amname = 'btree' AND o.opcintype IN ('text'::regtype, 'bpchar'::regtype)
), advice (rank, object, problem, remedy) AS (
    SELECT 1, t.name, 'not enabled', format('SELECT sys.enable_locking(%L)', t.name)
    FROM ancestor JOIN named t USING (oid)
    WHERE NOT t.relispartition AND t.oid NOT IN (TABLE enabled)
    UNION
    SELECT CASE problem WHEN 'bad hint' THEN 2 ELSE 3 END, name, problem, NULL FROM audit WHERE plain_table IS NULL
    UNION
    SELECT 4, t.name, 'unindexed foreign key',
           format('CREATE INDEX ON %s (%s)', t.name,
                  (SELECT string_agg(quote_ident(a.attname), ', ' ORDER BY array_position(k.conkey, a.attnum))
                   FROM pg_attribute a WHERE a.attrelid = t.oid AND a.attnum = ANY (k.conkey)))
    FROM foreign_key k
    JOIN named t ON t.oid = k.conrelid
    -- An index serves if it begins with the key's columns, in any order, or is unique on some of them.
    WHERE t.oid IN (TABLE enabled)
      AND NOT EXISTS (SELECT FROM seekable i
                      WHERE i.indrelid = t.oid AND (i.indnkeyatts >= cardinality(k.conkey) OR i.indisunique)
                        AND (i.indkey::smallint[])[0:least(i.indnkeyatts, cardinality(k.conkey)) - 1] <@ k.conkey)
    UNION
    SELECT 5, t.name, 'prefix search scans',
           format('CREATE INDEX ON %s (%I %s)', t.name, x.attname,
                  CASE WHEN NOT bool_and(x.collisdeterministic) THEN 'COLLATE pg_catalog."C"'
                       WHEN x.opcintype = 'text'::regtype THEN 'text_pattern_ops' ELSE 'bpchar_pattern_ops' END)
    FROM leading_text x
    JOIN named t ON t.oid = x.indrelid
    WHERE NOT t.relispartition
    GROUP BY t.name, x.attname, x.opcintype
    HAVING NOT bool_or(x.serves_like)
)
SELECT object, problem, remedy FROM advice ORDER BY rank, object, remedy;

GRANT SELECT ON sys.lock_advice TO PUBLIC;

