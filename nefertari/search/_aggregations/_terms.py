"""The `terms` aggregation: a bucket for each value."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from typing_extensions import assert_never

from nefertari.query import EVERYTHING, Condition, Exists, In, Not, Query, Sort, all_of, any_of
from nefertari.query._limits import MAX_BUCKETS
from nefertari.search._aggregations._base import Aggregation, BucketOrder, SubAggregations
from nefertari.search._aggregations._options import AggregationOptions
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
from nefertari.search._aggregations._source import TIMES, ValuesSource
from nefertari.search._aggregations._time_format import TimeFormat
from nefertari.search._contract import AggregationSpec
from nefertari.search._layout import IndexedField
from nefertari.search._layout_values import Category, encode_text, is_long, start_of

_DEFAULT_SIZE = 10


class _TermsBase(Aggregation):
    """Lists the first `size` of some keys, each with its bucket."""

    def __init__(
        self, options: AggregationOptions, children: SubAggregations, max_buckets: int
    ) -> None:
        self.children = children
        self.order = BucketOrder(options, children, {"_count": "desc"})
        #: None for all, which 0 meant in the Elasticsearch of Nefertari 0.7.
        self.size = options.count("size", _DEFAULT_SIZE) or None
        if "size" in options.given and (self.size or 0) > max_buckets:
            raise options.error("size", f"may be at most {max_buckets} ({MAX_BUCKETS.name})")
        self.min_doc_count = options.count("min_doc_count", 1)
        if not self.min_doc_count:
            reason = "must be at least 1: values of rows that do not match are not listed"
            raise options.error("min_doc_count", reason)
        options.count("shard_size", 0)  # the counts are exact whatever it says

    def report(
        self,
        run: AggregationRun,
        rows: dict[Any, int],
        total: int,
        bucket_of: Callable[[Any], Bucket],
    ) -> Job[Json]:
        enough = {key: number for key, number in rows.items() if number >= self.min_doc_count}
        keys = (yield from self.order.sort(run, enough, bucket_of))[: self.size]
        run.count_buckets(len(keys))
        buckets = [bucket_of(key) for key in keys]
        described = yield from gather_in_batches(
            self.children.describe(run, self.key_fields(run, key, found), found)
            for key, found in zip(keys, buckets, strict=True)
        )
        return {
            "doc_count_error_upper_bound": 0,
            "sum_other_doc_count": total - sum(rows[key] for key in keys),
            "buckets": described,
        }

    def key_fields(self, run: AggregationRun, key: Any, bucket: Bucket) -> Json:
        return {"key": key}


class TypeTerms(_TermsBase):
    """`terms` on `_type`: a bucket for each model."""

    def run(self, run: AggregationRun, bucket: Bucket) -> Job[Json]:
        measured = yield from self.children.narrow(bucket, lambda target: EVERYTHING)
        buckets = {target.layout.schema.name: {target: part} for target, part in measured.items()}
        rows = {name: rows_in(found) for name, found in buckets.items()}
        return (yield from self.report(run, rows, sum(rows.values()), buckets.__getitem__))


class Terms(_TermsBase):
    """`terms` on a field."""

    def __init__(
        self,
        source: ValuesSource,
        options: AggregationOptions,
        children: SubAggregations,
        max_buckets: int,
    ) -> None:
        super().__init__(options, children, max_buckets)
        self.source = source
        self.time_format = TimeFormat(source, options) if source.category in TIMES else None
        self.missing_value = options.get("missing", source.read_value)
        self.missing_key = (
            None if self.missing_value is None else source.codec.encode(self.missing_value)
        )

    def run(self, run: AggregationRun, bucket: Bucket) -> Job[Json]:
        fields = {
            target: indexed for target in bucket if (indexed := self.source.indexed_field(target))
        }
        allowed = {target: self._allowed(run, target) for target in fields}
        is_top = (
            self.order.is_most_rows_first
            and self.size is not None
            and self.missing_value is None
            and list(allowed.values()) == [None]
        )
        specs, totals = {}, {}
        for target, indexed in fields.items():
            where, measures = bucket[target].where, self.children.measures(target)
            specs[target] = AggregationSpec(
                where, indexed.value, None, measures, self.size if is_top else None
            )
            if is_top:
                totals[target] = AggregationSpec(where, measures=(indexed.value,))
        jobs: list[Job[Any]] = [
            fetch_groups(specs),
            count(totals),
            self._missing_bucket(run, bucket),
        ]
        found, all_values, missing = yield from gather(jobs)
        substitutes: Bucket = missing

        groups = {
            target: {
                group.key: group for group in found[target] if only is None or group.key in only
            }
            for target, only in allowed.items()
        }
        rows: Counter[Any] = Counter()
        for by_key in groups.values():
            rows.update({key: group.rows for key, group in by_key.items()})
        if substitutes:
            rows[self.missing_key] = rows_in(substitutes)
        total = rows.total()
        for target, part in all_values.items():
            total = part.stats[fields[target].value].size

        def bucket_of(key: Any) -> Bucket:
            if key == self.missing_key:
                return substitutes
            return {
                target: rows_of_group(
                    all_of([bucket[target].where, In(fields[target].value, (key,))]),
                    by_key[key],
                    specs[target].measures,
                )
                for target, by_key in groups.items()
                if key in by_key
            }

        return (yield from self.report(run, rows, total, bucket_of))

    def _allowed(self, run: AggregationRun, target: AggregationTarget) -> set[Any] | None:
        schema = target.layout.schema
        values = run.allowed.get((schema.name, self.source.paths[schema].name))
        return None if values is None else set(map(self.source.codec.encode, values))

    def _missing_bucket(self, run: AggregationRun, bucket: Bucket) -> Job[Bucket]:
        """The rows that have the `missing` value, or none that the caller may see."""

        def condition(target: AggregationTarget) -> Condition:
            if (indexed := self.source.indexed_field(target)) is None:
                return EVERYTHING
            has_it = In(indexed.value, (self.missing_key,))
            if (only := self._allowed(run, target)) is None:
                return any_of([has_it, Not(Exists(indexed.value))])
            has_none = Not(In(indexed.value, tuple(only))) if only else EVERYTHING
            return any_of([has_it, has_none]) if self.missing_key in only else has_none

        return self.children.narrow({} if self.missing_value is None else bucket, condition)

    def key_fields(self, run: AggregationRun, key: Any, bucket: Bucket) -> Json:
        match self.source.category:
            case Category.DATETIME | Category.DATE | Category.TIME:
                assert self.time_format is not None
                text = self.time_format.text(key, run.iso)
                return {"key": self.source.as_key(key), "key_as_string": text}
            case Category.BOOLEAN:
                return {"key": key, "key_as_string": "true" if key else "false"}
            case Category.DURATION:
                return {"key": self.source.as_key(key)}
            case Category.TEXT if is_long(key):
                is_substitute = key == self.missing_key
                return {
                    "key": self.missing_value if is_substitute else self._full_text(key, bucket)
                }
            case Category.TEXT | Category.IDENTIFIER | Category.NUMBER:
                return {"key": self.source.field.to_json(self.source.codec.decode(key), run.iso)}
            case _:
                assert_never(self.source.category)

    def _full_text(self, key: str, bucket: Bucket) -> str:
        """A long text's column holds only its beginning, so read it from one of its rows."""
        target, part = next(iter(bucket.items()))
        indexed: Any = self.source.indexed_field(target)
        where = all_of([target.where, part.where])
        rows = target.index.page(Query(where, (Sort(target.layout.key_column),), limit=1))
        texts = (text for text in _texts(rows, indexed) if encode_text(text) == key)
        return next(texts, start_of(key))


def _texts(documents: list[Any], indexed: IndexedField) -> Iterator[str]:
    values = documents
    for name in indexed.path.name.split("."):
        held = [value.get(name) for value in values if isinstance(value, dict)]
        values = [
            item for value in held for item in (value if isinstance(value, list) else [value])
        ]
    return (value for value in values if isinstance(value, str))
