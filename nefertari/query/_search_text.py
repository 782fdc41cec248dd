"""`_search`: what a person typed, as words with the other forms that each may take."""

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, groupby, pairwise
from typing import TYPE_CHECKING

from pyramid.exceptions import ConfigurationError

from nefertari.query import _forms
from nefertari.query._analysis import MAX_TOKEN_LENGTH, has_unspaced
from nefertari.query._forms import Segment
from nefertari.query._languages import Language
from nefertari.query._nodes import And, Condition, Search, SearchField, SearchWord, all_of
from nefertari.schema import per_schema

if TYPE_CHECKING:
    from nefertari.schema import Path, Schema

# A quote that follows a letter or digit is inches or seconds, and opens nothing.
_QUOTED = re.compile(r'(?<![A-Za-z0-9])["“”„]([^"“”„]*)["“”]')
#: The fewest letters for one typo and for two, and the most for any.
_ONE_TYPO, _TWO_TYPOS, _LONGEST_WITH_TYPOS = 5, 9, 40
#: A longer run of an unspaced script is a sentence, and is sought in pieces.
_LONGEST_RUN = 16
#: A text of this many words is a sentence.
_SENTENCE = 7
_TO_KATAKANA = {code: code + 0x60 for code in range(0x3041, 0x3097)}
_TO_HIRAGANA = {katakana: hiragana for hiragana, katakana in _TO_KATAKANA.items()}
#: Clauses that a search has in each field whatever its words: the bonuses.
_FIELD_CLAUSES = 3


def read_search(
    schema: "Schema", text: str, fields: Sequence[SearchField], rank_by: str | None, clauses: int
) -> Search:
    """The search for a text in these fields, made to fit into that many clauses."""
    words: list[SearchWord] = []
    found: list[Segment] = []
    for place, piece in enumerate(_QUOTED.split(text)):
        parts = _forms.segments(piece)
        found += parts
        if place % 2 and parts:
            words.append(_phrase(parts))
        elif parts:
            words += _words(parts, _contractions(piece))
    whole = _forms.whole(found)
    if words and not words[-1].is_quoted:
        words[-1] = words[-1]._replace(beginnings=_beginnings(words[-1]))
        # Earlier parts of a compound are spelt out by its beginning too: wi-f is wifi.
        if len(found[-1].tokens) > 1 and words[-1].beginnings and len(words) > 1:
            count, begun = len(found[-1].tokens), found[-1].joined
            if _can_be_stored(begun):
                words[-count:] = [
                    word._replace(beginnings=(*word.beginnings, begun)) for word in words[-count:]
                ]
    if whole and len(words) > 1 and not any(word.is_quoted for word in words):
        words = [_with_join(word, whole) for word in words]
    languages = dict.fromkeys([None, *(field.language for field in fields)])
    words = _with_synonyms(schema, words, languages)
    fitted = _fitted(words, clauses // max(len(fields), 1) - _FIELD_CLAUSES, len(languages) > 1)
    return Search(schema.pk.name, tuple(fitted), tuple(fields), whole, rank_by)


def _contractions(text: str) -> dict[tuple[str, ...], str]:
    """Contractions such as "don't" by their tokens, since stop lists have them whole."""
    return {
        segment.tokens: "'".join(segment.written)
        for part in text.replace("’", "'").split()
        if "'" in part
        for segment in _forms.segments(part)
    }


def _phrase(parts: Sequence[Segment]) -> SearchWord:
    return SearchWord(
        tuple(token for part in parts for token in part.tokens),
        tuple(spelling for part in parts for spelling in part.written),
        is_quoted=True,
    )


def _words(parts: Sequence[Segment], contractions: dict[tuple[str, ...], str]) -> list[SearchWord]:
    words: list[SearchWord] = []
    for part in parts:
        is_compound = len(part.tokens) > 1 and _can_be_stored(part.joined)
        both = zip(part.tokens, part.written, strict=True)
        for is_unspaced, group in groupby(both, lambda two: has_unspaced(two[0])):
            if is_unspaced:
                words += _runs(list(group))
                continue
            for token, written in group:
                other = _forms.respelled(token, written)
                word = SearchWord(
                    (token,),
                    (written,),
                    respellings=((other,),) if other else (),
                    joins=(part.joined,) if is_compound else (),
                    typos=_typos(token),
                    contraction=contractions.get(part.tokens),
                )
                words.append(word)
    for place, (left, right) in enumerate(pairwise(list(words))):
        if joined := _forms.pair(left.tokens[-1], right.tokens[0]):
            words[place : place + 2] = [_with_join(w, joined) for w in words[place : place + 2]]
    return words


def _runs(characters: list[tuple[str, str]]) -> Iterator[SearchWord]:
    """Characters of a script without spaces, as phrases. Either kana stands for the other."""
    for start in range(0, len(characters), _LONGEST_RUN):
        run, written = zip(*characters[start : start + _LONGEST_RUN], strict=True)
        others = (
            tuple(token.translate(table) for token in run) for table in (_TO_HIRAGANA, _TO_KATAKANA)
        )
        yield SearchWord(run, written, respellings=tuple(other for other in others if other != run))


def _typos(token: str) -> int:
    if any(map(str.isdigit, token)) or not _ONE_TYPO <= len(token) <= _LONGEST_WITH_TYPOS:
        return 0
    return 1 if len(token) < _TWO_TYPOS else 2


def _beginnings(word: SearchWord) -> tuple[str, ...]:
    if has_unspaced(word.tokens[0]) or word.written[0].endswith(("+", "#")):
        return ()
    return (word.tokens[0], *(other[0] for other in word.respellings))


def _can_be_stored(joined: str) -> bool:
    """Whether an index may hold these words as one. A server refuses a very long beginning."""
    return len(joined) <= MAX_TOKEN_LENGTH and not has_unspaced(joined)


def _with_join(word: SearchWord, joined: str) -> SearchWord:
    if joined in word.joins or not _can_be_stored(joined):
        return word
    return word._replace(joins=(*word.joins, joined))


@per_schema
def rank_field(schema: "Schema") -> "Path | None":
    """The field that the model's `_rank_by` names, if it can rank rows."""
    name = getattr(schema.model, "_rank_by", None)
    if not isinstance(name, str) or name not in schema.shown or name in schema.references:
        return None
    path = schema.paths[name]
    facts = path.field.facts
    is_ordered = facts.is_number or facts.has_date or facts.has_time or facts.is_boolean
    return path if is_ordered and not path.many else None


@per_schema
def semantic_fields(schema: "Schema") -> list["Path"]:
    """The fields that the model's `_semantic_fields` names. Raises ConfigurationError."""
    names = getattr(schema.model, "_semantic_fields", None)
    if not names or "_semantic_fields" in schema.fields:
        return []
    option = f"{schema.name}._semantic_fields"
    if not schema.is_indexed:
        raise ConfigurationError(f"{option} needs a search index: extend ESBaseDocument")
    if not isinstance(names, list | tuple):
        raise ConfigurationError(f'{option} must be a list of names, such as ["title", "body"]')
    for name in names:
        field = schema.shown.get(name) if isinstance(name, str) else None
        if field is None or name in schema.references or not field.facts.is_text:
            raise ConfigurationError(
                f"{option} must name its own text fields that are not hidden: {name!r}"
            )
    return [schema.paths[name] for name in dict.fromkeys(names)]


@per_schema
def synonym_groups(schema: "Schema") -> Sequence[Iterable[str]]:
    """The model's `_synonyms`, or nothing if they are malformed."""
    groups = getattr(schema.model, "_synonyms", None)
    is_sound = isinstance(groups, list | tuple) and all(
        isinstance(group, list | tuple | set) and all(isinstance(text, str) for text in group)
        for group in groups
    )
    return groups if groups and is_sound else ()


def _synonym_key(language: Language | None, words: Iterable[SearchWord]) -> tuple[str, ...]:
    return tuple(
        written
        if written.endswith(("+", "#"))
        else _forms.stem(language, token, written)
        if language
        else token
        for word in words
        for token, written in zip(word.tokens, word.written, strict=True)
    )


@per_schema
def _synonyms(
    schema: "Schema", language: Language | None
) -> dict[tuple[str, ...], list[SearchWord]]:
    """For each word or phrase in the model's `_synonyms`, the others of its groups."""
    table: dict[tuple[str, ...], list[SearchWord]] = {}
    for group in synonym_groups(schema):
        members = [_phrase(parts) for text in group if (parts := _forms.segments(text))]
        for member in members:
            others = (other for other in members if other != member)
            table.setdefault(_synonym_key(language, [member]), []).extend(others)
    return table


def _with_synonyms(
    schema: "Schema", words: list[SearchWord], languages: Iterable[Language | None]
) -> list[SearchWord]:
    if not synonym_groups(schema):
        return words
    found: list[dict[SearchWord, None]] = [{} for _ in words]
    for language in languages:
        table = _synonyms(schema, language)
        longest = max(map(len, table), default=0)
        keys = [("",) if word.is_quoted else _synonym_key(language, [word]) for word in words]
        for start in range(len(words)):
            for count, key in enumerate(accumulate(keys[start : start + longest]), 1):
                for synonyms in found[start : start + count] if key in table else ():
                    synonyms.update(dict.fromkeys(table[key]))
    return [
        word._replace(synonyms=tuple(synonyms)) if synonyms else word
        for word, synonyms in zip(words, found, strict=True)
    ]


def _clauses(word: SearchWord, has_stems: bool) -> int:
    """The most clauses that a word takes in one field."""
    count = len(word.tokens)
    basic = 2 + has_stems if count == 1 or word.is_quoted else count
    others = 2 * len(word.synonyms) + 4 * len(word.beginnings) + word.typos
    return basic + others + (0 if word.is_exact else count + 4 + len(word.respellings))


def _fitted(words: list[SearchWord], clauses: int, has_stems: bool) -> list[SearchWord]:
    """The words within a number of clauses. They lose their rarer forms, then all, then go."""
    words = list(words)
    total = sum(_clauses(word, has_stems) for word in words)
    for simplify in (_without_joins, _exact):
        # The last word comes last, since it may be unfinished.
        for place in (*reversed(range(len(words) - 1)), -1):
            if total <= clauses or not words:
                return words
            word = words[place]
            words[place] = simplify(word)
            total += _clauses(words[place], has_stems) - _clauses(word, has_stems)
    spent = accumulate(_clauses(word, has_stems) for word in words)
    return words[: max(sum(used <= clauses for used in spent), 1)]


def _without_joins(word: SearchWord) -> SearchWord:
    return word._replace(respellings=(), joins=(), beginnings=word.beginnings[:1], is_exact=True)


def sought_words(search: Search) -> list[tuple[SearchWord, Sequence[SearchField]]]:
    """Each word that counts, with the fields in which it is sought.

    When some of the words will do, stop words count only if there are no others. And in a
    sentence the words then match only exactly: its other words make up for a misspelt one, while
    every near miss of every word would blur the ranking.
    """
    if search.needs_all:
        return [(word, search.fields) for word in search.words]
    found = [(word, fields) for word in search.words if (fields := _meaningful_in(search, word))]
    found = found or [(word, search.fields) for word in search.words]
    if len(search.words) < _SENTENCE:
        return found
    return [(_exact(word, word.synonyms), fields) for word, fields in found]


def _exact(word: SearchWord, synonyms: tuple[SearchWord, ...] = ()) -> SearchWord:
    return SearchWord(
        word.tokens,
        word.written,
        word.is_quoted,
        (),
        synonyms,
        contraction=word.contraction,
        is_exact=True,
    )


def few_words_of(search: Search) -> Search | None:
    """For a sentence: a cheaper search that finds at least every row with all of its words."""
    if not search.needs_all or len(search.words) < _SENTENCE:
        return None
    # Longer words are rarer, but those that take two typos cost the most.
    words = sorted(search.words[:-1], key=lambda word: (word.typos > 1, -len(word.tokens[0])))
    return replace(search, words=tuple(words[: _SENTENCE - 3]))


def _meaningful_in(search: Search, word: SearchWord) -> Sequence[SearchField]:
    stopping = {
        field.language
        for field in search.fields
        if field.language and _is_stop_word(field.language, word)
    }
    if not stopping:
        return search.fields
    # A field without a language follows the others, or "the" would match its every row.
    return [field for field in search.fields if field.language not in (None, *stopping)]


def _is_stop_word(language: Language, word: SearchWord) -> bool:
    if word.is_quoted or len(word.tokens) > 1:
        return False
    is_listed = language.is_stop_word
    return is_listed(word.written[0]) or (
        word.contraction is not None and is_listed(word.contraction)
    )


@functools.lru_cache(1000)  # a search asks for each field, and twice if it is relaxed
def _stems(language: Language, token: str, written: str) -> tuple[str, ...]:
    if language.is_stop_word(written):
        return ()
    return tuple({_forms.stem(language, token, text): None for text in (written, token)})


def stems_of(language: Language | None, word: SearchWord) -> tuple[str, ...]:
    """The stems by which a word matches: as it was written, and without its accents."""
    if language is None or len(word.tokens) > 1:
        return ()
    return _stems(language, word.tokens[0], word.written[0])


def split_search(where: Condition) -> tuple[Search | None, Condition]:
    """A selection's `_search`, and the rest of its condition."""
    parts = where.parts if isinstance(where, And) else (where,)
    for part in parts:
        if isinstance(part, Search):
            return part, all_of(other for other in parts if other is not part)
    return None, where


def with_some_words(where: Condition) -> Condition:
    """The condition with its search relaxed, so that any of the words will do."""
    search, rest = split_search(where)
    return where if search is None else all_of([replace(search, needs_all=False), rest])
