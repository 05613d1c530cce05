"""The row that all tables share, the values of its columns, and its form as text."""

from __future__ import annotations

import itertools
from typing import NamedTuple, Sequence


class Row(NamedTuple):
    uid: int  # names the row for life; never indexed
    id: int
    name: str  # stored with its table's tail
    a: int | None
    b: int
    c: int | None
    u: int | None
    live: bool
    tags: str
    v: int  # counts updates; never indexed


TYPES = dict(zip(Row._fields, "bigint int text int int int int boolean int[] bigint".split()))
COLUMNS = ", ".join(f"{column} {type_name}" for column, type_name in TYPES.items())
COLUMN_NAMES = ", ".join(Row._fields)
NULL_SHARES = {"a": 0.12, "c": 0.1, "u": 0.3}
NAMES = ["".join(letters) for letters in itertools.product("abcde", repeat=3)]
FIRST_UID = 1_000_000  # above every other value, so that a uid is known for one in any result

# The values that a round draws from. With wide ones pages split and values have many duplicates. With narrow ones all
# work on the same few rows.
Domains = dict[str, Sequence]
WIDE = {"id": range(120), "name": NAMES, "a": range(14), "b": range(6), "c": range(30), "u": range(400)}
NARROW = {"id": range(14), "name": NAMES[:20], "a": range(8), "b": range(2), "c": range(8), "u": range(16)}

# The row x as SQL, in the form of text(*row).
WHOLE_ROW = "format('{}', {})".format(
    "|".join("%s" for _ in Row._fields),
    ", ".join("left(x.name, 3)" if column == "name" else f"x.{column}" for column in Row._fields))


def text(*values: object) -> str:
    return "|".join(["" if it is None else "t" if it is True else "f" if it is False else str(it) for it in values])


def parse(line: str) -> Row:
    uid, id_, name, a, b, c, u, live, tags, v = line.split("|")
    a, c, u = (int(it) if it else None for it in (a, c, u))
    return Row(int(uid), int(id_), name, a, int(b), c, u, live == "t", tags, int(v))
