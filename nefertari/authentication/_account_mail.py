"""Password reset and address verification: when their mail is queued, and how it is made."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import transaction
from pyramid.exceptions import ConfigurationError

from nefertari._core.context import client_request
from nefertari._core.settings import Setting, count
from nefertari._core.state import state_of
from nefertari.authentication import _mail_tokens, _passwords
from nefertari.authentication._account_state import (
    REQUIRE_VERIFIED_EMAIL,
    digest,
    load_state,
    save_state,
)
from nefertari.authentication._mail_queue import MailQueue, QueuedMail, Undeliverable
from nefertari.authentication._mail_settings import (
    MAIL_URL,
    PUBLIC_URL,
    SENDER,
    TEMPLATES,
    MailServer,
    mailbox,
    site_name,
)
from nefertari.authentication._mail_tokens import PURPOSES, RESET_PASSWORD, VERIFY_EMAIL, Purpose
from nefertari.authentication._normalization import normalize_login
from nefertari.authentication._users import find_by_login, stored_row
from nefertari.backend._app import App, current_app, current_transaction_manager

if TYPE_CHECKING:
    from nefertari.authentication._mail_templates import Content, Templates

log = logging.getLogger("nefertari.mail")

MAX_MAILS = Setting("auth.max_mails", 5, count)

_COUNT_PREFIX = "mail-count:1:"
#: No longer than a token lasts, so whoever uses up an address's limit has sent it a live link.
_WINDOW = RESET_PASSWORD.lifetime


class Mailer:
    """One app's account mail. `routes` has the route that takes each purpose's tokens."""

    def __init__(self) -> None:
        self.routes: Mapping[Purpose, str] = {}
        self._server: MailServer | None = None

    @property
    def sends_tokens(self) -> bool:
        """Whether tokens reach users' addresses, and not just the log."""
        return self._server is not None

    def bind(self, app: App, model: Any, routes: Mapping[Purpose, str]) -> None:
        """Check the settings, and have the queue start and stop with the app."""
        settings = app.settings
        if REQUIRE_VERIFIED_EMAIL(settings) and VERIFY_EMAIL not in routes:
            raise ConfigurationError(
                f"{REQUIRE_VERIFIED_EMAIL.name} needs a user model with `email`, and the route "
                "verify_email: list it in auth.routes"
            )
        if not routes:
            return
        self.routes, self._model, self._settings = routes, model, settings
        self._server = MAIL_URL(settings)
        if self._server and not PUBLIC_URL(settings):
            raise ConfigurationError(
                f"{MAIL_URL.name} needs {PUBLIC_URL.name}, where links in mail point, such as "
                "https://example.org/api"
            )
        if not self._server and not app.is_command:
            log.warning("%s is not set: mail goes to the log, with its links", MAIL_URL.name)
        self._templates = self._load_templates() if TEMPLATES(settings) else None
        self._queue = MailQueue(app, self._deliver, polls=self._server is not None)
        app.background.append(self._queue)

    def _load_templates(self) -> "Templates":
        from nefertari.authentication._mail_templates import Templates  # it imports Jinja

        return Templates(self._settings)

    def enqueue(self, request: Any, purpose: Purpose, address: str) -> None:
        """Queue a mail, within the rate limit.

        Only the sending thread finds out whether a user has the address, so neither the response
        nor its timing can tell.
        """
        if purpose not in self.routes:
            raise ConfigurationError(f"This mail needs the route {purpose.name}, to link to")
        notes, limit = current_app().store.transaction_notes, MAX_MAILS(self._settings)
        counter = _COUNT_PREFIX + digest(purpose.name, normalize_login(address))
        if limit and int(notes.get(counter) or 0) >= limit:  # a flood must not become writes
            return
        if not limit or notes.increment(counter, _WINDOW) <= limit:
            self._queue.add(purpose.name, address, self._path(request, purpose))

    def _path(self, request: Any, purpose: Purpose) -> str:
        with suppress(KeyError):  # a route prefix may have placeholders that this URL lacks
            placed = {**(request.matchdict or {}), "_app_url": ""}
            return str(request.route_url(self.routes[purpose], **placed))
        return f"/auth/{purpose.name}"

    def _deliver(self, mail: QueuedMail) -> None:
        transaction.begin()
        try:
            composed = self._compose(mail)
        finally:
            transaction.abort()
        if composed is None:
            return
        recipient, content = composed
        if self._server is None:
            log.warning("Mail to %s: %s\n\n%s", recipient, content.subject, content.text)
            return
        from nefertari.authentication import _smtp

        sender = SENDER(self._settings) or ("", _default_sender(self._settings))
        _smtp.send(self._server, sender, recipient, content)

    def _compose(self, mail: QueuedMail) -> "tuple[str, Content] | None":
        """The recipient and the mail with a new token, or None if there is nothing to send."""
        purpose, user = PURPOSES[mail.purpose], find_by_login(self._model, "email", mail.address)
        if user is None or not _has_use_for(purpose, user):
            return None
        try:
            recipient = mailbox(user.email)
        except ValueError as error:
            raise Undeliverable(error) from None
        self._templates = self._templates or self._load_templates()
        token = _mail_tokens.issue(purpose, user)
        link = f"{PUBLIC_URL(self._settings)}{mail.path}?token={token}"
        variables = {"user": user, "link": link, "token": token, "site": site_name(self._settings)}
        return recipient, self._templates.render(purpose.name, **variables)


def mailer_of(registry: Any) -> Mailer:
    return state_of(registry, Mailer)


def _default_sender(settings: Mapping[str, Any]) -> str:
    with suppress(ValueError):  # an IPv6 address
        return mailbox(f"noreply@{site_name(settings)}")
    return "noreply@localhost"


def _has_use_for(purpose: Purpose, user: Any) -> bool:
    if purpose is VERIFY_EMAIL:
        return not load_state(user).is_verified(user.email)
    # A password would be a way round the provider's second factor, and its closing of the account.
    return not _passwords.is_unusable(user.password)


def before_commit(step: Callable[[], None]) -> None:
    """Run this only if the request succeeds, also on a database that cannot roll back."""
    current = current_transaction_manager().get()
    if current.status == "Committing":  # an ORM's last flush, after the hooks have run
        step()
    else:
        current.addBeforeCommitHook(step)


def address_set(request: Any, user: Any, is_new: bool) -> None:
    """A request is writing a user's address, which counts as unverified from now on."""
    app, address = current_app(), user.email
    is_required = REQUIRE_VERIFIED_EMAIL(app.settings)
    if is_new and not is_required:
        return
    stored = stored_row(user)
    if stored and (is_new or stored["email"] == address):  # a 409 to come, or no change
        return
    is_recorded = False

    def record() -> None:
        nonlocal is_recorded
        state = load_state(user)
        state.verified, state.must_verify = None, is_required
        state.address_changes += 1
        save_state(user, state)
        is_recorded = True

    def on_success() -> None:  # later, when a new user has a key
        record()
        if is_required and isinstance(address, str):
            mailer_of(app.registry).enqueue(request, VERIFY_EMAIL, address)

    def on_finish(request: Any) -> None:
        if not is_recorded and (kept := stored_row(user)) and kept["email"] == address:
            record()

    before_commit(on_success)
    if not app.store.rolls_back:  # the address may outlast a request that fails
        client_request(request).add_finished_callback(on_finish)
