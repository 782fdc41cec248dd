"""Fallbacks for reads during a rebuild: the database, or the generation that is being replaced."""

import time
from dataclasses import replace
from operator import itemgetter
from typing import Any

import orjson

from nefertari.backend import Store
from nefertari.backend._search import Found
from nefertari.backend._serialization import SerializedRow, dump_source, fetch_serialized
from nefertari.query import (
    EVERYTHING,
    Condition,
    In,
    Query,
    WordCondition,
    all_of,
    leaves,
)
from nefertari.schema import Key, Schema
from nefertari.search import _rows
from nefertari.search._layout import IndexLayout
from nefertari.search._page_query import PageQuery, matching, row_order
from nefertari.search._runtime import IndexerRuntime
from nefertari.search._signatures import can_serve, query_fields
from nefertari.search._snapshot import IndexSnapshot, lag_of

_SORT_BATCH = 5000


def database_can_answer(schema: Schema, query: Query) -> bool:
    is_nested = any(schema.paths[name].through for name in query_fields(query))
    return not is_nested and not any(isinstance(x, WordCondition) for x in leaves(query.where))


def from_database(
    store: Store, layout: IndexLayout, query: Query, after: Condition | None
) -> Found | None:
    """The page as the database has it, or None if the query needs an index."""
    schema = layout.schema
    if not database_can_answer(schema, query):
        return None
    with store.committed() as reader:
        total = reader.count(schema, query.where)
    keys = database_keys(store, layout, query, after or EVERYTHING)
    return Found(total, stored_documents(store, schema, keys), None)


def database_keys(
    store: Store, layout: IndexLayout, query: Query, after: Condition = EVERYTHING
) -> list[Key]:
    """The keys of a page, in the order that an index would give."""
    schema = layout.schema
    if not query.alphabetical:
        with store.committed() as reader:
            return reader.keys(schema, replace(query, where=all_of([query.where, after])))
    # No database folds text as the analyser does, so every match is read and sorted here.
    sorts = layout.lower(replace(query, where=EVERYTHING)).sort
    later, order = layout.lower_after(query, after), row_order(sorts)
    fields = {column: layout.by_column[column].path.name for column, _ in sorts}
    end = None if query.limit is None else query.start + query.limit
    best: list[tuple[Any, Key]] = []
    rest = query.where
    while True:
        with store.committed() as reader:
            records = reader.select(schema, Query(rest, limit=_SORT_BATCH))
        rows = {
            n: {column: layout.sort_value(column, record[name]) for column, name in fields.items()}
            for n, record in enumerate(records)
        }
        best += [
            (order([*row.values()]), records[n][schema.pk.name])
            for n, row in matching(later, rows).items()
        ]
        is_last = len(records) < _SORT_BATCH
        if is_last or end is not None:
            best = sorted(best, key=itemgetter(0))[:end]
        if is_last:
            return [key for _, key in best[query.start :]]
        rest = all_of([query.where, _rows.after(schema, records[-1][schema.pk.name])])


def outdated_snapshot(
    runtime: IndexerRuntime, layout: IndexLayout, query: Query, may_lag: bool
) -> IndexSnapshot | None:
    """An older generation that has the query's columns, and unless it `may_lag` every change."""
    if may_lag and (untrusted := runtime.generations.untrusted(layout.schema)):
        since = untrusted.subscription.revoked_at or time.time()
        return IndexSnapshot(untrusted, max(time.time() - since, 0.0))
    old = runtime.generations.outdated(layout.schema)
    if old is None or not can_serve(old.subscription.columns, layout, query):
        return None
    lag = lag_of(runtime, old)
    return IndexSnapshot(old, lag) if may_lag or lag is None else None


def from_outdated(
    runtime: IndexerRuntime,
    layout: IndexLayout,
    query: Query,
    after: Condition | None,
    may_lag: bool,
) -> Found | None:
    """The page by an older generation's matches, with the database's rows."""
    schema = layout.schema
    if (old := outdated_snapshot(runtime, layout, query, may_lag)) is None:
        # It may have the words and lack only the alphabetical order.
        matches = Query(query.where)
        if not query.alphabetical or not (
            old := outdated_snapshot(runtime, layout, matches, may_lag)
        ):
            return None
        texts = old.generation.index.keys(layout.lower(matches))
        among = In(schema.pk.name, tuple(_rows.keys_of(schema, texts)))
        found = from_database(runtime.store, layout, replace(query, where=among), after)
        return found and found._replace(lag=old.lag)
    total, stale, scores = PageQuery.of(layout, query, after).run(old.generation.index)
    texts = [document["_pk"] for document in stale]
    fresh = stored_documents(runtime.store, schema, [schema.pk.convert(text) for text in texts])
    if old.generation.subscription.stamp == runtime.plan.stamps[schema]:
        # It is untrusted: a key may be another row's by now, which the caller may not see.
        indexed = dict(zip(texts, stale, strict=True))
        fresh = [document for document in fresh if document == indexed[document["_pk"]]]
    if scores is not None:
        score_of = dict(zip(texts, scores, strict=True))
        scores = [score_of[document["_pk"]] for document in fresh]
    return Found(total - len(stale) + len(fresh), fresh, scores, old.lag)


def stored_documents(store: Store, schema: Schema, keys: list[Key]) -> list[SerializedRow]:
    """The serialized rows of those keys that exist, exactly as an index would return them."""
    with store.committed() as reader:
        return [orjson.loads(dump_source(row)) for row in fetch_serialized(reader, schema, keys)]
