"""Creates, fills and reads the tables while no load runs."""

from __future__ import annotations

from random import Random

import libpq

from .author import Author, uids
from .client import BROKEN_REFERENCE, DUPLICATE
from .connection import DATABASE, Connection, inlined
from .levels import COMMITTED
from .model import Contents
from .rows import WHOLE_ROW, WIDE, Domains, parse
from .tables import Family, Table

PAGE_BYTES = 8192
BALLAST_FROM = 1000  # above every domain


class Database:
    def __init__(self, families: list[Family], enables_tables: bool, rng: Random) -> None:
        libpq.replace_database(DATABASE)
        self.connection = Connection()
        self.tables = [table for family in families for table in family]
        self.enables_tables, self.rng = enables_tables, rng

        self.connection.run("CREATE EXTENSION mssql_locks; CREATE SEQUENCE ticket")
        for table in self.tables:
            self.connection.run(table.ddl())
        for table in self.tables:
            self.connection.run("; ".join(rule.ddl(table.name) for rule in table.rules))
        for family in families:
            self.enable(family)
            self.refill(family, WIDE)

    def enable(self, family: Family) -> None:
        for table in family if self.enables_tables else []:
            self.connection.run(f"SELECT sys.enable_locking('{table.name}', '{table.escalation}')")
            for index, options in table.index_options.items():
                self.connection.run(f"SELECT sys.set_index_options('{index}', {options})")

    def undo_ddl(self, family: Family) -> None:
        """A concurrent build or drop that was a deadlock's victim leaves an invalid index."""
        strays = """SELECT indexrelid::regclass FROM pg_index
                    WHERE (NOT indisvalid OR indexrelid::regclass::text ~ '_extra_')
                      AND indexrelid::regclass::text !~ '^pg_toast'"""
        for index in self.connection.run(strays).lines:
            self.connection.run(f"DROP INDEX {index}")
        self.enable(family)

    def refill(self, family: Family, domains: Domains) -> None:
        for table in reversed(family):
            self.connection.run(f"DELETE FROM {table.name}")
        for table in family:
            author = Author(self.rng, COMMITTED, table, self.tables, domains)
            for _ in range(int(len(domains["id"]) * table.fullness)):
                self.offer_row(author)
            if table.least_pages:
                self.add_ballast(table)
            self.connection.run(f"ANALYZE {table.name}")

    def offer_row(self, author: Author) -> None:
        values = inlined(author.literals(author.new_row()))
        try:
            self.connection.run(f"INSERT INTO {author.table.name} VALUES ({values})")
        except libpq.Error as error:
            if error.state not in (DUPLICATE, BROKEN_REFERENCE):
                raise

    def add_ballast(self, table: Table) -> None:
        """Enough that the table stays large when it is packed anew."""
        count = table.least_pages * (PAGE_BYTES // table.tail)
        new_uids = [next(uids) for _ in range(count)]
        self.connection.run(f"""
            INSERT INTO {table.name}
            SELECT uid, n, 'zzz' || repeat('-', {table.tail}), n, n, n, n, false, '{{}}', 0
            FROM unnest(ARRAY{new_uids}) WITH ORDINALITY AS ballast (uid, place),
                 LATERAL (SELECT place + {BALLAST_FROM}) AS value (n)""")
        (size,) = self.connection.run(f"SELECT pg_relation_size('{table.name}')").lines
        assert int(size) >= table.least_pages * PAGE_BYTES, f"{table.name} is too small"

    def contents(self) -> Contents:
        """As PostgreSQL's own scan finds them, for a READ ONLY transaction reads its snapshot."""
        self.connection.run("BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        contents = {}
        for table in self.tables:
            rows = [parse(line) for line in self.connection.run(f"SELECT {WHOLE_ROW} FROM {table.name} x").lines]
            contents[table.name] = {row.uid: row for row in rows}
            assert len(contents[table.name]) == len(rows), f"{table.name} holds a row twice"
        self.connection.run("COMMIT")
        return contents
