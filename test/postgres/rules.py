"""The kinds of difference that intended.toml allows."""

import re
import tomllib
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

MESSAGE = r"(ERROR|FATAL|WARNING|NOTICE|INFO): "


@dataclass(frozen=True)
class Rule:
    """An entry of intended.toml, which describes the fields."""

    section: str
    tests: tuple[str, ...]
    reason: str
    source: str = ""
    plain: str = ""
    ignore: str = ""
    alike: str = ""
    rows: str = ""
    diverges: str = ""

    def names(self, test: str) -> bool:
        return any(re.fullmatch(pattern, test) for pattern in self.tests)

    def covers(self, test: str, source: str, plain: list[str]) -> bool:
        return (self.names(test) and re.search(self.source, source, re.IGNORECASE | re.DOTALL) is not None
                and re.search(self.plain, "\n".join(plain), re.DOTALL) is not None)

    def apply(self, plain: list[str], enabled: list[str]) -> tuple[list[str], list[str]]:
        """What is left to compare, once the difference that this rule allows is taken away."""
        if not self.diverges:
            return self.reduce(plain), self.reduce(enabled)
        for count, (before, after) in enumerate(zip_longest(plain, enabled)):
            if before != after:
                if re.search(self.diverges, f"-{before or ''}\n+{after or ''}", re.MULTILINE):
                    return plain[:count], enabled[:count]
                break
        return plain, enabled

    def reduce(self, lines: list[str]) -> list[str]:
        if self.ignore:
            return [line for line in lines if not re.search(self.ignore, line)]
        if self.alike:
            return [re.sub(self.alike, "...", line) for line in lines]
        heading_and_messages = lines[:1] + [line for line in lines[1:] if re.match(MESSAGE, line)]
        match self.rows:
            case "in any order":
                return sorted(lines)
            case "as many":
                return [*heading_and_messages, f"{len(lines)} lines"]
            case "any":
                return heading_and_messages
        raise ValueError(f'"{self.reason}" does not say what may differ')


def load(path: Path) -> list[Rule]:
    with path.open("rb") as file:
        sections = tomllib.load(file)
    return [Rule(section, tuple(entry.pop("tests")), **entry)
            for section, entries in sections.items() for entry in entries]
