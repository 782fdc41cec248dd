"""How SQLite's writers wait: for each other, and for other programs."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from nefertari._core.context import current_request
from nefertari.errors import TransientError

#: Seconds for which a file may stay locked before writes stop waiting for it.
_PATIENCE = 4.5
_SHORT_WAIT = 0.05


class WriteLock:
    """A first-come, first-served lock. SQLite's own waiting polls, and so is slow and unfair."""

    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._waiting: deque[tuple[int, threading.Event]] = deque()
        self._holder: int | None = None

    @property
    def is_mine(self) -> bool:
        return self._holder == threading.get_ident()

    def acquire(self, timeout: float) -> bool:
        thread = threading.get_ident()
        with self._guard:
            if self._holder is None:
                self._holder = thread
                return True
            if self._holder == thread or timeout <= 0:
                return False
            place = (thread, threading.Event())
            self._waiting.append(place)
        try:
            place[1].wait(timeout)
        finally:
            with self._guard:
                if not place[1].is_set():
                    self._waiting.remove(place)
        return place[1].is_set()

    def release(self) -> None:
        with self._guard:
            if self._waiting:
                self._holder, turn = self._waiting.popleft()
                turn.set()
            else:
                self._holder = None


class LockBreaker:
    """A circuit breaker for a file that another program keeps locked.

    Each waiting write holds a server thread that reads need. So once the file has stayed locked,
    writes only try briefly and their requests are not retried, until one succeeds.
    """

    def __init__(self, busy_timeout: float) -> None:
        self._busy_timeout = busy_timeout
        #: When the present run of failed waits began, and when the last of them ended.
        self._failures: tuple[float, float] | None = None

    @contextmanager
    def attempt(self, connection: Any) -> Iterator[None]:
        """Wraps statements that take the file's lock. The caller holds the `WriteLock`."""
        first = now = time.monotonic()
        if self._failures and now - self._failures[1] < _PATIENCE:
            first = self._failures[0]
        is_open = now - first >= _PATIENCE
        if is_open:
            set_busy_timeout(connection, min(_SHORT_WAIT, self._busy_timeout))
        try:
            yield
            self._failures = None
        except TransientError:
            self._failures = first, time.monotonic()
            if self._failures[1] - first >= _PATIENCE:
                _stop_retrying()
            raise
        finally:
            if is_open:
                set_busy_timeout(connection, self._busy_timeout)


def set_busy_timeout(connection: Any, seconds: float) -> None:
    connection.execute(f"PRAGMA busy_timeout = {int(seconds * 1000)}")


def _stop_retrying() -> None:
    environ = getattr(current_request(), "environ", {})
    if "retry.attempt" in environ:
        environ["retry.attempts"] = environ["retry.attempt"] + 1
