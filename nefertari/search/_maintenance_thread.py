"""The thread that does what may have to wait for a database writer: settling and upkeep."""

import threading
import time
from collections.abc import Callable
from functools import partial

from pyramid.exceptions import ConfigurationError

from nefertari.backend import Store
from nefertari.schema import Schema
from nefertari.search import _dead_letters
from nefertari.search._backoff import Trouble
from nefertari.search._generations import Generations
from nefertari.search._indexer import Indexer, Stopped
from nefertari.search._plan import Plan
from nefertari.search._process_registry import LIFETIME, Membership
from nefertari.search._rebuild import Rebuilder
from nefertari.search._subscriptions import read_feeds

SURVEY_TASK = "survey the index"

_TICK = 0.5
_SURVEY = LIFETIME / 4
#: Seconds from one replacement of the seal to the next, while the index keeps changing.
_RESEAL = 2.0
#: Seconds between tries of parked rows, in case the fault was not theirs.
_RETRY_PARKED = 600.0


class Keeper:
    def __init__(
        self,
        store: Store,
        plan: Plan,
        membership: Membership,
        generations: Generations,
        indexer: Indexer,
        rebuilder: Rebuilder,
        trouble: Trouble,
        rebuilds_unasked: bool,
    ) -> None:
        self._store = store
        self._plan = plan
        self._membership = membership
        self._generations = generations
        self._indexer = indexer
        self._rebuilder = rebuilder
        self._trouble = trouble
        self._rebuilds_unasked = rebuilds_unasked
        self._wake = threading.Event()
        self._surveyed = self._resealed = -float("inf")
        self._retried = time.monotonic()
        self._wanted: set[Schema] = set()
        self._rebuilds: dict[Schema, threading.Thread] = {}
        #: Why this process may not use the index: another one keeps it somewhere else.
        self.refusal: str | None = None

    @property
    def threads(self) -> list[threading.Thread]:
        return list(self._rebuilds.values())

    def wake(self) -> None:
        self._wake.set()

    def notify(self) -> None:
        if self._indexer.is_unsettled:
            self._wake.set()

    def want_rebuild(self, schema: Schema) -> None:
        if schema not in self._wanted:
            self._wanted.add(schema)
            self._wake.set()

    def run(self) -> None:
        while True:
            self._wake.clear()
            if self._indexer.stopping.is_set():
                return
            now = time.monotonic()
            if self._indexer.is_unsettled:
                self.attempt("settle the outbox", self._indexer.settle)
            if now - self._surveyed >= _SURVEY:
                self.attempt(SURVEY_TASK, self._survey)
            elif self._indexer.has_changed and now - self._resealed >= _RESEAL:
                self.attempt("seal the index", self._checkpoint)
            if self.refusal is None:
                self._start_rebuilds()
            self._wake.wait(_TICK)

    def attempt(self, task: str, work: Callable[[], object]) -> None:
        if not self._trouble.is_due(task):
            return
        try:
            work()
        except Stopped:
            pass
        except Exception as error:
            self._trouble.failed(task, error)
        else:
            self._trouble.passed(task)

    def attend(self) -> None:
        has_changed, self._indexer.has_changed = self._indexer.has_changed, False
        try:
            self._membership.attend(reseal=has_changed)
        except Exception as error:
            self._indexer.has_changed |= has_changed
            if isinstance(error, ConfigurationError):
                self.refusal = str(error)
            raise
        self.refusal = None
        self._resealed = time.monotonic()

    def _checkpoint(self) -> None:
        self.attend()
        self.release_parked()

    def release_parked(self) -> None:
        parked = _dead_letters.read_parked(self._store)
        for schema, layout in self._plan.layouts.items():
            if parked and (generation := self._generations.current(schema)):
                _dead_letters.release(self._store, layout, generation.index, parked)

    def _survey(self) -> None:
        self._checkpoint()
        feeds, members = read_feeds(self._store), self._membership.members()
        self._generations.drop_abandoned(feeds, members)
        for schema in self._plan.indexed:
            if self._generations.is_untidy(schema, feeds, members):
                self._rebuilder.tidy(schema)
            if self._rebuilds_unasked and self._rebuilder.is_due(schema, members):
                self._wanted.add(schema)
        if self._rebuilds_unasked and time.monotonic() - self._retried >= _RETRY_PARKED:
            self._retry_parked()
        self._surveyed = time.monotonic()

    def _retry_parked(self) -> None:
        parked = _dead_letters.read_parked(self._store)
        if own := [(item.model, item.key) for item in parked if item.model in self._plan.tracked]:
            self._store.outbox.add(own)
        self._retried = time.monotonic()

    def _start_rebuilds(self) -> None:
        for schema in list(self._wanted):
            thread = self._rebuilds.get(schema)
            if (thread is None or not thread.is_alive()) and self._trouble.is_due(_task(schema)):
                work = partial(self.attempt, _task(schema), partial(self._rebuild, schema))
                thread = threading.Thread(target=work, name="nefertari-rebuild", daemon=True)
                thread.start()
                self._rebuilds[schema] = thread

    def _rebuild(self, schema: Schema) -> None:
        # While another process is at it this stays wanted, in case that process dies.
        if self._rebuilder.run(schema):
            self._wanted.discard(schema)


def _task(schema: Schema) -> str:
    return f"rebuild {schema.name}"
