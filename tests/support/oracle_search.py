"""The oracle's `_search` and `_facets`, written from the manual, for texts of plain words.

A word is letters and digits. Hyphens and spaces separate words, and quotes make a phrase.
"""

import functools
import itertools
import re
from collections import Counter

import Stemmer

from tests.support import oracle_text
from tests.support.oracle_text import has_phrase

STOP_WORDS = {"the", "of", "a"}
#: The kinds of match, best first.
KINDS = ("written", "folded", "stemmed", "synonym", "joined", "beginning", "1 typo", "2 typos")

edits, words = map(functools.cache, (oracle_text.edits, oracle_text.words))
_stem = Stemmer.Stemmer("english").stemWord
_RESPELLED = str.maketrans({"ü": "ue", "ö": "oe"})


def _written(text):
    return re.findall(r"\w+", text.lower())


@functools.cache
def _joins(text):
    """A text's compounds and its whole, which have beginnings; and its pairs, which have none."""
    found = words(text)
    long = {"".join(words(part)) for part in text.split() if len(words(part)) > 1}
    pairs = {a + b for a, b in itertools.pairwise(found) if not (a[-1] + b[0]).isdigit()}
    return long | {"".join(found)}, pairs


class Word:
    """One word of a text, or one quoted phrase."""

    def __init__(self, text, is_quoted=False):
        self.text, self.tokens, self.is_quoted = text.lower(), words(text), is_quoted
        self.joins, self.beginnings, self.synonyms = set(), set(), []
        self.is_stop_word = not is_quoted and self.text in STOP_WORDS

    def kind_in(self, value, is_english):
        """The best way in which a value has this word, or None."""
        found, token = words(value), self.tokens[0]
        stems = {words(_stem(w))[0] for w in _written(value) if is_english and w not in STOP_WORDS}
        if has_phrase(found, self.tokens):
            return "written" if set(_written(self.text)) <= set(_written(value)) else "folded"
        if self.is_quoted:
            return None
        respelled = set(words(value.lower().translate(_RESPELLED))) - set(found)
        long, pairs = _joins(value)
        typos = 0 if re.search(r"\d", token) else (len(token) >= 5) + (len(token) >= 9)
        nearest = min((edits(token, other) for other in found), default=9)
        tests = {
            "folded": token in respelled or words(self.text.translate(_RESPELLED))[0] in found,
            "stemmed": {words(_stem(text))[0] for text in (token, self.text)} & stems
            and not self.is_stop_word,
            "synonym": any(
                has_phrase(found, other) or (len(other) == 1 and _stem(other[0]) in stems)
                for other in self.synonyms
            ),
            "joined": token in long | pairs or self.joins & {*long, *found},
            "beginning": any(
                other.startswith(start)
                for start in self.beginnings
                for other in (*found, *((*long, *respelled) if len(start) >= 3 else ()))
            ),
            "1 typo": typos >= 1 and nearest <= 1,
            "2 typos": typos == 2 and nearest <= 2,
        }
        return next((kind for kind, holds in tests.items() if holds), None)


def read(text, synonyms):
    found = []
    for place, piece in enumerate(text.split('"')):
        if place % 2:
            found.append(Word(piece, is_quoted=True))
            continue
        run = []
        for part in piece.split():
            compound = [Word(each) for each in _written(part)]
            for word in compound if len(compound) > 1 else ():
                word.joins.add("".join(words(part)))
            run += compound
        for left, right in itertools.pairwise(run):
            for word in (left, right):
                word.joins |= _joins(f"{left.text} {right.text}")[1]
        for start, end in itertools.combinations(range(len(run) + 1), 2):
            typed = [_stem(word.tokens[0]) for word in run[start:end]]
            for group in synonyms:
                if typed in ([*map(_stem, words(member))] for member in group):
                    for word in run[start:end]:
                        word.synonyms += [
                            words(m) for m in group if [*map(_stem, words(m))] != typed
                        ]
        found += run
    if found and not found[-1].is_quoted:
        last = found[-1]
        last.beginnings = {last.tokens[0], words(last.text.translate(_RESPELLED))[0]}
        for word in found[-len(compound) :] if len(compound) > 1 else ():
            word.beginnings.add("".join(words(part)))
    for word in found if '"' not in text and len(found) > 1 else ():
        word.joins.add("".join(words(text)))
    return found


def best_kind(word, values):
    """`values` are pairs of a text and whether it is in English."""
    kinds = {word.kind_in(*value) for value in values}
    return next((kind for kind in KINDS if kind in kinds), None)


def search(text, rows, values_of, synonyms):
    """`matched`, and a test for rows, given the `rows` that the filters leave."""
    wanted = read(text, synonyms)

    def has_all(row):
        return all(best_kind(word, values_of(row)) for word in wanted)

    def has_some(row):
        meaningful = [word for word in wanted if not word.is_stop_word] or wanted
        return any(best_kind(word, values_of(row)) for word in meaningful) or not wanted

    return ("all", has_all) if any(map(has_all, rows)) else ("some", has_some)


def facet(values_by_row, is_range=False):
    values = [value for row in values_by_row for value in set(row) if value is not None]
    if is_range:
        return {"min": min(values, default=None), "max": max(values, default=None)}
    counts = sorted(Counter(values).items(), key=lambda item: (-item[1], item[0]))
    return [{"value": value, "count": count} for value, count in counts]


def alphabetical(text):
    return " ".join(words(text)), text
