"""Unicode normalization of logins and passwords: `ñ` may be typed as one character or as two."""

import unicodedata
from collections.abc import Mapping
from typing import Any

IDENTITY_FIELDS = ("username", "email")

#: Longer text is left as it is, because a run of combining marks takes quadratic time.
_LONGEST = 1024


def composed(text: str) -> str:
    return unicodedata.normalize("NFC", text) if len(text) <= _LONGEST else text


def spellings(text: str) -> list[str]:
    """The text as typed, composed and decomposed. Nefertari 1.0 stored whichever was typed."""
    if len(text) > _LONGEST:
        return [text]
    return list(dict.fromkeys([text, composed(text), unicodedata.normalize("NFD", text)]))


def normalize_login(login: Any) -> Any:
    """A name or an address as it is stored: trimmed, in lower case, and composed."""
    return composed(login.strip().lower()) if isinstance(login, str) else login


def normalize_logins(values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a user's values, with the name and the address normalized."""
    logins = {name: normalize_login(values[name]) for name in IDENTITY_FIELDS if name in values}
    return {**values, **logins}
