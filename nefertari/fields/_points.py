"""Points on the Earth, and the distance between them."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, cast

from pyramid.exceptions import ConfigurationError
from typing_extensions import Unpack

from nefertari.fields._base import Invalid, TypedField, shown
from nefertari.fields._kinds import Kind
from nefertari.fields._options import FieldOptions, R

#: The mean radius, in metres.
EARTH_RADIUS = 6_371_008.8
RADIANS = math.pi / 180
#: Distances are whole millimetres, so that every back end finds the same ones equal.
STEPS_PER_METRE = 1000

_LIMITS = {"lat": 90, "lon": 180}
#: Less than this is zero: PostgreSQL refuses a product that underflows.
_TINY = 1e-30
NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


@dataclass(frozen=True, slots=True, eq=False)
class GeoPoint(Mapping[str, float]):
    """A latitude and a longitude in degrees: the value of a GeoPointField.

    It also reads as, and equals, the dict `{"lat": ..., "lon": ...}`. As text it is `lat,lon`.
    """

    lat: float
    lon: float

    def __getitem__(self, name: str) -> float:
        return {"lat": self.lat, "lon": self.lon}[name]

    def __iter__(self) -> Iterator[str]:
        return iter(_LIMITS)

    def __len__(self) -> int:
        return 2

    def __hash__(self) -> int:
        return hash((self.lat, self.lon))

    def __str__(self) -> str:
        return point_text(self.lat, self.lon)

    def distance_to(self, lat: float, lon: float) -> float:
        """The great-circle distance in metres, by the haversine formula, to the millimetre."""
        # The databases compute this too, with the same operations in the same order.
        north = math.sin((lat - self.lat) * (RADIANS / 2))
        east = math.sin((lon - self.lon) * (RADIANS / 2))
        parallels = math.cos(lat * RADIANS) * math.cos(self.lat * RADIANS)
        angle = math.asin(math.sqrt(min(north * north + east * east * parallels, 1)))
        return math.floor(angle * (2 * EARTH_RADIUS * STEPS_PER_METRE) + 0.5) / STEPS_PER_METRE


def point_text(lat: float, lon: float) -> str:
    return f"{lat!r},{lon!r}"


def point_of_text(text: str) -> GeoPoint:
    """The point that `point_text` wrote."""
    lat, _, lon = text.partition(",")
    return GeoPoint(float(lat), float(lon))


def coordinate(name: str, value: Any, label: str | None = None) -> float:
    """A `lat` or a `lon`, from a number or its text. Raises Invalid, which calls it `label`."""
    is_number = isinstance(value, int | float | Decimal) and not isinstance(value, bool)
    if not (is_number or (isinstance(value, str) and NUMBER.fullmatch(value.strip()))):
        raise Invalid(f"{label or name} must be a number, not {shown(value)}")
    most = _LIMITS[name]
    try:
        degrees = float(value)
    except (OverflowError, ValueError):
        degrees = math.inf
    if not -most <= degrees <= most:
        raise Invalid(f"{label or name} must be from -{most} to {most}, not {shown(value)}")
    return degrees if abs(degrees) > _TINY else 0.0


class GeoPointField(TypedField[GeoPoint, R]):
    """A place: `{"lat": 48.85, "lon": 2.35}` in JSON, and a `GeoPoint` in Python.

    The text `48.85,2.35` is accepted too. A point is filtered with `__near` and `__within`, and
    cannot be a key or unique.
    """

    _kind = Kind.GEO_POINT

    def __init__(self, **options: Unpack[FieldOptions[R]]) -> None:
        super().__init__(**cast(Any, options))
        if self.primary_key or self.unique:
            raise ConfigurationError("A GeoPointField cannot be unique or a primary key")

    def convert(self, value: Any) -> GeoPoint:
        if isinstance(value, Mapping) and value.keys() == _LIMITS.keys():
            lat, lon = value["lat"], value["lon"]
        elif isinstance(value, str) and value.count(",") == 1:
            lat, lon = value.split(",")
        else:  # not a list either, since GeoJSON has the longitude first and people do not
            raise Invalid(f'{shown(value)} is not a point, such as {{"lat": 48.85, "lon": 2.35}}')
        return GeoPoint(coordinate("lat", lat), coordinate("lon", lon))

    def to_json(self, value: GeoPoint, iso: bool) -> dict[str, float]:
        return {"lat": value["lat"], "lon": value["lon"]}

    def json_schema(self, iso: bool) -> dict[str, Any]:
        return {
            "type": "object",
            "properties": {
                name: {"type": "number", "minimum": -most, "maximum": most}
                for name, most in _LIMITS.items()
            },
            "required": [*_LIMITS],
            "additionalProperties": False,
        }
