"""How a point is indexed, and its conditions in columns.

Its field's own column has it exactly, as text. Three more are named after that one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from nefertari.fields._points import GeoPoint, point_of_text
from nefertari.query._nodes import (
    Condition,
    DistanceSort,
    Near,
    Range,
    Sort,
    Within,
    all_of,
    any_of,
)
from nefertari.query._places import longitudes_of
from nefertari.search._layout_values import ColumnType


class PointColumns(NamedTuple):
    """The names of a point's other columns."""

    lat: str
    lon: str
    #: What the back end searches by distance.
    place: str

    @classmethod
    def of(cls, column: str) -> "PointColumns":
        return cls(*(role + column[1:] for role in "yxp"))

    def types(self) -> dict[str, ColumnType]:
        return dict(
            zip(self, (ColumnType.DOUBLE, ColumnType.DOUBLE, ColumnType.POINT), strict=True)
        )

    def values(self, point: GeoPoint) -> dict[str, Any]:
        return {self.lat: point.lat, self.lon: point.lon, self.place: point}


def lower_place(column: str, leaf: Near | Within) -> Condition:
    if isinstance(leaf, Near):
        return Near(column, leaf.origin, leaf.radius)
    lat, lon, _ = PointColumns.of(column)
    across = any_of(Range(lon, west, east) for west, east in longitudes_of(leaf))
    return all_of([Range(lat, leaf.south, leaf.north), across])


def with_distances(sorts: Sequence[Sort], values: list[Any]) -> list[Any]:
    """A row's encoded values for these sorts, with its distance in place of a point."""
    return [
        distance_of(key, value) if isinstance(key, DistanceSort) and value else value
        for key, value in zip(sorts, values, strict=True)
    ]


def distance_of(key: DistanceSort | Near, encoded: str) -> float:
    point = point_of_text(encoded)
    return key.origin.distance_to(point.lat, point.lon)
