"""Connections to one database: SQLAlchemy's engine, and autocommit connections for plain SQL."""

import hashlib
import os
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from pyramid.exceptions import ConfigurationError
from sqlalchemy import event

from nefertari_sqla._errors import first_line, translate
from nefertari_sqla._settings import BUSY_TIMEOUT
from nefertari_sqla._write_lock import LockBreaker, WriteLock

Rows = list[tuple[Any, ...]]
#: Runs a statement with its parameters.
Run = Callable[[str, Sequence[Any]], Rows]


class Database(ABC):
    """One database's engine, connections, locks and dialect details. Safe across forks."""

    sqlite: bool
    placeholder: str
    #: SQL for the time in seconds, by the one clock that all hosts share.
    now: str
    file: Path | None = None

    def __init__(self, settings: Mapping[str, Any], url: sa.URL, options: dict[str, Any]) -> None:
        try:
            self.engine = sa.create_engine(url, **{"hide_parameters": True, **options})
        except (TypeError, ValueError, sa.exc.ArgumentError) as error:
            raise ConfigurationError(f"Settings sqlalchemy.*: {first_line(error)}") from None
        event.listen(self.engine, "connect", self._set_up, insert=True)
        event.listen(self.engine, "handle_error", self._translate_in_engine)
        self.driver_error: type[Exception] = self.engine.dialect.loaded_dbapi.Error
        self.connect_args: dict[str, Any] = options["connect_args"]
        #: How many `before_cursor_execute` listeners have no use for plain SQL.
        self.own_listeners = 0
        self.busy_timeout = BUSY_TIMEOUT(settings)
        #: SQLite's writers in this process.
        self.write_lock = WriteLock()
        self.breaker = LockBreaker(self.busy_timeout)
        #: SQL that goes before each plain statement.
        self._preamble = ""

    @abstractmethod
    def _set_up(self, connection: Any, record: Any) -> None:
        """Prepare a new connection of the driver."""

    @abstractmethod
    def read(self, sql: str, params: Sequence[Any] = ()) -> Rows:
        """Run a statement that is safe to repeat, outside any transaction."""

    @abstractmethod
    def writing(self, wait: bool = True) -> AbstractContextManager[Any]:
        """A driver's connection on which each write is committed at once."""

    @abstractmethod
    def write_unsynced(self, sql: str, params: Sequence[Any], wait: bool = True) -> None:
        """Run a write that is safe to repeat or to lose, without waiting for the disk.

        Unless `wait`, a SQLite file that is locked is a TransientError at once.
        """

    @abstractmethod
    def mutex(self, name: str, timeout: float) -> AbstractContextManager[bool]:
        """As `Store.mutex`."""

    def holds(self, name: str) -> bool:
        """As `Store.holds`."""
        return True

    @abstractmethod
    def history(self) -> str:
        """As `Store.history`."""

    @abstractmethod
    def check_writable(self) -> None:
        """As `Store.check_writable`."""

    def ahead_of_transactions(self) -> AbstractContextManager[None]:
        """Connect in this block for work that open transactions may be waiting for."""
        return nullcontext()

    def run(self, connection: Any, sql: str, params: Sequence[Any] = ()) -> Rows:
        """Run a statement on a driver's connection."""
        try:
            return self._execute(connection, sql, params)
        except self.driver_error as error:
            raise (self._translate(error, connection) or error) from error

    def _execute(self, connection: Any, sql: str, params: Sequence[Any]) -> Rows:
        cursor = connection.cursor()
        if len(listeners := self.engine.dispatch.before_cursor_execute) > self.own_listeners:
            listeners(None, cursor, sql, params, None, False)
        if self.engine.echo:
            self.engine.logger.info(sql)
        cursor.execute(self._preamble + sql, params)
        return cursor.fetchall() if cursor.description else []

    def _translate(self, error: BaseException, connection: Any) -> Exception | None:
        """The error to raise for a driver's. `connection` is where it arose, if that is known."""
        return translate(error)

    def _translate_in_engine(self, context: Any) -> Exception | None:
        if context.is_pre_ping:
            return None
        error: Exception = context.original_exception
        if hasattr(error, "status_code"):  # a column type has refused a value
            return error
        return self._translate(error, None)

    def check_out(self) -> sa.PoolProxiedConnection:
        """A connection of SQLAlchemy's pool."""
        try:
            return self.engine.raw_connection()
        except (self.driver_error, sa.exc.DBAPIError) as error:
            raise (translate(getattr(error, "orig", error)) or error) from error

    def close(self) -> None:
        self.engine.dispose()

    def before_fork(self) -> None:  # noqa: B027
        """Called in the parent, for each of `open_databases`."""

    @abstractmethod
    def after_fork(self, in_child: bool) -> None:
        """Called in both processes. The child must leave its parent's connections alone."""


def lock_number(name: str) -> int:
    """A lock's key. Every release must spell it alike, since two run side by side in an upgrade."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:7], "big")


#: What a forked child got from its parent. It is never closed, since the parent still uses it.
inherited: list[Any] = []
#: The databases that hear of a fork.
open_databases: "weakref.WeakSet[Database]" = weakref.WeakSet()
_fork = threading.local()


def _before_fork() -> None:
    _fork.databases = sorted(open_databases, key=id)
    for database in _fork.databases:
        database.before_fork()


def _after_fork(in_child: bool) -> None:
    for database in _fork.__dict__.pop("databases", ()):
        database.after_fork(in_child)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(False),
        after_in_child=lambda: _after_fork(True),
    )
