"""Each field's usual Elasticsearch type."""

from collections.abc import Mapping
from typing import Any

from nefertari import fields
from nefertari.fields import Field
from nefertari.schema import Schema


def field_mapping(field: Field) -> dict[str, Any]:
    return {"type": "text"} if field.matches_words else dict(field.facts.es_mapping)


def types_map(id_type: Field) -> dict[type, dict[str, Any]]:
    """An engine's `TYPES_MAP`: the mapping of each field class that has one type of value."""
    classes = (getattr(fields, name) for name in fields.__all__)
    mapped = {kind: field_mapping(kind()) for kind in classes if hasattr(kind, "_kind")}
    del mapped[fields.ObjectIdText]
    return {**mapped, fields.IdField: field_mapping(id_type)}


def properties(
    schema: Schema, depth: int | None = None, overrides: Mapping[type, Any] | None = None
) -> dict[str, Any]:
    """The mapping of a model's documents. `overrides` maps field classes to their own."""
    depth = schema.nesting_depth if depth is None else depth
    mapped: dict[str, Any] = {"_pk": {"type": "keyword"}}
    for name, field in schema.shown.items():
        if depth > 0 and name in schema.nested:
            inner = properties(schema.nested[name].target, depth - 1, overrides)
            mapped[name] = {"type": "nested", "properties": inner}
        else:
            mapped[name] = (overrides or {}).get(type(field)) or field_mapping(field)
    return mapped
