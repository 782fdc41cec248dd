"""Tells whether a generation that other code built has the columns that a query needs."""

from collections.abc import Mapping

from nefertari.fields import CountField
from nefertari.query import Query, _analysis, leaves
from nefertari.query._nodes import Search
from nefertari.search import _layout_dicts
from nefertari.search._layout import IndexLayout


def column_signatures(layout: IndexLayout) -> dict[str, str]:
    """For each path and each use of it, a string that is equal where two layouts index it alike.

    Subscriptions store these, so the entries that format 1 has must stay as they are.
    """
    signatures = {}
    for name, indexed in layout.fields.items():
        signatures[name] = (
            f"{indexed.path.field.kind.value} {indexed.path.many} {indexed.value} "
            f"{indexed.words} {_analysis.VERSION if indexed.words else ''} "
            f"{name == layout.schema.pk.name}"
        )
        if isinstance(indexed.path.field, CountField):
            signatures[name] += f" {indexed.path.field.counted}"
        if indexed.analyser and indexed.analyser.columns.forms:
            signatures[f"{name} forms"] = indexed.analyser.version
        if indexed.order:
            signatures[f"{name} order"] = _analysis.VERSION
    for name, column in layout.dicts.items():
        signatures[name] = f"dict {column} {_layout_dicts.VERSION}"
    return signatures


def query_fields(query: Query) -> set[str]:
    """The names of the paths that a query reads."""
    names = {sort.field for sort in query.sort}
    for leaf in leaves(query.where):
        names.add(leaf.field)
        if isinstance(leaf, Search):
            names.update(field.name for field in leaf.fields)
            names.update(part.field for field in leaf.fields for part in leaves(field.within))
            names.update([leaf.rank_by] if leaf.rank_by else [])
    return names


def can_serve(stored: Mapping[str, str], layout: IndexLayout, query: Query) -> bool:
    """Whether a generation with the `stored` signatures indexes the query's fields as `layout`."""
    needed = query_fields(query) | {layout.schema.pk.name}
    if query.alphabetical:
        needed.update(f"{sort.field} order" for sort in query.sort)
    for leaf in leaves(query.where):
        if isinstance(leaf, Search) and leaf.has_neighbours:
            return False
        for field in leaf.fields if isinstance(leaf, Search) and leaf.words else ():
            needed.add(f"{field.name} forms")
    own = column_signatures(layout)
    return all(stored.get(name) == own[name] for name in needed if name in own)
