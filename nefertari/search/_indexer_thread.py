"""The thread that applies outbox entries, for waiting readers and in the background.

Readers never do this work themselves, so their wait has a bound whatever the index does.
"""

import threading
import time
from collections.abc import Iterator

from nefertari.backend import Outbox
from nefertari.schema import Schema
from nefertari.search._backoff import FailureTracker
from nefertari.search._contract import IndexDamaged
from nefertari.search._generations import Generation, Generations
from nefertari.search._indexer import Indexer, Stopped
from nefertari.search._maintenance_thread import MaintenanceThread
from nefertari.search._plan import IndexPlan
from nefertari.search._settings import SearchOptions

#: Seconds between polls for entries that other processes left.
_POLL_INTERVAL = 1.0
#: Between the batches of a backlog, long enough for another process to get the lock.
_BATCH_PAUSE = 0.004


class CatchUp:
    """One run of the indexer over a model's entries, shared by all who asked before it began."""

    def __init__(self) -> None:
        self.ended = threading.Event()
        #: Once it has ended: the generation that is caught up, or else what went wrong, if known.
        self.generation: Generation | None = None
        self.error: Exception | None = None


class IndexerThread:
    """Runs catch-ups on request, and polls the outbox for other processes' entries."""

    def __init__(
        self,
        outbox: Outbox,
        plan: IndexPlan,
        generations: Generations,
        indexer: Indexer,
        options: SearchOptions,
        failures: FailureTracker,
        maintenance: MaintenanceThread,
    ) -> None:
        self._outbox = outbox
        self._plan = plan
        self._generations = generations
        self._indexer = indexer
        self._options = options
        self._failures = failures
        self._maintenance = maintenance
        self._wake = threading.Event()
        self._lock = threading.Lock()
        self._requested: dict[Schema, CatchUp] = {}
        self._running: dict[Schema, tuple[CatchUp, Iterator[None]]] = {}
        self._next_poll = 0.0

    def request_catch_up(self, schema: Schema) -> CatchUp:
        with self._lock:
            catch_up = self._requested.get(schema) or self._requested.setdefault(schema, CatchUp())
        self._wake.set()
        return catch_up

    def notify(self) -> None:
        """Report new entries. Indexing starts after `search.delay`, so writes share a commit."""
        soon = time.monotonic() + self._options.delay
        if self._options.indexes_in_background and soon < self._next_poll:
            self._next_poll = soon
            self._wake.set()

    def wake(self) -> None:
        self._wake.set()

    def run(self) -> None:
        in_background = self._options.indexes_in_background
        while True:
            self._wake.clear()
            if self._indexer.stopping.is_set():
                break
            if in_background and time.monotonic() >= self._next_poll:
                self._next_poll = time.monotonic() + max(_POLL_INTERVAL, self._options.delay)
                self._poll_outbox()
            self._begin_catch_ups()
            if self._running:
                self._advance_catch_ups()
            else:
                self._wake.wait(self._next_poll - time.monotonic() if in_background else None)
        for catch_up in (*self._requested.values(), *(pair[0] for pair in self._running.values())):
            catch_up.ended.set()

    def _poll_outbox(self) -> None:
        """Request a catch-up of each model that has entries."""
        task = "read the outbox"
        if not self._failures.is_due(task):
            return
        queues = {
            schema: known.queues if (known := self._generations.last_known(schema)) else sources
            for schema, sources in self._plan.sources.items()
        }
        try:
            if self._outbox.newest({name for names in queues.values() for name in names}) is None:
                queues.clear()
            for schema, names in queues.items():
                is_due = schema not in self._running and self._failures.is_due(_task(schema))
                if is_due and (len(queues) == 1 or self._outbox.newest(names) is not None):
                    self.request_catch_up(schema)
        except Exception as error:
            self._failures.failed(task, error)
        else:
            self._failures.succeeded(task)

    def _begin_catch_ups(self) -> None:
        with self._lock:
            for schema in self._requested.keys() - self._running.keys():
                self._running[schema] = self._requested.pop(schema), self._indexer.catch_up(schema)

    def _advance_catch_ups(self) -> None:
        """One batch for each model in turn, so that a long backlog delays no other model."""
        for schema, (catch_up, steps) in list(self._running.items()):
            try:
                next(steps)
            except StopIteration as end:
                catch_up.generation = end.value
                self._failures.succeeded(_task(schema))
            except Stopped:
                return
            except IndexDamaged as error:
                # Usually it has just been replaced. If not, the rebuild will say so.
                catch_up.error = error
                self._maintenance.request_rebuild(schema)
            except Exception as error:
                catch_up.error = error
                self._failures.failed(_task(schema), error)
            else:
                time.sleep(_BATCH_PAUSE)
                continue
            finally:
                self._maintenance.notify()
            del self._running[schema]
            catch_up.ended.set()


def _task(schema: Schema) -> str:
    return f"index {schema.name}"
