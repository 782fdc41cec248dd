"""Lowered conditions as Tantivy queries."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import tantivy
from tantivy import FieldType, Occur, Query
from typing_extensions import assert_never

from nefertari import errors
from nefertari.query import (
    And,
    Condition,
    Contains,
    Exists,
    Fuzzy,
    In,
    Not,
    Or,
    Phrase,
    Range,
    StartsWith,
    Wildcard,
)
from nefertari.query._nodes import AtKey, Near, Search, Within
from nefertari.search._embedded._fields import from_term, to_term
from nefertari.search._embedded._places import Surroundings
from nefertari.search._embedded._vocabulary import Vocabularies
from nefertari.search._layout import ColumnType, IndexColumn
from nefertari.search._layout_values import TEXT_ID

#: The hex digits of a needle that surely fit Tantivy's 1,000 states for a pattern.
_NEEDLE_DIGITS = 160
#: A set query takes 0.2 ms to prepare, which is more than this many term queries do.
_FEW_TERMS = 64
#: Where each term has about one row, a set query is slower to run up to this many.
_FEW_KEYS = 2000
_KEPT_CIRCLES = 16
_WILDCARDS = {"*": ".*", "?": "."}


def both(first: Query, second: Query) -> Query:
    return Query.boolean_query([(Occur.Must, first), (Occur.Must, second)])


def either(queries: Sequence[Query]) -> Query:
    clauses = [(Occur.Should, query) for query in queries]
    return Query.boolean_query(clauses) if clauses else Query.empty_query()


def unscored(query: Query) -> Query:
    return Query.const_score_query(query, 0.0)


def prefix_of(wildcard: Wildcard) -> str | None:
    """The text that tokens must begin with, if the pattern asks nothing else."""
    start, last = wildcard.pattern[:-1], wildcard.pattern[-1:]
    return start if last == "*" and "*" not in start and "?" not in start else None


def _boosted(query: Query, boost: float) -> Query:
    return query if boost == 1 else Query.boost_query(query, boost)


class QueryCompiler:
    """Compiles lowered conditions to Tantivy queries, for one searcher."""

    def __init__(
        self,
        index: tantivy.Index,
        searcher: tantivy.Searcher,
        columns: Mapping[str, IndexColumn],
        vocabularies: Vocabularies,
        key_column: str,
    ) -> None:
        self._key_columns = (key_column, TEXT_ID)
        self.vocabularies = vocabularies
        self.schema = index.schema
        self._index = index
        self._searcher = searcher
        self._columns = columns
        #: A request compiles its circle again for its total, and for each facet.
        self._circles: dict[Near, Query] = {}

    def __call__(self, condition: Condition, scored: bool = False) -> Query:
        """With `scored`, word conditions alone add to the score."""
        match condition:
            case And(parts):
                return self._all(parts, scored)
            case Not():
                return self._all((condition,), scored)
            case Or(parts):
                return either([self(part, scored) for part in parts])
            case Phrase():
                return self.phrase(condition)
            case Wildcard():
                return _boosted(self._wildcard(condition), condition.boost)
            case Fuzzy(field, token, distance, boost):
                near = None if scored else self.vocabularies.near(field, token, distance)
                if near is not None:
                    return self.one_of(field, [*near])
                return _boosted(Query.fuzzy_term_query(self.schema, field, token, distance), boost)
            case AtKey() | Search() | Within():
                raise TypeError("The condition is not lowered")
            case _:
                query = self._filter(condition)
                return unscored(query) if scored else query

    def _all(self, parts: Sequence[Condition], scored: bool) -> Query:
        clauses = [
            (Occur.MustNot, self(part.part))
            if isinstance(part, Not)
            else (Occur.Must, self(part, scored))
            for part in parts
        ]
        if all(isinstance(part, Not) for part in parts):
            everything = Query.all_query()
            clauses.append((Occur.Must, unscored(everything) if scored else everything))
        return clauses[0][1] if len(clauses) == 1 else Query.boolean_query(clauses)

    def _filter(self, leaf: In | Range | Exists | StartsWith | Contains | Near) -> Query:
        match leaf:
            case In(name, values):
                is_keyword = self._columns[name].type is ColumnType.KEYWORD
                return self.one_of(name, list(map(to_term, values)) if is_keyword else values)
            case Exists(name):
                return Query.exists_query(name)
            case StartsWith(name, text):
                prefix = to_term(text)
                return self._index.parse_query(f"{name}:[{prefix} TO {prefix}g]")
            case Near():
                return self._circle(leaf)
            case Contains():
                return self._contains(leaf)
            case Range(name):
                if (column_type := self._columns[name].type) is ColumnType.KEYWORD:
                    return self._keyword_range(leaf)
                return self._number_range(leaf, column_type is ColumnType.INTEGER)
            case _:
                assert_never(leaf)

    def _circle(self, leaf: Near) -> Query:
        if (query := self._circles.get(leaf)) is None:
            if len(self._circles) >= _KEPT_CIRCLES:
                self._circles.clear()
            around = Surroundings(self._searcher, self, leaf.field, leaf.origin)
            query = self._circles[leaf] = either(around.circle(leaf.radius))
        return query

    def one_of(self, name: str, terms: Sequence[Any]) -> Query:
        if len(terms) == 1:
            return Query.term_query(self.schema, name, terms[0], "basic")
        if name in self._key_columns and len(terms) <= _FEW_KEYS:
            return either([Query.term_query(self.schema, name, term, "basic") for term in terms])
        if len(terms) > _FEW_TERMS:
            return Query.term_set_query(self.schema, name, list(terms))
        held = [term for term in terms if self._searcher.doc_freq(name, term)]
        return either([self.one_of(name, [term]) for term in held])

    def _keyword_range(self, leaf: Range) -> Query:
        # Terms are x and hex digits, so they lie between w and y, and are safe to put in syntax.
        lower = "w" if leaf.lower is None else to_term(leaf.lower)
        upper = "y" if leaf.upper is None else to_term(leaf.upper)
        if lower > upper or (lower == upper and not (leaf.include_lower and leaf.include_upper)):
            return Query.empty_query()
        opening, closing = "[" if leaf.include_lower else "{", "]" if leaf.include_upper else "}"
        return self._index.parse_query(f"{leaf.field}:{opening}{lower} TO {upper}{closing}")

    def _number_range(self, leaf: Range, is_integer: bool) -> Query:
        lowest, highest = (-(2**63), 2**63 - 1) if is_integer else (-math.inf, math.inf)
        lower, upper = leaf.lower, leaf.upper
        if lower is None:
            lower = lowest
        elif not leaf.include_lower:
            lower = lower + 1 if is_integer else math.nextafter(lower, highest)
        if upper is None:
            upper = highest
        elif not leaf.include_upper:
            upper = upper - 1 if is_integer else math.nextafter(upper, lowest)
        if lower > upper:
            return Query.empty_query()
        field_type = FieldType.Integer if is_integer else FieldType.Float
        return Query.range_query(self.schema, leaf.field, field_type, lower, upper)

    def _contains(self, leaf: Contains) -> Query:
        digits = to_term(leaf.text)[1:]
        pattern = f"x([0-9a-f]{{2}})*{digits[:_NEEDLE_DIGITS]}[0-9a-f]*"
        candidates = Query.regex_query(self.schema, leaf.field, pattern)
        if len(digits) <= _NEEDLE_DIGITS:
            return candidates
        terms = self._searcher.terms_with_prefix(leaf.field, "", candidates)
        return self.one_of(leaf.field, [term for term, _ in terms if leaf.text in from_term(term)])

    def phrase(self, leaf: Phrase) -> Query:
        return _boosted(self._phrase(leaf), leaf.boost)

    def _phrase(self, leaf: Phrase) -> Query:
        if len(leaf.tokens) == 1:
            return Query.term_query(self.schema, leaf.field, leaf.tokens[0], "freq")
        # Tantivy's own slop lets tokens change places, so name each arrangement that keeps order.
        gaps = len(leaf.tokens) - 1
        phrases = [
            Query.phrase_query(
                self.schema, leaf.field, list(zip((0, *positions), leaf.tokens, strict=True))
            )
            for positions in itertools.combinations(range(1, gaps + leaf.slop + 1), gaps)
        ]
        return phrases[0] if len(phrases) == 1 else Query.disjunction_max_query(phrases)

    def _wildcard(self, leaf: Wildcard) -> Query:
        if start := prefix_of(leaf):
            # Quicker to prepare than a regular expression.
            return Query.fuzzy_term_query(self.schema, leaf.field, start, 0, prefix=True)
        pattern = "".join(_WILDCARDS.get(each) or f"\\x{{{ord(each):x}}}" for each in leaf.pattern)
        try:
            return Query.regex_query(self.schema, leaf.field, pattern)
        except ValueError:
            reason = f"the pattern {leaf.pattern[:60]!r} is too complex: use fewer wildcards"
            raise errors.bad_request([errors.Problem("querystring", None, reason)]) from None
