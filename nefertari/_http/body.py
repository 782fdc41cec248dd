"""Reads a request's body, within limits."""

import codecs
import io
from collections.abc import Mapping
from typing import Any

from nefertari._core import json_codec
from nefertari._core.settings import Setting, count
from nefertari.errors import Problem, bad_request
from nefertari.errors._http_exceptions import JHTTPUnsupportedMediaType

MAX_JSON_DEPTH = Setting("nefertari.max_json_depth", 64, count)

WITH_BODY = ("POST", "PUT", "PATCH")

_FORMS = ("application/x-www-form-urlencoded", "multipart/form-data")
# What curl, fetch and forms send when nobody chose a type.
_UNTYPED = ("", "text/plain", "application/x-www-form-urlencoded")
_MAX_DOTS = 32


class FormFields(dict[str, Any]):
    """A body that was an HTML form, so that every value is text or an upload."""


def bad_body(description: str) -> Exception:
    return bad_request([Problem("body", None, description)])


def read_body(request: Any) -> Any:
    """The body as a dict or a list, or None when there is none. It is parsed once."""
    if "_nefertari_body" not in request.__dict__:
        request.__dict__["_nefertari_body"] = _parse(request)
    return request.__dict__["_nefertari_body"]


def _parse(request: Any) -> Any:
    media_type, _, parameters = request.environ.get("CONTENT_TYPE", "").partition(";")
    media_type, raw = media_type.lower(), _raw_body(request)
    start = raw.removeprefix(codecs.BOM_UTF8).lstrip()[:1]
    if not start:
        return None
    is_json = media_type == "application/json" or media_type.endswith("+json")
    if is_json or (media_type in _UNTYPED and (start in b"{[" or media_type not in _FORMS)):
        return _parse_json(request, raw, has_parameters=bool(parameters))
    if media_type not in _FORMS:
        reason = f"{media_type} is not supported: send application/json"
        raise JHTTPUnsupportedMediaType(
            reason, problems=[Problem("header", "Content-Type", reason)]
        )
    try:
        return FormFields(request.POST.mixed())
    except (ValueError, LookupError, DeprecationWarning):  # WebOb raises the last for a charset
        raise bad_body("The form cannot be read: send it as UTF-8") from None


def _raw_body(request: Any) -> bytes:
    """`request.body`, which takes WebOb many steps even when the body is in memory."""
    environ = request.environ
    if type(stream := environ.get("wsgi.input")) is io.BytesIO:
        raw = stream.getvalue()
        if environ.get("webob.is_body_seekable") and environ.get("CONTENT_LENGTH") == str(len(raw)):
            return raw
    return request.body


def _parse_json(request: Any, raw: bytes, has_parameters: bool) -> Any:
    try:
        charset = codecs.lookup(request.charset or "utf-8").name if has_parameters else "utf-8"
        text = (raw.removeprefix(codecs.BOM_UTF8) if charset == "utf-8" else raw).decode(charset)
    except (LookupError, ValueError):
        raise bad_body("The body is not text in its charset: send UTF-8") from None
    deepest = MAX_JSON_DEPTH(request.registry.settings)
    try:
        body = json_codec.loads(text)
        is_too_deep = text.count("{") + text.count("[") > deepest and _depth(body) > deepest
    except RecursionError:
        is_too_deep = True
    except ValueError as error:
        raise bad_body(f"The body is not valid JSON: {error}") from None
    if is_too_deep:
        raise bad_body(f"The body is nested more than {deepest} levels deep")
    if not isinstance(body, dict | list):
        raise bad_body("The body must be a JSON object")
    return body


def _depth(value: Any) -> int:
    depth, level = 0, [value]
    while containers := [item for item in level if isinstance(item, dict | list)]:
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
