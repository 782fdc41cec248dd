"""Scored queries: how a back end is told to match rows and to rank them."""

from dataclasses import dataclass
from typing import TypeAlias

from nefertari.query import EVERYTHING, Condition, Phrase, Query, Sort, all_of, any_of


@dataclass(frozen=True, slots=True)
class Constant:
    """The rows that meet a lowered condition, each with the same score."""

    where: Condition
    score: float


@dataclass(frozen=True, slots=True)
class Best:
    """The rows that any part matches, each with its highest score."""

    parts: tuple["Scoring", ...]


@dataclass(frozen=True, slots=True)
class Sum:
    """The rows that match every required part, or without those any optional one.

    A row's score is the sum over all the parts that it matches.
    """

    required: tuple["Scoring", ...] = ()
    optional: tuple["Scoring", ...] = ()


#: A `Phrase` is scored by BM25, times its boost.
Scoring: TypeAlias = Constant | Best | Sum | Phrase


@dataclass(frozen=True, slots=True)
class RankedQuery(Query):
    """A lowered query for the rows that match both `where` and `scoring`. Only the latter scores.

    They are ordered by score, and then by `ties`, which end with the key.
    """

    scoring: Scoring = Constant(EVERYTHING, 0)
    ties: tuple[Sort, ...] = ()


def condition_of(scoring: Scoring) -> Condition:
    """The rows that a scoring matches."""
    if isinstance(scoring, Constant):
        return scoring.where
    if isinstance(scoring, Best):
        return any_of(map(condition_of, scoring.parts))
    if isinstance(scoring, Sum):
        if scoring.required:
            return all_of(map(condition_of, scoring.required))
        return any_of(map(condition_of, scoring.optional))
    return scoring


def matches_of(query: Query) -> Condition:
    """The rows that a lowered query matches."""
    if isinstance(query, RankedQuery):
        return all_of([query.where, condition_of(query.scoring)])
    return query.where
