"""A connection that runs a statement either as it stands or prepared, with its marked values as parameters."""

from __future__ import annotations

import re

import libpq

DATABASE = "mssql_locks_history"
MOST_PREPARED = 400
# Only a hang takes as long as the time-out.
SETTINGS = {"statement_timeout": "30s", "deadlock_timeout": "50ms", "jit": "off", "synchronous_commit": "off"}

PARAMETER = re.compile(r"«'?(.*?)'?::(.*?)»")


def parameter(value: object, type_name: str) -> str:
    return f"«'{value}'::{type_name}»" if isinstance(value, str) else f"«{value}::{type_name}»"


def inlined(sql: str) -> str:
    return sql.replace("«", "").replace("»", "")


class Connection(libpq.Connection):
    def __init__(self) -> None:
        super().__init__(DATABASE, **SETTINGS)
        self.prepared: dict[str, str] = {}  # names, by text

    def run_prepared(self, sql: str) -> libpq.Result:
        """A statement outlives its transaction, so its plan is used again at other levels and after DDL."""
        values: list[str] = []

        def placeholder(match: re.Match) -> str:
            values.append(match[1])
            return f"${len(values)}::{match[2]}"

        template = PARAMETER.sub(placeholder, sql)
        if template not in self.prepared:
            name = f"s{len(self.prepared)}"
            self.prepare(name, template)
            self.prepared[template] = name
        return self.execute(self.prepared[template], values)

    def limit_prepared(self) -> None:
        if len(self.prepared) > MOST_PREPARED:
            self.run("DEALLOCATE ALL")
            self.prepared.clear()
