\i test/lib/lock_helpers.sql
SET search_path = public, sys;
\set VERBOSITY terse

-- A transaction must be open to own one. Inside a function or block, one is.
SELECT sp_getapplock('job', 'Exclusive');
SELECT applock_mode('public', 'job');
DO $$BEGIN RAISE NOTICE '% %', sp_getapplock('job', 'Exclusive'), applock_mode('public', 'job'); END$$;
CREATE FUNCTION guarded() RETURNS int RETURN sp_getapplock('job', 'Exclusive');
SELECT guarded();

-- Modes merge, and do not weaken before the last release. Each owner counts for itself.
BEGIN;
SELECT sp_getapplock('job', 'shared '), sp_getapplock('job', 'IntentExclusive'), applock_mode('public', 'job');
SELECT sp_getapplock('job', 'Update'), applock_mode('public', 'job'), applock_mode('public', 'job', 'Session');
SELECT applock_test('public', 'job', 'Exclusive'), sp_getapplock('job', 'Exclusive', 'SESSION');
SELECT sp_releaseapplock('job'), sp_releaseapplock('job'), applock_mode('public', 'job', NULL);
SELECT sp_releaseapplock('job'), applock_mode('public', 'job');
SELECT sp_releaseapplock('job');
-- A rollback to a savepoint frees none.
SAVEPOINT attempt;
SELECT sp_getapplock('other', 'Shared');
ROLLBACK TO attempt;
SELECT held();
ROLLBACK;
SELECT held();
SELECT sp_releaseapplock('job', 'Session');

-- Names are compared exactly, on their first 255 characters.
BEGIN;
SELECT count(sp_getapplock(name, 'Shared')) FROM unnest(ARRAY['a', 'A', 'a ', '', repeat('é', 255) || 'x',
    repeat('é', 255) || 'y', repeat('é', 254) || 'x']) name;
SELECT regexp_replace(resource_description, '\([0-9a-f]{8}\)$', '(hash)'), request_reference_count
FROM dm_tran_locks WHERE resource_type = 'APPLICATION' ORDER BY 1, 2;

-- A bad call warns and leaves the transaction running. The two functions raise an error.
SELECT sp_getapplock(NULL, 'Shared');
SELECT sp_getapplock('job', 'SharedIntentExclusive');
SELECT sp_getapplock('job', NULL);
SELECT sp_getapplock('job', 'Shared', NULL);
SELECT sp_getapplock('job', 'Shared', 'Cursor');
SELECT sp_getapplock('job', 'Shared', locktimeout => -2);
SELECT sp_getapplock('job', 'Shared', dbprincipal => NULL);
SELECT sp_getapplock('job', 'Shared', dbprincipal => 'nobody');
SELECT outcome($$applock_test('public', 'job', 'X')$$);
SELECT outcome($$applock_mode('public', NULL)$$);
COMMIT;

-- Each principal has names of its own, for its members only.
BEGIN;
CREATE ROLE regress_team;
CREATE ROLE regress_member IN ROLE regress_team;
SELECT sp_getapplock('job', 'Shared', dbprincipal => 'dbo'), applock_mode(current_user, 'job'), applock_mode('public', 'job');
SET ROLE regress_member;
SELECT sp_getapplock('job', 'Update', dbprincipal => 'regress_team'), applock_mode('regress_member', 'job');
SELECT sp_getapplock('job', 'Shared', dbprincipal => 'dbo');
ROLLBACK;
