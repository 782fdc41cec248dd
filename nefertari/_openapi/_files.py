"""What files add to the document: a form for each write, and a download for each field."""

from collections.abc import Iterator

from nefertari._endpoints._introspection import Endpoint
from nefertari._http.representations import JSON
from nefertari._openapi import _field_schemas
from nefertari._openapi._components import Json
from nefertari._openapi._operation import Builders, model_schema

_BYTES = {"type": "string", "format": "binary"}
_CONTENT = {"*/*": {"schema": _BYTES}}
_TEXT = {"type": "string"}
_TAG = {"headers": {"ETag": {"description": "The file's version.", "schema": _TEXT}}}
_CONDITIONS = ("Range", "If-Range", "If-None-Match")


def form(builders: Builders, endpoint: Endpoint, body: Json) -> Json | None:
    """The multipart form of a JSON body, if the caller may send a file in it."""
    schema = model_schema(endpoint.resource)
    if not (schema and schema.files and endpoint.action in ("create", "update", "replace")):
        return None
    body = builders.components.resolved(body)
    known = body.get("properties", {})
    files = {name: field for name, field in schema.files.items() if name in known}
    if not files:
        return None
    others = {name: value for name, value in known.items() if name not in files}
    as_json = {"type": "object", "properties": others}
    as_json["description"] = "The other fields as JSON, in place of a text part for each."
    properties = {**others, "_json": as_json}
    encoding = {"_json": {"contentType": JSON}}
    for name, field in files.items():
        notes = _field_schemas.annotations(field)
        limit = f"At most {field.max_size} bytes."
        notes["description"] = "\n\n".join(filter(None, [notes.get("description"), limit]))
        properties[name] = {**_BYTES, **notes}
        if field.content_types:
            encoding[name] = {"contentType": ", ".join(field.content_types)}
    # The others may be in `_json`.
    required = [name for name in body.get("required", ()) if name in files]
    described = {"type": "object", "properties": properties}
    return {
        "schema": described | ({"required": required} if required else {}),
        "encoding": encoding,
    }


def downloads(builders: Builders, endpoint: Endpoint, show: Json) -> Iterator[tuple[str, Json]]:
    """Each file that the caller may read, and its operation. `show` is that of the item."""
    schema, responses = model_schema(endpoint.resource), builders.responses
    if schema is None or endpoint.action != "show":
        return
    readable = builders.visibility.access.readable(schema)
    for name in (name for name in schema.files if name in readable and name in schema.shown):
        parameters = [each for each in show.get("parameters", ()) if each.get("in") == "path"]
        parameters += [{"name": n, "in": "header", "schema": _TEXT} for n in _CONDITIONS]
        errors = [*(["403"] if endpoint.permission else []), "404", "503", "default"]
        operation = {
            "tags": show["tags"],
            "summary": f"Download the {name} of the {endpoint.resource.member_name}",
            "parameters": parameters,
            "responses": {
                "200": responses.response("The file.", _CONTENT) | _TAG,
                "206": responses.response("The part that `Range` names.", _CONTENT) | _TAG,
                "304": responses.response("Unchanged.") | _TAG,
                **responses.errors(errors),
            },
        }
        yield name, operation
