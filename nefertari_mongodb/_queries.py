"""Compiles a `Query` to MongoDB filters and pipeline stages.

Paths come from the model, and a value is only ever an operator's operand.
"""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, get_args

from nefertari.backend._serialization import members
from nefertari.query import (
    And,
    Condition,
    Contains,
    Exists,
    In,
    Not,
    Or,
    Range,
    Sort,
    StartsWith,
)
from nefertari.query._dicts import values_at
from nefertari.query._nodes import AtKey, DistanceSort, Near, Within, WordCondition
from nefertari.query._predicates import value_predicate
from nefertari_mongodb._codecs import (
    DecimalCodec,
    Operators,
    as_decimal,
    bounds,
    microseconds,
    nearest_decimal128,
    whole_milliseconds,
)
from nefertari_mongodb._expressions import at_key_test, items_of, size, value_test
from nefertari_mongodb._mapping import CollectionMapping, DateTimeMapping, FieldMapping, RawDocument
from nefertari_mongodb._places import distance, place_filters

_MAX_PATTERN_LENGTH = 2000  # characters; the server refuses a long regular expression
_LAST_CHARACTER = "\U0010ffff"


def compile_filter(mapping: CollectionMapping, where: Condition) -> RawDocument:
    return _all([mapping.scope, _condition(mapping, where)])


def _all(filters: list[RawDocument]) -> RawDocument:
    filters = [part for part in filters if part]
    return {"$and": filters} if len(filters) > 1 else dict(*filters)


def _any(filters: list[RawDocument]) -> RawDocument:
    if not filters:
        return {"_id": {"$in": []}}
    return {"$or": filters} if len(filters) > 1 else filters[0]


def _condition(mapping: CollectionMapping, where: Condition) -> RawDocument:
    if isinstance(where, And):
        return _all([_condition(mapping, part) for part in where.parts])
    if isinstance(where, Or):
        return _any([_condition(mapping, part) for part in where.parts])
    if isinstance(where, Not):
        return {"$nor": [_condition(mapping, where.part)]}
    if (compiler := LEAF_COMPILERS[type(where)]) is None:
        raise TypeError(f"Only an index can answer {where!r}")
    if count := mapping.schema.counts.get(where.field):
        return {"$expr": value_test(size(mapping.links[count.counted]), where)}
    column = mapping.columns[where.field]
    alternatives = compiler.alternatives(column, where)
    if any(
        compiler.matches(value, where) for value in members(column.field, column.implicit_default)
    ):
        alternatives.append({column.path: {"$exists": False}})
    return _any(alternatives)


def _exists(column: FieldMapping, leaf: Exists) -> list[RawDocument]:
    if column.field.many:
        return [{f"{column.path}.0": {"$exists": True}}]
    return [{column.path: {"$ne": None}}]


def _starts_with(column: FieldMapping, leaf: StartsWith) -> list[RawDocument]:
    return [_one_value(column, _prefix(leaf.text))]


def _contains(column: FieldMapping, leaf: Contains) -> list[RawDocument]:
    if len(leaf.text) <= _MAX_PATTERN_LENGTH:
        return [_one_value(column, {"$regex": re.escape(leaf.text)})]
    position = {"$indexOfBytes": ["$$this", {"$literal": leaf.text}]}
    return [_one_text(column, {"$gte": [position, 0]})]


def _in(column: FieldMapping, leaf: In) -> list[RawDocument]:
    if isinstance(column, DateTimeMapping):
        return _datetimes_equal(column, leaf.values)
    return [_one_value(column, operators) for operators in column.codec.equal(leaf.values)]


def _range(column: FieldMapping, leaf: Range) -> list[RawDocument]:
    if isinstance(column, DateTimeMapping):
        return _datetimes_between(column, leaf)
    alternatives = [_one_value(column, operators) for operators in column.codec.between(leaf)]
    if isinstance(column.codec, DecimalCodec):
        limits = bounds(leaf, nearest_decimal128).items()
        tests = [{operator: [as_decimal("$$this"), bound]} for operator, bound in limits]
        alternatives.append(_one_text(column, {"$and": tests}))
    return alternatives


def _is_in_range(value: Any, leaf: Range) -> bool:
    above = leaf.lower is None or value > leaf.lower or (leaf.include_lower and value == leaf.lower)
    below = leaf.upper is None or value < leaf.upper or (leaf.include_upper and value == leaf.upper)
    return bool(above and below)


class LeafCompiler(NamedTuple):
    #: Filters, of which a matching document satisfies at least one.
    alternatives: Callable[[FieldMapping, Any], list[RawDocument]]
    #: Whether a value matches. It is asked of a field's default, which old documents lack.
    matches: Callable[[Any, Any], bool]


#: None for the conditions that only an index can answer.
LEAF_COMPILERS: dict[type, LeafCompiler | None] = {
    In: LeafCompiler(_in, lambda value, leaf: value in leaf.values),
    Range: LeafCompiler(_range, _is_in_range),
    Exists: LeafCompiler(_exists, lambda value, leaf: True),
    StartsWith: LeafCompiler(_starts_with, lambda value, leaf: value.startswith(leaf.text)),
    Contains: LeafCompiler(_contains, lambda value, leaf: leaf.text in value),
    **dict.fromkeys(
        (Near, Within),
        LeafCompiler(place_filters, lambda value, leaf: value_predicate(leaf)(value)),
    ),
    AtKey: LeafCompiler(
        lambda column, leaf: [{"$expr": at_key_test(column, leaf)}],
        lambda data, leaf: any(
            map(value_predicate(leaf.test), values_at(data, leaf.key, leaf.type))
        ),
    ),
    **dict.fromkeys(get_args(WordCondition)),
}


def _one_value(column: FieldMapping, operators: Operators) -> RawDocument:
    # Without $elemMatch, each operator could be satisfied by a different item.
    needs_one_item = column.field.many and len(operators) > 1
    return {column.path: {"$elemMatch": operators} if needs_one_item else operators}


def _one_text(column: FieldMapping, test: RawDocument) -> RawDocument:
    """A filter for: the expression about `$$this` holds for one of the stored strings."""
    items = items_of(f"${column.path}")
    text_test = {"$cond": [{"$eq": [{"$type": "$$this"}, "string"]}, test, False]}
    return {
        column.path: {"$type": "string"},
        "$expr": {"$anyElementTrue": [{"$map": {"input": items, "in": text_test}}]},
    }


def _prefix(text: str) -> Operators:
    stem = text.rstrip(_LAST_CHARACTER)
    if not stem:
        return {"$gte": text}
    following = "\ue000" if stem[-1] == "\ud7ff" else chr(ord(stem[-1]) + 1)
    return {"$gte": text, "$lt": stem[:-1] + following}


def _datetimes_equal(column: DateTimeMapping, moments: Sequence[dt.datetime]) -> list[RawDocument]:
    whole = [moment for moment in moments if not moment.microsecond % 1000]
    finer = [moment for moment in moments if moment.microsecond % 1000]
    alternatives: list[RawDocument] = []
    if whole:
        alternatives.append({column.path: {"$in": whole}, "$nor": [_has_microseconds(column)]})
    if finer:
        alternatives.append(
            {
                column.path: {"$in": [whole_milliseconds(moment) for moment in finer]},
                column.exact_path: {"$in": [microseconds(moment) for moment in finer]},
                "$and": [_has_microseconds(column)],
            }
        )
    return alternatives


def _datetimes_between(column: DateTimeMapping, span: Range) -> list[RawDocument]:
    by_date, by_microseconds = column.codec.between(span)
    limits = (("$gte", span.lower), ("$lte", span.upper))
    nearby = {operator: whole_milliseconds(moment) for operator, moment in limits if moment}
    exact = _has_microseconds(column)
    either = [
        {column.path: by_date, "$nor": [exact]},
        {column.exact_path: by_microseconds, "$and": [exact]},
    ]
    return [{column.path: nearby, "$or": either}]


def _has_microseconds(column: DateTimeMapping) -> RawDocument:
    date = {"$convert": {"input": f"${column.path}", "to": "long", "onError": None}}
    excess = {"$subtract": [f"${column.exact_path}", {"$multiply": [date, 1000]}]}
    return {
        column.exact_path: {"$exists": True},
        "$expr": {"$and": [{"$gt": [excess, 0]}, {"$lt": [excess, 1000]}]},
    }


def page_stages(
    mapping: CollectionMapping, sort: Sequence[Sort], start: int, limit: int | None
) -> list[RawDocument]:
    """The stages that order and cut a result. They may add keys that start with `_sort`."""
    computed: RawDocument = {}
    order: dict[str, int] = {}
    for number, key in enumerate([*sort, Sort(mapping.key.name)]):
        name, descending = key
        if count := mapping.schema.counts.get(name):
            computed[f"_sort_{number}"] = size(mapping.links[count.counted])
            order[f"_sort_{number}"] = -1 if descending else 1
            continue
        column = mapping.columns[name]
        value: Any = f"${column.path}"
        if column.implicit_default is not None and column is not mapping.key:
            is_absent = {"$eq": [{"$type": value}, "missing"]}
            value = {
                "$cond": [is_absent, {"$literal": column.encode(column.implicit_default)}, value]
            }
        paths = [column.path]
        if isinstance(column, DateTimeMapping):
            paths.append(column.exact_path)
        elif isinstance(key, DistanceSort):
            value = distance(value, key.origin)
        else:
            value = column.codec.sortable(value)
        if not descending and column is not mapping.key:  # MongoDB puts nulls first
            computed[f"_sort_null_{number}"] = {"$lte": [value, None]}
            order[f"_sort_null_{number}"] = 1
        if not isinstance(value, str):
            paths[0] = f"_sort_{number}"
            computed[paths[0]] = value
        for path in paths:
            order.setdefault(path, -1 if descending else 1)
        if column is mapping.key:
            break
    stages: list[RawDocument] = [{"$addFields": computed}] if computed else []
    stages.append({"$sort": order})
    if start:
        stages.append({"$skip": start})
    if limit is not None:
        stages.append({"$limit": limit})
    return stages
