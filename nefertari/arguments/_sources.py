"""The parts of a request that input comes from."""

from collections.abc import Callable, Mapping
from typing import Any

from nefertari._http.body import FormFields, bad_body, read_body
from nefertari.errors import Problem, bad_request

#: The locations that are parts of the body, and are reported as "body".
IN_BODY = ("body", "form", "file")


def _body(request: Any) -> Mapping[str, Any]:
    body = read_body(request)
    if isinstance(body, list):
        raise bad_body("The body must be a JSON object")
    return body or {}


def _form(request: Any) -> Mapping[str, Any]:
    body = read_body(request)
    return body if isinstance(body, FormFields) else {}


def _files(request: Any) -> Mapping[str, Any]:
    # A browser sends a file input that was left alone as a part with no name and no content.
    return {name: value for name, value in _form(request).items() if value != b""}


def _cookies(request: Any) -> Mapping[str, Any]:
    try:
        return dict(request.cookies)
    except UnicodeError:
        raise bad_request([Problem("header", "Cookie", "is not valid UTF-8")]) from None


SOURCES: dict[str, Callable[[Any], Mapping[str, Any]]] = {
    "querystring": lambda request: request.GET.mixed(),
    "body": _body,
    "form": _form,
    "file": _files,
    "header": lambda request: request.headers,
    "cookie": _cookies,
    "path": lambda request: request.matchdict or {},
}


def reported(location: str) -> str:
    return "body" if location in IN_BODY else location


def as_list(value: Any, location: str) -> list[Any]:
    """Every value of a name that may be repeated."""
    if location == "header":
        return [part.strip() for part in value.split(",")]
    return list(value) if isinstance(value, list | tuple) else [value]
