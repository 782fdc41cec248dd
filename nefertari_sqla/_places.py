"""SQL for points, which are stored as JSON: distances, circles and boxes."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import orjson
import sqlalchemy as sa

from nefertari.fields._points import EARTH_RADIUS, RADIANS, STEPS_PER_METRE, GeoPoint
from nefertari.query._nodes import Near, Within
from nefertari.query._places import latitudes_of, longitudes_of

Bind = Callable[[Any], str]


class GeoPointType(sa.JSON):
    """The column type of a GeoPointField in a migration script: JSON that holds a point."""


def add_functions(connection: Any) -> None:
    """SQLite may be built without trigonometry, and its JSON reader rounds some numbers."""
    connection.create_function("nefertari_coordinate", 2, _coordinate, deterministic=True)
    connection.create_function("nefertari_distance", 3, _distance, deterministic=True)


def _coordinate(stored: str | None, name: str) -> float | None:
    return point[name] if stored and (point := orjson.loads(stored)) else None


_origin = lru_cache(maxsize=64)(GeoPoint)


def _distance(stored: str | None, lat: float, lon: float) -> float | None:
    if not (stored and (point := orjson.loads(stored))):
        return None
    return _origin(lat, lon).distance_to(point["lat"], point["lon"])


def coordinate(column: str, name: str, sqlite: bool) -> str:
    if sqlite:
        return f"nefertari_coordinate({column}, '{name}')"
    return f"CAST({column} ->> '{name}' AS float8)"


def distance(column: str, origin: GeoPoint, sqlite: bool, bind: Bind) -> str:
    """SQL for `GeoPoint.distance_to`."""
    if sqlite:
        return f"nefertari_distance({column}, {bind(origin.lat)}, {bind(origin.lon)})"

    def square_of_sine(name: str) -> str:
        half = f"({coordinate(column, name, False)} - {bind(origin[name])}) * {RADIANS / 2!r}"
        return f"power(sin({half}), 2)"

    lat, north, east = coordinate(column, "lat", False), *map(square_of_sine, origin)
    parallels = f"(cos({lat} * {RADIANS!r}) * {bind(math.cos(origin.lat * RADIANS))})"
    angle = f"asin(sqrt(least({north} + {east} * {parallels}, 1)))"
    steps = f"floor({angle} * {2 * EARTH_RADIUS * STEPS_PER_METRE!r} + 0.5)"
    # `least` ignores a null.
    return f"CASE WHEN {lat} IS NOT NULL THEN {steps} / {STEPS_PER_METRE} END"


def place_test(column: str, leaf: Near | Within, sqlite: bool, bind: Bind) -> str:
    def between(value: str, low: float, high: float) -> str:
        return f"{value} BETWEEN {bind(low)} AND {bind(high)}"

    lat, lon = coordinate(column, "lat", sqlite), coordinate(column, "lon", sqlite)
    tests = [between(f"json_extract({column}, '$.lat')" if sqlite else lat, *latitudes_of(leaf))]
    if isinstance(leaf, Near):
        tests.append(f"{distance(column, leaf.origin, sqlite, bind)} <= {bind(leaf.radius)}")
    else:
        tests.append(between(lat, leaf.south, leaf.north))
        tests.append(f"({' OR '.join(between(lon, *span) for span in longitudes_of(leaf))})")
    return f"({' AND '.join(tests)})"
