"""From presented data to a response, in the representation that the client chose."""

from collections.abc import Callable, Iterable
from typing import Any

from pyramid.response import Response

from nefertari._core import json_codec
from nefertari._http.representations import JSON, Representation, Row, negotiate
from nefertari._http.wire_format import HEADER
from nefertari._rendering.app_encoder import with_encoded_values
from nefertari._rendering.presenter import Envelope

#: In the environ of an export's inner request: a list that takes the data in place of a body.
DATA_SINK = "nefertari.data_sink"
_ABOUT_THE_BODY = ("content-type", "content-length", "content-md5")


def data_response(
    request: Any, data: Any, encoder: Any = None, wrap: Callable[[Any], Any] | None = None
) -> Response:
    """Fill in `request.response`, whose status and headers a view may have set.

    `wrap` puts the data in the resource's wire format, which does not apply to rows.
    """
    response: Response = request.response
    if (sink := request.environ.get(DATA_SINK)) is not None:
        sink.append(data)
        return response
    representation = negotiate(request)
    if wrap is not None and not (representation and representation.render_rows):
        data = wrap(data)
    if representation is None:
        app = request.registry.nefertari
        if encoder is not None and encoder is not json_codec.JSONEncoder:
            data = with_encoded_values(app, data, encoder)
        _set_json(response, json_codec.dumps(data, encoder, app.iso_dates))
    elif representation.render_rows:
        rows = rows_of(data)
        body = representation.render_rows(columns_of(rows), [rows], request)
        set_body(response, representation, b"".join(body))
    elif representation.render:
        set_body(response, representation, representation.render(data, request))
    response.headerlist.append(("Vary", "Accept" if wrap is None else f"Accept, {HEADER}"))
    return response


def _set_json(response: Response, body: bytes) -> None:
    # WebOb's setters each scan and rebuild the header list, which adds 4% to an item GET.
    headers = response.headerlist
    headers[:] = [pair for pair in headers if pair[0].lower() not in _ABOUT_THE_BODY]
    headers += [("Content-Type", JSON), ("Content-Length", str(len(body)))]
    response._app_iter = [body]


def set_body(
    response: Response, representation: Representation, body: str | bytes | Iterable[bytes]
) -> None:
    media_type = representation.media_type
    is_text = media_type.startswith("text/") or (isinstance(body, str) and media_type != JSON)
    response.headers["Content-Type"] = media_type + ("; charset=utf-8" if is_text else "")
    response.headers["X-Content-Type-Options"] = "nosniff"
    if isinstance(body, str | bytes):
        response.body = body.encode() if isinstance(body, str) else body
    else:
        response.app_iter = body


def rows_of(data: Any) -> list[Row]:
    """The items of a collection; anything else is one row."""
    is_collection = isinstance(data, Envelope) and isinstance(data["data"], list)
    items = data["data"] if is_collection else data if isinstance(data, list) else [data]
    rows = [item if isinstance(item, dict) else {"data": item} for item in items]
    for row in rows:
        row.pop("_score", None)
    return rows


def columns_of(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))
