"""A model as one caller knows it: the fields that they may read or send, and nothing else."""

from typing import Any

from nefertari._core import json_codec
from nefertari._explorer._visit import Visit
from nefertari.fields import Field, ForeignKeyField, Kind, Reference, Relationship, TextField
from nefertari.schema import Schema

_TITLE_NAMES = ("name", "title", "label", "username", "subject")
#: Kinds whose JSON form, in the style of 0.7, drops fractions of a second.
_WITH_FRACTIONS = (Kind.DATETIME, Kind.TIME, Kind.INTERVAL)
_LIMITS = ("min_value", "max_value", "min_length", "max_length")


def describe_models(visit: Visit, schemas: list[Schema], actions: set[str]) -> dict[str, Any]:
    """These models with their fields, and just enough of their neighbours to link to them."""
    described: dict[str, Any] = {}
    for schema in schemas:
        fields = _fields(visit, schema, actions)
        for field in fields:
            if (name := field.get("target")) and name not in described:
                described[name] = _outline(visit, schema.catalog.schemas[name])
        described[schema.name] = {**_outline(visit, schema), "fields": fields}
    return described


def _outline(visit: Visit, schema: Schema) -> dict[str, Any]:
    readable = visit.access.readable(schema)
    titles = [
        name
        for name in _TITLE_NAMES
        if name in readable and (field := schema.columns.get(name)) and _is_plain_text(field)
    ]
    outline = {"name": schema.name, "title_field": next(iter(titles), None)}
    home = visit.request.registry._model_collections.get(schema.name)
    if home is None or home.placeholders:
        return outline
    url = visit.path(home.collection_route)
    if not visit.permits("view" if home.auth else None, home.make_acl, {}):
        return outline
    return {
        **outline,
        "list_url": url if home.view._defines("index") else None,
        "item_url": url if home.view._defines("show") else None,
        "is_searchable": schema.is_indexed,
    }


def _is_plain_text(field: Field) -> bool:
    return field.kind is Kind.TEXT and not field.many and not isinstance(field, Reference)


def _fields(visit: Visit, schema: Schema, actions: set[str]) -> list[dict[str, Any]]:
    access, nothing = visit.access, frozenset[str]()
    readable = access.readable(schema) if "view" in actions else nothing
    on_create = access.writable(schema, is_new=True) if "create" in actions else nothing
    on_update = access.writable(schema) if {"update", "replace"} & actions else nothing
    cleared = schema.model.get_null_values()
    return [
        {
            **_field(visit, field),
            "readable": name in readable,
            "on_create": name in on_create and not (field.primary_key and field.is_generated),
            "on_update": name in on_update and not field.primary_key,
            "cleared_by_put": name in on_update and name in cleared,
        }
        for name, field in sorted(schema.fields.items(), key=lambda pair: _rank(pair[1]))
        if name in readable or name in on_create or name in on_update
    ]


def _rank(field: Field) -> int:
    """The key first, and last what fills itself in, such as the timestamps of a mixin."""
    is_automatic = callable(field.options.get("default")) or "onupdate" in field.options
    return -1 if field.primary_key else int(is_automatic and field.kind is Kind.DATETIME)


def _field(visit: Visit, field: Field) -> dict[str, Any]:
    iso, scalar = visit.access.app.iso_dates, field.scalar
    options = getattr(field, "item", field).options
    choices = [scalar.to_json(scalar.convert(choice), iso) for choice in field.choices]
    described = {
        "name": field.name,
        "kind": field.kind.value,
        "many": field.many,
        "is_key": field.primary_key,
        "is_unique": field.unique or field.primary_key,
        "is_required": _is_required(field),
        "has_default": field.has_default or field.is_generated,
        "is_long": isinstance(field, TextField),
        "is_hidden": field.name in field.schema.hidden,
        "is_queryable": field.is_queryable,
        "is_sortable": field.is_queryable and not field.many,
        "is_rounded": field.kind is Kind.PICKLE or (field.kind in _WITH_FRACTIONS and not iso),
        "merges": (not field.many and field.kind is Kind.DICT) or getattr(field, "merges", False),
        # As JSON text, which keeps every digit on the way to the script.
        "choices": json_codec.dumps(choices).decode() if choices else None,
        "help": str(field.options.get("help_text") or ""),
        "limits": {name: str(options[name]) for name in _LIMITS if options.get(name) is not None},
    }
    if isinstance(field, Reference):
        described.update(_reference(visit, field))
    return described


def _is_required(field: Field) -> bool:
    column = field.foreign_key if isinstance(field, Relationship) else None
    is_needed_column = column is not None and column.schema is field.schema and column.required
    return field.required or field.primary_key or is_needed_column


def _reference(visit: Visit, field: Reference) -> dict[str, Any]:
    described: dict[str, Any] = {}
    if field.target_field is field.target.pk:
        described["target"] = field.target.name
    if visit.access.has_row_filter(field):
        described["is_sortable"] = False
    relationship = field.relationship if isinstance(field, ForeignKeyField) else None
    if relationship and relationship.name in visit.access.readable(field.schema):
        described["column_of"] = relationship.name
    return described
