"""Streams a whole collection as rows.

Each page is an inner request to the same URL, so that permissions, privacy, limits, view code and
events apply exactly as they do to JSON, and no transaction stays open while a client reads.
"""

from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import parse_qs, quote, urlencode, urlsplit

from pyramid.response import Response

from nefertari._http.representations import Representation, Row, negotiate
from nefertari._rendering.presenter import Envelope
from nefertari._rendering.responses import DATA_SINK, columns_of, rows_of, set_body
from nefertari.acl._permissions import access_of
from nefertari.backend._collections import LAG_HEADER, MODE_HEADER
from nefertari.errors import Problem, bad_request
from nefertari.utils import split_strip

#: In the environ of an export's later pages. See `Selection.needs_total`.
NEEDS_NO_TOTAL = "nefertari.needs_no_total"

_PAGE_SIZE = 2000
_ONE_ANSWER = ("_limit", "_start", "_page", "_cursor", "_count", "_aggs", "_aggregations")
#: What the router, the transaction and WebOb note about one request.
_OWN_STATE = ("tm.", "retry.", "bfg.", "webob.")


class ExportInterrupted(Exception):
    """A later page failed. The server drops the connection, so the client sees no clean end."""


def export(request: Any, is_polymorphic: bool = False) -> Response | None:
    """The collection's rows, or None if the client wants a form that is not made of rows."""
    representation = None if DATA_SINK in request.environ else negotiate(request)
    if representation is None or representation.render_rows is None:
        return None
    pager = _Pager(request)
    first = pager.start(is_polymorphic)
    if pager.data is None:
        return first
    rows = rows_of(pager.data)
    body = representation.render_rows(columns_of(rows) or _fields(request), pager.pages(), request)
    response: Response = request.response
    set_body(response, representation, body)
    response.headers["Vary"] = "Accept"
    response.headers["Content-Disposition"] = _attachment(request, representation)
    for name in (LAG_HEADER, MODE_HEADER):
        if name in first.headers:
            response.headers[name] = first.headers[name]
    return response


class _Pager:
    def __init__(self, request: Any) -> None:
        self.request = request
        self.size = min(_PAGE_SIZE, request.registry.nefertari.parser.max_limit)
        self.is_whole = not any(name.partition(".")[0] in _ONE_ANSWER for name in request.GET)
        self.by_cursor = False
        #: The data of the latest page, or None if it was answered in another way.
        self.data: Any = None
        self.had_login = False

    def start(self, is_polymorphic: bool) -> Response:
        """Read the first page now, while a failure can still be the response."""
        if not self.is_whole:
            return self._read({})
        if is_polymorphic:
            most = self.request.registry.nefertari.parser.max_limit
            response = self._read({"_limit": most})
            if self._total() > most:
                reason = f"has more than {most} rows: export one collection at a time"
                raise bad_request([Problem("path", None, f"This selection {reason}")])
            return response
        response = self._read({"_limit": self.size, "_cursor": ""})
        self.by_cursor = bool(self._cursor())
        is_refused = response.status_code == 400
        if is_refused or (not self.by_cursor and self._total() > len(rows_of(self.data))):
            response = self._read({"_limit": self.size})  # this view pages by offset only
        return response

    def pages(self) -> Iterator[list[Row]]:
        seen = 0
        position: dict[str, Any] | None
        while True:
            rows = rows_of(self.data)
            seen += len(rows)
            yield rows
            if self.by_cursor:
                position = {"_cursor": self._cursor()} if self._cursor() else None
            else:
                position = {"_start": seen} if rows and seen < self._total() else None
            if position is None or not self.is_whole:
                return
            # The page's request lingers until a full garbage collection, and its rows need not.
            self.data["data"] = []
            response = self._read({"_limit": self.size, **position}, is_later=True)
            if self.data is None:
                raise ExportInterrupted(f"Stopped after {seen} rows: {response.status}")

    def _cursor(self) -> str | None:
        url = self.data.get("next") if isinstance(self.data, Envelope) else None
        return parse_qs(urlsplit(url).query)["_cursor"][0] if url else None

    def _total(self) -> int:
        total = self.data.get("total") if isinstance(self.data, Envelope) else None
        return total if isinstance(total, int) else 0

    def _read(self, paging: Mapping[str, Any], is_later: bool = False) -> Response:
        outer, sink = self.request, list[Any]()
        # The first page shares the outer request's transaction; later ones come after its end.
        dropped = _OWN_STATE if is_later else _OWN_STATE[1:]
        environ = {k: value for k, value in outer.environ.items() if not k.startswith(dropped)}
        environ.update(
            {DATA_SINK: sink, NEEDS_NO_TOTAL: is_later and self.by_cursor},
            REQUEST_METHOD="GET",
            QUERY_STRING=urlencode([*outer.GET.items(), *paging.items()]),
        )
        inner = type(outer)(environ)
        response = outer.invoke_subrequest(inner, use_tweens=True)
        self.data = sink[0] if sink and response.status_code < 300 else None
        if self.data is not None:
            has_login = not access_of(inner).is_anonymous
            if self.had_login and not has_login:  # the public limit would pass for the end
                raise ExportInterrupted("The caller's login has ended")
            self.had_login = has_login
        return response


def _fields(request: Any) -> list[str]:
    """The header of a collection that has no rows to take it from."""
    access = access_of(request)
    schema = getattr(getattr(access.resource, "model", None), "__schema__", None)
    if schema is None:
        return []
    listed = split_strip(request.GET.get("_fields", ""))
    known = [*schema.shown, *schema.computed]
    only = [name.lstrip("+") for name in listed if not name.startswith("-")] or known
    names = [name for name in known if name in only and f"-{name}" not in listed]
    return [*(name for name in names if name in access.readable(schema)), "_type", "_pk", "_self"]


def _attachment(request: Any, representation: Representation) -> str:
    extension = representation.media_type.rpartition("/")[2].removeprefix("x-")
    name = quote(request.path_info.rpartition("/")[2], safe="")
    return f'attachment; filename="{name}.{extension}"'
