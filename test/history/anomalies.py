"""A result that the model does not allow, and the comparisons that find one."""

from __future__ import annotations

from collections import Counter
from typing import Iterable

from libpq import Result

from .rows import FIRST_UID


class Anomaly(Exception):
    """If it spoils the model, that no longer knows what the tables hold, and the round's replay ends."""

    def __init__(self, what: str, uids: Iterable[int] = (), spoils_model: bool = False) -> None:
        super().__init__(what)
        self.uids, self.spoils_model = list(dict.fromkeys(uids)), spoils_model


def expect_between(got: list[str], required: list[str], allowed: list[str], spoils_model: bool = False) -> None:
    """Compares lines in any order. A line counts as often as it occurs."""
    missing, extra = Counter(required) - Counter(got), Counter(got) - Counter(allowed)
    if missing or extra:
        what = "; ".join(f"{label} {list(it)[:3]}" for label, it in [("missed", missing), ("returned", extra)] if it)
        numbers = (int(part) for line in [*missing, *extra] for part in line.split("|") if part.isdigit())
        raise Anomaly(what, (number for number in numbers if number >= FIRST_UID), spoils_model)


def expect_exactly(got: list[str], expected: list[str], spoils_model: bool = False) -> None:
    if got != expected:
        expect_between(got, expected, expected, spoils_model)


def expect_count(result: Result, expected: int) -> None:
    if result.count != expected:
        raise Anomaly(f"changed {result.count} rows, not {expected}", spoils_model=True)
