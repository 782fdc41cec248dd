"""Runs aggregations side by side, so that each round of their tallies is one batch.

An aggregation is a generator: it yields the questions it needs answered, and returns its result.
"""

from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, TypeAlias, TypeVar

from nefertari import errors
from nefertari.query import Condition
from nefertari.query._limits import MAX_BUCKETS
from nefertari.search._contract import Group, Index, Stats, Tally
from nefertari.search._layout import Layout

T = TypeVar("T")

#: Not every tally makes a bucket, so they have a limit too: this many for each bucket allowed.
_TALLIES_PER_BUCKET = 3
_FEWEST_TALLIES = 1000
#: Buckets. Later waves double, since each costs a search server a round trip or more.
_FIRST_WAVE = 250


@dataclass(frozen=True, eq=False)
class Target:
    """One model's matching rows."""

    index: Index
    layout: Layout
    where: Condition


class Part(NamedTuple):
    """One target's rows in a bucket."""

    where: Condition
    rows: int
    #: By column, for the metrics directly in the bucket.
    stats: Mapping[str, Stats]


Json: TypeAlias = dict[str, Any]
#: A target with no rows in the bucket is left out.
Bucket: TypeAlias = dict[Target, Part]
Question: TypeAlias = tuple[Target, Tally]
Job: TypeAlias = Generator[list[Question], Any, T]


class Run:
    """What one request's aggregations share."""

    def __init__(
        self, max_buckets: int, iso: bool, allowed: Mapping[tuple[str, str], set[Any]]
    ) -> None:
        self.iso = iso
        #: By model and path name: the only values that the caller may learn of.
        self.allowed = allowed
        self.buckets_left = self._max_buckets = max_buckets
        self._tallies_left = max(max_buckets * _TALLIES_PER_BUCKET, _FEWEST_TALLIES)

    def spend(self, buckets: int) -> None:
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
                questions = job.send(answers)
            except StopIteration as done:
                return done.value
            answers = self._answer(questions)

    def _answer(self, questions: list[Question]) -> list[list[Group]]:
        distinct: dict[Target, dict[Tally, None]] = {}
        for target, tally in questions:
            distinct.setdefault(target, {})[tally] = None
        self._tallies_left -= sum(map(len, distinct.values()))
        if self._tallies_left < 0:
            raise self.too_many_buckets()
        answers = {
            target: dict(zip(batch, target.index.tally(target.where, list(batch)), strict=True))
            for target, batch in distinct.items()
        }
        return [answers[target][tally] for target, tally in questions]


def together(jobs: Iterable[Job[T]]) -> Job[list[T]]:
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
        replies = iter((yield [question for batch in asked.values() for question in batch]))
        answers = {position: list(islice(replies, len(batch))) for position, batch in asked.items()}


def in_waves(jobs: Iterable[Job[T]]) -> Job[list[T]]:
    """`together` for many buckets: once some have passed the limit, the rest are never counted."""
    results: list[T] = []
    waiting = iter(jobs)
    while wave := list(islice(waiting, max(_FIRST_WAVE, len(results)))):
        results += yield from together(wave)
    return results


def ask(tallies: Mapping[Target, Tally]) -> Job[dict[Target, list[Group]]]:
    """Each target's groups, without the empty ones."""
    answers = (yield list(tallies.items())) if tallies else []
    return {
        target: [group for group in groups if group.rows]
        for target, groups in zip(tallies, answers, strict=True)
    }


def count(tallies: Mapping[Target, Tally]) -> Job[Bucket]:
    """The bucket of some tallies that have no `by`."""
    found = yield from ask(tallies)
    return {
        target: part_of(tallies[target].where, groups[0], tallies[target].measures)
        for target, groups in found.items()
        if groups
    }


def part_of(where: Condition, group: Group, measures: tuple[str, ...]) -> Part:
    return Part(where, group.rows, dict(zip(measures, group.stats, strict=True)))


def rows_in(bucket: Bucket) -> int:
    return sum(part.rows for part in bucket.values())
