"""The paths, tags and components of one caller's document."""

import re
from typing import Any

from nefertari._endpoints._introspection import Endpoint, endpoints
from nefertari._endpoints._paths import template_of
from nefertari._openapi import _auth, _builtin_routes, _files, _requests
from nefertari._openapi._actions import describe_action
from nefertari._openapi._components import Json
from nefertari._openapi._model_schemas import docstring
from nefertari._openapi._operation import Builders, Operation, has_own_code, model_schema
from nefertari._openapi._operation_ids import operation_id, unique_ids
from nefertari._openapi._services import describe_custom_action, describe_service
from nefertari._openapi._visibility import Grant
from nefertari.view._polymorphic import polymorphic_routes

_CONDITIONAL = "Whether you may do this depends on the item."


def describe(request: Any, has_variants: bool) -> Json:
    return _DocumentBuilder(request, has_variants).build()


class _DocumentBuilder:
    """Builds one caller's document."""

    def __init__(self, request: Any, has_variants: bool) -> None:
        self.builders = Builders(request, has_variants)
        self.registry = request.registry
        self.schemes = _auth.security_schemes(self.registry)
        self.paths: dict[str, Json] = {}
        self.tags: dict[str, str] = {}
        #: Each path by its form without the placeholders' names. OpenAPI allows one of a form.
        self._paths_by_shape: dict[str, str] = {}

    def build(self) -> Json:
        known = endpoints(self.registry)
        search_routes = list(polymorphic_routes(self.registry))
        ids = unique_ids(
            [
                *map(operation_id, known),
                *(f"search_{route.partition(':')[2]}_collections" for route in search_routes),
                "run_batch",
                "get_health",
            ]
        )
        granted = [
            (endpoint, grant, name)
            for endpoint, name in zip(known, ids, strict=False)
            if (grant := self.builders.visibility.grant(endpoint)) is not None
        ]
        described = []
        for endpoint, grant, name in granted:
            operation = self._operation(endpoint, grant)
            self._add(endpoint.path, endpoint.method, name, operation, grant.is_public)
            described.append((endpoint, grant, name, operation))
        for endpoint, grant, name, show in described:  # last, since the app's own paths come first
            for field, operation in _files.downloads(self.builders, endpoint, show):
                path = f"{endpoint.path}/{field}"
                self._add(path, "GET", f"{name}_{field}_file", operation, grant.is_public)
        listable = {e.resource: grant for e, grant, _ in granted if e.action == "index"}
        for route, operation, is_public in _builtin_routes.searches(self.builders, listable):
            name = ids[len(known) + search_routes.index(route)]
            self._add(template_of(self.registry, route), "GET", name, operation, is_public)
        writes = [grant for e, grant, _ in granted if e.method != "GET" and _is_batchable(e)]
        if writes and _builtin_routes.lists_batch(self.builders):
            path, operation = _builtin_routes.batch(self.builders)
            self._add(path, "POST", ids[-2], operation, any(grant.is_public for grant in writes))
        path, operation = _builtin_routes.health(self.builders)
        self._add(path, "GET", ids[-1], operation, is_public=True)
        return self._assemble()

    def _add(self, path: str, method: str, name: str, operation: Json, is_public: bool) -> None:
        if self._paths_by_shape.setdefault(re.sub(r"\{\w+\}", "{}", path), path) != path:
            return
        if self.schemes and is_public:
            operation["security"] = [{}, *self._security]
        self.paths.setdefault(path, {}).setdefault(
            method.lower(), {"operationId": name, **operation}
        )
        self.tags.setdefault(operation["tags"][0], "")

    @property
    def _security(self) -> list[Json]:
        return [{name: []} for name in self.schemes]

    def _assemble(self) -> Json:
        sections = self.builders.components.sections
        components = {name: dict(sorted(sections[name].items())) for name in sorted(sections)}
        tags = [{"name": n, **({"description": t} if t else {})} for n, t in self.tags.items()]
        document: Json = {"tags": tags, "paths": self.paths, "components": components}
        if self.schemes:
            components["securitySchemes"] = self.schemes
            document["security"] = self._security
        return document

    def _operation(self, endpoint: Endpoint, grant: Grant) -> Json:
        builders = self.builders
        known = self._base_operation(endpoint)
        first, _, rest = endpoint.description.partition("\n\n")
        paragraphs = [rest, _CONDITIONAL if grant.is_conditional else ""]
        operation = {
            "tags": [self._tag(endpoint)],
            "summary": " ".join(first.split()) or known.summary,
            "description": "\n\n".join(filter(None, paragraphs)),
            "parameters": _requests.parameters(builders, endpoint, known),
            "requestBody": _requests.request_body(builders, endpoint, known),
            "responses": self._responses(endpoint, known),
            **self._extensions(endpoint),
            "x-nefertari-conditional": grant.is_conditional,
        }
        return {key: value for key, value in operation.items() if value}

    def _base_operation(self, endpoint: Endpoint) -> Operation:
        if endpoint.service is not None:
            return describe_service(self.builders, endpoint)
        if endpoint.custom_action is not None:
            return describe_custom_action(self.builders, endpoint)
        if _auth.is_auth_view(endpoint):
            return _auth.describe_auth_view(self.builders, endpoint)
        return describe_action(self.builders, endpoint)

    def _responses(self, endpoint: Endpoint, known: Operation) -> Json:
        responses = self.builders.responses
        statuses = {*known.errors, *(["403"] if endpoint.permission else [])}
        wire = self.builders.wire_format(endpoint)
        if wire and wire.challenge and "403" in statuses:
            known.responses["401"] = responses.challenge()
        if endpoint.options.error_handler is not None:
            statuses = set()  # the app writes those bodies
        elif not has_own_code(endpoint):
            return {**known.responses, **responses.errors([*sorted(statuses), "503", "default"])}
        other = responses.response("Any other status that the app gives, or an error.")
        return {**known.responses, **responses.errors(sorted(statuses)), "default": other}

    def _tag(self, endpoint: Endpoint) -> str:
        if service := endpoint.service:
            name, text = service.name, service.description
        elif _auth.is_auth_view(endpoint):
            name, text = "auth", ""
        else:
            resource = endpoint.resource
            name = resource.collection_name or resource.member_name
            is_own = not resource.view.__module__.startswith("nefertari.")
            text = docstring(resource.view) if is_own else ""
            text = text or (docstring(resource.model) if model_schema(resource) else "")
        self.tags[name] = self.tags.get(name) or text
        return name

    def _extensions(self, endpoint: Endpoint) -> Json:
        if _auth.is_auth_view(endpoint):
            return {"x-nefertari-action": _auth.auth_action(endpoint)[0]}
        schema = model_schema(endpoint.resource)
        return {"x-nefertari-action": endpoint.action, "x-nefertari-model": schema and schema.name}


def _is_batchable(endpoint: Endpoint) -> bool:
    return model_schema(endpoint.resource) is not None and not _auth.is_auth_view(endpoint)
