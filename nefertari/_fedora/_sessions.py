"""Logins by parameter, and the `tg-visit` session.

A session is the cookies that the app's own login view sets, folded into the one cookie that
`BaseClient` keeps. So it expires, and ends with a change of password, just as they do.
"""

import base64
import hashlib
import hmac
from collections.abc import Iterable
from typing import Any

from pyramid.request import Request
from pyramid.response import Response

from nefertari._core import json_codec
from nefertari.errors import forbidden
from nefertari.errors._json_body import render_error

COOKIE = "tg-visit"
#: In the environ of the inner request to the login view.
LOGIN = "nefertari.fedora.login"

_VERSION = "1."
#: The login view gets the caller's other headers, and their address for its count of failures.
_NOT_FOR_LOGIN = ("HTTP_COOKIE", "HTTP_AUTHORIZATION", "HTTP_IF_", "webob.", "retry.", "nefertari.")


def log_in(router: Any, request: Any, name: str, password: str) -> str | Response:
    """A new session, or the refusal. The app's login view decides, in its own transaction."""
    from nefertari.authentication.views import TicketAuthLoginView

    resources = router.registry._resources_map.values()
    mounted = (each for each in resources if issubclass(each.view, TicketAuthLoginView))
    if (resource := next((each for each in mounted if not each.placeholders), None)) is None:
        return render_error(forbidden("This app has no password login"), request, raised=True)
    environ = {k: value for k, value in request.environ.items() if not k.startswith(_NOT_FOR_LOGIN)}
    environ.update(QUERY_STRING="", CONTENT_TYPE="application/json")
    inner = Request(environ)
    inner.path_info = resource.path
    inner.body = json_codec.dumps({"login": name, "password": password})
    environ[LOGIN] = True
    response = router.invoke_subrequest(inner, use_tweens=True)
    if response.status_code >= 400:
        return response
    return _packed(_cookies_set(response))


def _cookies_set(response: Response) -> dict[str, str]:
    return _by_name(line.partition(";")[0] for line in response.headers.getall("Set-Cookie"))


def _by_name(pairs: Iterable[str]) -> dict[str, str]:
    return {name: value for name, _, value in (pair.strip().partition("=") for pair in pairs)}


def _packed(cookies: dict[str, str]) -> str:
    text = "; ".join(f"{name}={value}" for name, value in cookies.items())
    return _VERSION + base64.urlsafe_b64encode(text.encode("latin-1")).decode().rstrip("=")


def presented_session(request: Any, token: Any) -> str | None:
    """The request's session, if `token` shows that the caller can read it, as no other site can."""
    session = _by_name(reversed(request.headers.get("Cookie", "").split(";"))).get(COOKIE, "")
    if not session.startswith(_VERSION) or not isinstance(token, str):
        return None
    expected = hashlib.sha1(session.encode(), usedforsecurity=False).hexdigest()
    is_proved = hmac.compare_digest(expected.encode(), token.encode())
    return session if is_proved and _cookies_in(session) else None


def _cookies_in(session: str) -> str | None:
    packed = session.removeprefix(_VERSION)
    try:
        return base64.b64decode(packed + "=" * (-len(packed) % 4), b"-_", True).decode("ascii")
    except ValueError:
        return None


def adopt(request: Any, session: str) -> None:
    """Show the security policy the session's cookies, and no other credentials."""
    request.environ["HTTP_COOKIE"] = _cookies_in(session) or ""
    request.environ.pop("HTTP_AUTHORIZATION", None)


def send(request: Any, response: Response, session: str) -> None:
    """`BaseClient` forgets its session after any response that does not repeat it."""
    held = _by_name((_cookies_in(session) or "").split(";"))
    if renewed := {name: value for name, value in _cookies_set(response).items() if name in held}:
        session = _packed(held | renewed)  # by a change of password, say
    is_secure = request.scheme == "https"
    response.set_cookie(COOKIE, session or None, httponly=True, secure=is_secure, samesite="Lax")
