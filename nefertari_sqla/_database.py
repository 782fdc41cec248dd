"""Connections to one database: SQLAlchemy's pool, and autocommit connections for plain SQL."""

import os
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from pyramid.exceptions import ConfigurationError
from sqlalchemy import event

from nefertari.errors import TransientError
from nefertari_sqla._errors import first_line, is_disconnect, translate
from nefertari_sqla._kinds import number_key, number_keys
from nefertari_sqla._names import shorten_names
from nefertari_sqla._settings import BUSY_TIMEOUT, database_url, engine_options
from nefertari_sqla._write_lock import LockBreaker, WriteLock

Rows = list[tuple[Any, ...]]
#: Runs a statement with its parameters.
Run = Callable[[str, Sequence[Any]], Rows]

_SQLITE_NOW = "((julianday('now') - 2440587.5) * 86400.0)"
_POSTGRES_NOW = "CAST(extract(epoch FROM statement_timestamp()) AS float)"
_POSTGRES_DEFAULTS = {
    "connect_timeout": 5,
    "client_encoding": "utf8",
    # A server that vanishes must not hold a request, or a lock, for hours.
    "keepalives_idle": 20,
    "keepalives_interval": 5,
    "keepalives_count": 3,
}
_DRAIN_SECONDS = 2.0


class Database:
    """One database's engine, connection pools and dialect details. Safe across forks."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        url = database_url(settings)
        self.sqlite = url.drivername == "sqlite"
        self.busy_timeout = BUSY_TIMEOUT(settings)
        self.file: Path | None = None
        options = {"pool_size": 10, "max_overflow": -1, "hide_parameters": True}
        options.update(engine_options(settings))
        arguments: Any = options["connect_args"]
        if self.sqlite:
            self.file = self._file_of(url)
            url = sa.URL.create("sqlite", database=str(self.file))
            arguments.setdefault("timeout", self.busy_timeout)
            arguments.update(check_same_thread=False, isolation_level="IMMEDIATE")
        else:
            options.setdefault("pool_pre_ping", True)
            for name, value in _POSTGRES_DEFAULTS.items():
                if name not in url.query:
                    arguments.setdefault(name, value)
        try:
            self.engine = sa.create_engine(url, **options)
        except (TypeError, ValueError, sa.exc.ArgumentError) as error:
            raise ConfigurationError(f"Settings sqlalchemy.*: {first_line(error)}") from None
        if not self.sqlite:
            shorten_names(self.engine.dialect)
        event.listen(self.engine, "connect", self._set_up, insert=True)
        event.listen(self.engine, "handle_error", _translate_in_engine)
        self.driver_error: type[Exception] = self.engine.dialect.loaded_dbapi.Error
        self.placeholder = "?" if self.sqlite else "%s"
        #: SQL for the time in seconds, by the one clock that all hosts share.
        self.now = _SQLITE_NOW if self.sqlite else _POSTGRES_NOW
        self.connect_args: dict[str, Any] = arguments
        #: How many `before_cursor_execute` listeners have no use for plain SQL.
        self.own_listeners = 0
        #: SQLite's writers in this process.
        self.write_lock = WriteLock()
        self.breaker = LockBreaker(self.busy_timeout)
        #: Descriptors that hold a lock, which a forked child must not keep alive.
        self.lock_descriptors: set[int] = set()
        self._idle: list[Any] = []
        self._in_use: set[Any] = set()
        self._connecting = threading.Lock()
        self._is_forking = False
        _databases.add(self)

    def _file_of(self, url: sa.URL) -> Path:
        name = (url.database or "").removeprefix("file:") if "uri" in url.query else url.database
        if name and name != ":memory:" and url.query.get("mode") != "memory":
            return Path(name).absolute()
        # A database in memory belongs to one connection, and an app needs several.
        folder = tempfile.mkdtemp(prefix="nefertari-")
        weakref.finalize(self, _remove_folder, folder, os.getpid())
        return Path(folder, "memory.sqlite")

    def _set_up(self, connection: Any, record: Any) -> None:
        cursor = connection.cursor()
        if self.sqlite:
            cursor.execute("PRAGMA foreign_keys = ON")
            cursor.execute("PRAGMA synchronous = FULL")
            connection.create_function("nefertari_number", 1, number_key, deterministic=True)
            connection.create_function("nefertari_numbers", 1, number_keys, deterministic=True)
        else:
            cursor.execute(
                "SET TIME ZONE 'UTC'; SET DateStyle = ISO; SET IntervalStyle = postgres; "
                "SET extra_float_digits = 3"
            )
            connection.commit()
        cursor.close()

    def run(self, connection: Any, sql: str, params: Sequence[Any] = ()) -> Rows:
        """Run a statement on a driver's connection."""
        try:
            return self._execute(connection, sql, params)
        except self.driver_error as error:
            raise (translate(error) or error) from error

    def _execute(self, connection: Any, sql: str, params: Sequence[Any]) -> Rows:
        cursor = connection.cursor()
        if len(listeners := self.engine.dispatch.before_cursor_execute) > self.own_listeners:
            listeners(None, cursor, sql, params, None, False)
        if self.engine.echo:
            self.engine.logger.info(sql)
        cursor.execute(sql, params)
        return cursor.fetchall() if cursor.description else []

    def read(self, sql: str, params: Sequence[Any] = ()) -> Rows:
        """Run a statement that is safe to repeat, outside any transaction."""
        connection = self.acquire_connection()
        try:
            return self._execute(connection, sql, params)
        except self.driver_error as error:
            if not is_disconnect(error):
                raise (translate(error) or error) from error
        finally:
            self.release_connection(connection)
        self._close_idle()  # the server has restarted, so the others are dead too
        with self.connection() as fresh:
            return self.run(fresh, sql, params)

    @contextmanager
    def writing(self, wait: bool = True) -> Iterator[Any]:
        """A connection on which each write is committed at once."""
        if not self.sqlite:
            self.read("SELECT 1")  # a write cannot be repeated, so find dead connections first
        elif not self.write_lock.acquire(self.busy_timeout if wait else 0):
            raise TransientError()
        try:
            with self.connection() as connection:
                may_wait = self.sqlite and wait
                with self.breaker.attempt(connection) if may_wait else nullcontext():
                    yield connection
        finally:
            if self.sqlite:
                self.write_lock.release()

    @contextmanager
    def connection(self) -> Iterator[Any]:
        connection = self.acquire_connection()
        try:
            yield connection
        finally:
            self.release_connection(connection)

    def acquire_connection(self) -> Any:
        """A driver's connection in autocommit mode."""
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._connect()
        self._in_use.add(connection)
        return connection

    def release_connection(self, connection: Any) -> None:
        if connection not in self._in_use:  # it was the parent process's
            return
        if self._is_forking or (not self.sqlite and connection.closed):
            connection.close()
        else:
            self._idle.append(connection)
        self._in_use.discard(connection)

    def check_out(self) -> sa.PoolProxiedConnection:
        """A connection of SQLAlchemy's pool."""
        try:
            return self.engine.raw_connection()
        except (self.driver_error, sa.exc.DBAPIError) as error:
            raise (translate(getattr(error, "orig", error)) or error) from error

    def _connect(self) -> Any:
        with self._connecting:  # waits out a fork
            pass
        pooled = self.check_out()
        connection: Any = pooled.dbapi_connection
        pooled.detach()
        if self.sqlite:
            connection.isolation_level = None
        else:
            connection.rollback()
            connection.autocommit = True
        return connection

    def _close_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def close(self) -> None:
        self._close_idle()
        self.engine.dispose()

    def before_fork(self) -> None:
        """Close SQLite's files, or the child would mistake the parent's locks for its own."""
        self._connecting.acquire()
        if not self.sqlite:
            return
        self._is_forking = True
        deadline = time.monotonic() + _DRAIN_SECONDS
        self._close_idle()
        while self._in_use and time.monotonic() < deadline:
            time.sleep(0.001)
        self.close()

    def after_fork(self, in_child: bool) -> None:
        self._is_forking = False
        self._connecting.release()
        if not in_child:
            return
        with open(os.devnull) as nothing:
            for descriptor in self.lock_descriptors:
                os.dup2(nothing.fileno(), descriptor)
        inherited.extend([self._idle, self._in_use, self.engine.pool])
        self._idle, self._in_use, self.lock_descriptors, self.write_lock = (
            [],
            set(),
            set(),
            WriteLock(),
        )
        self.engine.dispose(close=False)


def _translate_in_engine(context: Any) -> Exception | None:
    if context.is_pre_ping:
        return None
    error: Exception = context.original_exception
    if hasattr(error, "status_code"):  # a column type has refused a value
        return error
    return translate(error)


def _remove_folder(folder: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


#: What a forked child got from its parent. It is never closed, since the parent still uses it.
inherited: list[Any] = []
_databases: "weakref.WeakSet[Database]" = weakref.WeakSet()
_fork = threading.local()


def _before_fork() -> None:
    _fork.databases = sorted(_databases, key=id)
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
