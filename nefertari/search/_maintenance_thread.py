"""The background thread that acknowledges entries, sends heartbeats, and starts longer tasks."""

import contextlib
import threading
import time
from collections.abc import Callable
from functools import partial

from pyramid.exceptions import ConfigurationError

from nefertari.backend import Store
from nefertari.schema import Schema
from nefertari.search import _dead_letters
from nefertari.search._backoff import FailureTracker
from nefertari.search._contract import IndexDamaged
from nefertari.search._generations import Generations
from nefertari.search._indexer import Indexer, Stopped
from nefertari.search._plan import IndexPlan
from nefertari.search._process_registry import LIFETIME, ProcessRegistry
from nefertari.search._rebuild import Rebuilder
from nefertari.search._repair import Repairer
from nefertari.search._subscriptions import read_full_checks, read_subscriptions

CHECK_TASK = "check the index"
_REPAIR_TASK = "compare the index with the database"

_TICK = 0.5
_CHECK_INTERVAL = LIFETIME / 4
#: Seconds between rotations of the sync token, while the index keeps changing.
_ROTATE_INTERVAL = 2.0
#: Seconds between looks at the database's history.
_WATCH_INTERVAL = 2.0
#: Seconds between tries of parked rows, in case the fault was not theirs.
_RETRY_PARKED = 600.0
#: Rebuilds at a time in one process. The lock of each may take up a database connection.
_MOST_REBUILDS = 2


class MaintenanceThread:
    """Runs the tasks that may wait for a database writer, so that the indexer thread never does."""

    def __init__(
        self,
        store: Store,
        plan: IndexPlan,
        registry: ProcessRegistry,
        generations: Generations,
        indexer: Indexer,
        rebuilder: Rebuilder,
        repairer: Repairer,
        failures: FailureTracker,
        rebuilds_in_background: bool,
    ) -> None:
        self._store = store
        self._plan = plan
        self._registry = registry
        self._generations = generations
        self._indexer = indexer
        self._rebuilder = rebuilder
        self._repairer = repairer
        self._failures = failures
        self._rebuilds_in_background = rebuilds_in_background
        self._wake = threading.Event()
        self._checked_at = self._rotated_at = self._watched_at = -float("inf")
        self._retried_at = self._turn_at = time.monotonic()
        self._repair: threading.Thread | None = None
        self._has_full_checks = False
        self._requested: set[Schema] = set()
        self._rebuilds: dict[Schema, threading.Thread] = {}
        #: Why this process may not use the index: another one keeps it somewhere else.
        self.location_conflict: str | None = None

    @property
    def threads(self) -> list[threading.Thread]:
        return [*self._rebuilds.values(), *filter(None, [self._repair])]

    def wake(self) -> None:
        self._wake.set()

    def notify(self) -> None:
        if self._indexer.has_unacknowledged:
            self._wake.set()

    def request_rebuild(self, schema: Schema) -> None:
        if schema not in self._requested:
            self._requested.add(schema)
            self._wake.set()

    def run(self) -> None:
        while True:
            self._wake.clear()
            if self._indexer.stopping.is_set():
                return
            now = time.monotonic()
            if self._indexer.has_unacknowledged:
                self.attempt("acknowledge outbox entries", self._indexer.acknowledge)
            if now - self._watched_at >= _WATCH_INTERVAL:
                self.attempt("watch for a fail-over", self._watch_history)
            if now - self._checked_at >= _CHECK_INTERVAL:
                self.attempt(CHECK_TASK, self._check_generations)
            elif self._indexer.has_changed and now - self._rotated_at >= _ROTATE_INTERVAL:
                self.attempt("rotate the sync token", self._checkpoint)
            if self.location_conflict is None:
                self._start_rebuilds()
                self._start_repair()
            self._wake.wait(_TICK)

    def attempt(self, task: str, work: Callable[[], object]) -> None:
        if not self._failures.is_due(task):
            return
        try:
            work()
        except Stopped:
            pass
        except Exception as error:
            self._failures.failed(task, error)
        else:
            self._failures.succeeded(task)

    def heartbeat(self) -> None:
        has_changed, self._indexer.has_changed = self._indexer.has_changed, False
        try:
            self._registry.heartbeat(rotate_token=has_changed)
        except Exception as error:
            self._indexer.has_changed |= has_changed
            if isinstance(error, ConfigurationError):
                self.location_conflict = str(error)
            raise
        self.location_conflict = None
        self._rotated_at = time.monotonic()

    def _checkpoint(self) -> None:
        self.heartbeat()
        self.release_parked()

    def release_parked(self) -> None:
        parked = _dead_letters.read_parked(self._store)
        for schema, layout in self._plan.layouts.items():
            if parked and (generation := self._generations.current(schema)):
                _dead_letters.release(self._store, layout, generation.index, parked)

    def _check_generations(self) -> None:
        self._checkpoint()
        subscriptions, processes = read_subscriptions(self._store), self._registry.processes()
        self._generations.drop_abandoned(subscriptions, processes)
        for schema in self._plan.indexed:
            if self._generations.needs_clean_up(schema, subscriptions, processes):
                self._rebuilder.clean_up(schema)
            if self._rebuilds_in_background and self._rebuilder.is_due(schema, processes):
                self._requested.add(schema)
        if self._rebuilds_in_background and time.monotonic() - self._retried_at >= _RETRY_PARKED:
            self._retry_parked()
        self._checked_at = time.monotonic()

    def _retry_parked(self) -> None:
        parked = _dead_letters.read_parked(self._store)
        if own := [(item.model, item.key) for item in parked if item.model in self._plan.tracked]:
            self._store.outbox.add(own)
        self._retried_at = time.monotonic()

    def _watch_history(self) -> None:
        self._repairer.watch_history()
        self._has_full_checks = bool(read_full_checks(self._store))
        self._watched_at = time.monotonic()

    def _start_repair(self) -> None:
        is_busy = self._repair is not None and self._repair.is_alive()
        if is_busy or not self._plan.indexed or not self._failures.is_due(_REPAIR_TASK):
            return
        is_turn = time.monotonic() - self._turn_at >= self._repairer.interval
        is_turn &= self._rebuilds_in_background
        if is_turn or self._has_full_checks:
            self._has_full_checks = False
            work = partial(self._run_repair, is_turn)
            self._repair = self._start_thread("nefertari-repair", _REPAIR_TASK, work)

    def _run_repair(self, is_turn: bool) -> None:
        try:
            with contextlib.suppress(IndexDamaged):  # then it is rebuilt
                self._repairer.run_full_checks()
                if is_turn:
                    self._repairer.take_turn()
        except Exception:
            self._has_full_checks = True  # a retry ends the reported outage before the next turn
            raise
        finally:
            if is_turn:
                self._turn_at = time.monotonic()

    def _start_thread(self, name: str, task: str, work: Callable[[], object]) -> threading.Thread:
        thread = threading.Thread(target=self.attempt, args=(task, work), name=name, daemon=True)
        thread.start()
        return thread

    def _start_rebuilds(self) -> None:
        running = {schema for schema, thread in self._rebuilds.items() if thread.is_alive()}
        # Whichever was tried longest ago goes first, so that one locked elsewhere blocks no other.
        turns = {schema: turn for turn, schema in enumerate(self._rebuilds)}
        waiting = sorted(self._requested - running, key=lambda schema: turns.get(schema, -1))
        due = [schema for schema in waiting if self._failures.is_due(_task(schema))]
        for schema in due[: _MOST_REBUILDS - len(running)]:
            self._rebuilds.pop(schema, None)
            work = partial(self._rebuild, schema)
            self._rebuilds[schema] = self._start_thread("nefertari-rebuild", _task(schema), work)

    def _rebuild(self, schema: Schema) -> None:
        # While another process holds the lock the request stays, in case that process dies.
        if self._rebuilder.run(schema):
            self._requested.discard(schema)


def _task(schema: Schema) -> str:
    return f"rebuild {schema.name}"
