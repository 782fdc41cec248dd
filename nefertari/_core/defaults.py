"""`nefertari.defaults`: apps opt in to a release's better defaults, so no upgrade breaks them."""

import logging
from collections.abc import Mapping
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari._core.settings import Setting, one_of

log = logging.getLogger("nefertari")

Version = tuple[int, int]

V1_0: Version = (1, 0)
V1_1: Version = (1, 1)

_VERSIONS = {"1.0": V1_0, "1.1": V1_1}

DEFAULTS = Setting("nefertari.defaults", V1_0, lambda raw: _VERSIONS[one_of(*_VERSIONS)(raw)])


def refuse_or_warn(settings: Mapping[str, Any], message: str) -> None:
    """Stop start-up with `message` under the 1.1 defaults, and log it as a warning under 1.0."""
    if DEFAULTS(settings) >= V1_1:
        raise ConfigurationError(message)
    log.warning("%s (an error with %s = 1.1)", message, DEFAULTS.name)
