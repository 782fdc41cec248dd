"""The work that contenders are timed on, and the check that they all do the same."""

import itertools
import random
import time
from collections.abc import Iterator
from functools import reduce
from operator import getitem
from typing import Any

import orjson

from benchmarks import cities as data
from benchmarks import load
from benchmarks.apps import COLUMNS
from benchmarks.cities import Answer, City
from benchmarks.contenders import LOGGED_IN, Contender, Running

#: The kinds of request that each piece of work is made of. Writes come last, as they add rows.
WORK = {
    "item": ("item",),
    "page": ("page",),
    "search": ("search",),
    "mixed": ("create", *["page"] * 19),
    "create": ("create",),
}
NEW_CITY = City(0, "Newtown", "ZZ", 1200, 1.5, 2.5, "Etc/UTC")
NEW_VALUES = {name: getattr(NEW_CITY, name) for name in COLUMNS[1:]}
_WORDS = 20
#: A machine's speed drifts within seconds, and short turns spread that over all the contenders.
#: Writes get one long turn, as the indexing that follows it is a fixed cost.
_READ_TURNS = 5


class Workloads:
    def __init__(self, cities: list[City]) -> None:
        self.pages = data.pages(cities)
        self._own_pages = data.pages([city for city in cities if city.owner == data.OWNER])
        self.searches = data.searches(cities, _WORDS)
        self._items = random.Random(1).choices(cities, k=20_000)
        self._streams: dict[tuple[Any, str], Iterator[bytes]] = {}

    def check(self, running: Running) -> None:
        """Raise unless the contender gives the rows and totals that plain Python computes."""
        contender, urls = running.contender, running.contender.urls
        for city in self._items[:50] if "item" in urls else ():
            _require(running, _as_city(running.get(urls["item"].format(city.id))), city)
        pages = self._own_pages if contender is LOGGED_IN else self.pages
        for kind, answers in (("page", pages), ("search", self.searches)):
            for value, expected in answers.items() if kind in urls else ():
                page = running.get(urls[kind].format(value))
                total = reduce(getitem, contender.total_keys, page)
                rows = page[contender.rows_key]
                _require(running, any("owner" in row for row in rows), False)
                _require(running, Answer(total, [*map(_as_city, rows)]), expected)
        if "create" in urls:
            created = running.server.json("POST", urls["create"], NEW_VALUES)
            _require(running, _as_city({**created, "id": 0}), NEW_CITY)

    def race(
        self, runners: list[Running], work: str, rounds: int, seconds: float
    ) -> dict[Contender, list[float]]:
        """Each contender's requests a second, in each round."""
        rates: dict[Contender, list[float]] = {running.contender: [] for running in runners}
        for running in runners:
            self.rate(running, work, seconds)  # to warm up
        shuffler = random.Random(0)
        turns = 1 if "create" in WORK[work] else _READ_TURNS
        for _ in range(rounds):
            for own in rates.values():
                own.append(0)
            for _ in range(turns):
                for running in shuffler.sample(runners, len(runners)):
                    rate = self.rate(running, work, seconds / turns)
                    rates[running.contender][-1] += rate / turns
        return rates

    def rate(self, running: Running, work: str, seconds: float) -> float:
        """Requests a second. After writes, the clock runs until a search counts them all."""
        before = _new_rows(running) if work == "create" else 0
        started = time.perf_counter()
        answered = load.run(running.server.port, self._requests(running, work), seconds)
        if work == "create":
            _require(running, _new_rows(running) - before, answered)
        return answered / (time.perf_counter() - started)

    def _requests(self, running: Running, work: str) -> Iterator[bytes]:
        key = (running.contender, work)
        if key not in self._streams:
            streams = {kind: self._of_kind(running, work, kind) for kind in set(WORK[work])}
            self._streams[key] = (next(streams[kind]) for kind in itertools.cycle(WORK[work]))
        return self._streams[key]

    def _of_kind(self, running: Running, work: str, kind: str) -> Iterator[bytes]:
        template = running.contender.urls[kind]
        if kind == "create":
            # Mixed in with reads, writes go to the countries that are read.
            codes = (
                random.Random(1).choices(list(self.pages), k=1000) if work == "mixed" else ["ZZ"]
            )
            bodies = [orjson.dumps({**NEW_VALUES, "country": code}) for code in codes]
            return itertools.cycle([load.encode("POST", template, body) for body in bodies])
        values: Any = {"page": self.pages, "search": self.searches}.get(kind)
        values = values or [city.id for city in self._items]
        return itertools.cycle(
            [load.encode("GET", template.format(value), cookie=running.cookie) for value in values]
        )


def takes_part(running: Running, work: str) -> bool:
    return set(WORK[work]) <= running.contender.urls.keys()


def _new_rows(running: Running) -> int:
    urls = running.contender.urls
    page = running.get(urls.get("created", urls["page"]).format(NEW_CITY.country))
    return reduce(getitem, running.contender.total_keys, page)


def _as_city(item: dict[str, Any]) -> City:
    return City(*(item[name] for name in COLUMNS))


def _require(running: Running, actual: Any, expected: Any) -> None:
    if actual != expected:
        name = running.contender.name
        raise AssertionError(f"{name} gave {actual!r:.300} and not {expected!r:.300}")
