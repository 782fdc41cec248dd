"""Where one caller may go. It only decides what to offer: the API still judges each request."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pyramid.interfaces import IRootFactory
from pyramid.traversal import DefaultRootFactory

from nefertari import _openapi
from nefertari._core.cached_property import cached_property
from nefertari._endpoints._describing import Endpoint
from nefertari._endpoints._paths import placeholders_of
from nefertari._explorer._site import DOCS_ROUTE, Site, route_path
from nefertari.acl._permissions import access_of

log = logging.getLogger("nefertari.explorer")

Link = dict[str, Any]


class Visit:
    def __init__(self, request: Any) -> None:
        self.request = request
        self.access = access_of(request)
        self.site: Site = request.registry.nefertari_explorer

    def path(self, route_name: str, /, **placed: Any) -> str:
        return route_path(self.request, route_name, **placed)

    def bare_frame(self) -> dict[str, Any]:
        """What surrounds every page, as far as it does not depend on the caller."""
        has_docs = self.site.has_openapi
        return {
            "title": self.site.title,
            "home": self.path(self.site.home_route),
            "docs": self.path(DOCS_ROUTE) if has_docs else None,
            "openapi": self.path(_openapi.ROUTE) if has_docs else None,
            "resources": [],
            "auth": {},
        }

    def frame(self) -> dict[str, Any]:
        auth = {
            job: {"url": self.path(route.name), "method": route.method}
            for job, route in self.site.auth_routes.items()
            if not self._has_placeholders(route.name)
        }
        frame = {**self.bare_frame(), "resources": self.resources, "auth": auth}
        if (user := self.access.user) is not None:
            frame["user"] = str(getattr(user, "username", self.request.authenticated_userid))
        return frame

    def _has_placeholders(self, route_name: str) -> bool:
        return bool(placeholders_of(self.request.registry, route_name))

    @cached_property
    def resources(self) -> list[Link]:
        """What the caller may read without knowing a key."""
        links = (self.link(each, {}) for each in self.site.readable if not each.placeholders)
        return [link for link in links if link]

    def search(self) -> Link | None:
        """One URL that searches as many of the caller's collections as one can."""
        visible = {link["url"] for link in self.resources}
        best: Link | None = None
        for route_name, offered in self.site.polymorphic.items():
            names = [
                name
                for name, resource in offered.items()
                if not resource.placeholders and self.path(resource.collection_route) in visible
            ]
            if len(names) > (len(best["names"]) if best else 1):
                url = self.path(route_name, collections=",".join(names))
                best = {"url": url, "names": names}
        return best

    def link(self, endpoint: Endpoint, placed: Mapping[str, Any]) -> Link | None:
        """A link to the endpoint, or None if its ACL refuses the caller."""
        if not self.permits(endpoint.permission, endpoint.factory, placed):
            return None
        model = endpoint.resource.model if endpoint.resource else None
        return {
            "name": endpoint.path.strip("/").rpartition("}/")[2],
            "url": self.path(endpoint.route_name, **placed),
            "is_collection": endpoint.action == "index",
            "is_searchable": endpoint.action == "index" and _is_indexed(model),
            "description": endpoint.description.partition("\n\n")[0],
        }

    def permits(self, permission: str | None, factory: Any, placed: Mapping[str, Any]) -> bool:
        """Ask the ACL of another URL, which has these placeholders."""
        if permission is None:
            return True
        request = self.request
        factory = factory or request.registry.queryUtility(IRootFactory, default=DefaultRootFactory)
        try:
            with _placeholders(request, placed):
                return bool(request.has_permission(permission, factory(request)))
        except Exception:  # the app's factory, which may count on being at its own URL
            log.debug("An ACL could not be asked for %r", permission, exc_info=True)
            return False


def _is_indexed(model: Any) -> bool:
    return bool(getattr(model, "_index_enabled", False))


@contextmanager
def _placeholders(request: Any, placed: Mapping[str, Any]) -> Iterator[None]:
    own, request.matchdict = request.matchdict, dict(placed)
    try:
        yield
    finally:
        request.matchdict = own
