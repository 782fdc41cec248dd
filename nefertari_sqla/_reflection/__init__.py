"""`pcreate --from-database`: writes models for an existing database, which it only reads."""

from contextlib import closing
from typing import NamedTuple

import sqlalchemy as sa
from pyramid.exceptions import ConfigurationError

from nefertari_sqla._errors import first_line, root_cause
from nefertari_sqla._reflection._models import ModelPlanner, Note
from nefertari_sqla._reflection._postgres import PostgresInspector
from nefertari_sqla._reflection._source import models_source, printable, resources_source
from nefertari_sqla._reflection._sqlite import SQLiteInspector
from nefertari_sqla._reflection._tables import Inspector, Table
from nefertari_sqla._settings import URL, database_url


class Reflection(NamedTuple):
    """What a project needs to serve a database."""

    #: The database's URL, which is right in any working directory.
    url: str
    #: The text of `models.py`, and the statements that add the resources.
    models: str
    resources: str
    #: The plural of each model, which is its URL.
    collections: list[str]
    #: By heading: a line for each thing that the user should know.
    notes: dict[str, list[str]]
    #: Whether SQLite would refuse writes because it cannot check some foreign key.
    has_broken_keys: bool
    #: Whether SQLite could hold tables and columns of these names, for the project's tests.
    names_suit_sqlite: bool


def reflect(url: str) -> Reflection:
    """Read the tables at a URL or in a file. Raises ConfigurationError, without the password."""
    try:
        parsed = database_url(
            {URL.name: url if "://" in url else sa.URL.create("sqlite", database=url)}
        )
    except ConfigurationError as error:
        message = str(error).replace(f"Setting {URL.name}", "--from-database")
        raise ConfigurationError(message) from None
    is_sqlite = parsed.drivername == "sqlite"
    if not is_sqlite and "@" in f"{parsed.host}{parsed.database}":
        raise ConfigurationError("--from-database: write an @ in the password as %40")
    inspector = SQLiteInspector(parsed) if is_sqlite else PostgresInspector(parsed)
    try:
        with closing(inspector):
            return _reflect(inspector, inspector.url or url)
    except (sa.exc.DBAPIError, inspector.driver_error, OSError) as error:
        cause = printable(first_line(root_cause(error)))
        raise ConfigurationError(f"Cannot read {inspector.label}: {cause}") from None


def _reflect(inspector: Inspector, url: str) -> Reflection:
    inspector.connect()
    tables = inspector.tables()
    if not tables:
        raise ConfigurationError(
            f"There are no tables in {inspector.label}. To start a project on an empty database, "
            "use --database-url"
        )
    planner = ModelPlanner(inspector, tables)
    models = planner.plan()
    planner.notes[Note.OTHER] += filter(None, [inspector.caution])
    notes = {kind.value: [*map(printable, planner.notes[kind])] for kind in Note}
    if not models:
        reasons = "".join(f"\n  {line}" for line in notes[Note.NOT_SERVED.value])
        raise ConfigurationError(f"No table of {inspector.label} can be served:{reasons}")
    return Reflection(
        url,
        models_source(models),
        resources_source(models),
        [model.plural for model in models],
        {heading: lines for heading, lines in notes.items() if lines},
        inspector.has_broken_keys(tables),
        _names_suit_sqlite([table for table in tables if not table.obstacle]),
    )


def _names_suit_sqlite(tables: list[Table]) -> bool:
    groups = [[table.name for table in tables], *([*table.columns] for table in tables)]
    is_distinct = all(len({*map(str.lower, names)}) == len(names) for names in groups)
    return is_distinct and not any(t.schema or t.name.startswith("sqlite_") for t in tables)
