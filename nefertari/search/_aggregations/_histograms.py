"""The `histogram` and `date_histogram` aggregations."""

import datetime as dt
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from fractions import Fraction
from functools import partial, reduce
from itertools import pairwise
from typing import Any

from nefertari.fields._base import Invalid, shown
from nefertari.query import NOTHING, Condition, all_of
from nefertari.search._aggregations._base import (
    Aggregation,
    BucketOrder,
    SubAggregations,
    SupportedTypes,
)
from nefertari.search._aggregations._options import AggregationOptions, number
from nefertari.search._aggregations._running import (
    AggregationRun,
    AggregationTarget,
    Bucket,
    Job,
    Json,
    count,
    fetch_groups,
    gather,
    gather_in_batches,
    rows_in,
    rows_of_group,
)
from nefertari.search._aggregations._source import (
    DATES,
    EXACT_DOUBLES,
    NUMBERS,
    Exact,
    ValuesSource,
)
from nefertari.search._aggregations._time_format import DAY, EPOCH, TimeFormat
from nefertari.search._contract import AggregationSpec, Group, Stats
from nefertari.search._layout import IndexedField
from nefertari.search._layout_values import Arithmetic

_HOUR = DAY // 24
_LENGTHS = {"ms": 1000, "s": _HOUR // 3600, "m": _HOUR // 60, "h": _HOUR, "d": DAY, "w": 7 * DAY}
_DURATION = re.compile(r"([-+ ]?)(\d{1,9}(?:\.\d{1,6})?)(ms|s|m|h|d|w)", re.ASCII)
#: The calendar repeats after 400 years.
_CYCLE_MONTHS, _CYCLE_DAYS = 4800, 146_097
#: 2020-01-01, when every zone was some quarter hours from UTC.
_REFERENCE_DATE = 18_262 * DAY


class Grid(ABC):
    """The edges of a histogram's buckets. Bucket n holds `edge(n) <= value < edge(n + 1)`."""

    @abstractmethod
    def edge(self, position: int) -> Exact: ...

    @abstractmethod
    def position(self, value: Exact) -> int: ...


class FixedGrid(Grid):
    """Edges at equal distances."""

    def __init__(self, width: Exact, origin: Exact = 0) -> None:
        self.width = width
        self.origin = origin

    def edge(self, position: int) -> Exact:
        return self.origin + position * self.width

    def position(self, value: Exact) -> int:
        return (value - self.origin) // self.width


class _MonthGrid(Grid):
    def __init__(self, months: int) -> None:
        self._months = months

    def edge(self, position: int) -> int:
        cycles, month = divmod(position * self._months, _CYCLE_MONTHS)
        first = dt.datetime(EPOCH.year + month // 12, month % 12 + 1, 1)
        return (cycles * _CYCLE_DAYS + (first - EPOCH).days) * DAY

    def position(self, value: Exact) -> int:
        cycles, days = divmod(value // DAY, _CYCLE_DAYS)
        day = EPOCH + dt.timedelta(days)
        month = cycles * _CYCLE_MONTHS + (day.year - EPOCH.year) * 12 + day.month - 1
        return month // self._months


class _ZonedGrid(Grid):
    """A grid laid on a zone's wall clock, and then moved by an offset."""

    def __init__(self, grid: Grid, time_format: TimeFormat, offset: int) -> None:
        self._grid = grid
        self._time_format = time_format
        self._offset = offset

    def edge(self, position: int) -> int:
        return self._time_format.to_utc(int(self._grid.edge(position))) + self._offset

    def position(self, value: Exact) -> int:
        moved = int(value) - self._offset
        position = self._grid.position(moved + self._time_format.offset_at(moved))
        # When clocks change, the wall clock can name a neighbour.
        while self.edge(position) > value:
            position -= 1
        while self.edge(position + 1) <= value:
            position += 1
        return position


_CALENDAR: dict[tuple[str, str], Grid] = {
    ("second", "1s"): FixedGrid(_LENGTHS["s"]),
    ("minute", "1m"): FixedGrid(_LENGTHS["m"]),
    ("hour", "1h"): FixedGrid(_HOUR),
    ("day", "1d"): FixedGrid(DAY),
    ("week", "1w"): FixedGrid(7 * DAY, origin=4 * DAY),  # 1970 began on a Thursday
    ("month", "1M"): _MonthGrid(1),
    ("quarter", "1q"): _MonthGrid(3),
    ("year", "1y"): _MonthGrid(12),
}


def calendar_interval(given: Any) -> Grid:
    for names, grid in _CALENDAR.items():
        if given in names:
            return grid
    raise Invalid(f"{shown(given)} is not one of: {', '.join(name for name, _ in _CALENDAR)}")


def fixed_interval(given: Any) -> Grid:
    if (width := duration(given)) < _LENGTHS["ms"]:
        raise Invalid("must be at least 1ms")
    return FixedGrid(width)


def any_interval(given: Any) -> Grid:
    """`interval`, which older Elasticsearch had in place of the other two."""
    is_fixed = _DURATION.fullmatch(str(given)) and all(given not in names for names in _CALENDAR)
    return fixed_interval(given) if is_fixed else calendar_interval(given)


def duration(given: Any) -> int:
    if not (match := _DURATION.fullmatch(str(given))):
        raise Invalid(f"{shown(given)} is not a length like 90m; units: {', '.join(_LENGTHS)}")
    length = int(Fraction(match[2]) * _LENGTHS[match[3]])
    return -length if match[1] == "-" else length


def zoned_grid(grid: Grid, time_format: TimeFormat, offset: int) -> Grid:
    if isinstance(grid, FixedGrid) and (time_format.zone is None or grid.width <= _HOUR):
        # Short buckets keep their length, so the hour that a change of clocks repeats comes twice.
        return FixedGrid(grid.width, grid.origin + offset - time_format.offset_at(_REFERENCE_DATE))
    return _ZonedGrid(grid, time_format, offset)


#: With more edges than this for each row, grouping by value is less work.
_EDGES_PER_ROW = 4
_INTERVALS = {
    "calendar_interval": calendar_interval,
    "fixed_interval": fixed_interval,
    "interval": any_interval,
}


class Histogram(Aggregation):
    """`histogram`: buckets of one width."""

    supported_types: SupportedTypes = (NUMBERS, "a number")

    def __init__(
        self, source: ValuesSource, options: AggregationOptions, children: SubAggregations
    ) -> None:
        self.source = source
        self.children = children
        self.grid = self.read_grid(options)
        self.order = BucketOrder(options, children, {"_key": "asc"})
        self.min_doc_count = options.count("min_doc_count", 0)
        self.is_keyed = options.flag("keyed")
        bounds = AggregationOptions(
            f"{options.parameter}.extended_bounds", options.raw("extended_bounds") or {}
        )
        ends = [bounds.get(end, source.read_bound) for end in ("min", "max")]
        bounds.finish()
        #: Positions that are listed even beyond the rows' values.
        self.extended_bounds = [self.grid.position(end) for end in ends if end is not None]

    def read_grid(self, options: AggregationOptions) -> Grid:
        width, origin = options.require("interval", number), options.get("offset", number) or 0
        if width <= 0:
            raise options.error("interval", "must be above 0")
        return FixedGrid(width * self.source.unit, origin * self.source.unit)

    def key_fields(self, run: AggregationRun, edge: Exact) -> Json:
        return {"key": self.source.as_double(edge)}

    def run(self, run: AggregationRun, bucket: Bucket) -> Job[Json]:
        buckets = yield from self._nonempty_buckets(run, bucket)
        rows = {position: rows_in(found) for position, found in buckets.items()}
        if self.min_doc_count:
            rows = {position: n for position, n in rows.items() if n >= self.min_doc_count}
            run.count_buckets(len(rows))
        elif ends := [*rows, *self.extended_bounds]:
            run.count_buckets(max(ends) - min(ends) + 1)
            rows = {position: rows.get(position, 0) for position in range(min(ends), max(ends) + 1)}
        positions = yield from self.order.sort(run, rows, lambda at: buckets.get(at, {}))
        described = yield from gather_in_batches(
            self.children.describe(
                run, self.key_fields(run, self.grid.edge(at)), buckets.get(at, {})
            )
            for at in positions
        )
        if self.is_keyed:
            return {"buckets": {str(b.get("key_as_string", b["key"])): b for b in described}}
        return {"buckets": described}

    def _nonempty_buckets(self, run: AggregationRun, bucket: Bucket) -> Job[dict[int, Bucket]]:
        """The buckets that have rows, by position."""
        fields = {
            target: indexed for target in bucket if (indexed := self.source.indexed_field(target))
        }
        edges, first = yield from self._edges(run, bucket, fields)
        specs = {
            target: AggregationSpec(
                bucket[target].where, indexed.value, edges, self.children.measures(target)
            )
            for target, indexed in fields.items()
        }
        found = yield from fetch_groups(specs)
        binned = {
            target: {first + group.key: group for group in groups} if edges else self._bin(groups)
            for target, groups in found.items()
        }
        positions = list({position for groups in binned.values() for position in groups})
        if len(positions) > run.buckets_left and (self.source.many or self.min_doc_count <= 1):
            raise run.too_many_buckets()
        if self.source.many:
            # A row with two values in one bucket counts once there.
            recounted = yield from gather(
                self.children.narrow(bucket, partial(self._within, at)) for at in positions
            )
            return dict(zip(positions, recounted, strict=True))
        buckets: dict[int, Bucket] = {position: {} for position in positions}
        for target, groups in binned.items():
            for position, group in groups.items():
                where = all_of([bucket[target].where, self._within(position, target)])
                buckets[position][target] = rows_of_group(where, group, specs[target].measures)
        return buckets

    def _within(self, position: int, target: AggregationTarget) -> Condition:
        if (indexed := self.source.indexed_field(target)) is None:
            return NOTHING
        return self.source.within(indexed, self.grid.edge(position), self.grid.edge(position + 1))

    def _bin(self, by_value: Iterable[Group]) -> dict[int, Group]:
        bins: dict[int, Group] = {}
        for group in by_value:
            position = self.grid.position(self.source.exact(group.key))
            bins[position] = bins[position].plus(group) if position in bins else group
        return bins

    def _edges(
        self, run: AggregationRun, bucket: Bucket, fields: dict[AggregationTarget, IndexedField]
    ) -> Job[tuple[tuple[Any, ...] | None, int]]:
        """Edges around all the values and the first one's position, if an index can use them."""
        columns = {target: indexed.number or indexed.value for target, indexed in fields.items()}
        measured = yield from count(
            {
                t: AggregationSpec(bucket[t].where, measures=(column,))
                for t, column in columns.items()
            }
        )
        parts = (part.stats[columns[target]] for target, part in measured.items())
        size, _, lowest, highest = reduce(Stats.plus, parts, Stats())
        if lowest is None or highest is None:
            return None, 0
        # The true ends may lie a little inside these doubles.
        inner = math.nextafter(lowest, highest), math.nextafter(highest, lowest)
        first, last = (self.grid.position(Fraction(end)) for end in inner)
        if not self.min_doc_count and last - first > run.buckets_left:
            raise run.too_many_buckets()
        is_rounded = (
            self.source.arithmetic is not Arithmetic.FLOAT
            and max(-lowest, highest) >= EXACT_DOUBLES
        )
        if self.source.many or self.source.arithmetic is Arithmetic.DECIMAL or is_rounded:
            return None, 0
        first, last = (self.grid.position(Fraction(repr(end))) for end in (lowest, highest))
        if last - first > min(run.buckets_left, size * _EDGES_PER_ROW):
            return None, 0
        edges = tuple(self.source.threshold(self.grid.edge(at)) for at in range(first, last + 2))
        limit = math.inf if self.source.arithmetic is Arithmetic.FLOAT else EXACT_DOUBLES
        is_usable = all(-limit < lower < upper < limit for lower, upper in pairwise(edges))
        return (edges, first) if is_usable else (None, 0)


class DateHistogram(Histogram):
    """`date_histogram`: buckets of a calendar unit or a fixed length, in a time zone."""

    supported_types = (DATES, "a date")

    def read_grid(self, options: AggregationOptions) -> Grid:
        self.time_format = TimeFormat(self.source, options)
        grids = [grid for name, read in _INTERVALS.items() if (grid := options.get(name, read))]
        if len(grids) != 1:
            raise options.error("calendar_interval", "give either this or fixed_interval")
        offset = options.get("offset", duration) or 0
        return zoned_grid(grids[0], self.time_format, offset)

    def key_fields(self, run: AggregationRun, edge: Exact) -> Json:
        text = self.time_format.text(int(edge), run.iso)
        return {"key_as_string": text, "key": self.source.as_key(edge)}
