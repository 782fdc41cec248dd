"""An OpenID Connect provider: its discovery document, its keys, and the check of its JWTs."""

import http.client
import json
import logging
import threading
import time
import urllib.request
from collections.abc import Sequence
from typing import Any

import jwt

from nefertari.authentication._oidc_settings import secure_url
from nefertari.errors import unavailable

log = logging.getLogger("nefertari.oidc")

#: Public-key ones only: with HS256, whoever has read the provider's keys could sign.
_ALGORITHMS = (
    *(f"{kind}{bits}" for kind in ("RS", "PS", "ES") for bits in (256, 384, 512)),
    "EdDSA",
)
# All in seconds.
_KEYS_FRESH_FOR = 300.0
_KEYS_USABLE_FOR = 3600.0
_UNKNOWN_KEY_PAUSE = 5.0
_FAILURE_PAUSE = 2.0
_TIMEOUT = 5.0
_CLOCK_SKEW = 60

_LARGEST_DOCUMENT = 1024 * 1024
_NEVER = float("-inf")

Json = dict[str, Any]


class Provider:
    """Checks JWTs against one issuer's keys, which it fetches at first use and keeps."""

    def __init__(self, issuer: str, audiences: Sequence[str]) -> None:
        self._issuer, self._audiences = issuer, list(audiences)
        self._keys: list[Json] = []
        self._fetching = threading.Lock()
        self._fetched_at = self._failed_at = self._missed_at = _NEVER

    def claims(self, token: str) -> Json | None:
        """The claims of a valid token, or None. Raises a 503 if the keys cannot be had."""
        try:
            return self._verify(token)
        except (jwt.PyJWTError, ValueError, TypeError, RecursionError) as error:
            log.info("Refused a JWT: %r", str(error)[:200])
            return None

    def _verify(self, token: str) -> Json:
        header = jwt.get_unverified_header(token)
        # Neither of these is worth a request to the provider.
        if header.get("alg") not in _ALGORITHMS:
            raise ValueError(f"the algorithm {header.get('alg')} is not allowed")
        if (
            issuer := jwt.decode(token, options={"verify_signature": False}).get("iss")
        ) != self._issuer:
            raise ValueError(f"the issuer is {issuer}")
        started = time.monotonic()
        self._keep_fresh()
        claims = self._decode(token, header)
        is_known = header.get("kid") and any(k.get("kid") == header["kid"] for k in self._keys)
        if claims is None and not is_known:
            self._look_for_new_keys(started)
        if (claims := claims or self._decode(token, header)) is None:
            raise ValueError("no key of the provider's has signed it")
        if int(claims["exp"]) <= time.time():  # the leeway is for tokens from a clock that is ahead
            raise ValueError("it has expired")
        if not claims["sub"]:
            raise ValueError("its subject is empty")
        return claims

    def _decode(self, token: str, header: Json) -> Json | None:
        """None if no known key made the signature."""
        algorithm, key_id = header["alg"], header.get("kid")
        for key in self._keys:
            if key.get("alg", algorithm) != algorithm or key_id not in (None, key.get("kid")):
                continue
            try:
                claims: Json = jwt.decode(
                    token,
                    jwt.PyJWK(key, algorithm).key,
                    algorithms=[algorithm],
                    issuer=self._issuer,
                    audience=self._audiences,
                    leeway=_CLOCK_SKEW,
                    options={"require": ["exp", "sub"]},
                )
            except (jwt.InvalidSignatureError, jwt.InvalidKeyError):
                continue
            return claims
        return None

    def _age(self) -> float:
        return time.monotonic() - self._fetched_at

    def _keep_fresh(self) -> None:
        if self._age() < _KEYS_FRESH_FOR:
            return
        # While the old keys will do, only one thread waits for the provider.
        if self._fetching.acquire(blocking=self._age() >= _KEYS_USABLE_FOR):
            try:
                if self._age() >= _KEYS_FRESH_FOR:
                    self._fetch()
            finally:
                self._fetching.release()
        if self._age() >= _KEYS_USABLE_FOR:
            raise _provider_down()

    def _look_for_new_keys(self, since: float) -> None:
        """Anyone can make up a key id, so this asks the provider only now and then."""
        with self._fetching:
            is_down = self._failed_at > self._fetched_at
            is_due = is_down or time.monotonic() - self._missed_at >= _UNKNOWN_KEY_PAUSE
            if is_due and self._fetched_at < since:
                self._fetch()
                self._missed_at = time.monotonic()
            if self._failed_at > self._fetched_at:
                raise _provider_down()

    def _fetch(self) -> None:
        if time.monotonic() - self._failed_at < _FAILURE_PAUSE:
            return
        try:
            found = _get_json(f"{self._issuer.rstrip('/')}/.well-known/openid-configuration")
            if found.get("issuer") != self._issuer:
                raise ValueError(f"it calls itself {found.get('issuer')!r}")
            keys = _get_json(found["jwks_uri"])["keys"]
            self._keys = [k for k in keys if isinstance(k, dict) and k.get("use", "sig") == "sig"]
        except (OSError, http.client.HTTPException, ValueError, KeyError, TypeError) as error:
            log.warning("Cannot get the keys of %s: %r", self._issuer, error)
            self._failed_at = time.monotonic()
        else:
            self._fetched_at = time.monotonic()


def _provider_down() -> Exception:
    return unavailable("The identity provider cannot be reached; try again.", _FAILURE_PAUSE)


class _SecureRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *args: Any, **kwargs: Any) -> urllib.request.Request | None:
        if request := super().redirect_request(*args, **kwargs):
            secure_url(request.full_url)
        return request


def _get_json(url: str) -> Json:
    # Some providers' firewalls refuse urllib's own User-Agent.
    headers = {"Accept": "application/json", "User-Agent": "Nefertari"}
    request = urllib.request.Request(secure_url(url), headers=headers)
    with urllib.request.build_opener(_SecureRedirects).open(request, timeout=_TIMEOUT) as response:
        document = json.loads(response.read(_LARGEST_DOCUMENT))
    if not isinstance(document, dict):
        raise ValueError(f"{url} is not a JSON object")
    return document
