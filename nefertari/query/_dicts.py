"""Filters on the keys of a `DictField`, whose values have no declared type."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache
from typing import Any

from nefertari.fields import StringField
from nefertari.query._nodes import (
    AtKey,
    Condition,
    Contains,
    Exists,
    In,
    Leaf,
    Range,
    StartsWith,
    any_of,
)

#: The most parts in a key. Each dot doubles the ways in which a dict may spell it.
MAX_KEY_PARTS = 6

_JSON_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d{1,4})?", re.ASCII)
_LONGEST_BEGINNING = 200
_BOOLEANS = {"true": True, "false": False}


class DictValues(StringField[Any]):
    """The values at one key, as a filter reads them: text, which may spell a number or boolean."""

    is_keyword = True

    def convert(self, value: Any) -> str:
        if isinstance(value, bool | int | float | Decimal):  # from code
            value = str(value).lower()
        return super().convert(value)


def at_key(leaf: Leaf, key: str) -> Condition:
    """A condition on `DictValues` as one on the dict, for each type that its text may stand for."""
    assert isinstance(leaf, In | Range | Exists | StartsWith | Contains)
    name = leaf.field
    if isinstance(leaf, Exists):
        return AtKey(name, key, "any", leaf)
    if isinstance(leaf, Range):
        bounds = leaf.lower, leaf.upper
        lower, upper = (None if bound is None else _number(bound) for bound in bounds)
        if [lower, upper].count(None) == bounds.count(None):
            return AtKey(name, key, "number", replace(leaf, lower=lower, upper=upper))
    found = [AtKey(name, key, "text", leaf)]
    if isinstance(leaf, In):
        if numbers := tuple(n for n in map(_number, leaf.values) if n is not None):
            found.append(AtKey(name, key, "number", In(name, numbers)))
        if booleans := tuple(_BOOLEANS[text] for text in leaf.values if text in _BOOLEANS):
            found.append(AtKey(name, key, "boolean", In(name, booleans)))
    return any_of(found)


def _number(text: str) -> Decimal | None:
    """The number that a dict would hold for this text: an integer of 64 bits, or else a float."""
    if not _JSON_NUMBER.fullmatch(text) or not math.isfinite(nearest := float(text)):
        return None
    exact = Decimal(text)
    is_integer = -(2**63) <= exact < 2**63 and exact == int(exact)
    return Decimal(int(exact) if is_integer else repr(nearest))


@lru_cache(maxsize=256)
def spellings(key: str) -> list[list[str]]:
    """Each chain of keys that `key` may stand for: `a.b` is `b` within `a`, or one key."""
    first, dot, rest = key.partition(".")
    if not dot:
        return [[key]]
    return [
        chain
        for head, *tail in spellings(rest)
        for chain in ([first, head, *tail], [f"{first}.{head}", *tail])
    ]


def _items(held: Any) -> list[Any]:
    """A list's items, or any other value alone. Null is left out."""
    if isinstance(held, list):
        return [item for item in held if item is not None]
    return [] if held is None else [held]


def _typed(item: Any) -> tuple[str, Any]:
    if isinstance(item, str):
        return "text", item
    if isinstance(item, bool):
        return "boolean", item
    return ("number", Decimal(str(item))) if isinstance(item, int | float) else ("any", True)


def entries(data: Any, prefix: str = "") -> Iterator[tuple[str, str, Any]]:
    """Every key that a filter can name, with the type and the value of each thing that it holds."""
    for name, held in data.items() if isinstance(data, dict) else ():
        if (key := prefix + name).count(".") < MAX_KEY_PARTS:
            for item in _items(held):
                yield key, *_typed(item)
                yield from entries(item, f"{key}.")


def values_at(data: Any, key: str, wanted: str) -> list[Any]:
    """The values that a dict has at a key, of one of `AtKey`'s types. For "any", each is True."""
    values = []
    for chain in spellings(key):
        found = [data]
        for name in chain:
            found = [item for at in found if isinstance(at, dict) for item in _items(at.get(name))]
        for type, value in map(_typed, found):
            if wanted in (type, "any"):
                values.append(wanted == "any" or value)
    return values


def is_looked_up(leaf: AtKey) -> bool:
    """Whether an index can answer it. All keys share one column, where it seeks only beginnings."""
    if isinstance(leaf.test, StartsWith):
        return len(leaf.test.text) <= _LONGEST_BEGINNING
    return not isinstance(leaf.test, Contains)
