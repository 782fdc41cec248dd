"""A project that `pcreate --from-database` has made for a shop's database."""

import contextlib
import sqlite3
import sys
from pathlib import Path

import pytest
import sqlalchemy as sa
from click.testing import CliRunner
from pyramid.paster import get_app
from webtest import TestApp

from nefertari.scripts import _bootstrap, migrate, pcreate
from nefertari_sqla import catalog
from tests.support import backends
from tests.support.projects import edit_ini

_DEFINITIONS = {
    "sqlite": "SELECT name, sql FROM sqlite_master WHERE name NOT LIKE '%nefertari%' "
    "AND name <> 'sqlite_sequence'",
    "postgres": """
        SELECT attrelid::regclass::text, concat(attname, atttypid, atttypmod, attnotnull, atthasdef)
        FROM pg_attribute WHERE attrelid > 16383 AND attrelid::regclass::text !~ 'nefertari|toast'
        UNION SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint
        WHERE conname !~ 'nefertari'""",
}


class Shop:
    """The database, as its own program sees it, and the project beside it."""

    def __init__(self, database, folder, apps):
        self.name, self.url = database.name, database.settings["sqlalchemy.url"]
        self.folder, self._apps = folder / "shop", apps
        if self.name == "postgres":
            self._run(backends.server_url("postgres"), f"CREATE DATABASE {self.url.split('/')[-1]}")

    def load(self, script=None):
        script = script or Path(__file__).with_name(f"shop_{self.name}.sql").read_text("utf-8")
        if self.name == "postgres":
            self.sql(script)
        else:
            with contextlib.closing(sqlite3.connect(sa.make_url(self.url).database)) as connection:
                connection.executescript(f"BEGIN; {script}; COMMIT")

    def sql(self, statement, foreign_keys=False):
        return self._run(self.url, statement, foreign_keys)

    def _run(self, url, statement, foreign_keys=False):
        if self.name == "postgres":
            import psycopg2

            connection = psycopg2.connect(url)
            connection.autocommit = True
        else:
            connection = sqlite3.connect(sa.make_url(url).database, isolation_level=None)
            connection.execute(f"PRAGMA foreign_keys = {foreign_keys}")
            connection.text_factory = lambda raw: raw.decode(errors="backslashreplace")
        with contextlib.closing(connection):
            cursor = connection.cursor()
            cursor.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def definitions(self):
        return set(self.sql(_DEFINITIONS[self.name]))

    def create(self, url=None, status=0):
        arguments = [
            "-s",
            "nefertari_starter",
            str(self.folder),
            "--from-database",
            url or self.url,
        ]
        return self._invoke(pcreate, arguments, status)

    def migrate(self, *options, status=0):
        self.forget()
        return self._invoke(migrate, ["-c", str(self.folder / "local.ini"), *options], status)

    def _invoke(self, script, arguments, status):
        result = CliRunner().invoke(script.command, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    def serve(self, **settings):
        self.forget()
        edit_ini(self.folder, "app:api", settings)
        app = get_app(str(self.folder / "local.ini"), "api")
        self._apps.append(app.registry.nefertari)
        return TestApp(app)

    def edit_models(self, old, new):
        path = self.folder / "shop" / "models.py"
        text = path.read_text("utf-8")
        assert old in text
        path.write_text(text.replace(old, new), "utf-8")

    def forget(self):
        """As if the next command were a new process."""
        while self._apps:
            self._apps.pop().close()
        for name in [name for name in sys.modules if name.partition(".")[0] == "shop"]:
            del sys.modules[name]
        catalog.clear()


@pytest.fixture
def shop(eng, database, apps, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(_bootstrap, "setup_logging", lambda path: None)
    made = Shop(database, tmp_path, apps)
    yield made
    made.forget()
