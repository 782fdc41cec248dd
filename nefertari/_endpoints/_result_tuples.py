"""Results of the form `(data, status)` and `(data, status, headers)`."""

from collections.abc import Mapping
from typing import Any

from pyramid.response import Response

from nefertari._core import json_codec
from nefertari._rendering.presenter import Presenter
from nefertari.acl._permissions import access_of
from nefertari.errors._json_body import write_json

REPLY = "_nefertari_reply"

_WITHOUT_BODY = (204, 205, 304)


def unpack(request: Any, result: Any) -> Any:
    """The data alone, with the rest noted on the request. An error is a whole response at once."""
    if not _is_reply(result):
        return result
    data, status, *rest = result
    given = rest[0] if rest else None
    pairs = given.items() if isinstance(given, Mapping) else given or ()
    request.__dict__[REPLY] = int(status), [(name, str(value)) for name, value in pairs]
    # Also now, so that After handlers and ETags can take them into account.
    _apply(request, request.response)
    if isinstance(data, Response):
        return apply_status_and_headers(request, data)
    if status < 400:
        return data
    access = access_of(request)
    body = json_codec.dumps(Presenter(access).convert(data), iso=access.app.iso_dates)
    write_json(request.response, body)
    return apply_status_and_headers(request, request.response)


def _is_reply(result: Any) -> bool:
    if type(result) is not tuple or len(result) not in (2, 3):
        return False
    has_headers = len(result) == 2 or result[2] is None or isinstance(result[2], Mapping | list)
    return has_headers and isinstance(result[1], int) and 200 <= result[1] <= 599


def apply_status_and_headers(request: Any, response: Response) -> Response:
    """Give the result's own status and headers the last word."""
    if REPLY not in request.__dict__:
        return response
    if response.status_code != 304:
        _apply(request, response)
    if response.status_code in _WITHOUT_BODY:
        response.body = b""
        del response.content_type, response.content_length
    return response


def _apply(request: Any, response: Response) -> None:
    response.status_code, headers = request.__dict__[REPLY]
    for name, _ in headers:
        if name.lower() != "set-cookie":
            response.headers.pop(name, None)
    response.headerlist.extend([pair for pair in headers if pair not in response.headerlist])
