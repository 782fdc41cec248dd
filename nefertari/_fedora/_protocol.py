"""Middleware that translates a Fedora client's request to an ordinary one, and the answer back."""

import json
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any
from urllib.parse import urlencode

import orjson
from pyramid.response import Response

from nefertari._core.context import OUTER_REQUEST
from nefertari._core.settings import Setting, words
from nefertari._endpoints._exceptions import is_mapped
from nefertari._fedora import _sessions
from nefertari._http.body import WITH_BODY
from nefertari._http.body_limit import MULTIPART, URLENCODED
from nefertari._http.method_override import TUNNELLED
from nefertari._http.middleware import Handler
from nefertari._http.representations import JSON
from nefertari._http.routes import allowed_methods, match_route
from nefertari.errors import Problem, bad_request
from nefertari.errors._json_body import render_error, write_json

USER_AGENTS: Setting[tuple[str, ...]] = Setting("fedora.user_agents", ("Fedora",), words)

#: In the environ of a request that speaks the protocol: its Call.
CALL = "nefertari.fedora"

_CREDENTIALS = ("user_name", "password", "login")
_METHODS = ("GET", *WITH_BODY, "DELETE")
#: The client raises AuthError for a 403, and retries a 503 if it is told to.
_KEPT_STATUSES = {401: 403, 403: 403, 503: 503}


@dataclass
class Call:
    #: None without a session; empty once it has ended.
    session: str | None = None


def protocol_middleware(handler: Handler, router: Any) -> Handler:
    agents = USER_AGENTS(router.registry.settings)

    def protocol_tween(request: Any) -> Response:
        environ = request.environ
        if _sessions.LOGIN in environ or OUTER_REQUEST in environ:
            return handler(request)
        refusal = None
        # A retry comes with the environ as this middleware left it.
        if CALL not in environ:
            query, form = _parameters(request)
            if not _speaks_protocol(request, query, form, agents):
                return handler(request)
            environ[CALL] = Call()
            refusal = _translate_request(router, request, query, form)
        response = handler(request) if refusal is None else refusal
        _translate_response(request, response)
        if (session := environ[CALL].session) is not None:
            # After the callbacks that renew cookies.
            request.add_response_callback(partial(_sessions.send, session=session))
        return response

    return protocol_tween


def _parameters(request: Any) -> tuple[Any, Any]:
    """The query and the form. What cannot be read is left for the usual 400."""
    is_form = request.method == "POST" and request.content_type in (URLENCODED, MULTIPART)
    try:
        return request.GET, request.POST if is_form and request.is_body_seekable else {}
    except (ValueError, LookupError, DeprecationWarning):
        return {}, {}


def _speaks_protocol(request: Any, query: Any, form: Any, agents: tuple[str, ...]) -> bool:
    return (
        "json" in (query.get("tg_format"), _text(form, "tg_format"))
        or request.environ.get("HTTP_ACCEPT") == "text/javascript"
        or (request.user_agent or "").startswith(agents)
        or all(name in form for name in _CREDENTIALS)
        or ("_csrf_token" in form and _sessions.COOKIE in request.environ.get("HTTP_COOKIE", ""))
    )


def _text(form: Any, name: str) -> str | None:
    return value if isinstance(value := form.get(name), str) else None


def _translate_request(router: Any, request: Any, query: Any, form: Any) -> Response | None:
    request.accept = JSON
    has_credentials = all(name in form for name in _CREDENTIALS)
    names = ("tg_format", "_csrf_token", "_m", *(_CREDENTIALS if has_credentials else ()))
    taken = {name: _text(form, name) or "" for name in names if name in form}
    for name in taken:
        del form[name]
    if taken and request.content_type == URLENCODED:
        request.body = urlencode(list(form.items())).encode()
    for name in ("tg_format", "_csrf_token"):
        if name in query:
            taken.setdefault(name, query[name])
            del query[name]

    if has_credentials:
        session = _sessions.log_in(router, request, taken["user_name"], taken["password"])
    else:
        session = _sessions.presented_session(request, taken.get("_csrf_token"))
    if isinstance(session, Response):
        return session
    if session is not None:
        request.environ[CALL].session = session
        _sessions.adopt(request, session)
    return _choose_method(request, form, taken.get("_m")) if request.method == "POST" else None


def _choose_method(request: Any, form: Any, named: str | None) -> Response | None:
    """`BaseClient` can only POST, so `_m` names the method, and a URL with no POST is read."""
    if named is None:
        route = match_route(request, "POST")
        allowed = allowed_methods(request.registry).get(route or "", ())
        named = "GET" if "GET" in allowed and "POST" not in allowed else "POST"
    if (method := named.upper()) not in _METHODS:
        problem = Problem("body", "_m", f"must be one of {', '.join(_METHODS)}")
        return render_error(bad_request([problem]), request, raised=True)
    if method not in ("GET", "POST"):
        request.environ[TUNNELLED] = True
    if method not in WITH_BODY:
        request.GET.extend([pair for pair in form.items() if isinstance(pair[1], str)])
        request.body = b""
    request.method = method
    return None


def _translate_response(request: Any, response: Response) -> None:
    """The client wants a dict, reads `exc` only from a 200, and raises even for a null one."""
    status = response.status_code
    if 300 <= status < 400 or (status < 300 and response.content_type not in (JSON, None)):
        return
    body = response.body
    if status < 300 and body.startswith(b"{") and b'"exc"' not in body:
        return
    data = _data_of(body if response.content_type == JSON else b"")
    if status >= 400:
        error = getattr(request, "exception", None)
        title = response.status.partition(" ")[2]
        name = type(error).__name__ if is_mapped(error, request) else title.replace(" ", "")
        data = {"exc": name, "tg_flash": data.get("message") or title, **data}
    if data.get("exc") is None:
        data.pop("exc", None)
    else:
        data.setdefault("tg_flash", "")
    response.status_code = _KEPT_STATUSES.get(status, 200)
    write_json(response, data)


def _data_of(body: bytes) -> dict[str, Any]:
    if not body.startswith(b"{"):
        return {"data": orjson.Fragment(body)} if body else {}
    data: dict[str, Any] = json.loads(body, parse_float=Decimal)
    return data
