"""The forms of a text beside its tokens: as written, respelled, joined and stemmed.

`_search` finds them in an index. Documents and queries get them from the same functions.
"""

import functools
import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from nefertari.query._analysis import MAX_TOKEN_LENGTH, has_unspaced, spans, tokens
from nefertari.query._languages import Language

#: Raise it whenever a text's forms or stems could change.
VERSION = 1

# A field's forms share one column, and a prefix tells their kinds apart.
WHOLE = "="  # a short value without its spaces and punctuation
COMPOUND = "_"  # wi-fi as wifi
RESPELLED = "~"  # münster as muenster
PAIR = "+"  # two neighbouring words as one
WRITTEN = "'"  # a word that folding changed: c#, đường
NEVER_PLAIN = "!"  # such a word's token, unless the value also has it as it is
INITIAL = "^"  # so that a one-letter beginning is one term, and not thousands

#: A shorter beginning is sought only among the words, since any number of forms would have it.
SHORTEST_BEGINNING = 3
#: A value of more tokens is prose, which nobody types whole.
MAX_WHOLE_TOKENS = 12

#: What people write for a letter that their keyboard lacks, where that is not the bare letter.
_RESPELLINGS = str.maketrans(
    {
        "ä": "ae",
        "ö": "oe",
        "ü": "ue",
        "ő": "oe",
        "ű": "ue",
        "å": "aa",
        "ø": "oe",
        "đ": "dj",
        "ð": "dh",
        "ĉ": "cx",
        "ĝ": "gx",
        "ĥ": "hx",
        "ĵ": "jx",
        "ŝ": "sx",
        "ŭ": "ux",
        "ъ": "ь",
        "ѣ": "е",
        "ђ": "дј",
        "ة": "ه",
        "ۀ": "ه",
        "ہ": "ه",
        "\u093c": "",
        "\u0901": "\u0902",  # Devanagari's nukta and candrabindu
    }
)
_SIGNS = re.compile(r"(?:\+{1,2}|[#♯])(?![\w+#])")
#: A separator before exactly three digits may group thousands.
_DECIMAL_POINT = re.compile(r"(?<=\d)[.,](?=\d)(?!\d{3}(?!\d))")
_CACHED = 50_000
_LONGEST_CACHED = 40


class Segment(NamedTuple):
    """A stretch of text between spaces."""

    tokens: tuple[str, ...]
    #: Each token in lower case, with its accents, its signs (c++) or its whole number (2.5).
    written: tuple[str, ...]
    #: The tokens as one word. A decimal point stays, or 2.5 would pass for 25.
    joined: str


def segments(text: str) -> list[Segment]:
    """The text's segments that have a token. Together they have exactly `tokens(text)`."""
    return [segment for segment in map(_segment_of, text.split()) if segment.tokens]


def _segment_of(text: str) -> Segment:
    return _cached_segment(text) if len(text) <= _LONGEST_CACHED else _segment(text)


def _segment(text: str) -> Segment:
    if text.isalnum():
        folded = (text.lower(),) if text.isascii() else tuple(tokens(text))
        if len(folded) == 1 and len(text) <= MAX_TOKEN_LENGTH:
            return Segment(folded, folded if text.isascii() else (_lower(text),), folded[0])
    found = spans(text)
    folded = tuple(token for token, _, _ in found)
    written, joined = [], list(folded)
    for token, start, end in found:
        signs = _SIGNS.match(text, end) if token.isalpha() else None
        written.append(_lower(text[start:end]) + (signs[0].replace("♯", "#") if signs else ""))
    for place, (_, _, end) in enumerate(found[:-1]):
        if _DECIMAL_POINT.match(text, end):
            joined[place] += "."
            written[place] = written[place + 1] = f"{folded[place]}.{folded[place + 1]}"
    return Segment(folded, tuple(written), "".join(joined))


_cached_segment = functools.lru_cache(_CACHED // 10)(_segment)


def _lower(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("İ", "i").lower())


def respelled(token: str, written: str) -> str | None:
    """The token with the usual other spellings of its letters, if it has any."""
    if written.isascii() or (other := written.translate(_RESPELLINGS)) == written:
        return None
    return other if (other := "".join(tokens(other))) != token else None


def pair(left: str, right: str) -> str | None:
    """Two neighbouring tokens as one word. Two numbers stay apart."""
    if (left[-1] <= "9" and right[0] <= "9") or has_unspaced(left + right):
        return None
    return left + right


def whole(found: Sequence[Segment]) -> str | None:
    """A short text as one word."""
    if sum(len(segment.tokens) for segment in found) > MAX_WHOLE_TOKENS:
        return None
    return "".join(segment.joined for segment in found) or None


def stem(language: Language, token: str, written: str) -> str:
    """A word's stem. A word with digits is a code or a number, and is its own stem."""
    if not token.isalpha() and any(map(str.isdigit, token)):
        return token
    return language.stem(written.rstrip("+#")) or token


def stems(text: str, language: Language) -> str:
    """The stem of each word that is not a stop word, between single spaces."""
    return " ".join(filter(None, map(_stem_table(language).__getitem__, text.split())))


class _StemTable(dict[str, str]):
    """The stems of each stretch between spaces. It fills itself, and starts again when full."""

    def __init__(self, language: Language) -> None:
        self._language = language

    def __missing__(self, text: str) -> str:
        folded, written, _ = _segment(text)
        found = " ".join(
            stem(self._language, token, spelling)
            for token, spelling in zip(folded, written, strict=True)
            if not self._language.is_stop_word(spelling)
        )
        if len(self) >= _CACHED:
            self.clear()
        if len(text) <= _LONGEST_CACHED:
            self[text] = found
        return found


_stem_table = functools.cache(_StemTable)


def forms(text: str, words: list[str]) -> set[str]:
    """The forms of a text whose tokens are `words`, each with the prefix of its kind."""
    if not words:
        return set()
    if len(words) == 1 and text.isascii() and text.isalnum() and len(text) <= _LONGEST_CACHED:
        return {WHOLE + words[0], INITIAL + words[0][0]}
    found = {INITIAL + word[0] for word in words}
    if len(words) > 2:  # the only pair of two words is their whole
        if has_unspaced(text):
            found.update([PAIR + both for two in pairwise(words) if (both := pair(*two))])
        else:  # the same, without a call for each: a rebuild spends its time here
            found.update([f"{PAIR}{a}{b}" for a, b in pairwise(words) if a[-1] > "9" or b[0] > "9"])
    is_short = len(words) <= MAX_WHOLE_TOKENS
    if text.isascii() and text.replace(" ", "").isalnum():
        if is_short:
            found.add(WHOLE + "".join(words))
    else:
        _add_spellings(found, text.split(), is_short)
    if len(text) > _LONGEST_CACHED or not text.isascii():
        return {form for form in found if len(form) <= MAX_TOKEN_LENGTH}
    return found


def _add_spellings(found: set[str], parts: list[str], is_short: bool) -> None:
    """Add the forms that depend on a text's accents and punctuation."""
    if is_short:
        found.add(WHOLE + "".join([_segment_of(part).joined for part in parts]))
    changed: set[str] = set()
    plain: set[str] = set()
    for part in set(parts):
        if part.isascii() and part.isalnum():
            plain.add(part.lower())
            continue
        folded, written, joined = _segment_of(part)
        if len(folded) > 1 and not (is_short and len(parts) == 1) and not has_unspaced(joined):
            found.add(COMPOUND + joined)
        for token, spelling in zip(folded, written, strict=True):
            if spelling == token:
                plain.add(token)
            else:
                changed.add(token)
                found.add(WRITTEN + spelling)
            if other := respelled(token, spelling):
                found.add(RESPELLED + other)
    found.update([NEVER_PLAIN + token for token in changed - plain])
