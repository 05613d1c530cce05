"""A client of the load, which runs random transactions and records those that commit."""

from __future__ import annotations

import time
from random import Random

from libpq import Error, Result

from . import reads
from .author import Author
from .connection import Connection, inlined
from .levels import Promise
from .records import Snapshot, Step, Transaction
from .rounds import Round
from .tables import Table

DEADLOCK, UPDATE_CONFLICT, DUPLICATE, BROKEN_REFERENCE = "40P01", "40001", "23505", "23503"
ENDINGS = {DEADLOCK: "deadlocks", UPDATE_CONFLICT: "update conflicts", DUPLICATE: "duplicates",
           BROKEN_REFERENCE: "broken references"}
PLANNER_SWITCHES = ["enable_hashjoin", "enable_mergejoin", "enable_nestloop", "enable_sort"]


def run_client(connection: Connection, rng: Random, now: Round) -> None:
    settings = {switch: rng.random() < 0.75 for switch in PLANNER_SWITCHES}
    settings["plan_cache_mode"] = rng.choice(["auto", "force_generic_plan", "force_generic_plan", "force_custom_plan"])
    connection.run("; ".join(f"SET {name} = {value}" for name, value in settings.items()))
    connection.limit_prepared()
    while now.is_running():
        attempt = Attempt(connection, rng, now)
        try:
            attempt.run()
        except Error as error:
            if attempt.may_end_in(error):
                now.history.events.append(ENDINGS[error.state])
            elif now.mode.enables_tables:
                script = "".join(f"\n     {sql}" for sql in attempt.record.script)
                now.history.errors.append(f"{error}\n  in a {attempt.level.name} transaction, after:{script}")
            connection.run("ROLLBACK")


class Attempt:
    """One transaction, while it runs. Its pauses only widen the windows in which a fault would show."""

    def __init__(self, connection: Connection, rng: Random, now: Round) -> None:
        self.connection, self.rng, self.now = connection, rng, now
        self.level = rng.choice(now.mode.levels)
        self.record = Transaction(self.level, self.chance(now.optimized_share))
        self.prepares = self.chance(now.prepared_share)
        self.table: Table | None = None  # of the latest statement

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def may_end_in(self, error: Error) -> bool:
        if error.state == UPDATE_CONFLICT:
            return self.level.promise is Promise.SNAPSHOT
        if error.state == BROKEN_REFERENCE:
            return any(rule.may_refuse for rule in self.table.rules)
        return error.state in ENDINGS

    def run(self) -> None:
        self.begin()
        if self.chance(self.now.style.pause_share):
            time.sleep(0.02)  # its snapshot grows out of date
        for _ in range(self.rng.randint(1, self.now.style.most_steps)):
            if self.level.promise in (Promise.SERIAL, Promise.SNAPSHOT) and self.chance(0.05):
                self.record.steps += self.with_cursor()
            elif self.chance(0.12):
                self.record.steps += self.with_savepoint()
            else:
                self.record.steps += self.statements(1)
        if self.chance(self.now.style.pause_share):
            time.sleep(0.003)  # others get past a lock that is missing
        if self.chance(0.06):
            self.end("ROLLBACK")
        else:
            self.commit()

    def begin(self) -> None:
        settings = self.now.variant.settings
        if self.record.is_optimized:
            settings += "SET LOCAL mssql_locks.optimized_locking = on;"
        opening = f"{self.level.begin}; {settings} SELECT nextval('ticket'), pg_current_snapshot()"
        start, snapshot = self.connection.run(opening).lines[0].split("|")
        self.record.start, self.record.snapshot = int(start), Snapshot.parse(snapshot)

    def commit(self) -> None:
        closing = "SELECT nextval('ticket'), coalesce(pg_current_xact_id_if_assigned(), '0')"
        self.record.ticket, self.record.xid = map(int, self.connection.run(closing).lines[0].split("|"))
        if self.chance(self.now.style.pause_share):
            time.sleep(0.003)  # those who begin now must wait for its changes
        self.end("COMMIT")
        self.now.history.committed.append(self.record)
        self.now.history.events += ["optimized"] * self.record.is_optimized

    def end(self, command: str) -> None:
        if not self.chance(self.now.two_phase_share):
            self.send(command)
            return
        name = f"'history {self.record.start}'"
        self.send(f"PREPARE TRANSACTION {name}")
        if self.chance(0.2):
            time.sleep(0.003)  # others get past a lock that has not been handed over
        self.send(f"{command} PREPARED {name}")
        self.now.history.events.append("in two phases")

    def send(self, sql: str) -> Result:
        self.record.script.append(sql)
        return self.connection.run(inlined(sql))

    def author(self, is_in_cursor: bool = False) -> Author:
        now = self.now
        self.table = self.rng.choice(now.family if self.chance(0.9) else now.all_tables)
        return Author(self.rng, self.level, self.table, now.all_tables, now.style.domains, is_in_cursor)

    def statements(self, count: int) -> list[Step]:
        return [self.statement() for _ in range(count)]

    def statement(self) -> Step:
        script = self.record.script
        step = self.now.style.step(self.author(), is_first=not script)
        step.script_line = len(script)
        if step.copy_data:
            script.append(f"{step.sql} {step.copy_data}")
            step.result = self.connection.copy(step.sql, step.copy_data)
        elif self.prepares:
            script.append(f"(prepared) {step.sql}")
            step.result = self.connection.run_prepared(step.sql)
        else:
            step.result = self.send(step.sql)
        return step

    def with_cursor(self) -> list[Step]:
        """A cursor sees nothing that its owner does later, so it is judged ahead of that."""
        step = self.rng.choice([reads.read, reads.read_in_order])(self.author(is_in_cursor=True))
        step.script_line = len(self.record.script)
        first = self.send(f"DECLARE c NO SCROLL CURSOR FOR {step.sql}; FETCH {self.rng.randint(1, 3)} c")
        meanwhile = self.statements(self.rng.randint(1, 2))
        step.result = Result(first.lines + self.send("FETCH ALL c").lines, 0)
        self.send("CLOSE c")
        return [step, *meanwhile]

    def with_savepoint(self) -> list[Step]:
        """A rollback frees the locks of its reads too, so those are not judged either."""
        self.send("SAVEPOINT s")
        try:
            steps = self.statements(self.rng.randint(1, 2))
            if self.chance(0.3):
                self.send("RELEASE s")
                return steps
        except Error as error:
            if error.state == DEADLOCK or not self.may_end_in(error):
                raise
        self.send("ROLLBACK TO s")
        return []
