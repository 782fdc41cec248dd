"""The limits on a request's body and query string, checked before anything parses them.

They wrap the execution policy, because pyramid_retry copies the whole body before any tween runs.
"""

import gc
import io
import re
from collections.abc import Callable, Mapping
from typing import Any

from pyramid.response import Response
from webob.request import BaseRequest

from nefertari._core.settings import Setting, count
from nefertari.errors import Problem, bad_request
from nefertari.errors._http_exceptions import (
    JHTTPLengthRequired,
    JHTTPRequestEntityTooLarge,
    JHTTPRequestURITooLong,
)

MAX_BODY_SIZE = Setting("nefertari.max_body_size", 32 * 1024 * 1024, count)
MAX_BODY_VALUES = Setting("nefertari.max_body_values", 1_000_000, count)
MAX_QUERY_STRING = Setting("nefertari.max_query_string", 1024 * 1024, count)
MAX_FORM_FIELDS = Setting("nefertari.max_form_fields", 10_000, count)

#: Holds the error for a tween to raise, so that it gets exception views and CORS headers.
BODY_ERROR = "nefertari.body_error"

URLENCODED, MULTIPART = "application/x-www-form-urlencoded", "multipart/form-data"
JSON_START = re.compile(rb"(?:\xef\xbb\xbf)?\s*[{\[]")

_LARGE = 1024 * 1024
_CHUNK = 64 * 1024
_BOUNDARY = re.compile(r';\s*boundary\s*=\s*(?:"([^"\\]+)"|([^\s;"]+))\s*(?=;|$)', re.IGNORECASE)
#: What follows a boundary: the rest of its line, and headers up to an empty line.
_PART_HEADERS = re.compile(rb"[^\n]{0,100}\n(?:[^\n]{2,1000}\n){0,8}?\r?\n")
_NESTED_FORM = re.compile(rb"(?i)content-type:\s*(multipart/|application/x-www-form-urlencoded)")

Environ = dict[str, Any]
ExecutionPolicy = Callable[[Environ, Any], Response]


def too_large_error(setting: Setting[int], settings: Mapping[str, Any], unit: str) -> Exception:
    """The 413 for a body over this limit."""
    excess = "is larger" if unit == "bytes" else "has more"
    message = f"The request body {excess} than {setting(settings)} {unit} ({setting.name})"
    return JHTTPRequestEntityTooLarge(message, problems=[Problem("body", None, message)])


def bad_body(description: str) -> Exception:
    """The 400 for a body that is at fault as a whole."""
    return bad_request([Problem("body", None, description)])


def limit_bodies(policy: ExecutionPolicy, settings: Mapping[str, Any]) -> ExecutionPolicy:
    """Wrap the policy, so that every body is whole, seekable and within the limits."""
    largest = MAX_BODY_SIZE(settings)
    harmless = min(MAX_QUERY_STRING(settings), MAX_FORM_FIELDS(settings))

    def limited_policy(environ: Environ, router: Any) -> Response:
        error = _receive(environ, largest, settings) or check_form(environ, settings)
        if len(environ.get("QUERY_STRING", "")) >= harmless:
            error = check_query(environ, settings) or error
        if error is not None:
            environ[BODY_ERROR] = error
            set_body(environ, io.BytesIO())
        is_large = int(environ.get("CONTENT_LENGTH") or 0) > _LARGE
        response = policy(environ, router)
        if is_large and response.status_code >= 400:
            # The error's traceback holds the parsed body in reference cycles, and a few of those
            # would fill the memory before a full collection is due.
            gc.collect()
        return response

    return limited_policy


def _receive(environ: Environ, largest: int, settings: Mapping[str, Any]) -> Exception | None:
    length = str(environ.get("CONTENT_LENGTH") or "")
    if length and (not length.isdecimal() or len(length) > 20):
        return bad_request([Problem("header", "Content-Length", "is not a number of bytes")])
    size = int(length or 0)
    try:
        if 0 < size <= largest:
            _buffer(environ, size)
        elif not size and environ.get("wsgi.input_terminated"):
            size = _buffer_chunked(environ, largest)
        elif not size and _is_withheld(environ, has_length=bool(length)):
            reason = "is required, as this server does not pass on a chunked body"
            problems = [Problem("header", "Content-Length", reason)]
            return JHTTPLengthRequired(f"Content-Length {reason}", problems=problems)
        elif not size and not environ.get("webob.is_body_seekable"):
            set_body(environ, io.BytesIO())  # saves each GET a dozen calls in WebOb
    except OSError:
        return bad_body("The request body is incomplete")
    return too_large_error(MAX_BODY_SIZE, settings, "bytes") if size > largest else None


def _is_withheld(environ: Environ, has_length: bool) -> bool:
    """Whether the client sent a body in chunks, which the server shows as empty."""
    if "chunked" not in environ.get("HTTP_TRANSFER_ENCODING", "").lower():
        return False
    # A server that does read chunks may keep the header, and a POST or DELETE may well be empty.
    methods = ("PUT", "PATCH") if has_length else ("PUT", "PATCH", "POST", "DELETE")
    return environ["REQUEST_METHOD"] in methods


def _buffer(environ: Environ, size: int) -> None:
    if environ.get("webob.is_body_seekable"):
        return
    if size > _CHUNK:  # WebOb keeps a large body in a file
        BaseRequest(environ).make_body_seekable()
        return
    # WebOb's way would add 5% to the time of a small POST.
    body = io.BytesIO()
    while rest := size - body.tell():
        if not body.write(environ["wsgi.input"].read(rest)):
            raise OSError("the client has gone")
    set_body(environ, body)


def _buffer_chunked(environ: Environ, largest: int) -> int:
    """Returns the size, having stopped as soon as that is over the limit."""
    body = io.BytesIO()
    while body.tell() <= largest and (chunk := environ["wsgi.input"].read(_CHUNK)):
        body.write(chunk)
    size = body.tell()
    set_body(environ, body)
    return size


def set_body(environ: Environ, body: io.BytesIO) -> None:
    """Make this the body, up to where it was written."""
    environ["CONTENT_LENGTH"] = str(body.tell())
    body.seek(0)
    environ["wsgi.input"] = body
    environ["webob.is_body_seekable"] = True


def check_query(environ: Environ, settings: Mapping[str, Any]) -> Exception | None:
    """The 414 for a query string over a limit, which is then dropped."""
    query = environ.get("QUERY_STRING", "")
    if len(query) > MAX_QUERY_STRING(settings):
        setting, unit = MAX_QUERY_STRING, "characters"
    elif query and query.count("&") + query.count(";") >= MAX_FORM_FIELDS(settings):
        setting, unit = MAX_FORM_FIELDS, "parameters"
    else:
        return None
    environ["QUERY_STRING"] = ""
    message = f"The query string has more than {setting(settings)} {unit} ({setting.name})"
    return JHTTPRequestURITooLong(message, problems=[Problem("querystring", None, message)])


def check_form(environ: Environ, settings: Mapping[str, Any]) -> Exception | None:
    """Any code may read `request.params`, and WebOb's parser has no limits of its own."""
    if environ.get("CONTENT_LENGTH", "0") in ("", "0"):
        return None
    content_type = environ.get("CONTENT_TYPE") or ""
    media_type = content_type.partition(";")[0].strip().lower()
    if media_type not in ("", URLENCODED, MULTIPART):
        return None
    body = BaseRequest(environ).body
    if media_type == MULTIPART:
        return _check_multipart(body, content_type, settings)
    if body.count(b"&") >= MAX_FORM_FIELDS(settings) and body:
        error = too_large_error(MAX_FORM_FIELDS, settings, "form fields")
    elif body.count(b"%") > MAX_BODY_VALUES(settings):
        error = too_large_error(MAX_BODY_VALUES, settings, "percent escapes")
    else:
        return None
    if not media_type or JSON_START.match(body):
        # curl sends JSON under a form's type, and a body with no type is read as JSON.
        environ["CONTENT_TYPE"] = "application/json"
        return None
    return error


def _check_multipart(
    body: bytes, content_type: str, settings: Mapping[str, Any]
) -> Exception | None:
    if not body:
        return None
    if len(boundaries := _BOUNDARY.findall(content_type)) != 1:
        return bad_body("The form cannot be read: its Content-Type must name one boundary")
    delimiter = b"\n--" + "".join(boundaries[0]).encode("latin-1", "replace")
    if body.count(delimiter) > MAX_FORM_FIELDS(settings):
        return too_large_error(MAX_FORM_FIELDS, settings, "form fields")
    if body.count(b"\n") > MAX_BODY_VALUES(settings):  # the parser goes line by line
        return too_large_error(MAX_BODY_VALUES, settings, "lines in a form")
    starts = [found.end() for found in re.finditer(re.escape(delimiter), body)]
    if body.startswith(delimiter[1:]):
        starts.append(len(delimiter) - 1)
    header_bytes = 0
    for start in starts:
        if body.startswith(b"--", start):
            continue
        headers = _PART_HEADERS.match(body, start)
        if headers is None or headers[0].count(b";") > 20 or _NESTED_FORM.search(headers[0]):
            return bad_body("The form cannot be read: a part has malformed or nested headers")
        header_bytes += len(headers[0])
    if header_bytes > 256 * MAX_FORM_FIELDS(settings):
        return too_large_error(MAX_FORM_FIELDS, settings, "form fields' worth of headers")
    return None
