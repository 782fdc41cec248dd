"""Reads a JSON array, JSON Lines, or objects one after another, a record at a time."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import orjson

from nefertari._importer._json_scanner import Scanner, first_character, loads, record_of
from nefertari._importer._json_wrappers import KeyPath, is_page, wrapped_records
from nefertari._importer._records import REASON, Record

_LONGEST_SAMPLE = 1 << 16


class JsonFile:
    is_text = False
    is_export = False
    expects_points = True

    def __init__(self, path: Path, encoding: str, format: str | None, wrapper: KeyPath) -> None:
        """`wrapper` leads to the records, if each object of the file holds a list of them."""
        self._path, self._encoding, self._wrapper = path, encoding, wrapper
        self._has_lines = not wrapper and self._looks_like_lines(is_expected=format == "jsonl")
        self.suffix = ".jsonl" if self._has_lines else ".json"

    def _looks_like_lines(self, is_expected: bool) -> bool:
        if first_character(self._path, self._encoding) == "[":
            return False
        with self._path.open(encoding=self._encoding) as file:
            starts = [file.readline(_LONGEST_SAMPLE).rstrip() for _ in range(3)]
        is_whole = [line.startswith("{") and line.endswith("}") for line in starts]
        return any(is_whole[1:]) or (is_expected and starts[0] != "{")

    def __iter__(self) -> Iterator[Record]:
        with self._path.open(encoding=self._encoding) as file:
            for record in (
                _lines(file) if self._has_lines else _values(Scanner(file), self._wrapper)
            ):
                yield from _unwrapped(record)

    def values_of(self, record: Record) -> dict[str, Any]:
        return record.values or {}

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
            yield record_of(number, loads(text.removesuffix(",")), text)
        except json.JSONDecodeError as error:
            yield Record(number, text, f"is not valid JSON: {error.msg}, column {error.colno}")
        except ValueError as error:
            yield Record(number, text, str(error))


def _values(scanner: Scanner, wrapper: KeyPath) -> Iterator[Record]:
    while start := scanner.peek():
        if start == "[":
            yield from scanner.elements()
        elif start == "{" and wrapper:
            yield from wrapped_records(scanner, wrapper)
        else:
            yield scanner.record()
        scanner.take(",")


def _unwrapped(record: Record) -> Iterator[Record]:
    """A saved page of a collection stands for its items."""
    values = record.values or {}
    if isinstance(values.get("data"), list) and is_page(set(values)):
        for item in values["data"]:
            yield record_of(record.line, item, orjson.dumps(item).decode())
    else:
        yield record
