"""`GET <item URL>/<field>`: the content of a file.

The item is read by a subrequest to its own URL, so that its ACL, row rules, parents, field privacy,
view code and events all apply. A file that the item does not show is not served.
"""

import re
from typing import Any
from urllib.parse import quote, urlencode

from pyramid.config import Configurator
from pyramid.interfaces import IRoutesMapper
from pyramid.response import Response
from pyramid.security import NO_PERMISSION_REQUIRED

from nefertari._core import json_codec
from nefertari._core.context import OUTER_REQUEST
from nefertari._core.state import state_of
from nefertari._http import subrequests
from nefertari._http.cors import CorsPolicies
from nefertari._http.routes import allowed_methods, options_response
from nefertari._rendering.responses import DATA_SINK
from nefertari.acl._permissions import access_of
from nefertari.backend._files._storage import log
from nefertari.errors import Problem, TransientError, bad_request
from nefertari.errors._http_exceptions import JHTTPNotFound, exception_response
from nefertari.fields import File, FileField
from nefertari.schema import Key

#: What a browser may show by itself: none of these can run a script.
_PLAIN_IMAGES = frozenset({"image/png", "image/jpeg", "image/gif", "image/webp", "image/avif"})
_ONE_RANGE = re.compile(r"bytes=\s*(\d{0,20})-(\d{0,20})\s*", re.IGNORECASE | re.ASCII)
_TAG = re.compile(r'"[^"]*"|\*')


def add_routes(registry: Any) -> None:
    """After the app's own routes, so that they come first, but before any that takes every path."""
    config = Configurator(registry=registry, autocommit=True)
    for resource in dict.fromkeys(registry._resources_map.values()):
        schema = getattr(resource.model, "__schema__", None)
        if schema is None or not resource.view._defines("show"):
            continue
        mapper = registry.getUtility(IRoutesMapper)
        item = mapper.get_route(resource.action_route_map["show"])
        for name, field in schema.files.items():
            route = f"nefertari:file:{resource.uid}:{name}"
            config.add_route(route, f"{item.pattern}/{name}")
            routes = mapper.routelist
            later = range(routes.index(item), len(routes))
            place = next((i for i in later if "*" in routes[i].pattern), len(routes))
            routes.insert(place, routes.pop())
            if item.name in (cors := state_of(registry, CorsPolicies).by_route):
                cors.setdefault(route, cors[item.name])
            allowed_methods(registry)[route] = ("GET", "HEAD", "OPTIONS")
            for method, view in (("GET", _Download(field)), ("OPTIONS", options_response)):
                config.add_view(
                    view, route_name=route, request_method=method, permission=NO_PERMISSION_REQUIRED
                )


class _Download:
    def __init__(self, field: FileField[Any]) -> None:
        self.field = field

    def __call__(self, request: Any) -> Response:
        app, field = request.registry.nefertari, self.field
        if OUTER_REQUEST in request.environ:  # which would hold all of it in memory
            raise bad_request([Problem("path", None, "a file cannot be downloaded in a batch")])
        key = self._readable_key(request)
        if (file := self._file_of(app.store, key)) is None:
            raise self._missing()
        response, start, stop = _answer(request, file)
        if response.status_code == 304:
            return response
        try:
            is_head = request.method == "HEAD"
            response.app_iter = app.files.read(file, start, start if is_head else stop)
        except FileNotFoundError:
            with app.store.committed() as reader:
                if self._file_of(reader, key) != file:  # it was replaced just now
                    raise TransientError() from None
            log.error("The file %s of %r, row %r, is not in files.url", file._id, field, key)
            raise JHTTPNotFound(f"The {field.name} is missing from the storage") from None
        response.content_length = stop - start
        return response

    def _readable_key(self, request: Any) -> Key:
        """Raises the item's own error, or a 404 unless its response has the file's URL."""
        schema, name = self.field.schema, self.field.name
        sink: list[Any] = []
        shown: list[dict[str, Any]] = []
        path = request.environ["PATH_INFO"].rpartition("/")[0]
        query = urlencode([p for p in request.GET.items() if p[0] != "v" and p[0][:1] != "_"])
        inner = subrequests.make_subrequest(request, "GET", path, query, b"", {DATA_SINK: sink})
        access_of(inner).on_presented = lambda of, rows: shown.extend(rows if of is schema else ())
        response = request.invoke_subrequest(inner, use_tweens=True)
        if response.status_code >= 400:
            error = inner.exception
            is_as_raised = isinstance(error, Response) and error.status_code == response.status_code
            raise error if is_as_raised else subrequests.error_of(response)
        # A shape or an After event may have left the file out, or have put it elsewhere.
        body = json_codec.dumps(sink) if sink else response.body
        file = shown[0].get(name) if shown else None
        if not (isinstance(file, dict) and _version_of(file) in body and shown[0].get("_pk")):
            raise self._missing()
        return schema.pk.convert(shown[0]["_pk"])

    def _file_of(self, reader: Any, key: Key) -> File | None:
        rows = reader.fetch_columns(self.field.schema, [key])
        return rows[0][self.field.name] if rows else None

    def _missing(self) -> Exception:
        """The same for a field that is empty and one that is private."""
        return JHTTPNotFound(f"This {self.field.schema.name} has no {self.field.name}")


def _version_of(file: dict[str, Any]) -> bytes:
    return str(file.get("url")).rpartition("=")[2].encode()


def _answer(request: Any, file: File) -> tuple[Response, int, int]:
    """The response without its body, and which bytes belong in that."""
    environ, tag = request.environ, f'"{file._id}"'
    # No cache may answer for us: the caller's permissions can change.
    response = Response(headerlist=[("ETag", tag), ("Cache-Control", "private, no-cache")])
    if (wanted := environ.get("HTTP_IF_MATCH")) and {tag, "*"}.isdisjoint(_TAG.findall(wanted)):
        raise _refusal(412, "If-Match", "does not match: the file has been replaced")
    if not {tag, "*"}.isdisjoint(_TAG.findall(environ.get("HTTP_IF_NONE_MATCH", ""))):
        response.status_code = 304
        return response, 0, 0
    response.headerlist += [
        ("Content-Type", file.content_type),
        ("Content-Disposition", _disposition(file)),
        ("X-Content-Type-Options", "nosniff"),
        ("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; sandbox"),
        ("Accept-Ranges", "bytes"),
    ]
    is_current = environ.get("HTTP_IF_RANGE", tag).strip() == tag
    span = _span(environ.get("HTTP_RANGE", ""), file.size) if is_current else None
    if span is None:
        return response, 0, file.size
    start, stop = span
    if start >= stop:
        headers = {"Content-Range": f"bytes */{file.size}"}
        raise _refusal(416, "Range", f"is outside the file's {file.size} bytes", headers=headers)
    response.status_code = 206
    response.headers["Content-Range"] = f"bytes {start}-{stop - 1}/{file.size}"
    return response, start, stop


def _span(header: str, size: int) -> tuple[int, int] | None:
    """None for a header to ignore, as RFC 9110 allows: a malformed one, or several ranges.

    WebOb would serve only the first of several, and refuse a suffix that is longer than the file.
    """
    if not (found := _ONE_RANGE.fullmatch(header)) or not any(found.groups()):
        return None
    first, last = found.groups()
    if not first:
        return max(size - int(last), 0), size
    if last and int(last) < int(first):
        return None
    return int(first), min(int(last) + 1, size) if last else size


def _disposition(file: File) -> str:
    manner = "inline" if file.content_type in _PLAIN_IMAGES else "attachment"
    plain = re.sub(r"[^\w .,()+=@-]", "_", file.name, flags=re.ASCII)
    exact = "" if plain == file.name else f"; filename*=UTF-8''{quote(file.name, safe='')}"
    return f'{manner}; filename="{plain}"{exact}'


def _refusal(status: int, header: str, reason: str, **options: Any) -> Exception:
    problems = [Problem("header", header, reason)]
    return exception_response(status, message=f"{header} {reason}", problems=problems, **options)
