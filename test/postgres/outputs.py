"""Cuts the output of PostgreSQL's test drivers into the pieces that are compared."""

import re
from dataclasses import dataclass, field


@dataclass
class Piece:
    """A statement of a regression script or a permutation of a spec, and the lines that it printed."""

    source: str
    lines: list[str] = field(default_factory=list)


def statement_ending_at(script: list[str], last: int) -> str:
    """Goes back to the previous statement's end, which is only a guess inside a function's body."""
    first = last
    while first > 0 and not re.search(r"(?<!\\);\s*(--.*)?$|^\s*\\", script[first - 1]):
        first -= 1
    return "\n".join(line for line in script[first:last + 1] if line and not line.lstrip().startswith("--"))


def silence_after(script: list[str], last: int) -> int:
    """Where the echo may resume, if this line can make psql pass over the next ones."""
    if re.search(r"\\\w+ -n ", script[last]):
        return last + 2
    if re.search(r"(?i)from\s+std(in|out)", statement_ending_at(script, last)):
        end = "\\."
    elif re.match(r"\\set ECHO (none|errors)", script[last]):
        end = "\\set ECHO all"
    else:
        return last + 1
    return script.index(end, last) + 1 if end in script[last:] else last + 1


def find_echo(script: list[str], starts: list[int], line: str) -> int | None:
    for start in starts:
        while start < len(script) and not script[start]:
            start += 1
        if start < len(script) and script[start] == line:
            return start
    return None


def statements(script_text: str, output: str) -> dict[int, Piece]:
    """What each statement printed, by the number of its last line. psql echoes the script between the results."""
    script = script_text.split("\n")
    pieces: dict[int, Piece] = {}
    last, starts = 0, [0]
    for line in filter(None, output.split("\n")):
        echo = find_echo(script, starts, line)
        if echo is not None:
            last, starts = echo, [echo + 1, silence_after(script, echo)]
            continue
        place = last + 1
        if place not in pieces:
            pieces[place] = Piece(statement_ending_at(script, last))
        pieces[place].lines.append(line)
    return pieces


def permutations(output: str) -> dict[int, Piece]:
    """What each permutation printed, by its number."""
    piece = Piece("")
    pieces = {0: piece}
    for line in output.split("\n"):
        if line.startswith("starting permutation: "):
            piece = Piece(line.removeprefix("starting permutation: "))
            pieces[len(pieces)] = piece
        elif line:
            piece.lines.append(line)
    return pieces
