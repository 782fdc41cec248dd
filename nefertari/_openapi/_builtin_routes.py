"""The operations of `/_health` and of polymorphic searches."""

from collections.abc import Iterator, Mapping
from typing import Any

from nefertari._endpoints._paths import template_of
from nefertari._http.representations import representations_of
from nefertari._openapi._components import Json
from nefertari._openapi._operation import Builders
from nefertari._openapi._responses import any_of, content, object_of, page
from nefertari._openapi._visibility import Grant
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
    variants = [page(any_of(*map(builders.models.document, schemas))), responses.count()]
    variants += [responses.aggregations()] if builders.parameters.has_aggregations(schemas) else []
    body = content(any_of(*variants), representations_of(builders.registry).by_type)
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
