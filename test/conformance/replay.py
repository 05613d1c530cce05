"""Plays the lines of one case."""

from __future__ import annotations

import re
import time
from collections import Counter
from contextlib import suppress

from libpq import Connection, Error, Result

from .case_files import Case
from .observer import DATABASE, PATIENCE_S, POLL_S, Mismatch, Observer

# A standstill where a result is due fails the case after this long. Until then a deadlock search may yet end it.
STUCK_S = 10

# PostgreSQL's level, then read_committed_snapshot and snapshot_isolation.
LEVELS = {
    "read uncommitted": ("read uncommitted", "off", "off"),
    "read committed": ("read committed", "off", "off"),
    "read committed snapshot": ("read committed", "on", "off"),
    "repeatable read": ("repeatable read", "off", "off"),
    "snapshot": ("repeatable read", "off", "on"),
    "serializable": ("serializable", "off", "off"),
}


def describe(outcome: Result | Error) -> str:
    return str(outcome) if isinstance(outcome, Error) else "; ".join(outcome.lines[:20]) or "none"


def items(expected: str) -> list[str]:
    return [] if expected == "none" else [item.strip() for item in expected.split(";")]


class Replay:
    def __init__(self, is_stock: bool) -> None:
        self.is_stock = is_stock
        self.observer = Observer(has_extension=not is_stock)
        self.clients: dict[str, Connection] = {}
        self.tokens: dict[str, str] = {}

    def client(self, name: str) -> Connection:
        if name not in self.clients:
            self.clients[name] = Connection(DATABASE)
        return self.clients[name]

    def play(self, line: str) -> None:
        action, _, expected = (part.strip() for part in line.partition(" ==> "))
        action = re.sub(r"@([A-Z])\b", lambda m: str(self.client(m[1]).pid), action)
        action = re.sub(r"@[a-z]+\b", lambda m: self.tokens.get(m[0], m[0]), action)
        if m := re.fullmatch(r"setup (.+)", action):
            self.observer.ask(m[1])
        elif m := re.fullmatch(r"enable (.+)", action):
            for table in [] if self.is_stock else m[1].split():
                self.observer.ask(f"SELECT sys.enable_locking('{table}')")
        elif m := re.fullmatch(r"begin ((?:[A-Z] )+)at (.+)", action):
            for name in m[1].split():
                self.begin(self.client(name), m[2])
        elif m := re.fullmatch(r"locks ([A-Z]) (\w+)", action):
            if not self.is_stock:
                self.expect_locks(self.client(m[1]), m[2], expected)
        elif m := re.fullmatch(r"([A-Z]): (.+)", action):
            self.client(m[1]).send(m[2])
            self.expect(self.client(m[1]), expected)
        elif m := re.fullmatch(r"([A-Z]) resumes", action):
            self.expect(self.client(m[1]), expected)
        elif m := re.fullmatch(r"([A-Z]) still waits", action):
            self.expect_wait(self.client(m[1]))
        elif m := re.fullmatch(r"([A-Z]) disconnects", action):
            self.disconnect(m[1])
        else:
            raise Mismatch("this is not a step")

    def begin(self, client: Connection, level: str) -> None:
        native, versioned_reads, snapshot = LEVELS[level]
        client.run(f"""SET default_transaction_isolation = '{native}';
                       SET mssql_locks.read_committed_snapshot = {versioned_reads};
                       SET mssql_locks.snapshot_isolation = {snapshot}""")
        client.run("BEGIN")

    def disconnect(self, name: str) -> None:
        client = self.clients.pop(name)
        client.close()
        self.observer.await_exit(client.pid)

    def is_at_standstill(self) -> bool:
        """Whether every client is idle or blocked, so that none is about to free what another waits for.

        One look is no snapshot: a client that runs on and blocks meanwhile may have freed one that was seen earlier.
        """
        busy = {client.pid for client in self.clients.values() if not client.has_finished()}
        return busy <= self.observer.blocked() and busy <= self.observer.blocked()

    def finishes(self, client: Connection, standstill_s: float) -> bool:
        """False once a standstill has lasted that long."""
        started = moved = time.monotonic()
        while not client.has_finished(POLL_S):
            if not self.is_at_standstill():
                moved = time.monotonic()
            elif time.monotonic() - moved >= standstill_s:
                return client.has_finished()
            if moved - started > PATIENCE_S:
                raise Mismatch("neither finished nor waiting for a lock")
        return True

    def expect_wait(self, client: Connection) -> None:
        if self.finishes(client, standstill_s=0):
            raise Mismatch(f"got {describe(client.outcome)}")

    def expect(self, client: Connection, expected: str) -> None:
        if expected == "waits":
            self.expect_wait(client)
        elif not self.finishes(client, STUCK_S):
            raise Mismatch("it waits")
        elif not self.accept(client, expected):
            raise Mismatch(f"got {describe(client.outcome)}")

    def accept(self, client: Connection, expected: str) -> bool:
        got = client.outcome
        if isinstance(got, Error):
            return expected == f"error {got.state}"
        if not expected:
            return True
        if re.fullmatch(r"@[a-z]+", expected):
            self.tokens[expected] = "".join(got.lines)
            return len(got.lines) == 1
        arrange = list if "ORDER BY" in client.sql else sorted
        return arrange(got.lines) == arrange(items(expected))

    def expect_locks(self, client: Connection, table: str, expected: str) -> None:
        if not client.has_finished():
            self.finishes(client, standstill_s=0)
        wanted: Counter[str] = Counter()
        for item in items(expected):
            lock, _, count = item.partition(" x")
            wanted[lock] += int(count or 1)
        held = self.observer.locks(client.pid, table)
        if wanted and "PAGE" not in expected:
            held = Counter({lock: count for lock, count in held.items() if "PAGE" not in lock})
        if held != wanted:
            raise Mismatch("got " + ("; ".join(f"{lock} x{count}" for lock, count in sorted(held.items())) or "none"))

    def close(self) -> None:
        """Leaves no backend behind. If one has crashed, this returns when the server has noticed and ended ours."""
        for client in self.clients.values():
            client.close()
        with suppress(Error):
            self.observer.end_other_backends()
            for client in self.clients.values():
                self.observer.await_exit(client.pid)
        self.observer.connection.close()


def failure_of(case: Case, is_stock: bool) -> str:
    """What went wrong, or nothing."""
    replay = Replay(is_stock)
    try:
        replay.observer.clear_database()
        for line in case.lines:
            try:
                replay.play(line.text)
            except (Mismatch, Error) as failure:
                return f"  line {line.number}: {line.text}\n  {failure}"
        return ""
    finally:
        replay.close()
