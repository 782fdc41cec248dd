"""One request's way through a view: construct, Before, action, present, After."""

from collections.abc import Mapping
from types import TracebackType
from typing import Any, NoReturn

from pyramid.httpexceptions import HTTPException
from pyramid.response import Response

from nefertari._endpoints._exceptions import is_mapped
from nefertari._endpoints._replies import unpack
from nefertari._endpoints._validation import raise_errors
from nefertari._http.body import bad_body
from nefertari.backend import _row_policy
from nefertari.backend._merging import WholeDict, WholeList
from nefertari.errors import Problem, ResourceNotFound, ValidationError, bad_request
from nefertari.errors._http_exceptions import JHTTPMethodNotAllowed, JHTTPNotFound
from nefertari.view import _events, _preconditions
from nefertari.view._endpoint_options import class_for_member


class translate_input_errors:
    """As in 0.7, a KeyError or ValueError in an app's own code means that the input was bad."""

    def __enter__(self) -> None:
        return None

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if error is None or isinstance(error, HTTPException) or is_mapped(error):
            return
        if isinstance(error, ResourceNotFound):
            raise JHTTPNotFound(str(error)) from error
        if isinstance(error, ValidationError):
            raise bad_body(str(error)) from error
        if isinstance(error, KeyError):
            name = str(error.args[0]) if error.args else ""
            problem = Problem("body", name, "is bad or missing")
            raise bad_request([problem], f"Bad or missing param '{name}'") from error
        if isinstance(error, ValueError):
            problem = Problem("body", None, str(error))
            raise bad_request([problem], f"Bad or missing value '{error}'") from error


def refuse_method(request: Any) -> NoReturn:
    route = request.matched_route.name if request.matched_route else None
    allowed = ", ".join(request.registry.nefertari_route_methods.get(route, ()))
    raise JHTTPMethodNotAllowed(f"{request.method} is not allowed here", headers={"Allow": allowed})


def make_view(view_class: Any, resource: Any, context: Any, request: Any, **attributes: Any) -> Any:
    """One class may serve several resources, so each instance is told its own before `__init__`."""
    if "_is_polymorphic" in attributes:
        view_class = class_for_member(request.registry, resource)
    view = view_class.__new__(view_class)
    view.__dict__.update(resource.view_args if resource else (), _resource=resource, **attributes)
    view.__init__(context, request)
    return view


def run(view_class: Any, resource: Any, context: Any, request: Any) -> Any:
    """Run the request's action. Returns the view, whose `_response` has the outcome."""
    with translate_input_errors():
        view = make_view(view_class, resource, context, request)
        fire_before(view)
        _preconditions.check_if_match(view)
        result = _act(view)
    if "errors" in request.__dict__:
        raise_errors(request)
    if type(result) is tuple:
        result = unpack(request, result)
    if isinstance(result, Response):
        view._response = None
        if result.status_code < 400:
            fire_after(view)
        view._response = result
        return view
    view._response = after_calls(view, None if request.action == "delete" else result)
    view._state_tag = _preconditions.state_tag(view, view._response)
    fire_after(view)
    return view


def fire_before(view: Any) -> None:
    for call in view._before_calls.get(view._action, ()):
        call(request=view.request)
    _events.trigger_before_events(view)
    if view.request.method == "PUT" and view._policy is not None:
        _mark_as_whole(view._json_params, view._policy.schema.columns)


def _mark_as_whole(values: dict[str, Any], columns: Mapping[str, Any]) -> None:
    """A PUT replaces lists and dicts, even when the view hands its body to `update`."""
    for name, value in values.items():
        if name in columns and isinstance(value, list | dict):
            values[name] = WholeList(value) if isinstance(value, list) else WholeDict(value)


def _act(view: Any) -> Any:
    request = view.request
    request.__dict__[_row_policy.ATTRIBUTE] = view._policy
    try:
        return getattr(view, request.action)(**(request.matchdict or {}))
    finally:
        request.__dict__[_row_policy.ATTRIBUTE] = None


def after_calls(view: Any, result: Any) -> Any:
    for call in view._after_calls.get(view._action, ()):
        result = call(request=view.request, result=result)
    return result


def fire_after(view: Any) -> None:
    with translate_input_errors():
        _events.trigger_after_events(view)
