"""The ranking rules of `_search`, as a scoring that any back end can run.

With all the words, each word earns the points of its best kind of match, times the field's weight.
With some of them, rows are ranked by BM25.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from nefertari.query import (
    EVERYTHING,
    Condition,
    Fuzzy,
    In,
    Not,
    Phrase,
    Wildcard,
    _forms,
    all_of,
    any_of,
)
from nefertari.query._nodes import Search, SearchField, SearchWord
from nefertari.query._search_text import searched_fields, stems_of
from nefertari.search._scoring import Best, Constant, Scoring, Sum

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


class TextColumns(NamedTuple):
    """The columns in which `_search` looks for one field's words."""

    words: str
    forms: str
    #: None without a language.
    stems: str | None


class Ranking:
    """Builds the scoring of one search.

    `popular` are the rows, if any, for which a beginning is as good as a whole word.
    """

    def __init__(
        self,
        search: Search,
        columns: Mapping[str, TextColumns],
        lower: Callable[[Condition], Condition],
        popular: Condition | None = None,
    ) -> None:
        self._search = search
        self._columns = columns
        self._popular = popular
        self._guards = {
            field.name: Constant(lower(field.within), 0)
            for field in search.fields
            if field.within != EVERYTHING
        }

    def scoring(self) -> Scoring:
        search = self._search
        if not search.words:
            return Constant(EVERYTHING, 0)
        if not search.needs_all:
            return Sum(
                optional=tuple(
                    self._best(field, self._by_bm25(word, field))
                    for word in search.words
                    for field in searched_fields(search, word)
                )
            )
        required = tuple(
            Best(tuple(self._best(field, self._by_kind(word, field)) for field in search.fields))
            for word in search.words
        )
        bonus = Best(tuple(self._best(field, self._bonuses(field)) for field in search.fields))
        return Sum(required, (bonus, *(() if search.rank_by else self._tie_breaks())))

    def _best(self, field: SearchField, parts: Iterator[Scoring]) -> Scoring:
        best = Best(tuple(parts))
        guard = self._guards.get(field.name)
        return best if guard is None else Sum((best, guard))

    def _by_kind(self, word: SearchWord, field: SearchField) -> Iterator[Scoring]:
        columns = self._columns[field.name]
        folded = Phrase(columns.words, word.tokens)
        yield _points(folded, _FOLDED, field)
        if not word.is_exact:
            yield _as_written(word, folded, columns.forms, field)
        if stemmed := _stemmed(word, field, columns):
            yield _points(any_of(stemmed), _STEMMED, field)
        if synonyms := _synonyms(word, field, columns):
            yield _points(any_of(synonyms), _SYNONYM, field)
        for points, where in _loose_matches(word, columns):
            match = _points(where, points, field)
            if points == _BEGINNING and self._popular is not None:
                rest = _points(self._popular, _AS_WRITTEN_PLAINLY - _BEGINNING, field)
                yield Sum((match,), (rest,))
            else:
                yield match

    def _bonuses(self, field: SearchField) -> Iterator[Scoring]:
        search, columns = self._search, self._columns[field.name]
        if search.whole:
            yield _points(In(columns.forms, (_forms.WHOLE + search.whole,)), _WHOLE_VALUE, field)
        if len(search.words) > 1:
            in_order = tuple(token for word in search.words for token in word.tokens)
            yield _points(Phrase(columns.words, in_order), _IN_ORDER, field)

    def _tie_breaks(self) -> Iterator[Scoring]:
        """BM25, scaled so that all of it is worth less than a point."""
        search = self._search
        weights = [field.weight for field in search.fields]
        highest = _HIGHEST_BM25 * len(search.words) * sum(weights)
        for field in search.fields:
            columns = self._columns[field.name]
            boost = _POINT * min(weights) * field.weight / highest
            for word in search.words:
                stemmed = _stemmed(word, field, columns, boost)
                term = stemmed[0] if stemmed else Phrase(columns.words, word.tokens, 0, boost)
                yield self._best(field, iter([term]))

    def _by_bm25(self, word: SearchWord, field: SearchField) -> Iterator[Scoring]:
        columns, weight = self._columns[field.name], field.weight
        if len(word.tokens) > 2 and not word.is_quoted:
            # A script without spaces does not say where its words end.
            pairs = (Phrase(columns.words, two, 0, weight) for two in pairwise(word.tokens))
            yield Sum(optional=tuple(pairs))
        else:
            stemmed = _stemmed(word, field, columns, weight)
            yield from stemmed
            yield Phrase(
                columns.words, word.tokens, 0, weight * (_UNSTEMMED_SHARE if stemmed else 1)
            )
        yield from _synonyms(word, field, columns, weight * _SYNONYM_SHARE)
        loose = [
            where
            for points, where in _loose_matches(word, columns)
            if points not in _TYPOS.values()
        ]
        if word.typos:
            loose.append(Fuzzy(columns.words, word.tokens[0], word.typos))
        if loose:
            yield Constant(any_of(loose), weight * _LOOSE_MATCH)


def _points(where: Condition, points: int, field: SearchField) -> Constant:
    return Constant(where, round(points * _POINT * field.weight))


def _as_written(word: SearchWord, folded: Phrase, forms: str, field: SearchField) -> Constant:
    both = zip(word.tokens, word.written, strict=True)
    marked = dict.fromkeys(written for token, written in both if written != token)
    if marked:
        spelt = [In(forms, (_forms.WRITTEN + written,)) for written in marked]
        return _points(all_of([folded, *spelt]), _AS_WRITTEN, field)
    changed = In(forms, tuple(_forms.NEVER_PLAIN + token for token in word.tokens))
    return _points(all_of([folded, Not(changed)]), _AS_WRITTEN_PLAINLY, field)


def _stemmed(
    word: SearchWord, field: SearchField, columns: TextColumns, boost: float = 1
) -> list[Phrase]:
    if columns.stems is None or word.is_quoted:
        return []
    return [Phrase(columns.stems, (stem,), 0, boost) for stem in stems_of(field.language, word)]


def _synonyms(
    word: SearchWord, field: SearchField, columns: TextColumns, boost: float = 1
) -> list[Phrase]:
    found = []
    for synonym in word.synonyms:
        stems = stems_of(field.language, synonym)[:1]
        if stems and columns.stems:
            found.append(Phrase(columns.stems, stems, 0, boost))
        found.append(Phrase(columns.words, synonym.tokens, 0, boost * (0.5 if stems else 1)))
    return found


def _loose_matches(word: SearchWord, columns: TextColumns) -> Iterator[tuple[int, Condition]]:
    """The other ways in which a word matches, each with its points."""
    if word.is_quoted or word.is_exact:
        return
    words, forms, _ = columns
    respelled: list[Condition] = [Phrase(words, other) for other in word.respellings]
    if len(word.tokens) > 1:
        if respelled:
            yield _FOLDED, any_of(respelled)
        return
    token = word.tokens[0]
    yield _FOLDED, any_of([*respelled, In(forms, (_forms.RESPELLED + token,))])
    kinds = (_forms.WHOLE, _forms.COMPOUND, _forms.PAIR)
    joined = In(forms, tuple(kind + text for text in (token, *word.joins) for kind in kinds))
    yield _JOINED, any_of([joined, *(Phrase(words, (text,)) for text in word.joins)])
    if word.beginnings:
        yield _BEGINNING, any_of(_begins(text, columns) for text in word.beginnings)
    for distance in range(1, word.typos + 1):
        yield _TYPOS[distance], Fuzzy(words, token, distance)


def _begins(text: str, columns: TextColumns) -> Condition:
    if len(text) == 1:
        return In(columns.forms, (_forms.INITIAL + text,))
    in_words = Wildcard(columns.words, f"{text}*")
    if len(text) < _forms.SHORTEST_BEGINNING:
        return in_words
    kinds = (_forms.WHOLE, _forms.COMPOUND, _forms.RESPELLED)
    return any_of([in_words, *(Wildcard(columns.forms, f"{kind}{text}*") for kind in kinds)])
