"""Loads an app from its ini file, for a command."""

import configparser
import contextlib
from collections.abc import Iterator

import click
import plaster
import transaction
from pyramid.exceptions import ConfigurationError
from pyramid.httpexceptions import HTTPException
from pyramid.paster import get_app, setup_logging

from nefertari.backend._app import App, Loading, use_app

config_option = click.option(
    "-c",
    "--config",
    default="local.ini",
    show_default=True,
    type=click.Path(exists=True, dir_okay=False),
    help="The app's ini file.",
)


@contextlib.contextmanager
def open_app(path: str, start: bool = True) -> Iterator[App]:
    """The app, with no background indexer. Unless `start`, tables are neither made nor checked."""
    try:
        app = _load(path, start)
        with contextlib.closing(app), use_app(app):
            try:
                yield app
            finally:
                transaction.abort()
    except (ConfigurationError, HTTPException) as error:
        cause = getattr(error, "evalue", error)  # Pyramid wraps what a deferred action raises
        raise click.ClickException(" ".join(str(cause).split())) from error


class _ModelsAreDeclared(BaseException):
    """Stops the app's `main` at its first use of the database, which may be out of date."""


def _stop_loading() -> None:
    raise _ModelsAreDeclared


def _load(path: str, start: bool) -> App:
    App.latest = None
    App.loading = Loading(before_prepare=None if start else _stop_loading)
    try:
        setup_logging(path)
        get_app(path, "main")
    except _ModelsAreDeclared:
        pass
    except (plaster.PlasterError, configparser.Error, LookupError, ImportError) as error:
        raise click.ClickException(f"Cannot load {path}: {' '.join(str(error).split())}") from error
    finally:
        App.loading = None
    if App.latest is None:
        raise click.ClickException(f'The app in {path} does not call config.include("nefertari")')
    App.latest.catalog.configure()
    return App.latest
