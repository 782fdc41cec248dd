"""The routes that are neither resources nor services: health, and searching several collections."""

from collections.abc import Iterator, Mapping
from typing import Any

from nefertari._endpoints._paths import template_of
from nefertari._http.representations import representations_of
from nefertari._openapi._answers import any_of, content, object_of, page
from nefertari._openapi._audience import Grant
from nefertari._openapi._components import Json
from nefertari._openapi._operation import Parts
from nefertari._plugins.health import ROUTE as HEALTH_ROUTE
from nefertari.schema import schema_of

_TEXT = {"type": "string"}


def health(parts: Parts) -> tuple[str, Json]:
    states = {"status": {**_TEXT, "enum": ["ok", "degraded", "down"]}, "database": _TEXT}
    schema = object_of({**states, "index": _TEXT}, *states)
    body = content(parts.components.schema("ApiHealth", schema.copy))
    return template_of(parts.registry, HEALTH_ROUTE), {
        "tags": ["health"],
        "summary": "Check the database and the index",
        "responses": {
            "200": parts.answers.answer("Both answer.", body),
            "503": parts.answers.answer("One of them does not.", body, "Retry-After"),
            **parts.answers.failures(["default"]),
        },
    }


def searches(parts: Parts, listable: Mapping[Any, Grant]) -> Iterator[tuple[str, Json, bool]]:
    """For each polymorphic route: its name, its operation, and whether that is public.

    `listable` has the resources that the caller may list.
    """
    for route, offered in getattr(parts.registry, "nefertari_polymorphic", {}).items():
        resources = {name: each for name, each in offered.items() if each in listable}
        if len(resources) > 1:
            is_public = sum(listable[each].is_public for each in resources.values()) > 1
            yield route, _search(parts, resources), is_public


def _search(parts: Parts, resources: Mapping[str, Any]) -> Json:
    schemas = list(dict.fromkeys(schema_of(resource.model) for resource in resources.values()))
    answers = parts.answers
    forms = [page(any_of(*map(parts.models.document, schemas))), answers.count()]
    forms += [answers.aggregations()] if parts.parameters.has_aggregations(schemas) else []
    body = content(any_of(*forms), representations_of(parts.registry).by_type)
    names = {"type": "array", "items": {**_TEXT, "enum": list(resources)}, "minItems": 2}
    collections = {"name": "collections", "in": "path", "required": True, "schema": names}
    return {
        "tags": ["search"],
        "summary": "Search several collections at once",
        "description": "It also takes the filters of each collection.",
        "parameters": [collections, *parts.parameters.reading(schemas)],
        "responses": {
            "200": answers.answer("A page of items, each with its `_type`.", body, "X-Index-Lag"),
            **answers.failures(["400", "403", "404", "503", "default"]),
        },
    }
