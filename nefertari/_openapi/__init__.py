"""`GET /openapi.json`: an OpenAPI 3.1 description of what the caller may do."""

import hashlib
from typing import Any

from pyramid.response import Response
from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari._core import json_codec
from nefertari._core.defaults import V1_1
from nefertari._core.settings import Setting, boolean
from nefertari._http.routes import allowed_methods, options_response, refuse_method
from nefertari.errors import Problem, bad_request

ENABLED = Setting("nefertari.openapi", True, boolean)
TITLE = Setting("nefertari.openapi.title", "API", str)
VERSION = Setting("nefertari.openapi.version", "1.0", str)
DESCRIPTION = Setting("nefertari.openapi.description", "", str)

ROUTE = "nefertari:openapi"


def includeme(config: Any) -> None:
    if not ENABLED(config.get_settings()):
        return
    config.add_route(ROUTE, "/openapi.json")
    allowed_methods(config.registry)[ROUTE] = ("GET", "HEAD", "OPTIONS")
    for view, method in ((_serve, "GET"), (options_response, "OPTIONS"), (refuse_method, None)):
        config.add_view(
            view, route_name=ROUTE, request_method=method, permission=NO_PERMISSION_REQUIRED
        )


def document_for(request: Any) -> dict[str, Any]:
    """The document of the request's caller."""
    from nefertari._openapi._document import describe  # most processes never need it

    settings = request.registry.settings
    info = {"title": TITLE(settings), "version": VERSION(settings)}
    if description := DESCRIPTION(settings):
        info["description"] = description
    return {
        "openapi": "3.1.0",
        "info": info,
        "servers": [{"url": request.application_url}],
        **describe(request, _has_variants(request)),
    }


def _has_variants(request: Any) -> bool:
    """Whether to describe what changes an answer's form, which makes each type a union."""
    if "variants" not in request.GET:
        return bool(request.registry.nefertari.defaults < V1_1)
    try:
        return boolean(request.GET["variants"] or "true")
    except ValueError as error:
        raise bad_request([Problem("querystring", "variants", str(error))]) from None


def _serve(request: Any) -> Response:
    body = json_codec.dumps(document_for(request), iso=True)
    response = Response(
        body, content_type="application/json", charset=None, conditional_response=True
    )
    response.etag = hashlib.blake2b(body, digest_size=10).hexdigest()
    response.cache_control = "private, no-cache"  # it differs by caller
    return response
