"""Model metadata for the scripts, limited to the fields that the caller may read or write."""

from typing import Any

from nefertari._core import json_codec
from nefertari._explorer._navigation import Navigation
from nefertari._openapi._model_schemas import takes_old_password
from nefertari.acl._visible_counts import is_lowered
from nefertari.acl._write_checks import is_exclusive
from nefertari.fields import (
    EmailField,
    Field,
    FileField,
    ForeignKeyField,
    Kind,
    Reference,
    Relationship,
    TextField,
)
from nefertari.query._search_text import semantic_fields
from nefertari.schema import Schema

#: The fields that name a row, best first.
_TITLES = (
    ("name",),
    ("full_name",),
    ("display_name",),
    ("first_name", "last_name"),  # before `title`, which for a person is "Dr" or a job
    ("title",),
    ("label",),
    ("username",),
    ("subject",),
)
#: The form control of each kind, by its name in assets/controls.js.
CONTROLS = {
    Kind.TEXT: "text",
    Kind.OBJECT_ID: "text",
    Kind.UUID: "text",
    Kind.INTEGER: "text",
    Kind.FLOAT: "text",
    Kind.DECIMAL: "text",
    Kind.INTERVAL: "text",
    Kind.BOOLEAN: "select",
    Kind.DATETIME: "picker",
    Kind.DATE: "picker",
    Kind.TIME: "picker",
    Kind.BINARY: "file",
    Kind.FILE: "upload",
    Kind.PICKLE: "json",
    Kind.DICT: "json",
    Kind.GEO_POINT: "point",
}
#: No field of the model, but a key of the body beside `password`.
_OLD_PASSWORD = {
    "name": "old_password",
    "help": "Needed to change your own password",
    "limits": {},
    **dict.fromkeys(("is_required", "readable", "on_create", "cleared_by_put"), False),
    "is_virtual": True,
}
_LIMITS = ("min_value", "max_value", "min_length", "max_length")


def describe_models(nav: Navigation, schemas: list[Schema], actions: set[str]) -> dict[str, Any]:
    """These models with their fields, and just enough of their neighbours to link to them."""
    described: dict[str, Any] = {}
    for schema in schemas:
        fields = _fields(nav, schema, actions)
        for field in fields:
            if (name := field.get("target")) and name not in described:
                described[name] = _summary(nav, schema.catalog.schemas[name])
        described[schema.name] = {**_summary(nav, schema), "fields": fields}
    return described


def _summary(nav: Navigation, schema: Schema) -> dict[str, Any]:
    semantic = semantic_fields(schema)
    outline = {
        "name": schema.name,
        "title_fields": _title_fields(nav, schema),
        "has_semantic_search": bool(semantic) and all(map(nav.access.may_read, semantic)),
    }
    home = nav.request.registry._model_collections.get(schema.name)
    if home is None or home.placeholders:
        return outline
    url = nav.path(home.collection_route)
    if not nav.permits("view" if home.auth else None, home.make_acl, {}):
        return outline
    return {
        **outline,
        "list_url": url if home.view._defines("index") else None,
        "item_url": url if home.view._defines("show") else None,
        "is_searchable": schema.is_indexed,
    }


def _title_fields(nav: Navigation, schema: Schema) -> list[str]:
    """The readable fields that name a row. None, where its key does that best."""
    readable = nav.access.readable(schema)
    texts = {n: f for n, f in schema.columns.items() if n in readable and _is_plain_text(f)}
    if usual := next((names for names in _TITLES if texts.keys() >= set(names)), None):
        return list(usual)
    short = {n: f for n, f in texts.items() if not (f.choices or isinstance(f, TextField))}
    guesses = [name for name in short if name.endswith(("_name", "_title"))]
    if not schema.pk.facts.is_text:
        guesses += [name for name, field in short.items() if field.unique or field.required]
    return guesses[:1]


def _is_plain_text(field: Field) -> bool:
    return field.facts.is_text and not field.many and not isinstance(field, Reference)


def _fields(nav: Navigation, schema: Schema, actions: set[str]) -> list[dict[str, Any]]:
    access, nothing = nav.access, frozenset[str]()
    readable = access.readable(schema) if "view" in actions else nothing
    on_create = access.writable(schema, is_new=True) if "create" in actions else nothing
    on_update = access.writable(schema) if {"update", "replace"} & actions else nothing
    on_create, on_update = on_create.difference(schema.counts), on_update.difference(schema.counts)
    cleared = schema.model.get_null_values()
    fields = [
        {
            **_field(nav, field),
            "readable": name in readable,
            "on_create": name in on_create and not (field.primary_key and field.is_generated),
            "on_update": name in on_update and not field.primary_key,
            "cleared_by_put": name in on_update and name in cleared,
        }
        for name, field in sorted(schema.all_fields.items(), key=lambda it: _display_order(it[1]))
        if name in readable or name in on_create or name in on_update
    ]
    if "password" in on_update and takes_old_password(access.app, schema):
        at = [field["name"] for field in fields].index("password")
        fields.insert(at + 1, {**fields[at], **_OLD_PASSWORD})
    return fields


def _display_order(field: Field) -> int:
    """The key first, and last what fills itself in, such as the timestamps of a mixin."""
    is_automatic = callable(field.options.get("default")) or "onupdate" in field.options
    return (
        -1
        if field.primary_key
        else int(is_automatic and field.facts.has_date and field.facts.has_time)
    )


def _field(nav: Navigation, field: Field) -> dict[str, Any]:
    iso, scalar = nav.access.app.iso_dates, field.scalar
    options = getattr(field, "item", field).options
    choices = [scalar.to_json(scalar.convert(choice), iso) for choice in field.choices]
    described = {
        "name": field.name,
        "kind": field.kind.value,
        "control": CONTROLS[field.kind],
        "is_text": field.facts.is_text,
        "is_number": field.facts.is_number,
        "has_date": field.facts.has_date,
        "has_time": field.facts.has_time,
        "many": field.many,
        "is_key": field.primary_key,
        "is_unique": field.unique or field.primary_key,
        "is_required": _is_required(field),
        "has_default": field.has_default or field.is_generated,
        "is_long": isinstance(field, TextField),
        "is_email": isinstance(scalar, EmailField),
        "is_hidden": field.name in field.schema.hidden,
        "is_queryable": field.is_queryable,
        "is_sortable": field.is_queryable and not field.many,
        "has_facet": not is_lowered(nav.access, field),
        "is_rounded": field.is_rounded(iso),
        "merges": field.merges,
        "scale": options.get("scale"),
        # As JSON text, which keeps every digit on the way to the script.
        "choices": json_codec.dumps(choices).decode() if choices else None,
        "help": str(field.options.get("help_text") or ""),
        "limits": {name: str(options[name]) for name in _LIMITS if options.get(name) is not None},
    }
    if isinstance(field, Reference):
        described.update(_reference(nav, field))
    if isinstance(field, FileField):
        described.update(content_types=field.content_types, max_size=field.max_size)
    return described


def _is_required(field: Field) -> bool:
    column = field.foreign_key if isinstance(field, Relationship) else None
    is_needed_column = column is not None and column.schema is field.schema and column.required
    return field.required or field.primary_key or is_needed_column


def _reference(nav: Navigation, field: Reference) -> dict[str, Any]:
    is_readable = field.name in nav.access.readable(field.schema)
    described: dict[str, Any] = {
        "owner": field.schema.name,
        "is_exclusive": is_exclusive(field),
        "is_expandable": is_readable and isinstance(field, Relationship),
    }
    if field.target_field is field.target.pk:
        described["target"] = field.target.name
    if nav.access.has_row_filter(field):
        described.update(is_sortable=False, may_hide=True)
    relationship = field.relationship if isinstance(field, ForeignKeyField) else None
    if relationship and relationship.name in nav.access.readable(field.schema):
        described["column_of"] = relationship.name
    return described
