"""What `config.include("nefertari")` does."""

import logging
import re
from typing import Any

from pyramid.events import ApplicationCreated

from nefertari._config.request_factory import share_request_class
from nefertari._core.settings import Setting
from nefertari._plugins.files import serve_files
from nefertari.resource._checks import check_item_filters

log = logging.getLogger("nefertari")

#: An app may carry those of an engine that it does not use, so each engine checks its own.
_ENGINE_SETTINGS = ("sqlalchemy.", "sqlite.", "mongodb.")


def _token(raw: Any) -> str:
    # This also refuses a `${NAME}` that was not replaced, which anyone could guess.
    if not re.fullmatch(r"[\w.~+/=-]{16,}", str(raw), re.ASCII):
        raise ValueError("use 16 or more random letters and digits, as from `openssl rand -hex 32`")
    return str(raw)


_METRICS_TOKEN = Setting("metrics.token", "", _token)


def includeme(config: Any) -> None:
    config.include("nefertari._config.environment")
    config.include("nefertari.engine")
    config.include("nefertari.tweens")
    config.include("nefertari.renderers")
    config.include("nefertari.representations")
    config.include("nefertari.events")
    config.include("nefertari.resource")
    config.include("nefertari._plugins.health")
    if token := _METRICS_TOKEN(config.get_settings()):
        from nefertari._plugins.metrics import add_metrics

        add_metrics(config, token)
    config.include("nefertari._plugins.idempotency")
    config.include("nefertari._openapi")
    if config.registry.nefertari.auth:
        config.include("nefertari.authentication")
    config.include("nefertari._explorer")
    config.include("nefertari._plugins.batch")
    config.include("nefertari._plugins.files")
    config.add_subscriber(_start, ApplicationCreated)


def _start(event: Any) -> None:
    registry = event.app.registry
    _check_settings(registry.settings)
    if not registry.nefertari.auth:
        _default_to_no_user(event.app)
    share_request_class(event.app)
    try:
        check_item_filters(registry)  # here, where the built-in user model exists too
        registry.nefertari.start()
        serve_files(event.app)
    except BaseException:
        registry.nefertari.close()  # or it would count as a second app after the next attempt
        raise
    for resource in dict.fromkeys(registry._resources_map.values()):
        if resource.auth and resource.factory is None:
            log.info("Resource %r has no ACL factory, so only admins may use it", resource.uid)


def _check_settings(settings: dict[str, Any]) -> None:
    """A bad value must stop start-up, rather than the first request that reads it."""
    for name, setting in list(Setting.declared.items()):
        if not name.startswith(_ENGINE_SETTINGS):
            setting(settings)


def _default_to_no_user(router: Any) -> None:
    """`request.user` is None, unless the app defines it."""
    extensions = router.request_extensions
    if "user" not in extensions.methods and not hasattr(router.request_factory, "user"):
        extensions.descriptors.setdefault("user", None)
