"""From a view that has run to its response."""

from typing import Any

from pyramid.response import Response

from nefertari._rendering.presenter import Envelope
from nefertari._rendering.responses import data_response
from nefertari.errors._http_exceptions import JHTTPOk
from nefertari.view import _preconditions
from nefertari.view._endpoint_options import WithOptions

_BULK_VERBS = {"update_many": "Updated", "delete_many": "Deleted"}


def shaped(view: Any) -> Any:
    return view._shaped() if isinstance(view, WithOptions) else view._response


def respond(view: Any) -> Response:
    request, action, data = view.request, view._action, view._response
    if action == "delete":
        return _status_response(view, JHTTPOk("Deleted", request=request))
    if action in _BULK_VERBS:
        if isinstance(data, dict):
            return _status_response(view, JHTTPOk(extra=view._present(request, data)))
        model = getattr(view.Model, "__name__", "")
        message = f"{_BULK_VERBS[action]} {data} {model}(s) objects"
        return _status_response(view, JHTTPOk(message, request=request))
    response = data_response(request, shaped(view), view._json_encoder)
    if action == "create" and response.status_code == 200:
        response.status_code = 201
    is_item = isinstance(data, dict) and not isinstance(data, Envelope)
    if is_item and action in ("create", "update", "replace") and data.get("_self"):
        response.headers["Location"] = data["_self"]
    _preconditions.add_etag(view, response)
    return response


def _status_response(view: Any, status: Response) -> Response:
    """The status body, with any headers that the view has set."""
    response: Response = view.request.response
    response.headers["Content-Type"] = "application/json"
    response.body = status.body
    return response
