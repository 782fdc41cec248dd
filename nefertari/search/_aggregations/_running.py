"""Runs aggregations concurrently, so that each round of their specs is one batch for the index.

An aggregation is a generator: it yields the specs it needs answered, and returns its result.
"""

from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, TypeAlias, TypeVar

from nefertari import errors
from nefertari.query import Condition
from nefertari.query._limits import MAX_BUCKETS, MAX_PATTERN_COST, PatternCost
from nefertari.search._contract import AggregationSpec, Group, Index, Stats
from nefertari.search._layout import IndexLayout

T = TypeVar("T")

#: Not every spec makes a bucket, so they have a limit too: this many for each bucket allowed.
_SPECS_PER_BUCKET = 3
_MIN_SPECS = 1000
#: Every spec runs the query again. Its patterns may use up their limit this many times.
_PATTERN_ALLOWANCES = 5
#: Buckets. Later batches double, since each costs a search server a round trip or more.
_FIRST_BATCH = 250


@dataclass(frozen=True, eq=False)
class AggregationTarget:
    """One model's matching rows."""

    index: Index
    layout: IndexLayout
    where: Condition


class BucketRows(NamedTuple):
    """One target's rows in a bucket."""

    where: Condition
    rows: int
    #: By column, for the metrics directly in the bucket.
    stats: Mapping[str, Stats]


Json: TypeAlias = dict[str, Any]
#: A target with no rows in the bucket is left out.
Bucket: TypeAlias = dict[AggregationTarget, BucketRows]
SpecRequest: TypeAlias = tuple[AggregationTarget, AggregationSpec]
Job: TypeAlias = Generator[list[SpecRequest], Any, T]


class AggregationRun:
    """The limits and options that one request's aggregations share, and their event loop."""

    def __init__(
        self,
        max_buckets: int,
        iso: bool,
        allowed: Mapping[tuple[str, str], set[Any]],
        max_pattern_cost: int = MAX_PATTERN_COST.default,
    ) -> None:
        self.iso = iso
        #: By model and path name: the only values that the caller may learn of.
        self.allowed = allowed
        self.buckets_left = self._max_buckets = max_buckets
        self._specs_left = max(max_buckets * _SPECS_PER_BUCKET, _MIN_SPECS)
        self._pattern_cost_left = max_pattern_cost * _PATTERN_ALLOWANCES

    def count_buckets(self, buckets: int) -> None:
        self.buckets_left -= buckets
        if self.buckets_left < 0:
            raise self.too_many_buckets()

    def too_many_buckets(self) -> Exception:
        reason = f"may have at most {self._max_buckets} buckets ({MAX_BUCKETS.name})"
        return errors.bad_request([errors.Problem("querystring", "_aggs", reason)])

    def finish(self, job: Job[T]) -> T:
        answers = None
        while True:
            try:
                requests = job.send(answers)
            except StopIteration as done:
                result: T = done.value
                return result
            answers = self._answer(requests)

    def _answer(self, requests: list[SpecRequest]) -> list[list[Group]]:
        distinct: dict[AggregationTarget, dict[AggregationSpec, None]] = {}
        for target, spec in requests:
            distinct.setdefault(target, {})[spec] = None
        self._specs_left -= sum(map(len, distinct.values()))
        if self._specs_left < 0:
            raise self.too_many_buckets()
        for target, batch in distinct.items():
            self._spend_pattern_cost(PatternCost().add(target.where) * len(batch))
        answers = {
            target: dict(zip(batch, target.index.aggregate(target.where, list(batch)), strict=True))
            for target, batch in distinct.items()
        }
        return [answers[target][spec] for target, spec in requests]

    def _spend_pattern_cost(self, cost: int) -> None:
        self._pattern_cost_left -= cost
        if self._pattern_cost_left < 0:
            reason = (
                "would repeat the query's wildcard, fuzzy or substring work too often"
                f" ({MAX_PATTERN_COST.name}): ask for fewer buckets with aggregations inside"
            )
            raise errors.bad_request([errors.Problem("querystring", "_aggs", reason)])


def gather(jobs: Iterable[Job[T]]) -> Job[list[T]]:
    """Run jobs concurrently, and return their results in order."""
    started = list(jobs)
    results: list[Any] = [None] * len(started)
    answers: dict[int, Any] = dict.fromkeys(range(len(started)))
    while True:
        asked = {}
        for position, answer in answers.items():
            try:
                asked[position] = started[position].send(answer)
            except StopIteration as done:
                results[position] = done.value
        if not asked:
            return results
        replies = iter((yield [request for batch in asked.values() for request in batch]))
        answers = {position: list(islice(replies, len(batch))) for position, batch in asked.items()}


def gather_in_batches(jobs: Iterable[Job[T]]) -> Job[list[T]]:
    """`gather` in growing batches, so that passing the bucket limit stops the work early."""
    results: list[T] = []
    waiting = iter(jobs)
    while batch := list(islice(waiting, max(_FIRST_BATCH, len(results)))):
        results += yield from gather(batch)
    return results


def fetch_groups(
    specs: Mapping[AggregationTarget, AggregationSpec],
) -> Job[dict[AggregationTarget, list[Group]]]:
    """Each target's groups, without the empty ones."""
    answers = (yield list(specs.items())) if specs else []
    return {
        target: [group for group in groups if group.rows]
        for target, groups in zip(specs, answers, strict=True)
    }


def count(specs: Mapping[AggregationTarget, AggregationSpec]) -> Job[Bucket]:
    """The bucket that results from specs without `by`."""
    found = yield from fetch_groups(specs)
    return {
        target: rows_of_group(specs[target].where, groups[0], specs[target].measures)
        for target, groups in found.items()
        if groups
    }


def rows_of_group(where: Condition, group: Group, measures: tuple[str, ...]) -> BucketRows:
    return BucketRows(where, group.rows, dict(zip(measures, group.stats, strict=True)))


def rows_in(bucket: Bucket) -> int:
    return sum(part.rows for part in bucket.values())
