"""The tables. A new kind of table or index needs an entry here, and a shape in conditions.py if none suits it."""

from __future__ import annotations

from dataclasses import dataclass, field

from .conditions import (Shape, a_and_c, a_or_id, a_or_tag, a_range_and_b, any_place, b_and_c, b_plus_c, has_tag,
                         id_and_b, id_range_and_b, id_ranges, in_box, listed_b_and_c, live_c, name_prefix, one_c,
                         u_range, unindexed)
from .rows import COLUMNS, Row
from .rules import Derivation, ForeignKey, Journal, Rule, Tally


@dataclass
class Table:
    name: str
    constraints: list[str]
    indexes: list[str]  # each is what follows CREATE INDEX ON name
    keys: list[tuple[str, ...]]  # the unique ones
    seeks: list[str]  # columns that lead an index, as often as each should be drawn; the first finds few rows
    shapes: list[Shape]  # conditions that suit its other indexes
    options: str = ""  # what follows the list of columns
    afterwards: str = ""  # more DDL
    partitions: dict[str, str] = field(default_factory=dict)  # their bounds, by name
    rules: list[Rule] = field(default_factory=list)
    escalation: str = "TABLE"
    tail: int = 0  # characters added to each name, so that few keys or rows fit on a page
    fullness: float = 0.5  # rows that a round tries to start with, for each id of its domain
    least_pages: int = 0  # made up with rows whose values lie above the domains
    allows_upserts: bool = True
    index_options: dict[str, str] = field(default_factory=dict)  # arguments of sys.set_index_options, by index
    has_changing_options: bool = False  # in rounds with DDL

    def allows_page_locks(self) -> bool:
        return not any("allow_page_locks" in options for options in self.index_options.values())

    def ddl(self) -> str:
        name = self.name
        return "; ".join([
            f"CREATE TABLE {name} ({', '.join([COLUMNS, *self.constraints])}) {self.options}",
            *(f"CREATE TABLE {part} PARTITION OF {name} {bounds}" for part, bounds in self.partitions.items()),
            *(f"CREATE INDEX ON {name} {index}" for index in self.indexes),
            self.afterwards])

    def stored(self, row: Row) -> Row:
        """The row as the table's BEFORE triggers leave it."""
        for rule in self.rules:
            row = rule.before_row(row)
        return row


def ruled(name: str, *rules: Rule, fullness: float = 0.5) -> Table:
    """An ordinary table, whose interest lies in its rules."""
    return Table(name, ["PRIMARY KEY (id)"], ["(a)", "(c)"], keys=[("id",)], seeks=["id", "id", "a", "c"],
                 shapes=[live_c], rules=list(rules), fullness=fullness)


def branching(name: str, key: list[str]) -> Table:
    """For bitmaps over B-trees, and covered reads. Each row has a page, so a read soon takes its short cuts."""
    return Table(name, key, ["(a) INCLUDE (uid, b)", "(b, c)", "(c)", *["(id)"] * (not key)],
                 keys=[("id",)] * len(key), seeks=["id", "a", "c"], tail=450, options="WITH (fillfactor = 10)",
                 shapes=[a_or_id, a_and_c, id_ranges, listed_b_and_c, unindexed], allows_upserts=bool(key))


def crowded(name: str, key: list[str]) -> Table:
    """Long reads over pages of a few rows each, so that they meet untouched rows beside those that are locked."""
    return Table(name, key, ["(a, b)", *["(id, b)"] * (not key)], keys=[("id", "b")] * len(key), seeks=["id", "a"],
                 shapes=[a_range_and_b, id_range_and_b], tail=1500, fullness=1.5, allows_upserts=False)


def exotic(name: str, key: list[str], places: str) -> Table:
    """For the other kinds of index."""
    indexes = ["(a)", "USING gin (tags)", "USING hash (c)", "USING brin (u) WITH (pages_per_range = 2)",
               f"USING {places} (point(id, b))", "USING gist (circle(point(id, b), 0.25))", *["(id)"] * (not key)]
    return Table(name, key, indexes, keys=[("id",)] * len(key), seeks=["id", "a"], tail=1000,
                 shapes=[has_tag, a_or_tag, one_c, u_range, in_box], allows_upserts=bool(key))


def tuned(name: str, has_primary_key: bool, index_options: dict[str, str], **more) -> Table:
    """A table whose interest lies in the options of its indexes, which go by their columns."""
    names = {"id": f"{name}_pkey", "u": f"{name}_u_key"}
    return Table(name, ["PRIMARY KEY (id)"] * has_primary_key + ["UNIQUE (u)"],
                 ["(a)", "(b DESC, c)", "(c) WHERE live"] + ["(id)"] * (not has_primary_key),
                 keys=[("id",)] * has_primary_key + [("u",)], seeks=["id", "id", "a", "a", "u"],
                 shapes=[b_and_c, live_c, unindexed], tail=300, **more,
                 index_options={names.get(key, f"{name}_{key}_idx"): it for key, it in index_options.items()})


CLUSTERED, NO_ROWS, NO_PAGES = "clustered => true", "allow_row_locks => false", "allow_page_locks => false"
CASCADE = ForeignKey("cascading", "follower", cascades=True)
NO_ACTION = ForeignKey("referenced", "referrer", cascades=False)
OF_MOVERS = ForeignKey("settled", "mover", cascades=True)
OF_HEAP = ForeignKey("anchor", "drifter", cascades=False)

# A family is the tables that a round is about, in the order in which they can be filled.
Family = list[Table]
FAMILIES: dict[str, Family] = {
    "keyed": [Table(
        "keyed", ["PRIMARY KEY (id)", "UNIQUE (u)"], ["(a)", "(b DESC, c)", "(c) WHERE live", "USING gin (tags)"],
        keys=[("id",), ("u",)], seeks=["id", "id", "a", "a", "u"], shapes=[b_and_c, live_c, has_tag])],
    "named": [Table(
        "named", ["PRIMARY KEY (name)"], ["(a) INCLUDE (name, b)", "(id DESC)", "((b + c))"],
        keys=[("name",)], seeks=["name", "name", "a", "id"], shapes=[name_prefix, b_plus_c], tail=450)],
    "heap": [Table(
        "heap", ["UNIQUE (u)"], ["(id)", "(a)", "(name)", "(b DESC, c)"],
        keys=[("u",)], seeks=["u", "id", "a", "a", "name"], shapes=[b_and_c, name_prefix], tail=300)],
    "parted": [Table(
        "parted", ["PRIMARY KEY (id)"], ["(a)", "(c) WHERE live"],
        keys=[("id",)], seeks=["id", "id", "a"], shapes=[live_c], options="PARTITION BY RANGE (id)", escalation="AUTO",
        partitions={"parted_1": "FOR VALUES FROM (MINVALUE) TO (7)", "parted_2": "FOR VALUES FROM (7) TO (60)",
                    "parted_3": "DEFAULT"})],
    # Its primary key is the last index to get a new row's entry.
    "paired": [Table(
        "paired", [], ["(a DESC)", "(name)"],
        keys=[("id", "b"), ("u",)], seeks=["id", "id", "a", "u", "name"], shapes=[id_and_b, name_prefix], tail=450,
        options="WITH (fillfactor = 10)",
        afterwards="""CREATE UNIQUE INDEX ON paired (u) INCLUDE (name);
                      ALTER TABLE paired ADD PRIMARY KEY (id, b) INCLUDE (name)""")],
    "deferred": [Table(
        "deferred", ["PRIMARY KEY (id) DEFERRABLE", "UNIQUE (u) DEFERRABLE"], ["(a)", "(c) WHERE live"],
        keys=[("id",), ("u",)], seeks=["id", "id", "a", "u"], shapes=[live_c], allows_upserts=False)],
    "branching": [branching("branching", ["PRIMARY KEY (id)"])],
    "branching_heap": [branching("branching_heap", [])],
    "crowded": [crowded("crowded", ["PRIMARY KEY (id, b)"])],
    "crowded_heap": [crowded("crowded_heap", [])],
    "exotic": [exotic("exotic", ["PRIMARY KEY (id)"], "gist")],
    "exotic_heap": [exotic("exotic_heap", [], "spgist")],
    # A large table can be scanned by page, and not in the order of its key.
    "large": [Table(
        "large", ["PRIMARY KEY (id)"], ["(a)"],
        keys=[("id",)], seeks=["id", "id", "a"], shapes=[unindexed, any_place], tail=1500, least_pages=65)],
    "cascading": [ruled("cascading", CASCADE, fullness=1.5), ruled("follower", CASCADE)],
    "referenced": [ruled("referenced", NO_ACTION, fullness=1.5), ruled("referrer", NO_ACTION)],
    # Its children move within the search for them, with no new check.
    "settled": [ruled("settled", OF_MOVERS, fullness=1.5), Table(
        "mover", ["PRIMARY KEY (id)"], ["(c, a)", "(a)"],
        keys=[("id",)], seeks=["id", "id", "a", "c"], shapes=[live_c], rules=[OF_MOVERS])],
    "anchor": [ruled("anchor", OF_HEAP, fullness=1.5), Table(
        "drifter", [], ["(id)", "(a)", "USING hash (c)"],
        keys=[], seeks=["id", "id", "a"], shapes=[live_c], rules=[OF_HEAP], allows_upserts=False)],
    # The column u is unique, but can be null.
    "by_unique": [tuned("by_unique", True, {"u": CLUSTERED})],
    "by_required": [tuned("by_required", True, {"b_id": CLUSTERED},
                          afterwards="ALTER TABLE by_required ALTER b SET NOT NULL;"
                                     "CREATE UNIQUE INDEX ON by_required (b, id)")],
    "by_value": [tuned("by_value", True, {"a": CLUSTERED})],
    # Each row has a page, so a read soon passes by the keys that fail its condition on b.
    "by_pair": [Table(
        "by_pair", ["PRIMARY KEY (id)"], ["(a, b)"],
        keys=[("id",)], seeks=["id", "a"], shapes=[a_range_and_b], tail=450, options="WITH (fillfactor = 10)",
        fullness=1.5, index_options={"by_pair_a_b_idx": CLUSTERED})],
    "by_place": [tuned("by_place", False, {"a": CLUSTERED})],
    "by_either": [tuned("by_either", False, {"u": CLUSTERED})],
    "keyed_heap": [tuned("keyed_heap", True, {"id": "clustered => false"})],
    "paged": [tuned("paged", True, {"id": NO_ROWS, "b_c": NO_ROWS})],
    "paged_places": [tuned("paged_places", False, {"a": f"{CLUSTERED}, {NO_ROWS}", "u": NO_ROWS})],
    "unpaged": [tuned("unpaged", True, {"id": NO_PAGES, "u": NO_ROWS, "a": f"{NO_ROWS}, {NO_PAGES}"})],
    "retuned": [tuned("retuned", True, {}, has_changing_options=True)],
    "triggered": [
        ruled("tally", fullness=2),
        Table("journal", [], ["(id)", "(a)"], keys=[], seeks=["id", "a"], shapes=[live_c], allows_upserts=False),
        ruled("triggered", Derivation(), Tally("tally"), Journal("journal"))],
    "reflexive": [ruled("reflexive", Tally("reflexive"), fullness=4)],
}
