"""One process's indexer: its parts and its threads."""

import contextlib
import logging
import threading
import time

from pyramid.exceptions import ConfigurationError

from nefertari.query import EVERYTHING
from nefertari.search._backoff import OUTAGES, Trouble, describe
from nefertari.search._generations import Generations
from nefertari.search._indexer import Indexer
from nefertari.search._indexer_thread import Applier
from nefertari.search._location import Site
from nefertari.search._maintenance_thread import SURVEY_TASK, Keeper
from nefertari.search._options import Options
from nefertari.search._pending import PendingRows
from nefertari.search._plan import Plan
from nefertari.search._process_registry import Membership
from nefertari.search._rebuild import Rebuilder

log = logging.getLogger("nefertari.search")

#: A table of up to this many rows is indexed before the app starts, a larger one meanwhile.
_SMALL = 5000
_STOP_WAIT = 5.0


class Runtime:
    """It runs once. After a stop or a fork, the service makes another."""

    def __init__(self, site: Site, plan: Plan, options: Options) -> None:
        self.site = site
        self.store = site.store
        self.plan = plan
        self.options = options
        self._trouble = Trouble()
        self.membership = Membership(site, plan)
        self.generations = Generations(site, plan, self.membership)
        self.pending_rows = PendingRows(self.store, options.merge_limit)
        self.indexer = Indexer(site, plan, self.generations, options.chunk_size)
        parts = (plan, self.membership, self.generations, self.indexer)
        self.rebuilder = Rebuilder(site, *parts)
        self.keeper = Keeper(
            self.store, *parts, self.rebuilder, self._trouble, options.indexes_unasked
        )
        self.applier = Applier(
            self.store.outbox,
            plan,
            self.generations,
            self.indexer,
            options,
            self._trouble,
            self.keeper,
        )
        self._threads = [
            threading.Thread(target=self.applier.run, name="nefertari-indexer", daemon=True),
            threading.Thread(target=self.keeper.run, name="nefertari-keeper", daemon=True),
        ]

    def prepare(self) -> None:
        """Join the other processes, and index small tables. An outage only costs a log line."""
        try:
            self.keeper.attend()
            for schema in self.plan.indexed:
                if self.generations.current(schema) is not None:
                    continue
                with self.store.committed() as reader:
                    is_small = reader.count(schema, EVERYTHING) <= _SMALL
                if is_small:
                    self.rebuilder.run(schema, timeout=self.options.wait)
                else:
                    self.keeper.want_rebuild(schema)
        except ConfigurationError:
            raise
        except OUTAGES as error:
            self.report(error)

    def report(self, error: Exception) -> None:
        """Log an outage once. The next survey that passes ends it."""
        self._trouble.noticed(SURVEY_TASK, error)

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def halt(self) -> bool:
        """End the threads. Returns whether they all did in time."""
        self.indexer.stopping.set()
        self.applier.wake()
        self.keeper.wake()
        deadline = time.monotonic() + _STOP_WAIT
        for get_threads in (lambda: self._threads, lambda: self.keeper.threads):
            for thread in get_threads():
                if thread.is_alive() and thread is not threading.current_thread():
                    thread.join(max(0, deadline - time.monotonic()))
        return not any(thread.is_alive() for thread in self._threads + self.keeper.threads)

    def stop(self) -> None:
        """End the threads and sign off. Whatever fails here, the next process makes good."""
        if not self.halt():
            return
        try:
            self.indexer.settle()
            with contextlib.suppress(*OUTAGES):
                # A broken seal is left for the next start, which can do the rebuild.
                if self.indexer.has_changed and self.membership.is_sealed():
                    self.keeper.attend()
            self.membership.leave()
        except Exception as error:
            log.debug("The indexer did not sign off: %s", describe(error))
