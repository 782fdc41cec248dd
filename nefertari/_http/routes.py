"""Our own routes: the methods that each allows, and matching them with a trailing slash."""

from typing import NoReturn

from pyramid.interfaces import IRoutesMapper
from pyramid.registry import Registry
from pyramid.request import Request
from pyramid.response import Response

from nefertari._core.state import state_of
from nefertari.errors._http_exceptions import JHTTPMethodNotAllowed


class _RouteMethods(dict[str, tuple[str, ...]]):
    pass


def allowed_methods(registry: Registry) -> dict[str, tuple[str, ...]]:
    """The methods of each of our routes, by its name. Whoever adds a route enters it here."""
    return state_of(registry, _RouteMethods)


def refuse_method(request: Request) -> NoReturn:
    """Raise a 405 that lists the methods of the request's route."""
    raise _not_allowed(request, _methods_of(request))


def wrong_method_error(request: Request) -> Exception | None:
    """The 405 for a request that no view took, if its route is ours and lacks its method."""
    allowed = _methods_of(request)
    return _not_allowed(request, allowed) if allowed and request.method not in allowed else None


def _methods_of(request: Request) -> tuple[str, ...]:
    route = request.matched_route.name if request.matched_route else ""
    return allowed_methods(request.registry).get(route, ())


def _not_allowed(request: Request, allowed: tuple[str, ...]) -> Exception:
    headers = {"Allow": ", ".join(allowed)}
    return JHTTPMethodNotAllowed(f"{request.method} is not allowed here", headers=headers)


def options_response(request: Request) -> Response:
    """The answer to an OPTIONS request on one of our routes."""
    response = request.response
    allowed = allowed_methods(request.registry).get(request.matched_route.name, ("OPTIONS",))
    response.headers["Allow"] = ", ".join(allowed)
    if "Access-Control-Request-Method" in request.headers:
        response.headers["Access-Control-Allow-Methods"] = ", ".join(allowed)
    if "Access-Control-Request-Headers" in request.headers:
        response.headers["Access-Control-Allow-Headers"] = "origin, x-requested-with, content-type"
    return response


def match_route(request: Request, method: str) -> str | None:
    """The name of the route that the request would match if it had this method."""
    mapper = request.registry.queryUtility(IRoutesMapper)
    if mapper is None:
        return None
    real_method, request.method = request.method, method
    try:
        route = mapper(request)["route"]
    except UnicodeError:
        return None
    finally:
        request.method = real_method
    return None if route is None else str(route.name)


def drop_trailing_slash(request: Request) -> None:
    """Make `/docs/` the request for `/docs`, if that is our route and no route takes `/docs/`."""
    environ = request.environ
    path, method = environ["PATH_INFO"], request.method
    if method == "OPTIONS":
        method = environ.get("HTTP_ACCESS_CONTROL_REQUEST_METHOD", method)
    if match_route(request, method) is not None:
        return
    environ["PATH_INFO"] = path.removesuffix("/")
    name = match_route(request, method) or ""
    if name not in allowed_methods(request.registry) and not name.startswith("nefertari:"):
        environ["PATH_INFO"] = path
