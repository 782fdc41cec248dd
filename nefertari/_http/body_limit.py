"""The limit on request bodies.

It wraps the execution policy because pyramid_retry copies the whole body before any tween runs.
"""

import io
from collections.abc import Callable
from typing import Any

from pyramid.response import Response
from webob.request import BaseRequest

from nefertari._core.settings import Setting, count
from nefertari.errors import Problem, bad_request
from nefertari.errors._http_exceptions import JHTTPRequestEntityTooLarge

MAX_BODY_SIZE = Setting("nefertari.max_body_size", 32 * 1024 * 1024, count)

#: Holds the error for a tween to raise, so that it gets exception views and CORS headers.
REFUSAL = "nefertari.body_refusal"

_CHUNK = 64 * 1024

Environ = dict[str, Any]
ExecutionPolicy = Callable[[Environ, Any], Response]


def guard_bodies(policy: ExecutionPolicy, limit: int) -> ExecutionPolicy:
    def guarded_policy(environ: Environ, router: Any) -> Response:
        refusal = None
        if length := environ.get("CONTENT_LENGTH"):
            refusal = _buffer_declared(environ, str(length), limit)
        elif environ.get("wsgi.input_terminated"):
            refusal = _buffer_chunked(environ, limit)
        elif not environ.get("webob.is_body_seekable"):
            _set_body(environ, io.BytesIO())  # as WebOb would, at more cost
        if refusal is not None:
            environ[REFUSAL] = refusal
            _set_body(environ, io.BytesIO())
        return policy(environ, router)

    return guarded_policy


def _buffer_declared(environ: Environ, length: str, limit: int) -> Exception | None:
    if not length.isdecimal() or len(length) > 20:
        return bad_request([Problem("header", "Content-Length", "is not a number of bytes")])
    if int(length) > limit:
        return _too_large(limit)
    if environ.get("webob.is_body_seekable"):
        return None
    try:
        if int(length) > _CHUNK:  # WebOb keeps a large body in a file
            BaseRequest(environ).make_body_seekable()
            return None
        body = io.BytesIO()
        while rest := int(length) - body.tell():
            if not body.write(environ["wsgi.input"].read(rest)):
                return _cut_short()
    except OSError:
        return _cut_short()
    _set_body(environ, body)
    return None


def _buffer_chunked(environ: Environ, limit: int) -> Exception | None:
    body = io.BytesIO()
    try:
        while chunk := environ["wsgi.input"].read(_CHUNK):
            body.write(chunk)
            if body.tell() > limit:
                return _too_large(limit)
    except OSError:
        return _cut_short()
    _set_body(environ, body)
    return None


def _set_body(environ: Environ, body: io.BytesIO) -> None:
    environ["CONTENT_LENGTH"] = str(body.tell())
    body.seek(0)
    environ["wsgi.input"] = body
    environ["webob.is_body_seekable"] = True


def _too_large(limit: int) -> Exception:
    message = f"The request body is larger than {limit} bytes"
    return JHTTPRequestEntityTooLarge(message, problems=[Problem("body", None, message)])


def _cut_short() -> Exception:
    return bad_request([Problem("body", None, "The request body is incomplete")])
