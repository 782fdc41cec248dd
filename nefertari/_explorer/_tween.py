"""The tween that runs a browser's GET as a request for JSON, and wraps the response in a page."""

from typing import Any

from pyramid.interfaces import IRoutesMapper
from pyramid.response import Response

from nefertari._endpoints._paths import placeholders_of
from nefertari._explorer._navigation import Navigation
from nefertari._explorer._page_context import page_context
from nefertari._explorer._routes import HOME_ROUTE, routes_of
from nefertari._explorer._template import page_response, wants_page
from nefertari._http.middleware import Handler
from nefertari._http.representations import JSON
from nefertari._http.wire_format import STANDARD
from nefertari.errors._json_body import needs_rendering, render_error

#: The JSON's headers that hold for the page too.
_KEPT_HEADERS = ("set-cookie", "retry-after", "allow", "www-authenticate")


def explorer_tween_factory(handler: Handler, registry: Any) -> Handler:
    def explorer_tween(request: Any) -> Response:
        if not wants_page(request):
            return handler(request)
        try:
            route = registry.getUtility(IRoutesMapper)(request)["route"]
        except UnicodeError:
            return handler(request)
        if route is None:
            response = handler(request)
            is_shown = response.status_code == 404 and not placeholders_of(registry, HOME_ROUTE)
            return _as_page(request, response) if is_shown else response
        if route.name not in routes_of(registry).pages:
            if (kind := routes_of(registry).linked.get(route.name)) is None:
                return handler(request)
            request.matchdict = registry.getUtility(IRoutesMapper)(request)["match"]
            return page_response(request, {**Navigation(request).layout(), "kind": kind})
        accept, request.environ["HTTP_ACCEPT"] = request.environ["HTTP_ACCEPT"], JSON
        request.environ.update(STANDARD)
        try:
            response = handler(request)
        finally:
            request.environ["HTTP_ACCEPT"] = accept  # for a retry
        return _as_page(request, response)

    return explorer_tween


def _as_page(request: Any, response: Response) -> Response:
    if response.status_code >= 400 and needs_rendering(response):
        response = render_error(response, request, raised=False)
    if response.content_type != JSON or not (
        response.status_code == 200 or response.status_code >= 400
    ):
        return response
    # After a server error the database may be gone, and with it every way to know the caller.
    is_broken = response.status_code >= 500
    nav = Navigation(request)
    page = {
        **(nav.static_layout() if is_broken else nav.layout()),
        **({"kind": "other"} if is_broken else page_context(nav, response)),
        "answer": {
            "status": response.status_code,
            "etag": response.headers.get("ETag"),
            "text": response.body.decode(errors="replace"),
        },
    }
    html = page_response(request, page, response.status_code)
    html.headerlist += [pair for pair in response.headerlist if pair[0].lower() in _KEPT_HEADERS]
    return html
