"""Connections to a SQLite file."""

import os
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from nefertari._core.file_lock import file_lock
from nefertari.errors import TransientError
from nefertari_sqla._database import Database, Rows, inherited, lock_number, open_databases
from nefertari_sqla._dicts import sqlite_values
from nefertari_sqla._errors import translate
from nefertari_sqla._kinds import number_key, number_keys
from nefertari_sqla._places import add_functions
from nefertari_sqla._settings import BUSY_TIMEOUT, FOREIGN_KEYS, engine_options
from nefertari_sqla._unmanaged import set_up_sqlite
from nefertari_sqla._write_lock import WriteLock, set_busy_timeout

_DRAIN_SECONDS = 2.0


class SQLiteDatabase(Database):
    """A file, with autocommit connections of its own beside SQLAlchemy's pool."""

    sqlite = True
    placeholder = "?"
    now = "((julianday('now') - 2440587.5) * 86400.0)"

    def __init__(self, settings: Mapping[str, Any], url: sa.URL) -> None:
        self.file = self._file_of(url)
        self._checks_foreign_keys = FOREIGN_KEYS(settings)
        options = {"pool_size": 10, "max_overflow": -1, **engine_options(settings)}
        options["connect_args"].setdefault("timeout", BUSY_TIMEOUT(settings))
        options["connect_args"].update(check_same_thread=False, isolation_level="IMMEDIATE")
        super().__init__(settings, sa.URL.create("sqlite", database=str(self.file)), options)
        self._idle: list[Any] = []
        self._in_use: set[Any] = set()
        self._connecting = threading.Lock()
        self._is_forking = False
        open_databases.add(self)

    def _file_of(self, url: sa.URL) -> Path:
        name = (url.database or "").removeprefix("file:") if "uri" in url.query else url.database
        if name and name != ":memory:" and url.query.get("mode") != "memory":
            return Path(name).absolute()
        # A database in memory belongs to one connection, and an app needs several.
        folder = tempfile.mkdtemp(prefix="nefertari-")
        weakref.finalize(self, _remove_folder, folder, os.getpid())
        return Path(folder, "memory.sqlite")

    def _set_up(self, connection: Any, record: Any) -> None:
        connection.execute(f"PRAGMA foreign_keys = {self._checks_foreign_keys:d}")
        connection.execute("PRAGMA synchronous = FULL")
        connection.create_function("nefertari_number", 1, number_key, deterministic=True)
        connection.create_function("nefertari_numbers", 1, number_keys, deterministic=True)
        add_functions(connection)
        connection.create_function("nefertari_at_key", 3, sqlite_values, deterministic=True)
        set_up_sqlite(connection)

    def read(self, sql: str, params: Sequence[Any] = ()) -> Rows:
        connection = self._acquire()
        try:
            return self._execute(connection, sql, params)
        except self.driver_error as error:
            raise (translate(error) or error) from error
        finally:
            self._release(connection)

    @contextmanager
    def writing(self, wait: bool = True) -> Iterator[Any]:
        if not self.write_lock.acquire(self.busy_timeout if wait else 0):
            raise TransientError()
        try:
            connection = self._acquire()
            try:
                with self.breaker.attempt(connection) if wait else nullcontext():
                    yield connection
            finally:
                self._release(connection)
        finally:
            self.write_lock.release()

    def write_unsynced(self, sql: str, params: Sequence[Any], wait: bool = True) -> None:
        with self.writing(wait) as connection:
            connection.execute("PRAGMA synchronous = NORMAL")
            if not wait:
                set_busy_timeout(connection, 0)
            try:
                self.run(connection, sql, params)
            finally:
                connection.execute("PRAGMA synchronous = FULL")
                set_busy_timeout(connection, self.busy_timeout)

    def mutex(self, name: str, timeout: float) -> AbstractContextManager[bool]:
        return file_lock(f"{os.path.realpath(str(self.file))}-locks/{lock_number(name):x}", timeout)

    def history(self) -> str:
        # A restore through SQLite's backup API counts as a change of the schema.
        return str(self.read("PRAGMA schema_version")[0][0])

    def check_writable(self) -> None:
        sql = "REPLACE INTO nefertari_notes (name, value) VALUES ('nefertari.health', ?)"
        with suppress(TransientError):  # another writer is at work
            self.write_unsynced(sql, (str(time.time()),), wait=False)

    def _acquire(self) -> Any:
        """A driver's connection in autocommit mode."""
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._connect()
        self._in_use.add(connection)
        return connection

    def _release(self, connection: Any) -> None:
        if connection not in self._in_use:  # it was the parent process's
            return
        if self._is_forking:
            connection.close()
        else:
            self._idle.append(connection)
        self._in_use.discard(connection)

    def _connect(self) -> Any:
        with self._connecting:  # waits out a fork
            pass
        pooled = self.check_out()
        connection: Any = pooled.dbapi_connection
        pooled.detach()
        connection.isolation_level = None
        return connection

    def _close_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def close(self) -> None:
        self._close_idle()
        super().close()

    def before_fork(self) -> None:
        """Close the files, or the child would mistake the parent's locks for its own."""
        self._connecting.acquire()
        self._is_forking = True
        deadline = time.monotonic() + _DRAIN_SECONDS
        self._close_idle()
        while self._in_use and time.monotonic() < deadline:
            time.sleep(0.001)
        self.close()

    def after_fork(self, in_child: bool) -> None:
        self._is_forking = False
        self._connecting.release()
        if in_child:
            inherited.extend([self._idle, self._in_use, self.engine.pool])
            self._idle, self._in_use, self.write_lock = [], set(), WriteLock()
            self.engine.dispose(close=False)


def _remove_folder(folder: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
