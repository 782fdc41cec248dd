"""Options and output that the index commands share."""

import contextlib
from collections.abc import Iterator

import click
from rich import progress as rich
from rich.console import Console

from nefertari._core.settings import words
from nefertari.backend._app import App
from nefertari.query import EVERYTHING, Query
from nefertari.schema import Schema
from nefertari.search._rebuild import Progress

models_option = click.option(
    "--models", metavar="A,B", help="Indexed models, separated by commas. Default: all of them."
)
quiet_option = click.option("--quiet", is_flag=True, help="Print nothing but problems.")


def indexed_models(app: App, names: str | None = None) -> list[Schema]:
    indexed = {name: schema for name, schema in app.catalog.schemas.items() if schema.is_indexed}
    if not indexed:
        raise click.ClickException("The app has no indexed model: subclass ESBaseDocument")
    if names is None:
        return list(indexed.values())
    for name in words(names) or [names]:
        if name not in indexed:
            reason = "is not an ESBaseDocument" if name in app.catalog.schemas else "is not a model"
            raise click.ClickException(f"{name!r} {reason}: choose from {', '.join(indexed)}")
    return [indexed[name] for name in dict.fromkeys(words(names))]


def count_rows(app: App, schema: Schema, query: Query | None = None) -> int:
    query = query or Query(EVERYTHING)
    with app.store.committed() as reader:
        rows = max(reader.count(schema, query.where) - query.start, 0)
    return rows if query.limit is None else min(rows, query.limit)


@contextlib.contextmanager
def progress_bar(label: str, total: int, quiet: bool) -> Iterator[Progress]:
    """A bar on a terminal, which leaves nothing behind."""
    console = Console(stderr=True)
    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.MofNCompleteColumn(),
        rich.TimeRemainingColumn(),
    )
    is_hidden = quiet or not console.is_terminal
    with rich.Progress(*columns, console=console, transient=True, disable=is_hidden) as bar:
        task = bar.add_task(label, total=total)
        yield lambda rows: bar.advance(task, rows)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"
