"""Adds a service's routes and views, and calls its functions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyramid.config import PHASE0_CONFIG
from pyramid.exceptions import ConfigurationError
from pyramid.renderers import render_to_response
from pyramid.response import Response
from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari._endpoints import _media_types, _result_tuples
from nefertari._endpoints._dispatch import serve_with
from nefertari._endpoints._exceptions import raise_translated
from nefertari._endpoints._options import EndpointOptions
from nefertari._endpoints._service import Handler, Service, mounted_services
from nefertari._endpoints._shapes import _with_named_rows
from nefertari._endpoints._validation import raise_errors, validate
from nefertari._http.cors import set_route_policy
from nefertari._http.representations import representations_of
from nefertari._http.routes import allowed_methods, options_response, refuse_method
from nefertari._rendering.presenter import Presenter
from nefertari._rendering.responses import data_response
from nefertari.acl import RootACL
from nefertari.acl._permissions import access_of
from nefertari.resource._routes import PERMISSION_BY_METHOD


@dataclass
class MountedService:
    """A service as one app serves it under one route prefix."""

    service: Service
    route_names: list[str]
    factory: Any
    auth: bool

    def permission(self, method: str) -> str | None:
        handler = self.service._handlers.get(method)
        if named := handler.permission if handler else self.service._permission:
            return named
        if self.auth:
            return PERMISSION_BY_METHOD[method]
        return NO_PERMISSION_REQUIRED if self.service._auth is False else None


def add_service(config: Any, service: Service | str) -> None:
    """Serve a service, under the current route prefix. Adding it there again does nothing."""
    added: Service = config.maybe_dotted(service)
    registry, prefix = config.registry, (config.route_prefix or "").strip("/")
    if (added, prefix) in mounted_services(registry):
        return
    root = registry.nefertari.root_resource
    auth = root.auth if added._auth is None else added._auth
    factory = config.maybe_dotted(added._factory or root.default_factory)
    if added._route:
        factory, names = None, [added._route]
    else:
        factory = factory or (RootACL if auth else None)
        is_repeated = any(known is added for known, _ in mounted_services(registry))
        name = f"{prefix}_{added.name}" if is_repeated else added.name
        names = [name, *(f"{name}:{number}" for number in range(2, len(added._paths) + 1))]
        for route_name, path in zip(names, added._paths, strict=True):
            config.add_route(route_name, path, factory=factory)
    mounted = mounted_services(registry)[added, prefix] = MountedService(
        added, names, factory, auth
    )
    # Later, because a scan may yet import modules that add functions to the service.
    config.action(None, _add_views, (config, mounted), order=PHASE0_CONFIG)


def _add_views(config: Any, mounted: MountedService) -> None:
    service, registry = mounted.service, config.registry
    if not service._handlers:
        raise ConfigurationError(f"{service!r} has no function for any method")
    views: dict[str, Any] = {"OPTIONS": options_response}
    for method, handler in service._handlers.items():
        views[method] = _FunctionView(registry, handler, config.package)
    allowed = tuple(sorted({*views, *(["HEAD"] if "GET" in views else [])}))
    for name in mounted.route_names:
        allowed_methods(registry)[name] = allowed
        if service._cors is not None:
            set_route_policy(registry, name, service._cors or None)
        for method, view in views.items():
            permission = mounted.permission(method)
            config.add_view(view, route_name=name, request_method=method, permission=permission)
        config.add_view(refuse_method, route_name=name, permission=NO_PERMISSION_REQUIRED)


class _FunctionView:
    def __init__(self, registry: Any, handler: Handler, package: Any) -> None:
        self.registry = registry
        self.handler = handler
        self.package = package

    @cached_property
    def options(self) -> EndpointOptions:
        # Not before the first request: an app may add defaults after it has committed.
        return self.handler.options.with_defaults(self.registry)

    @cached_property
    def function(self) -> Any:
        return self.options.decorate(self.handler.function)

    def __call__(self, context: Any, request: Any) -> Response:
        return serve_with(self.options, request, lambda: self._handle(request))

    def _handle(self, request: Any) -> Response:
        try:
            validate(self.options, request)
            result = self.function(request)
        except Exception as error:
            raise_translated(error, request)
        raise_errors(request)
        result = _result_tuples.unpack(request, result)
        if not self.handler.renderer:
            result = _media_types.verbatim(request, result)
        if not isinstance(result, Response):
            result = self._render(request, self._present(request, result))
        return _result_tuples.apply_status_and_headers(request, result)

    def _present(self, request: Any, result: Any) -> Any:
        presenter, shape = Presenter(access_of(request)), self.options.shape
        if hasattr(result, "_nefertari_meta"):  # a page of a collection
            data = presenter.present(result)
        else:
            data = presenter.convert(_with_named_rows(result) if shape else result)
        # A service's documents are often one level down: {"story": story, "others": [...]}.
        holders = [data, *data.values()] if isinstance(data, dict) else [data]
        items = [i for held in holders for i in (held if isinstance(held, list) else [held])]
        presenter.add_urls(items)
        if "_expand" in request.query_string and (names := request.GET.get("_expand")):
            presenter.expand(items, names)
        return data if shape is None else shape._of_presented(presenter, data)

    def _render(self, request: Any, data: Any) -> Response:
        chosen, renderer = _media_types.chosen_type(request), self.handler.renderer
        offered = tuple(representations_of(self.registry).by_type)
        if renderer and (chosen is None or chosen not in offered):
            return render_to_response(renderer, data, request, self.package, request.response)
        if chosen is None and request.environ.get("HTTP_ACCEPT", "*/*") not in ("*/*", *offered):
            _media_types.best_offer(request, offered)
        return data_response(request, data)
