"""`Prefer: return=minimal` (RFC 7240)."""

import re
from typing import Any

from pyramid.response import Response

PREFER = "HTTP_PREFER"

#: A preference runs to the next comma outside quotes.
_PREFERENCE = re.compile(r'(?:[^,"]|"[^"]*")+')
_RETURN = re.compile(r'\s*return\s*=\s*"?(\w*)"?\s*(?:;|$)', re.IGNORECASE)
_IDENTITY = ("_type", "_pk", "_self")


def prefers_minimal(request: Any) -> bool:
    """Whether the client wants no items back. Of two `return` preferences, the first counts."""
    for preference in _PREFERENCE.findall(request.environ.get(PREFER, "")):
        if found := _RETURN.match(preference):
            return found[1].lower() == "minimal"
    return False


def identity_of(item: dict[str, Any]) -> dict[str, Any]:
    """What a minimal response says of an item."""
    return {name: item[name] for name in _IDENTITY if name in item}


def mark_minimal(response: Response) -> Response:
    response.headers["Preference-Applied"] = "return=minimal"
    return response
