"""Connections to PostgreSQL, directly or through a pooler, that outlast a fail-over."""

import math
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, cast

import psycopg2
import sqlalchemy as sa
from psycopg2.extensions import TRANSACTION_STATUS_IDLE
from sqlalchemy import event

from nefertari_sqla._database import Database, Rows, inherited, open_databases
from nefertari_sqla._errors import is_disconnect, is_read_only, translate
from nefertari_sqla._names import shorten_names
from nefertari_sqla._postgres._hosts import use_writable_host
from nefertari_sqla._postgres._locks import AdvisoryLocks
from nefertari_sqla._postgres._pool import EXPIRES, BoundedPool, Checkout
from nefertari_sqla._postgres._sessions import STARTED, configure_session
from nefertari_sqla._postgres._watchdog import Watchdog
from nefertari_sqla._settings import engine_options

_CONNECT_TIMEOUT = 5
_DRIVER_DEFAULTS = {
    "connect_timeout": _CONNECT_TIMEOUT,
    "client_encoding": "utf8",
    # A server that vanishes is given up within 9 s, whether or not data is on its way there.
    "keepalives_idle": 3,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    **({"tcp_user_timeout": 9000} if psycopg2.extensions.libpq_version() >= 120000 else {}),
}
#: In session mode each open connection takes one of the pooler's, which other processes wait for.
_KEPT_BEHIND_POOLER = 4
#: Seconds. A pooler hides a change of server from the connections that are open.
_LIFETIME_BEHIND_POOLER = 60.0
#: Seconds. A session stays read-only after the database has stopped being so.
_READ_ONLY_LIFETIME = 2.0
_WRITE_CHECK_TIMEOUT = 4.0

# Another server has another start time, as has one that came back from a disk's snapshot, which
# keeps its timeline. A restored dump has new tables.
_HISTORY = f"SELECT {STARTED}, CAST(CAST('nefertari_notes' AS regclass) AS oid)"
# While a commit waits for a lost standby, the next checks must not pile up behind it.
_WRITE_CHECK = (
    "SET LOCAL lock_timeout = '2s'; "
    "INSERT INTO nefertari_notes (name, value) VALUES ('nefertari.health', '') "
    "ON CONFLICT (name) DO UPDATE SET value = ''"
)


class PostgresDatabase(Database):
    """A database on a server. No state is left in a session that a pooler may share."""

    sqlite = False
    placeholder = "%s"
    now = "CAST(extract(epoch FROM statement_timestamp()) AS float)"

    def __init__(self, settings: Mapping[str, Any], url: sa.URL) -> None:
        options = {"pool_pre_ping": True, **engine_options(settings), "poolclass": BoundedPool}
        for name, value in _DRIVER_DEFAULTS.items():
            if name not in url.query:
                options["connect_args"].setdefault(name, value)
        super().__init__(settings, url, options)
        shorten_names(self.engine.dialect)
        use_writable_host(self.engine, self.connect_args)
        event.listen(self.engine, "begin", self._begin)
        self._pool = cast(BoundedPool, self.engine.pool)
        self._kept_behind_pooler = options.get("pool_size", _KEPT_BEHIND_POOLER) or math.inf
        self._watchdog = Watchdog(self._pool)
        self._locks = AdvisoryLocks(self)
        #: The start time of the primary that was seen last.
        self._primary: str | None = None
        open_databases.add(self)

    def _set_up(self, connection: Any, record: Any) -> None:
        self._watchdog.start()
        checkout = self._pool.checkout_of(record)
        checkout.timeout = max(self._pool.timeout(), _CONNECT_TIMEOUT)
        try:
            session = configure_session(connection)
            if not session.is_standby:
                self._saw_primary(session.started, checkout)
            elif self._primary is not None:
                # The indexer must not take a standby's old rows for the primary's outbox entries.
                raise psycopg2.OperationalError("the server is a standby, which takes no writes")
            connection.commit()
        except BaseException:
            connection.close()  # within a transaction, so that a pooler drops its connection too
            raise
        checkout.timeout, checkout.waiting_since = math.inf, None
        self._preamble = session.preamble
        if session.is_pooled:
            self._pool.keep = self._kept_behind_pooler
            record.info[EXPIRES] = time.monotonic() + _LIFETIME_BEHIND_POOLER
        if session.is_read_only:
            record.info[EXPIRES] = time.monotonic() + _READ_ONLY_LIFETIME

    def _saw_primary(self, started: str, witness: Checkout) -> None:
        """Give up the connections to an earlier server, which may still answer, or never will."""
        before, self._primary = self._primary, started
        if before not in (None, started):
            for checkout in self._pool.checkouts():
                checkout.is_superseded = checkout is not witness
            self._pool.dispose()

    def _begin(self, connection: sa.Connection) -> None:
        if self._preamble:
            self.run(connection.connection.dbapi_connection, "")

    def acquire(self) -> Checkout:
        """A connection in autocommit mode, for `release`."""
        checkout = self._pool.acquire()
        try:
            connection = checkout.entry.get_connection()
            checkout.entry.fresh = False  # or SQLAlchemy would skip its ping
            checkout.was_autocommit, connection.autocommit = connection.autocommit, True
        except BaseException as error:
            checkout.entry.close()
            self._pool.release(checkout.entry)
            if translated := translate(error):
                raise translated from error
            raise
        return checkout

    def release(self, checkout: Checkout) -> None:
        connection = checkout.connection
        if connection.closed or connection.get_transaction_status() != TRANSACTION_STATUS_IDLE:
            checkout.entry.close()
        else:
            connection.autocommit = checkout.was_autocommit
        self._pool.release(checkout.entry)

    def read(self, sql: str, params: Sequence[Any] = (), timeout: float = math.inf) -> Rows:
        is_repeat = False
        while True:
            checkout = self.acquire()
            checkout.timeout = timeout
            try:
                return self._execute(checkout.connection, sql, params)
            except self.driver_error as error:
                if is_repeat or checkout.has_timed_out or not is_disconnect(error):
                    raise (self._translate(error, checkout.connection) or error) from error
            finally:
                self.release(checkout)
            self._pool.dispose()  # the server has restarted, so the others are dead too
            is_repeat = True

    @contextmanager
    def writing(self, wait: bool = True) -> Iterator[Any]:
        self.read("SELECT 1")  # a write cannot be repeated, so find dead connections first
        checkout = self.acquire()
        try:
            yield checkout.connection
        finally:
            self.release(checkout)

    def write_unsynced(self, sql: str, params: Sequence[Any], wait: bool = True) -> None:
        self.read(f"SET LOCAL synchronous_commit = off; {sql}", params)

    def _translate(self, error: BaseException, connection: Any) -> Exception | None:
        if is_read_only(error):  # the database's name may lead to a primary by now
            self._pool.dispose()
            if connection is not None:
                # A pooler drops its own connection only if ours ends within a transaction.
                with suppress(psycopg2.Error):
                    connection.cursor().execute("BEGIN")
                connection.close()
        return translate(error)

    def _translate_in_engine(self, context: Any) -> Exception | None:
        error = context.original_exception
        if is_read_only(error) or is_disconnect(error):
            context.is_disconnect = True
        return super()._translate_in_engine(context)

    def mutex(self, name: str, timeout: float) -> AbstractContextManager[bool]:
        return self._locks.hold(name, timeout)

    def holds(self, name: str) -> bool:
        return self._locks.holds(name)

    def history(self) -> str:
        ((started, table),) = self.read(_HISTORY)
        return f"{started}-{table}"

    def check_writable(self) -> None:
        self.read(_WRITE_CHECK, timeout=_WRITE_CHECK_TIMEOUT)

    def ahead_of_transactions(self) -> AbstractContextManager[None]:
        return self._pool.ahead_of_transactions()

    def close(self) -> None:
        super().close()
        self._watchdog.wake()

    def after_fork(self, in_child: bool) -> None:
        if not in_child:
            return
        entries = self._pool.forget()
        inherited.append(entries)
        self._watchdog = Watchdog(self._pool)
        # Or the parent's locks and transactions would outlive it.
        with open(os.devnull) as nothing:
            for connection in filter(None, (entry.dbapi_connection for entry in entries)):
                with suppress(OSError, psycopg2.Error):
                    os.dup2(nothing.fileno(), connection.fileno(), inheritable=False)
