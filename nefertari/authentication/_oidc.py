"""Single sign-on: the user behind a provider's JWT, who is made at first use.

An entry in the key-value store leads from an issuer and a subject to a user's key. It counts only
while that user's own entry names the subject too, since a key may pass to someone else.
"""

import json
import logging
import secrets
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import transaction
from pyramid.exceptions import ConfigurationError
from pyramid.httpexceptions import HTTPBadRequest, HTTPConflict

from nefertari._core.context import client_request
from nefertari.authentication import _passwords
from nefertari.authentication._account_state import (
    REQUIRE_VERIFIED_EMAIL,
    digest,
    load_state,
    save_state,
)
from nefertari.authentication._normalization import normalize_login
from nefertari.authentication._oidc_provider import Json, Provider
from nefertari.authentication._oidc_settings import AUDIENCE, GROUPS_CLAIM, ISSUER
from nefertari.authentication._users import (
    document_of,
    find_account,
    find_by_login,
    key_of,
    lock_user,
)
from nefertari.backend._app import current_app, use_app
from nefertari.errors import TransientError
from nefertari.fields import ListField
from nefertari.fields._text import is_email_address

log = logging.getLogger("nefertari.oidc")

_PREFIX = "oidc:1:"
_MUTEX = "oidc-users"
_MUTEX_WAIT = 10.0
#: Leaves room for a suffix within the 50 characters of a name.
_LONGEST_NAME = 40


class SingleSignOn:
    """Finds or makes the users of one provider."""

    def __init__(self, model: Any, settings: Mapping[str, Any]) -> None:
        self._model, self._issuer = model, ISSUER(settings)
        self._provider = Provider(self._issuer, AUDIENCE(settings))
        self._groups_claim = GROUPS_CLAIM(settings)
        self._requires_verified = REQUIRE_VERIFIED_EMAIL(settings)
        self._fields = model.__schema__.fields
        if self._groups_claim and not isinstance(self._fields.get("groups"), ListField):
            raise ConfigurationError(
                f"{GROUPS_CLAIM.name} needs a ListField {model.__name__}.groups"
            )

    def account(self, request: Any, token: str) -> Any:
        """The user whom the JWT proves, or None. Raises a 503 if the provider is down."""
        if (claims := self._provider.claims(token)) is None:
            return None
        user = self._linked(claims)
        if self._requires_verified and not _verified_address(claims):
            document = document_of(user)
            if document is None or not load_state(document).is_verified(document.email):
                log.info("Refused a JWT: the address of %r is not verified", claims["sub"])
                return None
        # A part of a batch keeps what its request found, which may hold the write lock by now.
        if self._is_up_to_date(user, claims) or client_request(request) is not request:
            return user
        _apart_from_request(lambda: self._save(claims))
        user = self._linked(claims)
        if user is not None and self._lacks_groups(user, claims):  # the ORM's earlier copy
            user = lock_user(document_of(user))
        return user if self._is_up_to_date(user, claims) else None

    def _is_up_to_date(self, user: Any, claims: Json) -> bool:
        return user is not None and not self._lacks_groups(user, claims)

    def _link_name(self, claims: Json) -> str:
        return _PREFIX + digest(self._issuer, claims["sub"])

    def _linked(self, claims: Json) -> Any:
        link = json.loads(
            current_app().store.transaction_notes.get(self._link_name(claims)) or "{}"
        )
        user = find_account(self._model, self._model.pk_field(), link.get("user"))
        is_linked = (
            user is not None and load_state(user).subjects.get(self._issuer) == claims["sub"]
        )
        return user if is_linked else None

    def _groups(self, claims: Json) -> list[str]:
        """Those of the claimed groups that the model knows, or else its default ones."""
        field, claimed = self._fields["groups"], _claim(claims, self._groups_claim)
        names = claimed if isinstance(claimed, list) else [claimed]
        groups = [name for name in names if isinstance(name, str) and name]
        known = [name for name in groups if name in field.choices] if field.choices else groups
        return list(dict.fromkeys(known or field.default() or ()))

    def _lacks_groups(self, user: Any, claims: Json) -> bool:
        return bool(self._groups_claim) and {*(user.groups or ())} != {*self._groups(claims)}

    def _save(self, claims: Json) -> None:
        """Commit the user, their link and their groups, for one request at a time."""
        with current_app().store.mutex(_MUTEX, _MUTEX_WAIT) as is_held:
            if not is_held:
                raise TransientError()
            for name in _names_for(claims):
                try:
                    with transaction.manager:
                        self._write(claims, name)
                    return
                except (HTTPBadRequest, HTTPConflict) as error:
                    refusal = error
            log.error("Cannot save the user for the subject %r: %s", claims["sub"], refusal)

    def _write(self, claims: Json, name: str) -> None:
        user = document_of(self._linked(claims))
        user = self._link(claims, name) if user is None else lock_user(user)
        if user is not None and self._lacks_groups(user, claims):
            user.groups = self._groups(claims)
            user.save()

    def _link(self, claims: Json, name: str) -> Any:
        """Link the subject to the user who has its address, or to a new one."""
        if (own_values := self._model.fields_from_claims(claims)) is None:
            return None
        address = _verified_address(claims)
        user = find_by_login(self._model, "email", address)
        if user is not None:
            user = lock_user(user)
            if user is None or not self._may_join(user, address):
                user = address = None
        if user is None:
            placeholder = f"{secrets.token_hex(10)}@sso.invalid"
            password = _passwords.unusable_hash()
            values = {"username": name, "email": address or placeholder, "password": password}
            values = {each: values[each] for each in values if each in self._fields}
            user = self._model(**{**values, **own_values}).save()
        state = load_state(user)
        state.subjects[self._issuer] = claims["sub"]
        if address is not None and getattr(user, "email", None) == address:
            state.set_verified(address)
        save_state(user, state)
        link = json.dumps({"user": key_of(user)})
        current_app().store.transaction_notes.put(self._link_name(claims), link)
        return user

    def _may_join(self, user: Any, address: str | None) -> bool:
        """Anyone can register another's address, and a provider may give one to a new person."""
        state = load_state(user)
        is_same = normalize_login(user.email) == address
        return is_same and state.is_verified(user.email) and self._issuer not in state.subjects


def _apart_from_request(work: Callable[[], None]) -> None:
    """A thread has its own transaction, which holds whatever the response, and no row rules."""
    app = current_app()

    def run() -> None:
        with use_app(app):
            work()

    with ThreadPoolExecutor(1, "nefertari-oidc") as executor:
        executor.submit(run).result()


def _claim(claims: Json, name: str) -> Any:
    """The claim of this name, or else the one at this dotted path."""
    if name in claims:
        return claims[name]
    value: Any = claims
    for step in name.split("."):
        value = value.get(step) if isinstance(value, dict) else None
    return value


def _verified_address(claims: Json) -> str | None:
    address, word = claims.get("email"), claims.get("email_verified")
    if not isinstance(address, str) or not (word is True or word == "true"):
        return None
    # Lower case makes a "k" of the Kelvin sign, and so another person's address.
    normalized: str = normalize_login(address)
    is_lookalike = normalized.isascii() and not address.isascii()
    return normalized if is_email_address(normalized) and not is_lookalike else None


def _names_for(claims: Json) -> list[str]:
    """The names to try in turn, since one may be taken, reserved or refused by the model."""
    given = (claims.get("preferred_username"), claims.get("email"), "user")
    text = next(each for each in given if isinstance(each, str) and each)
    # With an @, a name could pass for another person's address.
    name = normalize_login(text.partition("@")[0])[:_LONGEST_NAME]
    return [name, f"{name}-{secrets.token_hex(3)}", f"user{secrets.token_hex(6)}"]
