"""Pyramid security policies, for cookie and token logins."""

from collections.abc import Callable, Mapping
from typing import Any

from pyramid.authentication import AuthTktCookieHelper, CallbackAuthenticationPolicy
from pyramid.authorization import ACLHelper, Authenticated, Everyone
from pyramid.exceptions import ConfigurationError
from pyramid.interfaces import IAuthenticationPolicy, ISecurityPolicy
from zope.interface import implementer

from nefertari._config.environment import SECRET
from nefertari._core.overrides import overrides
from nefertari._core.settings import Setting, count, one_of
from nefertari.acl._principals import id_principals
from nefertari.authentication import _passwords, _tickets, _tokens
from nefertari.authentication._oidc_settings import uses_oidc
from nefertari.authentication._users import document_of, find_user, key_of, remembered
from nefertari.authentication.models import create_apikey_model

__all__ = ["ApiKeyAuthenticationPolicy", "SecurityPolicy"]

_COOKIE_NAME = Setting("auth.cookie_name", "auth_tkt", str)
_COOKIE_MAX_AGE = Setting("auth.cookie_max_age", 0, count)
_COOKIE_SAMESITE = Setting("auth.cookie_samesite", "lax", one_of("lax", "strict", "none"))

Headers = list[tuple[str, str]]


@implementer(ISecurityPolicy)
class SecurityPolicy:
    """The Pyramid security policy that `auth = true` installs: cookie and token logins, and ACLs.

    `user_model` has `AuthUserMixin`. Raises ConfigurationError if `settings` lack
    `auth_tkt_secret`. With `auth.oidc.issuer` among them, that provider's JWTs log users in too.
    """

    def __init__(self, user_model: Any, settings: Mapping[str, Any]) -> None:
        if not SECRET(settings).strip():
            raise ConfigurationError(
                "auth = true needs the setting auth_tkt_secret: give it a long random value, "
                "such as the output of `openssl rand -hex 32`"
            )
        self.user_model = user_model
        _tokens.declare_key_model(user_model, backref=False)
        self.cookie = _cookie_helper(settings, secure=False)
        self._secure_cookie = _cookie_helper(settings, secure=True)
        self._sso = None
        if uses_oidc(settings):
            from nefertari.authentication._oidc import SingleSignOn  # it imports PyJWT

            self._sso = SingleSignOn(user_model, settings)

    def identity(self, request: Any) -> Any:
        """The logged-in user, or None."""
        return document_of(self._account(request))

    def _account(self, request: Any) -> Any:
        return self._caller(request)[0]

    def authenticated_userid(self, request: Any) -> Any:
        """The logged-in user's primary key, or None."""
        return self._caller(request)[1]

    def effective_principals(self, request: Any) -> list[Any]:
        """`Everyone`, and for a user also `Authenticated`, their key and each `g:<group>`."""
        return list(self._caller(request)[2])

    def permits(self, request: Any, context: Any, permission: str) -> Any:
        """Whether the context's ACL, or a parent's, grants the permission to the caller."""
        return ACLHelper().permits(context, self.effective_principals(request), permission)

    def remember(self, request: Any, userid: Any, **kw: Any) -> Headers:
        """The headers that set a login cookie, which lasts until the password changes."""
        if "tokens" not in kw:
            user = find_user(self.user_model, self.user_model.pk_field(), userid)
            kw["tokens"] = [_passwords.stamp(getattr(user, "password", None))]
        return list(self._cookie_for(request).remember(request, userid, **kw))

    def forget(self, request: Any, **kw: Any) -> Headers:
        """The headers that clear the login cookie."""
        return list(self._cookie_for(request).forget(request))

    def _admits(self, request: Any, user: Any) -> bool:
        """Whether the model lets in a user whose password is right."""
        model, key = self.user_model, key_of(user)
        if not overrides(model, "get_groups_by_userid"):
            return True
        # Or a cookie from before a change of password would count against this login.
        known = remembered(request)
        earlier = dict(known)
        known[model, key] = user
        try:
            return model.get_groups_by_userid(key, request) is not None
        finally:
            known.clear()
            known.update(earlier)

    def _cookie_for(self, request: Any) -> AuthTktCookieHelper:
        return self._secure_cookie if request.scheme == "https" else self.cookie

    def _caller(self, request: Any) -> tuple[Any, Any, list[Any]]:
        known = remembered(request)
        if self not in known:
            user, groups = self._log_in(request)
            if user is None or groups is None:
                known[self] = (None, None, [Everyone])
            else:
                key = key_of(user)
                known[self] = (user, key, [Everyone, Authenticated, *id_principals(key), *groups])
        caller: tuple[Any, Any, list[Any]] = known[self]
        return caller

    def _log_in(self, request: Any) -> tuple[Any, list[str] | None]:
        """The user and their groups. The model has the last word, so it can bar an account."""
        model = self.user_model
        if given := _tokens.credentials(request):
            if self._sso is not None and _tokens.is_jwt(*given):
                user = self._sso.account(request, given[1])
                # Of no holder, so that a change of password does not keep it as an API token.
                remembered(request)[_tokens.TOKEN_IN_USE] = ("",)
            else:
                user = _tokens.account_by_token(model, *given, request)
            if user is not None:
                remembered(request)[model, key_of(user)] = user
        elif ticket := _tickets.read_ticket(request):
            user = _tickets.account_by_id(model, ticket["userid"], request, ticket)
        else:
            user = None
        return user, None if user is None else model.get_groups_by_userid(key_of(user), request)


def _cookie_helper(settings: Mapping[str, Any], secure: bool) -> AuthTktCookieHelper:
    lifetime, samesite = _COOKIE_MAX_AGE(settings) or None, _COOKIE_SAMESITE(settings)
    return _tickets.CookieHelper(
        SECRET(settings),
        cookie_name=_COOKIE_NAME(settings),
        secure=secure or samesite == "none",  # browsers refuse it otherwise
        http_only=True,
        samesite=samesite.title(),
        wild_domain=False,
        max_age=lifetime,
        timeout=lifetime,
    )


@implementer(IAuthenticationPolicy)
class ApiKeyAuthenticationPolicy(CallbackAuthenticationPolicy):  # type: ignore[misc]
    """Token logins alone, as a legacy authentication policy. User ids are user names.

    `check(username, token, request)` gives the user's groups, or None to refuse.
    `credentials_callback(username, request)` gives a token for the user.
    """

    def __init__(
        self,
        user_model: Any,
        check: Callable[[str, str, Any], list[str] | None] | None = None,
        credentials_callback: Callable[[str, Any], str | None] | None = None,
    ) -> None:
        self.user_model = create_apikey_model(user_model)._user_model
        self.check = check or self.user_model.get_groups_by_token
        self.credentials_callback = credentials_callback or self.user_model.get_token_credentials

    def unauthenticated_userid(self, request: Any) -> str | None:
        """The user name that the `Authorization` header claims, or None."""
        username, token = _tokens.credentials(request) or ("", "")
        if username is None:
            user = _tokens.account_by_token(self.user_model, None, token, request)
            return None if user is None else user.username
        return username or None

    def callback(self, username: str, request: Any) -> list[str] | None:
        """The user's groups if the request's token is theirs, or else None."""
        given = _tokens.credentials(request)
        return None if given is None else self.check(username, given[1], request)

    def remember(self, request: Any, username: str, **kw: Any) -> Headers:
        """A `WWW-Authenticate` header with a new token for the user."""
        token = self.credentials_callback(username, request)
        return [_tokens.header(username, token)] if token else []

    def forget(self, request: Any) -> Headers:
        """A `WWW-Authenticate` challenge. Tokens stay valid."""
        return [("WWW-Authenticate", 'ApiKey realm="api"')]
