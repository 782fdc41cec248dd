"""`_highlight`: the passages in which a query found its words."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from html import escape
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias
from unicodedata import category

from nefertari.query import _forms
from nefertari.query._analysis import spans
from nefertari.query._forms import Segment
from nefertari.query._html import visible_text
from nefertari.query._languages import Language
from nefertari.query._nodes import (
    And,
    Condition,
    Fuzzy,
    Not,
    Or,
    Phrase,
    Search,
    Wildcard,
    WordCondition,
)
from nefertari.query._search_text import sought_words, stems_of

if TYPE_CHECKING:
    from nefertari.schema import Schema

Span: TypeAlias = tuple[int, int]


class _Forms(NamedTuple):
    """Words that may be respelled or joined from several, and the beginnings of any such."""

    texts: frozenset[str]
    beginnings: tuple[str, ...]


class _Stems(NamedTuple):
    language: Language
    stems: frozenset[str]


Pattern: TypeAlias = Phrase | Wildcard | Fuzzy | _Forms | _Stems

_MAX_FRAGMENTS = 5
#: A value up to this long is one fragment.
_FRAGMENT_LENGTH = 200
_CONTEXT = 60
#: How far into a value matches are sought.
_MAX_ANALYSED = 100_000


def highlights(
    schema: "Schema", where: Condition, document: dict[str, Any]
) -> dict[str, list[str]]:
    """For each field of `document` with a match: fragments of HTML, with matches in `<mark>`."""
    sought: dict[str, list[Pattern]] = {}
    for condition in _positive(where, True):
        if isinstance(condition, Search):
            for name, pattern in _patterns(condition):
                sought.setdefault(name, []).append(pattern)
        else:
            sought.setdefault(condition.field, []).append(condition)
    result = {}
    for name, patterns in sought.items():
        path = schema.paths[name]
        fragments: list[str] = []
        for text in texts_at(document, [*(step.name for step in path.through), path.field.name]):
            if path.field.text_options.get("html"):
                text = visible_text(text[: 10 * _MAX_ANALYSED])
            fragments += _fragments(text, _matches(text, patterns))
            if len(fragments) >= _MAX_FRAGMENTS:
                break
        if fragments:
            result[name] = fragments[:_MAX_FRAGMENTS]
    return result


def _patterns(search: Search) -> Iterator[tuple[str, Pattern]]:
    """Each way in which a search's words match, with the name of the field."""
    for word, fields in dict(sought_words(search)).items():
        runs = [word.tokens, *word.respellings, *(synonym.tokens for synonym in word.synonyms)]
        if not (search.needs_all or word.is_quoted):
            runs += pairwise(word.tokens)
        is_loose = len(word.tokens) == 1 and not (word.is_quoted or word.is_exact)
        for name, _, language, *_ in fields:
            found: list[Pattern] = [Phrase(name, run) for run in runs]
            if is_loose or word.beginnings:
                found.append(_Forms(frozenset((*word.tokens, *word.joins)), word.beginnings))
            if word.typos:
                found.append(Fuzzy(name, word.tokens[0], word.typos))
            if language and not word.is_quoted:
                stems = (
                    stem for each in (word, *word.synonyms) for stem in stems_of(language, each)
                )
                found.append(_Stems(language, frozenset(stems)))
            yield from ((name, pattern) for pattern in found)


def _positive(condition: Condition, is_wanted: bool) -> Iterator[WordCondition]:
    if isinstance(condition, And | Or):
        for part in condition.parts:
            yield from _positive(part, is_wanted)
    elif isinstance(condition, Not):
        yield from _positive(condition.part, not is_wanted)
    elif is_wanted and isinstance(condition, WordCondition):
        yield condition


def texts_at(value: Any, names: list[str]) -> Iterator[str]:
    """The texts that a document, or a list of them, has at a path."""
    if isinstance(value, list):
        for item in value:
            yield from texts_at(item, names)
    elif names and isinstance(value, dict):
        yield from texts_at(value.get(names[0]), names[1:])
    elif not names and isinstance(value, str):
        yield value


def _matches(text: str, conditions: list[Pattern]) -> list[Span]:
    """The stretches to mark, in order and apart from one another."""
    found = spans(text[:_MAX_ANALYSED])
    tokens = [token for token, _, _ in found]
    places: dict[str, list[int]] = {}
    for place, token in enumerate(tokens):
        places.setdefault(token, []).append(place)
    runs: set[Span] = set()
    if any(isinstance(condition, _Forms | _Stems) for condition in conditions):
        runs.update(_runs_of_forms(_forms.segments(text[:_MAX_ANALYSED]), conditions))
    for condition in conditions:
        if isinstance(condition, Phrase):
            for first in places.get(condition.tokens[0], ()):
                runs.update(_phrase_at(tokens, first, condition))
        elif isinstance(condition, Wildcard | Fuzzy):
            fitting = (token for token in places if fits(token, condition))
            runs.update((place, place) for token in fitting for place in places[token])
    marks: list[Span] = []
    for first, last in sorted(runs):
        start, end = found[first][1], found[last][2]
        while end < len(text) and category(text[end])[0] == "M":  # never split a Thai cluster
            end += 1
        if marks and start <= marks[-1][1]:
            marks[-1] = (marks[-1][0], max(end, marks[-1][1]))
        else:
            marks.append((start, end))
    return marks


def _runs_of_forms(segments: list[Segment], patterns: list[Pattern]) -> Iterator[Span]:
    """The first and last token of each stem, respelling, join or beginning that is sought."""
    forms = [pattern for pattern in patterns if isinstance(pattern, _Forms)]
    texts = {text for pattern in forms for text in pattern.texts}
    beginnings = tuple(start for pattern in forms for start in pattern.beginnings)
    longer = tuple(start for start in beginnings if len(start) >= _forms.SHORTEST_BEGINNING)
    stems: dict[Language, set[str]] = {}
    for pattern in patterns:
        if isinstance(pattern, _Stems):
            stems.setdefault(pattern.language, set()).update(pattern.stems)

    def is_sought(form: str | None) -> bool:
        return form is not None and (form in texts or form.startswith(longer))

    place, previous = 0, None
    # The value from its start, for as long as it may yet turn out to be sought.
    start = "" if is_sought(whole := _forms.whole(segments)) else None
    for folded, written, joined in segments:
        is_word_begun = any(token.startswith(beginnings) for token in folded)
        if len(folded) > 1 and (joined in texts or (is_sought(joined) and not is_word_begun)):
            yield place, place + len(folded) - 1
        if start is not None:
            start += joined
            if start == whole or (whole not in texts and start.startswith(longer)):
                if place:
                    yield 0, place + len(folded) - 1
                start = None
        for token, spelling in zip(folded, written, strict=True):
            if previous and _forms.pair(previous, token) in texts:
                yield place - 1, place
            is_stemmed = any(
                _forms.stem(language, token, spelling) in wanted
                and not language.is_stop_word(spelling)
                for language, wanted in stems.items()
            )
            is_plain = token in texts or token.startswith(beginnings)
            if is_plain or is_stemmed or is_sought(_forms.respelled(token, spelling)):
                yield place, place
            place, previous = place + 1, token


def _phrase_at(tokens: list[str], first: int, phrase: Phrase) -> list[Span]:
    """The first and last token of each run that the phrase covers from here, if it does."""
    runs = [(first, first)]
    stop = first + len(phrase.tokens) + phrase.slop
    for number, token in enumerate(phrase.tokens[1:], 2):
        start, last = runs[-1]
        try:
            place = tokens.index(token, last + 1, stop - len(phrase.tokens) + number)
        except ValueError:
            return []
        if place == last + 1:
            runs[-1] = (start, place)
        else:
            runs.append((place, place))
    return runs


def fits(token: str, condition: Wildcard | Fuzzy) -> bool:
    """Whether a token meets a wildcard or fuzzy condition."""
    if isinstance(condition, Wildcard):
        return fnmatchcase(token, condition.pattern)  # analysed text holds no [
    from rapidfuzz.distance import OSA

    edits = condition.distance
    return OSA.distance(token, condition.token, score_cutoff=edits) <= edits


def _fragments(text: str, marks: list[Span]) -> list[str]:
    if len(text) <= _FRAGMENT_LENGTH:
        return [_marked(text, (0, len(text)), marks)] if marks else []
    groups: list[list[Span]] = []
    for mark in marks:
        if groups and mark[1] - groups[-1][0][0] <= _FRAGMENT_LENGTH:
            groups[-1].append(mark)
        else:
            groups.append([mark])
    return [
        _marked(text, _with_context(text, group[0][0], group[-1][1]), group)
        for group in groups[:_MAX_FRAGMENTS]
    ]


def _with_context(text: str, start: int, end: int) -> Span:
    """A wider stretch, cut at spaces where there are any."""
    before, after = max(start - _CONTEXT, 0), end + _CONTEXT
    if before and (space := text.find(" ", before, start)) >= 0:
        before = space + 1
    if after < len(text) and (space := text.rfind(" ", end, after)) >= 0:
        after = space
    return before, after


def _marked(text: str, stretch: Span, marks: list[Span]) -> str:
    place, stop = stretch
    pieces = []
    for start, end in marks:
        pieces.append(f"{escape(text[place:start])}<mark>{escape(text[start:end])}</mark>")
        place = end
    return "".join(pieces) + escape(text[place:stop])
