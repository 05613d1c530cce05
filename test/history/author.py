"""What a random statement is made from: its table and level, and random values as SQL."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from random import Random
from typing import TYPE_CHECKING

from .connection import parameter
from .levels import Level
from .rows import FIRST_UID, NULL_SHARES, TYPES, Domains, Row

if TYPE_CHECKING:
    from .tables import Table

uids = itertools.count(FIRST_UID)


@dataclass
class Author:
    """The functions of conditions.py, reads.py and writes.py take one. The statement calls its table x."""

    rng: Random
    level: Level
    table: Table
    all_tables: list[Table]
    domains: Domains
    is_in_cursor: bool = False

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def pick(self, *choices):
        return self.rng.choice(choices)

    def source(self, table: Table | None = None, alias: str = "x") -> str:
        table = table or self.table
        reference = f"{table.name} AS {alias}"
        if not self.level.has_hints:
            return reference
        mode = self.pick("", "", "", "UPDLOCK, ", "UPDLOCK, ", "XLOCK, ")
        (granularity,) = self.rng.choices(["", "PAGLOCK, ", "TABLOCK, "], [90, 8 * table.allows_page_locks(), 2])
        return f"{reference} /* WITH ({mode}{granularity}HOLDLOCK) */"

    def key_value(self, column: str):
        """A value that is not null."""
        return self.rng.choice(self.domains[column])

    def value(self, column: str):
        if column == "live":
            return self.chance(0.5)
        if column == "tags":
            return "{" + ",".join(map(str, self.rng.sample(range(10), self.rng.randrange(3)))) + "}"
        return None if self.chance(NULL_SHARES.get(column, 0)) else self.key_value(column)

    def new_row(self) -> Row:
        return Row(next(uids), *map(self.value, Row._fields[1:-1]), v=0)

    def literal(self, column: str, value: object) -> str:
        if value is None:
            return "NULL"
        sql = parameter(value, TYPES[column])
        return f"({sql} || repeat('-', {self.table.tail}))" if column == "name" else sql

    def literals(self, row: Row) -> str:
        return ", ".join(map(self.literal, Row._fields, row))
