"""Scorings as Tantivy queries.

Most forms of a word are in no row. Leaving those out makes a query several times quicker to run.
"""

from collections.abc import Collection, Sequence

import tantivy
from tantivy import Occur, Query
from typing_extensions import assert_never

from nefertari.query import EVERYTHING, Fuzzy, Phrase, Wildcard
from nefertari.search._embedded._queries import QueryCompiler, both, prefix_of, unscored
from nefertari.search._scoring import Best, Constant, RankedQuery, Scoring, Sum, Terms

#: Few tokens share a beginning this long, and so few are quicker to seek one by one.
_SHORTEST_LISTED = 4
_MOST_LISTED = 4


class ScoringCompiler:
    """Compiles one ranked query. None stands for a part that matches no row."""

    def __init__(self, searcher: tantivy.Searcher, conditions: QueryCompiler) -> None:
        self._searcher = searcher
        self._conditions = conditions
        self._counts: dict[tuple[str, str], int] = {}

    def __call__(self, query: RankedQuery) -> Query:
        if (scored := self._scoring(query.scoring)) is None:
            return Query.empty_query()
        if query.where == EVERYTHING:
            return scored
        return both(scored, unscored(self._conditions(query.where)))

    def _scoring(self, scoring: Scoring) -> Query | None:
        if isinstance(scoring, Sum):
            return self._sum(scoring)
        if isinstance(scoring, Phrase):
            return self._conditions.phrase(scoring)
        found = self._alternatives(scoring.parts if isinstance(scoring, Best) else (scoring,))
        return Query.disjunction_max_query(found) if len(found) > 1 else next(iter(found), None)

    def _sum(self, scoring: Sum) -> Query | None:
        clauses = []
        for part in scoring.required:
            if (found := self._scoring(part)) is None:
                return None
            clauses.append((Occur.Must, found))
        clauses += [(Occur.Should, q) for q in map(self._scoring, scoring.optional) if q]
        if len(clauses) > 1:
            return Query.boolean_query(clauses)
        return clauses[0][1] if clauses else None

    def _alternatives(self, parts: Sequence[Scoring]) -> list[Query]:
        found: list[Query] = []
        scores: dict[tuple[str, str], float] = {}
        for part in parts:
            if isinstance(part, Terms):
                column, tokens, score, unless = part
                for token in tokens:
                    if not self._count(column, token):
                        continue
                    if unless and self._count(*unless):
                        clauses = [(Occur.Must, self._term(column, token))]
                        clauses.append((Occur.MustNot, self._term(*unless)))
                        found.append(Query.const_score_query(Query.boolean_query(clauses), score))
                    elif score > scores.get((column, token), -1):
                        scores[column, token] = score
            elif isinstance(part, Constant):
                where, score = part
                if (
                    isinstance(where, Fuzzy | Wildcard)
                    and (listed := self._expand(where)) is not None
                ):
                    for token in listed:
                        scores[where.field, token] = max(score, scores.get((where.field, token), 0))
                elif not isinstance(where, Phrase) or self._has_tokens(where):
                    found.append(Query.const_score_query(self._conditions(where), score))
            elif isinstance(part, Phrase):
                if self._has_tokens(part):
                    found.append(self._conditions.phrase(part))
            elif isinstance(part, Best | Sum):
                found += filter(None, [self._scoring(part)])
            else:
                assert_never(part)
        found += [Query.const_score_query(self._term(*term), n) for term, n in scores.items()]
        return found

    def _expand(self, pattern: Fuzzy | Wildcard) -> Collection[str] | None:
        """The tokens that fit a pattern, where listing them is quicker than running it."""
        if isinstance(pattern, Fuzzy):
            return self._conditions.vocabularies.near(
                pattern.field, pattern.token, pattern.distance
            )
        start = prefix_of(pattern)
        if start is None or len(start) < _SHORTEST_LISTED:
            return None
        terms = self._searcher.terms_with_prefix(pattern.field, start, None, _MOST_LISTED + 1)
        return [term for term, _ in terms] if len(terms) <= _MOST_LISTED else None

    @property
    def most_rows(self) -> int:
        """The number of rows with the commonest token that the query names."""
        return max(self._counts.values(), default=0)

    def _term(self, column: str, token: str) -> Query:
        return Query.term_query(self._conditions.schema, column, token, "basic")

    def _has_tokens(self, phrase: Phrase) -> bool:
        return all(self._count(phrase.field, token) for token in phrase.tokens)

    def _count(self, column: str, token: str) -> int:
        if (count := self._counts.get((column, token))) is None:
            count = self._counts[column, token] = self._searcher.doc_freq(column, token)
        return count
