"""Media types: 415 for a body that an endpoint does not take, 406 for a form it cannot give."""

from typing import Any

from pyramid.response import Response

from nefertari._endpoints._options import EndpointOptions, MediaTypes, media_types
from nefertari._http.representations import JSON, Representation, acceptable_types, negotiate
from nefertari._rendering.responses import set_body
from nefertari.errors import Problem
from nefertari.errors._http_exceptions import JHTTPNotAcceptable, JHTTPUnsupportedMediaType

FORMS = ("application/x-www-form-urlencoded", "multipart/form-data")

_CHOSEN = "_nefertari_media_type"


def _listed(types: MediaTypes, request: Any) -> tuple[str, ...]:
    return media_types(types(request)) if callable(types) else types


def check_content_type(options: EndpointOptions, request: Any) -> None:
    if not options.content_type or not request.is_body_readable:
        return
    taken, sent = _listed(options.content_type, request), (request.content_type or "").lower()
    if not {sent, sent.partition("/")[0] + "/*", "*/*"}.intersection(taken):
        reason = f"must be one of: {', '.join(taken)}"
        problems = [Problem("header", "Content-Type", reason)]
        raise JHTTPUnsupportedMediaType(f"Content-Type {reason}", problems=problems)
    if sent not in (JSON, *FORMS) and not sent.endswith("+json"):
        request.__dict__["_nefertari_body"] = None  # the handler reads it


def choose(options: EndpointOptions, request: Any) -> None:
    """Settle the response's media type among the endpoint's `accept`."""
    if not options.accept:
        return
    chosen = request.__dict__[_CHOSEN] = best_offer(request, _listed(options.accept, request))
    request.accept = request.response.content_type = chosen


def best_offer(request: Any, offers: tuple[str, ...]) -> str:
    if request.GET.get("_format"):
        named = getattr(negotiate(request), "media_type", JSON)
        acceptable, problem = [named] if named in offers else [], ("querystring", "_format")
    else:
        acceptable = acceptable_types(request, offers)
        problem = ("header", "Accept")
    if not acceptable:
        reason = f"must allow one of: {', '.join(offers)}"
        raise JHTTPNotAcceptable(f"{problem[1]} {reason}", problems=[Problem(*problem, reason)])
    return acceptable[0]


def chosen_type(request: Any) -> str | None:
    chosen: str | None = request.__dict__.get(_CHOSEN)
    return chosen


def is_json(media_type: str) -> bool:
    return media_type == JSON or media_type.endswith("+json")


def verbatim(request: Any, result: Any) -> Any:
    """Text or bytes as the body itself, if the chosen type is not JSON. Anything else as it is."""
    chosen = chosen_type(request)
    if chosen is None or is_json(chosen) or not isinstance(result, str | bytes):
        return result
    set_body(request.response, Representation(chosen, None), result)
    return request.response


def label(request: Any, response: Response) -> None:
    if (chosen := chosen_type(request)) is None or response.status_code >= 400:
        return
    if is_json(chosen) and response.content_type == JSON:
        response.headers["Content-Type"] = chosen
    if "Accept" not in response.headers.getall("Vary"):
        response.headerlist.append(("Vary", "Accept"))
