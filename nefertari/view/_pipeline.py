"""One request's way through a view: construct, Before events, action, present, After, respond."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyramid.response import Response

from nefertari._core.request import Request
from nefertari._endpoints._exceptions import raise_translated
from nefertari._endpoints._result_tuples import apply_status_and_headers, unpack
from nefertari._endpoints._validation import raise_errors
from nefertari._http.body import is_merge_patch
from nefertari._http.preferences import PREFER, identity_of, mark_minimal, prefers_minimal
from nefertari._rendering.presenter import Envelope
from nefertari._rendering.responses import data_response
from nefertari.backend import DocumentMixin
from nefertari.backend._collections import keep_fields
from nefertari.backend._merging import MergePatch, WholeDict, mark_body
from nefertari.backend._row_policy import set_row_policy
from nefertari.errors._http_exceptions import JHTTPNotFound, JHTTPOk
from nefertari.schema import Key
from nefertari.utils import DataProxy, extend_list, process_fields
from nefertari.view import _events, _preconditions, _wrapping
from nefertari.view._base import BaseView
from nefertari.view._endpoint_options import WithOptions

_ITEM_RESULTS = ("show", "create", "update", "replace")
_CHANGES = ("update", "replace", "delete", "update_many", "delete_many")
_BULK_VERBS = {"update_many": "Updated", "delete_many": "Deleted"}

#: In the environ of the PATCH that an upsert makes: its `UpsertTarget`.
UPSERT_TARGET = "nefertari.upsert_target"


@dataclass
class UpsertTarget:
    """The row that an upsert has matched."""

    key: Key
    #: Whether its PATCH has got as far as the app's code, which may have written something.
    is_reached: bool = False


class Pipeline:
    """Makes the view for a request, and takes it through every step up to the response.

    The steps are not methods of the view, where they could clash with an app's own.
    """

    __slots__ = ("_state_tag", "request", "view")

    def __init__(
        self,
        view_class: type[BaseView],
        resource: Any,
        context: Any,
        request: Request,
        is_polymorphic: bool = False,
    ) -> None:
        self.request = request
        self._state_tag: str | None = None
        # An app's `__init__` takes only the context and the request, yet may use these attributes.
        view = self.view = view_class.__new__(view_class)
        vars(view).update(
            resource.view_args if resource else (),
            _resource=resource,
            _is_polymorphic=is_polymorphic,
        )
        try:
            view_class.__init__(view, context, request)
        except Exception as error:
            raise_translated(error, request)

    def run(self, needs_data: bool = True) -> Response | None:
        """Run the action and its events. Returns the action's result if that is a response.

        Without `needs_data`, the result is presented only if the app's code would see it.
        """
        view, request = self.view, self.request
        try:
            if UPSERT_TARGET in request.environ:
                self._reach(request.environ[UPSERT_TARGET])
            self.before()
            if _preconditions.is_conditional(request):
                self._check_preconditions()
            set_row_policy(request, view._policy)
            try:
                action = getattr(view, request.action, None) or view.not_allowed_action
                result = action(**(request.matchdict or {}))
            finally:
                set_row_policy(request, None)
        except Exception as error:
            raise_translated(error, request)
        raise_errors(request)
        if isinstance(result := unpack(request, result), Response):
            if result.status_code < 400:
                self.after(None)
            return result
        if not needs_data and not self._is_result_seen():
            return None
        data = self.present(None if request.action == "delete" else result)
        if view._action in _ITEM_RESULTS and type(data) is dict and "_pk" in data:
            self._state_tag = _preconditions.state_tag(view._access.app, data)
            if view._action == "show" and "_fields" in view._query_params:
                data = self._chosen_fields(data)
        self.after(data)
        return None

    def _reach(self, target: UpsertTarget) -> None:
        """An app's own lookup may take the URL for another row's, which must not be changed."""
        item = self.view._own_instance()
        if item is not None and getattr(item, item.pk_field()) != target.key:
            raise JHTTPNotFound()
        target.is_reached = True

    def _is_result_seen(self) -> bool:
        view = self.view
        has_own_calls = view._after_calls.get(view._action) != [view._present]
        return has_own_calls or _events.has_after_event(view)

    def _chosen_fields(self, item: dict[str, Any]) -> dict[str, Any]:
        """The item with the fields that `_fields` names. Its ETag still covers them all."""
        access, given = self.view._access, self.view._query_params["_fields"]
        schema = access.app.catalog.schemas.get(item.get("_type", ""))
        if schema is not None and not schema.has_custom_serializer:  # which adds names of its own
            access.app.parser.parse(
                schema, {"_fields": given}, words=False, may_read=access.may_read
            )
        only, without = process_fields(extend_list(given))
        kept = frozenset({"_self", *(name.partition(".")[0] for name in only)}) if only else None
        return keep_fields([item], kept, frozenset(without))[0]

    def before(self) -> None:
        """Run the before-calls and the Before event."""
        view = self.view
        for call in view._before_calls.get(view._action, ()):
            call(request=self.request)
        _events.trigger_before_events(view)
        if (method := self.request.method) not in ("PUT", "PATCH"):
            return
        schema = view._policy.schema if view._policy else None
        if method == "PUT" and schema is not None:
            mark_body(schema, view._json_params, WholeDict)
        elif is_merge_patch(self.request):
            mark_body(schema, view._json_params, MergePatch)
            view._json_params = MergePatch(view._json_params)  # for `update_iterables`

    def present(self, result: Any) -> Any:
        """The action's result after the after-calls, the first of which makes plain data of it."""
        for call in self.view._after_calls.get(self.view._action, ()):
            result = call(request=self.request, result=result)
        return result

    def after(self, data: Any) -> Any:
        """Fire the After event, and return what its handlers make of the data."""
        self.view._response = data
        try:
            _events.trigger_after_events(self.view)
        except Exception as error:
            raise_translated(error, self.request)
        return self.view._response

    @property
    def data(self) -> Any:
        """The response's data, in the action's shape if it has one."""
        view = self.view
        return view._shaped() if isinstance(view, WithOptions) else view._response

    def respond(self, response: Response | None) -> Response:
        """The finished response: the action's own, or else one made from the data."""
        if response is None:
            is_status = self.view._action == "delete" or self.view._action in _BULK_VERBS
            response = self._status_response() if is_status else self._data_response()
        # They refer to the view, which would keep its data until a garbage collection.
        self.view._after_calls = defaultdict(list)
        return apply_status_and_headers(self.request, response)

    def _data_response(self) -> Response:
        action, data = self.view._action, self.view._response
        is_item = isinstance(data, dict) and not isinstance(data, Envelope)
        is_written = is_item and action in ("create", "update", "replace")
        request, encoder, resource = self.request, self.view._json_encoder, self.view._resource
        wrap = None if resource is None or resource.wire_format is None else self._wrapper()
        if is_written and PREFER in request.environ and prefers_minimal(request) and "_pk" in data:
            response = mark_minimal(data_response(request, identity_of(data), encoder, wrap))
        else:
            response = data_response(request, self.data, encoder, wrap)
        if action == "create" and response.status_code == 200:
            response.status_code = 201
        if is_written and data.get("_self"):
            response.headers["Location"] = data["_self"]
        if self._state_tag is not None:
            _preconditions.add_etag(self.request, response, self._state_tag, action == "show")
        return response

    def _wrapper(self) -> Callable[[Any], Any] | None:
        view, data = self.view, self.view._response
        if isinstance(view, WithOptions) and view._custom_action and view._options.shape:
            return None  # the shape is the whole answer
        model_name = getattr(view.Model, "__name__", "")
        is_own_row = isinstance(data, dict) and data.get("_type") == model_name
        return _wrapping.wrapper(
            view._resource, self.request, view._action in _ITEM_RESULTS or is_own_row
        )

    def _status_response(self) -> Response:
        """A body such as "Deleted", with any headers that the view has set."""
        view, request, data = self.view, self.request, self.view._response
        if view._action == "delete":
            status = JHTTPOk("Deleted", request=request)
        elif isinstance(data, dict):
            status = JHTTPOk(extra=view._present(request, data))
        else:
            model = getattr(view.Model, "__name__", "")
            message = f"{_BULK_VERBS[view._action]} {data} {model}(s) objects"
            status = JHTTPOk(message, request=request)
        response = request.response
        response.headers["Content-Type"] = "application/json"
        response.body = status.body
        return response

    def _check_preconditions(self) -> None:
        view = self.view
        if view._action in _CHANGES or getattr(view, "_custom_action", None):
            _preconditions.check(view._access, self._item_to_change())

    def _item_to_change(self) -> Any:
        view = self.view
        if view._policy is None or view._policy.is_bulk:
            return None
        if (item := view._own_instance()) is not None or not view._defines("show"):
            return item
        # A view written by hand: the tag came from whatever its `show` gives.
        shown = view.show(**(self.request.matchdict or {}))
        data = shown._data if isinstance(shown, DataProxy) else shown
        if isinstance(data, dict) and data.get("_type") == view.Model.__name__ and "_pk" in data:
            return view.Model.get_item(**{view.Model.pk_field(): data["_pk"]})
        return shown if isinstance(shown, DocumentMixin) else None
