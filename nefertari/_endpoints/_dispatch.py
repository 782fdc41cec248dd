"""Calls a handler: content negotiation before it, the error handler and filters after it."""

from collections.abc import Callable
from typing import Any

from pyramid.httpexceptions import HTTPException
from pyramid.response import Response

from nefertari._endpoints import _media_types
from nefertari._endpoints._options import EndpointOptions
from nefertari._rendering.responses import DATA_SINK
from nefertari.errors._json_body import needs_rendering


def serve_with(options: EndpointOptions, request: Any, handle: Callable[[], Response]) -> Response:
    # An export's pages are inner requests, and the client sees only the outer response.
    filters = () if DATA_SINK in request.environ else options.filters
    try:
        _media_types.check_content_type(options, request)
        _media_types.choose(options, request)
        response = handle()
    except Exception as error:
        handled = _handled(options, request, error)
        if handled is None:
            _filter_later(filters, request)
            raise
        response = handled
    if response.status_code >= 400 and needs_rendering(response):
        _filter_later(filters, request)
        return response
    _media_types.label(request, response)
    return _filtered(filters, request, response)


def _handled(options: EndpointOptions, request: Any, error: Exception) -> Response | None:
    """The error handler's answer to an error that lists problems, whichever step found them."""
    problems = getattr(error, "problems", ())
    if options.error_handler is None or not problems or not isinstance(error, HTTPException):
        return None
    errors = request.errors
    known = [(each["location"], each["name"], each["description"]) for each in errors]
    if known != list(problems):
        errors.clear()
        for problem in problems:
            errors.add(*problem)
    errors.status = error.status_code
    response = options.error_handler(request)
    if response is not None and response.status_code < 400 and request.environ.get("tm.active"):
        request.tm.doom()  # whatever the client is told, the request has failed
    return response


def _filtered(filters: tuple[Any, ...], request: Any, response: Response) -> Response:
    for response_filter in filters:
        if (replacement := response_filter(response, request)) is not None:
            response = replacement
    return response


def _filter_later(filters: tuple[Any, ...], request: Any) -> None:
    """An error gets its body only after the exception views, when it can no longer be replaced."""

    def filter_in_place(request: Any, response: Response) -> None:
        made = _filtered(filters, request, response)
        if made is not response:
            response.status, response.app_iter = made.status, made.app_iter
            response.headerlist = made.headerlist

    if filters:
        request.add_response_callback(filter_in_place)
