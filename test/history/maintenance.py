"""What runs beside the load: VACUUM always, and DDL in some rounds. None of it changes what a query should give."""

from __future__ import annotations

import time
from random import Random

from libpq import Error

from .client import DEADLOCK, ENDINGS
from .connection import Connection
from .rounds import Round
from .tables import Table

EXTRA_INDEXES = ["(a)", "(a, id)", "(c)", "(id DESC)", "(b, c)", "(c) WHERE live", "(u) INCLUDE (a)"]


def run_vacuum(connection: Connection, rng: Random, now: Round) -> None:
    while now.is_running():
        table, analyzes = rng.choice(now.family), rng.random() < 0.1
        attempt(connection, now, f"VACUUM (TRUNCATE off, INDEX_CLEANUP on, ANALYZE {analyzes}) {table.name}")
        time.sleep(rng.choice([0.01, 0.05, 0.1]))


def run_ddl(connection: Connection, rng: Random, now: Round) -> None:
    while now.is_running():
        sql = random_ddl(connection, rng, rng.choice(now.family), now.mode.enables_tables)
        now.history.ddl.append(sql)
        if attempt(connection, now, sql):
            now.history.events.append("DDL statements")
        time.sleep(rng.choice([0.005, 0.02, 0.05]))


def attempt(connection: Connection, now: Round, sql: str) -> bool:
    try:
        connection.run(sql)
        return True
    except Error as error:
        if error.state != DEADLOCK or not now.variant.has_ddl:
            raise
        now.history.events.append(ENDINGS[DEADLOCK])
        return False


def random_ddl(connection: Connection, rng: Random, table: Table, is_enabled: bool) -> str:
    leaf = rng.choice(list(table.partitions) or [table.name])  # most of these cannot be done to a partitioned table
    concurrently = rng.choice(["", "CONCURRENTLY"])
    index = rng.choice(connection.run(f"""
        SELECT indexrelid::regclass FROM pg_index
        WHERE indrelid = '{leaf}'::regclass AND indisvalid AND indpred IS NULL
          AND pg_index_has_property(indexrelid, 'clusterable') ORDER BY indexrelid""").lines)
    extra = f"{leaf}_extra_{rng.randrange(2)}"
    choices = {
        f"CREATE INDEX {concurrently} IF NOT EXISTS {extra} ON {leaf} {rng.choice(EXTRA_INDEXES)}": 6,
        f"DROP INDEX {concurrently} IF EXISTS {extra}": 4,
        f"REINDEX INDEX {concurrently} {index}": 3,
        f"REINDEX TABLE {concurrently} {table.name}": 2,
        f"ALTER TABLE {table.name} ADD IF NOT EXISTS extra float DEFAULT 7": 1,
        f"ALTER TABLE {table.name} ADD IF NOT EXISTS extra float DEFAULT random()": 1,  # rewrites the table
        f"ALTER TABLE {table.name} DROP IF EXISTS extra": 1,
        f"ALTER TABLE {leaf} SET (autovacuum_enabled = {rng.random() < 0.5})": 1,
        f"CLUSTER {leaf} USING {index}": 1,
        f"VACUUM FULL {table.name}": 1,
        f"ANALYZE {table.name}": 1,
        f"SELECT sys.enable_locking('{table.name}', '{rng.choice(['TABLE', 'AUTO', 'DISABLE'])}',"
        f" table_lock_on_bulk_load => {rng.random() < 0.5})": 2 * is_enabled,
        f"SELECT sys.set_index_options('{index}', {rng.random() < 0.7}, {rng.random() < 0.7})":
            12 * (is_enabled and table.has_changing_options),
    }
    return rng.choices(list(choices), choices.values())[0]
