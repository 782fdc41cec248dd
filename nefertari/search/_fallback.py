"""Fallbacks for reads during a rebuild: the database, or a generation with an older layout."""

import orjson

from nefertari.backend import Store
from nefertari.backend._serialization import SerializedRow, dump_source, fetch_serialized
from nefertari.query import Condition, Query, WordCondition, _analysis, leaves
from nefertari.schema import Key, Schema
from nefertari.search._layout import IndexLayout
from nefertari.search._subscriptions import Subscription


def _names(query: Query) -> set[str]:
    return {leaf.field for leaf in leaves(query.where)} | {sort.field for sort in query.sort}


def _has_words(where: Condition) -> bool:
    return any(isinstance(leaf, WordCondition) for leaf in leaves(where))


def database_can_answer(schema: Schema, query: Query) -> bool:
    is_nested = any(schema.paths[name].through for name in _names(query))
    return not is_nested and not _has_words(query.where)


def column_signatures(layout: IndexLayout) -> dict[str, str]:
    """For each path, a string that is equal where two layouts index it alike."""
    return {
        name: f"{indexed.path.field.kind.value} {indexed.path.many} {indexed.value} "
        f"{indexed.words} {_analysis.VERSION if indexed.words else ''} "
        f"{name == layout.schema.pk.name}"
        for name, indexed in layout.fields.items()
    }


def outdated_can_answer(layout: IndexLayout, subscription: Subscription, query: Query) -> bool:
    """Whether the subscription's generation indexes each field of the query as `layout` does."""
    signatures = column_signatures(layout)
    names = _names(query) | {layout.schema.pk.name}
    return all(subscription.columns.get(name) == signatures[name] for name in names)


def stored_documents(store: Store, schema: Schema, keys: list[Key]) -> list[SerializedRow]:
    """The serialized rows of those keys that exist, exactly as an index would return them."""
    with store.committed() as reader:
        return [orjson.loads(dump_source(row)) for row in fetch_serialized(reader, schema, keys)]
