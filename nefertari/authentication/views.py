"""Views that register users, log them in and recover accounts. Subclass one, and set `Model`."""

from collections.abc import Callable
from typing import Any
from urllib.parse import urljoin, urlsplit

from pyramid.security import forget

from nefertari._core.cached_property import cached_property
from nefertari._core.settings import Setting, count
from nefertari._http.body_limit import too_large_error
from nefertari.authentication import _mail_tokens, _throttle, _tickets, _tokens
from nefertari.authentication._account_mail import before_commit, mailer_of
from nefertari.authentication._account_state import (
    REQUIRE_VERIFIED_EMAIL,
    awaits_verification,
    load_state,
    save_state,
)
from nefertari.authentication._forgery import guard_cookie_change
from nefertari.authentication._mail_settings import LONGEST_ADDRESS
from nefertari.authentication._mail_tokens import RESET_PASSWORD, VERIFY_EMAIL, Purpose
from nefertari.authentication._normalization import normalize_login, normalize_logins
from nefertari.authentication._processors import hash_in_view, replace_password
from nefertari.authentication._throttle import Attempt
from nefertari.authentication._users import address_taken_error, remembered
from nefertari.authentication.policies import SecurityPolicy
from nefertari.backend._row_policy import exempt_from_rules
from nefertari.errors import Problem, bad_request, forbidden
from nefertari.errors._http_exceptions import (
    JHTTPFound,
    JHTTPOk,
    JHTTPUnauthorized,
    create_json_response,
)
from nefertari.view import BaseView
from nefertari.view._events import silent, trigger_instead

__all__ = [
    "ForgotPasswordView",
    "RequestVerificationView",
    "ResetPasswordView",
    "TicketAuthLoginView",
    "TicketAuthLogoutView",
    "TicketAuthRegisterView",
    "TicketAuthViewMixin",
    "TokenAuthClaimView",
    "TokenAuthRegisterView",
    "TokenAuthResetView",
    "TokenAuthViewMixin",
    "VerifyEmailView",
]

_MAX_BODY_SIZE = Setting("auth.max_body_size", 1024 * 1024, count)

Headers = list[tuple[str, str]]


class _AuthSteps:
    Model: Any
    request: Any
    _json_params: Any
    #: The body is not a document of `Model`, and the caller has no rights yet to check it by.
    _policy: Any = None
    #: An answer that holds credentials is not stored for an `Idempotency-Key`.
    _is_replayable = False

    def __init__(self, context: Any, request: Any, *args: Any, **kwargs: Any) -> None:
        # Anyone may call these views, so a large body is refused before it is parsed.
        settings = request.registry.settings
        if (request.content_length or 0) > _MAX_BODY_SIZE(settings):
            raise too_large_error(_MAX_BODY_SIZE, settings, "bytes")
        parent: Any = super()
        parent.__init__(context, request, *args, **kwargs)

    def _text(self, name: str) -> str:
        value = self._json_params.get(name)
        if not isinstance(value, str):
            raise bad_request([Problem("body", name, "is required, as a string")])
        return value

    def _register(self, log_in: Callable[[Any], Any]) -> Any:
        user = self._create_user()
        if REQUIRE_VERIFIED_EMAIL(self.request.registry.settings):
            return _ok("Registered", [], verification_required=True)
        return log_in(user)

    def _create_user(self) -> Any:
        hash_in_view(self)
        # Here too, for a model with its own `create_account`.
        self._json_params.update(normalize_logins(self._json_params))
        user, created = self.Model.create_account(self._json_params)
        if not created:
            raise address_taken_error()
        return user

    def _authenticate(self) -> Any:
        """The user whom the body's login and password prove, or None."""
        login = self._text("login")
        attempt = Attempt(self.request, normalize_login(login))
        succeeded, user = self.Model.authenticate_by_password(self._json_params)
        if succeeded and isinstance(
            policy := _tickets.app_policy(self.request.registry), SecurityPolicy
        ):
            succeeded = policy._admits(self.request, user)
        attempt.record(succeeded)
        replace_password(self, None)
        if succeeded and awaits_verification(user):
            reason = "Verify your email address first, by the link that was mailed to it."
            raise forbidden(reason, [Problem("body", "email", "is not verified")])
        return user if succeeded else None


class TicketAuthViewMixin(_AuthSteps):
    """Logins by cookie."""

    def register(self) -> Any:
        """Create the account in the body and log it in. A 409 if its name or address is taken."""
        guard_cookie_change(self.request)
        return self._register(
            lambda user: _ok("Registered", _tickets.login_headers(self.request, user))
        )

    def login(self, **params: Any) -> Any:
        """Set the cookie for `login` and `password`, from `params` or the body. Else a 401."""
        guard_cookie_change(self.request)
        self._json_params.update(params)
        user = self._authenticate()
        if user is None:
            page = _local_url(self.request, "unauthorized")
            location = page and f"{page}{'&' if '?' in page else '?'}error=1"
            raise JHTTPUnauthorized("Failed to Login.", location=location)
        return self._finish("Logged in", _tickets.login_headers(self.request, user))

    def logout(self) -> Any:
        """Clear the cookie. Like `login`, it redirects to a local `?next=` URL."""
        guard_cookie_change(self.request)
        return self._finish("Logged out", list(forget(self.request) or ()))

    def _finish(self, message: str, headers: Headers) -> Any:
        target = _local_url(self.request, "next")
        if target is None or urlsplit(target).path == self.request.path:
            return _ok(message, headers)
        return JHTTPFound(location=target, headers=headers)


class TokenAuthViewMixin(_AuthSteps):
    """Logins by API token."""

    def register(self) -> Any:
        """Create the account in the body and answer with its first token."""
        return self._register(lambda user: self._give_token("Registered", user))

    def claim_token(self, **params: Any) -> Any:
        """A new token for `login` and `password`, from `params` or the body. Else a 401."""
        return self._give_token("Token claimed", self._token_owner(params))

    def reset_token(self, **params: Any) -> Any:
        """As `claim_token`, but the user's other tokens end."""
        user = self._token_owner(params)
        _tokens.end_all(user)
        return self._give_token("Registered", user)

    def _token_owner(self, params: dict[str, Any]) -> Any:
        self._json_params.update(params)
        user = self._authenticate()
        if user is None:
            raise JHTTPUnauthorized("Wrong login or password")
        return user

    def _give_token(self, message: str, user: Any) -> Any:
        policy = _tickets.app_policy(self.request.registry)
        issue = getattr(policy, "credentials_callback", self.Model.get_token_credentials)
        if not (token := issue(user.username, self.request)):
            raise JHTTPUnauthorized("Wrong login or password")
        return _ok(message, [_tokens.header(user.username, token)], token=token)


class TicketAuthRegisterView(TicketAuthViewMixin, BaseView):
    """POST `username`, `email` and `password` to create an account and get its cookie."""

    @trigger_instead("register")
    def create(self, *args: Any, **kwargs: Any) -> Any:
        return self.register()


class TicketAuthLoginView(TicketAuthViewMixin, BaseView):
    """POST `login` (a name or an address) and `password` to get the cookie."""

    @trigger_instead("login")
    def create(self, *args: Any, **kwargs: Any) -> Any:
        return self.login()


class TicketAuthLogoutView(TicketAuthViewMixin, BaseView):
    """GET or POST to clear the cookie."""

    @trigger_instead("logout")
    def create(self, *args: Any, **kwargs: Any) -> Any:
        return self.logout()

    @trigger_instead("logout")
    def show(self, *args: Any, **kwargs: Any) -> Any:
        return self.logout()


class TokenAuthRegisterView(TokenAuthViewMixin, BaseView):
    """POST `username`, `email` and `password` to create an account and get a token."""

    @trigger_instead("register")
    def create(self, *args: Any, **kwargs: Any) -> Any:
        return self.register()


@silent
class TokenAuthClaimView(TokenAuthViewMixin, BaseView):
    """POST `login` and `password` to get one more token."""

    def create(self, *args: Any, **kwargs: Any) -> Any:
        return self.claim_token()


@silent
class TokenAuthResetView(TokenAuthViewMixin, BaseView):
    """POST `login` and `password` to get a token that replaces all others."""

    def create(self, *args: Any, **kwargs: Any) -> Any:
        return self.reset_token()


class _MailRequestSteps(_AuthSteps):
    def _queue_mail(self, purpose: Purpose) -> Any:
        address = self._text("email").strip()
        if len(address) <= LONGEST_ADDRESS and address.isprintable():
            mailer = mailer_of(self.request.registry)
            before_commit(lambda: mailer.enqueue(self.request, purpose, address))
        return _ok("If an account has this address, a link is on its way to it", [])


class _MailedTokenSteps(_AuthSteps):
    _purpose: Purpose

    @cached_property
    def _owner(self) -> Any:
        return _mail_tokens.locked_owner(self._purpose, self.Model, self._text("token"))

    def _instance(self) -> Any:
        return self._owner

    def _use_token(self) -> None:
        """Any mailed token proves the address."""
        state = load_state(self._owner)
        _mail_tokens.use_up(self._purpose, self._text("token"))
        if self._purpose is RESET_PASSWORD and not state.is_verified(self._owner.email):
            state.subjects = {}  # whoever gave this address may not be its owner
        state.set_verified(self._owner.email)
        save_state(self._owner, state)


@silent
class ForgotPasswordView(_MailRequestSteps, BaseView):
    """POST `email` to have a link mailed that resets the password. A 200 for any address."""

    def create(self, *args: Any, **kwargs: Any) -> Any:
        return self._queue_mail(RESET_PASSWORD)


class ResetPasswordView(_MailedTokenSteps, BaseView):
    """POST the mailed `token` and a new `password`. All of the user's cookies and tokens end."""

    _purpose = RESET_PASSWORD

    @trigger_instead("reset_password")
    def create(self, *args: Any, **kwargs: Any) -> Any:
        user = self._owner
        self._text("password")
        hash_in_view(self)
        user.password = self._text("password")
        _tickets.do_not_renew(self.request)
        remembered(self.request).pop(_tokens.TOKEN_IN_USE, None)
        with exempt_from_rules(writes=True):  # the token is the permission
            user.save()
        self._use_token()
        _throttle.forgive(self.request, [normalize_login(n) for n in (user.username, user.email)])
        return _ok("Password changed", [])


@silent
class RequestVerificationView(_MailRequestSteps, BaseView):
    """POST `email` to have a link mailed that verifies it. A 200 for any address."""

    def create(self, *args: Any, **kwargs: Any) -> Any:
        return self._queue_mail(VERIFY_EMAIL)


@silent
class VerifyEmailView(_MailedTokenSteps, BaseView):
    """POST the mailed `token` to mark the user's address as verified."""

    _purpose = VERIFY_EMAIL

    def create(self, *args: Any, **kwargs: Any) -> Any:
        self._use_token()
        return _ok("Address verified", [])


def _ok(message: str, headers: Headers, **extra: Any) -> Any:
    # A cookie in the body would be there for any script to read.
    repeated = [pair for pair in headers if pair[0].lower() != "set-cookie"]
    return create_json_response(JHTTPOk(message, headers=headers), headers=repeated, **extra)


def _local_url(request: Any, parameter: str) -> str | None:
    """The URL that a parameter names, if it is on this host however a browser reads it."""
    given = request.GET.get(parameter, "")
    if not given or given.startswith("//") or any(c == "\\" or not "!" <= c <= "~" for c in given):
        return None
    try:
        url = urljoin(request.path_url, given)
    except ValueError:
        return None
    return url if f"{url}/".startswith(f"{request.host_url}/") else None
