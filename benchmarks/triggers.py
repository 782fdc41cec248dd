"""What `search.triggers` costs another program that writes to the same tables."""

import contextlib
import csv
import io
import sqlite3
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import psycopg2

from benchmarks import seeding
from benchmarks.apps import COLUMNS
from benchmarks.cities import City
from benchmarks.serving import ROOT, environ_for
from benchmarks.tables import round_ratios, table
from tests.support.backends import private_database

_ROWS, _SINGLES = 50_000, 500
_MIGRATE = [sys.executable, "-c", "from nefertari.scripts.migrate import command as c; c()"]


def results_table(folder: Path, cities: list[City], rounds: int) -> str:
    rows = []
    for database, title in (("sqlite", "SQLite"), ("postgres", "PostgreSQL")):
        costs: dict[str, dict[bool, list[float]]] = defaultdict(lambda: defaultdict(list))
        with (
            _connected(folder / f"{database}-off", database, False) as without,
            _connected(folder / f"{database}-on", database, True) as with_triggers,
        ):
            for _ in range(rounds):
                for connection in (without, with_triggers):
                    for work, cost in _microseconds(connection, cities[:_ROWS]).items():
                        costs[work][connection is with_triggers].append(cost)
        for work, figures in costs.items():
            ratio = median(round_ratios(figures[True], figures[False]))
            times = (f"{median(figures[has_triggers]):.1f}" for has_triggers in (False, True))
            rows.append([title, work, *times, f"**{ratio:.2f}x**"])
    return table(["Database", "Work", "µs a row without", "With triggers", "Ratio"], rows)


@contextlib.contextmanager
def _connected(folder: Path, database: str, has_triggers: bool) -> Iterator[Any]:
    with private_database(database, folder) as backend:
        settings = {**backend.settings, "search.triggers": str(has_triggers)}
        seeding.configure_nefertari(folder, settings)
        command = [*_MIGRATE, "--config", "app.ini"]
        subprocess.run(command, cwd=folder, env=environ_for(ROOT), check=True, capture_output=True)
        url = backend.settings["sqlalchemy.url"]
        is_file = database == "sqlite"
        connection = sqlite3.connect(url.partition(":///")[2]) if is_file else psycopg2.connect(url)
        with contextlib.closing(connection):
            yield connection


def _microseconds(connection: Any, cities: list[City]) -> dict[str, float]:
    """Each piece of work's time for one row. It leaves the tables empty."""
    cursor, is_file = connection.cursor(), isinstance(connection, sqlite3.Connection)
    marks = ", ".join(["?" if is_file else "%s"] * len(COLUMNS))
    insert = f"INSERT INTO cities ({', '.join(COLUMNS)}) VALUES ({marks})"
    csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC).writerows(cities)

    def timed(count: int, work: Callable[[], object]) -> float:
        started = time.perf_counter()
        work()
        connection.commit()
        return (time.perf_counter() - started) / count * 1e6

    def load() -> None:
        if is_file:
            cursor.executemany(insert, cities)
        else:
            copy = f"COPY cities ({', '.join(COLUMNS)}) FROM STDIN (FORMAT csv)"
            cursor.copy_expert(copy, io.StringIO(text.getvalue()))

    def insert_singly() -> None:
        for city in cities[:_SINGLES]:
            cursor.execute(insert, city)
            connection.commit()

    def empty() -> None:
        for name in ("cities", "nefertari_outbox"):
            cursor.execute(f"DELETE FROM {name}" if is_file else f"TRUNCATE {name}")
        connection.commit()

    costs = {"One row to a commit": timed(_SINGLES, insert_singly)}
    empty()
    costs["Bulk insert" if is_file else "`COPY`"] = timed(len(cities), load)
    update = "UPDATE cities SET population = population + 1"
    costs["`UPDATE` of every row"] = timed(len(cities), lambda: cursor.execute(update))
    empty()
    return costs
