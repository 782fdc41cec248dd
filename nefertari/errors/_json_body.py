"""Status bodies: the JSON of every error, and of replies such as "Deleted"."""

import logging
import time
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, NamedTuple
from urllib.parse import quote

from pyramid.exceptions import PredicateMismatch
from pyramid.httpexceptions import HTTPException
from pyramid.request import Request
from pyramid.response import Response
from pyramid.threadlocal import get_current_request

from nefertari._core import json_codec
from nefertari._core.defaults import DEFAULTS, V1_1
from nefertari._core.privacy_hook import apply_privacy
from nefertari.errors._i18n import is_translating, translate
from nefertari.errors._request_id import HEADER, request_id

log = logging.getLogger("nefertari.errors")

_ENTITY_HEADERS = frozenset({"content-type", "content-length", "content-encoding"})

#: An error lists no more than this, and whoever collects problems may stop here.
MAX_PROBLEMS = 100
#: Errors quote the request, so each text in them is cut to a length in characters.
_LONGEST_NAME = 200
_LONGEST_DESCRIPTION = 1000
_LONGEST_MESSAGE = 4000


class Problem(NamedTuple):
    """One thing wrong with a request: an entry of an error's `errors`.

    `name` is the field, parameter or header, or None when the whole `location` is at fault.
    `description` reads on from the name, as in "is required".
    """

    #: "body", "querystring", "path", "header"...
    location: str
    name: str | None
    description: str


def summary(problems: Iterable[Problem]) -> str:
    """The message of an error that has none of its own."""
    listed = _limited(problems)
    return "; ".join(f"{name}: {text}" if name else str(text) for _, name, text in listed)


def _limited(problems: Iterable[Problem]) -> list[Problem]:
    return [
        Problem(location, _cut(name, _LONGEST_NAME), _cut(text, _LONGEST_DESCRIPTION))
        for location, name, text in islice(problems, MAX_PROBLEMS)
    ]


def _cut(text: Any, longest: int) -> Any:
    """Long text without its middle, which is where a message quotes its input."""
    if not isinstance(text, str) or len(text) <= longest:
        return text
    kept = longest // 2 - 4
    return f"{text[:kept]} [...] {text[-kept:]}"


def _cut_all(value: Any) -> Any:
    """The same limits for `errors` that an app or a schema library has made."""
    if isinstance(value, list | tuple):
        return [_cut_all(item) for item in value[:MAX_PROBLEMS]]
    if isinstance(value, dict):
        entries = islice(value.items(), MAX_PROBLEMS)
        return {_cut(key, _LONGEST_NAME): _cut_all(item) for key, item in entries}
    return _cut(value, _LONGEST_DESCRIPTION)


class JsonStatus(HTTPException, Exception):  # type: ignore[misc]
    """Mixed into each Pyramid status class to give it a JSON body.

    `body` replaces the whole body. Any keyword not named here becomes a key of the body.
    """

    #: Pyramid expects this of a 403.
    result: Any = None

    def __init__(
        self,
        message: Any = None,
        *,
        headers: Any = None,
        location: str | None = None,
        explanation: str | None = None,
        request: Request | None = None,
        encoder: Any = None,
        body: Any = None,
        problems: Any = (),
        **extra: Any,
    ) -> None:
        detail = extra.get("detail") if message is None else message
        HTTPException.__init__(self, detail, headers=headers)
        if location is not None:
            self.location = extra["location"] = location
        if explanation is not None:
            self.explanation = explanation
        extra, body = apply_privacy(extra, request), apply_privacy(body, request)
        if isinstance(extra.get("resource"), Mapping) and location is not None:
            extra["resource"] = {**extra["resource"], "_self": location}
        if request is not None:
            extra.setdefault("request_url", request_url(request))
        self.problems = tuple(Problem(*problem) for problem in problems)
        self._extra = extra
        self._encoder = encoder
        self._has_own_body = body is not None
        if body is None:
            body = status_body(self, request or get_current_request(), extra)
        if not self.empty_body:
            write_json(self, body, encoder)


def status_body(
    status: HTTPException, request: Request | None, extra: Mapping[str, Any]
) -> dict[str, Any]:
    code = status.status_code
    body = {
        "status_code": code,
        "title": status.title,
        "explanation": status.explanation,
        "message": status.detail,
        "timestamp": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
    }
    if status.location:
        body["_pk"] = status.location.rsplit("/", 1)[-1]
    if code >= 400:
        body["errors"] = [each._asdict() for each in _limited(getattr(status, "problems", ()))]
        body["request_id"] = None if request is None else request_id(request)
    if code in (401, 403) and request is not None:
        body["client_addr"] = request.client_addr
        body["remote_addr"] = request.remote_addr
    body.update(extra)
    if code >= 400:
        body["errors"] = _cut_all(body["errors"])
        for key in ("message", "request_url", "client_addr"):
            if key in body:
                body[key] = _cut(body[key], _LONGEST_MESSAGE)
    return body


def render_error(error: HTTPException, request: Request, *, raised: bool) -> Response:
    """The response that the client gets for a 4xx or 5xx: every error body is finished here.

    A raised error has the standard keys only; a returned one keeps its own. The error itself is
    left alone, as an app may use one instance for many requests.
    """
    extra = getattr(error, "_extra", {})
    if raised:
        own_errors = {"errors": extra["errors"]} if "errors" in extra else {}
        extra = {"request_url": request_url(request), **own_errors}
    headers = [pair for pair in error.headerlist if pair[0].lower() not in _ENTITY_HEADERS]
    response = Response(status=error.status, headerlist=headers)
    response.headers[HEADER] = request_id(request)
    body = status_body(error, request, {**_translated(error, request), **extra})
    write_json(response, body, getattr(error, "_encoder", None))
    if is_translating(request):
        response.headerlist.append(("Vary", "Accept-Language"))
    return response


def _translated(error: HTTPException, request: Request) -> dict[str, Any]:
    given = getattr(error, "problems", ())[:MAX_PROBLEMS]
    problems = [each._replace(description=translate(request, each.description)) for each in given]
    message = _plain_message(error, request)
    is_summary = bool(given) and message == summary(given)
    return {
        "message": summary(problems) if is_summary else translate(request, message),
        "errors": [problem._asdict() for problem in _limited(problems)],
    }


def _plain_message(error: HTTPException, request: Request) -> Any:
    """Under the 1.1 defaults, Pyramid's own messages do not name the app's views."""
    message = error.detail
    if not isinstance(message, str) or DEFAULTS(request.registry.settings or {}) < V1_1:
        return message
    if isinstance(error, PredicateMismatch):
        return "Nothing at this URL answers such a request"
    if error.status_code == 404 and message == request.environ.get("PATH_INFO"):
        return "There is nothing at this URL"
    if message.startswith("Unauthorized: ") and message.endswith(" failed permission check"):
        return "You do not have permission to do this"
    return message


def needs_rendering(response: Response) -> bool:
    """Whether a returned error still has a stock body, rather than one that the app wrote."""
    if isinstance(response, JsonStatus):
        return not response._has_own_body
    return isinstance(response, HTTPException) and not response.has_body


def write_json(response: Response, body: Any, encoder: Any = None) -> None:
    response.headers["Content-Type"] = "application/json"
    response.body = body if isinstance(body, bytes) else json_codec.dumps(body, encoder)


def request_url(request: Request) -> str:
    try:
        return str(request.url)
    except UnicodeError:
        environ = request.environ
        path = environ.get("SCRIPT_NAME", "") + environ.get("PATH_INFO", "")
        return str(request.host_url) + quote(path, encoding="latin-1", errors="replace")


def create_json_response(
    obj: HTTPException,
    request: Request | None = None,
    log_it: bool = False,
    show_stack: bool = False,
    **extra: Any,
) -> HTTPException:
    """Give any Pyramid status object a JSON body, and return it.

    `extra` are further keys of the body, but for `body`, which replaces it, and `encoder`.
    `request` adds `request_url`. `log_it` logs the status as an error, `show_stack` with the stack.
    """
    encoder = extra.pop("encoder", None)
    body = apply_privacy(extra.pop("body", None), request)
    extra = apply_privacy(extra, request)
    if request is not None:
        extra.setdefault("request_url", request_url(request))
    if isinstance(obj, JsonStatus):
        obj._extra, obj._encoder, obj._has_own_body = extra, encoder, body is not None
    if body is None:
        body = status_body(obj, request or get_current_request(), extra)
    if not obj.empty_body:
        write_json(obj, body, encoder)
    if log_it or show_stack:
        log.error("%s: %r", obj.status, obj.detail, stack_info=show_stack)
    return obj
