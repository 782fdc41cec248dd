"""Classifies the search server's error responses, and turns them into HTTP errors."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from nefertari import errors
from nefertari.errors._http_exceptions import JHTTPNotFound
from nefertari.search._contract import IndexDamaged, IndexUnavailable

log = logging.getLogger("nefertari.elasticsearch")

_TOO_COMPLEX = {
    "fuzzy_terms_exception",
    "too_complex_to_determinize_exception",
    "too_many_buckets_exception",
    "too_many_clauses",
    "too_many_nested_clauses",
}
#: A 400 that says nothing against the request.
_CLOSED = "index_closed_exception"
_MAX_REASON = 300
_RETRY_AFTER = 2


class ErrorResponse(IndexUnavailable):
    """The server, or a proxy before it, answered with an error."""

    def __init__(self, status: int, error: Any) -> None:
        causes = list(_causes(error))
        self.status = status
        self.types = {cause["type"] for cause in causes}
        self.reason = ""
        if causes:
            deepest = causes[-1]
            text = f"{deepest['type']}: {deepest.get('reason')}"
            self.reason = " ".join(text.split())[:_MAX_REASON]
        super().__init__(f"The search server answered {status} {self.reason}".rstrip())

    @property
    def is_missing_index(self) -> bool:
        return "index_not_found_exception" in self.types

    @property
    def is_ambiguous_alias(self) -> bool:
        """Whether a write named an alias that leads to several indexes."""
        return self.reason.startswith("illegal_argument_exception: no write index is defined")

    @property
    def is_bad_request(self) -> bool:
        """Whether the same request will never succeed. Servers differ on the status for that."""
        if self.status == 413 or self.types & _TOO_COMPLEX:
            return True
        if self.is_ambiguous_alias:
            return False
        return self.status == 400 and bool(self.types) and _CLOSED not in self.types

    @property
    def is_transient(self) -> bool:
        return self.status in (408, 429, 502, 503, 504) and not self.is_bad_request


@contextlib.contextmanager
def as_http_errors() -> Iterator[None]:
    """Turn failures of an app's own requests into HTTP errors that do not quote the server."""
    try:
        yield
    except IndexUnavailable as failure:
        if (
            isinstance(failure, ErrorResponse)
            and (client_error := _client_error(failure)) is not None
        ):
            raise client_error from failure
        log.warning("%s", failure)
        raise errors.unavailable("Search is unavailable; try again.", _RETRY_AFTER) from failure


def _client_error(failure: ErrorResponse) -> Exception | None:
    if failure.is_missing_index:
        return IndexDamaged(str(failure))
    kinds = ", ".join(sorted(failure.types)) or failure.status
    message = f"The search server refused the request: {kinds}"
    if failure.status == 404:
        return JHTTPNotFound(message)
    if failure.status == 409:
        return errors.conflict(message)
    is_unexplained = failure.status in (400, 405) and not failure.types
    if failure.is_bad_request or failure.is_ambiguous_alias or is_unexplained:
        return errors.bad_request([], message)
    return None


def require_complete(answer: dict[str, Any]) -> None:
    """Raise IndexUnavailable unless every shard answered. An unassigned one is not "failed"."""
    shards = answer.get("_shards")
    if not shards or "timed_out" not in answer:
        raise IndexUnavailable("The search server's answer does not say whether it is complete")
    if answer["timed_out"]:
        raise IndexUnavailable("The search server timed out with a partial result")
    if shards["failed"] or shards["successful"] < shards["total"]:
        raise IndexUnavailable(
            f"Only {shards['successful']} of the index's {shards['total']} shards answered"
        )


def _causes(error: Any) -> Iterator[dict[str, Any]]:
    if isinstance(error, list):
        for item in error:
            yield from _causes(item)
    elif isinstance(error, dict):
        if isinstance(error.get("type"), str):
            yield error
        for name in ("root_cause", "caused_by", "failed_shards", "reason"):
            yield from _causes(error.get(name))
