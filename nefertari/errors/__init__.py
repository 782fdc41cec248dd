"""Errors that say what is wrong and where. The functions return them, for the caller to raise."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pyramid.threadlocal import get_current_registry
from pyramid_retry import IRetryableError
from zope.interface import implementer

from nefertari._core.defaults import DEFAULTS, V1_1
from nefertari.errors._http_exceptions import (
    JHTTPBadRequest,
    JHTTPConflict,
    JHTTPForbidden,
    JHTTPNotFound,
    JHTTPServiceUnavailable,
)
from nefertari.errors._json_body import Problem, summary

__all__ = ["Problem", "TransientError", "bad_request", "conflict", "forbidden", "unavailable"]


class ValidationError(Exception):
    """Raise it in a before-call to answer 400 with its text."""


class ResourceNotFound(Exception):
    """Raise it in a before-call to answer 404 with its text."""


def not_found_error(schema: Any, params: Mapping[str, Any]) -> JHTTPNotFound:
    """The 404 for a lookup of this model's rows. Under the 1.0 defaults it is worded as in 0.7."""
    if DEFAULTS(get_current_registry().settings or {}) < V1_1:
        return JHTTPNotFound(f"'{schema.name}({dict(params)})' resource not found")
    # Other parameters may come from a row rule.
    if (key := params.get(schema.pk.name)) is None:
        return JHTTPNotFound(f"There is no such {schema.name}")
    return JHTTPNotFound(f"There is no {schema.name} with {schema.pk.name} {key}")


def bad_request(problems: Iterable[Problem], message: str | None = None) -> JHTTPBadRequest:
    """A 400 that lists the problems. Without a `message`, they are joined to make one."""
    problems = tuple(problems)
    return JHTTPBadRequest(summary(problems) if message is None else message, problems=problems)


def forbidden(message: str, problems: Iterable[Problem] = ()) -> JHTTPForbidden:
    """A 403, for what the caller may not do. `problems` name the inputs at fault, if any."""
    return JHTTPForbidden(message, problems=problems)


def conflict(message: str, problems: Iterable[Problem] = ()) -> JHTTPConflict:
    """A 409, for a write that clashes with what is stored. `problems` name the fields."""
    return JHTTPConflict(message, problems=problems)


def unavailable(message: str, retry_after: float = 1) -> JHTTPServiceUnavailable:
    """A 503 that tells the client to try again in `retry_after` seconds."""
    return JHTTPServiceUnavailable(message, headers={"Retry-After": str(math.ceil(retry_after))})


@implementer(IRetryableError)
class TransientError(JHTTPServiceUnavailable):
    """A deadlock, a busy database or a write conflict.

    Raise it, in a view or during commit: the transaction is rolled back and the request runs
    again. The client gets this 503 only after the last of `retry.attempts`.
    """

    def __init__(
        self, message: str = "The database is busy; try again.", retry_after: float = 1, **kw: Any
    ) -> None:
        super().__init__(message, **kw)
        self.headers["Retry-After"] = str(math.ceil(retry_after))
