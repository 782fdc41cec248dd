"""Lowered conditions and sorts in the Query DSL. Client text is only ever a JSON value."""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias

from typing_extensions import assert_never

from nefertari._core.batching import batched
from nefertari.query import (
    And,
    Condition,
    Contains,
    Exists,
    Fuzzy,
    In,
    Leaf,
    Not,
    Or,
    Phrase,
    Range,
    Sort,
    StartsWith,
    Wildcard,
)
from nefertari.query._nodes import AtKey, DistanceSort, Near, Search, Within
from nefertari.search._elasticsearch._documents import IS_TOMBSTONE, extreme_marker, field_of
from nefertari.search._layout import IndexLayout, is_ranked
from nefertari.search._layout_points import PointColumns
from nefertari.search._scoring import Best, Constant, RankedQuery, Scoring, Sum, Terms, condition_of

Clause: TypeAlias = dict[str, Any]

#: The default of `index.max_terms_count`.
_MAX_TERMS = 65_536
_WILDCARD_SIGNS = re.compile(r"[\\*?]")


def rows(where: Condition, ranked: bool = False) -> Clause:
    """The rows that match, without tombstones. With `ranked`, word conditions score them."""
    occurrences = _conjunction((where,), ranked)
    occurrences.setdefault("must_not", []).append(IS_TOMBSTONE)
    return {"bool": occurrences}


def ranked_rows(query: RankedQuery) -> Clause:
    """The rows of a ranked query, with their scores."""
    return {"bool": {**rows(query.where)["bool"], "must": [_scoring(query.scoring)]}}


def _scoring(scoring: Scoring) -> Clause:
    match scoring:
        case Constant(where, score):
            return {"constant_score": {"filter": clause(where), "boost": score}}
        case Terms():
            return _scoring(Constant(condition_of(scoring), scoring.score))
        case Phrase():
            return _leaf(scoring)
        case Best(parts):
            queries = [*map(_scoring, parts)]
            return {"dis_max": {"queries": queries}} if len(queries) > 1 else either(queries)
        case Sum(required, optional):
            should = [*map(_scoring, optional)]
            if not required:
                return either(should)
            return {"bool": {"must": [*map(_scoring, required)], "should": should}}
        case _:
            assert_never(scoring)


def clause(where: Condition, ranked: bool = False) -> Clause:
    if isinstance(where, And | Not) or (ranked and not is_ranked(where)):
        occurrences = _conjunction((where,), ranked)
        return {"bool": occurrences or {"filter": [{"match_all": {}}]}}
    if isinstance(where, Or):
        return either([clause(part, ranked) for part in _alternatives(where, ranked)])
    return _leaf(where)


def _leaf(leaf: Leaf) -> Clause:
    field = field_of(leaf.field)
    match leaf:
        case In(values=values):
            return _in(field, values)
        case Range():
            bounds = {
                "gte" if leaf.include_lower else "gt": leaf.lower,
                "lte" if leaf.include_upper else "lt": leaf.upper,
            }
            return {"range": {field: {op: end for op, end in bounds.items() if end is not None}}}
        case Exists():
            return {"exists": {"field": field}}
        case StartsWith(text=text):
            return {"prefix": {field: {"value": text}}}
        case Contains(text=text):
            literal = _WILDCARD_SIGNS.sub(r"\\\g<0>", text)
            return {"wildcard": {field: {"value": f"*{literal}*"}}}
        case Phrase():
            return _phrase(field, leaf)
        case Wildcard(pattern=pattern):
            return {"wildcard": {field: {"value": pattern.replace("\\", "\\\\"), **_boost(leaf)}}}
        case Fuzzy(token=token, distance=distance):
            # The default rewrite keeps only the 50 closest terms.
            near = {"fuzziness": distance, "transpositions": True, "rewrite": "constant_score"}
            return {"fuzzy": {field: {"value": token, **near, **_boost(leaf)}}}
        case Near(origin=origin, radius=radius):  # roughly: see `_places.exact`
            place = field_of(PointColumns.of(leaf.field).place)
            return {"geo_distance": {"distance": f"{max(radius, 0.01):.3f}m", place: dict(origin)}}
        case AtKey() | Search() | Within():
            raise TypeError("The condition is not lowered")
        case _:
            assert_never(leaf)


def order(layout: IndexLayout, sorts: tuple[Sort, ...]) -> list[Any]:
    if not sorts:
        return [{"_score": {"order": "desc"}}, {field_of(layout.key_column): {"order": "asc"}}]
    keys = []
    for key in sorts:
        if isinstance(key, DistanceSort):
            keys.append(by_distance(key))
            continue
        name, descending = key
        keys.append(
            {field_of(name): {"order": "desc" if descending else "asc", "missing": "_last"}}
        )
        if name != layout.key_column and (marker := extreme_marker(layout.columns[name])):
            keys.append({field_of(marker): {"order": "asc", "missing": "_last"}})
    return keys


def by_distance(key: DistanceSort) -> Clause:
    """The server's own order by distance, which is close to the exact one."""
    place = field_of(PointColumns.of(key.field).place)
    direction = "desc" if key.descending else "asc"
    return {"_geo_distance": {place: dict(key.origin), "order": direction, "ignore_unmapped": True}}


def _conjunction(parts: Iterable[Condition], ranked: bool) -> dict[str, list[Clause]]:
    # Kept flat, because a server limits how deeply queries nest.
    occurrences: dict[str, list[Clause]] = {}
    pending = list(parts)
    for part in pending:
        if isinstance(part, And):
            pending.extend(part.parts)
        elif isinstance(part, Not):
            occurrences.setdefault("must_not", []).append(clause(part.part))
        elif ranked and is_ranked(part):
            occurrences.setdefault("must", []).append(clause(part, ranked))
        else:
            occurrences.setdefault("filter", []).append(clause(part))
    return occurrences


def _alternatives(where: Or, ranked: bool) -> list[Condition]:
    """The parts, with each column's terms joined: a server limits clauses far more than terms."""
    values: dict[str, list[Any]] = {}
    others: list[Condition] = []
    for part in where.parts:
        if isinstance(part, In):
            values.setdefault(part.field, []).extend(part.values)
        elif not ranked and isinstance(part, Phrase) and len(part.tokens) == 1:
            values.setdefault(part.field, []).extend(part.tokens)
        else:
            others.append(part)
    return [*others, *(In(column, tuple(listed)) for column, listed in values.items())]


def either(clauses: list[Clause]) -> Clause:
    if len(clauses) > 1:
        return {"bool": {"should": clauses, "minimum_should_match": 1}}
    return clauses[0] if clauses else {"match_none": {}}


def _in(field: str, values: tuple[Any, ...]) -> Clause:
    if len(values) == 1:
        return {"term": {field: {"value": values[0]}}}
    return either([{"terms": {field: part}} for part in batched(values, _MAX_TERMS)])


def _boost(leaf: Phrase | Wildcard | Fuzzy) -> Clause:
    return {} if leaf.boost == 1 else {"boost": leaf.boost}


def _phrase(field: str, where: Phrase) -> Clause:
    boost = _boost(where)
    if len(where.tokens) == 1:
        return {"term": {field: {"value": where.tokens[0], **boost}}}
    if not where.slop:
        return {"match_phrase": {field: {"query": " ".join(where.tokens), **boost}}}
    # The slop of `match_phrase` would also let the tokens change places.
    spans = [{"span_term": {field: {"value": token}}} for token in where.tokens]
    return {"span_near": {"clauses": spans, "slop": where.slop, "in_order": True, **boost}}
