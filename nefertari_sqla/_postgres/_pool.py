"""The one bounded pool from which a process takes all its connections to PostgreSQL."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from nefertari._core.context import current_request
from nefertari.errors import unavailable
from nefertari_sqla import _internals

#: Connections that transactions leave to the indexer and to plain statements.
_SPARE = 2
#: How many more there are for threads that hold some already.
_NESTED = 3
_IDLE_SECONDS = 10.0
#: The key, in an entry's `info`, of the `time.monotonic()` after which it is not lent again.
EXPIRES = "nefertari.expires"


class Checkout:
    """One use of one connection, from the wait for it until its return."""

    #: SQLAlchemy's `ConnectionPoolEntry`, once the wait is over.
    entry: Any = None
    granted: "threading.Event | None" = None
    #: For the watchdog: since when a statement is unanswered, and for how long it may be.
    waiting_since: float | None = None
    timeout = math.inf
    #: Whether another server has taken the place of this connection's.
    is_superseded = False
    has_timed_out = False
    #: The mode to put the connection back in.
    was_autocommit = False

    def __init__(self, is_transaction: bool) -> None:
        self.is_transaction = is_transaction
        self.thread = threading.get_ident()
        self.for_request = current_request() is not None

    @property
    def connection(self) -> Any:
        return self.entry.dbapi_connection


class BoundedPool(sa.QueuePool):
    """A pool that serves transactions, plain statements and locks, and cannot deadlock on itself.

    `pool_size + max_overflow` transactions may be open. A thread that holds connections may go one
    further past the limit for each, so the thread that took the last one can always go on.
    """

    # Under SQLAlchemy's logger, which keeps its pools' INFO lines out of an app's log.
    _sqla_logger_namespace = "sqlalchemy.pool.impl.QueuePool"

    def __init__(
        self,
        creator: Any,
        pool_size: int = 10,
        max_overflow: int = 4,
        timeout: float = 10.0,
        use_lifo: bool = True,
        **kw: Any,
    ) -> None:
        super().__init__(creator, pool_size, max_overflow, timeout, use_lifo, **kw)
        self._limit = math.inf if pool_size == 0 or max_overflow < 0 else pool_size + max_overflow
        #: With more open connections than this, `close_idle` does not wait for them to age.
        self.keep = math.inf
        self._expired_before = 0.0
        self._start_empty()

    def _start_empty(self) -> None:
        # Re-entrant, since the garbage collector returns connections too.
        self._lock = threading.RLock()
        #: Each entry with the time of its return, the latest last.
        self._idle: list[tuple[Any, float]] = []
        self._waiting: list[Checkout] = []
        self._checkouts: dict[Any, Checkout] = {}
        self._transactions = 0
        self._thread = threading.local()

    def acquire(self, is_transaction: bool = False, past_limit: bool = False) -> Checkout:
        """Wait for an entry, which may have yet to connect. Raises a 503 after the time-out."""
        checkout = Checkout(is_transaction)
        with self._lock:
            if past_limit:
                self._grant(checkout, _internals.unconnected_entry(self))
            elif self._has_room(checkout):
                self._grant(checkout)
            else:
                checkout.granted = threading.Event()
                self._waiting.append(checkout)
        if checkout.granted:
            self._wait(checkout, checkout.granted)
        if self._has_expired(checkout.entry):
            checkout.entry.close()
        return checkout

    def _has_room(self, checkout: Checkout) -> bool:
        in_use = len(self._checkouts)
        if in_use < self._limit:
            return True
        held = sum(other.thread == checkout.thread for other in list(self._checkouts.values()))
        if checkout.is_transaction and not held and self._transactions >= self._limit:
            return False
        return in_use < self._limit + _SPARE + min(held, _NESTED)

    def _grant(self, checkout: Checkout, entry: Any = None) -> None:
        if entry is None:
            entry = self._idle.pop()[0] if self._idle else _internals.unconnected_entry(self)
        checkout.entry = entry
        self._checkouts[entry] = checkout
        self._transactions += checkout.is_transaction

    def _wait(self, checkout: Checkout, granted: threading.Event) -> None:
        is_granted = False
        try:
            is_granted = granted.wait(self.timeout())
        finally:
            if not is_granted:
                with self._lock:
                    if checkout.entry is None:
                        self._waiting.remove(checkout)
                    else:
                        self.release(checkout.entry)
        if not is_granted:
            raise unavailable("All connections to the database are in use.")

    def release(self, entry: Any) -> None:
        if entry not in self._checkouts:  # it was the parent process's
            return
        connection = entry.dbapi_connection
        if connection is not None and (connection.closed or self._has_expired(entry)):
            entry.close()
        with self._lock:
            self._transactions -= self._checkouts.pop(entry).is_transaction
            if entry.dbapi_connection is not None:
                self._idle.append((entry, time.monotonic()))
            for checkout in self._waiting[:]:
                if checkout.granted and checkout.entry is None and self._has_room(checkout):
                    self._waiting.remove(checkout)
                    self._grant(checkout)
                    checkout.granted.set()

    def _has_expired(self, entry: Any) -> bool:
        return bool(
            entry.starttime < self._expired_before
            or entry.info.get(EXPIRES, math.inf) < time.monotonic()
        )

    @contextmanager
    def ahead_of_transactions(self) -> Iterator[None]:
        """Do not count as a transaction what this thread takes through SQLAlchemy meanwhile."""
        before, self._thread.is_ahead = getattr(self._thread, "is_ahead", False), True
        try:
            yield
        finally:
            self._thread.is_ahead = before

    def checkouts(self) -> list[Checkout]:
        with self._lock:
            return list(self._checkouts.values())

    def is_empty(self) -> bool:
        with self._lock:
            return not self._idle and not self._checkouts

    def checkout_of(self, entry: Any) -> Checkout:
        return self._checkouts[entry]

    def close_idle(self, everything: bool = False) -> None:
        """Close the connections that have been idle for long, or are more than it keeps."""
        latest = math.inf if everything else time.monotonic() - _IDLE_SECONDS
        with self._lock:
            while self._idle and (
                self._idle[0][1] <= latest or len(self._idle) + len(self._checkouts) > self.keep
            ):
                self._idle.pop(0)[0].close()

    def forget(self) -> list[Any]:
        """Start afresh in a forked child. Returns the parent's entries."""
        entries = [*(entry for entry, _ in self._idle), *self._checkouts]
        self._start_empty()
        return entries

    # What SQLAlchemy asks of a pool.

    def _do_get(self) -> Any:
        return self.acquire(not getattr(self._thread, "is_ahead", False)).entry

    def _do_return_conn(self, record: Any) -> None:
        self.release(record)

    def dispose(self) -> None:
        """Close the idle connections now, and the others when they are returned."""
        self._expired_before = time.time()
        self.close_idle(everything=True)

    def recreate(self) -> "BoundedPool":
        return self  # a second pool would not count the connections that are still in use

    def checkedin(self) -> int:
        return len(self._idle)

    def checkedout(self) -> int:
        return len(self._checkouts)

    def overflow(self) -> int:
        return self.checkedin() + self.checkedout() - self.size()
