"""One request's way through a view: construct, Before, action, present, After, respond."""

from collections.abc import Callable, Mapping
from types import TracebackType
from typing import Any, NoReturn

from pyramid.httpexceptions import HTTPException
from pyramid.response import Response

from nefertari import _acting, events, renderers
from nefertari._access import access_of
from nefertari._collections import LAG_HEADER
from nefertari._endpoints._exceptions import is_mapped
from nefertari._endpoints._replies import REPLY, conclude, unpack
from nefertari._endpoints._serving import serve_with
from nefertari._endpoints._validation import raise_errors
from nefertari._endpoints._views import WithOptions, class_for, class_for_member
from nefertari._export import export
from nefertari._input import bad_body, read_body
from nefertari._presenting import Envelope
from nefertari._responses import data_response
from nefertari._settings import Setting, boolean, count
from nefertari.backend._merging import WholeDict, WholeList
from nefertari.errors import Problem, bad_request
from nefertari.json_httpexceptions import (
    JHTTPBadRequest,
    JHTTPMethodNotAllowed,
    JHTTPNotFound,
    JHTTPOk,
    JHTTPServiceUnavailable,
    exception_response,
)
from nefertari.view import _preconditions
from nefertari.wrappers import ResourceNotFound, ValidationError

REFRESH = Setting("elasticsearch.enable_refresh_query", False, boolean)
MAX_BATCH = Setting("nefertari.max_batch", 10_000, count)

_MOST_PROBLEMS = 100
_BULK_VERBS = {"update_many": "Updated", "delete_many": "Deleted"}


class ViewMapper:
    """Tells Pyramid how to call a view class."""

    def __init__(self, **options: Any) -> None:
        self.action = options.get("attr") or "__call__"
        self.renderer: Any = options.get("renderer")
        name = getattr(self.renderer, "name", None)
        self.has_own_renderer = name is not None and name not in renderers.NAMES

    def __call__(self, view_class: Any) -> Callable[[Any, Any], Any]:
        action = self.action
        is_defined = view_class._defines(action)
        # Not chosen before the first request: an app may add defaults after it has committed.
        serving: Any = None

        def serve(context: Any, request: Any) -> Any:
            nonlocal serving
            request.action = action
            if not is_defined:
                refuse_method(request)
            if serving is None:
                serving = class_for(request.registry, view_class, action)
            if serving is view_class:
                return self._serve(view_class, context, request)
            return serve_with(
                serving._options, request, lambda: self._rendered(serving, context, request)
            )

        return serve

    def _serve(self, view_class: Any, context: Any, request: Any) -> Any:
        if request.method != "GET" and "_refresh_index" in request.query_string:
            _refresh_after_commit(request)
        if self.action == "index" and not self.has_own_renderer and (rows := export(request)):
            return rows
        resource = access_of(request).resource
        takes_list = self.action == "create" and resource is not None and not resource.is_singular
        if takes_list and isinstance(body := read_body(request), list):
            return _create_all(view_class, resource, context, request, body)
        view = run(view_class, resource, context, request)
        if not isinstance(response := view._response, Response):
            if self.has_own_renderer:
                return _shaped(view)
            response = _respond(view)
        # Left to the garbage collector, these make a page a fifth slower.
        view._response = None
        view._after_calls.clear()
        return conclude(request, response) if REPLY in request.__dict__ else response

    def _rendered(self, view_class: Any, context: Any, request: Any) -> Response:
        """Filters need a response, which Pyramid would make only after this mapper's turn."""
        result = self._serve(view_class, context, request)
        if isinstance(result, Response):
            return result
        return self.renderer.render_view(request, result, view_class, context)


class client_mistakes:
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
    with client_mistakes():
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
    events.trigger_before_events(view)
    if view.request.method == "PUT" and view._guard is not None:
        _mark_as_whole(view._json_params, view._guard.schema.columns)


def _mark_as_whole(values: dict[str, Any], columns: Mapping[str, Any]) -> None:
    """A PUT replaces lists and dicts, even when the view hands its body to `update`."""
    for name, value in values.items():
        if name in columns and isinstance(value, list | dict):
            values[name] = WholeList(value) if isinstance(value, list) else WholeDict(value)


def _act(view: Any) -> Any:
    request = view.request
    request.__dict__[_acting.ATTRIBUTE] = view._guard
    try:
        return getattr(view, request.action)(**(request.matchdict or {}))
    finally:
        request.__dict__[_acting.ATTRIBUTE] = None


def after_calls(view: Any, result: Any) -> Any:
    for call in view._after_calls.get(view._action, ()):
        result = call(request=view.request, result=result)
    return result


def fire_after(view: Any) -> None:
    with client_mistakes():
        events.trigger_after_events(view)


def _shaped(view: Any) -> Any:
    return view._shaped() if isinstance(view, WithOptions) else view._response


def _respond(view: Any) -> Response:
    request, action, data = view.request, view._action, view._response
    if action == "delete":
        return _status_response(view, JHTTPOk("Deleted", request=request))
    if action in _BULK_VERBS:
        if isinstance(data, dict):
            return _status_response(view, JHTTPOk(extra=view._present(request, data)))
        model = getattr(view.Model, "__name__", "")
        message = f"{_BULK_VERBS[action]} {data} {model}(s) objects"
        return _status_response(view, JHTTPOk(message, request=request))
    response = data_response(request, _shaped(view), view._json_encoder)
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


def _create_all(
    view_class: Any, resource: Any, context: Any, request: Any, bodies: list[Any]
) -> Response:
    """A list is so many POSTs in one transaction, so each has its own view, events and checks."""
    most = MAX_BATCH(request.registry.settings)
    if len(bodies) > most:
        raise bad_body(f"A list may have at most {most} items")
    created, problems = [], []
    for position, body in enumerate(bodies):
        try:
            created.append(_create_one(view_class, resource, context, request, body))
        except JHTTPBadRequest as error:
            problems += _at(position, error)
        except Exception as error:
            if problems:
                break  # perhaps only a consequence of those
            if not isinstance(error, HTTPException) or error.status_code >= 500:
                raise
            message = f"Item {position}: {error}"
            raise exception_response(
                error.status_code, message=message, problems=_at(position, error)
            ) from error
        if len(problems) >= _MOST_PROBLEMS:
            break
    if problems:
        raise bad_request(problems)
    request.response.status_code = 201
    data = Envelope(data=created, count=len(created))
    return data_response(request, data, view_class._json_encoder)


def _create_one(view_class: Any, resource: Any, context: Any, request: Any, body: Any) -> Any:
    if not isinstance(body, dict):
        raise bad_body("must be a JSON object")
    request.__dict__["_nefertari_body"] = body
    for name in ("errors", "validated"):
        request.__dict__.pop(name, None)
    view = run(view_class, resource, context, request)
    if not isinstance(outcome := view._response, Response):
        return _shaped(view)
    if outcome.status_code >= 400:
        raise outcome if isinstance(outcome, Exception) else exception_response(outcome.status_code)
    return outcome.json_body if outcome.content_type == "application/json" else None


def _at(position: int, error: Any) -> list[Problem]:
    problems = getattr(error, "problems", ()) or [Problem("body", None, str(error))]
    return [
        problem._replace(name=f"{position}.{problem.name}" if problem.name else str(position))
        for problem in problems
    ]


def _refresh_after_commit(request: Any) -> None:
    try:
        is_asked = boolean(request.GET.get("_refresh_index", "false") or "true")
    except ValueError as error:
        raise bad_request([Problem("querystring", "_refresh_index", str(error))]) from None
    if is_asked and REFRESH(request.registry.settings):
        request.add_response_callback(_wait_for_index)


def _wait_for_index(request: Any, response: Response) -> None:
    if response.status_code >= 400:
        return
    try:
        request.registry.nefertari.search.wait()
    except JHTTPServiceUnavailable:
        # The write is committed, and an error would invite the client to repeat it.
        response.headers[LAG_HEADER] = "unknown"
