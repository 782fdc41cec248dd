"""Finds a file's encoding, or says why it cannot be known."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from nefertari._importer._records import ImportAborted, Reporter, quoted

_CHUNK = 1 << 16
# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1254", "cp1253", "gbk", "cp932", "cp949", "cp950")
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_PUNCTUATION = re.compile("[€£§©®°«»–—‘’“”„…•\xa0]")
_LATIN_WORD = re.compile("(?=.*[A-Za-z])(?!.*[^A-Za-z]{3})[A-Za-zÀ-ÖØ-öø-ž]+")
_BALTIC_ALPHABETS = (set("ąčęėįšųūž"), set("āčēģīķļņšūž"), set("äöõüšž"))


def find_encoding(path: Path, given: str | None, notify: Reporter) -> str:
    """An encoding in which the whole file can be read. A byte-order mark outranks `given`."""
    with path.open("rb") as file:
        start = file.read(512)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    known = marked or given or _unmarked_utf16(start)
    line = _first_bad_line(path, known or "utf-8")
    if line is None:
        return known or "utf-8"
    if known:
        raise ImportAborted(
            f"Line {line} is not {known} text: save the file as UTF-8, or check --encoding"
        )
    words = set(_words_beyond_ascii(path))
    if any(_UTF8_LETTER.search(word) and _decoded(word, "utf-8") for word in words):
        raise ImportAborted(
            f"Line {line} is not UTF-8, though other text in the file is: retype its accented "
            "letters, or name the whole file's encoding with --encoding"
        )
    if _is_western(words):
        notify(
            "Reading the file as cp1252, the Western Windows code page (--encoding changes that)"
        )
        return "cp1252"
    raise ImportAborted(
        f"Line {line} is not UTF-8, and the code page is ambiguous. {_choices(words)}"
    )


def _unmarked_utf16(start: bytes) -> str | None:
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return name
    return None


def _first_bad_line(path: Path, encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        with path.open("rb") as file:
            while chunk := file.read(_CHUNK):
                decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeError:
        with path.open(encoding=encoding, errors="replace") as text:
            try:
                return next((n for n, line in enumerate(text, 1) if "\ufffd" in line), 1)
            except UnicodeError:  # UTF-16 was named, and there is no mark to give the byte order
                return 1
    return None


def _words_beyond_ascii(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK) + file.readline(_CHUNK):
            yield from (word for word in _WORD.findall(chunk) if not word.isascii())


def _decoded(word: bytes, encoding: str) -> str | None:
    try:
        return word.decode(encoding)
    except UnicodeError:
        return None


def _as_latin(words: list[bytes], encoding: str) -> list[str] | None:
    """The words, if every one of them looks like a word in a Latin alphabet."""
    texts = [_decoded(word, encoding) or "?" for word in words]
    parts = (part for text in texts for part in _PUNCTUATION.split(text) if part)
    return texts if all(map(_LATIN_WORD.fullmatch, parts)) else None


def _is_western(found: set[bytes]) -> bool:
    """Whether cp1252 gives words, and no other code page gives different ones."""
    words = list(found)
    western = _as_latin(words, "cp1252")
    if western is None:
        return False
    if any(_as_latin(words, page) not in (None, western) for page in ("cp1250", "cp1254")):
        return False
    baltic = _as_latin(words, "cp1257") or western
    letters = {c for c in "".join(baltic).lower() if c.isalpha() and not c.isascii()}
    return baltic == western or not any(letters <= alphabet for alphabet in _BALTIC_ALPHABETS)


def _choices(words: set[bytes]) -> str:
    def readings(word: bytes) -> dict[str, str]:
        texts = ((_decoded(word, page), page) for page in reversed(_CODE_PAGES))
        return {text: page for text, page in texts if text}

    def doubt(word: bytes) -> tuple[bool, int]:
        return _decoded(word, "cp1252") != _decoded(word, "cp1250"), len(readings(word))

    pages = {page: text for text, page in readings(max(sorted(words), key=doubt)).items()}
    shown = [f"{page} if it has {quoted(pages[page])}" for page in _CODE_PAGES if page in pages]
    return f"Name it with --encoding: {', '.join(shown) or 'cp1252, for example'}"
