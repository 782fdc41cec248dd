"""A resource's routes, and the view of each method on them."""

import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from pyramid.exceptions import ConfigurationError
from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari._endpoints._decorators import custom_actions
from nefertari._http.routes import allowed_methods, refuse_method
from nefertari.acl._permissions import access_of
from nefertari.errors._http_exceptions import JHTTPNotFound
from nefertari.view import _polymorphic
from nefertari.view._parents import find_child

if TYPE_CHECKING:
    from nefertari.resource import Resource

_COLLECTION = {
    "GET": "index",
    "POST": "create",
    "PATCH": "update_many",
    "PUT": "update_many",
    "DELETE": "delete_many",
    "OPTIONS": "collection_options",
}
_ITEM = {
    "GET": "show",
    "PATCH": "update",
    "PUT": "replace",
    "DELETE": "delete",
    "OPTIONS": "item_options",
}
_SINGULAR = {**_ITEM, "POST": "create"}

PERMISSION_BY_METHOD = {
    "GET": "view",
    "POST": "create",
    "PATCH": "update",
    "PUT": "update",
    "DELETE": "delete",
    "OPTIONS": "options",
}
#: The permission that each action needs.
PERMISSIONS = {
    action: PERMISSION_BY_METHOD[method]
    for actions in (_COLLECTION, _ITEM)
    for method, action in actions.items()
}
ACTIONS = list(PERMISSIONS)

_PLACEHOLDER = re.compile(r"\{(\w+)")


def add_resource_routes(
    config: Any, view: Any, member_name: str, collection_name: str, **kw: Any
) -> dict[str, str]:
    """Add a root-level resource. Returns the route name of each action."""
    root: Resource = config.get_root_resource()
    return root.add(member_name, collection_name or "", view=view, **kw).action_route_map


def mount(resource: "Resource", traverse: str | None = None, **view_options: Any) -> None:
    config = resource.config
    path = _path(resource)
    route_prefix = (config.route_prefix or "").strip("/")
    resource.path = f"/{route_prefix}{path}" if route_prefix else path
    resource.placeholders = tuple(_PLACEHOLDER.findall(resource.path))
    if resource.item_id_name in resource.placeholders:
        resource.item_id_name = resource.ancestor_id_name
    own = () if resource.is_singular else (resource.item_id_name,)
    if len({*resource.placeholders, *own}) < len(resource.placeholders) + len(own):
        raise ConfigurationError(f"Resource {resource.uid!r} repeats a placeholder: set id_name=")

    stem = _name_stem(resource, route_prefix)
    item_route = stem + resource.member_name
    if resource.is_singular:
        resource.collection_route = item_route
        factory = _acl_factory(resource)
        _add_route(resource, item_route, path, _SINGULAR, factory, view_options)
        _add_actions(resource, item_route, path, False, factory, view_options)
        return
    suffix = "_collection" if resource.collection_name == resource.member_name else ""
    resource.collection_route = stem + resource.collection_name + suffix
    factory = _acl_factory(resource)
    _add_route(resource, resource.collection_route, path, _COLLECTION, factory, view_options)
    # Before the item's route, which would take the action's name for a key.
    _add_actions(resource, resource.collection_route, path, True, factory, view_options)
    if factory is not None and traverse is None:
        factory = _item_factory(resource, factory)
    item_path = f"{path}/{{{resource.item_id_name}}}"
    _add_route(resource, item_route, item_path, _ITEM, factory, view_options, traverse)
    _add_actions(resource, item_route, item_path, False, factory, view_options, traverse)
    if not resource.ancestors and not resource.prefix:
        _polymorphic.offer(resource)


def _path(resource: "Resource") -> str:
    segments = []
    for ancestor in resource.ancestors:
        segments.append(ancestor.prefix)
        if ancestor.is_singular:
            segments.append(ancestor.member_name)
        else:
            segments += [ancestor.collection_name, f"{{{ancestor.ancestor_id_name}}}"]
    segments += [resource.prefix, resource.collection_name or resource.member_name]
    return "/" + "/".join(segment.strip("/") for segment in segments if segment)


def _name_stem(resource: "Resource", route_prefix: str) -> str:
    names = [ancestor.member_name for ancestor in resource.ancestors]
    if resource.prefix:
        names.insert(1 if names else 0, resource.prefix)
    if resource.ancestors and resource.ancestors[0].prefix:
        names.insert(0, resource.ancestors[0].prefix)
    stem = "_".join(names) + ":" if names else ""
    return f"{route_prefix}_{stem}" if route_prefix else stem


def _acl_factory(resource: "Resource") -> Callable[[Any], Any] | None:
    if resource.factory is None and not resource.auth:
        return None
    return lambda request: access_of(request).acl_at(resource) or resource.make_acl(request)


def _item_factory(resource: "Resource", acl_factory: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Looks the key up directly: traversal would give `..` and `@@name` meanings of their own."""

    def factory(request: Any) -> Any:
        acl = acl_factory(request)
        if not hasattr(acl, "__getitem__") or getattr(acl, "item_model", True) is None:
            return acl
        key = request.matchdict[resource.item_id_name]
        try:
            if resource.view._check_parent and access_of(request).has_ruled_parent(resource):
                return find_child(access_of(request), resource, acl, key)
            return acl[key]
        except KeyError:
            raise JHTTPNotFound(f"'{key}' resource not found") from None

    return factory


def _add_actions(
    resource: "Resource",
    route: str,
    path: str,
    on_collection: bool,
    factory: Callable[[Any], Any] | None,
    view_options: dict[str, Any],
    traverse: str | None = None,
) -> None:
    """Add the custom actions of a collection, or those of its items."""
    options = "collection_options" if on_collection else "item_options"
    by_segment: dict[str, dict[str, str]] = {}
    for action in custom_actions(resource.view).values():
        if action.on_collection == on_collection:
            actions = by_segment.setdefault(action.segment, {"OPTIONS": options})
            if actions.setdefault(action.method, action.attribute) != action.attribute:
                raise ConfigurationError(
                    f"{resource.view.__name__} has two actions for {action.method} {action.segment}"
                )
    for segment, actions in by_segment.items():
        name = f"{route}.{segment}"
        _add_route(resource, name, f"{path}/{segment}", actions, factory, view_options, traverse)
        resource.config.add_view(refuse_method, route_name=name, permission=NO_PERMISSION_REQUIRED)


def _add_route(
    resource: "Resource",
    name: str,
    pattern: str,
    actions: Mapping[str, str],
    factory: Callable[[Any], Any] | None,
    view_options: dict[str, Any],
    traverse: str | None = None,
) -> None:
    config, view = resource.config, resource.view
    config.add_route(name, pattern, factory=factory, traverse=traverse)
    config.registry._resources_map[name] = resource
    methods = {method for method, action in actions.items() if view._defines(action)}
    allowed = methods | ({"HEAD"} if "GET" in methods else set())
    allowed_methods(config.registry)[name] = tuple(sorted(allowed))
    options = {"renderer": view._default_renderer, **view_options}
    if resource.http_cache:
        options["http_cache"] = resource.http_cache
    custom = custom_actions(view)
    for method, action in actions.items():
        needed = PERMISSIONS.get(action) or custom[action].permission
        resource.operations[name, method] = (action, needed)
        permission = needed if resource.auth else NO_PERMISSION_REQUIRED
        config.add_view(
            view,
            attr=action,
            route_name=name,
            request_method=method,
            **{"permission": permission, **options},
        )
        resource.action_route_map.setdefault(action, name)
