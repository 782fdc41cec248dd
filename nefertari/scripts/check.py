"""`nefertari check`: compare the index with the database."""

from collections import Counter
from collections.abc import Iterator

import click

from nefertari.backend._app import App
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
from nefertari.search._admin import as_unavailable
from nefertari.search._checking import ConsistencyChecker
from nefertari.search._service import search_of

__all__ = ["command"]

_EXAMPLES = 10


@click.command("check")
@config_option
@models_option
@click.option("--repair", is_flag=True, help="Make the index follow the database.")
@quiet_option
def command(config: str, models: str | None, repair: bool, quiet: bool) -> None:
    """Compare every document with its row. Exits with 1 if a difference is left."""
    with open_app(config) as app, as_unavailable():
        schemas = indexed_models(app, models)
        search_of(app).attach()
        verdicts = [_check(app, schema, repair, quiet) for schema in schemas]
    if not all(verdicts):
        advice = "" if repair else ": run `nefertari check --repair`"
        raise click.ClickException(f"The index differs from the database{advice}")


def _check(app: App, schema: Schema, repair: bool, quiet: bool) -> bool:
    search, rows = search_of(app), count_rows(app, schema)
    if not search.exists(schema):
        click.echo(f"{schema.name}: the index is missing, damaged or made for other models")
        if not repair:
            return False
        with progress_bar(schema.name, rows, quiet) as progress:
            search.rebuild(schema, progress=progress)
        click.echo(f"{schema.name}: built a new index")

    kinds: Counter[str] = Counter()
    examples: list[str] = []
    with progress_bar(schema.name, rows, quiet) as progress:

        def differing() -> Iterator[str]:
            for key, kind in ConsistencyChecker(search.runtime, schema).differences(progress):
                kinds[kind] += 1
                if len(examples) < _EXAMPLES:
                    examples.append(f"  {kind}: {key!r}")
                yield key

        found = search.reindex_texts(schema, differing()) if repair else sum(1 for _ in differing())

    parked = [item for item in search.parked() if item.model == schema.name]
    if found:
        summary = ", ".join(f"{number:,} {kind}" for kind, number in sorted(kinds.items()))
        click.echo("\n".join([f"{schema.name}: {counted(rows, 'row')}; {summary}", *examples]))
    elif not quiet:
        click.echo(f"{schema.name}: {counted(rows, 'row')}, no difference")
    for item in parked[:_EXAMPLES]:
        click.echo(f"  parked: {item.key!r}: {item.reason}")
    if found and repair:
        click.echo(f"{schema.name}: repaired {max(found - len(parked), 0):,}")
    return not parked and (repair or not found)
