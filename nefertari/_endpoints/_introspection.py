"""Every endpoint of an app, described for the OpenAPI generator: `endpoints(registry)`."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyramid.interfaces import IRoutesMapper
from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari._endpoints._decorators import CustomAction, custom_actions, options_of
from nefertari._endpoints._media_types import FORMS
from nefertari._endpoints._options import EndpointOptions
from nefertari._endpoints._paths import placeholders_of, template_of
from nefertari._endpoints._service import Service, mounted_services
from nefertari._http.representations import JSON, representations_of
from nefertari.arguments._sources import IN_BODY

JsonSchema = dict[str, Any]


class Parameter(NamedTuple):
    """A declared input outside the body."""

    name: str
    #: "querystring", "header", "cookie" or "path".
    location: str
    required: bool
    schema: JsonSchema


@dataclass(frozen=True)
class Endpoint:
    """One method on one route. HEAD, and the OPTIONS that every route has, are left out."""

    registry: Any
    route_name: str
    method: str
    #: The docstring of the app's function or method, else the service's description.
    description: str
    #: None where no permission is checked.
    permission: str | None
    #: From a request to the context that holds the ACL; None where the root's applies.
    factory: Any
    options: EndpointOptions
    service: Service | None = None
    resource: Any = None
    #: The name of the view's method: "index", "show"... or a custom action's.
    action: str | None = None
    custom_action: CustomAction | None = None

    @property
    def path(self) -> str:
        """With the route prefix, and each placeholder as a bare `{name}`."""
        return template_of(self.registry, self.route_name)

    @property
    def placeholders(self) -> list[str]:
        return placeholders_of(self.registry, self.route_name)

    def parameters(self, iso: bool) -> list[Parameter]:
        """An argument with several locations is listed once, at the first."""
        found = [
            Parameter(each.name, place, each._required, each._json_schema(iso))
            for each in self.options.arguments or ()
            if (place := each._places(self.method)[0]) not in IN_BODY
        ]
        for location, reader in self.options.schemas_for(self.method).items():
            whole = reader.json_schema
            shared = {"$defs": whole["$defs"]} if "$defs" in whole else {}
            found += [
                Parameter(name, location, name in whole.get("required", ()), {**schema, **shared})
                for name, schema in reader.properties.items()
                if location != "body"
            ]
        return found

    def body_schema(self, iso: bool) -> JsonSchema | None:
        """What arguments and a schema declare of the body. A model's own fields are not in it."""
        reader = self.options.schemas_for(self.method).get("body")
        schema: JsonSchema = dict(reader.json_schema) if reader else {"type": "object"}
        arguments = self._body_arguments()
        if not arguments:
            return schema if reader else None
        properties = {each.name: each._json_schema(iso) for each in arguments}
        required = [each.name for each in arguments if each._required]
        schema["properties"] = {**schema.get("properties", {}), **properties}
        schema["required"] = list(dict.fromkeys([*schema.get("required", ()), *required]))
        return schema

    def _body_arguments(self) -> list[Any]:
        declared = self.options.arguments or ()
        return [each for each in declared if each._places(self.method)[0] in IN_BODY]

    def item_schema(self, iso: bool) -> JsonSchema | None:
        """One object in the endpoint's shape, or None if it has no shape."""
        return self.options.shape._group._json_schema(iso) if self.options.shape else None

    @property
    def envelope(self) -> str | None:
        """The key that the shape puts its result under. A collection's page keeps `data`."""
        return self.options.shape._envelope if self.options.shape else None

    @property
    def consumes(self) -> tuple[str, ...]:
        """The media types of the body. A function given as `content_type` cannot be asked."""
        if self.options.content_type and not callable(self.options.content_type):
            return self.options.content_type
        places = {each._places(self.method)[0] for each in self._body_arguments()}
        return FORMS[1:] if "file" in places else FORMS if "form" in places else (JSON, *FORMS)

    @property
    def produces(self) -> tuple[str, ...]:
        if self.options.accept and not callable(self.options.accept):
            return self.options.accept
        return tuple(representations_of(self.registry).by_type)


def endpoints(registry: Any) -> list[Endpoint]:
    """Those of resources, then those of services. Call it once the WSGI app is made."""
    resources = dict.fromkeys(registry._resources_map.values())
    return [
        *(found for resource in resources for found in _of_resource(registry, resource)),
        *_of_services(registry),
    ]


def _of_resource(registry: Any, resource: Any) -> Iterator[Endpoint]:
    view, custom = resource.view, custom_actions(resource.view)
    for (route_name, method), (name, permission) in resource.operations.items():
        if method == "OPTIONS" or not view._defines(name):
            continue
        function = getattr(view, name)
        is_own = not function.__module__.startswith("nefertari.")
        yield Endpoint(
            registry,
            route_name,
            method,
            (inspect.getdoc(function) or "") if is_own else "",
            permission if resource.auth else None,
            resource.make_acl if resource.auth or resource.factory else None,
            options_of(registry, view, name),
            resource=resource,
            action=name,
            custom_action=custom.get(name),
        )


def _of_services(registry: Any) -> Iterator[Endpoint]:
    for mounted in mounted_services(registry).values():
        service = mounted.service
        for route_name in mounted.route_names:
            for method, handler in service._handlers.items():
                permission = mounted.permission(method)
                yield Endpoint(
                    registry,
                    route_name,
                    method,
                    inspect.getdoc(handler.function) or service.description,
                    None if permission == NO_PERMISSION_REQUIRED else permission,
                    mounted.factory or _route_factory(registry, route_name),
                    handler.options.with_defaults(registry),
                    service=service,
                )


def _route_factory(registry: Any, route_name: str) -> Any:
    return registry.getUtility(IRoutesMapper).get_route(route_name).factory
