"""Compiles a Query. Paths come from the model, and a value is only ever an operator's operand."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

from nefertari.backend._serialization import members
from nefertari.query import (
    And,
    Condition,
    Contains,
    Exists,
    In,
    Leaf,
    Not,
    Or,
    Range,
    Sort,
    StartsWith,
)
from nefertari_mongodb._codecs import (
    DecimalCodec,
    Operators,
    as_decimal,
    bounds,
    microseconds,
    nearest_decimal128,
    whole_milliseconds,
)
from nefertari_mongodb._mapping import CollectionMapping, DateTimeMapping, FieldMapping, RawDocument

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
    column = mapping.columns[where.field]
    alternatives = _alternatives(column, where)
    if any(
        _matches_default(where, value) for value in members(column.field, column.implicit_default)
    ):
        alternatives.append({column.path: {"$exists": False}})
    return _any(alternatives)


def _alternatives(column: FieldMapping, leaf: Leaf) -> list[RawDocument]:
    if isinstance(leaf, Exists):
        if column.field.many:
            return [{f"{column.path}.0": {"$exists": True}}]
        return [{column.path: {"$ne": None}}]
    if isinstance(leaf, StartsWith):
        return [_one_value(column, _prefix(leaf.text))]
    if isinstance(leaf, Contains):
        if len(leaf.text) <= _MAX_PATTERN_LENGTH:
            return [_one_value(column, {"$regex": re.escape(leaf.text)})]
        position = {"$indexOfBytes": ["$$this", {"$literal": leaf.text}]}
        return [_one_text(column, {"$gte": [position, 0]})]
    if isinstance(leaf, In):
        if isinstance(column, DateTimeMapping):
            return _datetimes_equal(column, leaf.values)
        return [_one_value(column, operators) for operators in column.codec.equal(leaf.values)]
    if not isinstance(leaf, Range):
        raise TypeError(f"Only an index can answer {leaf!r}")
    if isinstance(column, DateTimeMapping):
        return _datetimes_between(column, leaf)
    alternatives = [_one_value(column, operators) for operators in column.codec.between(leaf)]
    if isinstance(column.codec, DecimalCodec):
        limits = bounds(leaf, nearest_decimal128).items()
        tests = [{operator: [as_decimal("$$this"), bound]} for operator, bound in limits]
        alternatives.append(_one_text(column, {"$and": tests}))
    return alternatives


def _one_value(column: FieldMapping, operators: Operators) -> RawDocument:
    # Without $elemMatch, each operator could be satisfied by a different item.
    needs_one_item = column.field.many and len(operators) > 1
    return {column.path: {"$elemMatch": operators} if needs_one_item else operators}


def _one_text(column: FieldMapping, test: RawDocument) -> RawDocument:
    """An expression about `$$this` holds for one stored string."""
    value = f"${column.path}"
    items = {"$cond": [{"$isArray": value}, value, [value]]}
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


def _matches_default(leaf: Leaf, value: Any) -> bool:
    """Whether a field's default, which old documents lack, meets a condition."""
    if isinstance(leaf, In):
        return value in leaf.values
    if isinstance(leaf, StartsWith):
        return bool(value.startswith(leaf.text))
    if isinstance(leaf, Contains):
        return leaf.text in value
    if isinstance(leaf, Range):
        above = leaf.lower is None or value > leaf.lower
        below = leaf.upper is None or value < leaf.upper
        return (above or (leaf.include_lower and value == leaf.lower)) and (
            below or (leaf.include_upper and value == leaf.upper)
        )
    return True


def page_stages(
    mapping: CollectionMapping, sort: Sequence[Sort], start: int, limit: int | None
) -> list[RawDocument]:
    """The stages that order and cut a result. They may add keys that start with `_sort`."""
    computed: RawDocument = {}
    order: dict[str, int] = {}
    for number, (name, descending) in enumerate([*sort, Sort(mapping.key.name)]):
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
