"""Fixtures for small real apps.

A test that uses `database` or `index` (so also `eng`, `store` or `make_api`) runs on every back
end. One that uses both runs on three pairs, which between them have every back end. Marks choose
otherwise: `all_pairs`, `databases("sqlite", ...)`, `indexes("embedded")`, and `local` for SQLite
with the embedded index alone.
"""

import gc
import itertools
import os

import pytest
import transaction
from pyramid.config import Configurator
from webtest import TestApp

from nefertari import engine
from nefertari.backend import _engine_loader
from nefertari.backend._app import App
from tests.support import backends, dependants, elastic_api

PAIRS = (("sqlite", "embedded"), ("postgres", "embedded"), ("mongodb", "elasticsearch"))


def pytest_configure(config):
    gc.set_threshold(20_000)  # each test declares models, and collecting so often is slow
    for mark in ("all_pairs", "local", "databases(*names)", "indexes(*names)"):
        config.addinivalue_line("markers", f"{mark}: chooses the back ends to run on")
    if os.environ.get("CI") and (missing := backends.missing_servers()):
        raise pytest.UsageError(f"CI needs every server, and lacks: {', '.join(missing)}")
    if os.environ.get("CI") and not elastic_api.are_installed():
        raise pytest.UsageError(f"CI needs Elastic's clients in {elastic_api.CLIENTS}: run make")
    if os.environ.get("CI") and not dependants.are_installed():
        raise pytest.UsageError(f"CI needs Ramses in {dependants.FOLDER}: run make")


def pytest_terminal_summary(terminalreporter):
    if missing := backends.missing_servers():
        terminalreporter.write_line(
            f"Back ends left out: {', '.join(missing)} (`make servers` starts them)"
        )


def pytest_collection_modifyitems(items):
    # The longest tests go first, or one worker would run them while the others have finished.
    items.sort(key=lambda item: item.path.parent.name != "chaos")


def pytest_generate_tests(metafunc):
    used = [name for name in ("database", "index") if name in metafunc.fixturenames]
    if not used:
        return
    mark = metafunc.definition.get_closest_marker
    choices = {"database": backends.DATABASES, "index": backends.INDEXES}
    for name, chosen in (("database", mark("databases")), ("index", mark("indexes"))):
        choices[name] = chosen.args if chosen else choices[name]
    if mark("local"):
        choices = {"database": ("sqlite",), "index": ("embedded",)}
    combinations = list(itertools.product(*(choices[name] for name in used)))
    if len(combinations) == 6 and not (mark("all_pairs") or os.environ.get("NEFERTARI_ALL_PAIRS")):
        combinations = PAIRS
    cases = [
        pytest.param(*names, id="-".join(names), marks=_skips(names)) for names in combinations
    ]
    metafunc.parametrize(used, cases, indirect=True)


def _skips(names):
    missing = [name for name in backends.missing_servers() if name in names]
    return [pytest.mark.skip(reason=f"no {name} server") for name in missing]


@pytest.fixture
def database(request, tmp_path):
    with backends.private_database(request.param, tmp_path) as backend:
        yield backend


@pytest.fixture
def index(request, tmp_path):
    with backends.private_index(request.param, tmp_path) as backend, elastic_api.validating():
        yield backend


@pytest.fixture
def apps():
    """The apps that a test made, to be closed before their database is dropped."""
    return []


@pytest.fixture
def eng(database, apps):
    """`nefertari.engine` for the database, with no models yet."""
    catalog = _engine_loader.activate(database.settings)[0].catalog
    catalog.clear()
    yield engine
    transaction.abort()
    for app in apps:
        app.close()
    App.latest = None
    catalog.clear()


@pytest.fixture
def store(eng, database, apps):
    """Call it after declaring models: gives a prepared store, with no HTTP and no indexer."""

    def open_store(**settings):
        config = Configurator(settings={**database.settings, **settings})
        config.include("nefertari.engine")
        apps.append(config.registry.nefertari)
        return config.registry.nefertari.store

    return open_store


@pytest.fixture
def make_api(index, eng, database, apps):
    """`make_api(configure, **settings)` gives a WebTest client; `.nefertari` is its App.

    `configure(config, root)` adds the resources. Instead of a function, pass models as
    `{"member/collection": Model}`. Dotted settings go in a dict: `**{"search.path": ...}`.
    """

    def make(configure, **settings):
        enabled = ("aggregations", "polymorphic_query", "refresh_query")
        defaults = {f"elasticsearch.enable_{name}": "true" for name in enabled}
        if database.name != "sqlite":
            # Or a test's few rows would be merged into each page, and never come from the index.
            defaults["search.merge_limit"] = "0"
        config = Configurator(
            settings={**defaults, **database.settings, **index.settings, **settings}
        )
        config.include("nefertari")
        apps.append(config.registry.nefertari)
        root = config.get_root_resource()
        if callable(configure):
            configure(config, root)
        else:
            for names, model in configure.items():
                root.add(*names.split("/"), model=model)
        client = TestApp(config.make_wsgi_app())
        client.nefertari = config.registry.nefertari
        return client

    return make
