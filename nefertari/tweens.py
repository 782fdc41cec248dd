"""Middleware for every request: CORS, tunnelling, proxies, timing, caching and errors.

`includeme` switches each on from the settings. Adding one with `config.add_tween` switches it on
too, and it still runs once, in its proper place.
"""

import logging
from collections.abc import Callable

from pyramid.config import Configurator
from pyramid.events import ApplicationCreated, ContextFound
from pyramid.registry import Registry

from nefertari._core.settings import Setting, boolean
from nefertari._core.state import state_of
from nefertari._http import middleware
from nefertari._http.body_limit import limit_bodies
from nefertari._http.cors import CorsPolicies, CorsPolicy
from nefertari._http.middleware import Handler
from nefertari.errors._request_id import RequestIdFormatter, request_id, stamp_record

__all__ = [
    "RequestIdFormatter",
    "cache_control",
    "cors",
    "enable_selfalias",
    "get_tunneling",
    "request_timing",
    "ssl",
]

_TweenFactory = Callable[[Handler, Registry], Handler]

#: Outermost first, each with the setting that switches it on.
_STACK: dict[_TweenFactory, Setting[bool] | None] = {
    middleware.ssl: Setting("ssl_middleware.enable", False, boolean),
    middleware.request_timing: Setting("request_timing.enable", False, boolean),
    middleware.cache_control: None,
    middleware.trailing_slash: None,
    middleware.cors: Setting("cors.enable", False, boolean),
    middleware.json_errors: None,
    middleware.get_tunneling: Setting("enable_get_tunneling", False, boolean),
}


class _Middleware:
    """What an app has asked for besides its settings."""

    def __init__(self) -> None:
        self.is_included = False
        self.added: set[_TweenFactory] = set()


def includeme(config: Configurator) -> None:
    """Add the middleware and JSON errors. `config.include("nefertari")` does this."""
    state = state_of(config.registry, _Middleware)
    if state.is_included:
        return
    state.is_included = True
    config.include("nefertari._http.exception_views")
    config.include("nefertari.logstash")
    config.add_request_method(request_id, "request_id", reify=True)
    config.add_subscriber(_wrap_application, ApplicationCreated)


def _wrap_application(event: ApplicationCreated) -> None:
    # These must run outside all of the app's tweens, whose errors need JSON and CORS headers too.
    # Placement hints cannot promise that, and `pyramid.tweens` drops every tween that it does not
    # list. So the finished chain is wrapped.
    router = event.app
    registry, settings = router.registry, router.registry.settings
    enabled = state_of(registry, _Middleware).added | {
        factory for factory, switch in _STACK.items() if switch is None or switch(settings)
    }
    policies = state_of(registry, CorsPolicies)
    if middleware.cors in enabled:
        policies.default = CorsPolicy.from_settings(settings)
    elif policies.by_route:
        enabled.add(middleware.cors)
    for factory in reversed(_STACK):
        if factory in enabled:
            router.handle_request = factory(router.handle_request, registry)
    router.execution_policy = limit_bodies(router.execution_policy, settings)
    for handler in logging.getLogger().handlers:
        handler.addFilter(stamp_record)


def _added_by_app(factory: _TweenFactory, handler: Handler, registry: Registry) -> Handler:
    state = state_of(registry, _Middleware)
    if not state.is_included:
        return factory(handler, registry)
    state.added.add(factory)
    return handler


def ssl(handler: Handler, registry: Registry) -> Handler:
    """Take the URL scheme from a trusted proxy's `X-Url-Scheme` or `X-Forwarded-Proto`."""
    return _added_by_app(middleware.ssl, handler, registry)


def request_timing(handler: Handler, registry: Registry) -> Handler:
    """Log how long each request took, as a warning if it was slow."""
    return _added_by_app(middleware.request_timing, handler, registry)


def cache_control(handler: Handler, registry: Registry) -> Handler:
    """Forbid the caching of responses that have no `Cache-Control` of their own."""
    return _added_by_app(middleware.cache_control, handler, registry)


def cors(handler: Handler, registry: Registry) -> Handler:
    """Answer preflights and add CORS headers, as the `cors.*` settings say."""
    state_of(registry, CorsPolicies).default = CorsPolicy.from_settings(registry.settings)
    return _added_by_app(middleware.cors, handler, registry)


def get_tunneling(handler: Handler, registry: Registry) -> Handler:
    """Let `_m=<method>` in a GET's query stand for that method."""
    return _added_by_app(middleware.get_tunneling, handler, registry)


def enable_selfalias(config: Configurator, id_name: str) -> None:
    """Make `self`, in the URL placeholder `id_name`, mean the logged-in user's name.

    It is replaced after the context has been looked up, and left alone for an anonymous caller.
    """

    def replace_self(event: ContextFound) -> None:
        request = event.request
        if request.matchdict and request.matchdict.get(id_name) == "self":
            user = getattr(request, "user", None)
            if user is not None:
                request.matchdict[id_name] = user.username

    config.add_subscriber(replace_self, ContextFound)
