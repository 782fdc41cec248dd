"""Names in SQL, and those that are too long for PostgreSQL, which keeps 63 bytes.

Models and scripts use whole names, so that they suit SQLite too. Only the SQL has short ones.
"""

import hashlib
from typing import Any

import sqlalchemy as sa

from nefertari_sqla._catalog import catalog

_MAX_BYTES = 63


def quote(name: str) -> str:
    """An identifier, for SQL that SQLAlchemy does not compile."""
    return '"' + name.replace('"', '""') + '"'


def stored_name(dialect: sa.Dialect, name: str) -> str:
    """The name that the database has for a table, a column or an index."""
    if dialect.name == "sqlite" or len(encoded := name.encode()) <= _MAX_BYTES:
        return name
    # Existing databases have such tables and columns under the names that PostgreSQL cut itself.
    is_short_table = len(name) <= _MAX_BYTES and not name.startswith("ix_")
    if is_short_table or _is_column(name):
        return encoded[:_MAX_BYTES].decode(errors="ignore")
    return _with_digest(encoded, _MAX_BYTES)


def _is_column(name: str) -> bool:
    tables = catalog.metadata.tables
    return name not in tables and any(name in table.c for table in tables.values())


def shorten_names(dialect: Any) -> None:
    """Make a dialect write `stored_name`s, where it would refuse a long name."""
    preparer = dialect.identifier_preparer
    quote = preparer.quote
    preparer.quote = lambda name, *more: quote(stored_name(dialect, name), *more)
    dialect.validate_identifier = lambda name: None


def has_table(connection: sa.Connection, name: str, schema: str | None = None) -> bool:
    return sa.inspect(connection).has_table(stored_name(connection.dialect, name), schema)


def constraint_name(table: str, columns: Any, suffix: str) -> str:
    """The name that PostgreSQL gives a constraint. Scripts use it for SQLite's nameless ones."""
    name = "_".join([table, *columns, suffix])
    if len(encoded := name.encode()) <= _MAX_BYTES:
        return name
    return f"{_with_digest(encoded, _MAX_BYTES - len(suffix) - 1)}_{suffix}"


def _with_digest(name: bytes, size: int) -> str:
    return f"{name[: size - 9].decode(errors='ignore')}_{hashlib.sha256(name).hexdigest()[:8]}"


def index_name(dialect: sa.Dialect, table: str, column: str) -> str:
    """The stored name of the index that `index=True` makes."""
    index = sa.Index(sa.schema.conv(f"ix_{table}_{column}"))
    return dialect.identifier_preparer.format_index(index).strip('"')
