"""The routes that the explorer shows or links to, whoever the caller is."""

from typing import Any, NamedTuple

from nefertari import _openapi
from nefertari._core.cached_property import cached_property
from nefertari._core.state import state_of
from nefertari._endpoints._introspection import Endpoint, endpoints
from nefertari._http.representations import JSON, representations_of
from nefertari.view._polymorphic import polymorphic_routes

HOME_ROUTE = "nefertari:explorer:home"
DOCS_ROUTE = "nefertari:explorer:docs"
LINKED_ACTIONS = ("reset_password", "verify_email")


class AuthRoute(NamedTuple):
    name: str
    method: str


class ExplorerRoutes:
    """One app's routes, sorted by their use to the explorer. Read only after `bind`."""

    def bind(self, registry: Any, home_route: str) -> None:
        self.registry = registry
        self.home_route = home_route
        self.title = _openapi.TITLE(registry.settings)
        self.has_openapi = _openapi.ENABLED(registry.settings)

    @cached_property
    def readable(self) -> list[Endpoint]:
        """Every GET that gives data, which a logout does not."""
        logout = self.auth_routes.get("logout")
        return [
            endpoint
            for endpoint in endpoints(self.registry)
            if endpoint.method == "GET" and not (logout and logout.name == endpoint.route_name)
        ]

    @cached_property
    def polymorphic(self) -> dict[str, dict[str, Any]]:
        """For each route that reads several collections at once, those collections by name."""
        return polymorphic_routes(self.registry)

    @cached_property
    def pages(self) -> dict[str, Endpoint | None]:
        """The routes that get a page. Where the app has HTML of its own, it keeps it."""
        shown: dict[str, Endpoint | None] = {
            endpoint.route_name: endpoint
            for endpoint in self.readable
            if JSON in endpoint.produces and "text/html" not in endpoint.produces
        }
        if "text/html" not in representations_of(self.registry).by_type:
            shown.update(dict.fromkeys(self.polymorphic))
        return shown

    @cached_property
    def auth_routes(self) -> dict[str, AuthRoute]:
        """The routes of the auth views by action, be they resources or plain Pyramid views."""
        if not self.registry.nefertari.auth:
            return {}
        from nefertari.authentication import _routes, views

        actions = {
            "login": (views.TicketAuthLoginView, "login"),
            "logout": (views.TicketAuthLogoutView, "logout"),
            "token": (views.TokenAuthClaimView, "claim_token"),
        }
        found: dict[str, AuthRoute] = {}
        for view in registered_views(self.registry):
            callable_, attribute = view["callable"], view["attr"]
            if not isinstance(callable_, type) or not view["route_name"]:
                continue
            for action, (base, own_name) in actions.items():
                is_plain = attribute == own_name and issubclass(callable_, base.__bases__[0])
                if is_plain or (attribute == "create" and issubclass(callable_, base)):
                    methods = view["request_methods"] or "POST"
                    method = "POST" if "POST" in methods else "GET"
                    found.setdefault(action, AuthRoute(view["route_name"], method))
        for action in ("forgot_password", "request_verification", *LINKED_ACTIONS):
            if name := _routes.route_of(self.registry, action):
                found[action] = AuthRoute(name, "POST")
        return found

    @cached_property
    def linked(self) -> dict[str, str]:
        """The action of each route that a link in a mail leads to."""
        routes = self.auth_routes
        return {routes[action].name: action for action in LINKED_ACTIONS if action in routes}


def routes_of(registry: Any) -> ExplorerRoutes:
    return state_of(registry, ExplorerRoutes)


def route_path(request: Any, route_name: str, /, **matchdict: Any) -> str:
    """Unlike `request.route_path`, this quotes the mount point too."""
    matchdict = {
        **(request.matchdict or {}),
        **matchdict,
    }  # a route prefix may have placeholders too
    url: str = request.route_url(route_name, **matchdict)
    return url.removeprefix(request.host_url)


def registered_views(registry: Any) -> list[Any]:
    return [entry["introspectable"] for entry in registry.introspector.get_category("views", [])]
