"""Aggregations that give numbers: min, max, sum, avg, stats, value_count and cardinality."""

import math
from fractions import Fraction
from functools import reduce
from typing import Any

from typing_extensions import assert_never

from nefertari.query import Range, all_of
from nefertari.search._aggregations._base import Aggregation
from nefertari.search._aggregations._options import AggregationOptions
from nefertari.search._aggregations._running import (
    AggregationRun,
    AggregationTarget,
    Bucket,
    Job,
    Json,
    fetch_groups,
    gather,
)
from nefertari.search._aggregations._source import (
    EXACT_DOUBLES,
    FLOAT_DIGITS,
    NUMBERS,
    TIMES,
    Exact,
    ValuesSource,
)
from nefertari.search._aggregations._time_format import TimeFormat
from nefertari.search._contract import AggregationSpec, Stats
from nefertari.search._layout import ColumnType
from nefertari.search._layout_values import Arithmetic, Category


class ValueCount(Aggregation):
    """`value_count`: the number of values."""

    numbers: tuple[str, ...] = ("value",)

    def __init__(self, source: ValuesSource, options: AggregationOptions) -> None:
        self.source = source

    def measure(self, target: AggregationTarget) -> str | None:
        indexed = self.source.indexed_field(target)
        return indexed and (indexed.number or indexed.value)

    def stats(self, bucket: Bucket) -> Stats:
        columns = ((part, self.measure(target)) for target, part in bucket.items())
        return reduce(Stats.plus, (part.stats[name] for part, name in columns if name), Stats())

    def run(self, run: AggregationRun, bucket: Bucket) -> Job[Json]:
        yield from ()
        return {"value": self.stats(bucket).size}


class StatsAggregation(ValueCount):
    """`stats`. Its subclasses give one of its numbers as `value`."""

    supported_types = ((*NUMBERS, *TIMES, Category.BOOLEAN), "a number or a date")
    numbers: tuple[str, ...] = ("count", "min", "max", "avg", "sum")
    #: The names in the result, each with the number that it holds.
    outputs = {name: name for name in numbers}

    def __init__(self, source: ValuesSource, options: AggregationOptions) -> None:
        self.source = source
        self.time_format = TimeFormat(source, options) if source.category in TIMES else None
        self.missing_value = None if source.many else options.get("missing", source.read_bound)
        if self.missing_value is not None and not -(10**308) < self.missing_value < 10**308:
            raise options.error("missing", "is out of range")

    def run(self, run: AggregationRun, bucket: Bucket) -> Job[Json]:
        stats = self.stats(bucket)
        lacking = sum(part.rows for part in bucket.values()) - stats.size
        substitutes = [self.missing_value] if self.missing_value is not None and lacking else []
        size = stats.size + lacking * len(substitutes)
        total = stats.sum + sum(float(value) * lacking for value in substitutes)
        ends = [end for end in ("min", "max") if end in self.outputs.values()]
        found = yield from gather(self._extreme_candidates(bucket, stats, end) for end in ends)
        values: dict[str, Any] = {
            "sum": total if math.isfinite(total) else None,
            "avg": total / size if size and math.isfinite(total) else None,
        }
        for end, own in zip(ends, found, strict=True):
            values[end] = (min if end == "min" else max)([*own, *substitutes], default=None)
        result: Json = {}
        for name, number in self.outputs.items():
            result |= {name: size} if number == "count" else self._show(run, name, values[number])
        return result

    def _show(self, run: AggregationRun, name: str, value: Exact | float | None) -> Json:
        if value is None:
            return {name: None}
        is_rounded = isinstance(value, float)
        shown: Json = {
            name: value / self.source.unit if is_rounded else self.source.as_double(Fraction(value))
        }
        if self.time_format and self.outputs[name] != "sum":
            shown[f"{name}_as_string"] = self.time_format.text(round(value), run.iso)
        return shown

    def _extreme_candidates(self, bucket: Bucket, stats: Stats, end: str) -> Job[list[Exact]]:
        """Exact values, among which is the lowest or the highest. Stats only have doubles."""
        double = getattr(stats, end)
        if not stats.size:
            return []
        if self._is_exact(double):
            return [Fraction(repr(double))]
        specs = {}
        for target, part in bucket.items():
            if (indexed := self.source.indexed_field(target)) and indexed.number:
                is_double = target.layout.columns[indexed.number].type is ColumnType.DOUBLE
                bound = double if is_double else _integer_past(double, upwards=end == "min")
                near = Range(indexed.number, *((None, bound) if end == "min" else (bound, None)))
                specs[target] = AggregationSpec(all_of([part.where, near]), indexed.value)
        found = yield from fetch_groups(specs)
        return [self.source.exact(group.key) for groups in found.values() for group in groups]

    def _is_exact(self, double: float) -> bool:
        assert self.source.arithmetic is not None
        match self.source.arithmetic:
            case Arithmetic.INTEGER:
                return abs(double) < EXACT_DOUBLES
            case Arithmetic.FLOAT:
                return True
            case Arithmetic.DECIMAL:
                paths = self.source.paths.values()
                scales = [path.field.scalar.options.get("scale") for path in paths]
                return all(s is not None and abs(double) < 10 ** (FLOAT_DIGITS - s) for s in scales)
            case _:
                assert_never(self.source.arithmetic)


def _integer_past(double: float, upwards: bool) -> int:
    """A bound that takes in every 64-bit integer that rounds to this double."""
    beyond = int(math.nextafter(double, math.inf if upwards else -math.inf))
    return max(-(2**63), min(beyond, 2**63 - 1))


def single_value(number: str) -> type[StatsAggregation]:
    """The class of `min`, `max`, `sum` or `avg`."""
    return type(
        number.title(), (StatsAggregation,), {"numbers": ("value",), "outputs": {"value": number}}
    )


class Cardinality(Aggregation):
    """`cardinality`: the exact number of distinct values."""

    numbers = ("value",)

    def __init__(self, source: ValuesSource, options: AggregationOptions) -> None:
        self.source = source
        options.count("precision_threshold", 0)  # the count is exact whatever it says

    def run(self, run: AggregationRun, bucket: Bucket) -> Job[Json]:
        found = yield from fetch_groups(
            {
                target: AggregationSpec(part.where, indexed.value)
                for target, part in bucket.items()
                if (indexed := self.source.indexed_field(target))
            }
        )
        return {"value": len({group.key for groups in found.values() for group in groups})}
