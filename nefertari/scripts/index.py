"""`nefertari.index`: index rows by hand, or rebuild an index while the app runs."""

import contextlib
import time
from urllib.parse import parse_qs

import click
from pyramid.exceptions import ConfigurationError

from nefertari.backend._app import App
from nefertari.backend._collections import CollectionReader
from nefertari.errors._http_exceptions import JHTTPServiceUnavailable
from nefertari.query import Query
from nefertari.query._search_text import semantic_fields
from nefertari.schema import Schema
from nefertari.scripts._bootstrap import config_option, open_app
from nefertari.scripts._indexing import (
    count_rows,
    counted,
    indexed_models,
    models_option,
    progress_bar,
    quiet_option,
)
from nefertari.search._admin import IndexAdmin, SideIndex
from nefertari.search._backoff import describe
from nefertari.search._contract import IndexUnavailable
from nefertari.search._service import search_of
from nefertari.search._settings import INDEX_NAME

__all__ = ["command"]


@click.command("index")
@config_option
@models_option
@click.option("--params", metavar="QUERY", help="Only the rows that match these URL parameters.")
@quiet_option
@click.option("--index", "index_name", metavar="NAME", help="Another index than the app's.")
@click.option("--chunk", type=click.IntRange(min=1), help="Rows to a batch.")
@click.option("--force", is_flag=True, help="Also index rows that already have a document.")
@click.option("--recreate", is_flag=True, help="Build a new index beside the old one, and switch.")
@click.option(
    "--take-over", is_flag=True, help="Replace a search server's index that Nefertari did not make."
)
def command(
    config: str,
    models: str | None,
    params: str | None,
    quiet: bool,
    index_name: str | None,
    chunk: int | None,
    force: bool,
    recreate: bool,
    take_over: bool,
) -> None:
    """Index the rows that have no document, and embed those that have no vector.

    The app can keep running.
    """
    if params and recreate:
        raise click.ClickException("--recreate indexes every row, so it cannot take --params")
    with open_app(config) as app:
        queries = {schema: _query(app, schema, params) for schema in indexed_models(app, models)}
        if chunk:
            search_of(app).use_chunks_of(chunk)
        target = _target(app, index_name)
        target.location.backend.take_over = take_over
        target.attach()
        for schema, query in queries.items():
            started = time.monotonic()
            if params and isinstance(target, SideIndex):
                target.begin(schema)
            outcome = _index(app, target, schema, query, force, recreate, quiet)
            if not quiet:
                click.echo(f"{schema.name}: {outcome} in {time.monotonic() - started:.1f} s")
        if not params and not isinstance(target, SideIndex):
            _embed(app, [schema for schema in queries if semantic_fields(schema)], quiet)
        names = {schema.name for schema in queries}
        if parked := [item for item in target.parked() if item.model in names]:
            model, key, reason = parked[0]
            raise click.ClickException(
                f"{counted(len(parked), 'row')} cannot be indexed, such as {model} {key}: {reason}"
            )


def _embed(app: App, schemas: list[Schema], quiet: bool) -> None:
    """Embed the rows that await it, taking turns with a running app, and delete unused vectors."""
    if not schemas or (embedder := search_of(app).runtime.embedder) is None:
        return
    with contextlib.suppress(JHTTPServiceUnavailable):  # the app embeds what comes later
        app.search.wait(schemas)
    try:
        for schema in schemas:
            started, rows = time.monotonic(), embedder.pending(schema)
            with progress_bar(f"Embedding {schema.name}", rows, quiet) as progress:
                embedder.finish(schema, progress)
            if not quiet:
                seconds = time.monotonic() - started
                click.echo(f"{schema.name}: embedded {counted(rows, 'row')} in {seconds:.1f} s")
        embedder.clean_up()
    except IndexUnavailable as error:
        raise click.ClickException(describe(error)) from error


def _target(app: App, index_name: str | None) -> IndexAdmin:
    try:
        return search_of(app).named(index_name)
    except ConfigurationError as error:
        raise click.ClickException(
            str(error).replace(f"Setting {INDEX_NAME.name}", "--index")
        ) from error


def _query(app: App, schema: Schema, params: str | None) -> Query:
    parsed = parse_qs(params or "", keep_blank_values=True)
    values = {name: given[0] if len(given) == 1 else given for name, given in parsed.items()}
    return CollectionReader(app, None).select(schema, values, False, None).query


def _index(
    app: App,
    target: IndexAdmin,
    schema: Schema,
    query: Query,
    force: bool,
    recreate: bool,
    quiet: bool,
) -> str:
    if recreate or not target.exists(schema):
        rows = count_rows(app, schema)
        with progress_bar(schema.name, rows, quiet) as progress:
            target.rebuild(schema, force=recreate, progress=progress)
        return f"built a new index of {counted(rows, 'row')}"
    rows = count_rows(app, schema, query)
    with progress_bar(schema.name, rows, quiet) as progress:
        indexed = target.index_matching(schema, query, force, progress)
    return f"indexed {indexed:,} of {counted(rows, 'row')}"
