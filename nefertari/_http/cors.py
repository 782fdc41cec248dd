"""Cross-origin resource sharing: which other sites' pages may call the API."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from pyramid.exceptions import ConfigurationError
from pyramid.registry import Registry
from pyramid.request import Request
from pyramid.response import Response

from nefertari._core.settings import Setting, boolean, count, words
from nefertari._core.state import state_of
from nefertari._http.routes import allowed_methods, match_route

_ALLOWED = (
    "origin",
    "x-requested-with",
    "content-type",
    "authorization",
    "if-match",
    "if-none-match",
    "x-request-id",
    "idempotency-key",
    "prefer",
)
_EXPOSED = (
    "ETag",
    "Location",
    "X-Index-Lag",
    "X-Search-Mode",
    "Retry-After",
    "WWW-Authenticate",
    "X-Request-Id",
    "Idempotency-Key",
    "Idempotency-Replayed",
    "Idempotency-Policy",
    "Content-Disposition",
    "Allow",
    "Preference-Applied",
)

_ALLOW_ORIGINS: Setting[tuple[str, ...]] = Setting("cors.allow_origins", (), words)
_ALLOW_CREDENTIALS: Setting[bool | None] = Setting("cors.allow_credentials", None, boolean)
_ALLOW_HEADERS: Setting[tuple[str, ...]] = Setting("cors.allow_headers", _ALLOWED, words)
_EXPOSE_HEADERS: Setting[tuple[str, ...]] = Setting("cors.expose_headers", _EXPOSED, words)
_MAX_AGE = Setting("cors.max_age", 600, count)

_TOKEN = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


class CorsPolicy:
    """The CORS rules of an app, or of one route (see `set_route_policy`).

    `allow_origins` are origins with their scheme and any port, or `*`. `allow_credentials` lets
    them send cookies, and is a ConfigurationError beside `*` or `null`. Pages may set the request
    headers `allow_headers` and read the response headers `expose_headers`. A browser may reuse a
    preflight for `max_age` seconds.
    """

    def __init__(
        self,
        allow_origins: Iterable[str] = (),
        *,
        allow_credentials: bool | None = None,
        allow_headers: Iterable[str] = _ALLOWED,
        expose_headers: Iterable[str] = _EXPOSED,
        max_age: int = _MAX_AGE.default,
    ) -> None:
        self.allow_origins = frozenset(o.lower().rstrip("/") for o in words(allow_origins))
        self.allow_credentials = allow_credentials
        self.allow_headers = words(allow_headers)
        self.expose_headers = words(expose_headers)
        self.max_age = max_age
        # Any page can obtain the origin "null", by way of a sandboxed frame.
        if allow_credentials and self.allow_origins & {"*", "null"}:
            raise ConfigurationError(
                "cors.allow_credentials would let every site act as your users: "
                "replace * or null in cors.allow_origins with the origins you trust"
            )

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "CorsPolicy":
        """The policy that the `cors.*` settings describe."""
        return cls(
            _ALLOW_ORIGINS(settings),
            allow_credentials=_ALLOW_CREDENTIALS(settings),
            allow_headers=_ALLOW_HEADERS(settings),
            expose_headers=_EXPOSE_HEADERS(settings),
            max_age=_MAX_AGE(settings),
        )

    def allows(self, origin: str) -> bool:
        """Whether pages at `origin` may read responses."""
        return "*" in self.allow_origins or origin.lower() in self.allow_origins

    def allows_credentials_from(self, origin: str | None) -> bool:
        """Whether pages at `origin` are trusted to send the user's cookies."""
        return bool(self.allow_credentials and origin and self.allows(origin))

    def add_headers(self, request: Request, response: Response) -> None:
        """Add this policy's headers to the response, for the request's origin."""
        headers = response.headers
        _vary(response, "Origin")
        if self.allow_credentials is not None:
            headers["Access-Control-Allow-Credentials"] = str(self.allow_credentials).lower()
        origin = request.environ.get("HTTP_ORIGIN") or request.host_url
        if self.allows(origin):
            headers["Access-Control-Allow-Origin"] = origin
            if self.expose_headers:
                headers["Access-Control-Expose-Headers"] = ", ".join(self.expose_headers)

    def preflight(self, request: Request, methods: Iterable[str] | None = None) -> Response:
        """Answer a preflight. Without `methods`, any method may go on to meet its 404 or 405."""
        response = Response(headerlist=[("Content-Length", "0")])
        headers = response.headers
        if methods is not None:
            headers["Allow"] = listed = ", ".join(sorted({*methods, "OPTIONS"}))
        else:
            listed = _tokens(request.headers["Access-Control-Request-Method"])
        if self.allows(request.headers["Origin"]):
            headers["Access-Control-Allow-Methods"] = listed
            headers["Access-Control-Max-Age"] = str(self.max_age)
            if wanted := request.headers.get("Access-Control-Request-Headers"):
                # Browsers take a literal * to exclude Authorization, so spell the names out.
                headers["Access-Control-Allow-Headers"] = (
                    _tokens(wanted) if "*" in self.allow_headers else ", ".join(self.allow_headers)
                )
        headers["Vary"] = "Origin, Access-Control-Request-Method, Access-Control-Request-Headers"
        self.add_headers(request, response)
        return response


class CorsPolicies:
    """One app's policies. None stands for no CORS."""

    def __init__(self) -> None:
        self.default: CorsPolicy | None = None
        self.by_route: dict[str | None, CorsPolicy | None] = {}


def set_route_policy(registry: Registry, route_name: str, policy: CorsPolicy | None) -> None:
    """At start-up, give a route its own policy (None for no CORS), whatever the settings say."""
    state_of(registry, CorsPolicies).by_route[route_name] = policy


def policy_for(request: Request) -> CorsPolicy | None:
    """The policy of the request's route, else the app's; None where CORS is off."""
    policies = state_of(request.registry, CorsPolicies)
    if not policies.by_route:
        return policies.default
    route = getattr(request, "matched_route", None)
    route_name = match_route(request, request.method) if route is None else route.name
    return policies.by_route.get(route_name, policies.default)


def answer_preflight(request: Request) -> Response | None:
    """Browsers send no credentials with a preflight, so it must not reach any permission check."""
    method = request.environ.get("HTTP_ACCESS_CONTROL_REQUEST_METHOD")
    if not method or "HTTP_ORIGIN" not in request.environ:
        return None
    policies, route_name = state_of(request.registry, CorsPolicies), match_route(request, method)
    if (policy := policies.by_route.get(route_name, policies.default)) is None:
        return None
    return policy.preflight(request, allowed_methods(request.registry).get(route_name or ""))


def _tokens(header: str) -> str:
    return ", ".join(_TOKEN.findall(header))


def _vary(response: Response, name: str) -> None:
    present = ", ".join(response.headers.getall("Vary"))
    if name.lower() not in words(present.lower()):
        response.headers["Vary"] = f"{present}, {name}" if present else name
