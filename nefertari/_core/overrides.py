"""Detects that an app has overridden one of our methods, which no fast path may then bypass."""

from typing import Any, TypeVar

T = TypeVar("T")

#: Not a mark on each function, which `functools.wraps` would copy to an app's wrapper.
_DEFAULT_IMPLS: set[Any] = set()


def default_impl(method: T) -> T:
    """Mark a method as our own implementation."""
    _DEFAULT_IMPLS.add(method)
    return method


def is_default_impl(method: Any) -> bool:
    return getattr(method, "__func__", method) in _DEFAULT_IMPLS


def overrides(owner: Any, *methods: str) -> bool:
    """Whether a class or an instance has its own version of any of these methods."""
    return not all(is_default_impl(getattr(owner, name)) for name in methods)
