"""Usage: compare.py SUITE INPUTS PLAIN_RESULTS ENABLED_RESULTS NAME...

Shows each difference between two runs of a suite that intended.toml does not allow, and fails if there is one.
"""

import difflib
import re
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import outputs
import rules
from outputs import Piece
from rules import Rule

RULES = rules.load(Path(__file__).with_name("intended.toml"))
SHOWN_DIFFERENCES = 5
SHOWN_LINES = 30


def read(path: Path) -> str:
    """The scripts use several encodings. A test that did not run has no output."""
    return path.read_bytes().decode(errors="backslashreplace") if path.exists() else ""


def without_layout(lines: list[str]) -> list[str]:
    """Takes away what follows from a table's rows: its padding, its ruler and its count."""
    return [re.sub(r" *\| *", "|", line).strip() for line in lines
            if not re.fullmatch(r"-+(\+-+)*|\(\d+ rows?\)", line)]


def account_for(test: str, source: str, plain: list[str], enabled: list[str]) -> list[Rule]:
    """The rules that allow this difference. There are none, unless together they allow all of it."""
    plain, enabled = without_layout(plain), without_layout(enabled)
    if plain == enabled:
        return []
    used = []
    for rule in [rule for rule in RULES if rule.covers(test, source, plain)]:
        remainder = rule.apply(plain, enabled)
        if remainder != (plain, enabled):
            used.append(rule)
            plain, enabled = remainder
            if plain == enabled:
                return used
    return []


@dataclass
class Comparison:
    suite: str
    inputs: Path
    plain: Path
    enabled: Path
    uses: Counter[Rule] = field(default_factory=Counter)

    def pieces(self, name: str, results: Path) -> dict[int, Piece]:
        output = read(results / f"{name}.out")
        if self.suite == "isolation":
            return outputs.permutations(output)
        return outputs.statements(read(self.inputs / "sql" / f"{name}.sql"), output)

    def passes_plain(self, name: str) -> bool:
        variants = [path for suffix in ("", "_[0-9]") for path in self.inputs.glob(f"expected/{name}{suffix}.out")]
        return read(self.plain / f"{name}.out") in map(read, variants)

    def faults(self, name: str) -> Iterator[str]:
        test, unit = f"{self.suite}/{name}", "permutation" if self.suite == "isolation" else "line"
        if not all(read(results / f"{name}.out") for results in (self.plain, self.enabled)):
            yield f"=== {test} has not run\n"
            return
        plain, enabled = self.pieces(name, self.plain), self.pieces(name, self.enabled)
        for place, piece in sorted((plain | enabled).items()):
            before, after = (side[place].lines if place in side else [] for side in (plain, enabled))
            if before == after:
                continue
            if used := account_for(test, piece.source, before, after):
                self.uses.update(used)
            else:
                changes = list(difflib.unified_diff(before, after, lineterm="", n=2))[3:]
                yield "\n".join([f"=== {test}, {unit} {place}", piece.source, *changes[:SHOWN_LINES], ""])


def main(suite: str, inputs: str, plain: str, enabled: str, *names: str) -> int:
    comparison = Comparison(suite, Path(inputs), Path(plain), Path(enabled))
    faults = {name: found for name in names if (found := list(comparison.faults(name)))}
    Path(enabled, "differences.txt").write_text("\n".join(fault for found in faults.values() for fault in found))
    for found in faults.values():
        print(*found[:SHOWN_DIFFERENCES], sep="\n")

    for rule in RULES:
        if any(rule.names(f"{suite}/{name}") for name in names):
            print(f"{comparison.uses[rule]:5} {rule.section:8} {rule.reason}")
    if unexpected := [name for name in names if not comparison.passes_plain(name)]:
        print("Not as PostgreSQL expects, even on the plain server:", *unexpected)
    for name, found in faults.items():
        print(f"{suite}/{name} .. FAILED in {len(found)}")
    print(f"{suite}: {len(names) - len(faults)} passed, {len(faults)} failed")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
