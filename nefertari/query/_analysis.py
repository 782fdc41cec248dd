"""The one analyser: text to tokens, for documents and queries alike."""

import re
import unicodedata
from functools import partial

#: Raise the number whenever a token could change. Each Python release has its own Unicode tables.
VERSION = f"1/unicode-{unicodedata.unidata_version}"

#: A longer word becomes several tokens, so that two long words never pass for each other.
MAX_TOKEN_LENGTH = 127  # search servers cut at 255 UTF-16 units, and a letter may take two

#: Texts whose folded forms agree in this many characters sort by their code points.
SORTED_LENGTH = 200

# Marks that writers may leave out. Indic vowel signs, Thai tones and kana voicing are spelling.
_OPTIONAL_MARK = re.compile(
    "[\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\u20d0-\u20ff\ufe20-\ufe2f"  # accents
    "\u0483-\u0489\u0591-\u08ff\ufb1e"  # Cyrillic, Hebrew, Arabic and Syriac points
    "\u180b-\u180f\ufe00-\ufe0f\U000e0100-\U000e01ef]"  # variation selectors
)
_DECORATION = re.compile("[\u0640\U0001f3fb-\U0001f3ff]")  # Arabic stretching, skin tones
_APOSTROPHE_LETTER = re.compile("[\u02b9-\u02bf\u02c6-\u02cf]")
_ZERO_WIDTH_SPACE = "\u200b"

# Letters that Unicode neither decomposes nor names after a plain letter.
_PLAIN_LETTERS = {
    "æ": "ae",
    "œ": "oe",
    "þ": "th",
    "ð": "d",
    "ɖ": "d",
    "ı": "i",
    "ȷ": "j",
    "ĸ": "k",
    "ŋ": "n",
    "ə": "e",
    "ǝ": "e",
    "ɛ": "e",
    "ɔ": "o",
    "ٱ": "ا",
    "ى": "ي",
    "ی": "ي",
    "ک": "ك",
}
_MARKED_LETTER = re.compile(r"((?:LATIN|CYRILLIC) SMALL LETTER [A-Z ]+?) (?:WITH .*|BAR)")

_EMOJI = "\u2600-\u27bf\u2b50\U0001f1e6-\U0001f1ff\U0001f300-\U0001faff"
_IS_EMOJI = re.compile(f"[{_EMOJI}]")
# Scripts that put no spaces between words: each character is a token, and a phrase finds a word.
_UNSPACED = (
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u1950-\u19df\u1a20-\u1aaf"  # Thai to Tai Tham
    "\ua9e0-\ua9ff\uaa60-\uaadf"  # Myanmar extensions, Tai Viet
    "\u1100-\u11ff\ua960-\ua97f\ud7b0-\ud7ff"  # Hangul, which folding leaves as jamo
    "\u3005-\u31ff\U0001aff0-\U0001b2ff\ua000-\ua48f"  # kana, bopomofo, Yi
    "\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"  # Han
    f"{_EMOJI}"
)
_TOKEN = re.compile(
    f"[^ {_UNSPACED}]{{1,{MAX_TOKEN_LENGTH}}}"
    "|[\u1100-\u115f][\u1160-\u11a7][\u11a8-\u11ff]?"  # one Hangul syllable
    "|[\U0001f1e6-\U0001f1ff]{2}"  # one flag
    f"|[{_UNSPACED}][\u3099\u309a]?"  # with its voicing mark
)

_HAS_UNSPACED = re.compile(f"[{_UNSPACED}\uac00-\ud7a3]")

_compose = partial(unicodedata.normalize, "NFC")


def _fold_character(character: str) -> str:
    """What a character adds to a token, decomposed: letters, nothing, or a space that ends it."""
    if _DECORATION.match(character):
        return ""
    if _IS_EMOJI.match(character):
        return character
    category = unicodedata.category(character)
    if category == "Cf":
        return " " if character == _ZERO_WIDTH_SPACE else ""
    decomposed = unicodedata.normalize("NFKD", character)
    if category[0] not in "LMN" and not (len(decomposed) == 1 and decomposed.isalnum()):
        return " "  # judged before decomposing, or ™ would join the word before it
    if decomposed != character:
        return "".join(map(_fold_character, decomposed))
    if category[0] == "M":
        return "" if _OPTIONAL_MARK.match(character) else character
    if category == "Nd":
        return str(unicodedata.decimal(character))
    if _APOSTROPHE_LETTER.match(character):
        return " "
    if (lower := character.casefold()) != character:
        return "".join(map(_fold_character, lower))
    return _plain_letter(character)


def _plain_letter(letter: str) -> str:
    """ł is "LATIN SMALL LETTER L WITH STROKE", and so is l."""
    if marked := _MARKED_LETTER.fullmatch(unicodedata.name(letter, "")):
        try:
            return _fold_character(unicodedata.lookup(marked[1]))
        except KeyError:
            return letter
    return _PLAIN_LETTERS.get(letter, letter)


class _Folds(dict[int, str]):
    """A table for `str.translate` that fills itself, up to a size that holds any real text."""

    def __missing__(self, code: int) -> str:
        folded = _fold_character(chr(code))
        if len(self) < 50_000:
            self[code] = folded
        return folded


_FOLDS = _Folds()
_ASCII_FOLDS = "".join(_FOLDS[code] for code in range(128)).encode().ljust(256)


def _fold(text: str) -> str:
    if text.isascii():
        return text.encode().translate(_ASCII_FOLDS).decode()
    return text.translate(_FOLDS)


def tokens(text: str) -> list[str]:
    """The words of a text, without case or accents. None is empty or holds white space."""
    folded = _fold(text)
    if folded.isascii() and len(folded) <= MAX_TOKEN_LENGTH:
        return folded.split()
    return list(map(_compose, _TOKEN.findall(folded)))


def has_unspaced(text: str) -> bool:
    """Whether the text has a character of a script that puts no spaces between words."""
    return not text.isascii() and _HAS_UNSPACED.search(text) is not None


def alphabetical_form(text: str) -> str:
    """What a text sorts by, before its code points: its words without case or accents."""
    return " ".join(tokens(text))[:SORTED_LENGTH]


def spans(text: str) -> list[tuple[str, int, int]]:
    """The same tokens, each with its start and end in `text`."""
    if text.isascii():
        return [(found[0], *found.span()) for found in _TOKEN.finditer(_fold(text))]
    pieces = [_FOLDS[ord(character)] for character in text]
    origins = [place for place, piece in enumerate(pieces) for _ in piece]
    result = []
    for found in _TOKEN.finditer("".join(pieces)):
        end = origins[found.end() - 1] + 1
        while end < len(text) and not pieces[end]:  # an accent belongs to the letter before it
            end += 1
        result.append((_compose(found[0]), origins[found.start()], end))
    return result


def patterns(pieces: list[str]) -> list[str]:
    """The tokens of a word with wildcards, given as text, `*` or `?`, text, and so on."""
    folded = "".join(piece if place % 2 else _fold(piece) for place, piece in enumerate(pieces))
    return list(map(_compose, _TOKEN.findall(re.sub(r"\*+", "*", folded))))
