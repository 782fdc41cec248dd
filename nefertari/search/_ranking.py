"""The ranking rules of `_search`, as a scoring that any back end can run.

With all the words, each word earns the points of its best kind of match, times the field's weight.
With some of them, rows are ranked by BM25.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from nefertari.query import (
    EVERYTHING,
    Condition,
    Fuzzy,
    Not,
    Phrase,
    Wildcard,
    _forms,
    all_of,
    any_of,
)
from nefertari.query._nodes import Search, SearchField, SearchWord
from nefertari.query._search_text import sought_words, stems_of
from nefertari.search._scoring import Best, Constant, Scoring, Sum, Terms

# Points. Typing an accent or a sign says more about what is wanted than leaving one out does.
_AS_WRITTEN = 100
_AS_WRITTEN_PLAINLY = 91
_FOLDED = 90
_STEMMED = 80
_SYNONYM = 70
_JOINED = 60
_BEGINNING = 50
_TYPOS = {1: 25, 2: 15}
# Bonuses for the text as a whole, which are too small to outdo a better kind of match.
_WHOLE_VALUE = 8
_IN_ORDER = 4
#: The score of a point. Scores are whole numbers, so that equal matches tie exactly.
_POINT = 64
#: BM25 gives one word no more than this, in an index of a billion rows.
_HIGHEST_BM25 = 45

# With some of the words: shares of a word's BM25, and the score of a match that has none.
_UNSTEMMED_SHARE = 0.5
_SYNONYM_SHARE = 0.8
_LOOSE_MATCH = 0.5


class SearchColumns(NamedTuple):
    """The columns in which `_search` looks for one field's words."""

    words: str
    forms: str
    #: None without a language.
    stems: str | None


class Ranking:
    """Builds the scoring of one search.

    `popular` are the rows, if any, for which a beginning in the weightiest field is as good as a
    whole word.
    """

    def __init__(
        self,
        search: Search,
        columns: Mapping[str, SearchColumns],
        lower: Callable[[Condition], Condition],
        popular: Condition | None = None,
    ) -> None:
        self._search = search
        self._columns = columns
        self._popular = popular
        self._most_weight = max((field.weight for field in search.fields), default=0)
        self._guards = {
            field.name: Constant(lower(field.within), 0)
            for field in search.fields
            if field.within != EVERYTHING
        }

    def scoring(self, is_ranked: bool = True) -> Scoring:
        """Unless it `is_ranked`, the scoring lacks the parts that decide no match."""
        search = self._search
        if not search.words:
            return Constant(EVERYTHING, 0)
        if not search.needs_all:
            return Sum(
                optional=[
                    self._best([field], partial(self._by_bm25, word))
                    for word, fields in sought_words(search)
                    for field in fields
                ]
            )
        required = [self._best(search.fields, partial(self._by_kind, w)) for w in search.words]
        if not is_ranked:
            return Sum(required)
        optional = [self._best(search.fields, self._bonuses)]
        return Sum(required, optional if search.rank_by else optional + self._tie_breaks())

    def _best(
        self, fields: Iterable[SearchField], matches: Callable[[SearchField], list[Scoring]]
    ) -> Scoring:
        """The best match in any field. It is one flat choice, since nested ones are slow."""
        parts: list[Scoring] = []
        for field in fields:
            guard = self._guards.get(field.name)
            parts += matches(field) if guard is None else [Sum([Best(matches(field)), guard])]
        return parts[0] if len(parts) == 1 else Best(parts)

    def _by_kind(self, word: SearchWord, field: SearchField) -> list[Scoring]:
        columns, point = self._columns[field.name], _POINT * field.weight

        def score(points: int) -> float:
            return round(points * point)

        found = [_tokens(columns.words, word.tokens, score(_FOLDED))]
        if not word.is_exact:
            found.append(_as_written(word, columns, score))
        if columns.stems and not word.is_quoted and (stems := stems_of(field.language, word)):
            found.append(Terms(columns.stems, stems, score(_STEMMED)))
        if word.synonyms:
            found += [Constant(each, score(_SYNONYM)) for each in _synonyms(word, field, columns)]
        if not (word.is_quoted or word.is_exact):
            found += _respelled_or_joined(word, columns, score)
        beginnings = _beginnings(word, columns, score(_BEGINNING))
        if beginnings and self._popular is not None and field.weight == self._most_weight:
            rest = Constant(self._popular, score(_AS_WRITTEN_PLAINLY) - score(_BEGINNING))
            beginnings = [Sum([Best(beginnings)], [rest])]
        found += beginnings
        for typos in range(1, word.typos + 1):
            found.append(
                Constant(Fuzzy(columns.words, word.tokens[0], typos), score(_TYPOS[typos]))
            )
        return found

    def _bonuses(self, field: SearchField) -> list[Scoring]:
        search, (words, forms, _) = self._search, self._columns[field.name]
        found: list[Scoring] = []
        point = _POINT * field.weight
        if search.whole:
            found.append(Terms(forms, (_forms.WHOLE + search.whole,), round(_WHOLE_VALUE * point)))
        if len(search.words) > 1:
            in_order = tuple(token for word in search.words for token in word.tokens)
            found.append(_tokens(words, in_order, round(_IN_ORDER * point)))
        return found

    def _tie_breaks(self) -> list[Scoring]:
        """BM25, scaled so that all of it is worth less than a point."""
        search = self._search
        weights = [field.weight for field in search.fields]
        found: list[Scoring] = []
        for field in search.fields:
            highest = _HIGHEST_BM25 * len(search.words) * sum(weights)
            boost = _POINT * min(weights) * field.weight / highest
            columns, guard = self._columns[field.name], self._guards.get(field.name)
            for word in search.words:
                stemmed = _stemmed(word, field, columns, boost)
                term = stemmed[0] if stemmed else Phrase(columns.words, word.tokens, 0, boost)
                found.append(term if guard is None else Sum([term, guard]))
        return found

    def _by_bm25(self, word: SearchWord, field: SearchField) -> list[Scoring]:
        columns, weight = self._columns[field.name], field.weight
        found: list[Scoring] = [*_stemmed(word, field, columns, weight)]
        if len(word.tokens) > 2 and not word.is_quoted:
            # A script without spaces does not say where its words end.
            pairs = [Phrase(columns.words, two, 0, weight) for two in pairwise(word.tokens)]
            found.append(Sum(optional=pairs))
        elif not found or (field.language and field.language.stems_by_accents):
            share = _UNSTEMMED_SHARE if found else 1
            found.append(Phrase(columns.words, word.tokens, 0, weight * share))
        if word.synonyms:
            found += _synonyms(word, field, columns, weight * _SYNONYM_SHARE)
        loose = weight * _LOOSE_MATCH
        if not (word.is_quoted or word.is_exact):
            found += _respelled_or_joined(word, columns, lambda points: loose)
        if word.beginnings:
            found += _beginnings(word, columns, loose)
        if word.typos:
            found.append(Constant(Fuzzy(columns.words, word.tokens[0], word.typos), loose))
        return found


def _tokens(column: str, tokens: tuple[str, ...], score: float) -> Scoring:
    """The rows that have these tokens side by side."""
    if len(tokens) == 1:
        return Terms(column, tokens, score)
    return Constant(Phrase(column, tokens), score)


def _as_written(word: SearchWord, columns: SearchColumns, score: Callable[[int], float]) -> Scoring:
    words, forms, _ = columns
    if word.written == word.tokens:
        points = score(_AS_WRITTEN_PLAINLY)
        if len(word.tokens) == 1:
            return Terms(words, word.tokens, points, (forms, _forms.NEVER_PLAIN + word.tokens[0]))
        changed = [Phrase(forms, (_forms.NEVER_PLAIN + token,)) for token in word.tokens]
        return Constant(all_of([Phrase(words, word.tokens), Not(any_of(changed))]), points)
    spelt = [
        Phrase(forms, (_forms.WRITTEN + written,))
        for token, written in zip(word.tokens, word.written, strict=True)
        if written != token
    ]
    return Constant(all_of([Phrase(words, word.tokens), *spelt]), score(_AS_WRITTEN))


def _stemmed(
    word: SearchWord, field: SearchField, columns: SearchColumns, boost: float
) -> list[Phrase]:
    if columns.stems is None or word.is_quoted:
        return []
    return [Phrase(columns.stems, (stem,), 0, boost) for stem in stems_of(field.language, word)]


def _synonyms(
    word: SearchWord, field: SearchField, columns: SearchColumns, boost: float = 1
) -> list[Phrase]:
    found = []
    for synonym in word.synonyms:
        stems = stems_of(field.language, synonym)[:1]
        if stems and columns.stems:
            found.append(Phrase(columns.stems, stems, 0, boost))
        share = _UNSTEMMED_SHARE if stems else 1
        found.append(Phrase(columns.words, synonym.tokens, 0, boost * share))
    return found


def _respelled_or_joined(
    word: SearchWord, columns: SearchColumns, score: Callable[[int], float]
) -> list[Scoring]:
    words, forms, _ = columns
    found = [_tokens(words, other, score(_FOLDED)) for other in word.respellings]
    if len(word.tokens) > 1:
        return found
    token, joined = word.tokens[0], score(_JOINED)
    stored = [_forms.PAIR + token]
    for text in (token, *word.joins):
        stored += (_forms.WHOLE + text, _forms.COMPOUND + text)
    found.append(Terms(forms, (_forms.RESPELLED + token,), score(_FOLDED)))
    found.append(Terms(forms, tuple(stored), joined))
    if word.joins:
        found.append(Terms(words, word.joins, joined))
    return found


def _beginnings(word: SearchWord, columns: SearchColumns, score: float) -> list[Scoring]:
    found: list[Scoring] = []
    for text in word.beginnings:
        if len(text) == 1:
            found.append(Terms(columns.forms, (_forms.INITIAL + text,), score))
            continue
        found.append(Constant(Wildcard(columns.words, f"{text}*"), score))
        if len(text) >= _forms.SHORTEST_BEGINNING:
            kinds = (_forms.WHOLE, _forms.COMPOUND, _forms.RESPELLED)
            found += [Constant(Wildcard(columns.forms, f"{kind}{text}*"), score) for kind in kinds]
    return found
