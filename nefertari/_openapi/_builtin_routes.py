"""The operations of `/_health`, of `/_batch` and of polymorphic searches."""

from collections.abc import Iterator, Mapping
from typing import Any

from nefertari._core.defaults import V1_1
from nefertari._endpoints._paths import template_of
from nefertari._http.representations import JSON, representations_of
from nefertari._openapi._components import Json
from nefertari._openapi._operation import Builders
from nefertari._openapi._responses import any_of, content, list_of, listing, object_of, page
from nefertari._openapi._visibility import Grant
from nefertari._plugins import batch as batches
from nefertari._plugins import idempotency
from nefertari._plugins.health import ROUTE as HEALTH_ROUTE
from nefertari.schema import schema_of
from nefertari.view._polymorphic import polymorphic_routes

_TEXT = {"type": "string"}


def health(builders: Builders) -> tuple[str, Json]:
    states = {"status": {**_TEXT, "enum": ["ok", "degraded", "down"]}, "database": _TEXT}
    schema = object_of({**states, "index": _TEXT}, *states)
    body = content(builders.components.schema("ApiHealth", schema.copy))
    return template_of(builders.registry, HEALTH_ROUTE), {
        "tags": ["health"],
        "summary": "Check the database and the index",
        "responses": {
            "200": builders.responses.response("Both answer.", body),
            "503": builders.responses.response("One of them does not.", body, "Retry-After"),
            **builders.responses.errors(["default"]),
        },
    }


def lists_batch(builders: Builders) -> bool:
    """An app with the 1.0 defaults keeps the operations that it had, until it sets the limit."""
    settings, limit = builders.settings, batches.MAX_REQUESTS
    is_wanted = builders.registry.nefertari.defaults >= V1_1 or limit.name in settings
    return is_wanted and limit(settings) > 0


def batch(builders: Builders) -> tuple[str, Json]:
    def strings(*names: str) -> Json:
        return {**object_of(dict.fromkeys(names, _TEXT)), "additionalProperties": False}

    # Many tools would take a property named `$ref` for a reference of the document's own.
    reference = {"type": "object", "description": 'Such as `{"$ref": "0._self"}`.'}
    members = {
        "method": {**_TEXT, "enum": list(batches.METHODS)},
        "path": any_of({**_TEXT, "description": "With any query."}, reference),
        "body": {"description": 'In it, `{"$ref": "0.id"}` is a value from an earlier answer.'},
        "headers": strings(*batches.HEADERS),
    }
    entry = {**object_of(members, "method", "path"), "additionalProperties": False}
    answer = {"status": {"type": "integer"}, "headers": strings("Location", "ETag"), "body": {}}
    named, responses = builders.components.schema, builders.responses
    requests = list_of(named("ApiBatchRequest", entry.copy))
    answers = named("ApiBatchAnswers", lambda: listing(object_of(answer, "status", "headers")))
    headers = ["Prefer", *([idempotency.KEY] if idempotency.LIFETIME(builders.settings) else [])]
    return template_of(builders.registry, batches.ROUTE), {
        "tags": ["batch"],
        "summary": "Run several requests in one transaction",
        "description": "The first that fails gives its status and `position`, and undoes the rest.",
        "parameters": [*map(builders.parameters.header, headers)],
        "requestBody": {
            "required": True,
            "content": content({**requests, "maxItems": batches.MAX_REQUESTS(builders.settings)}),
        },
        "responses": {
            "200": responses.response("Each answer.", content(answers), "Preference-Applied"),
            **responses.errors(["400", "403", "404", "409", "503", "default"]),
        },
    }


def searches(builders: Builders, listable: Mapping[Any, Grant]) -> Iterator[tuple[str, Json, bool]]:
    """For each polymorphic route: its name, its operation, and whether that is public.

    `listable` has the resources that the caller may list.
    """
    for route, offered in polymorphic_routes(builders.registry).items():
        resources = {name: each for name, each in offered.items() if each in listable}
        if len(resources) > 1:
            is_public = sum(listable[each].is_public for each in resources.values()) > 1
            yield route, _search(builders, resources), is_public


def _search(builders: Builders, resources: Mapping[str, Any]) -> Json:
    schemas = list(dict.fromkeys(schema_of(resource.model) for resource in resources.values()))
    responses = builders.responses
    variants = [page(any_of(*map(builders.models.document, schemas)))]
    variants += [responses.count()] if builders.has_variants else []
    variants += [responses.aggregations()] if builders.parameters.has_aggregations(schemas) else []
    media_types = representations_of(builders.registry).by_type if builders.has_variants else [JSON]
    body = content(any_of(*variants), media_types)
    names = {"type": "array", "items": {**_TEXT, "enum": list(resources)}, "minItems": 2}
    collections = {"name": "collections", "in": "path", "required": True, "schema": names}
    return {
        "tags": ["search"],
        "summary": "Search several collections at once",
        "description": "It also takes the filters of each collection.",
        "parameters": [collections, *builders.parameters.listing(schemas)],
        "responses": {
            "200": responses.response(
                "A page of items, each with its `_type`.", body, "X-Index-Lag"
            ),
            **responses.errors(["400", "403", "404", "503", "default"]),
        },
    }
