"""The Pyramid view mapper, which dispatches to an export, a bulk create or the pipeline."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pyramid.response import Response

from nefertari._core.context import client_request
from nefertari._core.settings import Setting, boolean
from nefertari._endpoints._dispatch import serve_with
from nefertari._http.body import read_body
from nefertari._http.routes import refuse_method
from nefertari._http.wire_format import wire_format_of
from nefertari._rendering import renderers
from nefertari._rendering.export import export
from nefertari.acl._permissions import access_of
from nefertari.backend._collections import LAG_HEADER
from nefertari.errors import Problem, bad_request
from nefertari.errors._http_exceptions import JHTTPServiceUnavailable
from nefertari.view import _wrapping
from nefertari.view._base import BaseView
from nefertari.view._bulk_create import create_all
from nefertari.view._endpoint_options import class_for
from nefertari.view._pipeline import UPSERT_TARGET, Pipeline
from nefertari.view._upsert import upsert_of

REFRESH = Setting("elasticsearch.enable_refresh_query", False, boolean)


class ViewMapper:
    """Pyramid's view mapper for `BaseView`: chooses an export, a bulk create or one pipeline."""

    def __init__(self, **options: Any) -> None:
        self.action = options.get("attr") or "__call__"
        self.renderer: Any = options.get("renderer")
        name = getattr(self.renderer, "name", None)
        self.has_own_renderer = name is not None and name not in renderers.NAMES

    def __call__(self, view_class: type[BaseView]) -> Callable[[Any, Any], Any]:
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

    def _serve(self, view_class: type[BaseView], context: Any, request: Any) -> Any:
        if request.method != "GET" and "_refresh_index" in request.query_string:
            _refresh_after_commit(request)
        if self.action == "index" and not self.has_own_renderer and (rows := export(request)):
            return rows
        resource = access_of(request).resource
        if resource is not None and resource.wire_format is not None:
            self._unwrap(resource, request)
        if self.action == "create" and resource is not None:
            upsert = upsert_of(resource, context, request) if request.query_string else None
            body = None if resource.is_singular else read_body(request)
            if isinstance(body, list):
                return create_all(view_class, resource, context, request, body, upsert)
            if upsert is not None:
                create = partial(self._run, view_class, resource, context, request)
                return upsert.serve_item(body or {}, create)
        return self._run(view_class, resource, context, request)

    def _unwrap(self, resource: Any, request: Any) -> None:
        wire = wire_format_of(resource, request)
        # The PATCH that an upsert makes has the bare item.
        if wire and self.action in _wrapping.WRITES and UPSERT_TARGET not in request.environ:
            takes_list = self.action == "create" and not resource.is_singular
            _wrapping.unwrap_body(wire, request, takes_list)

    def _run(self, view_class: type[BaseView], resource: Any, context: Any, request: Any) -> Any:
        pipeline = Pipeline(view_class, resource, context, request)
        response = pipeline.run()
        if response is None and self.has_own_renderer:
            return pipeline.data
        return pipeline.respond(response)

    def _rendered(self, view_class: type[BaseView], context: Any, request: Any) -> Response:
        """Filters need a response, which Pyramid would make only after this mapper's turn."""
        result = self._serve(view_class, context, request)
        if isinstance(result, Response):
            return result
        return self.renderer.render_view(request, result, view_class, context)


def _refresh_after_commit(request: Any) -> None:
    try:
        is_asked = boolean(request.GET.get("_refresh_index", "false") or "true")
    except ValueError as error:
        raise bad_request([Problem("querystring", "_refresh_index", str(error))]) from None
    if is_asked and REFRESH(request.registry.settings):
        client_request(request).add_response_callback(_wait_for_index)


def _wait_for_index(request: Any, response: Response) -> None:
    if response.status_code >= 400:
        return
    try:
        request.registry.nefertari.search.wait()
    except JHTTPServiceUnavailable:
        # The write is committed, and an error would invite the client to repeat it.
        response.headers[LAG_HEADER] = "unknown"
