"""Pages for browsers, at the API's own URLs. Their scripts are clients of the JSON API."""

from typing import Any

from pyramid.events import ApplicationCreated
from pyramid.interfaces import ITweens
from pyramid.tweens import EXCVIEW, INGRESS

from nefertari._core.settings import Setting, boolean

EXPLORER = Setting("nefertari.explorer", False, boolean)

_TWEEN = "nefertari._explorer._tween.explorer_tween_factory"
_TRANSACTION = "pyramid_tm.tm_tween_factory"


def includeme(config: Any) -> None:
    if not EXPLORER(config.get_settings()):
        return
    from nefertari._explorer import _assets, _home

    prefix = config.route_prefix
    config.include(_assets)
    config.include(_home)
    config.add_subscriber(
        lambda event: _home.add_root_routes(event.app.registry, prefix), ApplicationCreated
    )
    # Inside the transaction, because asking an ACL may read the database.
    config.add_tween(_TWEEN, under=(_TRANSACTION, INGRESS), over=EXCVIEW)
    config.action(None, _join_listed_tweens, (config,))


def _join_listed_tweens(config: Any) -> None:
    """The setting `pyramid.tweens` replaces all added tweens, and cannot name a private one."""
    listed = config.registry.getUtility(ITweens).explicit
    if names := [name for name, _ in listed]:
        after = names.index(_TRANSACTION) + 1 if _TRANSACTION in names else 0
        listed.insert(after, (_TWEEN, config.maybe_dotted(_TWEEN)))
