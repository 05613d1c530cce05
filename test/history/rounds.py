"""What a round consists of, and how the rounds of a run are chosen."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from random import Random
from typing import Iterator, NamedTuple

from .levels import CONTROLS, MODES
from .records import History
from .styles import STYLES
from .tables import FAMILIES, Table


class Variant(NamedTuple):
    summary: str
    has_ddl: bool = False
    settings: str = ""  # follows each BEGIN


VARIANTS = {
    "calm": Variant("only VACUUM runs beside the load"),
    "ddl": Variant("indexes, columns, options and storage change beside the load", has_ddl=True),
    "escalating": Variant("a few row locks are enough to escalate", settings="""
        SET LOCAL mssql_locks.escalation_threshold = 4; SET LOCAL mssql_locks.escalation_interval = 3;"""),
    "bitmaps": Variant("indexes are read through bitmaps", settings="""
        SET LOCAL enable_indexscan = off; SET LOCAL enable_seqscan = off;"""),
    "indexes": Variant("indexes are read row by row", settings="""
        SET LOCAL enable_bitmapscan = off; SET LOCAL enable_seqscan = off;"""),
    "parallel": Variant("workers read beside their leader", settings="""
        SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0;
        SET LOCAL min_parallel_table_scan_size = 0; SET LOCAL enable_parallel_append = off;"""),
}


class Deal(NamedTuple):
    """The names of a round's parts."""

    mode: str
    family: str
    style: str
    variant: str


def deal(rng: Random, *decks: list[str]) -> Iterator[Deal]:
    """Draws from each deck until it is empty, so that a short run too sees every card."""

    def cards(deck: list[str]) -> Iterator[str]:
        while True:
            yield from rng.sample(deck, len(deck))

    return map(Deal, *map(cards, decks))


@dataclass
class Round:
    deal: Deal
    all_tables: list[Table]  # a few statements go to those of other families
    prepared_share: float
    two_phase_share: float
    optimized_share: float
    history: History = field(default_factory=History)
    deadline: float = 0

    def __post_init__(self) -> None:
        self.mode = (MODES | CONTROLS)[self.deal.mode]
        self.family = FAMILIES[self.deal.family]
        self.style = STYLES[self.deal.style]
        self.variant = VARIANTS[self.deal.variant]

    def is_running(self) -> bool:
        return time.monotonic() < self.deadline
