"""Watches the server from a connection of its own: who waits, who holds what, and who has gone."""

from __future__ import annotations

import time
from collections import Counter
from typing import Callable

import libpq

DATABASE = "mssql_locks_conformance"
PATIENCE_S = 60  # only a failure takes this long
POLL_S = 0.002

LOCKS = """
SELECT concat_ws(' ', CASE WHEN p.index_id > 1 THEN 'index-' ELSE '' END || l.resource_type, l.request_mode,
                 nullif(l.request_status, 'GRANT'))
FROM sys.dm_tran_locks l
LEFT JOIN sys.partitions p ON p.hobt_id = l.resource_associated_entity_id
WHERE l.request_session_id = {pid}
  AND coalesce(p.object_id::bigint, l.resource_associated_entity_id) = '{table}'::regclass::oid::bigint
"""


class Mismatch(Exception):
    """The server did something other than what the case expects."""


def wait_until(what: str, is_so: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not is_so():
        if time.monotonic() > deadline:
            raise Mismatch(f"gave up waiting until {what}")
        time.sleep(POLL_S)


class Observer:
    def __init__(self, has_extension: bool) -> None:
        wait_until("the server has recovered", lambda: not libpq.is_recovering())
        self.connection = libpq.Connection(DATABASE, statement_timeout=f"{PATIENCE_S}s")
        self.has_extension = has_extension

    def ask(self, sql: str) -> list[str]:
        return self.connection.run(sql).lines

    def blocked(self) -> set[int]:
        """The backends that sleep on a lock.

        One that has been granted its lock shows as waiting until it wakes, so the lock managers have the last word.
        """
        is_queued = "pg_blocking_pids(pid) <> '{}'"
        if self.has_extension:
            is_queued += " OR pid IN (SELECT request_session_id FROM sys.dm_tran_locks WHERE request_status <> 'GRANT')"
        sleepers = "SELECT pid FROM pg_stat_get_activity(NULL) WHERE wait_event_type = 'Lock'"
        return set(map(int, self.ask(f"{sleepers} AND ({is_queued})")))

    def locks(self, pid: int, table: str) -> Counter[str]:
        return Counter(self.ask(LOCKS.format(pid=pid, table=table)))

    def await_exit(self, pid: int) -> None:
        """A backend leaves pg_stat_activity before it gives up its session's locks."""
        traces = f"SELECT FROM pg_stat_get_activity({pid}) UNION ALL SELECT FROM pg_locks WHERE pid = {pid}"
        if self.has_extension:
            traces += f" UNION ALL SELECT FROM sys.dm_tran_locks WHERE request_session_id = {pid}"
        wait_until(f"backend {pid} has gone", lambda: not self.ask(traces))

    def end_other_backends(self) -> None:
        others = f"""SELECT pid FROM pg_stat_activity
                     WHERE datname = '{DATABASE}' AND backend_type = 'client backend' AND pid <> pg_backend_pid()"""
        for pid in self.ask(others):
            self.ask(f"SELECT pg_terminate_backend({pid})")
            self.await_exit(int(pid))

    def clear_database(self) -> None:
        self.end_other_backends()
        for name in self.ask(f"SELECT quote_literal(gid) FROM pg_prepared_xacts WHERE database = '{DATABASE}'"):
            self.ask(f"ROLLBACK PREPARED {name}")
        self.ask("DROP SCHEMA public CASCADE; CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC")
