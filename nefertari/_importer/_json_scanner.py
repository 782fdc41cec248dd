"""Reads JSON text a value at a time, keeping every digit of its numbers."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import orjson

from nefertari._importer._records import ImportAborted, Record, quoted

_CHUNK = 1 << 16
_LARGEST_RECORD = 1 << 27
# Comments and code fences come along when JSON is copied from a page.
_FILLER = re.compile(r"(?:\s+|(?://|```)[^\n]*\n)*(?:(?://|```)[^\n]*\Z)?")


class _Decoder(json.JSONDecoder):
    """Keeps each number's digits, and notes what JSON forbids or leaves open."""

    def __init__(self) -> None:
        super().__init__(
            parse_float=orjson.Fragment,
            parse_int=orjson.Fragment,
            parse_constant=self._constant,
            object_pairs_hook=self._object,
            strict=False,
        )
        self.problem: str | None = None

    def _constant(self, name: str) -> None:
        self.problem = f"{name} is not a JSON value"

    def _object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values = dict(pairs)
        if len(values) < len(pairs):
            names = [name for name, _ in pairs]
            self.problem = f"has the key {quoted(max(names, key=names.count))} twice"
        return values


def loads(text: str) -> Any:
    """Raises ValueError."""
    decoder = _Decoder()
    try:
        value = decoder.decode(text)
    except RecursionError:
        raise ValueError("is nested too deeply") from None
    if decoder.problem:
        raise ValueError(decoder.problem)
    return value


class Scanner:
    """A window on the file that grows only to hold one value."""

    def __init__(self, file: TextIO) -> None:
        self._file = file
        self._text = ""
        self._at = 0
        self._decoder = _Decoder()
        self.line = 1

    def _extend(self) -> bool:
        rest = self._text[self._at :]
        more = self._file.read(max(_CHUNK, len(rest))) if len(rest) < _LARGEST_RECORD else ""
        self._text, self._at = rest + more, 0
        return bool(more)

    def _advance(self, end: int) -> None:
        self.line += self._text.count("\n", self._at, end)
        self._at = end

    def peek(self) -> str:
        """The next character that matters; empty at the end."""
        while True:
            filler = _FILLER.match(self._text, self._at)
            skipped = filler.end() - self._at if filler else 0
            if self._at + skipped + 3 <= len(self._text) or not self._extend():
                self._advance(self._at + skipped)
                return self._text[self._at : self._at + 1]

    def take(self, character: str) -> bool:
        if is_next := self.peek() == character:
            self._at += 1
        return is_next

    def record(self) -> Record:
        self.peek()
        while True:
            self._decoder.problem = None
            try:
                value, end = self._decoder.raw_decode(self._text, self._at)
            except RecursionError:
                raise ImportAborted(f"Line {self.line} is nested too deeply") from None
            except json.JSONDecodeError as error:
                line = self.line + self._text.count("\n", self._at, error.pos)
                may_be_cut = error.pos > len(self._text) - 16 or "Unterminated" in error.msg
                if not (may_be_cut and self._extend()):
                    raise ImportAborted(f"Line {line} is not valid JSON: {error.msg}") from None
                continue
            source = self._text[self._at : end]
            if isinstance(value, dict) or end + 16 < len(self._text) or not self._extend():
                record = record_of(self.line, value, source, self._decoder.problem)
                self._advance(self._at + len(source))
                return record

    def elements(self) -> Iterator[Record]:
        """Each value of the array that comes next."""
        self.take("[")
        while not self.take("]"):
            if not self.peek():
                raise ImportAborted(f"The file ends at line {self.line}, inside its JSON array")
            yield self.record()
            if not self.take(",") and self.peek() not in ("]", ""):
                raise ImportAborted(f"Line {self.line} is not valid JSON: Expecting ',' or ']'")

    def keys(self) -> Iterator[str]:
        """Each key of the object that comes next. The caller must read or skip its value."""
        self.take("{")
        while not self.take("}"):
            if not self.peek():
                raise ImportAborted(f"The file ends at line {self.line}, inside its JSON object")
            key = loads(self.record().source) if self.peek() == '"' else None
            if key is None or not self.take(":"):
                raise ImportAborted(f"Line {self.line} is not valid JSON: Expecting a key and ':'")
            yield key
            if not self.take(",") and self.peek() not in ("}", ""):
                raise ImportAborted(f"Line {self.line} is not valid JSON: Expecting ',' or '}}'")

    def skip(self) -> None:
        for _ in self.elements() if self.peek() == "[" else [self.record()]:
            pass


def record_of(line: int, value: Any, source: str, problem: str | None = None) -> Record:
    if not isinstance(value, dict):
        return Record(line, source, "is not a JSON object")
    return Record(line, source, problem, None if problem else value)


def first_character(path: Path, encoding: str) -> str:
    with path.open(encoding=encoding) as file:
        return Scanner(file).peek()
