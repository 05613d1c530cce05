"""Hints through psycopg, with statements prepared in the server. Run by test/t/hint_psycopg.pl."""

import os
import time
import unittest
from concurrent.futures import ThreadPoolExecutor

import psycopg
from psycopg import errors

CLAIM = "SELECT balance FROM accounts /* WITH (UPDLOCK) */ WHERE id = %s"
KEY_LOCKS = """SELECT request_mode FROM sys.dm_tran_locks
               WHERE request_session_id = pg_backend_pid() AND resource_type = 'KEY'"""


def key_locks(connection):
    return [mode for (mode,) in connection.execute(KEY_LOCKS)]


class Hints(unittest.TestCase):
    def connect(self, **options):
        connection = psycopg.connect(os.environ["TEST_CONNECTION"], prepare_threshold=0, **options)
        self.addCleanup(connection.close)
        return connection

    def setUp(self):
        self.background = ThreadPoolExecutor(1)
        self.addCleanup(self.background.shutdown)
        self.monitor = self.connect(autocommit=True)
        self.first = self.connect(options="-c mssql_locks.deadlock_priority=LOW")
        self.second = self.connect()

    def await_blocked(self, pid, statement):
        waits = "SELECT FROM sys.dm_tran_locks WHERE request_session_id = %s AND request_status <> 'GRANT'"
        while self.monitor.execute(waits, [pid]).rowcount == 0:
            self.assertFalse(statement.done(), "the statement did not wait")
            time.sleep(0.002)

    def test_custom_generic_and_rebuilt_plans_keep_the_hint(self):
        for run in range(12):
            if run == 9:
                self.monitor.execute("ALTER TABLE accounts ALTER balance SET STATISTICS 50")
            self.first.execute(CLAIM, [1])
            self.assertEqual(key_locks(self.first), ["U"])
            self.first.commit()  # after a rollback, psycopg would prepare anew
        plans = "SELECT custom_plans > 0, generic_plans > 0, from_sql FROM pg_prepared_statements WHERE statement = %s"
        self.assertEqual(self.first.execute(plans, [CLAIM % "$1"]).fetchall(), [(True, True, False)])

    def test_an_unnamed_statement_keeps_the_hint(self):
        self.first.execute(CLAIM, [1], prepare=False, binary=True)
        self.assertEqual(key_locks(self.first), ["U"])

    def test_a_hint_stays_with_its_statement_in_a_pipeline(self):
        with self.first.pipeline():
            self.first.execute(CLAIM, [1])
            self.first.execute("SELECT balance FROM accounts WHERE id = %s", [2])
        self.assertEqual(key_locks(self.first), ["U"])

    def test_a_parameter_is_never_a_hint(self):
        self.first.execute("SELECT %s FROM accounts", ["accounts /* WITH (UPDLOCK) */"])
        self.assertEqual(key_locks(self.first), [])

    def test_a_named_cursor_keeps_the_hint(self):
        with self.first.cursor("claims") as cursor:
            cursor.execute(CLAIM, [2]).fetchall()
        self.assertEqual(key_locks(self.first), ["U"])

    def test_a_wrong_hint_is_a_syntax_error_at_its_position(self):
        statement = "SELECT 'é' FROM accounts /* WITH (ROWLOCK, UPDLOK) */"
        with self.assertRaises(errors.SyntaxError) as caught:
            self.first.execute(statement)
        self.assertEqual(int(caught.exception.diag.statement_position), statement.index("UPDLOK") + 1)

    def test_a_time_out_is_lock_not_available(self):
        self.first.execute(CLAIM, [1])
        with self.assertRaises(errors.LockNotAvailable):
            self.second.execute(CLAIM.replace("UPDLOCK", "UPDLOCK, NOWAIT"), [1])
        self.second.rollback()
        self.second.execute("SET mssql_locks.lock_timeout = 5")
        with self.assertRaises(errors.LockNotAvailable) as caught:
            self.second.execute(CLAIM, [1])
        self.assertIn("1222", caught.exception.diag.message_detail)

    def deadlock(self, run):
        """Has the first connection run a claim of both rows, while the second claims them the other way round."""
        self.attempts = 0

        def claim_both(connection):
            self.attempts += 1
            return [connection.execute(CLAIM, [account]).rowcount for account in (1, 2)]

        pid = self.first.info.backend_pid
        self.second.execute(CLAIM, [2])
        victim = self.background.submit(run, self.first, claim_both)
        self.await_blocked(pid, victim)
        self.second.execute(CLAIM, [1])
        self.second.commit()
        return victim.result()

    def test_a_victim_gets_deadlock_detected(self):
        with self.assertRaises(errors.DeadlockDetected) as caught:
            self.deadlock(lambda connection, work: work(connection))
        self.assertIn("1205", caught.exception.diag.message_detail)

    def test_the_recipe_retries(self):
        recipe = {}
        exec(os.environ["RETRY_RECIPE"], recipe)
        self.assertEqual(self.deadlock(recipe["run_with_retries"]), [1, 1])
        self.assertEqual(self.attempts, 2)

        self.second.execute(CLAIM, [1])
        with self.assertRaises(errors.LockNotAvailable):
            recipe["run_with_retries"](self.first, lambda c: c.execute("TABLE accounts /* WITH (XLOCK, NOWAIT) */"))


if __name__ == "__main__":
    unittest.main()
