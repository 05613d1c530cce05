"""Replays a round's history against the model, and describes what is wrong with it."""

from __future__ import annotations

import re
from operator import attrgetter
from typing import Iterator

from .anomalies import Anomaly, expect_exactly
from .connection import inlined
from .model import Contents, Model
from .records import History, Transaction
from .rows import WHOLE_ROW, text
from .tables import Table


def judge(tables: list[Table], before: Contents, history: History, after: Contents) -> list[str]:
    return [*broken_rules(tables, after), *replay(Model(tables, before), history, after)]


def broken_rules(tables: list[Table], contents: Contents) -> Iterator[str]:
    """This needs no model, so it holds even where that is spoiled."""
    try:
        for table in tables:
            for rule in table.rules:
                rule.check_contents(contents)
    except Anomaly as anomaly:
        yield f"at the end, {anomaly}"


def replay(model: Model, history: History, after: Contents) -> Iterator[str]:
    for transaction in sorted(history.committed, key=attrgetter("ticket")):
        model.begin(transaction)
        for step in transaction.steps:
            try:
                model.check(step)
            except Anomaly as anomaly:
                yield "\n".join([str(anomaly), *culprit(model), *last_writers(model, anomaly)])
                if anomaly.spoils_model:
                    return

    for name, rows in after.items():
        if rows != model.current[name]:
            try:
                expect_exactly(*([text(*row) for row in it.values()] for it in (rows, model.current[name])))
            except Anomaly as anomaly:
                yield "\n".join([f"at the end, a read of all {name} {anomaly}", *last_writers(model, anomaly)])


def title(transaction: Transaction) -> str:
    kind = "optimized " * transaction.is_optimized + transaction.level.name
    return f"the {kind} transaction from ticket {transaction.start} to {transaction.ticket}"


def script(transaction: Transaction, marked: int) -> Iterator[str]:
    for number, sql in enumerate(transaction.script[:-1]):
        yield f"   {'>' if number == marked else ' '} {sql.strip()}"


def culprit(model: Model) -> Iterator[str]:
    yield f"  by {title(model.transaction)}:"
    yield from script(model.transaction, model.step.script_line)


def last_writers(model: Model, anomaly: Anomaly) -> Iterator[str]:
    for uid in anomaly.uids[:2]:
        if write := model.last_write(uid):
            was = text(*write.old) if write.old else "absent"
            yield f"  row {uid} was {was} until {title(write.writer)}:"
            yield from script(write.writer, write.step.script_line)


def abridged(report: str) -> str:
    report = inlined(report).replace(WHOLE_ROW, "x.*")
    return re.sub("-{9,}", "...", re.sub(r"::(int\[\]|int|text|boolean)", "", report))
