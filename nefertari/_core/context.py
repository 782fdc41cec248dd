"""The request under way, for code that Pyramid calls without one."""

from typing import Any

from pyramid.threadlocal import manager as threadlocals

#: In the environ of a part of a batch or an upsert: the request that made it.
OUTER_REQUEST = "nefertari.outer_request"


def current_request() -> Any:
    """The current thread's request, or None outside one."""
    stack = threadlocals.stack
    return stack[-1]["request"] if stack else None


def client_request(request: Any) -> Any:
    """The request that the client sent: this one, or the batch or upsert that it is a part of."""
    while (outer := request.environ.get(OUTER_REQUEST)) is not None:
        request = outer
    return request
