"""Exact search by distance. The server's own distances are close, and choose the rows to check."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter

from nefertari.fields._points import EARTH_RADIUS
from nefertari.query import And, Condition, In, Leaf, Not, all_of, leaves, rewrite
from nefertari.query._nodes import DistanceSort, Near
from nefertari.search._contract import AggregationSpec, Hits, Index
from nefertari.search._elasticsearch import _documents, _dsl
from nefertari.search._elasticsearch._paging import DOCUMENTS, Json, page
from nefertari.search._layout_points import distance_of

#: Metres. A server keeps points to a centimetre, and its arithmetic is up to 40 centimetres off.
_TOLERANCE = 2.0
#: Hits fetched beyond the wanted ones, so that one request usually shows that none was missed.
_MARGIN = 4
_GROWTH = 6


class _Roughly(Near):
    """A circle that is left to the server's arithmetic."""


def exact(index: Index, where: Condition) -> Condition:
    """The condition with each circle a little wider, less the points that this lets in."""
    if not any(type(leaf) is Near for leaf in leaves(where)):
        return where

    def corrected(leaf: Leaf) -> Condition:
        if type(leaf) is not Near:
            return leaf
        wide = _Roughly(leaf.field, leaf.origin, leaf.radius + _TOLERANCE)
        edge: Condition = wide
        if leaf.radius > _TOLERANCE:
            edge = all_of([wide, Not(replace(wide, radius=leaf.radius - _TOLERANCE))])
        [groups] = index.aggregate(edge, [AggregationSpec(by=leaf.field)])
        outside = tuple(g.key for g in groups if distance_of(leaf, g.key) > leaf.radius)
        return all_of([wide, Not(In(leaf.field, outside))]) if outside else wide

    return rewrite(where, corrected)


def nearest(
    search: Callable[[Json, str], Json], where: Condition, key: DistanceSort, count: int | None
) -> Hits:
    """`Index.nearest`, for a condition that is `exact`.

    A server measures every match to sort them. So it is asked for those in a widening circle.
    """
    parts = where.parts if isinstance(where, And) else (where,)
    if key.descending or not count or any(isinstance(part, Near) for part in parts):
        return _sorted(search, where, key, count)
    # The server caches a bare count.
    body = {"query": _dsl.rows(where), "track_total_hits": True}
    total, _ = page(search, body, {}, 0, 0, ranked=False)
    # If points were spread evenly, this circle would have a quarter of the page. They cluster.
    radius = EARTH_RADIUS * math.sqrt(count / max(total, 1))
    while radius < EARTH_RADIUS:
        hits = _sorted(search, all_of([where, _Roughly(key.field, key.origin, radius)]), key, count)
        if hits.scores and len(hits.scores) == count and hits.scores[-1] < radius - _TOLERANCE:
            return hits._replace(total=total)
        radius *= _GROWTH
    return _sorted(search, where, key, count)


def _sorted(
    search: Callable[[Json, str], Json], where: Condition, key: DistanceSort, count: int | None
) -> Hits:
    point = _documents.field_of(key.field)
    fields = {**DOCUMENTS, "docvalue_fields": [{"field": point}]}
    sort = [_dsl.by_distance(key), {_documents.KEY: {"order": "asc"}}]
    size, total = count and count + _MARGIN, None
    kept: list[tuple[float, Json]] = []
    while True:
        body = {"query": _dsl.rows(where), "sort": sort, "track_total_hits": True}
        matches, hits = page(search, body, fields, 0, size, ranked=False)
        total = matches if total is None else total
        points = [hit["fields"][point][0] for hit in hits]
        measured = [(distance_of(key, text), hit) for text, hit in zip(points, hits, strict=True)]
        best = sorted(kept + measured, key=itemgetter(0), reverse=key.descending)[:count]
        if not (size and count) or len(hits) < size:
            break
        lead = (measured[-1][0] - best[-1][0]) * (-1 if key.descending else 1)
        if lead > 2 * _TOLERANCE:
            break
        # No more rows are needed of a point that fills the page, however many it has.
        if crowded := {text for text, rows in Counter(points).items() if rows >= count}:
            kept += [hit for text, hit in zip(points, measured, strict=True) if text in crowded]
            where = all_of([where, Not(In(key.field, tuple(crowded)))])
        size *= 2
    documents = _documents.stored_documents([hit for _, hit in best])
    return Hits(total, documents, [distance for distance, _ in best])
