"""`nefertari migrate`: bring the database in line with the models."""

import functools
import inspect
from pathlib import Path

import click

from nefertari.backend._store import TRIGGERS
from nefertari.scripts._bootstrap import config_option, open_app

__all__ = ["command"]

_DRY_RUN = "Dry run: nothing was changed."


@click.command("migrate")
@config_option
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where the scripts are kept.  [default: migrations, beside the ini file]",
)
@click.option("--allow-data-loss", is_flag=True, help="Also drop and narrow columns.")
@click.option("--dry-run", is_flag=True, help="Say what would be done, and keep none of it.")
@click.option("--draft", is_flag=True, help="Only write the next script, for you to edit.")
@click.option(
    "--remove-triggers", is_flag=True, help="Only remove the triggers of search.triggers."
)
def command(
    config: str,
    folder: Path | None,
    allow_data_loss: bool,
    dry_run: bool,
    draft: bool,
    remove_triggers: bool = False,
) -> None:
    """Bring the database in line with the models.

    Runs the scripts that the database has not seen, then writes and runs one for what is left.
    """
    if draft and dry_run:
        raise click.UsageError("--draft writes a script and --dry-run writes nothing: choose one")
    if draft and remove_triggers:
        raise click.UsageError("--remove-triggers needs no script: leave out --draft")
    folder = folder or Path(config).parent / "migrations"
    if remove_triggers:
        _remove_triggers(config, folder, dry_run)
        return
    with open_app(config, start=False) as app:
        action = getattr(app.engine, "draft_migration" if draft else "migrate", None)
        if action is None:
            lacking = "scripts" if draft else "migrations"
            raise click.ClickException(f"The engine {app.engine.__name__} has no {lacking}")
        if not draft and "_announce" in inspect.signature(action).parameters:
            action = functools.partial(action, _announce=click.echo)
        lines = action(app, folder) if draft else action(app, folder, allow_data_loss, dry_run)
    for line in lines:
        click.echo(line)
    if draft:
        click.echo("Edit the script, then run this command without --draft.")
    else:
        click.echo(_DRY_RUN if dry_run else "The database is up to date.")


def _remove_triggers(config: str, folder: Path, dry_run: bool) -> None:
    with open_app(config, start=False) as app:
        if (remove := getattr(app.engine, "_remove_triggers", None)) is None:
            raise click.ClickException(f"The engine {app.engine.__name__} has no triggers")
        lines, is_wanted = remove(app, folder, dry_run), TRIGGERS(app.settings)
    for line in lines:
        click.echo(line)
    click.echo(_DRY_RUN if dry_run else "The database has no triggers of Nefertari's.")
    if is_wanted and not dry_run:
        click.echo(f"Take {TRIGGERS.name} out of {config}, or the next migration adds them again.")
