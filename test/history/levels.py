"""The kinds of transaction, what each is promised, and the modes that mix them."""

from enum import Enum, auto
from typing import NamedTuple


class Promise(Enum):
    """What a transaction's reads give. All but SNAPSHOT search for rows to change among current ones."""

    SERIAL = auto()  # the state at its ticket
    REPEATABLE = auto()  # the same, but it may miss a row that has come or moved since it began
    COMMITTED = auto()  # likewise, and each row as it was at any time since then
    STATEMENT_SNAPSHOT = auto()  # exactly the statement's snapshot, with its own changes
    SNAPSHOT = auto()  # exactly its snapshot, with its own changes; it overwrites nothing newer


class Level(NamedTuple):
    name: str
    begin: str
    promise: Promise
    has_hints: bool = False  # HOLDLOCK on every table reference


def begin(level: str, setting: str = "") -> str:
    return f"BEGIN ISOLATION LEVEL {level}" + (f"; SET LOCAL mssql_locks.{setting} = on" if setting else "")


SERIALIZABLE = Level("serializable", begin("SERIALIZABLE"), Promise.SERIAL)
HINTED = Level("hinted", begin("READ COMMITTED"), Promise.SERIAL, has_hints=True)
REPEATABLE = Level("repeatable", begin("REPEATABLE READ"), Promise.REPEATABLE)
COMMITTED = Level("committed", begin("READ COMMITTED"), Promise.COMMITTED)
VERSIONED = Level("committed-snapshot", begin("READ COMMITTED", "read_committed_snapshot"), Promise.STATEMENT_SNAPSHOT)
SNAPSHOT = Level("snapshot", begin("REPEATABLE READ", "snapshot_isolation"), Promise.SNAPSHOT)


def chosen(level: Level, name: str, over: str) -> Level:
    """The same level by mssql_locks.isolation_level, in a transaction that PostgreSQL runs at another."""
    return level._replace(name=f"chosen {level.name}",
                          begin=f"{begin(over)}; SET LOCAL mssql_locks.isolation_level = '{name}'")


CHOSEN = [
    chosen(SERIALIZABLE, "serializable", "READ COMMITTED"), chosen(SERIALIZABLE, "serializable", "REPEATABLE READ"),
    chosen(REPEATABLE, "repeatable read", "READ COMMITTED"), chosen(COMMITTED, "read committed", "SERIALIZABLE"),
    chosen(SNAPSHOT, "snapshot", "REPEATABLE READ"),
]


class Mode(NamedTuple):
    summary: str
    levels: list[Level]  # each transaction draws one
    enables_tables: bool = True


MODES = {
    "serializable": Mode("every transaction at SERIALIZABLE", [SERIALIZABLE]),
    "hints": Mode("READ COMMITTED, with HOLDLOCK and other hints on every table reference", [HINTED]),
    "repeatable": Mode("every transaction at REPEATABLE READ", [REPEATABLE]),
    "committed": Mode("every transaction at locking READ COMMITTED", [COMMITTED]),
    "versions": Mode("SNAPSHOT and READ_COMMITTED_SNAPSHOT beside SERIALIZABLE",
                     [SNAPSHOT, SNAPSHOT, VERSIONED, VERSIONED, SERIALIZABLE]),
    "chosen": Mode("levels chosen by mssql_locks.isolation_level", CHOSEN),
    "mixed": Mode("the levels and hints together",
                  [SERIALIZABLE, SERIALIZABLE, HINTED, REPEATABLE, COMMITTED, COMMITTED, VERSIONED, SNAPSHOT]),
}

# These are held to a promise that their level does not make, and so must show anomalies.
CONTROLS = {
    "plain": Mode("READ COMMITTED on tables that are not enabled, judged as SERIALIZABLE",
                  [COMMITTED._replace(promise=Promise.SERIAL)], enables_tables=False),
    "phantoms": Mode("REPEATABLE READ, judged as SERIALIZABLE", [REPEATABLE._replace(promise=Promise.SERIAL)]),
    "dirty": Mode("READ UNCOMMITTED, judged as READ COMMITTED", [COMMITTED._replace(begin=begin("READ UNCOMMITTED"))]),
    "current": Mode("locking READ COMMITTED, judged as READ_COMMITTED_SNAPSHOT",
                    [COMMITTED._replace(promise=Promise.STATEMENT_SNAPSHOT)]),
    "skew": Mode("READ_COMMITTED_SNAPSHOT, judged as SNAPSHOT", [VERSIONED._replace(promise=Promise.SNAPSHOT)]),
}
