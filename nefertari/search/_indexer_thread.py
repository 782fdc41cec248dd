"""The thread that applies outbox entries, for waiting readers and in the background.

Readers never do this work themselves, so their wait has a bound whatever the index does.
"""

import threading
import time
from collections.abc import Iterator

from nefertari.backend import Outbox
from nefertari.schema import Schema
from nefertari.search._backoff import Trouble
from nefertari.search._contract import IndexDamaged
from nefertari.search._generations import Generation, Generations
from nefertari.search._indexer import Indexer, Stopped
from nefertari.search._maintenance_thread import Keeper
from nefertari.search._options import Options
from nefertari.search._plan import Plan

#: Seconds between looks for entries that other processes left.
_POLL = 1.0
#: Between the batches of a backlog, long enough for another process to get the lock.
_BREATHER = 0.004


class Round:
    """One catch-up of a model. It starts after everyone who shares it has asked."""

    def __init__(self) -> None:
        self.ended = threading.Event()
        #: Once it has ended: the generation that is caught up, or else what went wrong, if known.
        self.generation: Generation | None = None
        self.error: Exception | None = None


class Applier:
    def __init__(
        self,
        outbox: Outbox,
        plan: Plan,
        generations: Generations,
        indexer: Indexer,
        options: Options,
        trouble: Trouble,
        keeper: Keeper,
    ) -> None:
        self._outbox = outbox
        self._plan = plan
        self._generations = generations
        self._indexer = indexer
        self._options = options
        self._trouble = trouble
        self._keeper = keeper
        self._wake = threading.Event()
        self._lock = threading.Lock()
        self._asked: dict[Schema, Round] = {}
        self._running: dict[Schema, tuple[Round, Iterator[None]]] = {}
        self._next_look = 0.0

    def ask(self, schema: Schema) -> Round:
        with self._lock:
            round_ = self._asked.get(schema) or self._asked.setdefault(schema, Round())
        self._wake.set()
        return round_

    def notify(self) -> None:
        """There are new entries. Those of the next moments share their commit."""
        soon = time.monotonic() + self._options.delay
        if self._options.indexes_unasked and soon < self._next_look:
            self._next_look = soon
            self._wake.set()

    def wake(self) -> None:
        self._wake.set()

    def run(self) -> None:
        is_unasked = self._options.indexes_unasked
        while True:
            self._wake.clear()
            if self._indexer.stopping.is_set():
                break
            if is_unasked and time.monotonic() >= self._next_look:
                self._next_look = time.monotonic() + max(_POLL, self._options.delay)
                self._look()
            self._begin_rounds()
            if self._running:
                self._advance_rounds()
            else:
                self._wake.wait(self._next_look - time.monotonic() if is_unasked else None)
        for round_ in (*self._asked.values(), *(pair[0] for pair in self._running.values())):
            round_.ended.set()

    def _look(self) -> None:
        """Start a round for each model that has entries."""
        task = "read the outbox"
        if not self._trouble.is_due(task):
            return
        queues = {
            schema: known.queues if (known := self._generations.last_known(schema)) else sources
            for schema, sources in self._plan.sources.items()
        }
        try:
            if self._outbox.newest({name for names in queues.values() for name in names}) is None:
                queues.clear()
            for schema, names in queues.items():
                is_due = schema not in self._running and self._trouble.is_due(_task(schema))
                if is_due and (len(queues) == 1 or self._outbox.newest(names) is not None):
                    self.ask(schema)
        except Exception as error:
            self._trouble.failed(task, error)
        else:
            self._trouble.passed(task)

    def _begin_rounds(self) -> None:
        with self._lock:
            for schema in self._asked.keys() - self._running.keys():
                self._running[schema] = self._asked.pop(schema), self._indexer.catch_up(schema)

    def _advance_rounds(self) -> None:
        """One batch for each model in turn, so that a long backlog delays no other model."""
        for schema, (round_, steps) in list(self._running.items()):
            try:
                next(steps)
            except StopIteration as end:
                round_.generation = end.value
                self._trouble.passed(_task(schema))
            except Stopped:
                return
            except IndexDamaged as error:
                # Usually it has just been replaced. If not, the rebuild will say so.
                round_.error = error
                self._keeper.want_rebuild(schema)
            except Exception as error:
                round_.error = error
                self._trouble.failed(_task(schema), error)
            else:
                time.sleep(_BREATHER)
                continue
            finally:
                self._keeper.notify()
            del self._running[schema]
            round_.ended.set()


def _task(schema: Schema) -> str:
    return f"index {schema.name}"
