"""Reads the files of cases."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple


class Line(NamedTuple):
    number: int
    text: str


class Case(NamedTuple):
    name: str
    lines: list[Line]  # those above the file's first case come first


def all_files() -> list[Path]:
    return sorted(Path(__file__).parent.glob("cases/*.case"))


def read_cases(path: Path) -> list[Case]:
    common: list[Line] = []
    cases: list[Case] = []
    for number, text in enumerate(path.read_text(encoding="utf-8").splitlines(), 1):
        if text.startswith("case "):
            cases.append(Case(text.removeprefix("case "), list(common)))
        elif text.strip() and not text.startswith("#"):
            (cases[-1].lines if cases else common).append(Line(number, text))
    return cases
