"""Filters and distances for points. MongoDB's own have a larger Earth, and curved boxes."""

import math
from typing import Any

from nefertari.fields._points import EARTH_RADIUS, RADIANS, STEPS_PER_METRE, GeoPoint
from nefertari.query._nodes import Near, Within
from nefertari.query._places import latitudes_of, longitudes_of
from nefertari_mongodb._mapping import FieldMapping, RawDocument


def distance(point: Any, origin: GeoPoint) -> RawDocument:
    """An expression for `GeoPoint.distance_to`, of the expression `point`. Null for no point."""

    def square_of_sine(name: str) -> RawDocument:
        half = {"$multiply": [{"$subtract": [f"$$point.{name}", origin[name]]}, RADIANS / 2]}
        return {"$pow": [{"$sin": half}, 2]}

    cosine = {"$cos": {"$multiply": ["$$point.lat", RADIANS]}}
    parallels = {"$multiply": [cosine, math.cos(origin.lat * RADIANS)]}
    haversine = {"$add": [square_of_sine("lat"), {"$multiply": [square_of_sine("lon"), parallels]}]}
    angle = {"$asin": {"$sqrt": {"$min": [haversine, 1]}}}
    steps = {"$add": [{"$multiply": [angle, 2 * EARTH_RADIUS * STEPS_PER_METRE]}, 0.5]}
    metres = {"$divide": [{"$floor": steps}, STEPS_PER_METRE]}
    # `$min` ignores a null.
    return {"$let": {"vars": {"point": point}, "in": {"$cond": ["$$point", metres, None]}}}


def place_filters(column: FieldMapping, leaf: Near | Within) -> list[RawDocument]:
    """Filters, of which a matching document satisfies one."""

    def between(name: str, low: float, high: float) -> RawDocument:
        return {f"{column.path}.{name}": {"$gte": low, "$lte": high}}

    if isinstance(leaf, Within):
        band = between("lat", leaf.south, leaf.north)
        return [{**band, **between("lon", *span)} for span in longitudes_of(leaf)]
    is_inside = {"$lte": [distance(f"${column.path}", leaf.origin), leaf.radius]}
    return [{**between("lat", *latitudes_of(leaf)), "$expr": is_inside}]
