"""The `histogram` and `date_histogram` aggregations."""

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import partial, reduce
from itertools import pairwise
from typing import Any

from nefertari.fields import Kind
from nefertari.query import NOTHING, Condition, all_of
from nefertari.search._aggregations import _grids
from nefertari.search._aggregations._base import Aggregation, Children, Needs, Order
from nefertari.search._aggregations._moments import Moments
from nefertari.search._aggregations._options import Options, number
from nefertari.search._aggregations._running import (
    Bucket,
    Job,
    Json,
    Run,
    Target,
    ask,
    count,
    in_waves,
    part_of,
    rows_in,
    together,
)
from nefertari.search._aggregations._source import DATES, EXACT_DOUBLES, NUMBERS, Exact, Source
from nefertari.search._contract import Group, Stats, Tally
from nefertari.search._layout import Place

#: With more edges than this for each row, grouping by value is less work.
_EDGES_PER_ROW = 4
_INTERVALS = {
    "calendar_interval": _grids.calendar_interval,
    "fixed_interval": _grids.fixed_interval,
    "interval": _grids.any_interval,
}


class Histogram(Aggregation):
    needs: Needs = (NUMBERS, "a number")

    def __init__(self, source: Source, options: Options, children: Children) -> None:
        self.source = source
        self.children = children
        self.grid = self.read_grid(options)
        self.order = Order(options, children, {"_key": "asc"})
        self.fewest_rows = options.count("min_doc_count", 0)
        self.is_keyed = options.flag("keyed")
        bounds = Options(
            f"{options.parameter}.extended_bounds", options.raw("extended_bounds") or {}
        )
        ends = [bounds.get(end, source.read_bound) for end in ("min", "max")]
        bounds.finish()
        #: Positions that are listed even beyond the rows' values.
        self.reaches = [self.grid.position(end) for end in ends if end is not None]

    def read_grid(self, options: Options) -> _grids.Grid:
        width, origin = options.require("interval", number), options.get("offset", number) or 0
        if width <= 0:
            raise options.refusal("interval", "must be above 0")
        return _grids.Even(width * self.source.unit, origin * self.source.unit)

    def heading(self, run: Run, edge: Exact) -> Json:
        return {"key": self.source.as_double(edge)}

    def run(self, run: Run, bucket: Bucket) -> Job[Json]:
        buckets = yield from self._occupied(run, bucket)
        rows = {position: rows_in(found) for position, found in buckets.items()}
        if self.fewest_rows:
            rows = {position: n for position, n in rows.items() if n >= self.fewest_rows}
            run.spend(len(rows))
        elif ends := [*rows, *self.reaches]:
            run.spend(max(ends) - min(ends) + 1)
            rows = {position: rows.get(position, 0) for position in range(min(ends), max(ends) + 1)}
        positions = yield from self.order.sort(run, rows, lambda at: buckets.get(at, {}))
        described = yield from in_waves(
            self.children.describe(run, self.heading(run, self.grid.edge(at)), buckets.get(at, {}))
            for at in positions
        )
        if self.is_keyed:
            return {"buckets": {str(b.get("key_as_string", b["key"])): b for b in described}}
        return {"buckets": described}

    def _occupied(self, run: Run, bucket: Bucket) -> Job[dict[int, Bucket]]:
        """The buckets that have rows, by position."""
        places = {target: place for target in bucket if (place := self.source.place(target))}
        edges, first = yield from self._edges(run, bucket, places)
        tallies = {
            target: Tally(bucket[target].where, place.value, edges, self.children.measures(target))
            for target, place in places.items()
        }
        found = yield from ask(tallies)
        binned = {
            target: {first + group.key: group for group in groups} if edges else self._bin(groups)
            for target, groups in found.items()
        }
        positions = list({position for groups in binned.values() for position in groups})
        if len(positions) > run.buckets_left and (self.source.many or self.fewest_rows <= 1):
            raise run.too_many_buckets()
        if self.source.many:
            # A row with two values in one bucket counts once there.
            recounted = yield from together(
                self.children.narrow(bucket, partial(self._within, at)) for at in positions
            )
            return dict(zip(positions, recounted, strict=True))
        buckets: dict[int, Bucket] = {position: {} for position in positions}
        for target, groups in binned.items():
            for position, group in groups.items():
                where = all_of([bucket[target].where, self._within(position, target)])
                buckets[position][target] = part_of(where, group, tallies[target].measures)
        return buckets

    def _within(self, position: int, target: Target) -> Condition:
        if (place := self.source.place(target)) is None:
            return NOTHING
        return self.source.within(place, self.grid.edge(position), self.grid.edge(position + 1))

    def _bin(self, by_value: Iterable[Group]) -> dict[int, Group]:
        bins: dict[int, Group] = {}
        for group in by_value:
            position = self.grid.position(self.source.exact(group.key))
            bins[position] = bins[position].plus(group) if position in bins else group
        return bins

    def _edges(
        self, run: Run, bucket: Bucket, places: dict[Target, Place]
    ) -> Job[tuple[tuple[Any, ...] | None, int]]:
        """Edges around all the values and the first one's position, if an index can use them."""
        columns = {target: place.number or place.value for target, place in places.items()}
        measured = yield from count(
            {t: Tally(bucket[t].where, measures=(column,)) for t, column in columns.items()}
        )
        parts = (part.stats[columns[target]] for target, part in measured.items())
        size, _, lowest, highest = reduce(Stats.plus, parts, Stats())
        if lowest is None or highest is None:
            return None, 0
        # The true ends may lie a little inside these doubles.
        inner = math.nextafter(lowest, highest), math.nextafter(highest, lowest)
        first, last = (self.grid.position(Fraction(end)) for end in inner)
        if not self.fewest_rows and last - first > run.buckets_left:
            raise run.too_many_buckets()
        is_rounded = self.source.kind is not Kind.FLOAT and max(-lowest, highest) >= EXACT_DOUBLES
        if self.source.many or self.source.kind is Kind.DECIMAL or is_rounded:
            return None, 0
        first, last = (self.grid.position(Fraction(repr(end))) for end in (lowest, highest))
        if last - first > min(run.buckets_left, size * _EDGES_PER_ROW):
            return None, 0
        edges = tuple(self.source.threshold(self.grid.edge(at)) for at in range(first, last + 2))
        limit = math.inf if self.source.kind is Kind.FLOAT else EXACT_DOUBLES
        is_usable = all(-limit < lower < upper < limit for lower, upper in pairwise(edges))
        return (edges, first) if is_usable else (None, 0)


class DateHistogram(Histogram):
    needs = (DATES, "a date")

    def read_grid(self, options: Options) -> _grids.Grid:
        self.moments = Moments(self.source, options, is_zoned=True)
        grids = [grid for name, read in _INTERVALS.items() if (grid := options.get(name, read))]
        if len(grids) != 1:
            raise options.refusal("calendar_interval", "give either this or fixed_interval")
        offset = options.get("offset", _grids.duration) or 0
        return _grids.localised(grids[0], self.moments, offset)

    def heading(self, run: Run, edge: Exact) -> Json:
        text = self.moments.text(int(edge), run.iso)
        return {"key_as_string": text, "key": self.source.as_key(edge)}
