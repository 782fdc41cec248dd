"""Applies endpoint options to view actions, in a subclass that only such actions use."""

import re
from functools import update_wrapper, wraps
from typing import Any

from nefertari._core.state import state_of
from nefertari._endpoints import _media_types, _result_tuples
from nefertari._endpoints._decorators import CustomAction, custom_actions, options_of
from nefertari._endpoints._options import NO_OPTIONS, EndpointOptions
from nefertari._endpoints._shapes import _with_named_rows
from nefertari._endpoints._validation import validate
from nefertari._http.body import WITH_BODY
from nefertari._rendering.presenter import Presenter
from nefertari.errors import Problem, bad_request
from nefertari.utils import dictset
from nefertari.view._base import BaseView
from nefertari.view._custom_actions import bind_action_target

_FIELD_OF_PARAMETER = re.compile(r"__|\.")


class WithOptions(BaseView):
    """Applies an action's options. It is mixed in before the view's own class."""

    _options: EndpointOptions
    _custom_action: CustomAction | None
    _decorated: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Taken from the instance, where aggregations may have replaced `index`.
        self._undecorated = getattr(self, self._action)
        setattr(self, self._action, self._decorated)
        self.add_before_call(self._action, self._check_input, 0)

    def prepare_request_params(self, *args: Any, **kwargs: Any) -> None:
        """What is declared is neither a filter nor, unless the model has it, a field to write."""
        super().prepare_request_params(*args, **kwargs)
        method, policy = self.request.method, self._policy
        if self._custom_action and policy is not None and method in WITH_BODY:
            # A form's fields would be filters too, and ones that no privacy check has seen.
            self._query_params = dictset(policy.client_params)
        for name in self._options.names_in("querystring", method):
            self._query_params.pop(name, None)
            if policy is not None:
                policy.client_params.pop(name, None)
        if policy is None:
            return
        for name in self._options.names_in("body", method):
            if self._custom_action or name not in policy.schema.fields:
                self._json_params.pop(name, None)
                policy.client_values.pop(name, None)
                if name not in self.request.GET:  # a form's fields count as parameters too
                    self._query_params.pop(name, None)

    def _check_input(self, request: Any) -> None:
        if self._custom_action is not None:
            bind_action_target(self, self._custom_action)
        elif self._policy is not None:
            self._instance()  # a missing item is a 404, and nothing for a validator to see
        validate(self._options, request, self, self._is_for_model)

    def _is_for_model(self, name: str) -> bool:
        """Whether a standard action reads this name, which is then not for `strict` to refuse."""
        if self._policy is None or (self._custom_action and not self._custom_action.on_collection):
            return False
        schema, stem = self._policy.schema, _FIELD_OF_PARAMETER.split(name)[0]
        return stem in (
            *schema.shown,
            *schema.hidden,
            *schema.aliases,
            "q",
            *self._aggregations_keys,
        )

    def _shaped(self) -> Any:
        shape, data = self._options.shape, self._response
        # An aggregation's result goes through no after-call.
        if shape is None or not self._after_calls.get(self._action):
            return data
        return shape._of_presented(Presenter(self._access), data)


class _ActionClasses(dict[tuple[type, str], Any]):
    """By view class and action, the class that serves it in one app."""


def class_for(registry: Any, view_class: Any, name: str) -> Any:
    """The class that serves this action: `view_class` itself, unless there is more to do."""
    known = state_of(registry, _ActionClasses)
    if (view_class, name) not in known:
        known[view_class, name] = _derive(registry, view_class, name)
    return known[view_class, name]


def class_for_member(registry: Any, resource: Any) -> Any:
    """For a search of several collections, which checks each one's input but calls no `index`."""
    serving = class_for(registry, resource.view, "index")
    if serving is not resource.view and (serving._options.decorators or serving._options.shape):
        reason = f"{resource.collection_name} cannot be searched together with other collections"
        raise bad_request([Problem("path", None, reason)])
    return serving


def _derive(registry: Any, view_class: Any, name: str) -> Any:
    options, custom = options_of(registry, view_class, name), custom_actions(view_class).get(name)
    if options == NO_OPTIONS and custom is None:
        return view_class
    method = getattr(view_class, name)
    decorated = options.decorate(wraps(method)(lambda view, **kw: view._undecorated(**kw)))

    def act(view: Any, **placeholders: Any) -> Any:
        result = _result_tuples.unpack(view.request, decorated(view, **placeholders))
        return _media_types.verbatim(
            view.request, _with_named_rows(result) if options.shape else result
        )

    namespace = {
        "__module__": view_class.__module__,
        "_options": options,
        "_custom_action": custom,
        "_decorated": update_wrapper(act, method),
    }
    return type(view_class.__name__, (WithOptions, view_class), namespace)
