"""Rate limits on failed logins.

Failures are counted for a login *as typed*, from one address. So the answer is the same for an
account that does not exist, and a stranger's guesses lock out nobody who is elsewhere.
"""

import hashlib
import hmac
import ipaddress
import math
import time
from typing import Any

from nefertari._core.settings import Setting, count
from nefertari._http.middleware import TRUSTED_PROXIES, is_within
from nefertari.errors._http_exceptions import JHTTPTooManyRequests

MAX_FAILURES = Setting("auth.max_failures", 10, count)
MAX_FAILURES_PER_ADDRESS = Setting("auth.max_failures_per_address", 0, count)
FAILURE_WINDOW = Setting("auth.failure_window", 300, count)

_PREFIX = "login-failures:1:"


class Attempt:
    """One login attempt. The constructor raises a 429 if there have been too many failures."""

    def __init__(self, request: Any, login: str) -> None:
        self._request = request
        settings = request.registry.settings
        self._notes = request.registry.nefertari.store.notes
        self._window = FAILURE_WINDOW(settings)
        address = _client_address(request)
        self._own = _note_name(settings, f"{address} {login}")
        limits = {
            self._own: MAX_FAILURES(settings),
            _note_name(settings, address): MAX_FAILURES_PER_ADDRESS(settings),
        }
        self._failures = {
            name: int(self._notes.get(name) or 0) for name, limit in limits.items() if limit
        }
        for name, failures in self._failures.items():
            if failures >= limits[name]:
                raise self._refusal(name)

    def _refusal(self, name: str) -> Exception:
        until = self._notes.get(f"{name}:until")
        wait = max(1, math.ceil(float(until) - time.time())) if until else self._window
        return JHTTPTooManyRequests(
            f"Too many failed logins: try again in {wait} seconds.",
            headers={"Retry-After": str(wait)},
        )

    def record(self, succeeded: bool) -> None:
        # After the request's transaction, which on SQLite may hold the only write lock.
        self._request.add_finished_callback(self._forget if succeeded else self._count)

    def _count(self, request: Any) -> None:
        for name in self._failures:
            if self._notes.increment(name, self._window) == 1:
                self._notes.put(f"{name}:until", str(time.time() + self._window), self._window)

    def _forget(self, request: Any) -> None:
        if self._failures.get(self._own):
            self._notes.remove(self._own)


def forgive(request: Any, logins: list[str]) -> None:
    """Forget the caller's failures at these logins, once the request is over."""
    settings, address = request.registry.settings, _client_address(request)

    def forget(request: Any) -> None:
        for login in logins:
            request.registry.nefertari.store.notes.remove(
                _note_name(settings, f"{address} {login}")
            )

    request.add_finished_callback(forget)


def _note_name(settings: Any, subject: str) -> str:
    # Keyed, because people type their password into the wrong box.
    key = str(settings.get("auth_tkt_secret", "")).encode()
    digest = hmac.new(key, subject.encode("utf-8", "surrogatepass"), hashlib.sha256)
    return _PREFIX + digest.hexdigest()[:32]


def _client_address(request: Any) -> str:
    """The nearest hop that is not a trusted proxy. One IPv6 subscriber has a whole /64."""
    proxies = TRUSTED_PROXIES(request.registry.settings)
    hops = [hop.strip() for hop in request.headers.get("X-Forwarded-For", "").split(",")]
    peer = request.remote_addr or ""
    while hops and hops[-1] and is_within(peer, proxies):
        peer = hops.pop()
    try:
        address = ipaddress.ip_address(peer)
    except ValueError:
        return ""
    if isinstance(address, ipaddress.IPv4Address):
        return str(address)
    return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))
