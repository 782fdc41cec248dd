"""Reads a JSON array, JSON Lines, or objects one after another, a record at a time."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import orjson

from nefertari._importer._records import REASON, ImportAborted, Record, quoted

_CHUNK = 1 << 16
_LARGEST_RECORD = 1 << 27
# Comments and code fences come along when JSON is copied from a page.
_FILLER = re.compile(r"(?:\s+|(?://|```)[^\n]*\n)*(?:(?://|```)[^\n]*\Z)?")
_ENVELOPE_KEYS = {"data", "count", "total", "start", "fields", "took", "next"}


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


class _Scanner:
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
                record = _record(self.line, value, source, self._decoder.problem)
                self._advance(self._at + len(source))
                return record


def _record(line: int, value: Any, source: str, problem: str | None = None) -> Record:
    if not isinstance(value, dict):
        return Record(line, {}, source, "is not a JSON object")
    return Record(line, {} if problem else value, source, problem)


def first_character(path: Path, encoding: str) -> str:
    with path.open(encoding=encoding) as file:
        return _Scanner(file).peek()


class JsonFile:
    is_text = False
    is_export = False

    def __init__(self, path: Path, encoding: str, format: str | None) -> None:
        self._path, self._encoding = path, encoding
        self._has_lines = self._looks_like_lines(is_expected=format == "jsonl")
        self.suffix = ".jsonl" if self._has_lines else ".json"

    def _looks_like_lines(self, is_expected: bool) -> bool:
        if first_character(self._path, self._encoding) == "[":
            return False
        with self._path.open(encoding=self._encoding) as file:
            starts = [file.readline(_CHUNK).rstrip() for _ in range(3)]
        is_whole = [line.startswith("{") and line.endswith("}") for line in starts]
        return any(is_whole[1:]) or (is_expected and starts[0] != "{")

    def __iter__(self) -> Iterator[Record]:
        with self._path.open(encoding=self._encoding) as file:
            for record in _lines(file) if self._has_lines else _values(_Scanner(file)):
                yield from _unwrapped(record)

    def opening(self, added: list[str]) -> str:
        return "" if self._has_lines else "[\n"

    def entry(self, record: Record, reason: str, added: dict[str, str], is_first: bool) -> str:
        """The record as a rejects file holds it."""
        text: str = record.source
        if record.values:
            values = {**added, **record.values}
            values.pop(REASON, None)
            try:
                text = orjson.dumps({REASON: reason, **values}).decode()
            except orjson.JSONEncodeError:
                text = record.source
        if self._has_lines:
            return text + "\n"
        return text if is_first else ",\n" + text

    def closing(self) -> str:
        return "" if self._has_lines else "\n]\n"


def _lines(file: TextIO) -> Iterator[Record]:
    for number, line in enumerate(file, 1):
        # Files that were joined end to end have a byte-order mark at each join.
        text = line.lstrip("\ufeff").strip()
        if not text or text.startswith(("//", "```")):
            continue
        try:
            yield _record(number, loads(text.removesuffix(",")), text)
        except json.JSONDecodeError as error:
            yield Record(number, {}, text, f"is not valid JSON: {error.msg}, column {error.colno}")
        except ValueError as error:
            yield Record(number, {}, text, str(error))


def _values(scanner: _Scanner) -> Iterator[Record]:
    while scanner.peek():
        if not scanner.take("["):
            yield scanner.record()
            scanner.take(",")
            continue
        while not scanner.take("]"):
            if not scanner.peek():
                raise ImportAborted(f"The file ends at line {scanner.line}, inside its JSON array")
            yield scanner.record()
            if not scanner.take(",") and scanner.peek() not in ("]", ""):
                raise ImportAborted(f"Line {scanner.line} is not valid JSON: Expecting ',' or ']'")


def _unwrapped(record: Record) -> Iterator[Record]:
    """A saved page of a collection stands for its items."""
    values = record.values
    if isinstance(values.get("data"), list) and {"data", "count"} <= set(values) <= _ENVELOPE_KEYS:
        for item in values["data"]:
            yield _record(record.line, item, orjson.dumps(item).decode())
    else:
        yield record
