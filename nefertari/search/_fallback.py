"""What can be answered while a model has no generation for this code."""

import orjson

from nefertari.backend import Store
from nefertari.backend._serialization import SerializedRow, dump_source, fetch_serialized
from nefertari.query import Condition, Query, WordCondition, _analysis, leaves
from nefertari.schema import Key, Schema
from nefertari.search._layout import Layout
from nefertari.search._subscriptions import Feed


def _names(query: Query) -> set[str]:
    return {leaf.field for leaf in leaves(query.where)} | {sort.field for sort in query.sort}


def _has_words(where: Condition) -> bool:
    return any(isinstance(leaf, WordCondition) for leaf in leaves(where))


def database_can_answer(schema: Schema, query: Query) -> bool:
    is_nested = any(schema.paths[name].through for name in _names(query))
    return not is_nested and not _has_words(query.where)


def column_meanings(layout: Layout) -> dict[str, str]:
    """For each path, a text that is equal where two layouts index it alike."""
    return {
        name: f"{place.path.field.kind.value} {place.path.many} {place.value} {place.words} "
        f"{_analysis.VERSION if place.words else ''} {name == layout.schema.pk.name}"
        for name, place in layout.places.items()
    }


def outdated_can_answer(layout: Layout, feed: Feed, query: Query) -> bool:
    meanings = column_meanings(layout)
    names = _names(query) | {layout.schema.pk.name}
    return all(feed.columns.get(name) == meanings[name] for name in names)


def stored_documents(store: Store, schema: Schema, keys: list[Key]) -> list[SerializedRow]:
    """The documents of those keys that exist, exactly as an index would give them back."""
    with store.committed() as reader:
        return [orjson.loads(dump_source(form)) for form in fetch_serialized(reader, schema, keys)]
