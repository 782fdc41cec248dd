"""The thread that removes files which no row has."""

import atexit
import os
import queue
import threading
import time
from collections.abc import Callable, Collection

from nefertari.backend._files._ledger import Ledger
from nefertari.backend._files._storage import log
from nefertari.backend._store import Store

_RETRY_AFTER = 30.0
_CLOSE_WITHIN = 10.0


class Cleaner:
    """Tidies up after each write, and sweeps for whatever that has missed."""

    def __init__(self, ledger: Ledger, store: Store, interval: float) -> None:
        self._ledger, self._store, self._interval = ledger, store, interval
        self._lock = threading.Lock()
        self._process: int | None = None
        self._next_sweep: float | None = None

    def submit(self, markers: Collection[str] = (), released: Collection[str] = ()) -> None:
        """Hand over what a write has left, once its transaction has ended."""
        self._start()
        self._jobs.put((markers, released))

    def keep_sweeping(self) -> None:
        """Each request calls it: only a process that serves has every model, and will not fork."""
        if self._interval and (self._next_sweep is None or self._process != os.getpid()):
            self._next_sweep = time.monotonic()
            self.submit()

    def close(self) -> None:
        """Finish what was handed over, and stop."""
        with self._lock:
            if self._process == os.getpid():
                self._process = self._next_sweep = None
                atexit.unregister(self.close)
                self._jobs.put(None)
                self._thread.join(_CLOSE_WITHIN)

    def _start(self) -> None:
        with self._lock:
            if self._process != os.getpid():
                self._jobs: queue.Queue[tuple[Collection[str], Collection[str]] | None]
                self._jobs = queue.Queue()
                self._thread = threading.Thread(
                    target=self._run, name="nefertari-files", daemon=True
                )
                self._thread.start()
                self._process = os.getpid()
                atexit.register(self.close)  # a script may end right after its commit

    def _run(self) -> None:
        jobs = self._jobs
        while True:
            due = self._next_sweep
            taken = []
            try:
                taken.append(jobs.get(timeout=due and max(due - time.monotonic(), 0)))
                while True:  # together, since each release reads the tables
                    taken.append(jobs.get_nowait())
            except queue.Empty:
                pass
            self._attempt(self._tidy, [job for job in taken if job])
            if self._next_sweep is not None and self._next_sweep <= time.monotonic():
                self._next_sweep = time.monotonic() + self._interval
                self._attempt(self._sweep)
            for _ in taken:
                jobs.task_done()
            if None in taken:
                return

    def _attempt(self, task: Callable[..., None], *arguments: object) -> None:
        try:
            task(*arguments)
        except Exception as error:
            log.warning("Unused files are left for a later clean-up: %s", error)
            if self._next_sweep is not None:
                self._next_sweep = min(self._next_sweep, time.monotonic() + _RETRY_AFTER)

    def _tidy(self, jobs: list[tuple[Collection[str], Collection[str]]]) -> None:
        for markers, _ in jobs:
            for marker in markers:
                self._ledger.settle(marker)
        self._ledger.release({file_id for _, released in jobs for file_id in released})

    def _sweep(self) -> None:
        with self._store.mutex("files", 0) as is_my_turn:
            if is_my_turn and (spared := self._ledger.sweep()[1]):
                log.warning(
                    "%d unused files are kept, since the database has moved or their field is "
                    "gone: see `nefertari files --help`",
                    spared,
                )
