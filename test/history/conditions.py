"""Random conditions, each as SQL and as a test of the model's rows."""

from __future__ import annotations

import operator
from typing import Callable, NamedTuple

from .author import Author
from .levels import Promise
from .rows import NULL_SHARES, Row

COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}


class Condition(NamedTuple):
    sql: str
    test: Callable[[Row], bool]

    def __and__(self, other: Condition) -> Condition:
        return Condition(f"{self.sql} AND {other.sql}", lambda row: self.test(row) and other.test(row))

    def __or__(self, other: Condition) -> Condition:
        return Condition(f"({self.sql} OR {other.sql})", lambda row: self.test(row) or other.test(row))


EVERY_ROW = Condition("true", lambda row: True)

# On one column


def bound(author: Author, column: str, sign: str, value: object) -> Condition:
    operand = author.literal(column, value)
    if author.chance(0.1):  # known only at run time, or of another type
        operand = f"(SELECT {operand})" if column == "name" or author.chance(0.5) else f"{operand}::bigint"
    holds, of = COMPARISONS[sign], operator.attrgetter(column)
    return Condition(f"x.{column} {sign} {operand}", lambda row: of(row) is not None and holds(of(row), value))


def point(author: Author, column: str) -> Condition:
    return bound(author, column, "=", author.key_value(column))


def among(author: Author, column: str) -> Condition:
    chosen = [author.key_value(column) for _ in range(author.rng.randint(2, 4))]
    listed = ", ".join(author.literal(column, value) for value in chosen)
    return Condition(f"x.{column} IN ({listed})", lambda row: getattr(row, column) in chosen)


def between(author: Author, column: str, width: float = 0.08) -> Condition:
    """A range of up to that share of the domain. At the domain's ends it is open."""
    domain = author.domains[column]
    low = author.rng.randrange(-1, len(domain))
    high = low + author.rng.randint(1, max(2, int(len(domain) * width)))
    sides = [bound(author, column, author.pick(">", ">="), domain[low])] if low >= 0 else []
    sides += [bound(author, column, author.pick("<", "<="), domain[high])] if high < len(domain) else []
    return sides[0] & sides[1] if len(sides) == 2 else sides[0]


def on(author: Author, column: str) -> Condition:
    if column in NULL_SHARES and author.chance(0.08):
        return Condition(f"x.{column} IS NULL", lambda row: getattr(row, column) is None)
    return author.pick(point, point, between, between, among)(author, column)


# Shapes. A table lists those that suit its indexes.

Shape = Callable[[Author], Condition]


def b_and_c(author: Author) -> Condition:
    on_c = on(author, "c") if author.chance(0.5) else between(author, "c", 0.5)
    return author.pick(point, point, among, between)(author, "b") & on_c


def id_and_b(author: Author) -> Condition:
    if author.chance(0.5):
        return author.pick(point, among)(author, "id") & on(author, "b")
    id_, b = author.key_value("id"), author.key_value("b")
    above = f"(x.id, x.b) > ({author.literal('id', id_)}, {author.literal('b', b)})"
    return Condition(above, lambda row: (row.id, row.b) > (id_, b)) & bound(author, "id", "<", id_ + 6)


def live_c(author: Author) -> Condition:
    return Condition("x.live", lambda row: row.live) & on(author, "c")


def name_prefix(author: Author) -> Condition:
    prefix = author.key_value("name")[:author.pick(2, 3)]
    return Condition(f"x.name LIKE '{prefix}%'", lambda row: row.name.startswith(prefix))


def b_plus_c(author: Author) -> Condition:
    total = author.key_value("b") + author.key_value("c")
    return Condition(f"x.b + x.c = {author.literal('c', total)}",
                     lambda row: row.c is not None and row.b + row.c == total)


def has_tag(author: Author) -> Condition:
    tag = str(author.rng.randrange(10))
    return Condition(f"x.tags @> {author.literal('tags', '{' + tag + '}')}", lambda row: tag in row.tags)


def a_or_id(author: Author) -> Condition:
    return on(author, "a") | on(author, "id")


def a_and_c(author: Author) -> Condition:
    return on(author, "a") & on(author, "c")


def a_range_and_b(author: Author) -> Condition:
    return between(author, "a", 1) & between(author, "b", 1)


def id_range_and_b(author: Author) -> Condition:
    return between(author, "id", 1) & between(author, "b", 1)


def id_ranges(author: Author) -> Condition:
    return between(author, "id") | between(author, "id")


def listed_b_and_c(author: Author) -> Condition:
    pairs = [(author.key_value("b"), author.key_value("c")) for _ in range(author.rng.randint(2, 8))]
    listed = ", ".join(f"({author.literal('b', b)}, {author.literal('c', c)})" for b, c in pairs)
    return Condition(f"(x.b, x.c) IN ({listed})", lambda row: (row.b, row.c) in pairs)


def a_or_tag(author: Author) -> Condition:
    return point(author, "a") | has_tag(author)


def one_c(author: Author) -> Condition:
    return point(author, "c")


def u_range(author: Author) -> Condition:
    return between(author, "u")


def in_box(author: Author) -> Condition:
    low = author.key_value("id")
    corners = f"point({author.literal('id', low)}, 0), point({author.literal('id', low + 5)}, 3)"
    return Condition(f"point(x.id, x.b) <@ box({corners})", lambda row: low <= row.id <= low + 5 and row.b <= 3)


def any_place(author: Author) -> Condition:
    """Every row is within this bound, which is there for the way of reading that it brings."""
    return Condition("x.ctid >= '(0,0)'", lambda row: True) & unindexed(author)


def unindexed(author: Author) -> Condition:
    tens = author.key_value("c") // 10
    return Condition(f"x.c / 10 = {author.literal('c', tens)}", lambda row: row.c is not None and row.c // 10 == tens)


# Whole conditions


def filtered(author: Author, condition: Condition) -> Condition:
    """Now and then adds a test that no index serves. A change of v is no move, so weak levels get none on that."""
    if author.level.promise in (Promise.SERIAL, Promise.SNAPSHOT) and author.chance(0.08):
        return condition & Condition("x.v % 2 = 0", lambda row: row.v % 2 == 0)
    if author.chance(0.08):
        return condition & Condition("x.b % 3 <> 0", lambda row: row.b % 3 != 0)
    return condition


def any_condition(author: Author) -> Condition:
    draw = author.rng.random()
    if draw < 0.7:
        condition = on(author, author.pick(*author.table.seeks))
    elif draw < 0.96:
        condition = author.pick(*author.table.shapes)(author)
    elif draw < 0.99:
        condition = point(author, "id") | point(author, "a")
    else:
        condition = point(author, "c")
    return filtered(author, condition)


def few_rows(author: Author) -> Condition:
    column = author.pick(*(column for column in author.table.seeks if column != "a"))
    return point(author, column) if author.chance(0.5) else between(author, column, 0.025)
