"""Scored queries: how a back end is told to match rows and to rank them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from nefertari.query import Condition, Not, Phrase, Query, Sort, all_of, any_of

# Named tuples, since one search makes hundreds and a frozen dataclass is slower to make.


class Constant(NamedTuple):
    """The rows that meet a lowered condition, each with the same score."""

    where: Condition
    score: float


class Terms(NamedTuple):
    """A `Constant` for the rows that have one of these tokens in a WORDS column."""

    column: str
    tokens: tuple[str, ...]
    score: float
    #: A column and a token that the rows must not have.
    unless: tuple[str, str] | None = None


class Best(NamedTuple):
    """The rows that any part matches, each with its highest score."""

    parts: Sequence["Scoring"]


class Sum(NamedTuple):
    """The rows that match every required part, or without those any optional one.

    A row's score is the sum over all the parts that it matches.
    """

    required: Sequence["Scoring"] = ()
    optional: Sequence["Scoring"] = ()


#: A `Phrase` is scored by BM25, times its boost.
Scoring: TypeAlias = Constant | Terms | Best | Sum | Phrase


@dataclass(frozen=True, slots=True, kw_only=True)
class RankedQuery(Query):
    """A lowered query for the rows that match both `where` and `scoring`. Only the latter scores.

    They are ordered by score, and then by `ties`, which end with the key.
    """

    scoring: Scoring
    ties: tuple[Sort, ...]


def condition_of(scoring: Scoring) -> Condition:
    """The rows that a scoring matches."""
    if isinstance(scoring, Constant):
        return scoring.where
    if isinstance(scoring, Terms):
        found = any_of([Phrase(scoring.column, (token,)) for token in scoring.tokens])
        if scoring.unless is None:
            return found
        return all_of([found, Not(Phrase(scoring.unless[0], scoring.unless[1:]))])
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
