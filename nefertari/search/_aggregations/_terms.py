"""The `terms` aggregation: a bucket for each value."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from nefertari.fields import Kind
from nefertari.query import EVERYTHING, Condition, Exists, In, Not, Query, Sort, all_of, any_of
from nefertari.query._limits import MAX_BUCKETS
from nefertari.search._aggregations._base import Aggregation, Children, Order
from nefertari.search._aggregations._moments import Moments
from nefertari.search._aggregations._options import Options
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
from nefertari.search._aggregations._source import TIMES, Source
from nefertari.search._contract import Tally
from nefertari.search._layout import Place
from nefertari.search._layout_values import encode_text, is_long, start_of

_DEFAULT_SIZE = 10


class _Listing(Aggregation):
    """Lists the first `size` of some keys, each with its bucket."""

    def __init__(self, options: Options, children: Children, max_buckets: int) -> None:
        self.children = children
        self.order = Order(options, children, {"_count": "desc"})
        #: None for all, which 0 meant in the Elasticsearch of Nefertari 0.7.
        self.size = options.count("size", _DEFAULT_SIZE) or None
        if "size" in options.given and (self.size or 0) > max_buckets:
            raise options.refusal("size", f"may be at most {max_buckets} ({MAX_BUCKETS.name})")
        self.fewest_rows = options.count("min_doc_count", 1)
        if not self.fewest_rows:
            reason = "must be at least 1: values of rows that do not match are not listed"
            raise options.refusal("min_doc_count", reason)
        options.count("shard_size", 0)  # the counts are exact whatever it says

    def report(
        self, run: Run, rows: dict[Any, int], total: int, bucket_of: Callable[[Any], Bucket]
    ) -> Job[Json]:
        enough = {key: number for key, number in rows.items() if number >= self.fewest_rows}
        keys = (yield from self.order.sort(run, enough, bucket_of))[: self.size]
        run.spend(len(keys))
        buckets = [bucket_of(key) for key in keys]
        described = yield from in_waves(
            self.children.describe(run, self.heading(run, key, found), found)
            for key, found in zip(keys, buckets, strict=True)
        )
        return {
            "doc_count_error_upper_bound": 0,
            "sum_other_doc_count": total - sum(rows[key] for key in keys),
            "buckets": described,
        }

    def heading(self, run: Run, key: Any, bucket: Bucket) -> Json:
        return {"key": key}


class TypeTerms(_Listing):
    """`terms` on `_type`: a bucket for each model."""

    def run(self, run: Run, bucket: Bucket) -> Job[Json]:
        measured = yield from self.children.narrow(bucket, lambda target: EVERYTHING)
        buckets = {target.layout.schema.name: {target: part} for target, part in measured.items()}
        rows = {name: rows_in(found) for name, found in buckets.items()}
        return (yield from self.report(run, rows, sum(rows.values()), buckets.__getitem__))


class Terms(_Listing):
    def __init__(
        self, source: Source, options: Options, children: Children, max_buckets: int
    ) -> None:
        super().__init__(options, children, max_buckets)
        self.source = source
        self.moments = Moments(source, options) if source.kind in TIMES else None
        self.stand_in = options.get("missing", source.field.convert)
        self.stand_in_key = None if self.stand_in is None else source.codec.encode(self.stand_in)

    def run(self, run: Run, bucket: Bucket) -> Job[Json]:
        places = {target: place for target in bucket if (place := self.source.place(target))}
        allowed = {target: self._allowed(run, target) for target in places}
        is_top = (
            self.order.is_most_rows_first
            and self.size is not None
            and self.stand_in is None
            and list(allowed.values()) == [None]
        )
        tallies, totals = {}, {}
        for target, place in places.items():
            where, measures = bucket[target].where, self.children.measures(target)
            tallies[target] = Tally(
                where, place.value, None, measures, self.size if is_top else None
            )
            if is_top:
                totals[target] = Tally(where, measures=(place.value,))
        jobs: list[Job[Any]] = [ask(tallies), count(totals), self._stand_ins(run, bucket)]
        found, all_values, stand_ins = yield from together(jobs)

        groups = {
            target: {
                group.key: group for group in found[target] if only is None or group.key in only
            }
            for target, only in allowed.items()
        }
        rows: Counter[Any] = Counter()
        for by_key in groups.values():
            rows.update({key: group.rows for key, group in by_key.items()})
        if stand_ins:
            rows[self.stand_in_key] = rows_in(stand_ins)
        total = rows.total()
        for target, part in all_values.items():
            total = part.stats[places[target].value].size

        def bucket_of(key: Any) -> Bucket:
            if key == self.stand_in_key:
                return stand_ins
            return {
                target: part_of(
                    all_of([bucket[target].where, In(places[target].value, (key,))]),
                    by_key[key],
                    tallies[target].measures,
                )
                for target, by_key in groups.items()
                if key in by_key
            }

        return (yield from self.report(run, rows, total, bucket_of))

    def _allowed(self, run: Run, target: Target) -> set[Any] | None:
        schema = target.layout.schema
        values = run.allowed.get((schema.name, self.source.paths[schema].name))
        return None if values is None else set(map(self.source.codec.encode, values))

    def _stand_ins(self, run: Run, bucket: Bucket) -> Job[Bucket]:
        """The rows that have the `missing` value, or none that the caller may see."""

        def condition(target: Target) -> Condition:
            if (place := self.source.place(target)) is None:
                return EVERYTHING
            has_it = In(place.value, (self.stand_in_key,))
            if (only := self._allowed(run, target)) is None:
                return any_of([has_it, Not(Exists(place.value))])
            has_none = Not(In(place.value, tuple(only))) if only else EVERYTHING
            return any_of([has_it, has_none]) if self.stand_in_key in only else has_none

        return self.children.narrow({} if self.stand_in is None else bucket, condition)

    def heading(self, run: Run, key: Any, bucket: Bucket) -> Json:
        kind = self.source.kind
        if self.moments:
            return {
                "key": self.source.as_key(key),
                "key_as_string": self.moments.text(key, run.iso),
            }
        if kind is Kind.BOOLEAN:
            return {"key": key, "key_as_string": "true" if key else "false"}
        if kind is Kind.INTERVAL:
            return {"key": self.source.as_key(key)}
        if kind is Kind.TEXT and is_long(key):
            return {"key": self.stand_in if key == self.stand_in_key else self._whole(key, bucket)}
        return {"key": self.source.field.to_json(self.source.codec.decode(key), run.iso)}

    def _whole(self, key: str, bucket: Bucket) -> str:
        """A long text's column holds only its beginning, so read it from one of its rows."""
        target, part = next(iter(bucket.items()))
        place: Any = self.source.place(target)
        where = all_of([target.where, part.where])
        rows = target.index.page(Query(where, (Sort(target.layout.key_column),), limit=1))
        texts = (text for text in _texts(rows, place) if encode_text(text) == key)
        return next(texts, start_of(key))


def _texts(documents: list[Any], place: Place) -> Iterator[str]:
    values = documents
    for name in place.path.name.split("."):
        held = [value.get(name) for value in values if isinstance(value, dict)]
        values = [
            item for value in held for item in (value if isinstance(value, list) else [value])
        ]
    return (value for value in values if isinstance(value, str))
