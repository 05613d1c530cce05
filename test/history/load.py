"""Runs the rounds of one seed, and counts what comes of them."""

from __future__ import annotations

import itertools
import time
import traceback
from argparse import Namespace
from collections import Counter
from random import Random
from threading import Thread
from typing import Callable

from libpq import Error

from .client import run_client
from .connection import Connection
from .database import Database
from .maintenance import run_ddl, run_vacuum
from .rounds import Round, deal
from .tables import FAMILIES
from .verdict import abridged, judge

ROUND_S = 0.5

Job = Callable[[Connection, Random, Round], None]


def work(job: Job, connection: Connection, rng: Random, now: Round) -> None:
    """Neither a lost connection nor a fault of this program may pass."""
    try:
        job(connection, rng, now)
    except Error as error:
        now.history.errors.append(f"{error} in: {error.sql}")
    except Exception:
        now.history.errors.append(traceback.format_exc())
        connection.close()  # or others would wait for its locks


class Load:
    def __init__(self, options: Namespace, seed: int) -> None:
        self.options, self.seed, self.rng = options, seed, Random(seed)
        self.database = Database([FAMILIES[name] for name in options.tables], options.enables_tables, self.rng)
        self.clients = [Connection() for _ in range(options.clients)]
        self.ddl = Connection()
        self.connections = [*self.clients, self.ddl, self.database.connection]
        for client in self.clients:
            client.run(options.set)

        self.statements = 0
        self.transactions: Counter[str] = Counter()  # by mode
        self.events: Counter[str] = Counter()
        self.wrong: Counter[str] = Counter()  # by family
        self.errors = 0

    def run(self) -> None:
        options = self.options
        decks = options.modes, options.tables, options.styles, options.variants
        least_rounds = max(map(len, decks))
        deadline = time.monotonic() + options.seconds
        for number, cards in zip(itertools.count(1), deal(Random(self.seed), *decks)):
            optimized_share = options.optimized if number % 2 else 0
            now = Round(cards, self.database.tables, options.prepared, options.two_phase, optimized_share)
            self.play(now, min(ROUND_S, options.seconds / least_rounds))
            is_time_up = number >= least_rounds and time.monotonic() >= deadline
            if is_time_up or self.is_cut_off() or (options.expect_anomalies and self.wrong):
                break
        for connection in self.connections:
            connection.close()

    def is_cut_off(self) -> bool:
        return any(connection.is_lost for connection in self.connections)

    def play(self, now: Round, seconds: float) -> None:
        database, history = self.database, now.history
        database.refill(now.family, now.style.domains)
        before = database.contents()
        self.run_side_by_side(now, seconds)
        wrong = [] if self.is_cut_off() else judge(database.tables, before, history, database.contents())
        self.show(now, history.errors + wrong)
        if now.variant.has_ddl and not self.is_cut_off():
            database.undo_ddl(now.family)

        self.transactions[now.deal.mode] += len(history.committed)
        self.statements += sum(len(transaction.steps) for transaction in history.committed)
        self.events.update(history.events)
        self.wrong += {now.deal.family: len(wrong)}
        self.errors += len(history.errors)

    def run_side_by_side(self, now: Round, seconds: float) -> None:
        jobs = [(run_client, client) for client in self.clients] + [(run_vacuum, self.database.connection)]
        if now.variant.has_ddl:
            jobs.append((run_ddl, self.ddl))
        threads = [Thread(target=work, args=(*job, Random(self.rng.random()), now), daemon=True) for job in jobs]
        now.deadline = time.monotonic() + seconds
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()

    @property
    def anomalies(self) -> int:
        return self.errors + self.wrong.total()

    def show(self, now: Round, reports: list[str]) -> None:
        shown = reports[:max(0, self.options.show - self.anomalies)]
        for report in shown:
            print(f"ANOMALY in a round of {', '.join(now.deal)}: {abridged(report)}", flush=True)
        if shown and now.history.ddl:
            print("  beside the round ran:", *now.history.ddl, sep="\n     ", flush=True)

    def has_passed(self) -> bool:
        if self.options.expect_anomalies:
            return bool(self.wrong)
        return not self.anomalies and all(self.transactions[mode] for mode in self.options.modes)

    def summary(self) -> str:
        events = [f"{count} {event}" for event, count in sorted(self.events.items())]
        kinds = [f"{count} wrong on {family}" for family, count in sorted(self.wrong.items())]
        kinds += [f"{self.errors} unexpected errors"] * bool(self.errors)
        return "; ".join(filter(None, [
            f"{self.transactions.total()} transactions and {self.statements} statements checked",
            ", ".join(events),
            f"{self.anomalies} anomalies" + (f" ({', '.join(kinds)})" if kinds else "")]))
