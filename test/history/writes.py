"""Random statements that change rows, each with its check."""

from __future__ import annotations

from typing import Callable, NamedTuple

from libpq import Result

from .anomalies import expect_between, expect_count, expect_exactly
from .author import Author
from .conditions import Condition, among, any_condition, bound, few_rows, on, point
from .levels import Promise
from .model import Change, Model
from .records import Step
from .rows import COLUMN_NAMES, WHOLE_ROW, Row, text
from .tables import Table

# What follows SET


class Assignment(NamedTuple):
    sql: str
    become: Callable[[Row], Row]


def assignment(author: Author, column: str, sql: str, value_for: Callable[[Row], object]) -> Assignment:
    return Assignment(f"{column} = {sql}, v = x.v + 1",
                      lambda row: author.table.stored(row._replace(**{column: value_for(row)}, v=row.v + 1)))


def shift(author: Author, column: str, by: int) -> Assignment:
    size = len(author.domains[column])
    return assignment(author, column, f"(x.{column} + {author.literal(column, by)}) % {size}",
                      lambda row: None if getattr(row, column) is None else (getattr(row, column) + by) % size)


def assign(author: Author, column: str) -> Assignment:
    if column == "v":
        return Assignment("v = x.v + 1", lambda row: author.table.stored(row._replace(v=row.v + 1)))
    if column in ("id", "a") and author.chance(0.5):
        size = len(author.domains[column])
        return shift(author, column, author.pick(1, size - 1, size // 2))
    value = author.value(column)
    return assignment(author, column, author.literal(column, value), lambda row: value)


# Statements that search for their rows


def change(table: Table, sql: str, find: Callable[[Model], list[Row]], become: Callable[[Row], Row | None]) -> Step:
    """A weak level may miss rows, so the model changes those that the statement returns."""

    def check(model: Model, result: Result) -> None:
        possible = {text(*(become(row) or row)): row for row in find(model)}
        due = [line for line, row in possible.items() if model.must_be_found(row)]
        expect_between(result.lines, [], list(possible), spoils_model=True)
        expect_count(result, len(result.lines))
        model.apply(table, [Change(possible[line], become(possible[line])) for line in result.lines])
        expect_between(result.lines, due, result.lines)

    return Step(f"{sql} RETURNING {WHOLE_ROW}", check)


def update_where(author: Author, new: Assignment, where: Condition) -> Step:
    sql = f"UPDATE {author.source()} SET {new.sql} WHERE {where.sql}"
    return change(author.table, sql, lambda model: model.where(author.table, where.test), new.become)


def update(author: Author) -> Step:
    column = author.pick(*["v"] * 5, "a", "a", "id", "id", "name", "b", "c", "u", "live", "tags")
    where = any_condition(author) if column in ("v", "live") or author.chance(0.15) else few_rows(author)
    return update_where(author, assign(author, column), where)


def move_a(author: Author) -> Step:
    """Finds rows by another index, and moves them half way round the domain of a, so that two moves bring one back."""
    return update_where(author, shift(author, "a", len(author.domains["a"]) // 2), among(author, author.table.seeks[0]))


def touch(author: Author) -> Step:
    return update_where(author, assign(author, "v"), among(author, author.table.seeks[0]))


def update_joined(author: Author) -> Step:
    table, new, where = author.table, assign(author, author.pick("v", "a", "c", "id")), point(author, "a")
    other = author.pick(table, author.pick(*author.all_tables))

    def find(model: Model) -> list[Row]:
        ids = {y.c for y in model.where(other, where.test)}
        return model.where(table, lambda x: x.id in ids)

    sql = f"UPDATE {author.source()} SET {new.sql} FROM {author.source(other, 'y')}"
    return change(table, f"{sql} WHERE x.id = y.c AND {where.sql.replace('x.', 'y.')}", find, new.become)


def delete(author: Author) -> Step:
    where = any_condition(author) if author.chance(0.2) else few_rows(author)
    sql = f"DELETE FROM {author.source()} WHERE {where.sql}"
    return change(author.table, sql, lambda model: model.where(author.table, where.test), lambda row: None)


# Statements that may insert


def counted(table: Table, sql: str, changes_in: Callable[[Model], list[Change]], copy_data: str = "") -> Step:
    def check(model: Model, result: Result) -> None:
        changes = changes_in(model)
        expect_count(result, len(changes))
        model.apply(table, changes)

    return Step(sql, check, copy_data)


def insert(author: Author) -> Step:
    table, rows = author.table, [author.new_row() for _ in range(author.pick(1, 1, 1, 2))]
    changes = [Change(None, table.stored(row)) for row in rows]
    if author.chance(0.15):
        data = "".join(text(*row._replace(name=row.name + "-" * table.tail)) + "\n" for row in rows)
        sql = f"COPY {table.name} ({COLUMN_NAMES}) FROM STDIN (DELIMITER '|', NULL '')"
        return counted(table, sql, lambda model: changes, data)
    values = ", ".join(f"({author.literals(row)})" for row in rows)
    return counted(table, f"INSERT INTO {table.name} VALUES {values}", lambda model: changes)


def insert_if_absent(author: Author) -> Step:
    table, row, column = author.table, author.new_row(), author.pick(*author.table.seeks)
    value = getattr(row, column)
    where = on(author, column) if value is None else bound(author, column, "=", value)
    sql = (f"INSERT INTO {table.name} SELECT {author.literals(row)}"
           f" WHERE NOT EXISTS (SELECT FROM {author.source()} WHERE {where.sql})")
    return counted(table, sql,
                   lambda model: [] if model.where(table, where.test) else [Change(None, table.stored(row))])


def upsert(author: Author) -> Step:
    table, row, key = author.table, author.new_row(), author.pick(*author.table.keys)
    new = assign(author, author.pick("v", "a", "c"))
    # At other levels nothing keeps the row that was in the way as it is until the ticket.
    does_nothing = author.level.promise in (Promise.SERIAL, Promise.REPEATABLE) and author.chance(0.4)

    def check(model: Model, result: Result) -> None:
        if old := model.clash(table, row, table.keys if does_nothing else [key]):
            changes = [] if does_nothing else [Change(old, new.become(old))]
        else:
            changes = [Change(None, table.stored(row))]
        expect_exactly(result.lines, [text(*it.new) for it in changes], spoils_model=True)
        model.apply(table, changes)

    action = "DO NOTHING" if does_nothing else f"({', '.join(key)}) DO UPDATE SET {new.sql}"
    head = f"INSERT INTO {author.source()} VALUES ({author.literals(row)})"
    return Step(f"{head} ON CONFLICT {action} RETURNING {WHOLE_ROW}", check)


def merge(author: Author) -> Step:
    table, row, new = author.table, author.new_row(), assign(author, author.pick("v", "a", "id"))
    column = author.pick(*(column for column in table.seeks if column in ("id", "name")))
    value = getattr(row, column)

    def changes_in(model: Model) -> list[Change]:
        matches = model.where(table, lambda old: getattr(old, column) == value)
        changes = [Change(old, None if old.v % 3 == 2 else new.become(old)) for old in matches]
        return changes or [Change(None, table.stored(row))]

    sql = (f"MERGE INTO {author.source()} USING (VALUES ({author.literal(column, value)})) AS s (k) ON x.{column} = s.k"
           f" WHEN MATCHED AND x.v % 3 = 2 THEN DELETE WHEN MATCHED THEN UPDATE SET {new.sql}"
           f" WHEN NOT MATCHED THEN INSERT VALUES ({author.literals(row)})")
    return counted(table, sql, changes_in)
