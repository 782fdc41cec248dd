"""The built-in middleware. Each function wraps a handler, as a tween factory does."""

import ipaddress
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyramid.registry import Registry
from pyramid.request import Request
from pyramid.response import Response

from nefertari._core.settings import Setting, seconds, words
from nefertari._http.body_limit import BODY_ERROR
from nefertari._http.cors import answer_preflight, policy_for
from nefertari._http.exception_views import describe, server_error_view
from nefertari._http.method_override import untunnel
from nefertari._http.routes import drop_trailing_slash
from nefertari.errors._json_body import needs_rendering, render_error
from nefertari.errors._request_id import HEADER, request_id

log = logging.getLogger("nefertari.tweens")

Handler = Callable[[Request], Response]
Network = ipaddress.IPv4Network | ipaddress.IPv6Network


def _networks(raw: Any) -> tuple[Network, ...]:
    return tuple(ipaddress.ip_network(word, strict=False) for word in words(raw))


TRUSTED_PROXIES: Setting[tuple[Network, ...]] = Setting("nefertari.trusted_proxies", (), _networks)
SLOW_REQUEST = Setting("request_timing.slow_request_threshold", 2.0, seconds)

_NEVER_CACHE = (
    ("Cache-Control", "max-age=0, must-revalidate, no-cache, no-store"),
    ("Pragma", "no-cache"),
    ("Expires", "Thu, 01 Jan 1970 00:00:00 GMT"),
)


def ssl(handler: Handler, registry: Registry) -> Handler:
    proxies = TRUSTED_PROXIES(registry.settings)
    if not proxies:
        log.warning("Forwarded schemes are ignored until nefertari.trusted_proxies is set")
        return handler

    def ssl_tween(request: Request) -> Response:
        environ = request.environ
        forwarded = environ.get("HTTP_X_URL_SCHEME") or environ.get("HTTP_X_FORWARDED_PROTO")
        if forwarded and is_within(request.remote_addr, proxies):
            # In a list, only the last value is the trusted proxy's own word.
            scheme = forwarded.rpartition(",")[2].strip().lower()
            if scheme in ("http", "https"):
                request.scheme = scheme
        return handler(request)

    return ssl_tween


def is_within(peer: str | None, networks: tuple[Network, ...]) -> bool:
    try:
        address = ipaddress.ip_address(peer or "")
    except ValueError:
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return any(address in network for network in networks)


def request_timing(handler: Handler, registry: Registry) -> Handler:
    threshold = SLOW_REQUEST(registry.settings)

    def timing_tween(request: Request) -> Response:
        started = time.perf_counter()
        try:
            return handler(request)
        finally:
            elapsed = time.perf_counter() - started
            level = logging.WARNING if elapsed > threshold else logging.INFO
            if log.isEnabledFor(level):
                log.log(level, "%s took %.3f seconds", describe(request), elapsed)

    return timing_tween


def cache_control(handler: Handler, registry: Registry) -> Handler:
    def cache_control_tween(request: Request) -> Response:
        response = handler(request)
        headers = response.headerlist
        present = {name.lower() for name, _ in headers}
        if "cache-control" not in present:
            headers += [pair for pair in _NEVER_CACHE if pair[0].lower() not in present]
        return response

    return cache_control_tween


def trailing_slash(handler: Handler, registry: Registry) -> Handler:
    def trailing_slash_tween(request: Request) -> Response:
        if request.environ.get("PATH_INFO", "")[1:].endswith("/"):
            # A route's predicate may raise. It will again, where exception views see it.
            with suppress(Exception):
                drop_trailing_slash(request)
        return handler(request)

    return trailing_slash_tween


def cors(handler: Handler, registry: Registry) -> Handler:
    def cors_tween(request: Request) -> Response:
        if request.method == "OPTIONS" and (preflight := answer_preflight(request)) is not None:
            return preflight
        response = handler(request)
        if policy := policy_for(request):
            policy.add_headers(request, response)
        return response

    return cors_tween


def json_errors(handler: Handler, registry: Registry) -> Handler:
    """Finish the errors that Pyramid's exception tween never sees: returned, or raised above it."""

    def errors_tween(request: Request) -> Response:
        try:
            if BODY_ERROR in request.environ:
                raise request.environ.pop(BODY_ERROR)
            response = handler(request)
        except Exception:
            try:
                response = request.invoke_exception_view()
            except Exception as view_failure:
                response = server_error_view(view_failure, request)
        if response.status[0] in "45":
            if needs_rendering(response):
                return render_error(response, request, raised=False)
            response.headers[HEADER] = request_id(request)
        return response

    return errors_tween


def get_tunneling(handler: Handler, registry: Registry) -> Handler:
    def tunnelling_tween(request: Request) -> Response:
        if "_m" in request.environ.get("QUERY_STRING", "") and request.method == "GET":
            try:
                untunnel(request)
            except Exception:
                return request.invoke_exception_view(reraise=True)
        return handler(request)

    return tunnelling_tween
