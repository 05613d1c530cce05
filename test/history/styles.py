"""Which statements a round draws, how often, and from which values."""

from __future__ import annotations

from typing import Callable, NamedTuple

from . import reads, writes
from .author import Author
from .conditions import in_box
from .levels import Promise
from .records import Step
from .rows import NARROW, WIDE, Domains

Maker = Callable[[Author], Step]

USUAL: dict[Maker, float] = {
    reads.read: 22, reads.read_in_order: 14, reads.read_covered: 5, reads.read_extreme: 4, reads.read_joined: 4,
    reads.read_nearest: 8, reads.read_included: 6,
    writes.update: 20, writes.delete: 7, writes.insert: 9, writes.upsert: 6,
    writes.insert_if_absent: 3, writes.merge: 4, writes.update_joined: 2,
}
NEED_EXACT_READS = {reads.read_covered, reads.read_extreme, reads.read_joined}
NEED_EXACT_SEARCHES = {writes.insert_if_absent, writes.merge, writes.update_joined}
# A snapshot can hold a key that has since been deleted, and that its owner has then written anew. PostgreSQL's joins
# trust a unique key, and so find only one of the two rows.
NEED_UNIQUE_KEYS = {reads.read_joined, writes.merge, writes.update_joined}


def can_be_judged(maker: Maker, author: Author, is_first: bool) -> bool:
    promise = author.level.promise
    if maker is writes.upsert:
        return author.table.allows_upserts
    if maker is reads.read_nearest:
        return in_box in author.table.shapes
    if promise is Promise.SNAPSHOT:
        return is_first or maker not in NEED_UNIQUE_KEYS
    if maker in NEED_EXACT_READS:
        return promise in (Promise.SERIAL, Promise.STATEMENT_SNAPSHOT)
    return promise is Promise.SERIAL or maker not in NEED_EXACT_SEARCHES


class Style(NamedTuple):
    summary: str
    domains: Domains
    weights: dict[Maker, float]
    most_steps: int = 4
    pause_share: float = 0.1  # of transactions, at their start and again at their end

    def step(self, author: Author, is_first: bool) -> Step:
        while True:
            (maker,) = author.rng.choices(list(self.weights), self.weights.values())
            if can_be_judged(maker, author, is_first):
                return maker(author)


STYLES = {
    "wide": Style("many rows, so that pages split and values have duplicates", WIDE, USUAL),
    "narrow": Style("all work on the same few rows", NARROW, USUAL),
    "focused": Style("values of one index are read, while their rows leave and come back", NARROW,
                     {**USUAL, reads.read_one_a: 360, writes.move_a: 400, writes.touch: 140},
                     most_steps=2, pause_share=0.35),
    "lingering": Style("reads through a table's other indexes stay open, while single rows change", WIDE,
                       {**USUAL, reads.read_by_shape: 400, writes.touch: 400}, most_steps=1, pause_share=0.35),
    "scanning": Style("whole tables are read, and often begin with no writer about", WIDE,
                      {**USUAL, reads.scan: 200}, most_steps=2),
}
