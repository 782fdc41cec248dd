"""A project on any database, which can tell what is stored."""

import re

import sqlalchemy as sa
from pyramid.exceptions import ConfigurationError

from tests.sql.support import Project

DONE = "The database is up to date."


def model(name, *fields, key="id = eng.IntegerField(primary_key=True)", base="BaseDocument"):
    lines = [f'__tablename__ = "{name.lower()}"', key, *fields]
    return "\n    ".join([f"class {name}(eng.{base}):", *lines]) + "\n"


def numbers_in(message):
    """The numbers of the generated fields that a message names."""
    return {int(number) for number in re.findall(r"[. ][frb](\d+)(?:_id)?\b", message)}


class MigratedProject(Project):
    def start_up_error(self):
        try:
            self.serve()
        except ConfigurationError as error:
            assert str(error).startswith("The database is out of date: ")
            assert "nefertari migrate" in str(error)
            return str(error)
        return ""

    def dump(self):
        """Every table or collection, with its columns or indexes, and its rows."""
        if url := self.settings.get("mongodb.url"):
            import pymongo

            with pymongo.MongoClient(url) as client:
                database = client.get_default_database()
                names = set(database.list_collection_names()) - {"nefertari_outbox"}
                return {n: (database[n].index_information(), [*database[n].find()]) for n in names}
        url = self.settings["sqlalchemy.url"].replace("postgresql:", "postgresql+psycopg2:")
        with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
            return {
                name: sorted(
                    repr({k: bytes(v) if isinstance(v, memoryview) else v for k, v in row.items()})
                    for row in connection.exec_driver_sql(f'SELECT * FROM "{name}"').mappings()
                )
                for name in sa.inspect(connection).get_table_names()
            }

    def harmless_refusal(self, *options):
        """The line with which `migrate` refuses, having left the database and scripts alone."""
        self.stop()
        before = self.dump(), self.scripts
        line = self.refusal(*options)
        assert (self.dump(), self.scripts) == before
        return line
