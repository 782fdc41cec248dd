"""`nefertari files`: compare the stored files with the database."""

import click

from nefertari.scripts._bootstrap import config_option, open_app
from nefertari.scripts._indexing import counted

__all__ = ["command"]

_EXAMPLES = 10


@click.command("files")
@config_option
@click.option(
    "--adopt",
    is_flag=True,
    help="Take over the files that this database stored at another address, or for a field that "
    "is gone. Never use it on a copy that shares files.url with the original.",
)
def command(config: str, adopt: bool) -> None:
    """Remove unused files, and look for each row's file. Exits with 1 if one is missing."""
    with open_app(config) as app:
        if not any(schema.files for schema in app.catalog.schemas.values()):
            raise click.ClickException("No model has a FileField")
        files, missing = app.files, 0
        removed, spared = files.ledger.sweep(adopt)
        click.echo(f"Removed {counted(removed, 'unused file')}")
        if spared:
            click.echo(f"Kept {counted(spared, 'unused file')}, which --adopt would remove")
        for field in files.ledger.fields:
            for key, file in files.ledger.rows(field):
                if not files.is_whole(file) and files.ledger.is_used(file):
                    missing += 1
                    if missing <= _EXAMPLES:
                        click.echo(f"  missing: {field.schema.name} {key!r}: {field.name}")
    if missing:
        raise click.ClickException(f"The storage lacks {counted(missing, 'file')}")
