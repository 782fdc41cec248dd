"""The JSON Schema of one field, in a response, a body or a URL."""

import inspect
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from nefertari._openapi._components import Json
from nefertari.fields import Field, Invalid, Kind, ListField, Reference, TextField

_JSON_TYPES = (
    (bool, "boolean"),
    (int, "integer"),
    (float, "number"),
    (str, "string"),
    (NoneType, "null"),
)
_OF_THE_TYPE = ("type", "format", "enum", "contentEncoding")


def input_schema(field: Field, iso: bool) -> Json:
    """One value, or one item of a list, with the limits that input is held to."""
    schema = field.json_schema(iso)
    schema = schema["items"] if field.many else schema
    return {**schema, "format": field.openapi_format} if field.openapi_format else schema


def type_schema(field: Field, iso: bool) -> Json:
    """The same without the limits, which neither filters nor older rows are held to."""
    if field.kind in (Kind.FILE, Kind.GEO_POINT):
        return input_schema(field, iso) if field.many else field.json_schema(iso)
    kept = _OF_THE_TYPE if field.facts.is_text else (*_OF_THE_TYPE, "pattern")
    return {key: value for key, value in input_schema(field, iso).items() if key in kept}


def value_or_array(field: Field, one: Json) -> Json:
    return {"type": "array", "items": one} if field.many else one


def or_null(schema: Json) -> Json:
    if "anyOf" in schema:
        return {**schema, "anyOf": [*schema["anyOf"], {"type": "null"}]}
    if "type" not in schema:
        return schema
    choices = {"enum": [*schema["enum"], None]} if "enum" in schema else {}
    return {**schema, "type": [schema["type"], "null"], **choices}


def may_be_null(field: Field) -> bool:
    return not (field.required or field.primary_key)


def fixed_default(field: Field, iso: bool) -> Json:
    """The `default` keyword, unless the default is computed or is not a value of the field."""
    if not field.has_default or callable(field.options["default"]) or isinstance(field, Reference):
        return {}
    try:
        value = field.parse(field.default())
    except Invalid:
        return {}
    return {"default": field.to_json(value, iso)}


def of_result(method: Any) -> Json:
    """What a `@computed` method's annotation and docstring say of its value."""
    if method is None:
        return {}
    try:
        annotation = get_type_hints(method).get("return")
    except (NameError, TypeError):  # a name that only type checkers import
        annotation = None
    text = inspect.getdoc(method)
    return {**_of_type(annotation), **({"description": text} if text else {}), "readOnly": True}


def _of_type(annotation: Any) -> Json:
    origin, arguments = get_origin(annotation) or annotation, get_args(annotation)
    if origin in (Union, UnionType):
        return {"anyOf": [*map(_of_type, arguments)]}
    if origin is list:
        return {"type": "array", "items": _of_type(arguments[0]) if arguments else {}}
    if origin is dict:
        return {"type": "object", "additionalProperties": True}
    return next(({"type": name} for kind, name in _JSON_TYPES if origin is kind), {})


def annotations(field: Field) -> Json:
    """What JSON Schema cannot say: a date and a datetime may have one JSON form, for example."""
    found: Json = {"x-nefertari-kind": field.kind.value}
    if text := field.options.get("help_text"):
        found["description"] = str(text)
    flags = {
        "key": field.primary_key,
        "unique": field.unique,
        "multiline": isinstance(field.item if isinstance(field, ListField) else field, TextField),
    }
    return found | {f"x-nefertari-{name}": True for name, is_so in flags.items() if is_so}
