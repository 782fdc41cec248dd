"""`__near`, `__within` and `_distance`: their syntax, and what they mean in plain comparisons."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from nefertari.fields._base import Invalid, shown
from nefertari.fields._points import (
    EARTH_RADIUS,
    NUMBER,
    RADIANS,
    STEPS_PER_METRE,
    GeoPoint,
    coordinate,
)
from nefertari.query._nodes import Condition, DistanceSort, Exists, Near, Not, Sort, Within, all_of

if TYPE_CHECKING:
    from nefertari.schema import Path, Schema

DISTANCE = "_distance"
NEEDS_ORIGIN = f"{DISTANCE} needs a filter such as field__near=lat,lon"
#: The usual forms of the filters' values, by suffix, for an API's description.
PATTERNS = {
    "near": r"^-?[0-9.]+,-?[0-9.]+(,[0-9.]+(m|km|mi)?)?$",
    "within": r"^-?[0-9.]+(,-?[0-9.]+){3}$",
}

_METRES = {"": 1, "m": 1, "km": 1000, "mi": 1609.344}
_RADIUS = re.compile(rf"\s*({NUMBER.pattern})\s*(m|km|mi|)\s*", re.IGNORECASE | re.ASCII)
#: No two points are further apart.
_FARTHEST = math.pi * EARTH_RADIUS + 1


def near(path: "Path", value: Any) -> Condition:
    """The filter `lat,lon[,radius]`. Without a radius, any point will do. Raises Invalid."""
    origin, radius = circle_of(path, value)
    return Near(path.name, origin, radius) if radius < _FARTHEST else Exists(path.name)


def circle_of(path: "Path", value: Any) -> tuple[GeoPoint, float]:
    """The centre and the metres of a `__near`, which code may also give a point."""
    if isinstance(value, Mapping):
        return path.field.convert(value), math.inf
    parts = value.split(",") if isinstance(value, str) else []
    if len(parts) not in (2, 3):
        raise Invalid(f"{shown(value)} is not lat,lon or lat,lon,radius, such as 48.85,2.35,25km")
    origin = GeoPoint(coordinate("lat", parts[0]), coordinate("lon", parts[1]))
    if len(parts) == 2:
        return origin, math.inf
    found = _RADIUS.fullmatch(parts[2][:100])
    if not found or len(parts[2]) > 100 or float(found[1]) < 0:
        raise Invalid(f"{shown(parts[2])} is not a radius, such as 25km, 500m or 10mi")
    # Rounded, or 1.001km would fall short of 1001m.
    return origin, round(float(found[1]) * _METRES[found[2].lower()], 6)


def within(path: "Path", value: Any) -> Condition:
    """The filter `south,west,north,east`. Raises Invalid."""
    parts = value.split(",") if isinstance(value, str) else []
    if len(parts) != 4:
        raise Invalid(f"{shown(value)} is not south,west,north,east, such as 48.8,2.2,48.9,2.5")
    sides = ("south", "west", "north", "east")
    south, west, north, east = map(coordinate, ("lat", "lon") * 2, parts, sides)
    if south > north:
        raise Invalid("south may not be above north")
    return Within(path.name, south, west, north, east)


def latitudes_of(leaf: Near | Within) -> tuple[float, float]:
    """The least and the greatest latitude of a match, with room to spare. It is cheap to test."""
    if isinstance(leaf, Within):
        return leaf.south - 1e-5, leaf.north + 1e-5
    reach = leaf.radius / EARTH_RADIUS / RADIANS + 1e-5
    return leaf.origin.lat - reach, leaf.origin.lat + reach


def longitudes_of(box: Within) -> list[tuple[float, float]]:
    """The box's closed ranges of longitude: two if it crosses the date line."""
    if box.west <= box.east:
        return [(box.west, box.east)]
    return [(box.west, 180.0), (-180.0, box.east)]


def shows_distance(schema: "Schema", readable: Collection[str]) -> bool:
    """Whether a caller who may read these fields can get a `_distance`."""
    fields = schema.all_fields
    return DISTANCE not in fields and any(f.is_point and n in readable for n, f in fields.items())


def distance_sort(sorts: Sequence[Sort]) -> DistanceSort | None:
    return next((key for key in sorts if isinstance(key, DistanceSort)), None)


def distance_in(key: DistanceSort, point: Mapping[str, float] | None) -> float | None:
    """How far a point, or its JSON form, is from the sort's origin."""
    return None if point is None else key.origin.distance_to(point["lat"], point["lon"])


def split_at(key: DistanceSort, distance: float) -> tuple[Condition, Condition]:
    """The rows that do not sort before this distance, and those of them that sort after it."""
    if not 0 <= distance <= _FARTHEST:
        raise Invalid("is not a distance")
    closer = Near(key.field, key.origin, distance - 0.5 / STEPS_PER_METRE)
    as_close = Near(key.field, key.origin, distance)
    return (as_close, closer) if key.descending else (Not(closer), Not(as_close))


def at_distance(key: DistanceSort, distance: float) -> Condition:
    from_here, later = split_at(key, distance)
    return all_of([from_here, later.part if isinstance(later, Not) else Not(later)])
