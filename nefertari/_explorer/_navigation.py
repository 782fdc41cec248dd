"""The links that one caller is offered. The API still authorizes each request."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pyramid.interfaces import IRootFactory
from pyramid.traversal import DefaultRootFactory

from nefertari import _openapi
from nefertari._core.cached_property import cached_property
from nefertari._endpoints._introspection import Endpoint
from nefertari._endpoints._paths import placeholders_of
from nefertari._explorer._routes import DOCS_ROUTE, route_path, routes_of
from nefertari.acl._permissions import access_of

log = logging.getLogger("nefertari.explorer")

Link = dict[str, Any]


class Navigation:
    """Builds the links of one request, leaving out those that an ACL would refuse."""

    def __init__(self, request: Any) -> None:
        self.request = request
        self.access = access_of(request)
        self.routes = routes_of(request.registry)

    def path(self, route_name: str, /, **matchdict: Any) -> str:
        return route_path(self.request, route_name, **matchdict)

    def static_layout(self) -> dict[str, Any]:
        """The data of the navigation bar that does not depend on the caller."""
        has_docs = self.routes.has_openapi
        return {
            "title": self.routes.title,
            "home": self.path(self.routes.home_route),
            "docs": self.path(DOCS_ROUTE) if has_docs else None,
            "openapi": self.path(_openapi.ROUTE) if has_docs else None,
            "resources": [],
            "auth": {},
        }

    def layout(self) -> dict[str, Any]:
        """The data of the navigation bar: resources, login routes and the user."""
        auth = {
            action: {"url": self.path(route.name), "method": route.method}
            for action, route in self.routes.auth_routes.items()
            if not self._has_placeholders(route.name)
        }
        layout = {**self.static_layout(), "resources": self.resources, "auth": auth}
        if (user := self.access.user) is not None:
            layout["user"] = str(getattr(user, "username", self.request.authenticated_userid))
        return layout

    def _has_placeholders(self, route_name: str) -> bool:
        return bool(placeholders_of(self.request.registry, route_name))

    @cached_property
    def resources(self) -> list[Link]:
        """Links to the endpoints without placeholders that the caller may read."""
        links = (self.link(each, {}) for each in self.routes.readable if not each.placeholders)
        return [link for link in links if link]

    def search(self) -> Link | None:
        """One URL that searches as many of the caller's collections as one can."""
        visible = {link["url"] for link in self.resources}
        best: Link | None = None
        for route_name, offered in self.routes.polymorphic.items():
            by_model: dict[Any, str] = {}  # a second URL of a model would repeat its rows
            for name, resource in offered.items():
                if not resource.placeholders and self.path(resource.collection_route) in visible:
                    by_model.setdefault(resource.model, name)
            names = list(by_model.values())
            if len(names) > (len(best["names"]) if best else 1):
                url = self.path(route_name, collections=",".join(names))
                best = {"url": url, "names": names}
        return best

    def link(self, endpoint: Endpoint, matchdict: Mapping[str, Any]) -> Link | None:
        """A link to the endpoint, or None if its ACL refuses the caller."""
        if not self.permits(endpoint.permission, endpoint.factory, matchdict):
            return None
        model = endpoint.resource.model if endpoint.resource else None
        return {
            "name": endpoint.path.strip("/").rpartition("}/")[2],
            "url": self.path(endpoint.route_name, **matchdict),
            "is_collection": endpoint.action == "index",
            "is_searchable": endpoint.action == "index" and _is_indexed(model),
            "description": endpoint.description.partition("\n\n")[0],
        }

    def permits(self, permission: str | None, factory: Any, matchdict: Mapping[str, Any]) -> bool:
        """Ask the ACL of another URL, which has these placeholders."""
        if permission is None:
            return True
        request = self.request
        factory = factory or request.registry.queryUtility(IRootFactory, default=DefaultRootFactory)
        try:
            with _placeholders(request, matchdict):
                return bool(request.has_permission(permission, factory(request)))
        except Exception:  # the app's factory, which may count on being at its own URL
            log.debug("An ACL could not be asked for %r", permission, exc_info=True)
            return False


def _is_indexed(model: Any) -> bool:
    return bool(getattr(model, "_index_enabled", False))


@contextmanager
def _placeholders(request: Any, matchdict: Mapping[str, Any]) -> Iterator[None]:
    own, request.matchdict = request.matchdict, dict(matchdict)
    try:
        yield
    finally:
        request.matchdict = own
