"""Searches by place, beside a filtered page of the same size from the same app."""

import contextlib
import heapq
import http.client
import random
import sqlite3
import time
import uuid
from pathlib import Path
from statistics import median, quantiles
from typing import Any

import click
import orjson

from benchmarks import seeding
from benchmarks.cities import TOP, City, pages
from benchmarks.serving import serve
from benchmarks.tables import table, verdict
from tests.support.backends import server_url
from tests.support.oracle_places import haversine

_REQUESTS, _PASSES, _TARGET = 100, 5, 3
_PAGE = "A country's 20 largest: the filtered page"
_NEAREST = "The 20 nearest to a city"


def measure(folder: Path, cities: list[City]) -> str:
    """On the embedded index, and on a search server if one runs."""
    columns = {"Embedded index": _timed(folder / "embedded", cities, {})}
    if url := server_url("elasticsearch"):
        name = f"bench-{uuid.uuid4().hex[:8]}"
        settings = {"elasticsearch.hosts": url, "elasticsearch.index_name": name}
        try:
            columns["OpenSearch"] = _timed(folder / "server", cities, settings)
        finally:
            seeding.drop_indexes(url, name)

    def cell(times: dict[str, list[float]], title: str) -> str:
        typical, p95 = median(times[title]), quantiles(times[title], n=20)[-1]
        ratio = typical / median(times[_PAGE])
        target = f", at most {_TARGET}: {verdict(ratio <= _TARGET)}" * (title == _NEAREST)
        return f"{typical:.2f} ({p95:.2f}), **{ratio:.1f}x**{target}"

    titles = list(columns["Embedded index"])
    rows = [[title, *(cell(times, title) for times in columns.values())] for title in titles]
    return table(["Median ms (95th percentile), and times the filtered page", *columns], rows)


def _cases(cities: list[City]) -> dict[str, list[str]]:
    rng = random.Random(1)
    some = rng.sample(cities, _REQUESTS)
    near = [f"_sort=_distance&location__near={c.latitude},{c.longitude}" for c in some]
    anywhere = [(rng.uniform(-90, 90), rng.uniform(-180, 180)) for _ in some]
    countries = rng.choices(list(pages(cities)), k=_REQUESTS)
    return {
        _PAGE: [f"country={code}&_sort=-population" for code in countries],
        _NEAREST: near,
        "The 20 nearest to any point, most at sea": [
            f"_sort=_distance&location__near={lat:.4f},{lon:.4f}" for lat, lon in anywhere
        ],
        "The 20 nearest within 50 km": [f"{query},50km" for query in near],
        "The 20 nearest of over 100,000 people": [f"population__gt=100000&{q}" for q in near],
    }


def _timed(folder: Path, cities: list[City], settings: dict[str, str]) -> dict[str, list[float]]:
    """Each request's milliseconds: the median of the passes, in which the cases take turns."""
    seeding.fill_sqlite(folder, cities)
    with contextlib.closing(sqlite3.connect(folder / "cities.sqlite")) as database, database:
        database.execute("ALTER TABLE cities ADD location JSON")
        database.execute(
            "UPDATE cities SET location = json_object('lat', latitude, 'lon', longitude)"
        )
    seeding.configure_nefertari(folder, {**settings, "bench.points": "true"}, "search_app")
    click.echo(f"Indexed {len(cities):,} rows in {seeding.build_index(folder)} s", err=True)
    cases = _cases(cities)
    times: dict[str, list[list[float]]] = {title: [[] for _ in range(_REQUESTS)] for title in cases}
    with (
        serve("search_app", folder) as server,
        contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port, 120)) as link,
    ):
        for title in list(cases)[1:3]:
            _check(cities, cases[title][0], _get(link, cases[title][0])[0])
        for _ in range(_PASSES):
            for number in range(_REQUESTS):
                for title, queries in cases.items():
                    times[title][number].append(_get(link, queries[number])[1])
    return {title: [*map(median, each)] for title, each in times.items()}


def _get(link: http.client.HTTPConnection, query: str) -> tuple[Any, float]:
    started = time.perf_counter()
    link.request("GET", f"/cities?_limit={TOP}&{query}", headers={"Accept": "application/json"})
    response = link.getresponse()
    body, elapsed = response.read(), time.perf_counter() - started
    if response.status != 200 or response.headers["X-Index-Lag"]:
        raise RuntimeError(f"A failed or stale answer to {query}: {body[:500]!r}")
    return orjson.loads(body), elapsed * 1000


def _check(cities: list[City], query: str, answer: Any) -> None:
    origin = [*map(float, query.rpartition("=")[2].split(","))]
    away = ((haversine(origin, (city.latitude, city.longitude)), city.id) for city in cities)
    found = [(row["_distance"], row["id"]) for row in answer["data"]]
    if (answer["total"], found) != (len(cities), heapq.nsmallest(TOP, away)):
        raise RuntimeError(f"Wrong rows for {query}")
