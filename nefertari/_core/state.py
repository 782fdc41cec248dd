"""Typed state of one app, kept on its Pyramid registry."""

from typing import Any, TypeVar

from pyramid.registry import Registry

T = TypeVar("T")


def state_of(registry: Registry, kind: type[T]) -> T:
    """The app's one instance of `kind`, made with no arguments at first use."""
    try:
        state: T = registry.nefertari_state[kind]
    except (AttributeError, KeyError):
        states: dict[type, Any] = vars(registry).setdefault("nefertari_state", {})
        state = states.setdefault(kind, kind())
    return state
