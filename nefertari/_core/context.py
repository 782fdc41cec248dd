"""The request under way, for code that Pyramid calls without one."""

from typing import Any

from pyramid.threadlocal import manager as threadlocals


def current_request() -> Any:
    """The current thread's request, or None outside one."""
    stack = threadlocals.stack
    return stack[-1]["request"] if stack else None
