"""What the triggers of SQLite and of PostgreSQL have in common."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import sqlalchemy as sa

from nefertari_sqla._database import Database
from nefertari_sqla._names import quote, stored_name
from nefertari_sqla._triggers._sources import Watched

#: How the names of our triggers and functions begin. Every release must know the earlier ones'.
PREFIX = "nefertari_outbox_"


class Installed(NamedTuple):
    """A trigger or function of ours. Its name ends in a digest of its definition."""

    name: str
    #: Empty for a function.
    table: str = ""


class Unwatchable(Exception):
    """A table that cannot have triggers now. The message says why."""


class TriggerDialect(ABC):
    """Reads and writes our triggers on one connection."""

    def __init__(self, database: Database, connection: sa.Connection) -> None:
        self._now = database.now
        self._connection = connection

    @abstractmethod
    def begin(self) -> None:
        """Begin a transaction in which triggers are changed."""

    @abstractmethod
    def installed(self) -> set[Installed]: ...

    def disabled(self) -> list[str]:
        """The tables on which someone has switched a trigger of ours off."""
        return []

    @abstractmethod
    def definitions(self, watched: Watched) -> dict[Installed, list[str]]:
        """What a table needs, with the statements that create each, in order.

        Empty for a view. Raises Unwatchable if a table or column is missing.
        """

    @abstractmethod
    def drop(self, installed: Installed) -> None: ...

    def run(self, sql: str) -> None:
        self._connection.exec_driver_sql(sql, execution_options={"no_parameters": True})

    def _rows(self, sql: str, *params: Any) -> list[Any]:
        return list(self._connection.exec_driver_sql(sql, params))

    def _name(self, item: sa.Table | sa.Column[Any]) -> str:
        return stored_name(self._connection.dialect, str(item.name))

    def _quoted(self, item: sa.Table | sa.Column[Any]) -> str:
        return quote(self._name(item))

    @abstractmethod
    def _column_names(self, table: sa.Table) -> list[str]: ...

    def _require_columns(self, watched: Watched) -> None:
        """Neither database checks a trigger's columns until it makes someone's write fail."""
        needed = [c for source in watched.sources for c in (source.column, *(source.lookup or ()))]
        needed += [] if watched.key is None else [watched.key]
        for column in dict.fromkeys(needed):
            names = [name.lower() for name in self._column_names(column.table)]
            if self._name(column).lower() not in names:
                raise Unwatchable(f"column {column.table.name}.{column.name} does not exist")


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def digest(parts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]
