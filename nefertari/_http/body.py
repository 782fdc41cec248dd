"""Parses a request's body, within limits."""

import codecs
import io
import json
from collections.abc import Mapping
from typing import Any

from pyramid.request import Request

from nefertari._core import json_codec
from nefertari._core.settings import Setting, count
from nefertari._http.body_limit import (
    JSON_START,
    MAX_BODY_VALUES,
    MULTIPART,
    URLENCODED,
    too_large_error,
)
from nefertari._http.body_limit import bad_body as bad_body
from nefertari.errors import Problem, bad_request
from nefertari.errors._http_exceptions import JHTTPUnsupportedMediaType

MAX_BODY_KEYS = Setting("nefertari.max_body_keys", 100_000, count)
MAX_JSON_DEPTH = Setting("nefertari.max_json_depth", 64, count)

WITH_BODY = ("POST", "PUT", "PATCH")
MERGE_PATCH = "application/merge-patch+json"

_PARSED = "_nefertari_body"
_COMPRESSIONS = ("gzip", "x-gzip", "deflate", "br", "zstd", "compress")
_CONTAINERS = frozenset({dict, list})
_MAX_DOTS = 32
_SLICE = 1 << 20


class FormFields(dict[str, Any]):
    """A body that was an HTML form, so that every value is text or an upload."""


def read_body(request: Request) -> Any:
    """The body as a dict or a list, or None when there is none. It is parsed once."""
    if _PARSED not in request.__dict__:
        request.__dict__[_PARSED] = _parse(request)
    return request.__dict__[_PARSED]


def replace_body(request: Request, body: Any) -> None:
    """Make `read_body` give this from now on."""
    request.__dict__[_PARSED] = body


def is_merge_patch(request: Request) -> bool:
    """Whether the request is a PATCH whose body is a JSON Merge Patch (RFC 7396)."""
    return request.method == "PATCH" and str(request.content_type).strip().lower() == MERGE_PATCH


def _parse(request: Request) -> Any:
    media_type, _, parameters = request.environ.get("CONTENT_TYPE", "").partition(";")
    media_type, raw = media_type.strip().lower(), _raw_body(request)
    if not raw.removeprefix(codecs.BOM_UTF8).lstrip():
        return None
    # Middleware that has decompressed a body may have left the header.
    coding = request.environ.get("HTTP_CONTENT_ENCODING")
    if coding in _COMPRESSIONS and not JSON_START.match(raw) and not raw.isascii():
        raise _unsupported("Content-Encoding", f"{coding} is not supported: send it uncompressed")
    # curl, fetch and forms choose one of the last three types when nobody else does.
    if (
        media_type == "application/json"
        or media_type.endswith("+json")
        or media_type in ("", "text/plain")
        or (media_type == URLENCODED and JSON_START.match(raw))
    ):
        text = _decode(request, raw, has_charset=bool(parameters))
        del raw  # a large body was read from a file, and need not stay in memory twice
        return _parse_json(text, request.registry.settings)
    if media_type not in (URLENCODED, MULTIPART):
        raise _unsupported("Content-Type", f"{media_type} is not supported: send application/json")
    return FormFields(form_of(request).mixed())


def form_of(request: Request) -> Any:
    """`request.POST`. Raises a 400."""
    try:
        fields = request.POST
    except (ValueError, LookupError, DeprecationWarning):  # WebOb raises the last for a charset
        raise bad_body("The form cannot be read: send it as UTF-8") from None
    if None in fields:
        raise bad_body("The form cannot be read: a part has no name")
    return fields


def check_items(body: Any, settings: Mapping[str, Any]) -> None:
    """Hold an item or a list that came inside a wrapper to the limits on a body's own items."""
    items, most = body if isinstance(body, list) else [body], MAX_BODY_KEYS(settings)
    if any(len(item) > most for item in items if type(item) is dict):
        raise too_large_error(MAX_BODY_KEYS, settings, "keys in one item")
    if _count_dots(items) > MAX_BODY_VALUES(settings):
        raise too_large_error(MAX_BODY_VALUES, settings, "values")


def parse_json_object(raw: bytes, settings: Mapping[str, Any]) -> dict[str, Any]:
    """JSON from a part of a form, held to the limits on a body."""
    try:
        body = _parse_json(raw.decode("utf-8-sig"), settings)
    except UnicodeDecodeError:
        raise bad_body("The body is not text in its charset: send UTF-8") from None
    if not isinstance(body, dict):
        raise bad_body("The body must be a JSON object")
    return body


def _raw_body(request: Request) -> bytes:
    """`request.body`, without the 20 calls that WebOb makes even when it is in memory."""
    environ = request.environ
    if type(stream := environ.get("wsgi.input")) is io.BytesIO:
        raw = stream.getvalue()
        if environ.get("webob.is_body_seekable") and environ.get("CONTENT_LENGTH") == str(len(raw)):
            return raw
    return bytes(request.body)


def _unsupported(header: str, reason: str) -> Exception:
    return JHTTPUnsupportedMediaType(reason, problems=[Problem("header", header, reason)])


def _decode(request: Request, raw: bytes, has_charset: bool) -> str:
    try:
        charset = codecs.lookup(request.charset or "utf-8").name if has_charset else "utf-8"
        if charset in ("punycode", "idna"):  # no charsets, and they take quadratic time
            raise LookupError(charset)
        return (raw.removeprefix(codecs.BOM_UTF8) if charset == "utf-8" else raw).decode(charset)
    except (LookupError, ValueError):
        raise bad_body("The body is not text in its charset: send UTF-8") from None


def _parse_json(text: str, settings: Mapping[str, Any]) -> Any:
    deepest, most = MAX_JSON_DEPTH(settings), MAX_BODY_VALUES(settings)
    values = _count_values(text, most) if len(text) > most else 0
    if values > most:
        raise too_large_error(MAX_BODY_VALUES, settings, "values")
    try:
        body = json_codec.loads(text)
        is_too_deep = text.count("{") + text.count("[") > deepest and _depth(body) > deepest
    except RecursionError:
        is_too_deep = True
    except ValueError as error:
        is_long_integer = not isinstance(error, json.JSONDecodeError) and "digits" in str(error)
        reason = "a number has too many digits" if is_long_integer else error
        raise bad_body(f"The body is not valid JSON: {reason}") from None
    if is_too_deep:
        raise bad_body(
            f"The body is nested more than {deepest} levels deep ({MAX_JSON_DEPTH.name})"
        )
    if not isinstance(body, dict | list):
        raise bad_body("The body must be a JSON object")
    # Each key there is looked up as a field, and each unknown one makes an error.
    items, most_keys = body if isinstance(body, list) else [body], MAX_BODY_KEYS(settings)
    if len(text) > most_keys and any(len(item) > most_keys for item in items if type(item) is dict):
        raise too_large_error(MAX_BODY_KEYS, settings, "keys in one item")
    if values and values + _count_dots(items) > most:
        raise too_large_error(MAX_BODY_VALUES, settings, "values")
    return body


def _count_values(text: str, most: int) -> int:
    """The values in a JSON text, without building them. It stops once there are over `most`.

    Each but the first follows a comma or an opening bracket that is outside the strings.
    """
    values, quotes, start = 1, 0, 0
    while start < len(text) and values <= most:
        piece = text[start : start + _SLICE].replace("\\\\", "")
        start += _SLICE
        if piece.endswith("\\"):
            start += 1  # past the character that it escapes
        parts = piece.replace('\\"', "").split('"')
        outside = '"'.join(parts[quotes % 2 :: 2])
        quotes += len(parts) - 1
        values += sum(map(outside.count, ",[{")) - outside.count("[]") - outside.count("{}")
        values = max(values, quotes // 4)  # a value and its key have four at most
    return values


def _count_dots(items: list[Any]) -> int:
    """Each dot in a key of the body, or of an item, stands for one more object."""
    return sum("".join(item).count(".") for item in items if isinstance(item, dict))


def _depth(value: Any) -> int:
    depth, level = 0, [value]
    while containers := [item for item in level if type(item) in _CONTAINERS]:
        depth += 1
        level = [i for c in containers for i in (c.values() if isinstance(c, dict) else c)]
    return depth


def expand_dotted(params: Mapping[str, Any], location: str = "body") -> dict[str, Any]:
    """`{"a.b": 1, "a.c": 2}` as `{"a": {"b": 1, "c": 2}}`. Dotted keys replace a plain `a`."""
    expanded = {name: value for name, value in params.items() if "." not in name}
    if len(expanded) == len(params):
        return expanded
    made: set[int] = {id(expanded)}
    for name, value in params.items():
        *parents, last = name.split(".")
        if len(parents) > _MAX_DOTS:
            raise bad_request([Problem(location, name[:60], f"has more than {_MAX_DOTS} dots")])
        level = expanded
        for parent in parents:
            if id(level.get(parent)) not in made:
                level[parent] = {}
                made.add(id(level[parent]))
            level = level[parent]
        if parents and id(level.get(last)) not in made:
            level[last] = value
    return expanded
