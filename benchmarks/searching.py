"""`_search` beside Meilisearch: how often each finds what was meant, and how quickly."""

import contextlib
import http.client
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, median, quantiles
from typing import Any, NamedTuple
from urllib.parse import quote

import click
import orjson

from benchmarks import meilisearch, seeding
from benchmarks.cities import TOP, City
from benchmarks.search_cases import Case, city_cases, read_cranfield
from benchmarks.serving import Server, serve
from benchmarks.tables import table, verdict

_RANKING_RULES = ["words", "typo", "proximity", "attribute", "sort", "exactness"]


class Engine:
    """A search endpoint, over one keep-alive connection."""

    def __init__(self, server: Server, target: str, rows_key: str) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=120)
        self._target = target
        self._rows_key = rows_key

    def search(self, text: str) -> tuple[list[int], float]:
        """The keys that were found, and the milliseconds until the answer's last byte."""
        target, started = self._target + quote(text, safe=""), time.perf_counter()
        self._connection.request("GET", target, headers={"Accept": "application/json"})
        response = self._connection.getresponse()
        body, elapsed = response.read(), time.perf_counter() - started
        if response.status != 200 or response.headers["X-Index-Lag"]:
            raise RuntimeError(f"A failed or stale answer to {target}: {body[:500]!r}")
        return [row["id"] for row in orjson.loads(body)[self._rows_key]], elapsed * 1000

    def close(self) -> None:
        self._connection.close()


class Outcome(NamedTuple):
    """One engine's figures on one case."""

    score: float
    median: float
    p95: float


Results = list[tuple[Case, list[Outcome]]]


def on_cities(folder: Path, cities: list[City], with_peer: bool, show_misses: bool) -> Results:
    seeding.fill_sqlite(folder, cities)
    seeding.configure_nefertari(folder, {}, "search_app")
    click.echo(
        f"Nefertari indexed {len(cities):,} rows in {seeding.build_index(folder)} s", err=True
    )
    settings = {
        "searchableAttributes": ["name", "country", "timezone"],
        "rankingRules": [*_RANKING_RULES, "population:desc"],
    }
    rows = [city._asdict() for city in cities] if with_peer else None
    with (
        serve("search_app", folder) as ours,
        _engines(folder, ours, "cities", rows, settings) as both,
    ):
        return [(case, _measure(case, both, show_misses)) for case in city_cases(cities)]


def on_cranfield(folder: Path, source: Path, with_peer: bool) -> Results:
    abstracts, case = read_cranfield(source)
    seeding.configure_nefertari(folder, {"bench.collection": "abstracts"}, "search_app")
    settings = {"searchableAttributes": ["title", "text"]}
    with serve("search_app", folder) as ours:
        ours.json("POST", "/abstracts", abstracts)
        with _engines(
            folder, ours, "abstracts", abstracts if with_peer else None, settings
        ) as both:
            return [(case, _measure(case, both, show_misses=False))]


@contextlib.contextmanager
def _engines(
    folder: Path, ours: Server, name: str, peer_rows: Any, peer_settings: dict[str, Any]
) -> Iterator[list[Engine]]:
    with contextlib.ExitStack() as stack:
        engines = [Engine(ours, f"/{name}?_limit={TOP}&_search=", "data")]
        if peer_rows is not None:
            peer = stack.enter_context(meilisearch.serve(folder / "meilisearch"))
            started = time.perf_counter()
            meilisearch.fill(peer, name, peer_rows, peer_settings)
            click.echo(f"Meilisearch took {time.perf_counter() - started:.1f} s", err=True)
            engines.append(Engine(peer, f"/indexes/{name}/search?limit={TOP}&q=", "hits"))
        yield [stack.enter_context(contextlib.closing(engine)) for engine in engines]


def _measure(
    case: Case, engines: list[Engine], show_misses: bool, passes: int = 3
) -> list[Outcome]:
    """The engines take turns at each text. A text's time is the median of the passes."""
    scores: list[dict[int, float]] = [{} for _ in engines]
    times: list[list[list[float]]] = [[[] for _ in case.searches] for _ in engines]
    for _ in range(passes):
        for number, (text, meant) in enumerate(case.searches):
            for engine, own_scores, own_times in zip(engines, scores, times, strict=True):
                found, milliseconds = engine.search(text)
                own_scores[number] = case.score(found, meant)
                own_times[number].append(milliseconds)
    if show_misses:
        missed = [case.searches[number][0] for number, score in scores[0].items() if not score]
        click.echo(f"{case.title}, missed: {missed}", err=True)
    outcomes = []
    for own_scores, own_times in zip(scores, times, strict=True):
        typical = [*map(median, own_times)]
        p95 = quantiles(typical, n=20, method="inclusive")[-1]
        outcomes.append(Outcome(fmean(own_scores.values()), median(typical), p95))
    return outcomes


def results_table(results: Results, has_quality_targets: bool = True) -> str:
    """Each cell has Nefertari's figure, and then Meilisearch's in brackets."""

    def cell(outcomes: list[Outcome], name: str, form: str) -> str:
        ours, *theirs = (format(getattr(outcome, name), form) for outcome in outcomes)
        return f"**{ours}** ({theirs[0]})" if theirs else f"**{ours}**"

    rows = []
    for case, outcomes in results:
        ours, peer = outcomes[0], outcomes[-1]
        row = [case.title, str(len(case.searches)), cell(outcomes, "score", case.form)]
        if case.target and has_quality_targets:
            row.append(f"{case.target:{case.form}}: {verdict(round(ours.score, 3) >= case.target)}")
        elif has_quality_targets:
            row.append("")
        is_as_fast = ours.median <= peer.median and ours.p95 <= peer.p95
        row += [cell(outcomes, "median", ".2f"), cell(outcomes, "p95", ".2f")]
        rows.append([*row, verdict(is_as_fast) if len(outcomes) > 1 else ""])
    header = ["Nefertari (Meilisearch)", "Searches", "Found", *["Target"] * has_quality_targets]
    return table([*header, "Median, ms", "95th percentile, ms", "No slower"], rows)
