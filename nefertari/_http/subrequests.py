"""Subrequests that a client asks for: those of a batch, and the updates of an upsert.

Each passes through the router and the tweens as a request of its own would, with the caller's
credentials and in the outer request's transaction.
"""

import io
import json
from collections.abc import Mapping
from typing import Any

import orjson
from pyramid.response import Response

from nefertari._core.context import OUTER_REQUEST
from nefertari._core.json_codec import LongFloat
from nefertari._http.body import MERGE_PATCH
from nefertari._http.cors import policy_for
from nefertari._http.cross_site import is_cross_site
from nefertari._http.representations import JSON
from nefertari.errors import Problem, conflict, forbidden
from nefertari.errors._http_exceptions import STATUS_MAP

#: The headers of a subrequest's error that the client needs too.
ERROR_HEADERS = ("Retry-After", "WWW-Authenticate")
#: What the router and WebOb note about one request.
_OWN_STATE = ("bfg.", "webob.")
#: Headers that are about the outer request alone.
_OWN_HEADERS = frozenset(
    {"HTTP_IDEMPOTENCY_KEY", "HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH", "HTTP_CONTENT_ENCODING"}
    | {"HTTP_PREFER", "HTTP_ACCEPT_ENCODING", "HTTP_RANGE", "HTTP_TRANSFER_ENCODING"}
)


def make_subrequest(
    outer: Any, method: str, path: str, query: str, body: bytes, environ: Mapping[str, Any]
) -> Any:
    """A request that sends and accepts JSON. `path` and `query` are as WSGI has them."""
    inherited = {
        name: value
        for name, value in outer.environ.items()
        if name not in _OWN_HEADERS and not name.startswith(_OWN_STATE)
    }
    own = {
        OUTER_REQUEST: outer,
        "REQUEST_METHOD": method,
        "PATH_INFO": path,
        "QUERY_STRING": query,
        "HTTP_ACCEPT": JSON,
        "CONTENT_TYPE": JSON,
        "CONTENT_LENGTH": str(len(body)),
        "wsgi.input": io.BytesIO(body),
        "webob.is_body_seekable": True,
    }
    inner = type(outer)({**inherited, **own, **environ})
    inner.registry = outer.registry
    return inner


def invoke(outer: Any, inner: Any) -> Response:
    """The subrequest's response. A conflict or an outage is raised, since it is the outer one's."""
    check_origin(outer, inner)
    response: Response = outer.invoke_subrequest(inner, use_tweens=True)
    if response.status_code == 503 and isinstance(inner.exception, Exception):
        raise inner.exception
    if response.status_code < 400 and outer.environ.get("tm.active") and outer.tm.isDoomed():
        raise conflict("The request has rolled the transaction back")
    return response


def check_origin(outer: Any, inner: Any) -> None:
    """Raise a 403 unless a page of another site could have sent the subrequest by itself."""
    if not is_cross_site(outer):
        return
    # A form or a plain `fetch` can POST anywhere unasked. Other methods need a preflight.
    if outer.content_type not in (JSON, MERGE_PATCH):
        reason = f"must be {JSON} in a request from another site"
        raise forbidden(f"Content-Type {reason}", [Problem("header", "Content-Type", reason)])
    granted, policy, origin = policy_for(outer), policy_for(inner), outer.headers.get("Origin", "")
    if granted is policy:
        return
    has_cookies = granted is not None and granted.allows_credentials_from(origin)
    if not policy or not policy.allows(origin) or (has_cookies and not policy.allow_credentials):
        reason = "is another site, which this URL's CORS policy does not allow"
        raise forbidden(f"Origin {reason}", [Problem("header", "Origin", reason)])


def error_of(response: Response) -> Any:
    """An error with the status, message and problems of one that has been rendered."""
    try:
        body = json.loads(response.body)
    except ValueError:
        body = None
    body = body if isinstance(body, dict) else {}
    errors = body.get("errors")
    problems = [
        Problem(each.get("location", "body"), each.get("name"), each.get("description", ""))
        for each in (errors if isinstance(errors, list) else ())
        if isinstance(each, dict)
    ]
    status = STATUS_MAP.get(response.status_code) or STATUS_MAP[response.status_code // 100 * 100]
    headers = {name: value for name, value in response.headerlist if name in ERROR_HEADERS}
    return status(body.get("message") or response.status, problems=problems, headers=headers)


def encode_as_sent(value: Any) -> bytes:
    """Part of a parsed body as JSON again, with every digit of its numbers."""
    try:
        return orjson.dumps(value, default=_long_float)
    except orjson.JSONEncodeError:  # an integer past 64 bits, or a lone surrogate
        if isinstance(value, dict):
            pairs = (b"%b:%b" % (encode_as_sent(k), encode_as_sent(v)) for k, v in value.items())
            return b"{%b}" % b",".join(pairs)
        if isinstance(value, list):
            return b"[%b]" % b",".join(map(encode_as_sent, value))
        return json.dumps(value).encode()


def _long_float(number: LongFloat) -> orjson.Fragment:
    return orjson.Fragment(number.text)
