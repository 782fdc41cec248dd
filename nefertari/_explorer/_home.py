"""The API's root, which lists its resources, and the page of interactive docs."""

from typing import Any

from pyramid.config import Configurator
from pyramid.response import Response
from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari import _openapi
from nefertari._core import json_codec
from nefertari._explorer._navigation import Navigation
from nefertari._explorer._routes import DOCS_ROUTE, HOME_ROUTE, registered_views, routes_of
from nefertari._explorer._template import page_response, wants_page
from nefertari._http.representations import JSON


def includeme(config: Any) -> None:
    _add(config, HOME_ROUTE, "/_explorer", _home)
    if _openapi.ENABLED(config.get_settings()):
        _add(config, DOCS_ROUTE, "/_explorer/docs", _docs)


def add_root_routes(registry: Any, own_prefix: str | None) -> None:
    """Serve each root that the app has left free, which is known only now."""
    config = Configurator(registry=registry, autocommit=True)
    routes = list(config.get_routes_mapper().get_routes())
    prefixes = [
        own_prefix,
        *(r.config.route_prefix for r in registry.nefertari.root_resource.children),
    ]
    roots = dict.fromkeys(f"/{(prefix or '').strip('/')}" for prefix in prefixes)
    own_root = next(iter(roots))
    for path in dict.fromkeys(form for root in roots for form in (root, root.rstrip("/") + "/")):
        is_taken = _traverses(registry) or any(route.match(path) is not None for route in routes)
        if not is_taken and "{" not in path:
            _add(config, f"{HOME_ROUTE}:{path}", path, _home)
    has_root = config.get_routes_mapper().get_route(f"{HOME_ROUTE}:{own_root}") is not None
    routes_of(registry).bind(registry, f"{HOME_ROUTE}:{own_root}" if has_root else HOME_ROUTE)


def _traverses(registry: Any) -> bool:
    """Whether a view that has no route may be the app's own front page."""
    return any(
        view["route_name"] is None and not view["name"] and not _is_for_errors(view["context"])
        for view in registered_views(registry)
    )


def _is_for_errors(context: Any) -> bool:
    is_exception = isinstance(context, type) and issubclass(context, BaseException)
    return is_exception or getattr(context, "__name__", "") == "IExceptionResponse"


def _add(config: Any, name: str, path: str, view: Any) -> None:
    config.add_route(name, path, request_method="GET")
    config.add_view(view, route_name=name, permission=NO_PERMISSION_REQUIRED)


def _home(request: Any) -> Response:
    nav = Navigation(request)
    if wants_page(request):
        return page_response(request, {**nav.layout(), "kind": "home", "search": nav.search()})
    listed = [
        {"name": link["name"], "url": request.host_url + link["url"]} for link in nav.resources
    ]
    openapi = request.route_url(_openapi.ROUTE) if nav.routes.has_openapi else None
    body = {"resources": listed, "openapi": openapi}
    return Response(json_codec.dumps(body), content_type=JSON, charset=None, vary=("Accept",))


def _docs(request: Any) -> Response:
    mount = request.application_url.removeprefix(request.host_url)
    return page_response(request, {**Navigation(request).layout(), "kind": "docs", "mount": mount})
