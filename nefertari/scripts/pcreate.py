"""`pcreate`: start a project. Pyramid 2 no longer has this command."""

import importlib.util
import os
import secrets
import shlex
from pathlib import Path
from typing import TypeGuard

import click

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
    folder: str, scaffold: str, engine: str | None, database_url: str | None, hosts: str | None
) -> None:
    """Create a project in FOLDER, named after it."""
    target = Path(os.path.abspath(folder))
    database = _database(engine, database_url)
    extras = [name for name in (database, hosts and "elasticsearch") if name in _DRIVERS]
    try:
        package = _project.package_name(target.name)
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
        }
        _project.write(target, _project.render(scaffold, values))
    except _project.ScaffoldError as error:
        raise click.ClickException(str(error)) from None
    except OSError as error:
        raise click.ClickException(f"Cannot write {error.filename}: {error.strerror}") from None
    click.echo(f"Created {target}. To serve http://127.0.0.1:6543/api/items:\n")
    if missing := [name for name in extras if not importlib.util.find_spec(_DRIVERS[name])]:
        click.echo(f"    pip install '.[{','.join(missing)}]'  # in Nefertari's source folder")
    click.echo(f"    cd {shlex.quote(folder)}\n    pserve local.ini")


def _has_credentials(url: str | None) -> TypeGuard[str]:
    # A query may hold a password too.
    return url is not None and any(mark in url for mark in "@?")


def _from_environment(name: str, value: str, variables: dict[str, str]) -> str:
    """Add a variable for `.env`, and give the setting that reads it."""
    variables[name.upper()] = value
    return f"${{{name.upper()}}}"


def _database(engine: str | None, url: str | None) -> str:
    if url is None:
        return engine or "sqlite"
    scheme = url.partition("://")[0].partition("+")[0] if "://" in url else None
    named = next((name for name, schemes in _SCHEMES.items() if scheme in schemes), None)
    if named is None:
        raise click.ClickException(
            "--database-url must start with sqlite://, postgresql:// or mongodb://"
        )
    if engine not in (None, named):
        raise click.ClickException(f"--database-url is for {named}, but --engine is {engine}")
    return named
