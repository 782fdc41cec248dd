"""The settings of single sign-on."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

from pyramid.exceptions import ConfigurationError

from nefertari._core.extras import install_hint
from nefertari._core.settings import Setting, words


def secure_url(raw: Any) -> str:
    """Whoever can alter the provider's keys on their way can log in as anyone."""
    url = urlsplit(str(raw))
    is_local = url.scheme == "http" and url.hostname in ("localhost", "127.0.0.1", "::1")
    if not is_local and (url.scheme != "https" or not url.hostname):
        raise ValueError(f"{raw!r} is neither an https:// URL nor one on localhost")
    return str(raw)


ISSUER = Setting("auth.oidc.issuer", "", secure_url)
AUDIENCE: Setting[tuple[str, ...]] = Setting("auth.oidc.audience", (), words)
GROUPS_CLAIM = Setting("auth.oidc.groups_claim", "", str)


def uses_oidc(settings: Mapping[str, Any]) -> bool:
    """Raises ConfigurationError if it is set up by half."""
    if not (ISSUER(settings) or AUDIENCE(settings)):
        return False
    if not (ISSUER(settings) and AUDIENCE(settings)):
        raise ConfigurationError(f"Single sign-on needs both {ISSUER.name} and {AUDIENCE.name}")
    if not (find_spec("jwt") and find_spec("cryptography")):
        raise ConfigurationError(f"{ISSUER.name} needs the oidc extra: {install_hint('oidc')}")
    return True
