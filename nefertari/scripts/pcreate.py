"""`pcreate`: start a project. Pyramid 2 no longer has this command."""

import importlib.util
import os
import secrets
import shlex
import textwrap
from pathlib import Path
from typing import Any, TypeGuard

import click
from pyramid.exceptions import ConfigurationError

from nefertari import __version__
from nefertari.scaffolds import _project

__all__ = ["command"]

#: Each database with the URL schemes that name it.
_SCHEMES = {
    "sqlite": ("sqlite",),
    "postgres": ("postgres", "postgresql"),
    "mongodb": ("mongodb",),
}
_LOCAL_SERVERS = {"postgres": "postgresql://localhost/", "mongodb": "mongodb://localhost/"}
#: Each extra with a module that it installs.
_DRIVERS = {"postgres": "psycopg2", "mongodb": "mongoengine", "elasticsearch": "elastic_transport"}


def _list_scaffolds(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        for name, summary in _project.SCAFFOLDS.items():
            click.echo(f"{name}: {summary}")
        context.exit()


def _one_line(_: click.Context, __: click.Parameter, value: str | None) -> str | None:
    if value is not None and not (value.strip() and value.isprintable()):
        raise click.BadParameter("must be one line of text")
    return value


@click.command("pcreate", context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("folder")
@click.option(
    "-s",
    "--scaffold",
    type=click.Choice(list(_project.SCAFFOLDS)),
    default="nefertari_starter",
    help="The project's template.",
)
@click.option(
    "--engine",
    type=click.Choice(list(_SCHEMES)),
    help="The database.  [default: that of --database-url, or else sqlite]",
)
@click.option(
    "--database-url",
    metavar="URL",
    callback=_one_line,
    help="Where it is.  [default: a file in the project, or a server on localhost]",
)
@click.option(
    "--from-database",
    "existing",
    metavar="URL",
    callback=_one_line,
    help="Serve this SQLite or PostgreSQL database, with a model for each of its tables.",
)
@click.option(
    "--elasticsearch",
    "hosts",
    metavar="HOSTS",
    callback=_one_line,
    help="Elasticsearch or OpenSearch, as host:port or URL.  [default: the embedded index]",
)
@click.option(
    "-l",
    "--list",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_list_scaffolds,
    help="List the scaffolds and exit.",
)
@click.version_option(__version__)
def command(
    folder: str,
    scaffold: str,
    engine: str | None,
    database_url: str | None,
    hosts: str | None,
    existing: str | None = None,
) -> None:
    """Create a project in FOLDER, named after it."""
    target = Path(os.path.abspath(folder))
    if existing is not None and database_url is not None:
        raise click.UsageError("--from-database names the database: leave out --database-url")
    database = _existing_database(engine, existing) if existing else _database(engine, database_url)
    extras = [name for name in (database, hosts and "elasticsearch") if name in _DRIVERS]
    try:
        package = _project.package_name(target.name)
        reflection = _reflect(existing) if existing else None
        database_url = reflection.url if reflection else database_url
        if database_url is None and database in _LOCAL_SERVERS:
            database_url = _LOCAL_SERVERS[database] + package
        variables: dict[str, str] = {}
        secret = _from_environment(f"{package}_SECRET", secrets.token_hex(32), variables)
        if _has_credentials(database_url):
            database_url = _from_environment(f"{package}_DATABASE_URL", database_url, variables)
        if _has_credentials(hosts):
            hosts = _from_environment(f"{package}_ELASTICSEARCH_HOSTS", hosts, variables)
        values = {
            "project": target.name,
            "package": package,
            "database": database,
            "database_url": database_url,
            "hosts": hosts,
            "extras": extras,
            "secret": secret,
            "variables": variables,
            "reflection": reflection,
        }
        _project.write(target, _project.render(scaffold, values))
    except _project.ScaffoldError as error:
        raise click.ClickException(str(error)) from None
    except OSError as error:
        raise click.ClickException(f"Cannot write {error.filename}: {error.strerror}") from None
    if reflection:
        _report(reflection, target)
    else:
        click.echo(f"Created {target}. To serve http://127.0.0.1:6543/api/items:\n")
    if missing := [name for name in extras if not importlib.util.find_spec(_DRIVERS[name])]:
        click.echo(f"    pip install '.[{','.join(missing)}]'  # in Nefertari's source folder")
    steps = [f"cd {shlex.quote(folder)}", *["nefertari migrate"] * bool(reflection)]
    click.echo("".join(f"    {step}\n" for step in steps) + "    pserve local.ini")


def _reflect(url: str) -> Any:
    # By name, as an engine is: core imports no database driver.
    try:
        return importlib.import_module("nefertari_sqla._reflection").reflect(url)
    except ConfigurationError as error:
        raise click.ClickException(str(error)) from None


def _report(reflection: Any, target: Path) -> None:
    count = len(reflection.collections)
    served = textwrap.fill(" ".join(f"/{name}" for name in reflection.collections), 96)
    click.echo(f"Created {target}, with {count} read-only collection{'s' * (count > 1)}:")
    click.echo(textwrap.indent(served, "  "))
    for heading, lines in reflection.notes.items():
        click.echo("\n  ".join([f"\n{heading}:", *lines]))
    click.echo(
        "\nThe database was only read. `nefertari migrate` adds Nefertari's own tables, and\n"
        "triggers that tell search of changes; --dry-run only lists them. It never alters your\n"
        "columns. The API is read-only until you set allow_writes = true in local.ini.\n\n"
        "To serve http://127.0.0.1:6543/api/:\n"
    )


def _has_credentials(url: str | None) -> TypeGuard[str]:
    # A query may hold a password too.
    return url is not None and any(mark in url for mark in "@?")


def _from_environment(name: str, value: str, variables: dict[str, str]) -> str:
    """Add a variable for `.env`, and give the setting that reads it."""
    variables[name.upper()] = value
    return f"${{{name.upper()}}}"


def _existing_database(engine: str | None, url: str) -> str:
    if "://" not in url and os.path.isfile(url):
        url = "sqlite://"
    if not url.startswith(("sqlite", "postgres")) or "://" not in url:
        raise click.ClickException(
            "--from-database must start with sqlite:// or postgresql://, or name a file that exists"
        )
    return _database(engine, url, "--from-database")


def _database(engine: str | None, url: str | None, option: str = "--database-url") -> str:
    if url is None:
        return engine or "sqlite"
    scheme = url.partition("://")[0].partition("+")[0] if "://" in url else None
    named = next((name for name, schemes in _SCHEMES.items() if scheme in schemes), None)
    if named is None:
        raise click.ClickException(
            f"{option} must start with sqlite://, postgresql:// or mongodb://"
        )
    if engine not in (None, named):
        raise click.ClickException(f"{option} is for {named}, but --engine is {engine}")
    return named
