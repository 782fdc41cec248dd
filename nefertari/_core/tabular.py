"""Rows as CSV and as lines of JSON."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

from nefertari._core import json_codec

#: Text that a spreadsheet would run. Apostrophes count too, so that the escape can be undone.
FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])")

Pages = Iterable[list[dict[str, Any]]]


def json_lines(columns: Sequence[str], pages: Pages, request: Any) -> Iterator[bytes]:
    iso = request.registry.nefertari.iso_dates
    for page in pages:
        yield b"".join(json_codec.dumps(row, iso=iso) + b"\n" for row in page)


def csv_lines(columns: Sequence[str], pages: Pages, request: Any) -> Iterator[bytes]:
    iso = request.registry.nefertari.iso_dates
    if columns:
        yield _encoded([[_cell(name, iso) for name in columns]])
    for page in pages:
        yield _encoded([_cell(row.get(name), iso) for name in columns] for row in page)


def csv_for_excel(columns: Sequence[str], pages: Pages, request: Any) -> Iterator[bytes]:
    """Without a byte-order mark, Excel reads UTF-8 as a Windows code page."""
    yield codecs.BOM_UTF8
    yield from csv_lines(columns, pages, request)


def _encoded(rows: Iterable[list[Any]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(rows)
    return buffer.getvalue().encode(errors="replace")


def _cell(value: Any, iso: bool) -> Any:
    if isinstance(value, str):
        return "'" + value if FORMULA.match(value) else value
    if value is None or type(value) in (int, float):
        return value
    if isinstance(value, bool | list | dict | Decimal):
        return json_codec.dumps(value, iso=iso).decode()
    return _cell(json_codec.plain(value, iso), iso)
