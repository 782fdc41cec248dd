"""Exceptions of an app's own code as error responses."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from pyramid.exceptions import ConfigurationError
from pyramid.httpexceptions import HTTPException

from nefertari._core.defaults import V1_1
from nefertari._core.state import state_of
from nefertari._http.body import bad_body
from nefertari._http.exception_views import describe
from nefertari.errors import Problem, ResourceNotFound, ValidationError, bad_request
from nefertari.errors._http_exceptions import STATUS_MAP, JHTTPNotFound
from nefertari.errors._json_body import log
from nefertari.fields import Invalid
from nefertari.utils._functions import InputError


class _MappedExceptions:
    kinds: tuple[type[Exception], ...] = ()


def map_exceptions(config: Any, responses: Mapping[Any, int | Mapping[str, Any]]) -> None:
    """Answer each exception class, and its subclasses, with a status.

    In place of the number, a dict has `status`, and may have `message`, `headers` and any further
    keys for the body.
    """
    for given, response in responses.items():
        kind = config.maybe_dotted(given)
        if not (isinstance(kind, type) and issubclass(kind, Exception)):
            raise ConfigurationError(f"map_exceptions: {given!r} is not an exception class")
        details = dict(response) if isinstance(response, Mapping) else {"status": response}
        status = details.pop("status", 500)
        if status not in STATUS_MAP or status < 400:
            raise ConfigurationError(f"map_exceptions: {status!r} is not a 4xx or 5xx status")
        state_of(config.registry, _MappedExceptions).kinds += (kind,)
        config.add_exception_view(_view(status, details), kind)


def _view(status: int, details: dict[str, Any]) -> Callable[[Exception, Any], Any]:
    def respond(error: Exception, request: Any) -> Any:
        if status >= 500:
            log.error("%s failed", describe(request), exc_info=error)
        # An exception's own text is for the client only where the client is at fault.
        own = error.args[0] if len(error.args) == 1 and isinstance(error.args[0], str) else None
        message = (own or str(error) or None) if status < 500 else None
        return STATUS_MAP[status](request=request, **{"message": message, **details})

    return respond


def is_mapped(error: BaseException | None, request: Any) -> bool:
    return isinstance(error, state_of(request.registry, _MappedExceptions).kinds)


def raise_translated(error: Exception, request: Any) -> NoReturn:
    """Raise an exception of an app's own code again, as a 400 or 404 if it means bad input.

    Under the 1.0 defaults that is every KeyError and ValueError, as in 0.7.
    """
    if isinstance(error, HTTPException) or is_mapped(error, request):
        raise error
    if isinstance(error, ResourceNotFound):
        raise JHTTPNotFound(str(error)) from error
    if isinstance(error, ValidationError):
        raise bad_body(str(error)) from error
    if request.registry.nefertari.defaults >= V1_1 and not _is_about_input(error, request):
        raise error
    if isinstance(error, KeyError):
        name = str(error.args[0]) if error.args else ""
        problem = Problem("body", name, "is bad or missing")
        raise bad_request([problem], f"Bad or missing param '{name}'") from error
    if isinstance(error, ValueError):
        problem = Problem("body", None, str(error))
        raise bad_request([problem], f"Bad or missing value '{error}'") from error
    raise error


def _is_about_input(error: Exception, request: Any) -> bool:
    # From `request.json`, which raises the error of whichever JSON library is installed.
    if (text := getattr(error, "doc", None)) is not None:
        return bool(text == request.body.decode(errors="replace"))
    if isinstance(error, UnicodeDecodeError):
        return bool(error.object == request.body)
    return isinstance(error, InputError | Invalid)
