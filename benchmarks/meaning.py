"""Search by meaning: its quality, its speed beside a bare scan, and a search server's recall."""

import contextlib
import random
import time
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from statistics import fmean, median
from typing import Any
from urllib.parse import urlencode

import click
import numpy as np

from benchmarks import seeding
from benchmarks.cities import TOP, City
from benchmarks.search_cases import city_cases, read_cranfield
from benchmarks.searching import Engine
from benchmarks.serving import Server, serve
from benchmarks.tables import table, verdict
from nefertari.search._semantic._models import load_model
from nefertari.search._settings import EMBEDDING_MODEL
from tests.support.backends import server_url, unique_name

_DIMENSIONS = 384
_NDCG_TARGET, _SPEED_TARGET, _RECALL_TARGET = 0.43, 1.5, 0.95
#: The real model and the server's graph each take milliseconds a row.
_RECALL_ROWS = 10_000
_SEARCHES = 60
#: Searches in a turn. BLAS keeps its threads busy for a moment, which would slow the other side.
_TURN = 10
_REAL_MODEL = {EMBEDDING_MODEL.name: EMBEDDING_MODEL.default}


@cache
def _directions() -> Any:
    return np.random.default_rng(1).standard_normal((8192, _DIMENSIONS), np.float32)


@cache
def _default_model() -> Any:
    return load_model(EMBEDDING_MODEL.default)


def embed(texts: list[str]) -> list[Any]:
    """The sum of a random direction for each three letters, which takes minutes less to fill.

    A text that comes alone, as a search's does, also costs the time of the default model.
    """
    if len(texts) == 1:
        _default_model().embed(texts, is_query=True)
    directions = _directions()
    return [
        directions[[zlib.crc32(data[at : at + 3]) % 8192 for at in range(len(data))]].sum(axis=0)
        for data in (text.lower().encode() for text in texts)
    ]


@contextlib.contextmanager
def _serving(folder: Path, settings: dict[str, str], on_server: bool) -> Iterator[Server]:
    """The app once its rows are embedded. A second index takes its vectors from the database."""
    url, name = server_url("elasticsearch"), unique_name()
    if on_server:
        settings = {**settings, "elasticsearch.hosts": url, "elasticsearch.index_name": name}
        settings["elasticsearch.timeout"] = "120"
    seeding.configure_nefertari(folder, settings, "search_app")
    try:
        click.echo(f"Indexed and embedded in {seeding.build_index(folder):.0f} s", err=True)
        with serve("search_app", folder) as server:
            assert server.json("GET", "/_health")["embeddings_pending"] == 0
            yield server
    finally:
        if on_server:
            seeding.drop_indexes(url, name)


def _found(server: Server, collection: str, text: str, mode: str, **more: Any) -> list[int]:
    params = {"_search": text, "_search_mode": mode, "_limit": TOP, "_fields": "id", **more}
    answer = server.json("GET", f"/{collection}?{urlencode(params)}")
    if answer["search_mode"] != mode:
        raise RuntimeError(f"{text!r} was answered by {answer['search_mode']}")
    return [row["id"] for row in answer["data"]]


def quality_table(folder: Path, source: Path) -> str:
    """nDCG@10 on Cranfield with the default model, in each mode and on each index."""
    abstracts, case = read_cranfield(source)
    settings = {"bench.collection": "abstracts", **_REAL_MODEL}
    seeding.configure_nefertari(folder, {**settings, "search.indexer": "off"}, "search_app")
    with serve("search_app", folder) as server:
        server.json("POST", "/abstracts", abstracts)
    rows = []
    for on_server in (False, True):
        with _serving(folder, settings, on_server) as server:
            scores = [
                fmean(case.score(_found(server, "abstracts", t, mode), m) for t, m in case.searches)
                for mode in ("keyword", "semantic", "hybrid")
            ]
        cells = [f"{scores[0]:.3f}", f"{scores[1]:.3f}", f"**{scores[2]:.3f}**"]
        target = f"{_NDCG_TARGET}: {verdict(scores[2] >= _NDCG_TARGET)}"
        rows.append(["OpenSearch" if on_server else "Embedded", *cells, target])
    return table(["nDCG@10", "`keyword`", "`semantic`", "`hybrid`", "Target"], rows)


def speed_table(folder: Path, cities: list[City]) -> str:
    """A hybrid top 20 over HTTP, beside embedding its text and scanning a matrix in memory."""
    # Rows with the same text would share a vector.
    seeding.fill_sqlite(folder, [c._replace(timezone=f"{c.timezone} {c.id}") for c in cities])
    matrix = np.random.default_rng(2).standard_normal((len(cities), _DIMENSIONS), np.float32)

    def scan(text: str) -> float:
        started = time.perf_counter()
        scores = matrix @ embed([text])[0]
        np.argpartition(scores, -TOP)[-TOP:]
        return (time.perf_counter() - started) * 1000

    names, _, typos = ([text for text, _ in case.searches] for case in city_cases(cities)[:3])
    sentences = [f"a quiet old town by the river near {name}" for name in names]
    cases = [
        ("A name", "", names),
        ("A name with a typo", "", typos),
        ("A sentence", "", sentences),
        ("A name, among a tenth of the rows", f"id__gt={len(cities) * 9 // 10}&", names),
        ("A name, among 10 rows", f"id__gt={len(cities) - 10}&", names),
    ]
    rows = []
    with _serving(folder, {EMBEDDING_MODEL.name: f"{__name__}.embed"}, False) as server:
        _found(server, "cities", "a first search maps the vectors", "hybrid")
        for title, filters, texts in cases:
            ours, bare = [], []
            target = f"/cities?{filters}_limit={TOP}&_search="
            with contextlib.closing(Engine(server, target, "data")) as engine:
                for start in range(0, _SEARCHES, _TURN):
                    ours += [engine.search(text)[1] for text in texts[start : start + _TURN]]
                    bare += map(scan, texts[start : start + _TURN])
            ratio = median(ours) / median(bare)
            cells = [f"{median(ours):.1f}", f"{median(bare):.1f}", f"**{ratio:.2f}x**"]
            rows.append([title, *cells, f"{_SPEED_TARGET}x: {verdict(ratio <= _SPEED_TARGET)}"])
        memory = server.worker_memory()
    header = [f"Hybrid top {TOP}", "Median, ms", "Bare scan, ms", "Ratio", "At most"]
    return (
        f"{table(header, rows)}\n\nThe vectors take {matrix.nbytes / 2**20:.0f} MB, which the "
        f"workers share. The worker had allocated {memory:.0f} MB of its own."
    )


def recall_table(folder: Path, cities: list[City]) -> str:
    """The share of the embedded index's exact nearest rows that the search server finds too."""
    rng = random.Random(1)
    sample = rng.sample(cities, min(_RECALL_ROWS, len(cities)))
    seeding.fill_sqlite(folder, sample)
    texts = [city.name for city in rng.sample(cities, 100)]
    ids = sorted(city.id for city in sample)
    cases = {
        f"All {len(ids):,}": {},
        "Half of them": {"id__gte": ids[len(ids) // 2]},
        "One in fifty": {"id__gte": ids[-len(ids) // 50]},
        "10": {"id__gte": ids[-10]},
    }
    answers = []
    for on_server in (False, True):
        with _serving(folder, _REAL_MODEL, on_server) as server:
            answers.append(
                {
                    title: [_found(server, "cities", text, "semantic", **more) for text in texts]
                    for title, more in cases.items()
                }
            )
    rows = []
    for title in cases:
        pairs = zip(answers[0][title], answers[1][title], strict=True)
        recall = fmean(len({*exact} & {*found}) / len(exact) for exact, found in pairs)
        target = f"{_RECALL_TARGET}: {verdict(recall >= _RECALL_TARGET)}"
        rows.append([title, f"**{recall:.3f}**", target])
    return table(["Rows that the filter leaves", f"Recall of the top {TOP}", "Target"], rows)
