"""Builds a generation beside the others, while reads and writes go on."""

import logging
import time
from collections.abc import Callable, Iterator

from nefertari.schema import Schema
from nefertari.search import _rows, _subscriptions
from nefertari.search._contract import Index, IndexUnavailable
from nefertari.search._fallback import column_meanings
from nefertari.search._generations import Generation, Generations
from nefertari.search._indexer import BATCH, Indexer
from nefertari.search._location import Site
from nefertari.search._plan import Plan
from nefertari.search._process_registry import Member, Membership

log = logging.getLogger("nefertari.search")

#: Told how many more rows are done.
Progress = Callable[[int], None]

#: Under writes that never let up, the rest is left to strong reads and the indexer.
_CATCH_UP_ROUNDS = 200


def no_progress(rows: int) -> None:
    pass


class Rebuilder:
    def __init__(
        self,
        site: Site,
        plan: Plan,
        membership: Membership,
        generations: Generations,
        indexer: Indexer,
    ) -> None:
        self._site = site
        self._store = site.store
        self._plan = plan
        self._membership = membership
        self._generations = generations
        self._indexer = indexer

    def is_due(self, schema: Schema, members: list[Member]) -> bool:
        generation = self._generations.current(schema, recheck=True)
        if generation is None:
            return True
        return generation.feed.is_provisional and not self._misses_changes(schema, members)

    def _misses_changes(self, schema: Schema, members: list[Member]) -> bool:
        sources = set(self._plan.sources[schema])
        return any(sources.intersection(member.untracked) for member in members)

    def run(
        self,
        schema: Schema,
        *,
        force: bool = False,
        timeout: float = 0,
        progress: Progress = no_progress,
    ) -> bool:
        """Rebuild if it is due or forced. Returns False if another process is at it."""
        with self._site.lock(f"rebuild-{schema.name}", timeout) as held:
            if not held:
                return False
            if not self._membership.is_sealed():
                self._membership.attend(reseal=True)
            stamp = self._plan.stamps[schema]
            had_one = any(
                f.is_complete and f.stamp == stamp for f in _subscriptions.read_feeds(self._store)
            )
            self._generations.tidy(schema)
            if had_one and self._generations.current(schema) is None:
                log.warning("The index of %s is missing or damaged: rebuilding it", schema.name)
            if force or self.is_due(schema, self._membership.members()):
                self._build(schema, progress)
                self._generations.tidy(schema)
        return True

    def tidy(self, schema: Schema) -> None:
        with self._site.lock(f"rebuild-{schema.name}", 0) as held:
            if held:
                self._generations.tidy(schema)

    def _build(self, schema: Schema, progress: Progress) -> None:
        started = time.monotonic()
        layout, stamp = self._plan.layouts[schema], self._plan.stamps[schema]
        index = self._site.backend.create(layout, stamp)
        feed = _subscriptions.Feed(
            schema.name,
            index.name,
            stamp,
            self._plan.sources[schema],
            serial=1
            + max((feed.serial for feed in _subscriptions.read_feeds(self._store)), default=0),
            created=time.time(),
            columns=column_meanings(layout),
            is_provisional=self._misses_changes(schema, self._membership.members()),
        )
        # From here on every change reaches the feed; the scan sees all earlier ones.
        _subscriptions.subscribe(self._store, feed)
        log.info("Building a new index of %s", schema.name)
        rows = self.fill(schema, index, progress)
        self._drain(Generation.of(schema, index, feed))
        self._indexer.settle()
        if not _subscriptions.mark_complete(self._store, feed):
            _subscriptions.unsubscribe(self._store, feed)
            raise IndexUnavailable(f"another process took over the rebuild of {schema.name}")
        log.info("Indexed %d of %s in %.1f s", rows, schema.name, time.monotonic() - started)

    def fill(self, schema: Schema, index: Index, progress: Progress) -> int:
        """Write every row to a generation that nobody else writes to. Returns how many."""
        rows = 0

        def batches() -> Iterator[_rows.Batch]:
            nonlocal rows
            layout = self._plan.layouts[schema]
            for batch, _ in _rows.scan(self._store, layout, self._indexer.chunk_size):
                yield batch
                rows += len(batch.documents)
                progress(len(batch.documents) + len(batch.refusals))

        self._indexer.write_batches(schema, index, batches(), self._site.version())
        return rows

    def _drain(self, generation: Generation) -> None:
        for _ in range(_CATCH_UP_ROUNDS):
            entries = self._store.outbox.read([generation.queue], BATCH)
            if entries:
                self._indexer.write_changes(generation, entries, self._site.version())
                self._store.outbox.remove([entry.id for entry in entries])
            if len(entries) < BATCH:
                return
