"""What the load records, for the verdict to replay."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Callable, NamedTuple

from libpq import Result

from .levels import Level

if TYPE_CHECKING:
    from .model import Model


class Snapshot(NamedTuple):
    horizon: int  # the first transaction id that had not ended
    running: frozenset[int]

    @staticmethod
    def parse(line: str) -> Snapshot:
        """Reads the result of pg_current_snapshot()."""
        _, horizon, running = line.split(":")
        return Snapshot(int(horizon), frozenset(int(xid) for xid in running.split(",") if xid))

    def includes(self, xid: int) -> bool:
        return xid < self.horizon and xid not in self.running


@dataclass
class Step:
    """A statement, and the check that judges its result and applies its changes to the model."""

    sql: str
    check: Callable[[Model, Result], None]
    copy_data: str = ""
    result: Result | None = None
    script_line: int = 0


@dataclass
class Transaction:
    level: Level
    is_optimized: bool = False
    start: int = 0  # a ticket drawn before its first statement
    ticket: int = 0
    xid: int = 0
    snapshot: Snapshot | None = None  # as of its start
    steps: list[Step] = field(default_factory=list)  # without those that a savepoint took back
    script: list[str] = field(default_factory=list)  # all that it sent, for the reader of a report


@dataclass
class History:
    """Of one round. All its threads append to it."""

    committed: list[Transaction] = field(default_factory=list)
    events: list[str] = field(default_factory=list)  # to be counted, such as "deadlocks"
    errors: list[str] = field(default_factory=list)  # that nothing excuses
    ddl: list[str] = field(default_factory=list)
