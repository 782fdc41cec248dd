"""The context of a page: its kind, its models, and the actions that the caller may take."""

from collections.abc import Collection
from typing import Any

from pyramid.response import Response

from nefertari._core import json_codec
from nefertari._explorer._models import describe_models
from nefertari._explorer._navigation import Link, Navigation
from nefertari._rendering.presenter import PUBLIC_MAX_LIMIT
from nefertari.acl import CollectionACL
from nefertari.fields import Invalid
from nefertari.query._limits import MAX_FACET_VALUES, MAX_LIMIT
from nefertari.schema import Schema, schema_of
from nefertari.view import ModelView
from nefertari.view._helpers import AGGREGATIONS

_WRITES = {"POST": "create", "PATCH": "update", "PUT": "replace", "DELETE": "delete"}


def page_context(nav: Navigation, response: Response) -> dict[str, Any]:
    """What the scripts need in order to render the JSON `response` of this request."""
    route = nav.request.matched_route
    if route is not None and route.name in nav.routes.polymorphic:
        return _polymorphic_collection(nav, response)
    endpoint = nav.routes.pages.get(route.name) if route else None
    if endpoint is None or endpoint.resource is None:
        return {"kind": "other", "description": endpoint.description if endpoint else ""}
    resource = endpoint.resource
    context = {
        "trail": _breadcrumbs(nav, resource, endpoint.action),
        "description": endpoint.description,
    }
    if endpoint.action == "index":
        return {**context, **_collection(nav, resource, response)}
    if endpoint.action == "show":
        return {**context, **_item(nav, resource, response)}
    return {**context, "kind": "other"}


def _schemas(resources: list[Any]) -> list[Schema]:
    return [schema_of(each.model) for each in resources if hasattr(each.model, "__schema__")]


def _with_models(
    nav: Navigation, resources: list[Any], actions: set[str], row_actions: Collection[str] = ()
) -> dict[str, Any]:
    access, settings = nav.access, nav.access.app.settings
    schemas = _schemas(resources) if actions else []
    link = resources[0].parent_link if schemas and resources[0].view._check_parent else None
    return {
        "actions": sorted(actions),
        "types": [schema.name for schema in schemas],
        "row_actions": sorted(row_actions),
        "models": describe_models(nav, schemas, {*actions, *row_actions}),
        "max_limit": MAX_LIMIT(settings),
        "public_limit": PUBLIC_MAX_LIMIT(settings) if access.is_anonymous else None,
        "parent_field": link.child_field.name if link and link.child_field else None,
    }


def _permitted(nav: Navigation, resource: Any, methods: list[str], key: Any = None) -> set[str]:
    """The writes among these that the view has and the ACL grants; with a key, the row rule too."""
    request, granted = nav.request, set()
    context = getattr(request, "context", None)
    for method in methods if context is not None else ():
        action, permission = resource.operations[request.matched_route.name, method]
        if not resource.view._defines(action):
            continue
        if resource.auth and not request.has_permission(permission, context):
            continue
        if key is None or _row_allows(nav, resource, key, permission):
            granted.add(_WRITES[method])
    return granted


def _row_allows(nav: Navigation, resource: Any, key_text: str, permission: str) -> bool:
    access, schema = nav.access, schema_of(resource.model)
    try:
        key = schema.pk.convert(key_text)
    except Invalid:
        return True
    return bool(access.permitted(schema, [key], access.row_filter(schema, permission)))


def _may_list(nav: Navigation, resource: Any, response: Response) -> bool:
    """A collection with a bad query is shown too, so that the query can be mended."""
    if response.status_code != 400:
        return bool(response.status_code == 200)
    permission = "view" if resource.auth else None
    return nav.permits(permission, resource.make_acl, nav.request.matchdict)


def _listing(
    nav: Navigation, resources: list[Any], actions: set[str], row_actions: Collection[str] = ()
) -> dict[str, Any]:
    access, schemas = nav.access, _schemas(resources)
    is_searchable = bool(schemas) and all(schema.is_indexed for schema in schemas)
    return {
        **_with_models(nav, resources, actions, row_actions),
        "kind": "collection",
        "is_searchable": is_searchable,
        "has_aggregations": is_searchable and AGGREGATIONS(access.app.settings),
        "facet_size": MAX_FACET_VALUES(access.app.settings),
        "has_own_index": any(map(_has_own_index, resources)),
    }


def _collection(nav: Navigation, resource: Any, response: Response) -> dict[str, Any]:
    actions = set() if response.status_code == 404 else _permitted(nav, resource, ["POST"])
    if _may_list(nav, resource, response):
        actions.add("view")
    if not _lists_rows(nav, resource, response):
        return _listing(nav, [], actions)
    has_rows = "view" in actions and _schemas([resource])
    return _listing(nav, [resource], actions, _row_actions(nav, resource) if has_rows else ())


def _row_actions(nav: Navigation, resource: Any) -> list[str]:
    """What the caller may do to some rows of this collection, at their own URLs."""
    request, context = nav.request, getattr(nav.request, "context", None)
    item_acl = getattr(type(context), "item_acl", CollectionACL.item_acl)
    depends_on_row = item_acl is not CollectionACL.item_acl and not nav.access.is_anonymous
    return [
        action
        for action in ("update", "delete")
        if resource.view._defines(action)
        and (not resource.auth or depends_on_row or request.has_permission(action, context))
    ]


def _lists_rows(nav: Navigation, resource: Any, response: Response) -> bool:
    """A view may name a model and serve something else, such as one list field of it."""
    if nav.request.query_string or response.status_code != 200 or not _has_own_index(resource):
        return True
    body = _parsed(response)
    rows = body.get("data") if isinstance(body, dict) else None
    return isinstance(rows, list) and all(isinstance(row, dict) for row in rows)


def _has_own_index(resource: Any) -> bool:
    steps = ("index", "get_collection")
    return any(getattr(resource.view, step, None) is not getattr(ModelView, step) for step in steps)


def _parsed(response: Response) -> Any:
    try:
        return json_codec.loads(response.body.decode()) if response.status_code == 200 else None
    except ValueError:
        return None


def _polymorphic_collection(nav: Navigation, response: Response) -> dict[str, Any]:
    request = nav.request
    offered = nav.routes.polymorphic[request.matched_route.name]
    names = dict.fromkeys(name.strip() for name in request.matchdict["collections"].split(","))
    resources = [offered[name] for name in names if name in offered]
    if not resources or not all(_may_list(nav, each, response) for each in resources):
        return {"kind": "other"}
    return {**_listing(nav, resources, {"view"}), "is_mixed": True}


def _item(nav: Navigation, resource: Any, response: Response) -> dict[str, Any]:
    item = _parsed(response)
    is_absent = response.status_code == 404 or item == {"data": None}
    if resource.is_singular and is_absent:
        actions = _permitted(nav, resource, ["POST"])
        return {**_with_models(nav, [resource], actions), "kind": "vacancy"}
    if not isinstance(item, dict):
        return {"kind": "other"}
    is_row = any(item.get("_type") == schema.name for schema in _schemas([resource]))
    key = item.get("_pk") if is_row else None
    actions = {"view", *_permitted(nav, resource, ["PATCH", "PUT", "DELETE"], key)}
    children = _children(nav, resource)
    return {**_with_models(nav, [resource], actions), "kind": "item", "children": children}


def _children(nav: Navigation, resource: Any) -> list[Link]:
    """The resources and readable actions under this item."""
    own = nav.request.matchdict
    matchdict = {**own, resource.ancestor_id_name: own.get(resource.item_id_name)}
    links = []
    for endpoint in nav.routes.readable:
        action, other = endpoint.custom_action, endpoint.resource
        is_action = other is resource and action is not None and not action.on_collection
        is_child = (
            other and other.parent is resource and endpoint.route_name == other.collection_route
        )
        if (is_action or is_child) and matchdict.keys() >= set(endpoint.placeholders):
            link = nav.link(endpoint, {name: matchdict[name] for name in endpoint.placeholders})
            links += [{**link, "name": link["name"].rpartition("/")[2]}] if link else []
    return links


def _breadcrumbs(nav: Navigation, resource: Any, action: str | None) -> list[Link]:
    """The pages above this one. A step that has no page of its own has no URL."""
    request, steps = nav.request, []

    def add(name: str, owner: Any, step_action: str, **matchdict: Any) -> None:
        route = owner.action_route_map[step_action]
        known = {name: request.matchdict[name] for name in owner.placeholders}
        has_page = owner.view._defines(step_action)
        url = nav.path(route, **known, **matchdict) if has_page else None
        steps.append({"name": name, "url": url})

    for above in resource.ancestors:
        if above.is_singular:
            add(above.member_name, above, "show")
        else:
            key = request.matchdict[above.ancestor_id_name]
            add(above.collection_name, above, "index")
            add(key, above, "show", **{above.item_id_name: key})
    if action != "index" and not resource.is_singular:
        add(resource.collection_name, resource, "index")
    return steps
