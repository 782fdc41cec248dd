"""An operation's parameters and request body: the built-in ones merged with those declared."""

from typing import Any

from nefertari._endpoints._introspection import Endpoint
from nefertari._http.body import MERGE_PATCH, WITH_BODY
from nefertari._http.body_limit import MULTIPART
from nefertari._http.representations import JSON
from nefertari._openapi import _field_schemas, _files
from nefertari._openapi._components import Json
from nefertari._openapi._operation import Builders, Operation, model_schema
from nefertari._openapi._responses import list_of
from nefertari._openapi._wire_format import under
from nefertari._plugins import idempotency
from nefertari.acl import CollectionACL
from nefertari.view import ModelView
from nefertari.view._wrapping import WRITES

_SEGMENT = {"type": "string", "minLength": 1}


def parameters(builders: Builders, endpoint: Endpoint, operation: Operation) -> list[Json]:
    """Of two with one name, the declared one counts."""
    found = [_placeholder(endpoint, name) for name in endpoint.placeholders]
    for name, location, is_required, schema in endpoint.parameters(builders.iso):
        if location == "path" and name not in endpoint.placeholders:
            continue  # a service may have other paths that do have it
        declared = {"name": name, "in": "query" if location == "querystring" else location}
        declared |= {"description": schema["description"]} if "description" in schema else {}
        is_required = is_required or location == "path"
        found.append(
            {**declared, "required": is_required, "schema": builders.components.hoist(schema)}
        )
    by_name = {(each["name"], each["in"]): each for each in found}
    for each in [*operation.parameters, *_idempotency_key(builders, endpoint)]:
        resolved = builders.components.resolved(each)
        by_name.setdefault((resolved["name"], resolved["in"]), each)
    return list(by_name.values())


def _idempotency_key(builders: Builders, endpoint: Endpoint) -> list[Json]:
    is_replayable = getattr(endpoint.resource and endpoint.resource.view, "_is_replayable", True)
    is_on = idempotency.LIFETIME(builders.settings) and builders.registry.nefertari.catalog.schemas
    is_taken = endpoint.method in idempotency.WRITES and is_replayable and is_on
    return [builders.parameters.header(idempotency.KEY)] if is_taken else []


def _placeholder(endpoint: Endpoint, name: str) -> Json:
    parameter = {"name": name, "in": "path", "required": True, "schema": _SEGMENT}
    if (resource := endpoint.resource) is None:
        return parameter
    owners = {above.ancestor_id_name: above for above in resource.ancestors}
    if (owner := {resource.item_id_name: resource, **owners}.get(name)) is None:
        return parameter
    parameter["description"] = f"The key of the {owner.member_name}."
    schema = model_schema(owner)
    if schema and not schema.pk.facts.is_text and _takes_plain_keys(owner):
        parameter["schema"] = _field_schemas.type_schema(schema.pk, iso=True)
    return parameter


def _takes_plain_keys(resource: Any) -> bool:
    """An app's own code may look items up by something else, and a user may be called `self`."""
    translate = getattr(resource.factory, "item_db_id", None)
    if translate not in (None, CollectionACL.item_db_id) or hasattr(resource.model, "is_admin"):
        return False
    return translate is not None or getattr(resource.view, "get_key", None) is ModelView.get_key


def request_body(builders: Builders, endpoint: Endpoint, operation: Operation) -> Json | None:
    declared, schema = endpoint.body_schema(builders.iso), operation.body
    is_free = endpoint.service is not None or endpoint.custom_action is not None
    if declared is not None:
        schema = _merged(builders, schema, builders.components.hoist(declared))
        arguments = endpoint.options.arguments
        if arguments and arguments.strict and not endpoint.options.schemas:
            schema["additionalProperties"] = False
    elif is_free and endpoint.method in WITH_BODY:
        schema = {}
    if schema is None:
        return None
    is_required = not is_free or bool(builders.components.resolved(schema).get("required"))
    wire = builders.wire_format(endpoint) if endpoint.action in WRITES else None
    key, list_key = (wire.item_key, wire._list_key) if wire and wire.item_key else (None, None)
    bodies = {n: under(key if "json" in n else None, schema) for n in _media_types(endpoint)}
    if operation.max_batch is not None and JSON in bodies:
        several = {**list_of(schema), "maxItems": operation.max_batch}
        bodies[JSON] = {"anyOf": [bodies[JSON], under(list_key, several)]}
    if operation.merge_patch is not None and declared is None and list(bodies) == [JSON]:
        bodies[MERGE_PATCH] = under(key, operation.merge_patch)
    content = {name: {"schema": body} for name, body in bodies.items()}
    if MULTIPART in endpoint.consumes and (form := _files.form(builders, endpoint, schema)):
        content[MULTIPART] = form
    return {"required": is_required, "content": content}


def _media_types(endpoint: Endpoint) -> tuple[str, ...]:
    """Forms are listed only where they are asked for: generators make a client for each type."""
    takes_json = JSON in endpoint.consumes
    return (JSON,) if takes_json and not endpoint.options.content_type else endpoint.consumes


def _merged(builders: Builders, known: Json | None, declared: Json) -> Json:
    if known is None:
        return declared
    known, declared = builders.components.resolved(known), builders.components.resolved(declared)
    required = [*known.get("required", ()), *declared.get("required", ())]
    return {
        **known,
        "properties": {**known.get("properties", {}), **declared.get("properties", {})},
        "required": list(dict.fromkeys(required)),
    }
