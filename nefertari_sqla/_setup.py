"""Start-up: creates the database and missing tables, and refuses tables that are out of date."""

import json
import logging
import shlex
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa
from pyramid.exceptions import ConfigurationError
from pyramid.httpexceptions import HTTPException
from sqlalchemy.dialects.postgresql import HSTORE

from nefertari._core.file_lock import retry_until
from nefertari.backend._store import TRIGGERS
from nefertari.errors import TransientError
from nefertari_sqla._catalog import catalog
from nefertari_sqla._columns import CodecType
from nefertari_sqla._database import Database
from nefertari_sqla._differences import BLOCKING, StoredTable, fingerprint
from nefertari_sqla._errors import first_line, root_cause
from nefertari_sqla._link_changes import LinkChanges
from nefertari_sqla._manifest import Manifest, read_value, write_value
from nefertari_sqla._names import has_table
from nefertari_sqla._renames import renamed_columns, renamed_relationships, renamed_tables
from nefertari_sqla._settings import URL
from nefertari_sqla._tables import is_managed, own_metadata, table_of

log = logging.getLogger("nefertari")

#: The version of our own tables.
FORMAT = 1
_FORMAT_KEY = "nefertari.format"
IDENTITY_KEY = "nefertari.identity"
#: The fingerprints of the tables that a new database began with.
FIRST_TABLES_KEY = "nefertari.first_tables"
TABLES_LOCK = "nefertari.tables"
_LOCK_TIMEOUT = 120.0


@contextmanager
def schema_lock(database: Database) -> Iterator[None]:
    """Open the database, and keep other processes from changing its tables meanwhile."""
    try:
        (_open_file if database.sqlite else _open_server)(database)
        with database.mutex(TABLES_LOCK, _LOCK_TIMEOUT) as taken:
            if not taken:
                raise ConfigurationError("Another process is changing the tables: try again later")
            yield
    except (HTTPException, OSError, sa.exc.DBAPIError, database.driver_error) as error:
        raise _connection_error(database, error) from None


def prepare(database: Database, settings: Mapping[str, Any]) -> None:
    with schema_lock(database), database.engine.connect() as connection:
        check_format(connection)
        missing, manifest = missing_tables(connection), Manifest(connection)
        if catalog.has_unmanaged:
            _prepare_unmanaged(database, connection, missing, settings)
        links = LinkChanges(connection, manifest)
        problems = [
            problem
            for table in catalog.managed_tables.values()
            if table not in missing and (problem := _check_table(connection, table, manifest))
        ]
        moves = links.moves()
        problems += [
            f"{link.name} still has links in {source.table}"
            for link, source, _ in moves
            if links.has_links(source)
        ]
        if problems := problems + list(links.overfull()):
            raise ConfigurationError(
                f"The database is out of date: {'; '.join(problems)}. "
                f"Run: nefertari migrate -c {_ini_file(settings)}"
            )
        if missing:
            for notice in (
                *renamed_tables(connection, links),
                *renamed_relationships(links, moves),
            ):
                log.warning("%s", notice)
            if database.sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
        create_tables(connection, missing)
        connection.commit()
        # An account that may only read can still serve.
        with suppress(HTTPException, sa.exc.DBAPIError):
            manifest.save(pending=[move.link.place for move in moves])
            connection.commit()


def missing_tables(connection: sa.Connection) -> list[sa.Table]:
    tables = [*own_metadata.tables.values(), *catalog.managed_tables.values()]
    return [table for table in tables if not has_table(connection, table.name, table.schema)]


def create_tables(connection: sa.Connection, tables: list[sa.Table]) -> None:
    for schema in catalog.schemas.values() if connection.dialect.name == "postgresql" else ():
        for field in schema.columns.values() if table_of(schema) in tables else ():
            if field.unique and field.facts.is_object:
                raise ConfigurationError(
                    f"{schema.name}.{field.name} is unique, and PostgreSQL cannot compare dicts: "
                    "remove unique=True"
                )
    for metadata in (own_metadata, catalog.metadata):
        own = [table for table in tables if table.metadata is metadata]
        metadata.create_all(connection, own, checkfirst=False)
    if read_value(connection, IDENTITY_KEY) is not None:
        return
    first = {t.fullname: fingerprint(t) for t in tables if t.metadata is catalog.metadata}
    write_value(connection, _FORMAT_KEY, str(FORMAT))
    write_value(connection, IDENTITY_KEY, uuid.uuid4().hex)
    write_value(connection, FIRST_TABLES_KEY, json.dumps(first))


def check_format(connection: sa.Connection) -> None:
    if sa.inspect(connection).has_table("nefertari_notes"):
        found = read_value(connection, _FORMAT_KEY) or str(FORMAT)
        if not found.isdecimal() or int(found) > FORMAT:
            raise ConfigurationError(
                f"The database of {URL.name} is in format {found}, and this Nefertari reads "
                f"format {FORMAT}: upgrade Nefertari"
            )


def _prepare_unmanaged(
    database: Database,
    connection: sa.Connection,
    missing: list[sa.Table],
    settings: Mapping[str, Any],
) -> None:
    check_unmanaged(connection)
    if TRIGGERS(settings) and any(table.metadata is own_metadata for table in missing):
        raise ConfigurationError(
            "The database lacks Nefertari's own tables and triggers. "
            f"Run: nefertari migrate -c {_ini_file(settings)}"
        )
    if database.sqlite:
        _use_wal(database)
    # That form of INSERT casts values to the field's type, and the column may have another.
    connection.dialect.use_insertmanyvalues = False


def check_unmanaged(connection: sa.Connection) -> None:
    """Refuse unmanaged models that have a table or a column which the database lacks."""
    is_sqlite = connection.dialect.name == "sqlite"
    fold = str.lower if is_sqlite else str
    problems = []
    for name, table in catalog.metadata.tables.items():
        if is_managed(table):
            continue
        if not has_table(connection, table.name, table.schema):
            problems.append(f"there is no table {name}")
            continue
        quoted = connection.dialect.identifier_preparer.format_table(table)
        with connection.exec_driver_sql(f"SELECT * FROM {quoted} LIMIT 0", ()) as stored:
            found = {*map(fold, stored.keys()), *["rowid"] * is_sqlite}
        problems += [
            f"table {name} has no column {column.name}"
            for column in table.c
            if fold(column.name) not in found
        ]
    if problems:
        more = f"; and {len(problems) - 5} more" if len(problems) > 5 else ""
        raise ConfigurationError(
            f"The database of {URL.name} does not match the models: {'; '.join(problems[:5])}"
            f"{more}. Nefertari never alters the table of a model with __managed__ = False: "
            "change the model, or change the table yourself"
        )


def _check_table(connection: sa.Connection, table: sa.Table, manifest: Manifest) -> str | None:
    """What keeps a stored table from serving its model."""
    stored = StoredTable(connection, table.name, table.schema, manifest.types.get(table.name))
    differences = stored.differences(table)
    if blocking := [str(found) for found in differences if found.change in BLOCKING]:
        problem = f"table {table.name} {' and '.join(blocking)}"
        return ". ".join([problem, *renamed_columns(stored, differences)])
    dialect: Any = connection.dialect
    for column in table.c:
        found = stored.column(column.name)
        if found and isinstance(column.type, CodecType) and isinstance(found["type"], HSTORE):
            dialect.hstore_fields = {*getattr(dialect, "hstore_fields", ()), column.type.field}
    return None


def _ini_file(settings: Mapping[str, Any]) -> str:
    """The ini file's name for a message, from the settings or else the command line."""
    named = [settings.get("__file__"), *(word for word in sys.argv if word.endswith(".ini"))]
    return next((shlex.quote(name.rpartition("=")[2]) for name in named if name), "<ini file>")


def _open_file(database: Database) -> None:
    assert database.file is not None
    if catalog.has_unmanaged:
        if not database.file.is_file():
            raise FileNotFoundError("there is no such file")
        return  # its journal mode changes only once the tables have been checked
    database.file.parent.mkdir(parents=True, exist_ok=True)
    _use_wal(database)


def _use_wal(database: Database) -> None:
    def switch_to_wal() -> bool:  # SQLite does not wait for a lock here
        try:
            database.read("PRAGMA journal_mode = WAL")
        except TransientError:
            return False
        return True

    if not retry_until(switch_to_wal, database.busy_timeout):
        raise TransientError("the file is locked")


def _open_server(database: Database) -> None:
    url = database.engine.url
    try:
        _connect_directly(database, url).close()
        return
    except database.driver_error as error:
        # The message is in the server's language, but it always quotes the name.
        if f"{url.database}" not in str(error) or "password" in str(error) or catalog.has_unmanaged:
            raise
        refusal = error
    try:
        connection = _connect_directly(database, url.set(database="postgres"))
    except database.driver_error:
        raise refusal from None
    try:
        connection.autocommit = True
        name = database.engine.dialect.identifier_preparer.quote_identifier(str(url.database))
        connection.cursor().execute(
            f"CREATE DATABASE {name} ENCODING 'UTF8' TEMPLATE template0", ()
        )
    except database.driver_error as error:
        state = getattr(error, "pgcode", None)
        if state not in ("42P04", "23505"):  # another process has just made it
            raise ConfigurationError(
                f"Setting {URL.name}: database {url.database} does not exist, and creating it "
                f"failed ({first_line(error)}): run createdb {url.database}"
            ) from None
    finally:
        connection.close()


def _connect_directly(database: Database, url: sa.URL) -> Any:
    dialect = database.engine.dialect
    _, arguments = dialect.create_connect_args(url)
    return dialect.connect(**{**arguments, **database.connect_args})


def _connection_error(database: Database, error: BaseException) -> ConfigurationError:
    url = database.engine.url
    hosts = url.host or ",".join(url.normalized_query.get("host", ["this host"]))
    where = database.file or f"database {url.database} on {hosts}"
    cause = first_line(root_cause(error))
    return ConfigurationError(f"Setting {URL.name}: cannot use {where}: {cause}")
