"""The parts of a view that answer OPTIONS and aggregations."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

from nefertari._core.settings import Setting, boolean
from nefertari._http.body import expand_dotted
from nefertari._http.routes import options_response
from nefertari.backend._collections import CollectionReader
from nefertari.errors import Problem, bad_request
from nefertari.view import _multi_model

AGGREGATIONS = Setting("elasticsearch.enable_aggregations", False, boolean)


class OptionsViewMixin:
    """Answers OPTIONS with the methods that the URL allows. `BaseView` includes it."""

    request: Any

    def item_options(self, **kwargs: Any) -> Any:
        """Answer OPTIONS on an item's URL."""
        return options_response(self.request)

    def collection_options(self, **kwargs: Any) -> Any:
        """Answer OPTIONS on a collection's URL."""
        return options_response(self.request)


class ESAggregator:
    """Answers `_aggs.*` parameters in place of a view's `index`."""

    def __init__(self, view: Any) -> None:
        self.view = view

    @property
    def _names(self) -> list[str]:
        keys = self.view._aggregations_keys
        return [name for name in self.view._query_params if name.partition(".")[0] in keys]

    @property
    def is_asked(self) -> bool:
        """Whether the request has aggregation parameters."""
        return bool(self._names)

    def wrap(self, index: Callable[..., Any]) -> Callable[..., Any]:
        """`index`, unless the request asks for aggregations."""

        @wraps(index)
        def index_or_aggregate(*args: Any, **kwargs: Any) -> Any:
            return self.aggregate() if self.is_asked else index(*args, **kwargs)

        return index_or_aggregate

    def pop_aggregations_params(self) -> dict[str, Any]:
        """Take the aggregation parameters out of the view's, as one nested request."""
        given = {name.partition(".")[2]: self.view._query_params.pop(name) for name in self._names}
        whole = given.pop("", {})
        if not isinstance(whole, dict):
            raise _refusal("needs a dotted name, such as _aggs.by.terms.field=country")
        return {**whole, **expand_dotted(given, "querystring")}

    def check_aggregations_privacy(self, aggregations_params: dict[str, Any]) -> None:
        """Raise a 403 if the request names a field that the caller may not read."""
        from nefertari.search._aggregations import parse_aggregations

        policy = self.view._policy
        most = policy.access.app.parser.max_buckets
        parse_aggregations([policy.schema], aggregations_params, policy.access.may_read, most)

    def stub_wrappers(self) -> None:
        """Send the result as it is, with no envelope."""
        self.view._after_calls["index"] = []

    def aggregate(
        self, members: Sequence[_multi_model.CollectionQuery] | None = None
    ) -> dict[str, Any]:
        """Run the request's aggregations over the rows that its other parameters select."""
        view, policy = self.view, self.view._policy
        if not AGGREGATIONS(view.request.registry.settings):
            raise _refusal(f"is switched off; the setting is {AGGREGATIONS.name}")
        if policy is None or not policy.schema.is_indexed:
            raise _refusal("works only on an indexed model")
        spec = self.pop_aggregations_params()
        self.stub_wrappers()
        members = members or [
            _multi_model.CollectionQuery(policy.schema, view._query_params, policy)
        ]
        return _multi_model.aggregate_collections(
            CollectionReader(policy.access.app, view.request), members, spec, view._public_limit
        )


def _refusal(reason: str) -> Exception:
    return bad_request([Problem("querystring", "_aggs", reason)])
