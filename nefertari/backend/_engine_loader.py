"""Which engine `nefertari.engine` stands for.

Models are declared at import time, before any request or registry is at hand, so this one choice
is process-wide.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

from pyramid.exceptions import ConfigurationError
from zope.dottedname.resolve import resolve

from nefertari._core.settings import Setting, words

ENGINE: Setting[tuple[str, ...]] = Setting("nefertari.engine", ("nefertari_sqla",), words)

_engines: list[ModuleType] = []


def activate(settings: Mapping[str, Any]) -> list[ModuleType]:
    """Import the engines that the settings name. Models are declared on the first."""
    try:
        engines = [resolve(name) for name in ENGINE(settings)]
    except ImportError as error:
        raise ConfigurationError(f"Setting {ENGINE.name}: {error}") from None
    if not engines or not hasattr(engines[0], "open_store"):
        raise ConfigurationError(
            f"Setting {ENGINE.name}: {settings[ENGINE.name]!r} is not an engine: use "
            "nefertari_sqla, nefertari_mongodb, or a module built on nefertari.backend"
        )
    _engines[:] = engines
    return list(_engines)


def active_engines() -> list[ModuleType]:
    return list(_engines) or activate({})


def active_engine() -> Any:
    return active_engines()[0]
