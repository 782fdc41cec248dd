"""Aggregation expressions, for the values that no filter's path can name."""

from decimal import Decimal
from typing import Any

from nefertari.query import Contains, In, Leaf, Range, StartsWith
from nefertari.query._dicts import spellings
from nefertari.query._nodes import AtKey
from nefertari_mongodb._codecs import bounds
from nefertari_mongodb._mapping import FieldMapping, LinkMapping, RawDocument

_IS_OF_TYPE = {
    "text": {"$eq": [{"$type": "$$this"}, "string"]},
    "number": {"$isNumber": "$$this"},
    "boolean": {"$eq": [{"$type": "$$this"}, "bool"]},
    "any": {"$gt": ["$$this", None]},
}


def items_of(value: Any) -> RawDocument:
    """A list's items, or any other value in a list of its own. A missing one is null there."""
    return {"$cond": [{"$isArray": [value]}, value, [value]]}


def size(link: LinkMapping) -> RawDocument:
    """The number of members, as `LinkMapping.keys` lists them."""
    return {"$size": {"$setDifference": [items_of(f"${link.path}"), [None]]}}


def value_test(value: Any, leaf: Leaf) -> Any:
    """Whether a value of the condition's own type meets it."""
    match leaf:
        case In(values=values):
            return {"$in": [value, {"$literal": [*map(_stored, values)]}]}
        case Range():
            limits = bounds(leaf, lambda bound: (_stored(bound), bound)).items()
            return {"$and": [{test: [value, {"$literal": bound}]} for test, bound in limits]}
        case StartsWith(text=text) | Contains(text=text):
            position = {"$indexOfBytes": [value, {"$literal": text}]}
            return {"$eq" if isinstance(leaf, StartsWith) else "$gte": [position, 0]}
    return True


def _stored(value: Any) -> Any:
    """A dict's numbers are integers of 64 bits, or floats."""
    if not isinstance(value, Decimal):
        return value
    return int(value) if -(2**63) <= value < 2**63 and value == int(value) else float(value)


def at_key_test(column: FieldMapping, leaf: AtKey) -> RawDocument:
    """A path would take a key's dots for steps, and its digits for a position in a list."""
    found = []
    for keys in spellings(leaf.key):
        values: Any = [f"${column.path}"]
        for key in keys:
            (stored,) = column.codec.encode({key: None})
            held = items_of({"$getField": {"field": {"$literal": stored}, "input": "$$this"}})
            more = {"$cond": [{"$eq": [{"$type": "$$this"}, "object"]}, held, []]}
            joined = {"$concatArrays": ["$$value", more]}
            values = {"$reduce": {"input": values, "initialValue": [], "in": joined}}
        found.append(values)
    typed = {"$filter": {"input": {"$concatArrays": found}, "cond": _IS_OF_TYPE[leaf.type]}}
    return {"$anyElementTrue": [{"$map": {"input": typed, "in": value_test("$$this", leaf.test)}}]}
