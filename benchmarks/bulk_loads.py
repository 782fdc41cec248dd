"""Loading the cities through the API: how long it takes until a search finds them all."""

import contextlib
import csv
import http.client
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

import click
import orjson

from benchmarks import meilisearch, seeding
from benchmarks.apps import COLUMNS
from benchmarks.cities import City
from benchmarks.report import Target, targets_table
from benchmarks.serving import ROOT, Server, environ_for, serve
from benchmarks.tables import round_ratios, table, verdict, with_spread
from benchmarks.workloads import NEW_VALUES
from tests.support.backends import private_database

ARRAY = 5000
_THREADS = 4
_MOST_MEGABYTES = 400
_PEER_SETTINGS = {"searchableAttributes": ["name", "country", "timezone"]}
_LOAD = "Arrays until searchable"
_SEARCH, _POST = "Slowest search meanwhile (s)", "Slowest POST meanwhile (s)"
_LAGGING = "Searches that lagged"

#: Each measure's value in each round.
Figures = dict[str, list[float]]


class _App(NamedTuple):
    server: Server
    log: Path

    def post(self, bodies: list[bytes], query: str = "") -> None:
        headers = {"Content-Type": "application/json", "Prefer": "return=minimal"}
        link = http.client.HTTPConnection("127.0.0.1", self.server.port, timeout=900)
        with contextlib.closing(link):
            for body in bodies:
                link.request("POST", f"/cities{query}", body, headers)
                response = link.getresponse()
                if (answer := response.read()) and response.status >= 300:
                    raise RuntimeError(f"POST: {response.status} {answer[:500]!r}")

    def wait_for(self, count: int, query: str = "") -> None:
        """Return once the index itself has the rows: a page by relevance merges none in."""
        while True:
            with self.server.open("GET", f"/cities?_limit=1{query}") as response:
                if not response.headers["X-Index-Lag"]:
                    total = orjson.loads(response.read())["total"]
                    break
        if total != count:
            raise AssertionError(f"A search finds {total} rows, and not {count}")

    def seconds_to_load(self, bodies: list[bytes], count: int, query: str = "") -> float:
        return _timed(lambda: (self.post(bodies, query), self.wait_for(count)))


def _timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _arrays(cities: list[City]) -> list[bytes]:
    parts = (cities[start : start + ARRAY] for start in range(0, len(cities), ARRAY))
    return [orjson.dumps([city._asdict() for city in part]) for part in parts]


@contextlib.contextmanager
def _empty_app(folder: Path, database: str = "sqlite") -> Iterator[_App]:
    with private_database(database, folder) as backend:
        seeding.configure_nefertari(folder, {**backend.settings, "search.path": f"{folder}/index"})
        with (
            (folder / "log").open("w") as log,
            serve("nefertari_app", folder, threads=_THREADS, log=log) as server,
        ):
            app = _App(server, folder / "log")
            app.wait_for(0)
            yield app
        if logged := app.log.read_text():
            click.echo(f"The server logged: {logged[:2000]}", err=True)


def on_sqlite(folder: Path, cities: list[City], rounds: int, with_peer: bool) -> str:
    figures: Figures = defaultdict(list)
    bodies, count = _arrays(cities), len(cities)
    for turn in range(rounds):
        with _empty_app(folder / f"arrays{turn}") as app:
            figures[_LOAD].append(app.seconds_to_load(bodies, count))
            figures["MB"].append(app.server.worker_memory("VmHWM"))
            figures["Upserting them again"].append(
                app.seconds_to_load(bodies, count, "?_upsert=id")
            )
        figures["`post2api` of the CSV"].append(_seconds_to_import(folder / f"csv{turn}", cities))
        if with_peer:
            with meilisearch.serve(folder / f"meilisearch{turn}") as peer:
                rows = [city._asdict() for city in cities]
                figures["Meilisearch"].append(
                    _timed(lambda p=peer, r=rows: meilisearch.fill(p, "cities", r, _PEER_SETTINGS))
                )
    memory = [megabytes / _MOST_MEGABYTES for megabytes in figures.pop("MB")]
    targets = [_target(figures, _LOAD, "Meilisearch", 2)] if with_peer else []
    targets.append(Target("Peak memory of that", f"{_MOST_MEGABYTES} MB", memory, 1, True))
    targets += [_target(figures, n, _LOAD, 1.5) for n in list(figures)[1:3]]
    return _tables(figures, targets)


def _seconds_to_import(folder: Path, cities: list[City]) -> float:
    with _empty_app(folder) as app:
        with (folder / "cities.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([COLUMNS, *cities])
        command = [sys.executable, "-c", "from nefertari.scripts.post2api import command as c; c()"]
        command += ["--file", "cities.csv", "--url", f"http://127.0.0.1:{app.server.port}/cities"]

        def run() -> None:
            done = subprocess.run(command, cwd=folder, env=environ_for(ROOT), capture_output=True)
            if done.returncode:
                raise RuntimeError(f"post2api failed: {done.stdout[-500:] + done.stderr[-500:]!r}")
            app.wait_for(len(cities))

        return _timed(run)


def on_servers(folder: Path, cities: list[City], rounds: int) -> str:
    figures: Figures = defaultdict(list)
    bodies, targets = _arrays(cities), []
    for database, title in (("postgres", "PostgreSQL"), ("mongodb", "MongoDB")):
        ours, floor = f"{_LOAD}, on {title}", f"{title}'s bulk insert and a rebuild"
        for turn in range(rounds):
            with _empty_app(folder / f"{database}{turn}", database) as app:
                figures[ours].append(app.seconds_to_load(bodies, len(cities)))
            figures[floor].append(_floor(folder / f"{database}-floor{turn}", database, cities))
        targets.append(_target(figures, ours, floor, 3))
    return _tables(figures, targets)


def _floor(folder: Path, database: str, cities: list[City]) -> float:
    with private_database(database, folder) as backend:
        seeding.configure_nefertari(folder, {**backend.settings, "search.path": f"{folder}/index"})
        seeding.build_index(folder)  # which makes the empty table
        if database == "postgres":
            insert, url = seeding.insert_into_postgres, backend.settings["sqlalchemy.url"]
        else:
            insert, url = seeding.insert_into_mongodb, backend.settings["mongodb.url"]
        return _timed(lambda: insert(url, cities)) + seeding.build_index(folder)


def growth(folder: Path, sets: list[list[City]]) -> str:
    """Time and memory with each set of rows, while others search and write."""
    seconds, megabytes, waits = [], [], []
    for cities in sets:
        bodies = _arrays(cities)
        with _empty_app(folder / str(len(cities))) as app:
            with _others(app) as slowest:
                started = time.perf_counter()
                app.post(bodies)
            app.wait_for(len(cities), "&id__gt=0")
            seconds.append(time.perf_counter() - started)
            megabytes.append(slowest.pop("MB"))
            waits.append(slowest | {"Lines in the log": len(app.log.read_text().splitlines())})
    rows = [_growth_row("Load (s)", *seconds, 12), _growth_row("Memory (MB)", *megabytes, 1.25)]
    for name in waits[0]:
        cells = (f"{slowest[name]:.3g}" for slowest in waits)
        rows.append([name, *cells, "", "", ""])
    sizes = (f"{len(cities):,} rows" for cities in sets)
    return table(["", *sizes, "Growth", "Target", "Met"], rows)


def _growth_row(name: str, small: float, large: float, most: float) -> list[str]:
    cells = f"{small:.3g}", f"{large:.3g}", f"**{large / small:.2f}x**"
    return [name, *cells, f"at most {most}x", verdict(large / small <= most)]


@contextlib.contextmanager
def _others(app: _App) -> Iterator[dict[str, float]]:
    """Search and write twice a second. Raises if an answer is an error."""
    peaks: dict[str, float] = {_SEARCH: 0, _POST: 0, _LAGGING: 0, "MB": 0}
    done, errors = threading.Event(), []

    def search() -> None:
        with app.server.open("GET", "/cities?q=san&_limit=5") as response:
            peaks[_LAGGING] += "X-Index-Lag" in response.headers

    def run() -> None:
        try:
            for key in range(-1, -100_000, -1):
                item = {**NEW_VALUES, "id": key}
                write = _timed(lambda item=item: app.server.json("POST", "/cities", item))
                now = {_POST: write, _SEARCH: _timed(search), "MB": app.server.worker_memory()}
                peaks.update({name: max(peaks[name], value) for name, value in now.items()})
                if done.wait(0.5):
                    break
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield peaks
    finally:
        done.set()
        thread.join()
    if errors:
        raise errors[0]


def _target(figures: Figures, work: str, against: str, most: float) -> Target:
    return Target(work, against, round_ratios(figures[work], figures[against]), most, True)


def _tables(figures: Figures, targets: list[Target]) -> str:
    def cell(own: list[float]) -> str:
        return with_spread(own, ".1f") if len(own) > 1 else f"{median(own):.1f}"

    times = table(["", "Seconds"], ([name, cell(own)] for name, own in figures.items()))
    return f"{times}\n\n{targets_table(iter(targets))}"
