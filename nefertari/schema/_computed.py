"""Values that a model computes for each response, from a row and the request."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from pyramid.exceptions import ConfigurationError

Method = TypeVar("Method", bound=Callable[[Any, Any], Any])

_MARK = "_nefertari_computed"


def computed(method: Method) -> Method:
    """Add what a model's `method(self, request)` returns to its items, under the method's name.

    It runs for each row of each response, embedded rows included, so it may depend on the caller.
    List the name in `_public_fields` or `_auth_fields`, as for a field. The value is not stored or
    indexed, so it cannot be filtered or sorted, and a body that has it is read without it. The
    return annotation gives its type in OpenAPI::

        @eng.computed
        def is_mine(self, request) -> bool:
            return self.owner == request.user
    """
    try:
        inspect.signature(method).bind(None, None)
    except TypeError:
        name = getattr(method, "__qualname__", method)
        raise ConfigurationError(f"@computed needs a method of (self, request): {name}") from None
    setattr(method, _MARK, True)
    return method


def computed_methods(model: type) -> dict[str, Callable[[Any, Any], Any]]:
    """The model's computed values by name. A subclass may override one without the decorator."""
    members = (pair for base in reversed(model.__mro__) for pair in vars(base).items())
    names = [name for name, value in members if inspect.isfunction(value) and _MARK in vars(value)]
    return {name: method for name in names if callable(method := getattr(model, name))}
