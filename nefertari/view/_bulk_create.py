"""A posted array: each item is created or upserted as it would be alone, in one transaction."""

import json
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from functools import partial
from typing import Any

from pyramid.httpexceptions import HTTPException
from pyramid.response import Response

from nefertari._core.context import client_request
from nefertari._core.settings import Setting, count
from nefertari._http.body import bad_body, replace_body
from nefertari._http.preferences import mark_minimal, prefers_minimal
from nefertari._http.representations import JSON
from nefertari._rendering.presenter import Envelope, Presenter
from nefertari._rendering.responses import data_response
from nefertari.acl._permissions import access_of
from nefertari.errors import Problem, bad_request
from nefertari.errors._http_exceptions import JHTTPBadRequest, exception_response
from nefertari.schema import Key, schema_of
from nefertari.view import _plain_arrays, _wrapping
from nefertari.view._base import BaseView
from nefertari.view._pipeline import Pipeline
from nefertari.view._upsert import Upsert

MAX_BATCH = Setting("nefertari.max_batch", 10_000, count)

_MOST_PROBLEMS = 100
_LARGE_ARRAY = 100
_SMALL_PART = 8
_POSTED = "_nefertari_posted_items"


def create_all(
    view_class: type[BaseView],
    resource: Any,
    context: Any,
    request: Any,
    bodies: list[Any],
    upsert: Upsert | None,
) -> Response:
    _check_length(request, len(bodies))
    is_minimal = prefers_minimal(request)
    create = partial(_create_one, view_class, resource, context, request, not is_minimal)
    load = _plain_arrays.loader_for(view_class, resource, request, upsert)
    results: list[Any] = []

    def write_together(part: list[Any]) -> bool:
        if load is None or (loaded := load(part)) is None:
            return False
        if upsert is not None:
            upsert.updated += loaded.updated
        results.extend(() if is_minimal else _presented(request, resource, loaded.keys))
        return True

    def write_alone(body: Any) -> None:
        result = _write_one(create, upsert, body)
        results.extend(() if is_minimal else [_data_of(result)])

    _write_each(_left_over(bodies, 0, write_together), write_alone)
    if len(bodies) >= _LARGE_ARRAY:
        client_request(request).add_response_callback(partial(_let_index_follow, resource.model))
    counts = {"count": len(bodies)}
    if upsert is not None:
        counts.update(created=len(bodies) - upsert.updated, updated=upsert.updated)
    request.response.status_code = 201 if counts.get("created", True) else 200
    if is_minimal:
        return mark_minimal(data_response(request, counts, view_class._json_encoder))
    wrap = _wrapping.wrapper(resource, request, is_item=False)
    return data_response(request, Envelope(data=results, **counts), view_class._json_encoder, wrap)


def _let_index_follow(model: Any, request: Any, response: Response) -> None:
    """Runs after the commit."""
    if response.status_code < 400 and hasattr(model, "__schema__") and schema_of(model).is_tracked:
        request.registry.nefertari.search.apply_backpressure(schema_of(model))


def _presented(request: Any, resource: Any, keys: list[Key]) -> Any:
    presenter = Presenter(access_of(request))
    return presenter.present(presenter.fetch(schema_of(resource.model), keys))["data"]


def _check_length(request: Any, length: int) -> None:
    """The arrays of a batch share the limit."""
    state, most = vars(client_request(request)), MAX_BATCH(request.registry.settings)
    state[_POSTED] = state.get(_POSTED, 0) + length
    if state[_POSTED] > most:
        what = "A list" if length > most else "The lists of a batch"
        raise bad_body(f"{what} may have at most {most} items ({MAX_BATCH.name})")


def _left_over(
    bodies: list[Any], start: int, write_together: Callable[[list[Any]], bool]
) -> Iterator[tuple[int, Any]]:
    """The items that must be written alone, each after all those before it, with its position.

    A part that cannot be written together is halved, so that an odd item slows only a few others.
    """
    if write_together(bodies):
        return
    if len(bodies) <= _SMALL_PART:
        yield from enumerate(bodies, start)
        return
    half = len(bodies) // 2
    yield from _left_over(bodies[:half], start, write_together)
    yield from _left_over(bodies[half:], start + half, write_together)


def _write_each(items: Iterable[tuple[int, Any]], write: Callable[[Any], None]) -> None:
    """Raises a 400 that lists the bad items, or else the first other error."""
    problems: list[Problem] = []
    for position, body in items:
        try:
            write(body)
        except JHTTPBadRequest as error:
            problems += problems_at(position, error)
        except Exception as error:
            if problems:
                break  # perhaps only a consequence of those
            if not isinstance(error, HTTPException) or error.status_code >= 500:
                raise
            message = f"Item {position}: {error}"
            raise exception_response(
                error.status_code, message=message, problems=problems_at(position, error)
            ) from error
        if len(problems) >= _MOST_PROBLEMS:
            break
    if problems:
        raise bad_request(problems)


def _write_one(create: Callable[[Any], Any], upsert: Upsert | None, body: Any) -> Any:
    if not isinstance(body, dict):
        raise bad_body("must be a JSON object")
    return create(body) if upsert is None else upsert.write_item(body, lambda: create(body))


def _create_one(
    view_class: type[BaseView],
    resource: Any,
    context: Any,
    request: Any,
    needs_data: bool,
    body: dict[str, Any],
) -> Any:
    replace_body(request, body)
    for name in ("errors", "validated"):
        request.__dict__.pop(name, None)
    pipeline = Pipeline(view_class, resource, context, request)
    if (outcome := pipeline.run(needs_data)) is None:
        return pipeline.data if needs_data else None
    if outcome.status_code >= 400:
        raise outcome if isinstance(outcome, Exception) else exception_response(outcome.status_code)
    return outcome


def _data_of(result: Any) -> Any:
    if not isinstance(result, Response):
        return result
    has_json = result.content_type == JSON and result.body
    return json.loads(result.body, parse_float=_number) if has_json else None


def _number(text: str) -> float | Decimal:
    """A decimal field has more digits than a float holds."""
    return number if repr(number := float(text)) == text or "e" in text else Decimal(text)


def problems_at(position: int, error: Any) -> list[Problem]:
    """An error's problems, each named by the position of the item or request that it is about."""
    problems = getattr(error, "problems", ()) or [Problem("body", None, str(error))]
    return [
        problem._replace(name=f"{position}.{problem.name}" if problem.name else str(position))
        for problem in problems
    ]
