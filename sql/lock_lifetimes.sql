\i test/lib/lock_helpers.sql
CREATE TABLE t (id int PRIMARY KEY);
INSERT INTO t SELECT generate_series(1, 5);
CREATE FUNCTION take(id int, mode text, owner text = 'TRANSACTION') RETURNS text
    RETURN sys.lock_acquire(sys.key_resource('t', id), mode, owner);
CREATE FUNCTION give_back(id int, owner text = 'TRANSACTION') RETURNS boolean
    RETURN sys.lock_release(sys.key_resource('t', id), owner);

-- Intent locks come unasked, and go with the last lock below them.
BEGIN;
SELECT take(1, 'S'), held();
SELECT take(2, 'U'), held();
SELECT take(2, 'X'), take(2, 'S'), held();
SELECT sys.lock_release(sys.object_resource('t')), give_back(3), give_back(1, 'SESSION');
SELECT give_back(2), give_back(2), held();
SELECT give_back(2), give_back(1), held();
-- A key that has no row has no page.
SELECT take(9, 'X'), held();
COMMIT;
SELECT held();

-- A table lock covers the same owner's rows, and stays for them when it is given back.
BEGIN;
SELECT sys.lock_acquire(sys.object_resource('t'), 'S'), take(1, 'S'), held();
SELECT sys.lock_release(sys.object_resource('t')), held();
SELECT give_back(1), held();
SELECT sys.lock_acquire(sys.object_resource('t'), 'S'), take(1, 'X'), take(2, 'S', 'SESSION'), held();
ROLLBACK;
SELECT held();
SELECT give_back(2, 'SESSION');

-- A HOBT covers nothing.
BEGIN;
SELECT sys.lock_acquire(sys.hobt_resource('t'), 'X'), take(1, 'X'), held();
COMMIT;

-- Owners do not block each other, and all but one outlast a failed transaction.
BEGIN;
SELECT take(9, 'X', owner) FROM unnest('{transaction,Session,CURSOR,SHARED_TRANSACTION_WORKSPACE,
                                         EXCLUSIVE_TRANSACTION_WORKSPACE}'::text[]) owner;
SELECT 1 / 0;
ROLLBACK;
SELECT request_owner_type FROM sys.dm_tran_locks WHERE resource_type = 'KEY' ORDER BY 1;
SELECT give_back(9, request_owner_type) FROM sys.dm_tran_locks WHERE resource_type = 'KEY';

-- Savepoints: new locks go, conversions and released savepoints' locks stay.
BEGIN;
SELECT take(1, 'S');
SAVEPOINT outermost;
SELECT take(1, 'X'), take(2, 'U');
SAVEPOINT released;
SELECT take(3, 'S');
RELEASE released;
SAVEPOINT innermost;
SELECT take(4, 'RangeS-S'), held();
ROLLBACK TO innermost;
SELECT held();
ROLLBACK TO outermost;
SELECT held();
DO $$BEGIN PERFORM take(5, 'U'); RAISE division_by_zero; EXCEPTION WHEN division_by_zero THEN PERFORM take(4, 'S'); END$$;
SELECT held();
COMMIT AND CHAIN;
SELECT held();
COMMIT;

-- A procedure's COMMIT ends them too.
DO $$BEGIN PERFORM take(1, 'X'); COMMIT; PERFORM take(9, 'S'); RAISE NOTICE '%', held(); END$$;

-- A session whose first lock ever is taken inside a savepoint.
\c
BEGIN;
SAVEPOINT outermost;
SAVEPOINT innermost;
SELECT take(1, 'X');
RELEASE innermost;
SAVEPOINT later;
SELECT take(2, 'S');
ROLLBACK TO later;
SELECT held();
ROLLBACK TO outermost;
SELECT held();
COMMIT;

-- PREPARE takes the transaction's locks from the session, and leaves it its own.
BEGIN;
SELECT take(1, 'X'), take(9, 'S', 'SESSION');
PREPARE TRANSACTION 'handed over';
SELECT held();
SELECT count(*) FROM sys.dm_tran_locks WHERE request_session_id = -2 AND resource_type = 'KEY';
COMMIT PREPARED 'handed over';
SELECT count(*) FROM sys.dm_tran_locks WHERE request_session_id = -2;
SELECT give_back(9, 'SESSION');

-- DISCARD ALL ends every owner's locks. The database's comes back with the next lock.
SELECT take(1, 'X', 'SESSION'), take(2, 'U', 'CURSOR'), sys.sp_getapplock('job', 'Shared', 'Session');
DISCARD PLANS;
SELECT count(*) FROM sys.dm_tran_locks WHERE request_session_id = sys.spid();
DISCARD ALL;
SELECT count(*) FROM sys.dm_tran_locks WHERE request_session_id = sys.spid();
SELECT take(1, 'S');
SELECT resource_type, request_mode FROM sys.dm_tran_locks WHERE request_session_id = sys.spid();

-- Whatever takes or gives back a lock keeps out of parallel plans.
SELECT proparallel, string_agg(DISTINCT proname, ' ' ORDER BY proname) FROM pg_proc
WHERE pronamespace = 'sys'::regnamespace AND proname ~ '^lock_(acquire|try|release|range|insert)$|applock'
GROUP BY 1 ORDER BY 1;
