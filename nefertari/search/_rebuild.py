"""Builds a generation beside the others, while reads and writes go on."""

import logging
import time
from collections.abc import Callable, Iterator

from nefertari.schema import Schema
from nefertari.search import _counters, _rows, _subscriptions
from nefertari.search._contract import Index, IndexUnavailable
from nefertari.search._generations import Generation, Generations
from nefertari.search._indexer import BATCH, Indexer
from nefertari.search._location import IndexLocation
from nefertari.search._plan import IndexPlan
from nefertari.search._process_registry import ProcessInfo, ProcessRegistry
from nefertari.search._signatures import column_signatures

log = logging.getLogger("nefertari.search")

#: Told how many more rows are done.
Progress = Callable[[int], None]

#: Under writes that never let up, the rest is left to strong reads and the indexer.
_CATCH_UP_ROUNDS = 200


def no_progress(rows: int) -> None:
    pass


class Rebuilder:
    """Decides when a model needs a new generation, and builds it under a lock."""

    def __init__(
        self,
        location: IndexLocation,
        plan: IndexPlan,
        registry: ProcessRegistry,
        generations: Generations,
        indexer: Indexer,
    ) -> None:
        self._location = location
        self._store = location.store
        self._plan = plan
        self._registry = registry
        self._generations = generations
        self._indexer = indexer

    def is_due(self, schema: Schema, processes: list[ProcessInfo]) -> bool:
        generation = self._generations.current(schema, recheck=True)
        if generation is None:
            return True
        return generation.subscription.is_provisional and not self._misses_changes(
            schema, processes
        )

    def _misses_changes(self, schema: Schema, processes: list[ProcessInfo]) -> bool:
        sources = set(self._plan.sources[schema])
        return any(sources.intersection(process.untracked) for process in processes)

    def run(
        self,
        schema: Schema,
        *,
        force: bool = False,
        timeout: float = 0,
        progress: Progress = no_progress,
    ) -> bool:
        """Rebuild if it is due or forced. Returns False if another process holds the lock."""
        with self._location.lock(f"rebuild-{schema.name}", timeout) as held:
            if not held:
                return False
            if not self._registry.is_in_sync():
                self._registry.heartbeat(rotate_token=True)
            stamp = self._plan.stamps[schema]
            had_one = any(
                f.is_trusted and f.stamp == stamp
                for f in _subscriptions.read_subscriptions(self._store)
            )
            self._generations.clean_up(schema)
            if had_one and self._generations.current(schema) is None:
                log.warning("The index of %s is missing or damaged: rebuilding it", schema.name)
            if force or self.is_due(schema, self._registry.processes()):
                self._build(schema, progress)
                self._generations.clean_up(schema)
        return True

    def clean_up(self, schema: Schema) -> None:
        with self._location.lock(f"rebuild-{schema.name}", 0) as held:
            if held:
                self._generations.clean_up(schema)

    def _build(self, schema: Schema, progress: Progress) -> None:
        started = time.monotonic()
        layout, stamp = self._plan.layouts[schema], self._plan.stamps[schema]
        index = self._location.backend.create(layout, stamp)
        subscription = _subscriptions.Subscription(
            schema.name,
            index.name,
            stamp,
            self._plan.sources[schema],
            serial=1
            + max(
                (
                    subscription.serial
                    for subscription in _subscriptions.read_subscriptions(self._store)
                ),
                default=0,
            ),
            created=time.time(),
            columns=column_signatures(layout),
            is_provisional=self._misses_changes(schema, self._registry.processes()),
            instance=index.instance,
        )
        # From here on every change reaches its queue; the scan sees all earlier ones.
        _subscriptions.subscribe(self._store, subscription)
        log.info("Building a new index of %s", schema.name)
        rows = self.fill(schema, index, progress)
        self._drain(Generation.of(schema, index, subscription))
        self._indexer.acknowledge()
        if not _subscriptions.mark_complete(self._store, subscription):
            _subscriptions.unsubscribe(self._store, subscription)
            raise IndexUnavailable(f"another process took over the rebuild of {schema.name}")
        _counters.count(self._store, "rebuilds")
        log.info("Indexed %d of %s in %.1f s", rows, schema.name, time.monotonic() - started)

    def fill(self, schema: Schema, index: Index, progress: Progress) -> int:
        """Write every row to a generation that nobody else writes to. Returns how many."""
        rows = 0

        def batches() -> Iterator[_rows.DocumentBatch]:
            nonlocal rows
            layout = self._plan.layouts[schema]
            for batch, _ in _rows.scan(self._store, layout, self._indexer.chunk_size):
                yield batch
                rows += len(batch.documents)
                progress(len(batch.documents) + len(batch.rejections))

        self._indexer.write_batches(schema, index, batches(), self._location.version())
        return rows

    def _drain(self, generation: Generation) -> None:
        for _ in range(_CATCH_UP_ROUNDS):
            entries = self._store.outbox.read([generation.queue], BATCH)
            if entries:
                self._indexer.write_changes(generation, entries, self._location.version())
                self._store.outbox.remove([entry.id for entry in entries])
            if len(entries) < BATCH:
                return
