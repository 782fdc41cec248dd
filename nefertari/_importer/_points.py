"""A point that a file has in two columns, which are read as `<field>.lat` and `<field>.lon`."""

from collections.abc import Collection
from typing import Any

from nefertari._importer._describing import Description
from nefertari._importer._records import ImportAborted
from nefertari._importer._spellings import folded

_SPELLINGS = {"lat": ("lat", "latitude"), "lon": ("lon", "lng", "long", "longitude")}


class PointParts:
    """The two halves of each of an API's points."""

    def __init__(self, api: Description) -> None:
        self.points = [name for name, type in api.fields.items() if type.is_point]
        self.names = {f"{point}.{part}" for point in self.points for part in _SPELLINGS}
        # A bare `Latitude` can only mean one thing if there is one point.
        self._by_folded_name = {
            folded(prefix + word): f"{point}.{part}"
            for point in self.points
            for prefix in ([point, ""] if len(self.points) == 1 else [point])
            for part, words in _SPELLINGS.items()
            for word in words
        }

    def match(self, name: str) -> str | None:
        """The half that a column or key stands for."""
        return self._by_folded_name.get(folded(name))

    def check(self, taken: Collection[str]) -> list[str]:
        """The points that are filled from halves. Raises ImportAborted for a half on its own."""
        filled = [p for p in self.points if f"{p}.lat" in taken or f"{p}.lon" in taken]
        for name in (f"{point}.{part}" for point in filled for part in _SPELLINGS):
            if name not in taken:
                raise ImportAborted(
                    f"The file has only half of a point: pass --column 'COLUMN={name}', "
                    "or --ignore the other half"
                )
        return filled

    def join(self, body: dict[str, Any]) -> dict[str, Any] | ValueError:
        """The body with each point in place of its halves. One that it has whole stays."""
        for point in self.points:
            lat, lon = (body.pop(f"{point}.{part}", None) for part in _SPELLINGS)
            has_lat, has_lon = lat not in (None, ""), lon not in (None, "")
            if body.get(point) is not None or not (has_lat or has_lon):
                continue
            if not (has_lat and has_lon):
                return ValueError(f"{point}: has no {'longitude' if has_lat else 'latitude'}")
            body[point] = {"lat": lat, "lon": lon}
        return dict(sorted(body.items()))
