"""Field processors and checks for a user's name, address and password."""

import uuid
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from nefertari._core.context import client_request, current_request
from nefertari._core.settings import Setting, count
from nefertari._http.body_limit import too_large_error
from nefertari.acl._permissions import access_of
from nefertari.acl._principals import imitates_principal
from nefertari.authentication import _account_rules, _passwords
from nefertari.authentication._users import remembered
from nefertari.errors import Problem, bad_request
from nefertari.fields import Invalid, StringField
from nefertari.schema import schema_of

_MAX_PASSWORDS = Setting("auth.max_passwords", 100, count)

_SENT, _HASHED = "text sent", "passwords hashed"
#: `self` is an alias in URLs; a stored ACL spells Pyramid's own principals as the other two.
_RESERVED_NAMES = frozenset({"self", "everyone", "authenticated"})


def lower_strip(**kwargs: Any) -> Any:
    """Field processor: trim the text and put it in lower case."""
    value = kwargs["new_value"]
    return value.strip().lower() if isinstance(value, str) else value


def random_uuid(**kwargs: Any) -> Any:
    """Field processor: replace an empty value with 32 random hexadecimal digits."""
    return kwargs["new_value"] or uuid.uuid4().hex


def encrypt_password(**kwargs: Any) -> Any:
    """Field processor: hash a password. A hash is kept only if the app's own code made it."""
    value = kwargs["new_value"]
    return value if value is None else stored_password(kwargs.get("model"), value)


def hash_in_event(event: Any) -> None:
    request = event.view.request
    known, settings = remembered(client_request(request)), request.registry.settings
    known[_HASHED] = known.get(_HASHED, 0) + 1
    # A hash is slow on purpose, and an array of them holds the write transaction open.
    if known[_HASHED] > _MAX_PASSWORDS(settings) and not access_of(request).is_admin:
        raise too_large_error(_MAX_PASSWORDS, settings, "passwords")
    hash_in_view(event.view)
    event.fields["password"].new_value = event.view._json_params.get("password")


def hash_in_view(view: Any) -> None:
    if (password := view._json_params.get("password")) is not None:
        replace_password(view, stored_password(view.Model, password))


def replace_password(view: Any, value: str | None) -> None:
    """Leave the clear password in none of the view's parameters, where After events would look."""
    for name in ("_json_params", "_query_params", "_params"):
        if "password" in (params := vars(view).get(name, {})):
            params["password"] = value


def stored_password(model: Any, value: Any) -> str:
    """What to store for a password. Raises a 400 that does not quote it."""
    if not isinstance(value, str):
        raise bad_request([Problem("body", "password", "is not a string")])
    if _passwords.looks_hashed(value) and not _came_from_client(value):
        return value
    field = schema_of(model).fields.get("password") if model else None
    try:
        (field or StringField()).parse(value)
    except Invalid as error:
        raise bad_request([Problem("body", "password", str(error))]) from None
    _account_rules.check_password_length(value)
    return _passwords.hash_password(value)


def _came_from_client(value: str) -> bool:
    # The request is searched, so that the answer holds for any view, however it read the value.
    request = current_request()
    if request is None:
        return False
    known = remembered(request)
    if _SENT not in known:  # once, for an array of many users
        known[_SENT] = _sent_text(request)
    return value.lower() in known[_SENT]


def _sent_text(request: Any) -> str:
    sent: list[Any] = [request.matchdict, request.body.decode("utf-8", "replace")]
    with suppress(ValueError):
        sent.append(request.json_body)
    with suppress(ValueError, DeprecationWarning):  # WebOb raises that for a foreign charset
        sent.append(list(request.params.values()))
    return "\n".join(_texts(sent)).lower()


def _texts(value: Any) -> Iterator[str]:
    waiting = [value]
    while waiting:
        value = waiting.pop()
        if isinstance(value, str):
            yield value
        elif isinstance(value, dict | list):
            waiting.extend(value.values() if isinstance(value, dict) else value)


def check_username(name: Any) -> None:
    if not isinstance(name, str):
        return
    plain = name.strip().lower()
    if plain in _RESERVED_NAMES or imitates_principal(plain):
        raise bad_request([Problem("body", "username", f"{name!r} is reserved")])
    if not name.isprintable():
        raise bad_request([Problem("body", "username", "may hold only printable characters")])
