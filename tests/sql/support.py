"""Plain SQL on a test's database, and a project whose models can be changed."""

import textwrap
from pathlib import Path

import sqlalchemy as sa
import transaction
from click.testing import CliRunner
from pyramid.config import Configurator
from webtest import TestApp

from nefertari import engine
from nefertari.backend._app import App
from nefertari.scripts.main import command


class Raw:
    def __init__(self, url):
        self.sqlite = url.drivername == "sqlite"
        if not self.sqlite:
            url = url.set(drivername="postgresql+psycopg2")
            with self._engine(url.set(database="postgres")).connect() as server:
                server.exec_driver_sql(f'CREATE DATABASE "{url.database}"')
        self.engine = self._engine(url)
        self._connection = self.engine.connect()

    @staticmethod
    def _engine(url):
        return sa.create_engine(url, poolclass=sa.NullPool, isolation_level="AUTOCOMMIT")

    def __call__(self, *statements):
        """The rows of the last statement."""
        for sql in statements:
            result = self._connection.exec_driver_sql(sql)
        return [tuple(row) for row in result] if result.returns_rows else None

    def columns(self, table):
        return [column["name"] for column in sa.inspect(self._connection).get_columns(table)]

    def close(self):
        self._connection.close()


def main(global_config, **settings):
    """Serves each model of the project's models.py at its table's name."""
    config = Configurator(settings=settings)
    config.include("nefertari")
    engine.catalog.clear()
    exec(Path(global_config["here"], "models.py").read_text(), {"__name__": "models"})
    for name, schema in engine.catalog.schemas.items():
        config.get_root_resource().add(name.lower(), schema.model.__tablename__, model=schema.model)
    return config.make_wsgi_app()


class Project:
    def __init__(self, folder, settings, apps):
        self.folder = folder
        self.ini = folder / "local.ini"
        self._apps = apps
        self.use(settings)

    def use(self, settings):
        """Point the project at a database."""
        self.settings = {**settings, "nefertari.dates": "iso"}
        self.settings["search.path"] = f"{self.folder}/index-{abs(hash(str(settings)))}"
        lines = [f"{name} = {value}" for name, value in self.settings.items()]
        self.ini.write_text("\n".join(["[app:main]", f"use = call:{__name__}:main", *lines]))

    def models(self, source):
        head = "import uuid\nfrom nefertari import engine as eng\n"
        (self.folder / "models.py").write_text(head + textwrap.dedent(source))

    def item(self, *fields):
        """One model, with a key and these fields."""
        lines = ['__tablename__ = "items"', "id = eng.IdField(primary_key=True)", *fields]
        self.models("\n    ".join(["class Item(eng.ESBaseDocument):", *lines]))

    def stop(self):
        transaction.abort()
        while self._apps:
            self._apps.pop().close()

    def serve(self):
        self.stop()
        try:
            return TestApp(main({"here": self.folder}, **self.settings))
        finally:  # also one that refused to start, or later tests would find two apps open
            self._apps.append(App.latest)

    def migrate(self, *options):
        self.stop()
        arguments = ["migrate", "-c", str(self.ini), *options]
        result = CliRunner().invoke(command, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output.replace(f"{self.folder}/", "").splitlines()

    def refusal(self, *options):
        """The one line with which `migrate` fails."""
        self.stop()
        arguments = ["migrate", "-c", str(self.ini), *options]
        result = CliRunner().invoke(command, arguments, catch_exceptions=False)
        assert result.exit_code == 1, result.output
        (line,) = result.output.splitlines()
        return line

    @property
    def scripts(self):
        return sorted((self.folder / "migrations").glob("*.py"))

    def write_script(self, *statements):
        """Draft a script, and replace what it does."""
        self.migrate("--draft")
        script = self.scripts[-1]
        head = script.read_text().partition("def upgrade():")[0]
        body = "\n    ".join(["def upgrade():", *statements])
        script.write_text(f"import sqlalchemy as sa\n{head}{body}\n")
