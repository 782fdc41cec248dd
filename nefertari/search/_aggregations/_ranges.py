"""The `range` and `date_range` aggregations: a bucket for each range that the client names."""

import math
from decimal import Decimal
from typing import Any, NamedTuple

from nefertari._core import json_codec
from nefertari.query import NOTHING, Condition
from nefertari.search._aggregations._base import Aggregation, SubAggregations, SupportedTypes
from nefertari.search._aggregations._options import AggregationOptions, numbered
from nefertari.search._aggregations._running import (
    AggregationRun,
    AggregationTarget,
    Bucket,
    Job,
    Json,
    gather,
)
from nefertari.search._aggregations._source import DATES, NUMBERS, TIMES, Exact, ValuesSource
from nefertari.search._aggregations._time_format import TimeFormat


class _RangeBucket(NamedTuple):
    lower: Exact | None
    upper: Exact | None
    key: str | None


class Ranges(Aggregation):
    """`range`: each bucket includes its `from` and leaves out its `to`."""

    supported_types: SupportedTypes = ((*NUMBERS, *TIMES), "a number or a date")

    def __init__(
        self, source: ValuesSource, options: AggregationOptions, children: SubAggregations
    ) -> None:
        self.source = source
        self.children = children
        self.time_format = TimeFormat(source, options) if source.category in TIMES else None
        self.is_keyed = options.flag("keyed")
        self.spans = sorted(map(self._span, _listed_ranges(options)), key=_position)

    def _span(self, options: AggregationOptions) -> _RangeBucket:
        lower, upper = (options.get(end, self.source.read_bound) for end in ("from", "to"))
        span = _RangeBucket(lower, upper, options.get("key", str))
        options.finish()
        return span

    def run(self, run: AggregationRun, bucket: Bucket) -> Job[Json]:
        run.count_buckets(len(self.spans))
        described = yield from gather(self._describe(run, bucket, span) for span in self.spans)
        if self.is_keyed:
            return {"buckets": {each.pop("key"): each for each in described}}
        return {"buckets": described}

    def _describe(self, run: AggregationRun, bucket: Bucket, span: _RangeBucket) -> Job[Json]:
        def within(target: AggregationTarget) -> Condition:
            indexed = self.source.indexed_field(target)
            return self.source.within(indexed, span.lower, span.upper) if indexed else NOTHING

        ends: Json = {}
        labels = {"from": "*", "to": "*"}
        for name, end in (("from", span.lower), ("to", span.upper)):
            if end is None:
                continue
            ends[name] = self.source.as_double(end)
            if self.time_format:
                labels[name] = ends[f"{name}_as_string"] = self.time_format.text(int(end), run.iso)
            else:
                labels[name] = _java_double_text(ends[name])
        key = "-".join(labels.values()) if span.key is None else span.key
        inside = yield from self.children.narrow(bucket, within)
        return (yield from self.children.describe(run, {"key": key, **ends}, inside))


class DateRanges(Ranges):
    """`date_range`."""

    supported_types = (DATES, "a date")


def _listed_ranges(options: AggregationOptions) -> list[AggregationOptions]:
    """`ranges.0.to=5&ranges.1.from=5`, a JSON array, or one range without a number."""
    parameter, given = f"{options.parameter}.ranges", options.raw("ranges")
    if isinstance(given, str):
        try:
            given = json_codec.loads(given)
        except (ValueError, RecursionError):
            given = None
    if not given:
        raise options.error("ranges", "needs ranges, as in ranges.0.to=5&ranges.1.from=5")
    if (items := numbered(given)) is None:
        return [AggregationOptions(parameter, given)]
    return [AggregationOptions(f"{parameter}.{position}", item) for position, item in items]


def _position(span: _RangeBucket) -> tuple[Any, Any]:
    lower, upper, _ = span
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _java_double_text(number: float | Decimal) -> str:
    """Elasticsearch's default keys spell their bounds so: 100.0, but 1.0E7."""
    exact = Decimal(str(number))
    if not exact or -3 <= exact.adjusted() < 7:
        text = json_codec.format_decimal(exact)
        return text if "." in text else f"{text}.0"
    digits = "".join(map(str, exact.as_tuple().digits)).rstrip("0")
    return f"{'-' if exact < 0 else ''}{digits[0]}.{digits[1:] or 0}E{exact.adjusted()}"
