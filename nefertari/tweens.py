"""What happens round every request: CORS, tunnelling, proxies, timing, caching and errors.

`includeme` switches each on from the settings. Adding one with `config.add_tween` switches it on
too, and it still runs once, in its proper place.
"""

import logging
from collections.abc import Callable

from pyramid.config import Configurator
from pyramid.events import ApplicationCreated, ContextFound
from pyramid.registry import Registry

from nefertari._core.settings import Setting, boolean
from nefertari._http import middleware
from nefertari._http.body_limit import MAX_BODY_SIZE, guard_bodies
from nefertari._http.cors import CorsPolicy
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

_Layer = Callable[[Handler, Registry], Handler]

#: Outermost first, each with the setting that switches it on.
_STACK: dict[_Layer, Setting[bool] | None] = {
    middleware.ssl: Setting("ssl_middleware.enable", False, boolean),
    middleware.request_timing: Setting("request_timing.enable", False, boolean),
    middleware.cache_control: None,
    middleware.cors: Setting("cors.enable", False, boolean),
    middleware.json_errors: None,
    middleware.get_tunneling: Setting("enable_get_tunneling", False, boolean),
}


def includeme(config: Configurator) -> None:
    if hasattr(config.registry, "nefertari_added_layers"):
        return
    config.registry.nefertari_added_layers = set()
    config.include("nefertari._http.exception_views")
    config.include("nefertari.logstash")
    config.add_request_method(request_id, "request_id", reify=True)
    config.add_subscriber(_wrap_application, ApplicationCreated)


def _wrap_application(event: ApplicationCreated) -> None:
    # Placement hints cannot put a tween above all those that the app adds, and `pyramid.tweens`
    # overrides them; so the finished chain is wrapped.
    router = event.app
    registry = router.registry
    enabled = registry.nefertari_added_layers | {
        layer for layer, switch in _STACK.items() if switch is None or switch(registry.settings)
    }
    if middleware.cors in enabled:
        registry.nefertari_cors = CorsPolicy.from_settings(registry.settings)
    elif hasattr(registry, "nefertari_route_cors"):
        enabled.add(middleware.cors)
    for layer in reversed(_STACK):
        if layer in enabled:
            router.handle_request = layer(router.handle_request, registry)
    limit = MAX_BODY_SIZE(registry.settings)
    router.execution_policy = guard_bodies(router.execution_policy, limit)
    for handler in logging.getLogger().handlers:
        handler.addFilter(stamp_record)


def _added_by_app(layer: _Layer, handler: Handler, registry: Registry) -> Handler:
    if not hasattr(registry, "nefertari_added_layers"):
        return layer(handler, registry)
    registry.nefertari_added_layers.add(layer)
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
    registry.nefertari_cors = CorsPolicy.from_settings(registry.settings)
    return _added_by_app(middleware.cors, handler, registry)


def get_tunneling(handler: Handler, registry: Registry) -> Handler:
    """Let `_m=<method>` in a GET's query stand for that method."""
    return _added_by_app(middleware.get_tunneling, handler, registry)


def enable_selfalias(config: Configurator, id_name: str) -> None:
    """Make `self`, in the URL placeholder `id_name`, mean the logged-in user's name."""

    def replace_self(event: ContextFound) -> None:
        request = event.request
        if request.matchdict and request.matchdict.get(id_name) == "self":
            user = getattr(request, "user", None)
            if user is not None:
                request.matchdict[id_name] = user.username

    config.add_subscriber(replace_self, ContextFound)
