"""The one keyword column of an indexed dict, whatever keys its rows have.

Each term is a digest of the key, a letter for the value's type, and the value in a form that keeps
its order. So the values of one key and type are a range of terms.
"""

import hashlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from nefertari.query import Condition, In, Range, StartsWith
from nefertari.query._dicts import entries
from nefertari.query._nodes import AtKey, Exists
from nefertari.search._layout_values import encode_decimal, encode_text

#: Raise it whenever the same dict would get other terms.
VERSION = 1

_TYPES: dict[str, tuple[str, Callable[[Any], str | None]]] = {
    "text": ("t", str),
    "number": ("n", encode_decimal),
    "boolean": ("b", lambda value: "01"[value]),
    "any": ("x", lambda value: ""),
}


@lru_cache(maxsize=1024)
def _digest(key: str) -> str:
    return hashlib.blake2b(key.encode(), digest_size=8).hexdigest()


def _term(key: str, type: str, value: Any) -> str:
    letter, encode = _TYPES[type]
    return encode_text(f"{_digest(key)}{letter}{encode(value)}")


def dict_terms(data: Any) -> list[str]:
    return list(dict.fromkeys(_term(*entry) for entry in entries(data)))


def lower_at_key(column: str, leaf: AtKey) -> Condition:
    """The condition on the column. `is_looked_up` says which ones it takes."""
    key, test = leaf.key, leaf.test
    match test:
        case Exists():
            return StartsWith(column, _digest(key))
        case In(values=values):
            return In(column, tuple(_term(key, leaf.type, value) for value in values))
        case StartsWith(text=text):
            return StartsWith(column, _term(key, leaf.type, text))
        case Range(lower=lower, upper=upper):
            letter = _TYPES[leaf.type][0]
            return Range(
                column,
                _digest(key) + letter if lower is None else _term(key, leaf.type, lower),
                _digest(key) + chr(ord(letter) + 1)
                if upper is None
                else _term(key, leaf.type, upper),
                test.include_lower or lower is None,
                test.include_upper and upper is not None,
            )
    raise TypeError(f"Only a database can answer {leaf!r}")
