\i test/lib/lock_helpers.sql
CREATE TABLE t (id int PRIMARY KEY, note text);
INSERT INTO t VALUES (1, 'a');
CREATE ROLE regress_clerk;
CREATE VIEW attempts AS
    SELECT outcome(expression) FROM unnest(ARRAY[
        $$sys.lock_acquire(sys.key_resource('t', 1), 'S')$$, $$sys.lock_try(sys.key_resource('t', 1), 'U')$$,
        $$sys.lock_range('t', 1, 1)$$, $$sys.lock_insert('t', 2)$$,
        $$sys.lock_acquire(sys.key_resource('t', 1), 'S')
          || (SELECT ' ' || resource_description FROM sys.dm_tran_locks WHERE resource_type = 'KEY')$$]) expression;
GRANT SELECT ON attempts TO regress_clerk;
\set attempt 'SET ROLE regress_clerk; TABLE attempts; RESET ROLE;'

-- No rights.
:attempt
-- A column that is not the key: the hash would give the key away.
GRANT SELECT (note) ON t TO regress_clerk;
:attempt
GRANT SELECT ON t TO regress_clerk;
:attempt
GRANT UPDATE ON t TO regress_clerk;
:attempt
ALTER TABLE t ENABLE ROW LEVEL SECURITY;
:attempt

-- Exactly the shared modes need no write privilege.
REVOKE UPDATE ON t FROM regress_clerk;
SET ROLE regress_clerk;
SELECT string_agg(mode, ' ') FROM unnest('{"NULL",Sch-S,Sch-M,S,U,X,IS,IU,IX,SIU,SIX,UIX,BU}'::text[]) mode
WHERE outcome(format($$sys.lock_acquire(sys.object_resource('t'), %L)$$, mode)) = mode;
SELECT string_agg(mode, ' ') FROM unnest('{RS-S,RS-U,RI-N,RI-S,RI-U,RI-X,RX-S,RX-U,RX-X}'::text[]) mode
WHERE outcome(format($$sys.lock_acquire(sys.end_key_resource('t'), %L)$$, mode)) NOT LIKE '42501%';

-- A whole table or partition needs the rights of LOCK TABLE.
RESET ROLE;
CREATE VIEW whole_modes AS
    SELECT resource, string_agg(mode, ' ' ORDER BY n) FILTER (WHERE outcome(format('sys.lock_try(sys.%s_resource(''t''), %L)', resource, mode)) = 'true')
    FROM unnest('{object,hobt}'::text[]) resource,
         unnest('{Sch-S,Sch-M,S,U,X,IS,IU,IX,SIU,SIX,UIX,BU}'::text[]) WITH ORDINALITY AS m (mode, n)
    GROUP BY 1 ORDER BY 1;
GRANT SELECT ON whole_modes TO regress_clerk;
\set attempt 'SET ROLE regress_clerk; TABLE whole_modes; RESET ROLE; REVOKE ALL ON t FROM regress_clerk;'
REVOKE ALL ON t FROM regress_clerk;
GRANT SELECT (id), INSERT (id), UPDATE (id) ON t TO regress_clerk;
:attempt
GRANT INSERT ON t TO regress_clerk;
:attempt
GRANT DELETE ON t TO regress_clerk;
:attempt
SET ROLE regress_clerk;

-- What belongs to no table needs the database's owner, and the limits a superuser.
SELECT outcome($$sys.lock_acquire(sys.resource('DATABASE'), 'X')$$);
SET mssql_locks.max_locks_per_session = 1000000;
SET mssql_locks.escalation_threshold = 1000000;
SET mssql_locks.escalation_interval = 1000000;
RESET ROLE;
ALTER DATABASE regression OWNER TO regress_clerk;
SET ROLE regress_clerk;
SELECT outcome($$sys.lock_acquire(sys.resource('FILE', '1'), 'X')$$);
RESET ROLE;

ALTER DATABASE regression OWNER TO CURRENT_USER;
DROP OWNED BY regress_clerk;
DROP ROLE regress_clerk;
