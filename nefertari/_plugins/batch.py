"""`POST /_batch`: several requests in one transaction, each run as its own would be."""

from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

import orjson
from pyramid.config import Configurator
from pyramid.events import ApplicationCreated
from pyramid.httpexceptions import HTTPException
from pyramid.response import Response
from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari._core import json_codec
from nefertari._core.context import OUTER_REQUEST
from nefertari._core.settings import Setting, count
from nefertari._http import subrequests
from nefertari._http.body import MERGE_PATCH, WITH_BODY, bad_body, read_body
from nefertari._http.body_limit import MAX_BODY_SIZE, check_query, too_large_error
from nefertari._http.preferences import mark_minimal, prefers_minimal
from nefertari._http.representations import JSON
from nefertari._http.routes import allowed_methods, options_response
from nefertari.acl._permissions import access_of
from nefertari.errors import Problem, bad_request
from nefertari.errors._http_exceptions import JHTTPNotImplemented, exception_response
from nefertari.errors._json_body import MAX_PROBLEMS, render_error, request_url
from nefertari.view._bulk_create import problems_at

MAX_REQUESTS = Setting("nefertari.max_batch_requests", 100, count)

ROUTE = "nefertari:batch"
METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
#: The headers that a request of a batch may set, with their names in an environ.
HEADERS = {
    "Content-Type": "CONTENT_TYPE",
    "If-Match": "HTTP_IF_MATCH",
    "If-None-Match": "HTTP_IF_NONE_MATCH",
}

_PATH = "/_batch"
_REF = "$ref"
_KEYS = ("method", "path", "body", "headers")
_ENVIRON_NAMES = {name.lower(): key for name, key in HEADERS.items()}
_ANSWER_HEADERS = ("Location", "ETag")

View = Callable[[Any, Any], Response]


def includeme(config: Any) -> None:
    if not MAX_REQUESTS(config.get_settings()):
        return
    prefix = config.route_prefix
    config.add_view_deriver(_alone, "nefertari_alone")
    config.add_subscriber(lambda event: _add_route(event.app.registry, prefix), ApplicationCreated)


def _add_route(registry: Any, prefix: str | None) -> None:
    """Last of all, so that any route of the app's own comes first."""
    config = Configurator(registry=registry, route_prefix=prefix, autocommit=True)
    config.add_route(ROUTE, _PATH)
    allowed_methods(registry)[ROUTE] = ("OPTIONS", "POST")
    for method, view in (("POST", BatchView), ("OPTIONS", options_response)):
        config.add_view(
            view, route_name=ROUTE, request_method=method, permission=NO_PERMISSION_REQUIRED
        )


def _alone(view: View, info: Any) -> View:
    """Keep logins out of batches: their cookies would be lost, and their tokens stored."""
    original = info.original_view
    if getattr(original, "_is_replayable", True) and original is not BatchView:
        return view

    def alone(context: Any, request: Any) -> Response:
        if OUTER_REQUEST in request.environ:
            raise _bad("path", "cannot be part of a batch")
        return view(context, request)

    return alone


def _bad(name: str | None, reason: str) -> Exception:
    return bad_request([Problem("body", name, reason)])


class _Answer(NamedTuple):
    method: str
    status: int
    headers: dict[str, str]
    #: JSON text.
    body: bytes


class BatchView:
    """Runs the requests in order, and stops at the first that fails."""

    def __init__(self, request: Any) -> None:
        self.request = request
        self.answers: list[_Answer] = []
        self._cookies: list[str] = []
        self._parsed: dict[int, Any] = {}
        #: What references and answers add up to, which a small batch could make huge.
        self._copied = self._answered = 0

    def __call__(self) -> Response:
        request, app = self.request, self.request.registry.nefertari
        entries = self._entries()
        if app.catalog.schemas and not app.store.rolls_back:
            raise JHTTPNotImplemented(
                "A batch needs transactions, which a stand-alone MongoDB lacks: use a replica set"
            )
        for position, entry in enumerate(entries):
            try:
                self.answers.append(self._run(entry))
            except HTTPException as error:
                if error.status_code == 503:
                    raise
                return self._failure(position, error)
        if "HTTP_IDEMPOTENCY_KEY" in request.environ and all(
            answer.method == "GET" for answer in self.answers
        ):
            self._roll_back()  # or anyone who may read could fill the database with answers
        return self._response()

    def _entries(self) -> list[dict[str, Any]]:
        """The whole batch is checked before any of it runs."""
        entries, most = read_body(self.request), MAX_REQUESTS(self.request.registry.settings)
        if not isinstance(entries, list):
            raise bad_body('The body must be a JSON array of {"method", "path", "body"}')
        if len(entries) > most:
            raise bad_body(f"A batch may have at most {most} requests ({MAX_REQUESTS.name})")
        problems = [
            Problem("body", f"{position}.{name}" if name else str(position), reason)
            for position, entry in enumerate(entries)
            for name, reason in _faults(entry)[:MAX_PROBLEMS]
        ]
        if problems:
            raise bad_request(problems)
        return entries

    def _run(self, entry: dict[str, Any]) -> _Answer:
        request, method = self.request, entry["method"].upper()
        path, query = self._located(self._resolved(entry["path"]))
        body = entry.get("body")
        has_body = body is not None and method in WITH_BODY
        raw = subrequests.encode_as_sent(self._resolved(body)) if has_body else b""
        headers = {_ENVIRON_NAMES[n.lower()]: v for n, v in (entry.get("headers") or {}).items()}
        inner = subrequests.make_subrequest(request, method, path, query, raw, headers)
        _check_query(inner)
        access_of(inner).on_presented = access_of(request).on_presented
        response = subrequests.invoke(request, inner)
        if response.status_code >= 400:
            raise subrequests.error_of(response)
        self._cookies += response.headers.getall("Set-Cookie")
        shown = {name: value for name, value in response.headerlist if name in _ANSWER_HEADERS}
        return _Answer(method, response.status_code, shown, self._json_of(response))

    def _located(self, url: Any) -> tuple[str, str]:
        """The path within the app and the query, as WSGI has them."""
        if not isinstance(url, str):
            raise _bad("path", "must be text")
        root, mount = self.request.application_url, self.request.script_name
        for prefix in (root, mount):
            if url.startswith(f"{prefix}/"):
                url = url.removeprefix(prefix)
                break
        if not url.startswith("/") or url.startswith("//"):
            raise _bad("path", "must start with /, or be a URL of this API")
        try:
            path, _, query = url.partition("#")[0].encode().partition(b"?")
        except UnicodeError:
            raise _bad("path", "is not valid text") from None
        return unquote_to_bytes(path).decode("latin-1"), query.decode("latin-1")

    def _json_of(self, response: Response) -> bytes:
        """The answer's body as JSON: itself, a string for other text, or else null."""
        media_type, body = response.content_type or "", response.body
        self._answered += len(body)
        if self._answered > (most := MAX_BODY_SIZE(self.request.registry.settings)):
            raise _bad(None, f"The answers have more than {most} bytes ({MAX_BODY_SIZE.name})")
        if body and (media_type == JSON or media_type.endswith("+json")):
            return bytes(body)
        is_text = body and media_type.startswith("text/")
        return json_codec.dumps(body.decode(errors="replace") if is_text else None)

    def _resolved(self, value: Any) -> Any:
        """The value, with what each `{"$ref": ...}` in it stands for."""
        if isinstance(value, list):
            return [self._resolved(item) for item in value]
        if not isinstance(value, dict):
            return value
        if len(value) == 1 and isinstance(value.get(_REF), str) and value[_REF][:1].isdigit():
            return self._referred(value[_REF])
        return {name: self._resolved(item) for name, item in value.items()}

    def _referred(self, reference: str) -> Any:
        first, *steps = reference.split(".")
        if (position := _index(first, len(self.answers))) is None:
            raise _bad(_REF, f"{reference} does not name an earlier request")
        if position not in self._parsed:
            self._parsed[position] = json_codec.loads(self.answers[position].body.decode())
        value = self._parsed[position]
        for step in steps:
            if isinstance(value, list) and (index := _index(step, len(value))) is not None:
                value = value[index]
            elif isinstance(value, dict) and step in value:
                value = value[step]
            else:
                raise _bad(_REF, f"{reference} is not in that request's answer")
        self._copied += len(subrequests.encode_as_sent(value))
        settings = self.request.registry.settings
        if self._copied + (self.request.content_length or 0) > MAX_BODY_SIZE(settings):
            raise too_large_error(MAX_BODY_SIZE, settings, "bytes")
        return value

    def _roll_back(self) -> None:
        if self.request.environ.get("tm.active"):
            self.request.tm.doom()

    def _failure(self, position: int, error: HTTPException) -> Response:
        self._roll_back()
        failure = exception_response(
            error.status_code,
            message=f"Request {position}: {error}",
            problems=problems_at(position, error),
            headers=[pair for pair in error.headerlist if pair[0] in subrequests.ERROR_HEADERS],
            request_url=request_url(self.request),
            position=position,
        )
        return render_error(failure, self.request, raised=False)

    def _response(self) -> Response:
        is_minimal, data = prefers_minimal(self.request), []
        for method, status, headers, body in self.answers:
            data.append({"status": status, "headers": headers})
            if method == "GET" or not is_minimal:
                data[-1]["body"] = orjson.Fragment(body)
        text = orjson.dumps({"data": data, "count": len(data)})
        response = Response(text, content_type=JSON, charset=None)
        response.headerlist.extend(("Set-Cookie", cookie) for cookie in self._cookies)
        return mark_minimal(response) if is_minimal else response


def _index(text: str, length: int) -> int | None:
    is_number = text.isascii() and text.isdigit() and len(text) < 10
    return int(text) if is_number and int(text) < length else None


def _faults(entry: Any) -> list[tuple[str | None, str]]:
    """What is wrong with the form of one request, by key."""
    if not isinstance(entry, dict):
        return [(None, "must be a JSON object")]
    faults: list[tuple[str | None, str]] = [
        (name, f"is not one of: {', '.join(_KEYS)}") for name in entry if name not in _KEYS
    ]
    method, headers = str(entry.get("method")).upper(), entry.get("headers") or {}
    if method not in METHODS:
        faults.append(("method", f"must be one of {', '.join(METHODS)}"))
    elif method not in WITH_BODY and entry.get("body") not in (None, {}):
        faults.append(("body", f"cannot go with {method}"))
    if not isinstance(entry.get("path"), str | dict):
        faults.append(("path", "is required, as text"))
    if not isinstance(headers, dict) or not all(map(_is_allowed_header, headers.items())):
        reason = f"may have only If-Match, If-None-Match, and Content-Type {JSON} or {MERGE_PATCH}"
        faults.append(("headers", reason))
    return faults


def _is_allowed_header(header: tuple[str, Any]) -> bool:
    name, value = header[0].lower(), header[1]
    if name == "content-type":
        return value in (JSON, MERGE_PATCH)
    return name in _ENVIRON_NAMES and isinstance(value, str) and value.isascii()


def _check_query(inner: Any) -> None:
    if (error := check_query(inner.environ, inner.registry.settings)) is not None:
        raise error
    try:
        query = inner.GET
    except UnicodeError:
        raise _bad("path", "has a query that is not valid UTF-8") from None
    # An export would stream its rows after the transaction has ended.
    if "_m" in query or query.get("_format", "json") != "json":
        raise _bad("path", "cannot use _m or _format in a batch")
