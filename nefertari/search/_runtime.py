"""One process's indexer: wires its parts together, and starts and stops its threads."""

import atexit
import contextlib
import logging
import os
import threading
import time
import weakref
from typing import TYPE_CHECKING, Protocol

from pyramid.exceptions import ConfigurationError

from nefertari.query import EVERYTHING
from nefertari.search._backoff import OUTAGES, FailureTracker, describe
from nefertari.search._generations import Generations
from nefertari.search._indexer import Indexer
from nefertari.search._indexer_thread import IndexerThread
from nefertari.search._location import IndexLocation
from nefertari.search._maintenance_thread import CHECK_TASK, MaintenanceThread
from nefertari.search._pending import PendingCache
from nefertari.search._plan import IndexPlan
from nefertari.search._process_registry import ProcessRegistry
from nefertari.search._rebuild import Rebuilder
from nefertari.search._repair import Repairer
from nefertari.search._settings import SearchOptions

if TYPE_CHECKING:
    from nefertari.search._semantic._embedder import Embedder

log = logging.getLogger("nefertari.search")

#: A table of up to this many rows is indexed before the app starts, a larger one meanwhile.
_SMALL_TABLE = 5000
_STOP_WAIT = 5.0


class IndexerRuntime:
    """The indexer's parts and threads. After a stop or a fork, the service makes a new one."""

    def __init__(self, location: IndexLocation, plan: IndexPlan, options: SearchOptions) -> None:
        self.location = location
        self.store = location.store
        self.plan = plan
        self.options = options
        self._failures = FailureTracker()
        self.registry = ProcessRegistry(location, plan)
        self.generations = Generations(location, plan, self.registry)
        self.pending_cache = PendingCache(self.store, plan, options.merge_limit)
        self.indexer = Indexer(location, plan, self.generations, options.chunk_size)
        parts = (plan, self.registry, self.generations, self.indexer)
        self.rebuilder = Rebuilder(location, *parts)
        self.repairer = Repairer(location, plan, self.generations, self.indexer, options.check_rate)
        self.maintenance = MaintenanceThread(
            self.store,
            *parts,
            self.rebuilder,
            self.repairer,
            self._failures,
            options.indexes_in_background,
        )
        self.indexer_thread = IndexerThread(
            self.store.outbox,
            plan,
            self.generations,
            self.indexer,
            options,
            self._failures,
            self.maintenance,
        )
        self._threads = [
            threading.Thread(target=self.indexer_thread.run, name="nefertari-indexer", daemon=True),
            threading.Thread(
                target=self.maintenance.run, name="nefertari-maintenance", daemon=True
            ),
        ]
        #: None unless a model has `_semantic_fields`.
        self.embedder = self._make_embedder()
        if self.embedder and options.indexes_in_background:
            self._threads.append(
                threading.Thread(target=self.embedder.run, name="nefertari-embedder", daemon=True)
            )

    def _make_embedder(self) -> "Embedder | None":
        if not any(layout.semantic for layout in self.plan.layouts.values()):
            return None
        from nefertari.search._semantic._embedder import Embedder

        return Embedder(self.location, self.plan, self.generations, self.indexer)

    def prepare(self) -> None:
        """Register this process, and index or repair small tables. An outage is only logged."""
        try:
            self.repairer.watch_history()
            self.maintenance.heartbeat()
            for schema in self.plan.indexed:
                if self.generations.current(schema) is not None:
                    continue
                with self.store.committed() as reader:
                    is_small = reader.count(schema, EVERYTHING) <= _SMALL_TABLE
                if is_small:
                    self.rebuilder.run(schema, timeout=self.options.wait)
                else:
                    self.maintenance.request_rebuild(schema)
            self.maintenance.attempt(
                CHECK_TASK, lambda: self.repairer.run_full_checks(_SMALL_TABLE)
            )
        except ConfigurationError:
            raise
        except OUTAGES as error:
            self.report(error)

    def report(self, error: Exception) -> None:
        """Log an outage once. It counts as over at the next successful check of the index."""
        self._failures.observed(CHECK_TASK, error)

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop_threads(self) -> bool:
        """End the threads. Returns whether they all did in time."""
        self.indexer.stopping.set()
        self.indexer_thread.wake()
        self.maintenance.wake()
        self.indexer.has_unembedded.set()
        deadline = time.monotonic() + _STOP_WAIT
        _join(self._threads, deadline)
        # Listed only now, since the maintenance thread is what starts them.
        _join(self.maintenance.threads, deadline)
        return not any(thread.is_alive() for thread in self._threads + self.maintenance.threads)

    def stop(self) -> None:
        """End the threads and unregister. The next process repairs whatever fails here."""
        if not self.stop_threads():
            return
        try:
            self.indexer.acknowledge()
            with contextlib.suppress(*OUTAGES):
                # A token mismatch is left for the next start, which can do the rebuild.
                if self.indexer.has_changed and self.registry.is_in_sync():
                    self.maintenance.heartbeat()
            self.registry.unregister()
        except Exception as error:
            log.debug("The indexer did not stop cleanly: %s", describe(error))


def _join(threads: list[threading.Thread], deadline: float) -> None:
    for thread in threads:
        if thread.is_alive() and thread is not threading.current_thread():
            thread.join(max(0, deadline - time.monotonic()))


class _Pausable(Protocol):
    def pause(self) -> None: ...

    def close(self) -> None: ...

    def after_fork(self) -> None: ...


_services: "weakref.WeakSet[_Pausable]" = weakref.WeakSet()


def pause_before_forks(service: _Pausable) -> None:
    """Have the service paused before each fork, and closed at exit.

    A child would inherit locks, half-used connections and open index writers, but not the threads
    that release them. Parent and child each start new threads when they next need them.
    """
    _services.add(service)


def _pause_services() -> None:
    for service in list(_services):
        service.pause()


def _reset_services() -> None:
    for service in list(_services):
        service.after_fork()


# Exit hooks run last to first. A first finalizer registers weakref's hook now, so that it runs
# after ours: it empties urllib3's pools, and closing would then wait for a connection for ever.
weakref.finalize(_services, _services.clear)


@atexit.register
def _close_services() -> None:
    for service in list(_services):
        service.close()


os.register_at_fork(before=_pause_services, after_in_child=_reset_services)
