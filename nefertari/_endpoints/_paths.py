"""Parses route patterns."""

import re
from typing import Any

from pyramid.interfaces import IRoutesMapper

_PLACEHOLDER = re.compile(r"\{(\w+)(?::(?:[^{}]|\{[^{}]*\})*)?\}|\*(\w+)$")


def pattern_of(registry: Any, route_name: str) -> str:
    route = registry.getUtility(IRoutesMapper).get_route(route_name)
    if route is None:
        raise LookupError(f"There is no route named {route_name!r}")
    return f"/{route.pattern.lstrip('/')}"


def placeholders_of(registry: Any, route_name: str) -> list[str]:
    found = _PLACEHOLDER.findall(pattern_of(registry, route_name))
    return [name or rest for name, rest in found]


def template_of(registry: Any, route_name: str) -> str:
    """The pattern with each placeholder as a bare `{name}`."""
    return _PLACEHOLDER.sub(lambda m: f"{{{m[1] or m[2]}}}", pattern_of(registry, route_name))
