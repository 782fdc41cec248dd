"""The in-process lock that queues SQLite's writers."""

import threading
from collections import deque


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
