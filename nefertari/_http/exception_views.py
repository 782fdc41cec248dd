"""Exception views that answer in JSON whatever the app's own exception views leave."""

from contextlib import suppress
from typing import Any

from pyramid.config import Configurator
from pyramid.exceptions import PredicateMismatch
from pyramid.httpexceptions import HTTPException, default_exceptionresponse_view
from pyramid.interfaces import (
    IExceptionResponse,
    IExceptionViewClassifier,
    IMultiView,
    IRequest,
    ISecuredView,
    IView,
)
from pyramid.request import Request
from pyramid.response import Response
from pyramid_retry import IRetryableError, is_last_attempt
from transaction.interfaces import NoTransaction
from webob.exc import WSGIHTTPException
from zope.interface import implementedBy

from nefertari._http.routes import wrong_method_error
from nefertari._http.wire_format import wire_format_of
from nefertari.errors import Problem, TransientError, bad_request
from nefertari.errors._http_exceptions import JHTTPInternalServerError, JHTTPUnauthorized
from nefertari.errors._json_body import JsonStatus, log, needs_rendering, render_error, request_url
from nefertari.errors._request_id import request_id


def includeme(config: Configurator) -> None:
    _add_fallback_view(config.registry, _http_exception_view, IExceptionResponse)
    _add_fallback_view(config.registry, _http_exception_view, implementedBy(WSGIHTTPException))
    # Looked up after Exception, so that an app's view for that class comes first.
    _add_fallback_view(config.registry, server_error_view, implementedBy(BaseException))


def _add_fallback_view(registry: Any, view: Any, context: Any) -> None:
    """Register at once, as Pyramid does its own default.

    A configuration action would conflict with the app's, or replace one already committed.
    """
    required = (IExceptionViewClassifier, IRequest, context)
    for kind in (IView, ISecuredView, IMultiView):
        present = registry.adapters.registered(required, kind)
        original = getattr(present, "__original_view__", present)
        if original not in (None, default_exceptionresponse_view):
            return
    registry.registerAdapter(view, required, IView)
    registry._clear_view_lookup_cache()


def _http_exception_view(status: HTTPException, request: Request) -> Response:
    if status.status_code < 400 or _is_for_cornice(status, request):
        return status
    if isinstance(status, PredicateMismatch):
        status = wrong_method_error(request) or status
    if status.status_code == 403:
        status = _challenge(request) or status
    if status.status_code >= 500:
        if _is_transient(status, request) and not is_last_attempt(request):
            log.info("%s will be tried again: %r", describe(request), str(status))
        else:
            log.warning("%s: %s %r", describe(request), status.status, str(status))
    return render_error(status, request, raised=True)


def _challenge(request: Request) -> HTTPException | None:
    """The 401 that a resource's wire format gives an anonymous caller in place of a 403."""
    route, resources = request.matched_route, getattr(request.registry, "_resources_map", {})
    wire = wire_format_of(resources.get(route.name) if route else None, request)
    if wire is None or wire.challenge is None:
        return None
    if request.is_authenticated or getattr(request, "user", None) is not None:
        return None
    return JHTTPUnauthorized("Log in to do this", headers={"WWW-Authenticate": wire.challenge})


def _is_for_cornice(status: HTTPException, request: Request) -> bool:
    """Cornice's services raise errors that have their bodies already, in a form of their own."""
    if needs_rendering(status) or isinstance(status, JsonStatus):
        return False
    return getattr(request, "current_service", None) is not None


def server_error_view(error: Exception, request: Request) -> Response:
    status: HTTPException
    if isinstance(error, UnicodeError) and (problems := _undecodable_parts(request)):
        status = bad_request(problems)
    elif _is_transient(error, request):
        log.warning("%s met a transient failure: %r", describe(request), error)
        status = TransientError()
    else:
        log.error("%s failed", describe(request), exc_info=error)
        status = JHTTPInternalServerError("Internal server error")
    return render_error(status, request, raised=True)


def _undecodable_parts(request: Request) -> list[Problem]:
    problems = []
    for location, attribute, part in (("path", "path", "path"), ("querystring", "GET", "query")):
        try:
            getattr(request, attribute)
        except UnicodeError:
            problems.append(Problem(location, None, f"The URL's {part} is not valid UTF-8"))
    return problems


def _is_transient(error: Exception, request: Request) -> bool:
    # pyramid_tm marks what its data managers can retry only after this view has run.
    if manager := request.environ.get("tm.manager"):
        with suppress(NoTransaction):
            if manager.get().isRetryableError(error):
                return True
    return bool(IRetryableError.providedBy(error))


def describe(request: Request) -> str:
    # No query string: a tunnelled request may carry a password there.
    url = request_url(request).partition("?")[0]
    return f"Request {request_id(request)} ({request.method} {url})"
