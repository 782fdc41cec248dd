"""Runs an `AggregationSpec` as Tantivy aggregations."""

import heapq
import itertools
import math
from typing import Any

import tantivy

from nefertari.query import EVERYTHING, In
from nefertari.search._contract import AggregationSpec, Group, Stats
from nefertari.search._embedded._fields import SERIAL, SERIALS, from_term
from nefertari.search._embedded._queries import both
from nefertari.search._embedded._view import CommitView
from nefertari.search._layout import ColumnType

#: Tantivy refuses to give more than 65,000 buckets at once.
_MAX_GROUPS = 60_000
_KEY_TYPES: dict[ColumnType, Any] = {
    ColumnType.KEYWORD: from_term,
    ColumnType.INTEGER: int,
    ColumnType.DOUBLE: float,
}


def groups(view: CommitView, query: tantivy.Query, spec: AggregationSpec) -> list[Group]:
    if spec.where != EVERYTHING:
        query = both(query, view.compile(spec.where))
    if spec.by is None:
        stats = view.searcher.aggregate(query, _measures(view, spec)) if spec.measures else {}
        return [_group(None, {**stats, "doc_count": view.count(query)}, spec)]
    if spec.edges is not None:
        return _between_edges(view, query, spec, spec.edges)
    if spec.top and spec.measures and not view.columns[spec.by].many:
        # Measuring every group costs far more than first finding the few that are wanted.
        counted = groups(view, query, AggregationSpec(by=spec.by, top=spec.top))
        best = heapq.nsmallest(spec.top, counted, key=lambda group: (-group.rows, group.key))
        if len(counted) >= spec.top:
            query = both(query, view.compile(In(spec.by, tuple(group.key for group in best))))
    found = _by_value(view, query, spec, spec.by)
    if found is not None:
        return found
    if view.columns[spec.by].type is ColumnType.KEYWORD and not spec.measures:
        terms = view.searcher.terms_with_prefix(spec.by, "", query, spec.top)
        return [Group(from_term(term), rows) for term, rows in terms]
    return _by_value_in_parts(view, query, spec, spec.by)


def _measures(view: CommitView, spec: AggregationSpec) -> dict[str, Any]:
    return {
        str(n): {
            "value_count" if view.columns[name].type is ColumnType.KEYWORD else "stats": {
                "field": name
            }
        }
        for n, name in enumerate(spec.measures)
    }


def _group(key: Any, bucket: dict[str, Any], spec: AggregationSpec) -> Group:
    stats = tuple(_stats(bucket[str(n)]) for n in range(len(spec.measures)))
    return Group(key, bucket["doc_count"], stats)


def _stats(answer: dict[str, Any]) -> Stats:
    if "value" in answer:
        return Stats(int(answer["value"] or 0))
    total = math.nan if answer["sum"] is None else answer["sum"]  # it overflowed
    return Stats(answer["count"], total, answer["min"], answer["max"])


def _between_edges(
    view: CommitView, query: tantivy.Query, spec: AggregationSpec, edges: tuple[float, ...]
) -> list[Group]:
    spans = [
        {"key": f"#{n}", "from": float(lower), "to": float(upper)}
        for n, (lower, upper) in enumerate(itertools.pairwise(edges))
    ]
    found = []
    for start in range(0, len(spans), _MAX_GROUPS):
        ranges = {"field": spec.by, "ranges": spans[start : start + _MAX_GROUPS]}
        request = {"all": {"range": ranges, "aggs": _measures(view, spec)}}
        found += [
            _group(int(bucket["key"][1:]), bucket, spec)
            for bucket in view.searcher.aggregate(query, request)["all"]["buckets"]
            if bucket["doc_count"] and bucket["key"].startswith("#")  # it adds two outer buckets
        ]
    return found


def _by_value(
    view: CommitView, query: tantivy.Query, spec: AggregationSpec, column: str
) -> list[Group] | None:
    """Every group, or None when there are too many for one answer."""
    terms = {"field": column, "size": _MAX_GROUPS, "segment_size": _MAX_GROUPS}
    request = {"all": {"terms": terms, "aggs": _measures(view, spec)}}
    try:
        answer = view.searcher.aggregate(query, request)["all"]
    except ValueError as error:
        if "limit was exceeded" in str(error):
            return None
        raise
    if answer["sum_other_doc_count"]:
        return None
    key = _KEY_TYPES[view.columns[column].type]
    return [_group(key(bucket["key"]), bucket, spec) for bucket in answer["buckets"]]


def _by_value_in_parts(
    view: CommitView, query: tantivy.Query, spec: AggregationSpec, column: str
) -> list[Group]:
    """Aggregate parts of the rows, halving each until it fits, and add up the parts."""
    merged: dict[Any, Group] = {}
    step = SERIALS // (view.count(query) // _MAX_GROUPS + 2) + 1
    parts = [(low, min(low + step, SERIALS) - 1) for low in range(0, SERIALS, step)]
    while parts:
        low, high = parts.pop()
        part = tantivy.Query.range_query(
            view.compile.schema, SERIAL, tantivy.FieldType.Integer, low, high
        )
        found = _by_value(view, both(query, part), spec, column)
        if found is None and low == high:
            raise ValueError(f"one row has more than {_MAX_GROUPS} values in {column}")
        if found is None:
            parts += [(low, (low + high) // 2), ((low + high) // 2 + 1, high)]
        for group in found or ():
            merged[group.key] = group.plus(merged[group.key]) if group.key in merged else group
    return list(merged.values())
