"""Lowered conditions and sorts in the Query DSL. Client text is only ever a JSON value."""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias

from nefertari._core.batching import batched
from nefertari.query import (
    And,
    Condition,
    Contains,
    Exists,
    Fuzzy,
    In,
    Not,
    Or,
    Phrase,
    Range,
    Sort,
    StartsWith,
    Wildcard,
)
from nefertari.search._elasticsearch._documents import IS_TOMBSTONE, extreme_marker, field_of
from nefertari.search._layout import Layout

Clause: TypeAlias = dict[str, Any]

#: The default of `index.max_terms_count`.
_MAX_TERMS = 65_536
_WILDCARD_SIGNS = re.compile(r"[\\*?]")


def rows(where: Condition, ranked: bool = False) -> Clause:
    """The rows that match, without tombstones. With `ranked`, word conditions score them."""
    occurrences = _conjunction((where,), ranked)
    occurrences.setdefault("must_not", []).append(IS_TOMBSTONE)
    return {"bool": occurrences}


def clause(where: Condition, ranked: bool = False) -> Clause:
    if isinstance(where, And | Not) or (ranked and not _has_words(where)):
        occurrences = _conjunction((where,), ranked)
        return {"bool": occurrences or {"filter": [{"match_all": {}}]}}
    if isinstance(where, Or):
        return either([clause(part, ranked) for part in _alternatives(where)])
    field = field_of(where.field)
    if isinstance(where, In):
        return _in(field, where.values)
    if isinstance(where, Range):
        bounds = {
            "gte" if where.include_lower else "gt": where.lower,
            "lte" if where.include_upper else "lt": where.upper,
        }
        return {"range": {field: {name: end for name, end in bounds.items() if end is not None}}}
    if isinstance(where, Exists):
        return {"exists": {"field": field}}
    if isinstance(where, StartsWith):
        return {"prefix": {field: {"value": where.text}}}
    if isinstance(where, Contains):
        literal = _WILDCARD_SIGNS.sub(r"\\\g<0>", where.text)
        return {"wildcard": {field: {"value": f"*{literal}*"}}}
    return _words(field, where)


def order(layout: Layout, sorts: tuple[Sort, ...]) -> list[Any]:
    if not sorts:
        return [{"_score": {"order": "desc"}}, {field_of(layout.key_column): {"order": "asc"}}]
    keys = []
    for name, descending in sorts:
        keys.append(
            {field_of(name): {"order": "desc" if descending else "asc", "missing": "_last"}}
        )
        if name != layout.key_column and (marker := extreme_marker(layout.columns[name])):
            keys.append({field_of(marker): {"order": "asc", "missing": "_last"}})
    return keys


def _conjunction(parts: Iterable[Condition], ranked: bool) -> dict[str, list[Clause]]:
    # Kept flat, because a server limits how deeply queries nest.
    occurrences: dict[str, list[Clause]] = {}
    pending = list(parts)
    for part in pending:
        if isinstance(part, And):
            pending.extend(part.parts)
        elif isinstance(part, Not):
            occurrences.setdefault("must_not", []).append(clause(part.part))
        elif ranked and _has_words(part):
            occurrences.setdefault("must", []).append(clause(part, ranked))
        else:
            occurrences.setdefault("filter", []).append(clause(part))
    return occurrences


def _alternatives(where: Or) -> list[Condition]:
    """The parts, with each column's `In`s joined: a server limits clauses far more than terms."""
    values: dict[str, list[Any]] = {}
    others: list[Condition] = []
    for part in where.parts:
        if isinstance(part, In):
            values.setdefault(part.field, []).extend(part.values)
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


def _words(field: str, where: Phrase | Wildcard | Fuzzy) -> Clause:
    boost = {} if where.boost == 1 else {"boost": where.boost}
    if isinstance(where, Wildcard):
        pattern = where.pattern.replace("\\", "\\\\")
        return {"wildcard": {field: {"value": pattern, **boost}}}
    if isinstance(where, Fuzzy):
        # The default rewrite keeps only the 50 closest terms.
        near = {"fuzziness": where.distance, "transpositions": True, "rewrite": "constant_score"}
        return {"fuzzy": {field: {"value": where.token, **near, **boost}}}
    if len(where.tokens) == 1:
        return {"term": {field: {"value": where.tokens[0], **boost}}}
    if not where.slop:
        return {"match_phrase": {field: {"query": " ".join(where.tokens), **boost}}}
    # The slop of `match_phrase` would also let the tokens change places.
    spans = [{"span_term": {field: {"value": token}}} for token in where.tokens]
    return {"span_near": {"clauses": spans, "slop": where.slop, "in_order": True, **boost}}


def _has_words(where: Condition) -> bool:
    if isinstance(where, And | Or):
        return any(map(_has_words, where.parts))
    return isinstance(where, Phrase | Wildcard | Fuzzy)
