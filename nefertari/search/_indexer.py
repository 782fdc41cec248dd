"""Applies outbox entries to the index, and then acknowledges (deletes) them.

Applying holds the index lock and never waits for a database writer, who may be the very request
that is waiting for the index. Acknowledging waits for writers, and holds no index lock.
"""

import contextlib
import threading
from collections.abc import Collection, Generator, Iterable, Iterator
from typing import Any, NamedTuple

from nefertari.backend import Entry
from nefertari.schema import Schema
from nefertari.search import _dead_letters, _rows, _subscriptions
from nefertari.search._contract import Index, IndexDamaged, IndexUnavailable, Rejection
from nefertari.search._generations import Generation, Generations
from nefertari.search._layout import IndexLayout
from nefertari.search._location import IndexLocation
from nefertari.search._plan import IndexPlan

#: Entries to a commit. Fewer make a load slower, and more keep other models waiting.
BATCH = 5000
_LOCK_WAIT = 0.05


class Stopped(Exception):
    """The process is closing, or about to fork."""


class _Applied(NamedTuple):
    entry: Entry
    #: The queues of the generations that have it.
    queues: frozenset[str]


@contextlib.contextmanager
def committing(index: Index) -> Iterator[None]:
    try:
        yield
        index.commit()
    except BaseException:
        with contextlib.suppress(IndexUnavailable):
            index.abandon()
        raise


class Indexer:
    """Writes changed rows to generations, and remembers the entries until they are acknowledged."""

    def __init__(
        self, location: IndexLocation, plan: IndexPlan, generations: Generations, chunk_size: int
    ) -> None:
        self._location = location
        self._store = location.store
        self._plan = plan
        self._generations = generations
        self.chunk_size = chunk_size
        self.stopping = threading.Event()
        #: Whether the index has changed since the sync token was rotated.
        self.has_changed = False
        #: Set after a commit of documents that lack their vectors.
        self.has_unembedded = threading.Event()
        self._applied: dict[Any, _Applied] = {}
        self._rejections: dict[tuple[str, str], Rejection] = {}
        self._state = threading.Lock()

    @property
    def has_unacknowledged(self) -> bool:
        return bool(self._applied or self._rejections)

    def catch_up(self, schema: Schema) -> Generator[None, None, Generation | None]:
        """Apply what is committed by now, yielding between batches so that other models get a turn.

        Returns the generation that has it all. If there is none, the entries are only copied to the
        subscriptions of other generations.
        """
        generation = self._generations.current(schema)
        queues = generation.queues if generation else self._plan.sources[schema]
        if self._step(schema, generation, queues, None):
            return generation
        # The generation's own queue comes last, since entries move there from the others.
        for part in (self._plan.sources[schema], queues[len(self._plan.sources[schema]) :]):
            newest = self._store.outbox.newest(part) if part else None
            while newest is not None and not self._step(schema, generation, part, newest):
                yield
        return generation

    def _step(
        self, schema: Schema, generation: Generation | None, queues: Collection[str], up_to: Any
    ) -> bool:
        """Apply one batch. Returns whether it was the last."""
        with self._location.lock("write", _LOCK_WAIT) as held:
            entries, is_last = self._unapplied(generation, queues, up_to)
            if not entries or not held:
                return not entries
            self._apply(schema, generation, entries)
            # Before the lock is released, so that no other process repeats the work.
            self._remove_finished()
        return is_last

    def _unapplied(
        self, generation: Generation | None, queues: Collection[str], up_to: Any
    ) -> tuple[list[Entry], bool]:
        with self._state:
            done = {
                entry_id
                for entry_id, applied in self._applied.items()
                if generation is None or generation.queue in applied.queues
            }
        limit = BATCH + len(done)
        found = self._store.outbox.read(queues, limit, up_to)
        return [entry for entry in found if entry.id not in done], len(found) < limit

    def _apply(self, schema: Schema, generation: Generation | None, entries: list[Entry]) -> None:
        # Drawn after the entries were read and before their rows are: any write with a greater
        # version has seen these changes too, even if this process has lost its lock.
        version = self._location.version()
        served = set()
        if generation is not None:
            self.write_changes(generation, entries, version)
            served.add(generation.queue)
        originals = [entry for entry in entries if entry.model in self._plan.tracked]
        for other in self._plan.dependents(entry.model for entry in originals):
            # One that fails gets copies of the entries, and so holds nobody else up.
            with contextlib.suppress(IndexUnavailable):
                if other is not schema and (sibling := self._generations.current(other)):
                    self.write_changes(sibling, originals, version)
                    served.add(sibling.queue)
        queues = frozenset(served)
        with self._state:
            for entry in entries:
                old = self._applied.get(entry.id)
                self._applied[entry.id] = _Applied(entry, old.queues | queues if old else queues)

    def write_changes(self, generation: Generation, entries: list[Entry], version: int) -> None:
        """Bring the documents that these entries concern up to date, and commit."""
        schema = generation.schema
        chunks = _rows.affected(
            self._store, schema, _subscriptions.changes(entries), self.chunk_size
        )
        try:
            self.write_keys(self._plan.layouts[schema], generation.index, chunks, version)
        except IndexDamaged:
            self._generations.mark_damaged(generation)
            raise

    def write_keys(
        self, layout: IndexLayout, index: Index, chunks: Iterable[list[str]], version: int
    ) -> list[Rejection]:
        batches = (_rows.load(self._store, layout, texts) for texts in chunks)
        return self.write_batches(layout.schema, index, batches, version)

    def write_batches(
        self, schema: Schema, index: Index, batches: Iterable[_rows.DocumentBatch], version: int
    ) -> list[Rejection]:
        rejections, has_unembedded = [], False
        semantic = self._plan.layouts[schema].semantic
        with committing(index):
            for batch in batches:
                if self.stopping.is_set():
                    raise Stopped
                if semantic:
                    has_unembedded |= semantic.attach(self._store.embeddings(), batch.documents)
                rejections += _rows.write(index, batch, version)
        if has_unembedded:
            self.has_unembedded.set()
        self.has_changed = True
        with self._state:
            self._rejections.update(((schema.name, item.key), item) for item in rejections)
        return rejections

    def _remove_finished(self) -> None:
        """Remove the entries that need nothing more, unless that means waiting."""
        if self._rejections:
            return
        applied = self._snapshot()
        subscriptions = _subscriptions.read_subscriptions(self._store)
        finished = [item.entry.id for item in applied if not _unserved(item, subscriptions)]
        if finished and self._store.outbox.remove(finished, wait=False):
            self._forget(finished)

    def acknowledge(self) -> None:
        """Park rejected rows, copy entries to the subscriptions that lack them, and delete them."""
        applied = self._snapshot()
        try:
            self._park()
            if applied:
                self._acknowledge(applied)
        except Exception:
            # After a fail-over these ids may be given to other entries.
            self._forget(item.entry.id for item in applied)
            raise

    def _acknowledge(self, applied: list[_Applied]) -> None:
        # A subscription made after this read loads its rows later still, and misses nothing.
        subscriptions = _subscriptions.read_subscriptions(self._store)
        copies = {
            _subscriptions.copy_for(subscription, item.entry): None
            for item in applied
            for subscription in _unserved(item, subscriptions)
        }
        if copies:
            self._store.outbox.add(list(copies))
            remaining = {
                subscription.queue
                for subscription in _subscriptions.read_subscriptions(self._store)
            }
            for dropped in {queue for queue, _ in copies} - remaining:
                _subscriptions.empty_queue(self._store, dropped)
        ids = [item.entry.id for item in applied]
        if self._store.outbox.remove(ids):
            self._forget(ids)
            self.has_changed = True

    def _park(self) -> None:
        with self._state:
            rejections = dict(self._rejections)
        for model in {model for model, _ in rejections}:
            own = (item for (name, _), item in rejections.items() if name == model)
            _dead_letters.park(self._store, model, own)
        with self._state:
            for name in rejections:
                self._rejections.pop(name, None)

    def _snapshot(self) -> list[_Applied]:
        with self._state:
            return list(self._applied.values())

    def _forget(self, ids: Iterable[Any]) -> None:
        with self._state:
            for entry_id in ids:
                self._applied.pop(entry_id, None)


def _unserved(
    applied: _Applied, subscriptions: list[_subscriptions.Subscription]
) -> list[_subscriptions.Subscription]:
    model = applied.entry.model
    return [
        subscription
        for subscription in subscriptions
        if model in subscription.sources and subscription.queue not in applied.queues
    ]
