"""Loads committed rows as index documents, in bounded batches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from nefertari._core.batching import batched
from nefertari.backend import Reader, Store
from nefertari.backend._serialization import serialize_records
from nefertari.errors._http_exceptions import JHTTPServiceUnavailable
from nefertari.fields import Relationship
from nefertari.query import EVERYTHING, Condition, In, Query, Range, all_of
from nefertari.schema import Key, Record, Schema
from nefertari.search._contract import Index, Rejection
from nefertari.search._layout import IndexDocument, IndexLayout, TooLarge

#: Errors that are not the fault of the row at hand.
_OUTAGES = (JHTTPServiceUnavailable, MemoryError)


class DocumentBatch(NamedTuple):
    """What to write to an index for some keys."""

    documents: list[IndexDocument]
    #: Rows whose document cannot be built.
    rejections: list[Rejection]
    #: Key texts that have no row.
    gone: list[str]


def keys_of(schema: Schema, texts: Iterable[str]) -> list[Key]:
    """Parse key texts. One that no longer fits the key's type is skipped."""
    keys = []
    for text in texts:
        try:
            keys.append(schema.pk.convert(text))
        except ValueError:
            continue
    return keys


def load(store: Store, layout: IndexLayout, texts: Sequence[str]) -> DocumentBatch:
    """The rows with these key texts, as they are now."""
    built, rejections = _build_each(store, layout, keys_of(layout.schema, texts))
    found = {item.key for item in built} | {item.key for item in rejections}
    return DocumentBatch(built, rejections, [text for text in texts if text not in found])


def scan(
    store: Store, layout: IndexLayout, size: int, where: Condition = EVERYTHING
) -> Iterator[tuple[DocumentBatch, Key]]:
    """Every matching row in key order, each batch with its last key. No snapshot stays open."""
    schema = layout.schema
    rest = where
    while True:
        query = Query(rest, limit=size)
        try:
            with store.committed() as reader:
                records = reader.select(schema, query)
                keys = [record[schema.pk.name] for record in records]
                batch = DocumentBatch(*_build(reader, layout, records), [])
        except _OUTAGES:
            raise
        except Exception:
            with store.committed() as reader:
                keys = reader.keys(schema, query)
            batch = DocumentBatch(*_build_each(store, layout, keys), [])
        if keys:
            yield batch, keys[-1]
        if len(keys) < size:
            return
        rest = all_of([where, after(schema, keys[-1])])


def after(schema: Schema, key: Key) -> Condition:
    return Range(schema.pk.name, lower=key, include_lower=False)


def _build(
    reader: Reader, layout: IndexLayout, records: list[Record]
) -> tuple[list[IndexDocument], list[Rejection]]:
    documents, rejections = [], []
    for record, row in zip(records, serialize_records(reader, layout.schema, records), strict=True):
        try:
            documents.append(layout.document(record, row))
        except TooLarge as error:  # not left to the halving, which would read it many times
            rejections.append(Rejection(row["_pk"], str(error)))
    return documents, rejections


def _build_each(
    store: Store, layout: IndexLayout, keys: list[Key]
) -> tuple[list[IndexDocument], list[Rejection]]:
    """Build index documents, halving a batch that fails until only the faulty rows are left out."""
    schema = layout.schema
    if not keys:
        return [], []
    try:
        with store.committed() as reader:
            return _build(reader, layout, reader.fetch(schema, keys))
    except _OUTAGES:
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
    if len(keys) == 1:
        # This matches no row, so it fails only when the fault is the table's.
        with store.committed() as reader:
            reader.select(schema, Query(Range(schema.pk.name, keys[0], keys[0], False, False)))
        return [], [Rejection(schema.key_text(keys[0]), reason)]
    half = len(keys) // 2
    first, second = (_build_each(store, layout, part) for part in (keys[:half], keys[half:]))
    return first[0] + second[0], first[1] + second[1]


def write(index: Index, batch: DocumentBatch, version: int) -> list[Rejection]:
    """Write a batch. A row that is rejected loses its earlier index document."""
    deleted = batch.gone + [rejection.key for rejection in batch.rejections]
    if not batch.documents and not deleted:
        return []
    refused = index.write(batch.documents, deleted, version)
    if refused:
        index.write([], [rejection.key for rejection in refused], version)
    return batch.rejections + refused


def affected(
    store: Store, schema: Schema, changes: Mapping[str, Iterable[str]], size: int
) -> Iterator[list[str]]:
    """The key texts of the rows that changed or that embed a changed row. Some may come twice."""
    # In the order of the writes: new keys that ascend are cheaper to read and to index.
    own = dict.fromkeys(changes.get(schema.name, ()))
    yield from batched(own, size)
    for chain in schema.embeddings:
        embedded = chain[-1].target
        for keys in batched(keys_of(embedded, changes.get(embedded.name, ())), size):
            for embedding in _embedding_keys(store, chain, keys, size):
                if texts := [text for text in map(schema.key_text, embedding) if text not in own]:
                    yield texts


def _embedding_keys(
    store: Store, chain: tuple[Relationship, ...], keys: list[Key], size: int
) -> Iterator[list[Key]]:
    """The keys of the rows that embed these, by the links as they are now.

    A row that lost a link has an outbox entry of its own.
    """
    if not chain:
        yield keys
        return
    step = chain[-1]
    rest = linked = all_of([In(step.name, tuple(keys))])
    while True:
        with store.committed() as reader:
            embedding = reader.keys(step.schema, Query(rest, limit=size))
        if embedding:
            yield from _embedding_keys(store, chain[:-1], embedding, size)
        if len(embedding) < size:
            return
        rest = all_of([linked, after(step.schema, embedding[-1])])
