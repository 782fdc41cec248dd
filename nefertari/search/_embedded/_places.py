"""Search by distance, of which Tantivy knows nothing.

A point is indexed under the cells that hold it, as with a geohash: each cell has 16 smaller ones.
The term dictionary is then a tree with the number of rows in each cell. Cells only choose the rows
to look at, and their exact distances decide.
"""

import heapq
import math
from collections.abc import Iterator
from functools import lru_cache
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import tantivy
from tantivy import DocAddress, Occur

from nefertari.fields._points import EARTH_RADIUS, RADIANS, GeoPoint, point_text
from nefertari.query._nodes import And, Condition, DistanceSort, In, Near, Not
from nefertari.search._layout_points import PointColumns

if TYPE_CHECKING:
    from nefertari.search._embedded._queries import QueryCompiler

#: A term is its level, from 0, and a hex digit for each level. The last cells are 38 metres wide.
_LEVELS = 10
_DIGITS = "0123456789abcdef"
#: A cell on a circle's edge is split if it has more rows than this, which is cheaper than reading.
_FEW_ROWS = 24
#: Metres by which a cell's bounds may be off.
_SLACK = 1.0

Vector = tuple[float, float, float]


def cell_terms(point: GeoPoint) -> str:
    """The terms of the cells that hold a point, between spaces."""
    side = 4**_LEVELS
    row, column = (min(int(d / 360 * side), side - 1) for d in (point.lat + 90, point.lon + 180))
    shifts = range(2 * _LEVELS - 2, -1, -2)
    path = "".join([_DIGITS[(row >> n & 3) * 4 + (column >> n & 3)] for n in shifts])
    return " ".join([f"{level}{path[: level + 1]}" for level in range(_LEVELS)])


def _vector(lat: float, lon: float) -> Vector:
    across = math.cos(lat * RADIANS)
    return (
        across * math.cos(lon * RADIANS),
        across * math.sin(lon * RADIANS),
        math.sin(lat * RADIANS),
    )


@lru_cache(maxsize=20_000)
def _disc(cell: str) -> tuple[float, float, float, float]:
    """A cell's centre as a unit vector, and the metres within which all of it lies."""
    south, west, size = -90.0, -180.0, 360.0
    for digit in cell[1:]:
        row, column = divmod(int(digit, 16), 4)
        size /= 4
        south, west = south + row * size, west + column * size
    # The North Pole's own cells reach beyond it.
    north = min(south + size, 90)
    widest = math.cos(min(abs(south), abs(north)) * RADIANS)
    reach = math.hypot(north - south, size * widest) / 2 * RADIANS * EARTH_RADIUS
    return *_vector((south + north) / 2, west + size / 2), reach + _SLACK


class Surroundings:
    """The cells and rows around one point, in one commit."""

    def __init__(
        self, searcher: tantivy.Searcher, compile: "QueryCompiler", column: str, origin: GeoPoint
    ) -> None:
        self._searcher = searcher
        self._compile = compile
        self._column = column
        self._columns = PointColumns.of(column)
        self._origin = origin
        self._vector = _vector(origin.lat, origin.lon)

    def circle(self, radius: float) -> list[tantivy.Query]:
        """Queries that together match exactly the rows within so many metres."""
        inside, edge, edge_rows = [], [], 0
        pending = [""]
        while pending:
            for cell, rows, least, most in self._parts(pending.pop()):
                if least > radius:
                    continue
                if most <= radius:
                    inside.append(cell)
                elif rows > _FEW_ROWS and len(cell) <= _LEVELS:
                    pending.append(cell)
                else:
                    edge.append(cell)
                    edge_rows += rows
        _, lats, lons = self._read(self._in_cells(edge), edge_rows)
        distance = self._origin.distance_to
        points = {point for point in zip(lats, lons, strict=True) if distance(*point) <= radius}
        exactly = In(self._column, tuple(point_text(*point) for point in points))
        return [self._in_cells(inside), self._compile(exactly)]

    def nearest(
        self, where: Condition, total: int, key: DistanceSort, count: int
    ) -> list[tuple[float, DocAddress]]:
        """The first `count` of a condition's `total` matches, with their distances.

        It reads the most promising cells, more each time, until no other can have a better row.
        """
        query, sign = self._compile(where), -1 if key.descending else 1
        budget = 2 * count + _FEW_ROWS
        if total <= 2 * budget:
            return sorted(self._measured(query, total), key=lambda hit: sign * hit[0])[:count]
        inner, outer = self._ring(where)
        best: list[tuple[float, DocAddress]] = []
        heap, last = [(-math.inf, "", math.inf)], math.inf
        while True:
            cells, rows = [], 0.0
            while heap and rows < budget and heap[0][0] <= last:
                _, cell, size = heapq.heappop(heap)
                if size <= budget // 3 or len(cell) > _LEVELS:
                    cells.append(cell)
                    rows += size
                    continue
                for part, size, least, most in self._parts(cell):
                    if most >= inner and least <= outer:
                        heapq.heappush(heap, (-most if key.descending else least, part, size))
            if not cells:
                return best
            both = [(Occur.Must, self._in_cells(cells)), (Occur.Must, query)]
            best += self._measured(tantivy.Query.boolean_query(both), int(rows))
            best.sort(key=itemgetter(0), reverse=key.descending)
            del best[count:]
            last = sign * best[-1][0] if len(best) == count else math.inf
            budget *= 3

    def _ring(self, where: Condition) -> tuple[float, float]:
        """The distances outside which the condition has no match, as after a cursor."""
        inner, outer = 0.0, math.inf
        for part in where.parts if isinstance(where, And) else (where,):
            leaf = part.part if isinstance(part, Not) else part
            if isinstance(leaf, Near) and (leaf.field, leaf.origin) == (self._column, self._origin):
                if leaf is part:
                    outer = min(outer, leaf.radius)
                else:
                    inner = max(inner, leaf.radius)
        return inner, outer

    def _parts(self, cell: str) -> Iterator[tuple[str, int, float, float]]:
        """The cells in this one that have rows: how many, and their least and greatest distance."""
        prefix = f"{len(cell) - 1}{cell[1:]}" if cell else "0"
        x, y, z = self._vector
        for part, rows in self._searcher.terms_with_prefix(self._columns.place, prefix):
            part_x, part_y, part_z, reach = _disc(part)
            cosine = (x * part_x + y * part_y + z * part_z) * (1 - 1e-15)  # never beyond 1
            away = math.acos(cosine) * EARTH_RADIUS
            yield part, rows, away - reach, away + reach

    def _in_cells(self, cells: list[str]) -> tantivy.Query:
        return self._compile.one_of(self._columns.place, cells)

    def _measured(self, query: tantivy.Query, most: int) -> list[tuple[float, DocAddress]]:
        addresses, lats, lons = self._read(query, most)
        return [*zip(map(self._origin.distance_to, lats, lons), addresses, strict=True)]

    def _read(
        self, query: tantivy.Query, most: int
    ) -> tuple[list[DocAddress], list[float], list[float]]:
        """Up to `most` matches that have a point, with their latitudes and longitudes."""
        hits = self._searcher.search(query, most, False, self._columns.lat).hits if most else []
        addresses = [address for lat, address in hits if lat is not None]
        lats: Any = [lat for lat, _ in hits if lat is not None]
        lons: Any = self._searcher.fast_field_values(self._columns.lon, addresses) if lats else []
        return addresses, lats, lons
