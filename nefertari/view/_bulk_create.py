"""Bulk create: each item of a posted list goes through the pipeline, in one transaction."""

from typing import Any

from pyramid.httpexceptions import HTTPException
from pyramid.response import Response

from nefertari._core.settings import Setting, count
from nefertari._http.body import bad_body, replace_body
from nefertari._rendering.presenter import Envelope
from nefertari._rendering.responses import data_response
from nefertari.errors import Problem, bad_request
from nefertari.errors._http_exceptions import JHTTPBadRequest, exception_response
from nefertari.view._base import BaseView
from nefertari.view._pipeline import Pipeline

MAX_BATCH = Setting("nefertari.max_batch", 10_000, count)

_MOST_PROBLEMS = 100


def create_all(
    view_class: type[BaseView], resource: Any, context: Any, request: Any, bodies: list[Any]
) -> Response:
    most = MAX_BATCH(request.registry.settings)
    if len(bodies) > most:
        raise bad_body(f"A list may have at most {most} items")
    created, problems = [], []
    for position, body in enumerate(bodies):
        try:
            created.append(_create_one(view_class, resource, context, request, body))
        except JHTTPBadRequest as error:
            problems += _at(position, error)
        except Exception as error:
            if problems:
                break  # perhaps only a consequence of those
            if not isinstance(error, HTTPException) or error.status_code >= 500:
                raise
            message = f"Item {position}: {error}"
            raise exception_response(
                error.status_code, message=message, problems=_at(position, error)
            ) from error
        if len(problems) >= _MOST_PROBLEMS:
            break
    if problems:
        raise bad_request(problems)
    request.response.status_code = 201
    data = Envelope(data=created, count=len(created))
    return data_response(request, data, view_class._json_encoder)


def _create_one(
    view_class: type[BaseView], resource: Any, context: Any, request: Any, body: Any
) -> Any:
    if not isinstance(body, dict):
        raise bad_body("must be a JSON object")
    replace_body(request, body)
    for name in ("errors", "validated"):
        request.__dict__.pop(name, None)
    pipeline = Pipeline(view_class, resource, context, request)
    if (outcome := pipeline.run()) is None:
        return pipeline.data
    if outcome.status_code >= 400:
        raise outcome if isinstance(outcome, Exception) else exception_response(outcome.status_code)
    return outcome.json_body if outcome.content_type == "application/json" else None


def _at(position: int, error: Any) -> list[Problem]:
    problems = getattr(error, "problems", ()) or [Problem("body", None, str(error))]
    return [
        problem._replace(name=f"{position}.{problem.name}" if problem.name else str(position))
        for problem in problems
    ]
