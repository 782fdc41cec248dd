"""The single-use tokens that are mailed to users. Only their hashes are stored."""

import json
import secrets
from typing import Any, NamedTuple

from nefertari.authentication import _passwords
from nefertari.authentication._account_state import digest, load_state
from nefertari.authentication._users import find_user, key_of, lock_user
from nefertari.backend._app import current_app
from nefertari.errors import Problem, bad_request

_PREFIX = "mail-token:1:"


class Purpose(NamedTuple):
    """What a token is for."""

    #: Of its route and its templates too.
    name: str
    #: In seconds.
    lifetime: float


RESET_PASSWORD = Purpose("reset_password", 30 * 60)
VERIFY_EMAIL = Purpose("verify_email", 24 * 60 * 60)
PURPOSES = {purpose.name: purpose for purpose in (RESET_PASSWORD, VERIFY_EMAIL)}


def _name(purpose: Purpose, token: str) -> str:
    return _PREFIX + digest(purpose.name, token)


def _fingerprint(user: Any) -> str:
    """Changes with the password or the address, and so voids the tokens from before."""
    return digest(_passwords.stamp(user.password), user.email, load_state(user).address_changes)


def issue(purpose: Purpose, user: Any) -> str:
    """A new token, which is valid at once: it is stored outside the transaction."""
    token = secrets.token_hex(32)
    entry = json.dumps({"user": key_of(user), "fingerprint": _fingerprint(user)})
    current_app().store.notes.put(_name(purpose, token), entry, purpose.lifetime)
    return token


def locked_owner(purpose: Purpose, model: Any, token: str) -> Any:
    """The user whom the token was mailed to, locked until the commit. Else raises a 400."""
    notes, name = current_app().store.transaction_notes, _name(purpose, token)
    entry = json.loads(notes.get(name) or "{}")
    user = find_user(model, model.pk_field(), entry.get("user"))
    user = None if user is None else lock_user(user)
    # Read again: a request that held the lock before us may have used the token.
    if user is None or notes.get(name) is None or entry["fingerprint"] != _fingerprint(user):
        raise bad_request([Problem("body", "token", "is wrong, used or expired")])
    return user


def use_up(purpose: Purpose, token: str) -> None:
    current_app().store.transaction_notes.remove(_name(purpose, token))
