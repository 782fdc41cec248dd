"""Rows that have changed but are not indexed yet, read from the database for strong reads."""

import time
from typing import Any, NamedTuple

from nefertari.backend import Entry, Store
from nefertari.backend._serialization import embed
from nefertari.query import In, Not
from nefertari.schema import Key, Record, Schema
from nefertari.search._generations import Generation
from nefertari.search._layout import IndexLayout
from nefertari.search._plan import IndexPlan
from nefertari.search._rows import keys_of

#: Seconds for which rows are reused. A repair changes the index and leaves the outbox alone.
_REUSE = 0.1


class PendingChanges:
    """One model's rows that have outbox entries. Readers share it, so it must not be altered."""

    def __init__(self, layout: IndexLayout, keys: list[Key], records: list[Record]) -> None:
        self.layout = layout
        #: Those that still exist, with their embedded rows.
        self.records = records
        #: What the index will hold for each record, by its position in `records`.
        self.values = dict(enumerate(map(layout.values, records)))
        #: The rows for which the index is right. It may hold any version of the rest.
        self.others = layout.lower_condition(Not(In(layout.schema.pk.name, tuple(keys))))


class CannotMerge(Exception):
    """Pending rows cannot be merged into this read, which has to wait for the indexer."""


class _CachedChanges(NamedTuple):
    queue: str
    state: Any
    pending: PendingChanges | None
    until: float


class PendingCache:
    """Loads `PendingChanges`, and reuses them while the outbox is unchanged."""

    def __init__(self, store: Store, plan: IndexPlan, limit: int) -> None:
        self._store = store
        self._layouts = plan.layouts
        self._limit = limit
        self._known: dict[Schema, _CachedChanges] = {}

    def of(self, generation: Generation) -> PendingChanges | None:
        """The changes that the generation may lack, or None if it has all. Raises CannotMerge."""
        outbox, known = self._store.outbox, self._known.get(generation.schema)
        # Taken first, so that whatever is read below is at least as new.
        state = outbox.state()
        is_same = known and (known.queue, known.state) == (generation.queue, state)
        if known and is_same and state is not None and time.monotonic() < known.until:
            return known.pending
        until = time.monotonic() + _REUSE
        entries = outbox.read(generation.queues, self._limit + 1)
        pending = self._load(generation.schema, entries) if entries else None
        self._known[generation.schema] = _CachedChanges(generation.queue, state, pending, until)
        return pending

    def _load(self, schema: Schema, entries: list[Entry]) -> PendingChanges:
        # A change to an embedded row alters documents that the entries do not name.
        embeds_itself = any(chain[-1].target is schema for chain in schema.embeddings)
        if (
            len(entries) > self._limit
            or embeds_itself
            or any(e.model != schema.name for e in entries)
        ):
            raise CannotMerge
        keys = keys_of(schema, {entry.key for entry in entries})
        try:
            with self._store.committed() as reader:
                records = reader.fetch(schema, keys)
                embed(reader, schema, records)
            return PendingChanges(self._layouts[schema], keys, records)
        except Exception as error:  # the indexer will park a row that cannot be read
            raise CannotMerge from error
