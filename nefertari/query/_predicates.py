"""Tests one value against a condition in memory, as a database or an index would."""

import operator
from collections.abc import Callable
from typing import Any

from typing_extensions import assert_never

from nefertari.query._nodes import Contains, Exists, In, Near, Range, StartsWith, Within
from nefertari.query._places import longitudes_of


def value_predicate(
    leaf: In | Range | Exists | StartsWith | Contains | Near | Within,
) -> Callable[[Any], bool]:
    """Whether one value, which is not None, meets the condition."""
    match leaf:
        case In(values=values):
            return frozenset(values).__contains__
        case Range(lower=lower, upper=upper):
            above = operator.ge if leaf.include_lower else operator.gt
            below = operator.le if leaf.include_upper else operator.lt
            return lambda value: (
                (lower is None or above(value, lower)) and (upper is None or below(value, upper))
            )
        case Exists():
            return lambda value: True
        case StartsWith(text=start):
            return lambda value: value.startswith(start)
        case Contains(text=part):
            return lambda value: part in value
        case Near(origin=origin, radius=radius):
            return lambda point: origin.distance_to(point.lat, point.lon) <= radius
        case Within(south=south, north=north):
            spans = longitudes_of(leaf)
            return lambda point: (
                south <= point.lat <= north
                and any(west <= point.lon <= east for west, east in spans)
            )
        case _:
            assert_never(leaf)
