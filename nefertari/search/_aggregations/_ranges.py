"""The `range` and `date_range` aggregations: a bucket for each range that the client names."""

import math
from decimal import Decimal
from typing import Any, NamedTuple

from nefertari._core import json_codec
from nefertari.query import NOTHING, Condition
from nefertari.search._aggregations._base import Aggregation, Children, Needs
from nefertari.search._aggregations._moments import Moments
from nefertari.search._aggregations._options import Options, numbered
from nefertari.search._aggregations._running import Bucket, Job, Json, Run, Target, together
from nefertari.search._aggregations._source import DATES, NUMBERS, TIMES, Exact, Source


class _Span(NamedTuple):
    lower: Exact | None
    upper: Exact | None
    key: str | None


class Ranges(Aggregation):
    needs: Needs = ((*NUMBERS, *TIMES), "a number or a date")

    def __init__(self, source: Source, options: Options, children: Children) -> None:
        self.source = source
        self.children = children
        self.moments = Moments(source, options) if source.kind in TIMES else None
        self.is_keyed = options.flag("keyed")
        self.spans = sorted(map(self._span, _listed_ranges(options)), key=_position)

    def _span(self, options: Options) -> _Span:
        lower, upper = (options.get(end, self.source.read_bound) for end in ("from", "to"))
        span = _Span(lower, upper, options.get("key", str))
        options.finish()
        return span

    def run(self, run: Run, bucket: Bucket) -> Job[Json]:
        run.spend(len(self.spans))
        described = yield from together(self._describe(run, bucket, span) for span in self.spans)
        if self.is_keyed:
            return {"buckets": {each.pop("key"): each for each in described}}
        return {"buckets": described}

    def _describe(self, run: Run, bucket: Bucket, span: _Span) -> Job[Json]:
        def within(target: Target) -> Condition:
            place = self.source.place(target)
            return self.source.within(place, span.lower, span.upper) if place else NOTHING

        ends: Json = {}
        labels = {"from": "*", "to": "*"}
        for name, end in (("from", span.lower), ("to", span.upper)):
            if end is None:
                continue
            ends[name] = self.source.as_double(end)
            if self.moments:
                labels[name] = ends[f"{name}_as_string"] = self.moments.text(int(end), run.iso)
            else:
                labels[name] = _as_java_prints(ends[name])
        key = "-".join(labels.values()) if span.key is None else span.key
        inside = yield from self.children.narrow(bucket, within)
        return (yield from self.children.describe(run, {"key": key, **ends}, inside))


class DateRanges(Ranges):
    needs = (DATES, "a date")


def _listed_ranges(options: Options) -> list[Options]:
    """`ranges.0.to=5&ranges.1.from=5`, a JSON array, or one range without a number."""
    parameter, given = f"{options.parameter}.ranges", options.raw("ranges")
    if isinstance(given, str):
        try:
            given = json_codec.loads(given)
        except (ValueError, RecursionError):
            given = None
    if not given:
        raise options.refusal("ranges", "needs ranges, as in ranges.0.to=5&ranges.1.from=5")
    if (items := numbered(given)) is None:
        return [Options(parameter, given)]
    return [Options(f"{parameter}.{position}", item) for position, item in items]


def _position(span: _Span) -> tuple[Any, Any]:
    lower, upper, _ = span
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _as_java_prints(number: float | Decimal) -> str:
    """Elasticsearch's default keys spell their bounds so: 100.0, but 1.0E7."""
    exact = Decimal(str(number))
    if not exact or -3 <= exact.adjusted() < 7:
        text = json_codec.format_decimal(exact)
        return text if "." in text else f"{text}.0"
    digits = "".join(map(str, exact.as_tuple().digits)).rstrip("0")
    return f"{'-' if exact < 0 else ''}{digits[0]}.{digits[1:] or 0}E{exact.adjusted()}"
