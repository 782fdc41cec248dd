"""The rows that have outbox entries, as the database has them now."""

import time
from typing import Any, NamedTuple

from nefertari.backend import Entry, Store
from nefertari.backend._serialization import embed
from nefertari.query import In, Not
from nefertari.schema import Key, Record, Schema
from nefertari.search._generations import Generation
from nefertari.search._layout import Layout
from nefertari.search._rows import keys_of

#: Seconds for which rows are reused. A repair changes the index and leaves the outbox alone.
_REUSE = 0.1


class Pending:
    """One model's changed rows. Readers share it, so nothing in it may be altered."""

    def __init__(self, layout: Layout, keys: list[Key], records: list[Record]) -> None:
        self.layout = layout
        #: Those that still exist, with their embedded rows.
        self.records = records
        #: What the index will hold for each record, by its place in `records`.
        self.values = dict(enumerate(map(layout.values, records)))
        #: The rows for which the index is right. It may hold any version of the rest.
        self.others = layout.lower_condition(Not(In(layout.schema.pk.name, tuple(keys))))


class MustWait(Exception):
    """Only the index can answer, once it has caught up."""


class _Known(NamedTuple):
    queue: str
    state: Any
    pending: Pending | None
    until: float


class PendingRows:
    def __init__(self, store: Store, most: int) -> None:
        self._store = store
        self._most = most
        self._known: dict[Schema, _Known] = {}

    def of(self, generation: Generation) -> Pending | None:
        """What the generation may lack, or None if it lacks nothing. Raises MustWait."""
        outbox, known = self._store.outbox, self._known.get(generation.schema)
        # Taken first, so that whatever is read below is at least as new.
        state = outbox.state()
        is_same = known and (known.queue, known.state) == (generation.queue, state)
        if known and is_same and state is not None and time.monotonic() < known.until:
            return known.pending
        until = time.monotonic() + _REUSE
        entries = outbox.read(generation.queues, self._most + 1)
        pending = self._load(generation.schema, entries) if entries else None
        self._known[generation.schema] = _Known(generation.queue, state, pending, until)
        return pending

    def _load(self, schema: Schema, entries: list[Entry]) -> Pending:
        # A change to an embedded row alters documents that the entries do not name.
        embeds_itself = any(chain[-1].target is schema for chain in schema.embeddings)
        if (
            len(entries) > self._most
            or embeds_itself
            or any(e.model != schema.name for e in entries)
        ):
            raise MustWait
        keys = keys_of(schema, {entry.key for entry in entries})
        try:
            with self._store.committed() as reader:
                records = reader.fetch(schema, keys)
                embed(reader, schema, records)
            return Pending(Layout.of(schema), keys, records)
        except Exception as error:  # a row that cannot be read is the indexer's to park
            raise MustWait from error
