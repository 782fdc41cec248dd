"""From committed rows to index documents, in bounded batches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from nefertari._core.batching import batched
from nefertari.backend import Reader, Store
from nefertari.backend._serialization import serialize_records
from nefertari.errors._http_exceptions import JHTTPServiceUnavailable
from nefertari.fields import Relationship
from nefertari.query import EVERYTHING, Condition, In, Query, Range, all_of
from nefertari.schema import Key, Record, Schema
from nefertari.search._contract import Index, Refusal
from nefertari.search._layout import IndexDocument, Layout

#: What says nothing about the row at hand.
_OUTAGES = (JHTTPServiceUnavailable, MemoryError)


class Batch(NamedTuple):
    documents: list[IndexDocument]
    #: Rows whose document cannot be built.
    refusals: list[Refusal]
    #: Key texts that have no row.
    gone: list[str]


def keys_of(schema: Schema, texts: Iterable[str]) -> list[Key]:
    """The keys that these texts spell. A text from before the key's type changed spells none."""
    keys = []
    for text in texts:
        try:
            keys.append(schema.pk.convert(text))
        except ValueError:
            continue
    return keys


def load(store: Store, layout: Layout, texts: Sequence[str]) -> Batch:
    """The rows with these key texts, as they are now."""
    built, refusals = _build_each(store, layout, keys_of(layout.schema, texts))
    found = {item.key for item in built} | {item.key for item in refusals}
    return Batch(built, refusals, [text for text in texts if text not in found])


def scan(
    store: Store, layout: Layout, size: int, where: Condition = EVERYTHING
) -> Iterator[tuple[Batch, Key]]:
    """Every matching row in key order, each batch with its last key. No snapshot stays open."""
    schema = layout.schema
    rest = where
    while True:
        query = Query(rest, limit=size)
        try:
            with store.committed() as reader:
                records = reader.select(schema, query)
                keys = [record[schema.pk.name] for record in records]
                batch = Batch(_build(reader, layout, records), [], [])
        except _OUTAGES:
            raise
        except Exception:
            with store.committed() as reader:
                keys = reader.keys(schema, query)
            batch = Batch(*_build_each(store, layout, keys), [])
        if keys:
            yield batch, keys[-1]
        if len(keys) < size:
            return
        rest = all_of([where, after(schema, keys[-1])])


def after(schema: Schema, key: Key) -> Condition:
    return Range(schema.pk.name, lower=key, include_lower=False)


def _build(reader: Reader, layout: Layout, records: list[Record]) -> list[IndexDocument]:
    return list(map(layout.document, records, serialize_records(reader, layout.schema, records)))


def _build_each(
    store: Store, layout: Layout, keys: list[Key]
) -> tuple[list[IndexDocument], list[Refusal]]:
    """Halves a batch that fails, until only the rows at fault are left out."""
    schema = layout.schema
    if not keys:
        return [], []
    try:
        with store.committed() as reader:
            return _build(reader, layout, reader.fetch(schema, keys)), []
    except _OUTAGES:
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
    if len(keys) == 1:
        # This matches no row, so it fails only when the fault is the table's.
        with store.committed() as reader:
            reader.select(schema, Query(Range(schema.pk.name, keys[0], keys[0], False, False)))
        return [], [Refusal(schema.key_text(keys[0]), reason)]
    half = len(keys) // 2
    first, second = (_build_each(store, layout, part) for part in (keys[:half], keys[half:]))
    return first[0] + second[0], first[1] + second[1]


def write(index: Index, batch: Batch, version: int) -> list[Refusal]:
    """Write a batch. A row that is refused loses its earlier document."""
    deleted = batch.gone + [refusal.key for refusal in batch.refusals]
    if not batch.documents and not deleted:
        return []
    refused = index.write(batch.documents, deleted, version)
    if refused:
        index.write([], [refusal.key for refusal in refused], version)
    return batch.refusals + refused


def affected(
    store: Store, schema: Schema, changes: Mapping[str, Iterable[str]], size: int
) -> Iterator[list[str]]:
    """The key texts of the model's documents that hold a changed row. Some may come twice."""
    own = set(changes.get(schema.name, ()))
    yield from batched(own, size)
    for chain in schema.embeddings:
        embedded = chain[-1].target
        for keys in batched(keys_of(embedded, changes.get(embedded.name, ())), size):
            for holders in _holders(store, chain, keys, size):
                if texts := [text for text in map(schema.key_text, holders) if text not in own]:
                    yield texts


def _holders(
    store: Store, chain: tuple[Relationship, ...], keys: list[Key], size: int
) -> Iterator[list[Key]]:
    """Walks back along the links as they are now. A row that lost a link has its own entry."""
    if not chain:
        yield keys
        return
    step = chain[-1]
    rest = linked = all_of([In(step.name, tuple(keys))])
    while True:
        with store.committed() as reader:
            holders = reader.keys(step.schema, Query(rest, limit=size))
        if holders:
            yield from _holders(store, chain[:-1], holders, size)
        if len(holders) < size:
            return
        rest = all_of([linked, after(step.schema, holders[-1])])
