"""An .xlsx file's cells as text, in constant memory.

openpyxl reads the workbook, its styles and each row. Its own loop over a sheet is not used, because
that keeps every string in memory, and hides merged cells and formulas that have no value.
"""

import datetime as dt
import re
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import IO, Any
from xml.etree.ElementTree import Element, iterparse

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import BUILTIN_FORMATS_MAX_SIZE
from openpyxl.styles.stylesheet import apply_stylesheet
from openpyxl.utils import get_column_letter, range_boundaries
from openpyxl.worksheet._reader import WorkSheetParser
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS

from nefertari._importer._records import BadCell, NumberCell

_NS = f"{{{SHEET_MAIN_NS}}}"
_ESCAPE = re.compile("_x(00[0-9A-Fa-f]{2})_")
_ZEROS = re.compile(r"0{2,}(;.*)?")
_COLUMN_TOTAL = re.compile(r"(?:SUM\(|AVERAGE\(|SUBTOTAL\(\d+,)\$?([A-Z]+)\$?\d+:\$?\1\$?\d+\)")
_TABLE_TOTAL = re.compile(r"SUBTOTAL\(1\d\d,[^,]*\[.*\]\)")
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')
#: Built-in date formats of East Asian versions of Excel, which openpyxl takes for numbers.
_ASIAN_DATES = {*range(27, 37), *range(50, 59)}


@dataclass
class SheetRow:
    number: int
    #: By column, from 1. Empty cells are left out.
    cells: dict[int, str] = field(default_factory=dict)
    is_hidden: bool = False
    #: Whether a cell adds up its own column.
    is_total: bool = False


#: The first column and row of merged cells, then the last.
Merge = tuple[int, int, int, int]


class Workbook:
    def __init__(self, file: IO[bytes]) -> None:
        reader: Any = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
        reader.read_manifest()
        reader.read_workbook()
        self._archive, self._book = reader.archive, reader.wb
        apply_stylesheet(self._archive, self._book)
        found = [pair for pair in reader.parser.find_sheets() if pair[1].Type.endswith("worksheet")]
        self._parts = {sheet.name: relation.target for sheet, relation in found}
        #: Whether each is visible, by name.
        self.sheets: dict[str, bool] = {sheet.name: sheet.state == "visible" for sheet, _ in found}
        # Programs that cannot calculate store 0 for a formula, and ask Excel to do it.
        settings = self._archive.read(reader.parser.workbook_part_name)
        self._is_uncalculated = bool(_RECALCULATE.search(settings))
        self._dates = set(self._book._date_formats)
        #: The digits of each style like 00000, which is how postcodes keep their zeros.
        self._widths: dict[int, int] = {}
        for number, style in enumerate(self._book._cell_styles):
            if style.numFmtId in _ASIAN_DATES:
                self._dates.add(number)
            own = style.numFmtId - BUILTIN_FORMATS_MAX_SIZE
            if own >= 0 and _ZEROS.fullmatch(code := self._book._number_formats[own]):
                self._widths[number] = len(code.partition(";")[0])
        self._strings = _SharedStrings()
        if part := reader.package.find(SHARED_STRINGS):
            with self._archive.open(part.PartName[1:]) as source:
                self._strings.read(source)

    def close(self) -> None:
        self._strings.close()

    def read(self, sheet: str) -> Iterator[SheetRow | Merge]:
        """The rows that have a value, then the merged cells."""
        strings: Any = self._strings
        with self._archive.open(self._parts[sheet]) as source:
            parser: Any = WorkSheetParser(
                source, strings, True, self._book.epoch, self._dates, self._book._timedelta_formats
            )
            for element in _elements(source, f"{_NS}row", f"{_NS}mergeCell"):
                if element.tag == f"{_NS}mergeCell":
                    left, top, right, bottom = range_boundaries(element.attrib["ref"])
                    yield left or 1, top or 1, right or 1, bottom or 1
                elif (row := self._row(parser, element)).cells:
                    yield row

    def _row(self, parser: Any, element: Element) -> SheetRow:
        number, cells = parser.parse_row(element)
        parser.row_dimensions.clear()
        row = SheetRow(number, is_hidden=element.get("hidden") in ("1", "true"))
        for cell, node in zip(cells, element, strict=True):
            value, formula = cell["value"], node.findtext(f"{_NS}f")
            if formula is not None:
                if total := _COLUMN_TOTAL.fullmatch(formula):
                    row.is_total |= total[1] == get_column_letter(cell["column"])
                row.is_total |= bool(_TABLE_TOTAL.fullmatch(formula))
                is_missing = value is None and node.get("t") != "str"
                if is_missing or (self._is_uncalculated and node.findtext(f"{_NS}v") == "0"):
                    row.cells[cell["column"]] = BadCell(f"={formula}")
                    continue
                if isinstance(value, float):
                    value = float(f"{value:.15g}")  # as Excel shows 0.1 + 0.2
            if cell["data_type"] == "e" and value not in (None, "#N/A"):
                row.cells[cell["column"]] = BadCell(value)
            elif value is not None and (text := self._text(value, cell["style_id"])).strip():
                row.cells[cell["column"]] = text
        return row

    def _text(self, value: Any, style: int) -> str:
        if isinstance(value, str):
            return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), value)
        if isinstance(value, bool):
            return str(value).upper()
        if isinstance(value, dt.datetime) and value.time() == dt.time():
            value = value.date()
        if isinstance(value, dt.date | dt.time):
            return value.isoformat()
        if isinstance(value, dt.timedelta):
            value = value.total_seconds()
        digits = format(Decimal(repr(value)), "f").removesuffix(".0")
        return NumberCell(digits.zfill(self._widths.get(style, 0)))


class _SharedStrings:
    """The table that text cells refer to, in a temporary file."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE strings (number INTEGER PRIMARY KEY, text TEXT)")

    def read(self, source: IO[bytes]) -> None:
        def text(item: Element) -> str:
            runs = [item, *item.findall(f"{_NS}r")]  # and not the phonetic guides
            return "".join(run.findtext(f"{_NS}t", "") for run in runs)

        texts = map(text, _elements(source, f"{_NS}si"))
        self._db.executemany("INSERT INTO strings VALUES (?, ?)", enumerate(texts))

    def __getitem__(self, number: int) -> str:
        found = self._db.execute("SELECT text FROM strings WHERE number = ?", (number,)).fetchone()
        if found is None:
            raise IndexError("a cell's text is missing")
        return str(found[0])

    def close(self) -> None:
        self._db.close()


def _elements(source: IO[bytes], *tags: str) -> Iterator[Element]:
    """Each whole element with one of the tags. Nothing that has been read is kept."""
    parents: list[Element] = []
    wanted = None
    for event, element in iterparse(source, ("start", "end")):
        if wanted is not None and element is not wanted:
            continue
        if event == "start":
            parents.append(element)
            wanted = element if element.tag in tags else None
            continue
        if wanted is not None:
            yield element
            wanted = None
        parents.pop()
        if parents:
            parents[-1].remove(element)
