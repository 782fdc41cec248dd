"""A request's aggregations: checked against the models and the caller, then run."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nefertari import errors
from nefertari.fields._base import shown
from nefertari.query import EVERYTHING, Condition
from nefertari.query._dates import UTC, DateParser, time_zone
from nefertari.query._limits import MAX_PATTERN_COST
from nefertari.query._names import Permit, find_path, is_readable
from nefertari.schema import Path, Schema
from nefertari.search._aggregations import _metrics
from nefertari.search._aggregations._base import Aggregation, MissingAggregation, SubAggregations
from nefertari.search._aggregations._histograms import DateHistogram, Histogram
from nefertari.search._aggregations._options import AggregationOptions, BadOption
from nefertari.search._aggregations._ranges import DateRanges, Ranges
from nefertari.search._aggregations._running import (
    AggregationRun,
    AggregationTarget,
    Bucket,
    BucketRows,
    Job,
    Json,
)
from nefertari.search._aggregations._source import DATES, ValuesSource
from nefertari.search._aggregations._terms import Terms, TypeTerms
from nefertari.search._contract import Index
from nefertari.search._layout import IndexLayout

_BUCKETS: dict[str, Any] = {
    "terms": Terms,
    "range": Ranges,
    "date_range": DateRanges,
    "histogram": Histogram,
    "date_histogram": DateHistogram,
    "missing": MissingAggregation,
}
_METRICS: dict[str, Any] = {
    **{number: _metrics.single_value(number) for number in ("min", "max", "sum", "avg")},
    "stats": _metrics.StatsAggregation,
    "value_count": _metrics.ValueCount,
    "cardinality": _metrics.Cardinality,
}
_KINDS = {**_BUCKETS, **_METRICS}
_NESTING = ("aggs", "aggregations")
#: A bucket's own members, which an aggregation inside it would overwrite.
_RESERVED = ("key", "key_as_string", "doc_count", "from", "from_as_string", "to", "to_as_string")
_MAX_AGGREGATIONS = 100


class Aggregations(NamedTuple):
    """A request's parsed aggregations."""

    top: SubAggregations
    #: Each model's fields that are read, with the kind of aggregation that reads them.
    paths: dict[Schema, list[tuple[str, Path]]]
    max_buckets: int
    #: The `time_zone` option, as written, if those aggregations that have one agree.
    time_zone: str | None


def parse_aggregations(
    schemas: Sequence[Schema],
    spec: Mapping[str, Any],
    may_read: Permit,
    max_buckets: int,
    zone: dt.tzinfo = UTC,
) -> Aggregations:
    """Check the nested `_aggs` parameters. `zone` is the default of each `time_zone` option.

    Raises a 403 that names every unreadable field, or else a 400 with every mistake.
    """
    parser = _AggregationParser(schemas, may_read, max_buckets, DateParser(zone))
    top = parser.children("_aggs", spec, is_nested=False)
    if parser.unreadable:
        raise errors.forbidden(
            f"Not enough permissions to aggregate on fields: {', '.join(parser.unreadable)}",
            [errors.Problem("querystring", name, "may not be read") for name in parser.unreadable],
        )
    if parser.problems:
        raise errors.bad_request(parser.problems)
    shared_zone = parser.zones.pop() if len(parser.zones) == 1 else None
    return Aggregations(top, parser.paths, max_buckets, shared_zone)


def run_aggregations(
    aggregations: Aggregations,
    targets: Sequence[tuple[Index, IndexLayout, Condition]],
    iso_dates: bool,
    allowed_values: Mapping[tuple[str, str], set[Any]] | None,
    max_pattern_cost: int = MAX_PATTERN_COST.default,
) -> Json:
    """Elasticsearch's `aggregations` object for the rows that meet the lowered conditions.

    `allowed_values`, by model and path name, are the only ones that `terms` may list.
    """
    run = AggregationRun(
        aggregations.max_buckets, iso_dates, allowed_values or {}, max_pattern_cost
    )
    top = aggregations.top

    def job() -> Job[Json]:
        # Only metrics need to know the number of rows at the top.
        everything: Bucket = {
            AggregationTarget(*target): BucketRows(EVERYTHING, 0, {}) for target in targets
        }
        if any(map(top.measures, everything)):
            everything = yield from top.narrow(everything, lambda target: EVERYTHING)
        return (yield from top.run(run, everything))

    return run.finish(job())


class _AggregationParser:
    def __init__(
        self, schemas: Sequence[Schema], may_read: Permit, max_buckets: int, dates: DateParser
    ) -> None:
        self._dates = dates
        self.zones: set[str] = set()
        self._schemas = schemas
        self._may_read = may_read
        self._max_buckets = max_buckets
        self._seen = 0
        self.paths: dict[Schema, list[tuple[str, Path]]] = {schema: [] for schema in schemas}
        self.unreadable: dict[str, None] = {}
        self.problems: list[errors.Problem] = []

    def children(self, parameter: str, spec: Mapping[str, Any], is_nested: bool) -> SubAggregations:
        self._seen += len(spec)
        if self._seen > _MAX_AGGREGATIONS:
            reason = f"may have at most {_MAX_AGGREGATIONS} aggregations"
            raise errors.bad_request([errors.Problem("querystring", "_aggs", reason)])
        named = {}
        for name, given in spec.items():
            try:
                if not name or (is_nested and name in _RESERVED):
                    raise BadOption(f"{parameter}.{name}", "needs another name")
                named[name] = self._aggregation(AggregationOptions(f"{parameter}.{name}", given))
            except BadOption as bad:
                self.problems.append(bad.problem)
        return SubAggregations(named)

    def _aggregation(self, whole: AggregationOptions) -> Aggregation:
        named: dict[str, Aggregation] = {}
        for word in _NESTING:
            inner = AggregationOptions(f"{whole.parameter}.{word}", whole.given.get(word, {}))
            named |= self.children(inner.parameter, inner.given, is_nested=True).named
        kind = _kind_of(whole)
        options = AggregationOptions(f"{whole.parameter}.{kind}", whole.given[kind])
        name = options.require("field", str)
        aggregation: Aggregation
        if kind == "terms" and name == "_type":
            aggregation = TypeTerms(options, SubAggregations(named), self._max_buckets)
        elif kind == "terms":
            source = self._source(kind, name, options)
            aggregation = Terms(source, options, SubAggregations(named), self._max_buckets)
        elif kind in _BUCKETS:
            aggregation = _KINDS[kind](
                self._source(kind, name, options), options, SubAggregations(named)
            )
        else:
            aggregation = _KINDS[kind](self._source(kind, name, options), options)
            if named:
                raise whole.error("aggs", f"{kind} has no buckets to hold other aggregations")
        options.finish()
        return aggregation

    def _source(self, kind: str, name: str, options: AggregationOptions) -> ValuesSource:
        paths = {schema: path for schema in self._schemas if (path := find_path(schema, name))}
        if not paths:
            raise options.error("field", f"{shown(name)} is not a field")
        for schema, path in paths.items():
            if is_readable(path, None) and not path.field.is_queryable:
                raise options.error("field", f"{name} has no values that can be compared")
            if not is_readable(path, self._may_read):
                self.unreadable[name] = None
                raise options.error("field", "may not be read")
            self.paths[schema].append((kind, path))
        if len({path.field.kind for path in paths.values()}) > 1:
            raise options.error("field", f"{name} has different types in these collections")
        source = ValuesSource(paths, self._dates)
        if source.category in DATES and (zone := options.get("time_zone", time_zone)):
            source.dates = self._dates.in_zone(zone)
            self.zones.add(str(options.given["time_zone"]))
        if (
            supported_types := _KINDS[kind].supported_types
        ) and source.category not in supported_types[0]:
            raise options.error("field", f"{kind} needs {supported_types[1]}, which {name} is not")
        return source


def _kind_of(whole: AggregationOptions) -> str:
    kinds: list[str] = [kind for kind in whole.given if kind not in _NESTING]
    for kind in kinds:
        if kind not in _KINDS:
            raise whole.error(kind, f"is not an aggregation; these are: {', '.join(_KINDS)}")
    if len(kinds) != 1:
        raise BadOption(whole.parameter, "needs exactly one kind of aggregation, such as terms")
    return kinds[0]
