"""Compares an index with the database, document by document, while both keep changing."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import orjson

from nefertari._core.batching import batched
from nefertari.query import EVERYTHING, Condition, In, Query, Range, all_of
from nefertari.schema import Schema
from nefertari.search import _rows, _subscriptions
from nefertari.search._contract import IndexDamaged, IndexUnavailable
from nefertari.search._generations import Generation
from nefertari.search._rebuild import Progress, no_progress
from nefertari.search._runtime import IndexerRuntime
from nefertari.search._snapshot import IndexNotBuilt, take_snapshot

_CATCH_UP_WAIT = 600.0
_MOST_PENDING = 20_000
_ATTEMPTS = 3


class Difference(NamedTuple):
    """A key for which the index and the database disagree."""

    key: str
    #: `missing` (a row without a document), `stale`, or `extra` (a document without a row).
    kind: str


class ConsistencyChecker:
    """Finds the differences between one model's index and its table."""

    def __init__(self, runtime: IndexerRuntime, schema: Schema) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self._schema = schema
        self._layout = runtime.plan.layouts[schema]
        self._size = runtime.options.chunk_size

    def differences(self, progress: Progress = no_progress) -> Iterator[Difference]:
        """The lasting differences. A change that is still in the outbox does not count."""
        self._catch_up()
        for suspects in batched(self._suspects(progress), self._size):
            yield from self._confirmed(list(dict.fromkeys(suspects)))

    def _catch_up(self) -> None:
        try:
            take_snapshot(self._runtime, self._schema, time.monotonic() + _CATCH_UP_WAIT)
        except IndexNotBuilt:
            raise IndexDamaged(f"the index of {self._schema.name} is gone") from None

    def _generation(self, recheck: bool = False) -> Generation:
        generation = self._runtime.generations.current(self._schema, recheck=recheck)
        if generation is None:
            raise IndexDamaged(f"the index of {self._schema.name} is gone")
        return generation

    def _suspects(self, progress: Progress) -> Iterator[str]:
        rest: Condition = EVERYTHING
        for batch, last in _rows.scan(self._store, self._layout, self._size):
            expected = {item.key: item.source for item in batch.documents}
            for stored in self._stored(all_of([rest, Range(self._schema.pk.name, upper=last)])):
                source = expected.pop(stored["_pk"], None)
                if source is None or orjson.loads(source) != stored:
                    yield stored["_pk"]
            yield from expected
            yield from (rejection.key for rejection in batch.rejections)
            progress(len(batch.documents) + len(batch.rejections))
            rest = _rows.after(self._schema, last)
        yield from (stored["_pk"] for stored in self._stored(rest))

    def _stored(self, where: Condition) -> Iterator[dict[str, Any]]:
        lowered = self._layout.lower_condition(where)
        try:
            yield from self._generation().index.scan(lowered)
        except IndexDamaged:  # a rebuild may just have replaced it
            yield from self._generation(recheck=True).index.scan(lowered)

    def _confirmed(self, texts: list[str]) -> list[Difference]:
        """Compare again under the write lock, where each later change still has its entry."""
        for _ in range(_ATTEMPTS):
            with self._runtime.location.write_lock():
                generation = self._generation(recheck=True)
                differences = self._compare(generation, texts)
                pending = self._pending(generation, set(texts)) if differences else set()
            if pending is not None:
                return [found for found in differences if found.key not in pending]
            self._catch_up()
        raise IndexUnavailable("changes come faster than they are indexed")

    def _compare(self, generation: Generation, texts: list[str]) -> list[Difference]:
        among = In(self._schema.pk.name, tuple(_rows.keys_of(self._schema, texts)))
        stored: dict[str, list[Any]] = {}
        for document in generation.index.page(self._layout.lower(Query(among))):
            stored.setdefault(document["_pk"], []).append(document)
        batch = _rows.load(self._store, self._layout, texts)
        expected = {item.key: [orjson.loads(item.source)] for item in batch.documents}
        gone = set(batch.gone)
        differences = []
        for text in texts:
            if text in gone:
                if text in stored:
                    differences.append(Difference(text, "extra"))
            elif text not in stored:
                differences.append(Difference(text, "missing"))
            elif stored[text] != expected.get(text):
                differences.append(Difference(text, "stale"))
        return differences

    def _pending(self, generation: Generation, texts: set[str]) -> set[str] | None:
        """Those of these keys that an entry concerns, or None if there are too many entries."""
        pending: set[str] = set()
        # A link that is cut during one pass has its own entry in the next.
        for _ in range(1 + max(map(len, self._schema.embeddings), default=0)):
            entries = self._store.outbox.read(generation.queues, _MOST_PENDING)
            if len(entries) == _MOST_PENDING:
                return None
            changes = _subscriptions.changes(entries)
            for chunk in _rows.affected(self._store, self._schema, changes, self._size):
                pending.update(texts.intersection(chunk))
        return pending
