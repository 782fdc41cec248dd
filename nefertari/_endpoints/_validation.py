"""`request.errors` and `request.validated`, and the checks that fill them."""

from collections.abc import Callable
from typing import Any

from pyramid.httpexceptions import HTTPException

from nefertari import RESERVED_PARAMS
from nefertari._endpoints._options import EndpointOptions
from nefertari._endpoints._schemas import SchemaReader
from nefertari._http.body import FormFields, read_body
from nefertari.arguments._inputs import is_upload
from nefertari.arguments._sources import SOURCES, as_list
from nefertari.errors._http_exceptions import exception_response
from nefertari.errors._i18n import translate
from nefertari.errors._json_body import Problem, summary

_MOST_PROBLEMS = 100


class Errors(list[dict[str, Any]]):
    """What is wrong with a request. Cornice's services find here all that they expect."""

    def __init__(self, request: Any) -> None:
        super().__init__()
        self.status = 400
        self._request = request

    def add(self, location: str, name: Any = None, description: Any = None, **extra: Any) -> None:
        description = translate(self._request, description)
        self.append({"location": location, "name": name, "description": description, **extra})


def _problems(request: Any) -> list[Problem]:
    return [Problem(*map(error.get, Problem._fields)) for error in request.errors[:_MOST_PROBLEMS]]


def raise_errors(request: Any) -> None:
    """Stop the request if anything has been added to `request.errors`."""
    errors = request.__dict__.get("errors")
    if isinstance(errors, Errors) and errors:  # an older app may keep its own under that name
        problems = _problems(request)
        raise exception_response(errors.status, message=summary(problems), problems=problems)


def validate(
    options: EndpointOptions,
    request: Any,
    view: Any = None,
    is_field: Callable[[str], bool] = lambda name: False,
) -> None:
    """Fill `request.validated`, or raise. Validators run only on well-formed arguments."""
    if options.arguments:
        declared = {n: options.names_in(n, request.method) for n in ("querystring", "body")}
        values, problems = options.arguments._read(
            request, lambda location, name: name in declared[location] or is_field(name)
        )
        request.validated.update(values)
        for problem in problems:
            request.errors.add(*problem)
    for location, reader in options.schemas_for(request.method).items():
        _apply_schema(options, reader, location, request)
    raise_errors(request)
    try:
        for validator in options.validators:
            (getattr(view, validator) if isinstance(validator, str) else validator)(request)
    except HTTPException as error:
        if error.status_code < 400 or not request.errors:
            raise
        problems = [*_problems(request), *getattr(error, "problems", ())]
        raise exception_response(
            error.status_code,
            message=error.detail or summary(problems),
            problems=problems,
            headers=[pair for pair in error.headerlist if not pair[0].startswith("Content-")],
        ) from error
    raise_errors(request)


def _apply_schema(
    options: EndpointOptions, reader: SchemaReader, location: str, request: Any
) -> None:
    data = _input_of(reader, location, request)
    if isinstance(data, dict):
        # What the framework or an argument reads is not the schema's to refuse.
        others = options.arguments._names_in(location, request.method) if options.arguments else ()
        foreign = {*others, *(RESERVED_PARAMS if location == "querystring" else ())}
        data = {n: value for n, value in data.items() if n in reader.properties or n not in foreign}
        if files := [n for n, value in data.items() if any(map(is_upload, as_list(value, "body")))]:
            for name in files[:_MOST_PROBLEMS]:
                request.errors.add(location, name, "may not be a file")
            return
    value, complaints = reader.read(data, request)
    for name, description in complaints[:_MOST_PROBLEMS]:
        request.errors.add(location, name, description)
    if not complaints:
        request.validated.update(value if isinstance(value, dict) else {location: value})


def _input_of(reader: SchemaReader, location: str, request: Any) -> Any:
    if location == "body" and not isinstance(body := read_body(request), FormFields):
        return {} if body is None else body
    given = SOURCES[location](request)
    if location not in ("querystring", "body"):
        given = {name: given[name] for name in reader.properties if name in given}
    return {n: as_list(v, location) if reader.takes_list(n) else v for n, v in given.items()}
