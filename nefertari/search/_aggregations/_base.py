"""The base class of aggregations, sub-aggregations, bucket order, and `missing`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

from nefertari.query import EVERYTHING, NOTHING, Condition, Exists, Not, all_of
from nefertari.search._aggregations._options import AggregationOptions, numbered
from nefertari.search._aggregations._running import (
    AggregationRun,
    AggregationTarget,
    Bucket,
    Job,
    Json,
    count,
    gather,
    rows_in,
)
from nefertari.search._aggregations._source import ValuesSource
from nefertari.search._contract import AggregationSpec
from nefertari.search._layout_values import Category

#: The kinds of field that an aggregation works on, and how an error names them. None for all.
SupportedTypes: TypeAlias = tuple[tuple[Category, ...], str] | None

_MAX_CRITERIA = 5


class Aggregation(ABC):
    """One aggregation of a request. Its constructor parses the options, and raises BadOption."""

    supported_types: SupportedTypes = None
    #: The numbers in its result by which buckets can be ordered.
    numbers: tuple[str, ...] = ()

    def measure(self, target: AggregationTarget) -> str | None:
        """The column whose stats it wants along with the bucket that it is in."""
        return None

    @abstractmethod
    def run(self, run: AggregationRun, bucket: Bucket) -> Job[Json]:
        """The result for the rows of one bucket."""


class SubAggregations:
    """The aggregations directly in a bucket, or at the top of a request."""

    def __init__(self, named: dict[str, Aggregation]) -> None:
        self.named = named

    def measures(self, target: AggregationTarget) -> tuple[str, ...]:
        columns = (child.measure(target) for child in self.named.values())
        return tuple(dict.fromkeys(filter(None, columns)))

    def narrow(self, bucket: Bucket, to: Callable[[AggregationTarget], Condition]) -> Job[Bucket]:
        """Those of a bucket's rows that meet a condition, measured for these aggregations."""
        wheres = {target: all_of([part.where, to(target)]) for target, part in bucket.items()}
        return count(
            {
                target: AggregationSpec(where, measures=self.measures(target))
                for target, where in wheres.items()
                if where != NOTHING
            }
        )

    def run(self, run: AggregationRun, bucket: Bucket) -> Job[Json]:
        results = yield from gather(child.run(run, bucket) for child in self.named.values())
        return dict(zip(self.named, results, strict=True))

    def describe(self, run: AggregationRun, key_fields: Json, bucket: Bucket) -> Job[Json]:
        return {**key_fields, "doc_count": rows_in(bucket), **(yield from self.run(run, bucket))}


class MissingAggregation(Aggregation):
    """`missing`: one bucket, of the rows without a value."""

    numbers = ("doc_count",)

    def __init__(
        self, source: ValuesSource, options: AggregationOptions, children: SubAggregations
    ) -> None:
        self.source = source
        self.children = children

    def run(self, run: AggregationRun, bucket: Bucket) -> Job[Json]:
        def lacks_value(target: AggregationTarget) -> Condition:
            indexed = self.source.indexed_field(target)
            return Not(Exists(indexed.value)) if indexed else EVERYTHING

        lacking = yield from self.children.narrow(bucket, lacks_value)
        return (yield from self.children.describe(run, {}, lacking))


class _Criterion(NamedTuple):
    #: `_count`, `_key` or a child's name.
    by: str
    number: str | None
    descending: bool


class BucketOrder:
    """The `order` option. The lower key comes first among equals, and nulls come last."""

    def __init__(
        self, options: AggregationOptions, children: SubAggregations, default: Mapping[str, str]
    ) -> None:
        self._children = children
        given = options.raw("order") or default
        listed = [item for _, item in numbered(given) or [("", given)]]
        self._criteria = [
            self._criterion(options, name, direction)
            for item in listed
            for name, direction in _flattened(
                AggregationOptions(f"{options.parameter}.order", item).given
            )
        ]
        if len(self._criteria) > _MAX_CRITERIA:
            raise options.error("order", f"may have at most {_MAX_CRITERIA} criteria")

    def _criterion(self, options: AggregationOptions, name: str, direction: Any) -> _Criterion:
        if str(direction).lower() not in ("asc", "desc"):
            raise options.error(f"order.{name}", "must be asc or desc")
        descending = direction.lower() == "desc"
        if name in ("_count", "_key", "_term"):
            return _Criterion("_count" if name == "_count" else "_key", None, descending)
        by, _, number = name.partition(".")
        numbers = self._children.named[by].numbers if by in self._children.named else ()
        if number in numbers or (not number and len(numbers) == 1):
            return _Criterion(by, number or numbers[0], descending)
        reason = "must be _count, _key or one number of an aggregation directly inside this one"
        raise options.error(f"order.{name}", reason)

    @property
    def is_most_rows_first(self) -> bool:
        most, lowest = _Criterion("_count", None, True), _Criterion("_key", None, False)
        return self._criteria in ([most], [most, lowest])

    def sort(
        self, run: AggregationRun, rows: Mapping[Any, int], bucket_of: Callable[[Any], Bucket]
    ) -> Job[list[Any]]:
        """The keys of `rows` in order."""
        keys = sorted(rows)
        for by, number, descending in reversed(self._criteria):
            if by == "_key":
                keys.sort(reverse=descending)
            elif number is None:
                keys.sort(key=rows.__getitem__, reverse=descending)
            else:
                child = self._children.named[by]
                results = yield from gather(child.run(run, bucket_of(key)) for key in keys)
                values = {key: result[number] for key, result in zip(keys, results, strict=True)}
                known = [key for key in keys if values[key] is not None]
                known.sort(key=values.__getitem__, reverse=descending)
                keys = known + [key for key in keys if values[key] is None]
        return keys


def _flattened(given: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The dot in `order.sizes.max=desc` has been taken for one more level."""
    for name, value in given.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{inner}", direction) for inner, direction in value.items())
        else:
            yield str(name), value
