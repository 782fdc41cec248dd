import subprocess

import pytest
from click.testing import CliRunner

from nefertari.backend._app import App
from nefertari.scripts.main import command
from tests.search import library
from tests.search.proxy import Proxy
from tests.support import processes


@pytest.fixture
def start(make_api, eng, apps):
    """`start(edition, **settings)` gives the library's app. Calling it again is a restart.

    Its reads wait for the indexer, which is what these tests are about. No background check mends
    what they break.
    """

    def start(edition="first", **settings):
        for app in apps:
            app.close()
            app.catalog.clear()
        defaults = {"search.merge_limit": "0", "search.check_rate": "0"}
        return make_api(library.declare(edition), **{**defaults, **settings})

    yield start
    library.hooks.clear()


@pytest.fixture
def raw(database):
    return library.RawBooks(database)


@pytest.fixture
def ini(database, index, tmp_path):
    """`ini(**settings)` writes the library's ini file."""

    def write(**settings):
        settings = {**database.settings, **index.settings, **settings}
        return processes.write_ini(tmp_path / "local.ini", library.__name__, settings)

    return write


@pytest.fixture
def nefertari(ini):
    """Runs a command in this process, as an app of its own beside the test's."""

    def run(*arguments, **settings):
        latest = App.latest
        arguments = [*arguments, "--config", str(ini(**settings))]
        try:
            return CliRunner().invoke(command, arguments, catch_exceptions=False)
        finally:
            App.latest = latest

    return run


@pytest.fixture
def spawn(ini):
    """Starts an installed script on the library's ini file, and kills it after the test."""
    started = []

    def spawn(*arguments, **settings):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(processes.spawn(*arguments, "--config", ini(**settings), **pipes))
        return started[-1]

    yield spawn
    for process in started:
        processes.kill(process)
        process.stdout.close()


@pytest.fixture
def gunicorn(ini, eng):
    """`gunicorn(**settings)` serves the library from two forked workers."""
    servers = []

    def serve(**settings):
        factory = f"{library.__name__}:from_ini({str(ini(**settings))!r})"
        servers.append(processes.Gunicorn(factory, log=None))
        servers[-1].start(preload=True)
        return servers[-1]

    yield serve
    for server in servers:
        server.close()


@pytest.fixture
def proxy(index):
    """Stands before the search server. Pass `**proxy.settings` to the app."""
    with Proxy(index.settings["elasticsearch.hosts"]) as proxy:
        yield proxy
