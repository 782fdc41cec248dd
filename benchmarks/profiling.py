"""`python -m benchmarks.profiling`: where a request's CPU time goes, without a server."""

import itertools
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any

import click
import orjson
from pyramid.paster import get_app
from webob import Request

from benchmarks import cities, seeding
from benchmarks.contenders import NEFERTARI
from benchmarks.workloads import NEW_VALUES

#: A sample belongs to the innermost frame whose file has one of these in its path.
_PARTS = {
    "sqlalchemy/": "SQLAlchemy's session and commit",
    "nefertari_sqla/": "SQL statements",
    "nefertari/search/_embedded/": "Tantivy, and decoding its rows",
    "nefertari/search/": "Strong-read checks",
    "nefertari/query/": "Parsing the query",
    "nefertari/fields/": "Validation",
    "nefertari/backend/_validation.py": "Validation",
    "nefertari/_core/json_codec.py": "Encoding JSON",
    "nefertari/_rendering/presenter.py": "Privacy and URLs",
    "nefertari/view/": "The view's steps, events and ETag",
}
_REST = "Pyramid, WebOb and the transaction"


def _part_of(frame: FrameType | None) -> str:
    while frame is not None:
        for path, part in _PARTS.items():
            if f"/{path}" in frame.f_code.co_filename:
                return part
        frame = frame.f_back
    return _REST


def _shares(send: Callable[[], Any], seconds: float) -> dict[str, float]:
    samples: Counter[str] = Counter()
    signal.signal(signal.SIGPROF, lambda number, frame: samples.update([_part_of(frame)]))
    signal.setitimer(signal.ITIMER_PROF, 0.001, 0.001)
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        send()
    signal.setitimer(signal.ITIMER_PROF, 0)
    return {part: count / samples.total() for part, count in samples.items()}


@click.command()
@click.option("--seconds", default=8.0, show_default=True, help="For each kind of request.")
def command(seconds: float) -> None:
    """Print each part's share of Nefertari's item, page and POST. Indexing is left out."""
    rows = cities.load()
    targets = {
        "GET one item": [NEFERTARI.urls["item"].format(city.id) for city in rows[::11]],
        "GET a page": [NEFERTARI.urls["page"].format(code) for code in cities.pages(rows)],
        "POST": [NEFERTARI.urls["create"]],
    }
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent, "app")
        seeding.fill_sqlite(folder, rows)
        seeding.configure_nefertari(folder, {"search.indexer": "off"})
        seeding.build_index(folder)
        app, shares = get_app(str(folder / "app.ini")), {}
        for name, urls in targets.items():
            body = {"POST": orjson.dumps(NEW_VALUES)} if name == "POST" else {}
            environs = itertools.cycle([Request.blank(url, **body).environ for url in urls])
            shares[name] = _shares(lambda pending=environs: _send(app, next(pending)), seconds)
        app.registry.nefertari.close()
    click.echo(f"| Share of CPU time | {' | '.join(shares)} |\n|{'---|' * (len(shares) + 1)}")
    for part in dict.fromkeys([_REST, *reversed(_PARTS.values())]):
        cells = [f"{own[part]:.0%}" if part in own else "" for own in shares.values()]
        click.echo(f"| {part} | {' | '.join(cells)} |")


def _send(app: Any, environ: dict[str, Any]) -> None:
    def check(status: str, headers: Any) -> None:
        if not status.startswith("2"):
            raise RuntimeError(status)

    b"".join(app(dict(environ), check))


if __name__ == "__main__":
    command()
