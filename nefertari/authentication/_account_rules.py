"""What the 1.1 defaults ask of a new address or password. Stored ones are not judged again."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pyramid.exceptions import ConfigurationError

from nefertari._core.defaults import V1_1
from nefertari.authentication import _passwords
from nefertari.authentication._normalization import composed, normalize_login
from nefertari.authentication._throttle import Attempt
from nefertari.authentication._users import key_of, remembered
from nefertari.backend._app import current_app
from nefertari.errors import Problem, bad_request
from nefertari.fields._text import is_email_address

_OLD_PASSWORD_KEYS = ("old_password", "current_password")
_SHORTEST_PASSWORD = 8


class _PasswordChange(NamedTuple):
    """A client's update that sets a password, with what the caller's own was before it."""

    caller: tuple[type, Any]
    stored_hash: str | None
    key: str
    old_password: Any


def _are_in_force() -> bool:
    try:
        return current_app().defaults >= V1_1
    except ConfigurationError:  # a script may hash a password before it has an app
        return False


def _refusal(name: str, reason: str) -> Exception:
    return bad_request([Problem("body", name, reason)])


def check_address(address: Any) -> None:
    if isinstance(address, str) and _are_in_force() and not is_email_address(address):
        raise _refusal("email", "is not an email address, such as ann@example.org")


def check_password_length(password: str) -> None:
    if len(composed(password)) < _SHORTEST_PASSWORD and _are_in_force():
        raise _refusal("password", f"must have at least {_SHORTEST_PASSWORD} characters")


def take_old_password(model: Any, request: Any, body: Mapping[str, Any]) -> Mapping[str, Any]:
    """An update's body without the old password, which is kept for `check_old_password`."""
    if "password" not in body or not current_app().auth or not _are_in_force():
        return body
    keys = [key for key in _OLD_PASSWORD_KEYS if key in body] or [_OLD_PASSWORD_KEYS[0]]
    if isinstance(caller := getattr(request, "user", None), model):
        remembered(request)[_PasswordChange] = _PasswordChange(
            (type(caller), key_of(caller)), caller.password, keys[0], body.get(keys[0])
        )
    rest: Any = type(body)
    kept: Mapping[str, Any] = rest((name, body[name]) for name in body if name not in keys)
    return kept


def check_old_password(request: Any, user: Any) -> None:
    """Raise a 400 if callers change their own password without proving the old one."""
    change = remembered(request).get(_PasswordChange)
    if change is None or change.caller != (type(user), key_of(user)) or not change.stored_hash:
        return
    if not isinstance(change.old_password, str):
        raise _refusal(change.key, "is required to change your own password")
    # Or a stolen cookie would allow guesses without limit.
    attempt = Attempt(request, str(normalize_login(user.username)))
    is_right = _passwords.verify(change.stored_hash, change.old_password)
    attempt.record(is_right)
    if not is_right:
        raise _refusal(change.key, "is wrong")
