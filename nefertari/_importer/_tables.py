"""Rows of cells, from a CSV file or a sheet: finds the header, then gives a record a row."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, dropwhile, islice, pairwise

from nefertari._core.tabular import FORMULA
from nefertari._importer._records import (
    ITEM_KEYS,
    REASON,
    FileOptions,
    ImportAborted,
    NumberCell,
    Record,
    Reporter,
    quoted,
)

TOTALS = "looks like a row of totals"

_SAMPLE_ROWS = 60
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt|totale|totaal):?", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+]?[\d.,\s]*")
#: How exports keep a spreadsheet from dropping the zero of 01234.
_TEXT_FORMULA = re.compile(r'="((?:[^"]|"")*)"')

#: Its line, its cells, and why it is no record. Blank rows are left out.
Row = tuple[int, list[str], str | None]
_END: Row = (0, [], None)


class Header:
    """The likeliest header among the first rows, or the one at `line`."""

    def __init__(
        self, rows: Iterable[Row], line: int | None, is_field: Callable[[str], bool]
    ) -> None:
        def known_names(row: Row) -> int:
            return sum(map(is_field, {cell.strip() for cell in row[1]}))

        sample = list(islice((row for row in rows if row[0] >= (line or 0)), _SAMPLE_ROWS))
        widths = Counter(len(row[1]) for row in sample)
        candidates = sample[:1] if line else sample
        header = max(candidates, key=known_names, default=_END)
        if sample and not known_names(header):
            # Titles and group names leave cells empty, which a header does not.
            usual = max(widths, key=lambda width: (widths[width], width))
            candidates = [row for row in candidates if len(row[1]) >= usual - 1] or candidates
            filled = [sum(bool(cell.strip()) for cell in row[1]) for row in candidates]
            enough = min(max(filled), usual) * 0.6
            header = next(r for r, n in zip(candidates, filled, strict=True) if n > enough)
        self.line, cells, _ = header
        self.cells = cells[: _width(cells)]
        #: How many of its names are fields.
        self.known = known_names(header)
        alike = widths[len(cells)] if len(self.cells) > 1 else 0
        self.likelihood = (self.known, alike, len(self.cells))


def _width(cells: list[str]) -> int:
    """Without the empty cells at the end."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


class Table:
    """The records below a header. Subclasses supply the rows."""

    is_text = True
    suffix = ".csv"
    #: Of the file, and of its rejects.
    delimiter = ","
    #: Whether `1.5` is the form to expect of a number that is written as text.
    expects_points = False

    def __init__(self, header: Header, options: FileOptions, notify: Reporter) -> None:
        self._header_line = header.line
        self._is_verbatim = False
        self._header_cells = list(map(self._cleaned, header.cells))
        if not any(self._header_cells):
            raise ImportAborted("The file has no header row; --header-line says where it is")
        self.names = [name or f"column {n}" for n, name in enumerate(self._header_cells, 1)]
        if repeated := [name for name, times in Counter(self.names).items() if times > 1]:
            raise ImportAborted(f"Line {header.line} names the column {quoted(repeated[0])} twice")
        #: Whether the API wrote it, so that nothing in it is an accident of typing.
        self.is_export = set(ITEM_KEYS) <= set(self.names)
        #: The columns that are read with a decimal comma, which their rejects must then have.
        self.comma_columns: set[str] = set()
        self._is_verbatim = options.verbatim or self.is_export
        if header.line > 1:
            notify(f"The header is on line {header.line} (--header-line changes that)")

    def _rows(self) -> Iterator[Row]:
        raise NotImplementedError

    def _cleaned_row(self, cells: list[str]) -> list[str]:
        return [self._cleaned(cell) if type(cell) is str else cell for cell in cells]

    def _cleaned(self, cell: str) -> str:
        if not self._is_verbatim:
            cell = unicodedata.normalize("NFC", cell.strip())
            if formula := _TEXT_FORMULA.fullmatch(cell):
                return formula[1].replace('""', '"')
        return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell

    def __iter__(self) -> Iterator[Record]:
        rows = dropwhile(lambda row: row[0] <= self._header_line, self._rows())
        header, width = self._header_cells, len(self.names)
        for (line, raw, problem), following in pairwise(chain(rows, [_END])):
            cells = self._cleaned_row(raw)
            if cells[0] == header[0] and width > 1 and cells[:width] == header:
                continue  # the header again, as where two files were joined
            if len(cells) != width and (len(cells) < width or _width(raw) > width):
                problem = f"has {len(cells)} cells where the header has {width}"
            elif following[0] != line + 1 and self._is_total(cells):
                problem = TOTALS
            yield Record(line, cells, problem)

    def values_of(self, record: Record) -> dict[str, str]:
        """The cells by their columns' names."""
        return {} if record.problem else dict(zip(self.names, record.source, strict=False))

    def _is_total(self, cells: list[str]) -> bool:
        if self._is_verbatim or REASON in self.names:
            return False
        words = [cell for cell in cells if not _NUMERIC.fullmatch(cell)]
        return len(words) == 1 and bool(_TOTAL.fullmatch(words[0])) and len(cells) > 1

    def opening(self, added: list[str]) -> str:
        """The mark is for Excel, and lets the file be sent with the same --encoding as before."""
        return "\ufeff" + self._line([REASON, *added, *self._without_reason(self.names)])

    def entry(self, record: Record, reason: str, added: dict[str, str], is_first: bool) -> str:
        """The record as a rejects file holds it."""
        cells = list(record.source)
        for at, (name, cell) in enumerate(zip(self.names, cells, strict=False)):
            if isinstance(cell, NumberCell) and name in self.comma_columns:
                cells[at] = cell.replace(".", ",")
        return self._line([reason, *added.values(), *self._without_reason(cells)])

    def closing(self) -> str:
        return ""

    def _without_reason(self, cells: list[str]) -> list[str]:
        at = self.names.index(REASON) if REASON in self.names else None
        return [cell for position, cell in enumerate(cells) if position != at]

    def _line(self, cells: list[str]) -> str:
        text = io.StringIO()
        inert = ("'" + c if FORMULA.match(c) and not _NUMERIC.fullmatch(c) else c for c in cells)
        csv.writer(text, delimiter=self.delimiter).writerow(inert)
        return text.getvalue()
