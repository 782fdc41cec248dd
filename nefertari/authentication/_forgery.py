"""Cross-site request forgery checks for cookie logins."""

from typing import Any

from nefertari._http.cors import policy_for
from nefertari._http.cross_site import is_cross_site
from nefertari.authentication._tokens import TOKEN_IN_USE
from nefertari.authentication._users import remembered
from nefertari.errors import Problem, forbidden

_SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})


def guard_writes(event: Any) -> None:
    request = event.request
    if request.method in _SAFE_METHODS or "HTTP_COOKIE" not in request.environ:
        return
    if not _is_foreign(request) or request.authenticated_userid is None:
        return
    if TOKEN_IN_USE not in remembered(request):
        raise _refusal()


def guard_cookie_change(request: Any) -> None:
    """Keep another site from logging the user out, or in to an account of its choosing."""
    # A browser sends JSON to another site only after a preflight has allowed it.
    is_preflighted = request.method == "POST" and request.content_type == "application/json"
    if not is_preflighted and _is_foreign(request):
        raise _refusal()


def _is_foreign(request: Any) -> bool:
    if not is_cross_site(request):
        return False
    origin = request.headers.get("Origin") or "/".join((request.referer or "").split("/")[:3])
    cors = policy_for(request)
    return cors is None or not cors.allows_credentials_from(origin)


def _refusal() -> Exception:
    reason = "is another site, and is not in cors.allow_origins with cors.allow_credentials"
    return forbidden(
        "Cookie logins cannot be used from another site", [Problem("header", "Origin", reason)]
    )
