"""Runs a browser's GET as a request for JSON, and wraps the answer in a page."""

from typing import Any

from pyramid.interfaces import IRoutesMapper
from pyramid.response import Response

from nefertari._endpoints._paths import placeholders_of
from nefertari._explorer._place import describe_place
from nefertari._explorer._shell import page_response, wants_page
from nefertari._explorer._site import HOME_ROUTE
from nefertari._explorer._visit import Visit
from nefertari._http.middleware import Handler
from nefertari._http.representations import JSON
from nefertari.errors._json_body import needs_rendering, render_error

#: The JSON's headers that hold for the page too.
_KEPT_HEADERS = ("set-cookie", "retry-after", "allow", "www-authenticate")


def pages_for_browsers(handler: Handler, registry: Any) -> Handler:
    def explorer_tween(request: Any) -> Response:
        if not wants_page(request):
            return handler(request)
        try:
            route = registry.getUtility(IRoutesMapper)(request)["route"]
        except UnicodeError:
            return handler(request)
        if route is None:
            answer = handler(request)
            is_shown = answer.status_code == 404 and not placeholders_of(registry, HOME_ROUTE)
            return _as_page(request, answer) if is_shown else answer
        if route.name not in registry.nefertari_explorer.routes:
            return handler(request)
        accept, request.environ["HTTP_ACCEPT"] = request.environ["HTTP_ACCEPT"], JSON
        try:
            answer = handler(request)
        finally:
            request.environ["HTTP_ACCEPT"] = accept  # for a retry
        return _as_page(request, answer)

    return explorer_tween


def _as_page(request: Any, answer: Response) -> Response:
    if answer.status_code >= 400 and needs_rendering(answer):
        answer = render_error(answer, request, raised=False)
    if answer.content_type != JSON or not (answer.status_code == 200 or answer.status_code >= 400):
        return answer
    # After a server error the database may be gone, and with it every way to know the caller.
    is_broken = answer.status_code >= 500
    visit = Visit(request)
    page = {
        **(visit.bare_frame() if is_broken else visit.frame()),
        **({"kind": "other"} if is_broken else describe_place(visit, answer)),
        "answer": {
            "status": answer.status_code,
            "etag": answer.headers.get("ETag"),
            "text": answer.body.decode(errors="replace"),
        },
    }
    response = page_response(request, page, answer.status_code)
    response.headerlist += [pair for pair in answer.headerlist if pair[0].lower() in _KEPT_HEADERS]
    return response
