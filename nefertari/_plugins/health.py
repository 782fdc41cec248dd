"""`GET /_health`: 200 while the database takes writes and the index answers, else 503."""

from typing import Any

from pyramid.response import Response
from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari._core import json_codec
from nefertari.backend._app import App
from nefertari.errors._http_exceptions import JHTTPMethodNotAllowed, JHTTPServiceUnavailable

ROUTE = "nefertari:health"
_METHODS = ("GET", "HEAD")
_LISTED = 20


def includeme(config: Any) -> None:
    config.add_route(ROUTE, "/_health")
    config.add_view(health, route_name=ROUTE, permission=NO_PERMISSION_REQUIRED)


def health(request: Any) -> Response:
    if request.method not in _METHODS:
        allowed = {"Allow": ", ".join(_METHODS)}
        raise JHTTPMethodNotAllowed(f"{request.method} is not allowed here", headers=allowed)
    states, details = _examine(request.registry.nefertari)
    is_down = "down" in states.values()
    is_degraded = states.get("index", "ok") != "ok" or bool(details.get("parked"))
    is_degraded |= "embedding_error" in details
    is_degraded |= "triggers" in states
    body = {"status": "down" if is_down else "degraded" if is_degraded else "ok", **states}
    if _is_admin(request):
        body.update(details)
    response = Response(json_codec.dumps(body), content_type="application/json", charset=None)
    response.cache_control = "no-store"
    if is_down:
        response.status_code, response.retry_after = 503, 2
    return response


def _is_admin(request: Any) -> bool:
    from nefertari.acl._permissions import access_of

    try:
        return access_of(request).is_admin
    except JHTTPServiceUnavailable:  # nobody can be recognized without the database
        return False


def _examine(app: App) -> tuple[dict[str, str], dict[str, Any]]:
    from nefertari.search._admin import index_status
    from nefertari.search._service import search_of

    is_indexed = any(schema.is_indexed for schema in app.catalog.schemas.values())
    try:
        if app.catalog.schemas:
            app.store.check_writable()
        if not is_indexed:
            return {"database": "ok"}, {}
        status = index_status(search_of(app).runtime)
        lacking = app.store.check_triggers()
    except JHTTPServiceUnavailable as error:
        states = {"database": "down", **({"index": "unknown"} if is_indexed else {})}
        return states, {"error": str(error)}
    details: dict[str, Any] = {
        "pending": status.pending,
        "lag": round(status.lag, 3),
        "parked": len(status.parked),
        "parked_documents": [item._asdict() for item in status.parked[:_LISTED]],
        "models": status.models,
    }
    if status.embeddings_pending is not None:
        details["embeddings_pending"] = status.embeddings_pending
    if status.embedding_error:
        details["embedding_error"] = status.embedding_error
    if status.repairs:
        details["repairs"] = status.repairs
    if cause := status.error or lacking:
        details["error"] = cause
    triggers = {"triggers": "missing"} if lacking else {}
    return {"database": "ok", "index": status.state, **triggers}, details
