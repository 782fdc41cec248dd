"""`config.map_exceptions`: an app's own exceptions as error responses."""

from collections.abc import Callable, Mapping
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari._core.context import current_request
from nefertari._http.exception_views import describe
from nefertari.errors._http_exceptions import STATUS_MAP
from nefertari.errors._json_body import log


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
        config.registry.nefertari_mapped_exceptions += (kind,)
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


def is_mapped(error: BaseException | None, request: Any = None) -> bool:
    registry = getattr(request or current_request(), "registry", None)
    return isinstance(error, getattr(registry, "nefertari_mapped_exceptions", ()))
