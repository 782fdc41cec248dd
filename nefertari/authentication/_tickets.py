"""Cookie logins: Pyramid's auth tickets, each tied to the password that earned it."""

import time
from typing import Any, cast

from pyramid.authentication import AuthTktCookieHelper
from pyramid.interfaces import IAuthenticationPolicy, ISecurityPolicy
from pyramid.security import remember
from webob.request import BaseRequest

from nefertari.authentication import _passwords
from nefertari.authentication._users import document_of, find_account, key_of, remembered

_TICKET_HOLDER = "ticket holder"
_MOST_REMEMBERED = 1000


class CookieHelper(AuthTktCookieHelper):  # type: ignore[misc]
    """Checks a signature once. Its age is checked every time, as is the account."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._verified: dict[str, dict[str, Any]] = {}

    def identify(self, request: Any) -> dict[str, Any] | None:
        environ = request.environ
        header = environ.get("HTTP_COOKIE")
        if header is None or getattr(type(request), "cookies", None) is not BaseRequest.cookies:
            # The ticket may come from somewhere else.
            return cast("dict[str, Any] | None", super().identify(request))
        ticket = self._verified.get(header)
        if ticket is None or self._needs_rechecking(ticket):
            if (ticket := super().identify(request)) is None:
                return None
            if len(self._verified) >= _MOST_REMEMBERED:
                self._verified.clear()
            self._verified[header] = ticket
        tokens, data = [*ticket["tokens"]], ticket["userdata"]
        environ.update(REMOTE_USER_TOKENS=tokens, REMOTE_USER_DATA=data, AUTH_TYPE="cookie")
        return {**ticket, "tokens": tokens}

    def _needs_rechecking(self, ticket: dict[str, Any]) -> bool:
        if self.include_ip or self.reissue_time is not None:
            return True
        return bool(self.timeout) and ticket["timestamp"] + self.timeout < (self.now or time.time())


def app_policy(registry: Any) -> Any:
    return registry.queryUtility(IAuthenticationPolicy) or registry.queryUtility(ISecurityPolicy)


def _cookie_helper(request: Any) -> Any:
    """The ticket reader of our policy, or of Pyramid's AuthTktAuthenticationPolicy."""
    helper = getattr(app_policy(request.registry), "cookie", None)
    return helper if hasattr(helper, "parse_ticket") else None


def read_ticket(request: Any) -> dict[str, Any] | None:
    helper = _cookie_helper(request)
    if helper is None or "HTTP_COOKIE" not in request.environ:
        return None
    try:
        ticket: dict[str, Any] | None = helper.identify(request)
    except (ValueError, TypeError):  # Pyramid expects a cookie to be ASCII
        return None
    return ticket


def user_by_id(model: Any, userid: Any, request: Any) -> Any:
    return document_of(account_by_id(model, userid, request))


def account_by_id(
    model: Any, userid: Any, request: Any, ticket: dict[str, Any] | None = None
) -> Any:
    """The user that a policy named, unless the request's ticket predates their password."""
    known = remembered(request)
    if (model, userid) not in known:
        user = find_account(model, model.pk_field(), userid)
        ticket = ticket or read_ticket(request)
        if user is not None and ticket is not None and ticket["userid"] == userid:
            if _is_current(ticket, getattr(user, "password", None)):
                known[_TICKET_HOLDER] = (model, key_of(user))
            else:
                user = None
        known[model, userid] = user
    return known[model, userid]


def _is_current(ticket: dict[str, Any], password: str | None) -> bool:
    if stamps := [token for token in ticket["tokens"] if token.startswith("pw1-")]:
        return _passwords.stamp(password) in stamps
    # Issued by 0.7, or by the app's own call to remember().
    return bool(ticket["timestamp"] >= _passwords.set_at(password))


def login_headers(request: Any, user: Any) -> list[tuple[str, str]]:
    if _cookie_helper(request) is None:
        return list(remember(request, key_of(user)) or ())
    return list(remember(request, key_of(user), tokens=[_passwords.stamp(user.password)]))


def do_not_renew(request: Any) -> None:
    """Let a change of password end the caller's own ticket too."""
    remembered(request).pop(_TICKET_HOLDER, None)


def keep_logged_in(request: Any, user: Any) -> None:
    """Renew the ticket of a caller who is changing their own password."""
    if remembered(request).get(_TICKET_HOLDER) != (type(user), key_of(user)):
        return
    headers = login_headers(request, user)

    def renew(request: Any, response: Any) -> None:
        if response.status_code < 400:  # or else the change was rolled back
            response.headerlist.extend(headers)

    request.add_response_callback(renew)
