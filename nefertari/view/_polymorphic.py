"""`GET /cities,countries`: one search across several indexed collections."""

from functools import partial
from typing import Any

from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari._core.settings import Setting, boolean
from nefertari._core.state import state_of
from nefertari._endpoints._exceptions import raise_translated
from nefertari._http.routes import allowed_methods, options_response, refuse_method
from nefertari._rendering.export import export
from nefertari._rendering.responses import data_response
from nefertari.acl._permissions import access_of
from nefertari.backend._collections import CollectionReader
from nefertari.errors import forbidden
from nefertari.errors._http_exceptions import JHTTPNotFound
from nefertari.schema import schema_of
from nefertari.view import _multi_model
from nefertari.view._endpoint_options import class_for_member
from nefertari.view._helpers import ESAggregator
from nefertari.view._pipeline import Pipeline

ENABLED = Setting("elasticsearch.enable_polymorphic_query", False, boolean)


class _Routes(dict[str, dict[str, Any]]):
    pass


def polymorphic_routes(registry: Any) -> dict[str, dict[str, Any]]:
    """By route name, the resources that can be searched together, each under its plural."""
    return state_of(registry, _Routes)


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
    groups = polymorphic_routes(config.registry)
    route = f"nefertari.polymorphic:{config.route_prefix or ''}"
    if route not in groups:
        groups[route] = {}
        config.add_route(route, "/{collections:[^/]*,[^/]*}")
        allowed_methods(config.registry)[route] = ("GET", "HEAD", "OPTIONS")
        add_view = partial(config.add_view, route_name=route, permission=NO_PERMISSION_REQUIRED)
        add_view(lambda request: _read(groups[route], request), request_method="GET")
        add_view(options_response, request_method="OPTIONS")
        add_view(refuse_method)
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
    # Each collection's own view and event handlers get their say on what it contributes.
    pipelines = [_start(resource, request) for resource in resources]
    first = pipelines[0].view
    members = [
        _multi_model.CollectionQuery(schema_of(view.Model), view._query_params, view._policy)
        for view in (pipeline.view for pipeline in pipelines)
    ]
    first._schemas = [member.schema for member in members]
    data: Any
    if (aggregator := ESAggregator(first)).is_asked:
        data = aggregator.aggregate(members)
    else:
        reader = CollectionReader(access.app, request)
        data = pipelines[0].present(_multi_model.read_many(reader, members))
    for pipeline in pipelines:
        data = pipeline.after(data)
    return data_response(request, data, first._json_encoder)


def _start(resource: Any, request: Any) -> Pipeline:
    context = access_of(request).acl_at(resource) or request.context
    view_class = class_for_member(request.registry, resource)
    pipeline = Pipeline(view_class, resource, context, request, is_polymorphic=True)
    try:
        pipeline.before()
    except Exception as error:
        raise_translated(error, request)
    return pipeline
