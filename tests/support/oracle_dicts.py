"""The manual's rules for filters on the keys of a dict. Numbers are ints or Decimals."""

import json
import operator
from decimal import Decimal

_COMPARISONS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}


def values(data, key):
    found = []
    for name, held in data.items() if isinstance(data, dict) else ():
        for item in held if isinstance(held, list) else [held]:
            if name == key and item is not None:
                found.append(item)
            elif key.startswith(name + "."):
                found += values(item, key[len(name) + 1 :])
    return found


def _type(value):
    return Decimal if type(value) is int else type(value)


def _spelt(text):
    """The number or boolean that the text spells, or else the text."""
    try:
        value = json.loads(text, parse_float=Decimal)
    except ValueError:
        return text
    return value if _type(value) in (Decimal, bool) else text


def holds(suffix, given, value):
    if suffix == "in":
        return any(holds("exact", item, value) for item in given.split(","))
    if suffix in ("startswith", "contains"):
        is_text = isinstance(value, str)
        return is_text and (value.startswith(given) if suffix == "startswith" else given in value)
    spelt = _spelt(given)
    if suffix not in _COMPARISONS:
        return any(_type(value) is _type(each) and value == each for each in (given, spelt))
    bound = spelt if _type(spelt) is Decimal else given
    return _type(value) is _type(bound) and _COMPARISONS[suffix](value, bound)
