"""`nefertari worker`: the indexer, as a process of its own."""

import contextlib
import signal
import time

import click

from nefertari.scripts._bootstrap import config_option, open_app
from nefertari.scripts._indexing import indexed_models, quiet_option
from nefertari.search._service import search_of

__all__ = ["command"]


@click.command("worker")
@config_option
@quiet_option
def command(config: str, quiet: bool) -> None:
    """Keep the index up to date, until SIGTERM or Ctrl-C. Any number may run."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), open_app(config) as app:
        names = ", ".join(schema.name for schema in indexed_models(app))
        search_of(app).work()
        if not quiet:
            click.echo(f"Indexing {names} into {search_of(app).location.label}")
        while True:
            time.sleep(1)
            search_of(app).resume()
