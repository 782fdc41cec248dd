"""What is known of a user beyond their row. It is in the key-value store, so no table changes."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any

from nefertari._core.settings import Setting, boolean
from nefertari.authentication._users import key_of, stored_row
from nefertari.backend._app import current_app

REQUIRE_VERIFIED_EMAIL = Setting("auth.require_verified_email", False, boolean)

_PREFIX = "account:1:"


@dataclass
class AccountState:
    """One user's entry. The field names are a stored format."""

    #: The digest of the address that the user has proved to be theirs.
    verified: str | None = None
    #: False for an account that predates `auth.require_verified_email`, or that a script made.
    must_verify: bool = False
    #: Or a return to an earlier address would revive the tokens that were mailed to it.
    address_changes: int = 0
    #: The user's subject at each OpenID Connect issuer.
    subjects: dict[str, str] = field(default_factory=dict)

    def is_verified(self, address: Any) -> bool:
        return self.verified == digest(address)

    def set_verified(self, address: Any) -> None:
        self.verified, self.must_verify = digest(address), True


def digest(*values: Any) -> str:
    """A SHA-256 of any text, of a length that suits an entry's name."""
    return hashlib.sha256(json.dumps([str(value) for value in values]).encode()).hexdigest()


def _name(user: Any) -> str:
    return _PREFIX + digest(key_of(user))


def load_state(user: Any) -> AccountState:
    stored = current_app().store.transaction_notes.get(_name(user))
    return AccountState(**json.loads(stored or "{}"))


def save_state(user: Any, state: AccountState) -> None:
    """The caller has locked or written the user's row, which keeps other writers out."""
    current_app().store.transaction_notes.put(_name(user), json.dumps(asdict(state)))


def drop_inherited_state(new_user: Any) -> None:
    """Whoever takes a deleted user's name must not get their state with it."""
    if getattr(new_user, new_user.pk_field()) is None:  # generated keys are not used again
        return
    notes, name = current_app().store.transaction_notes, _name(new_user)
    if notes.get(name) is not None and stored_row(new_user) is None:
        notes.remove(name)


def awaits_verification(user: Any) -> bool:
    """Whether `auth.require_verified_email` keeps this user from logging in."""
    if not REQUIRE_VERIFIED_EMAIL(current_app().settings):
        return False
    state = load_state(user)
    return state.must_verify and not state.is_verified(user.email)
