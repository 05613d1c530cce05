"""Random queries, each with its check."""

from __future__ import annotations

from typing import Callable, NamedTuple

from libpq import Result

from .anomalies import Anomaly, expect_between, expect_exactly
from .author import Author
from .conditions import (EVERY_ROW, Condition, among, any_condition, b_and_c, between, bound, filtered, on, point,
                         unindexed)
from .connection import parameter
from .levels import Promise
from .model import Model
from .records import Snapshot, Step
from .rows import WHOLE_ROW, Row, parse, text
from .tables import Table


class Order(NamedTuple):
    sql: str
    key: Callable[[Row], list[int]]


def query(author: Author, sql: str, check: Callable[[Model, Result], None]) -> Step:
    """Where each statement has a snapshot of its own, the query returns that ahead of its rows."""
    if author.level.promise is not Promise.STATEMENT_SNAPSHOT:
        return Step(sql, check)

    def check_in_snapshot(model: Model, result: Result) -> None:
        model.snapshot = Snapshot.parse(result.lines[0])
        check(model, result._replace(lines=result.lines[1:]))

    return Step(f"SELECT pg_current_snapshot()::text UNION ALL ({sql})", check_in_snapshot)


# Whole rows, which can be judged at every level


def check_passing_read(model: Model, table: Table, where: Condition, got: list[Row], due: list[Row]) -> None:
    """Of a read that keeps no lock: each row that stood still comes once, and none is dirty or out of date."""
    for row in got:
        if not where.test(row) or row not in model.recent_versions(table, row.uid):
            raise Anomaly(f"returned {text(*row)}, which is no recent committed row that qualifies", [row.uid])
    due_uids = {row.uid for row in due}
    expect_exactly([text(row.uid) for row in got if row.uid in due_uids], [text(row.uid) for row in due])


def by_columns(*order: tuple[str, bool]) -> Order:
    def rank(value: int | str | None) -> int:
        return 10**9 if value is None else int(value, 36) if isinstance(value, str) else value

    return Order(", ".join(f"x.{column}{' DESC' * descends}" for column, descends in order),
                 lambda row: [rank(getattr(row, column)) * (-1 if descends else 1) for column, descends in order])


def rows_of(author: Author, where: Condition, order: Order | None = None, limit: int | None = None) -> Step:
    table, key = author.table, order.key if order else lambda row: []
    # In a cursor, a locking clause would pass over the rows that its owner has changed since.
    clause = author.pick("FOR UPDATE", "FOR SHARE") if not author.is_in_cursor and author.chance(0.06) else ""
    # At SNAPSHOT too, FOR SHARE lets go of a row that fails its filter, and a change of v is no move.
    if clause == "FOR SHARE" and author.level.promise is Promise.SNAPSHOT and "x.v" in where.sql:
        clause = "FOR UPDATE"

    def check(model: Model, result: Result) -> None:
        if clause == "FOR SHARE":  # it means REPEATABLEREAD, which reads current rows even at SNAPSHOT
            model.snapshot = None
        got, rows = [parse(line) for line in result.lines], model.where(table, where.test)
        due = [row for row in rows if model.must_be_found(row)]
        # At READ COMMITTED, a locking clause locks after a sort, so a row that moves in between keeps its old place.
        locks_late = clause and model.promise in (Promise.COMMITTED, Promise.STATEMENT_SNAPSHOT)
        places = [key(row) for row in got if not locks_late or model.must_be_found(row)]
        if len(got) == limit:  # any of the rows that tie for the last place will do
            due = [row for row in due if places and key(row) < places[-1]]
        if model.promise is Promise.COMMITTED and not clause:
            check_passing_read(model, table, where, got, due)
            return
        if not model.snapshot:
            model.held.update(row.uid for row in got)
        expect_between(result.lines, [text(*row) for row in due], [text(*row) for row in rows])
        if places != sorted(places):
            raise Anomaly(f"out of order: {result.lines}")

    sql = f"SELECT {WHOLE_ROW} FROM {author.source()} WHERE {where.sql}"
    if order:
        sql += f" ORDER BY {order.sql}"
    if limit:
        sql += f" LIMIT {parameter(limit, 'int')}"
    return Step(f"{sql} {clause}", check) if clause else query(author, sql, check)


def read(author: Author) -> Step:
    return rows_of(author, any_condition(author))


def read_one_a(author: Author) -> Step:
    return rows_of(author, point(author, "a"))


def read_by_shape(author: Author) -> Step:
    return rows_of(author, author.pick(*author.table.shapes)(author))


def scan(author: Author) -> Step:
    return rows_of(author, unindexed(author))


def read_in_order(author: Author) -> Step:
    descends = author.chance(0.5)
    if b_and_c in author.table.shapes and author.chance(0.25):
        where = author.pick(point, among, between)(author, "b")
        return rows_of(author, where, by_columns(("b", not descends), ("c", descends)), author.rng.randint(1, 5))

    column, draw, limit = author.pick(*author.table.seeks), author.rng.random(), author.rng.randint(1, 8)
    if draw < 0.5:
        where = bound(author, column, ("<" if descends else ">") + author.pick("", "="), author.key_value(column))
    elif draw < 0.6:
        where = EVERY_ROW
    else:
        where = among(author, column) if draw < 0.7 else between(author, column, 0.25)
        limit = author.pick(limit, None)
    return rows_of(author, filtered(author, where), by_columns((column, descends)), limit)


def read_nearest(author: Author) -> Step:
    """An index knows only roughly how far away a circle is."""
    id_, b = author.key_value("id"), author.key_value("b")
    place = author.pick("point(x.id, x.b)", "circle(point(x.id, x.b), 0.25)")
    order = Order(f"{place} <-> point({author.literal('id', id_)}, {author.literal('b', b)})",
                  lambda row: [(row.id - id_) ** 2 + (row.b - b) ** 2])
    return rows_of(author, filtered(author, EVERY_ROW), order, author.rng.randint(1, 8))


def read_included(author: Author) -> Step:
    """Columns that an index may cover. Then the rest of the row is not locked."""
    table, where = author.table, on(author, "a")

    def shown(row: Row) -> str:
        return text(row.uid, row.a, row.b)

    def check(model: Model, result: Result) -> None:
        rows = model.where(table, where.test)
        due = [row for row in rows if model.must_be_found(row)]
        if model.promise is not Promise.COMMITTED:
            expect_between(result.lines, list(map(shown, due)), list(map(shown, rows)))
            return
        got = []
        for line in result.lines:
            uid = int(line.split("|")[0])
            got += [row for row in model.recent_versions(table, uid) if row and shown(row) == line][:1]
            if not got or shown(got[-1]) != line:
                raise Anomaly(f"returned {line}, which is of no recent committed row", [uid])
        check_passing_read(model, table, where, got, due)

    return query(author, f"SELECT format('%s|%s|%s', x.uid, x.a, x.b) FROM {author.source()} WHERE {where.sql}", check)


# Answers that can be judged only where reads are exact


def answer(author: Author, sql: str, expected: Callable[[Model], list[str]]) -> Step:
    return query(author, sql, lambda model, result: expect_exactly(result.lines, expected(model)))


def read_covered(author: Author) -> Step:
    table, where = author.table, on(author, "a")
    rest = f"FROM {author.source()} WHERE {where.sql}"
    if author.chance(0.5):
        return answer(author, f"SELECT count(*)::text {rest}",
                      lambda model: [text(len(model.where(table, where.test)))])
    return answer(author, f"SELECT format('%s', x.a) {rest}",
                  lambda model: [text(row.a) for row in model.where(table, where.test)])


def read_extreme(author: Author) -> Step:
    table, extreme = author.table, author.pick(min, max)
    column = author.pick(*(column for column in table.seeks if column != "name"))
    where = between(author, column, 0.4) if author.chance(0.6) else EVERY_ROW

    def expected(model: Model) -> list[str]:
        values = (getattr(row, column) for row in model.where(table, where.test))
        return [text(extreme((value for value in values if value is not None), default=None))]

    sql = f"SELECT format('%s', {extreme.__name__}(x.{column})) FROM {author.source()} WHERE {where.sql}"
    return answer(author, sql, expected)


def read_joined(author: Author) -> Step:
    table, other, where = author.table, author.pick(author.table, *author.all_tables), between(author, "id", 0.05)
    mine, theirs = author.pick(("id", "id"), ("c", "id"), ("a", "a"), ("b", "a"))
    join = author.pick("JOIN", "LEFT JOIN", "NOT EXISTS")

    def expected(model: Model) -> list[str]:
        partners: dict[int, list[Row]] = {}
        for y in model.where(other, lambda y: getattr(y, theirs) is not None):
            partners.setdefault(getattr(y, theirs), []).append(y)
        lines = []
        for x in model.where(table, where.test):
            matches = partners.get(getattr(x, mine), [])
            if join != "NOT EXISTS":
                lines += [text(x.uid, y.uid, y.v) for y in matches]
            if join != "JOIN" and not matches:
                lines.append(text(x.uid, None, None))
        return lines

    outer, inner, match = author.source(), author.source(other, "y"), f"y.{theirs} = x.{mine}"
    if join == "NOT EXISTS":
        sql = f"SELECT x.uid || '||' FROM {outer} WHERE {where.sql} AND NOT EXISTS (SELECT FROM {inner} WHERE {match})"
    else:
        sql = f"SELECT format('%s|%s|%s', x.uid, y.uid, y.v) FROM {outer} {join} {inner} ON {match} WHERE {where.sql}"
    return answer(author, sql, expected)
