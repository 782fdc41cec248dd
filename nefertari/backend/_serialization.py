"""Serialization: from records to the JSON form that responses and indexes share.

A *document* is a model instance, a *record* is a row's values in their Python types, and a
*serialized row* has the shown fields, `_type` and `_pk`, with nested relationships embedded. Its
dates are exact ISO text and its decimals are Decimal; `format_values` adapts both for a response.
"""

import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeAlias

import orjson

from nefertari._core import json_codec
from nefertari._core.context import current_request
from nefertari.backend._row_policy import exempt_from_rules
from nefertari.backend._store import Reader
from nefertari.fields import Relationship
from nefertari.schema import Key, Record, Schema, per_schema

SerializedRow: TypeAlias = dict[str, Any]


def embed(reader: Reader, schema: Schema, records: list[Record], depth: int | None = None) -> None:
    """Replace the keys of nested relationships with records, in one fetch per relationship."""
    depth = schema.nesting_depth if depth is None else depth
    if depth < 1 or not records:
        return
    for name, field in schema.nested.items():
        keys = {key for record in records for key in members(field, record[name])}
        related = reader.fetch(field.target, keys) if keys else []
        embed(reader, field.target, related, depth - 1)
        by_key = {record[field.target.pk.name]: record for record in related}
        for record in records:
            found = [by_key[key] for key in members(field, record[name]) if key in by_key]
            record[name] = found if field.many else next(iter(found), None)


def members(field: Any, value: Any) -> Iterable[Any]:
    """A field's values as a sequence, whether it holds one or many."""
    if value is None:
        return ()
    return value if field.many else (value,)


def serialize_records(reader: Reader, schema: Schema, records: list[Record]) -> list[SerializedRow]:
    """Serialize these records, after embedding their nested rows in place."""
    embed(reader, schema, records)
    serialize = get_serializer(schema, schema.nesting_depth)
    rows = [serialize(record) for record in records]
    if schema.has_custom_serializer:
        with exempt_from_rules(writes=False):  # an index keeps the result for every caller
            _apply_custom_serializer(reader, schema, records, rows)
    return rows


def serialize_record(schema: Schema, record: Record) -> SerializedRow:
    """Serialize a record that has its nested rows, for a model with no custom serializer."""
    return get_serializer(schema, schema.nesting_depth)(record)


def fetch_serialized(reader: Reader, schema: Schema, keys: Collection[Key]) -> list[SerializedRow]:
    """The serialized rows of those keys that exist, in the keys' order."""
    by_key = {record[schema.pk.name]: record for record in reader.fetch(schema, keys)}
    unique = list(by_key.values())
    rows = dict(zip(by_key, serialize_records(reader, schema, unique), strict=True))
    return [dict(rows[key]) for key in keys if key in rows]


def dump_source(row: SerializedRow) -> bytes:
    """A serialized row as an index stores it. Decimals are strings, which no JSON reader rounds."""
    return orjson.dumps(row, default=_source_value)


def _source_value(value: Any) -> Any:
    return (
        json_codec.format_decimal(value)
        if hasattr(value, "as_tuple")
        else json_codec.plain(value, True)
    )


@per_schema
def get_serializer(schema: Schema, depth: int) -> Callable[[Record], SerializedRow]:
    names = tuple(name for name in schema.shown if name not in schema.counts)
    counts = [(n, f.relationship.name) for n, f in schema.counts.items() if n in schema.shown]
    nested = schema.nested if depth > 0 else {}
    conversions = [
        (name, _embedder(nested[name], depth) if name in nested else field.to_json)
        for name, field in schema.shown.items()
        if name in nested or not field.is_json_native
    ]
    type_name, key_name, key_text = schema.name, schema.pk.name, schema.key_text

    def serialize(record: Record) -> SerializedRow:
        row = {name: record[name] for name in names}
        for name, convert in conversions:
            if (value := row[name]) is not None:
                row[name] = convert(value, True)
        for name, counted in counts:
            row[name] = len(record[counted])
        row["_type"] = type_name
        row["_pk"] = key_text(record[key_name])
        return row

    return serialize


def _embedder(field: Relationship, depth: int) -> Callable[[Any, bool], Any]:
    serialize = get_serializer(field.target, depth - 1)
    if field.many:
        return lambda records, iso: [serialize(record) for record in records]
    return lambda record, iso: serialize(record)


def call_json_method(value: Any) -> Any:
    """What `__json__` gives. Pyramid's convention passes it the request; TurboGears' does not."""
    takes_request = bool(inspect.signature(value.__json__).parameters)
    return value.__json__(current_request()) if takes_request else value.__json__()


def _apply_custom_serializer(
    reader: Reader, schema: Schema, records: list[Record], rows: list[SerializedRow]
) -> None:
    key_name = schema.pk.name
    loaded = reader.load(schema, [record[key_name] for record in records])
    by_key = {getattr(document, key_name): document for document in loaded}
    for record, row in zip(records, rows, strict=True):
        if (document := by_key.get(record[key_name])) is None:
            continue
        own = {"_type": row["_type"], "_pk": row["_pk"]}
        data = call_json_method(document) if hasattr(document, "__json__") else document.to_dict()
        for name, value in data.items():
            if (name in schema.relationships or name in schema.counts) and name in row:
                own[name] = row[name]
            elif name in schema.shown or name not in schema.fields:
                own[name] = value
        row.clear()
        row.update(orjson.loads(dump_source(own)))
