"""The tables as they must be after each transaction in the order of the tickets, with their rows' past."""

from __future__ import annotations

from collections import defaultdict
from operator import attrgetter
from typing import TYPE_CHECKING, Callable, Iterable, NamedTuple

from .anomalies import Anomaly
from .levels import Promise
from .records import Snapshot, Step, Transaction
from .rows import Row, text

if TYPE_CHECKING:
    from .tables import Table

Contents = dict[str, dict[int, Row]]  # by table and uid


class Change(NamedTuple):
    old: Row | None
    new: Row | None


class Write(NamedTuple):
    writer: Transaction
    step: Step
    old: Row | None
    new: Row | None


class Model:
    def __init__(self, tables: list[Table], contents: Contents) -> None:
        self.tables = {table.name: table for table in tables}
        self.current = contents
        self.writes: dict[str, dict[int, list[Write]]] = defaultdict(dict)  # by table and uid, oldest first
        self.moved: dict[int, Transaction] = {}  # who last changed a row in anything but v

    def begin(self, transaction: Transaction) -> None:
        self.transaction = transaction
        self.promise = transaction.level.promise
        self.held: set[int] = set()  # rows that it is known to have locked

    def check(self, step: Step) -> None:
        self.step = step
        # What the step reads, if not the current rows. A step that has a snapshot of its own sets it.
        self.snapshot = self.transaction.snapshot if self.promise is Promise.SNAPSHOT else None
        step.check(self, step.result)

    # Reading

    def where(self, table: Table, test: Callable[[Row], bool]) -> list[Row]:
        """The rows that the running step finds."""
        rows = self._as_of(self.snapshot, table) if self.snapshot else self.current[table.name].values()
        return list(filter(test, rows))

    def must_be_found(self, row: Row) -> bool:
        is_exact = self.promise is Promise.SERIAL or self.snapshot is not None
        mover = self.moved.get(row.uid)
        if is_exact or row.uid in self.held or mover is None:
            return True
        # A search that locks after qualification does not wait for a mover that has its ticket and has yet to commit.
        if self.transaction.is_optimized and self.promise is Promise.STATEMENT_SNAPSHOT:
            return self.transaction.snapshot.includes(mover.xid)
        return mover.ticket < self.transaction.start

    def recent_versions(self, table: Table, uid: int) -> list[Row | None]:
        """The row's committed states since the transaction began, and the one that it has now."""
        versions = [self.current[table.name].get(uid)]
        writes = self.writes[table.name].get(uid, [])
        for earlier, write in zip([None, *writes], writes):
            is_writers_first = earlier is None or earlier.writer is not write.writer
            if is_writers_first and write.writer.ticket > self.transaction.start:
                versions.append(write.old)
        return versions

    def clash(self, table: Table, row: Row, keys: list[tuple[str, ...]]) -> Row | None:
        """Another current row that has one of these keys of the row's."""
        for key in keys:
            key_of = attrgetter(*key)
            if (wanted := key_of(row)) is not None:
                for other in self.current[table.name].values():
                    if key_of(other) == wanted and other.uid != row.uid:
                        return other
        return None

    def last_write(self, uid: int) -> Write | None:
        return next((writes[uid][-1] for writes in self.writes.values() if uid in writes), None)

    def _sees(self, snapshot: Snapshot, write: Write) -> bool:
        return write.writer is self.transaction or snapshot.includes(write.writer.xid)

    def _as_of(self, snapshot: Snapshot, table: Table) -> Iterable[Row]:
        rows: dict[int, Row | None] = dict(self.current[table.name])
        for uid, writes in self.writes[table.name].items():
            for write in reversed(writes):
                if self._sees(snapshot, write):
                    break
                rows[uid] = write.old
        return filter(None, rows.values())

    # Writing

    def apply(self, table: Table, changes: list[Change]) -> None:
        """Makes one statement's changes, and then does what its constraints and AFTER triggers do."""
        for change in changes:
            self._write(table, *change)
        for _, new in changes:
            if new and (other := self.clash(table, new, table.keys)):
                raise Anomaly(f"no unique violation between {text(*new)} and {text(*other)}", [other.uid], True)
        for rule in table.rules if changes else []:
            rule.after_statement(self, table, changes)

    def _write(self, table: Table, old: Row | None, new: Row | None) -> None:
        uid = (old or new).uid
        writes = self.writes[table.name].setdefault(uid, [])
        if self.promise is Promise.SNAPSHOT and writes and not self._sees(self.transaction.snapshot, writes[-1]):
            raise Anomaly(f"overwrote a change to row {uid} that is newer than its snapshot", [uid], True)
        writes.append(Write(self.transaction, self.step, old, new))
        if new:
            self.current[table.name][uid] = new
        else:
            del self.current[table.name][uid]
        if not (old and new and old._replace(v=new.v) == new):
            self.moved[uid] = self.transaction
        self.held.add(uid)
