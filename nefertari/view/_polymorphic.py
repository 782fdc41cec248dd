"""`GET /cities,countries`: one search across several indexed collections."""

from functools import partial
from typing import Any

from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari._core.settings import Setting, boolean
from nefertari._rendering.export import export
from nefertari._rendering.responses import data_response
from nefertari.acl._permissions import access_of
from nefertari.errors import forbidden
from nefertari.errors._http_exceptions import JHTTPNotFound
from nefertari.view import _multi_model, _pipeline
from nefertari.view._helpers import ESAggregator, options_response

ENABLED = Setting("elasticsearch.enable_polymorphic_query", False, boolean)


def includeme(config: Any) -> None:
    """The same as switching the setting on. Include it before adding resources."""
    config.add_settings({ENABLED.name: "true"})
    config.include("nefertari")


def offer(resource: Any) -> None:
    """Let a root-level collection be named beside the others under its route prefix."""
    config = resource.config
    is_indexed = getattr(resource.model, "_index_enabled", False)
    if not (ENABLED(config.get_settings()) and is_indexed and resource.view._defines("index")):
        return
    groups = vars(config.registry).setdefault("nefertari_polymorphic", {})
    route = f"nefertari.polymorphic:{config.route_prefix or ''}"
    if route not in groups:
        groups[route] = {}
        config.add_route(route, "/{collections:[^/]*,[^/]*}")
        config.registry.nefertari_route_methods[route] = ("GET", "HEAD", "OPTIONS")
        add_view = partial(config.add_view, route_name=route, permission=NO_PERMISSION_REQUIRED)
        add_view(lambda request: _read(groups[route], request), request_method="GET")
        add_view(options_response, request_method="OPTIONS")
        add_view(_pipeline.refuse_method)
    groups[route][resource.collection_name] = resource


def _read(offered: dict[str, Any], request: Any) -> Any:
    names = dict.fromkeys(name.strip() for name in request.matchdict["collections"].split(","))
    resources = [offered[name] for name in names if name in offered]
    if not resources:
        raise JHTTPNotFound("None of these is a searchable collection")
    access = access_of(request)
    for resource in resources:
        if resource.auth and not request.has_permission("view", access.acl_at(resource)):
            raise forbidden(f"Not enough permissions to view {resource.collection_name}")
    if rows := export(request, is_polymorphic=True):
        return rows

    request.action = "index"
    with _pipeline.translate_input_errors():
        # Each collection's own view and Before handlers get their say on what it contributes.
        views = [_member_view(resource, request) for resource in resources]
        members = [
            _multi_model.CollectionQuery(v._policy.schema, v._query_params, v._policy)
            for v in views
        ]
        first = views[0]
        first._schemas = [member.schema for member in members]
        aggregator = ESAggregator(first)
        result = (
            aggregator.aggregate(members)
            if aggregator.is_asked
            else _multi_model.read_many(members)
        )
    for view in views:
        if view is first:
            view._response = result if aggregator.is_asked else _pipeline.after_calls(view, result)
        else:
            view._response = first._response
        _pipeline.fire_after(view)
        first._response = view._response
    return data_response(request, first._response, first._json_encoder)


def _member_view(resource: Any, request: Any) -> Any:
    context = access_of(request).acl_at(resource) or request.context
    view = _pipeline.make_view(resource.view, resource, context, request, _is_polymorphic=True)
    _pipeline.fire_before(view)
    return view
