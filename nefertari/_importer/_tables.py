"""Reads CSV: finds the separator and the header, then gives a record a row."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from nefertari._core.tabular import FORMULA
from nefertari._importer._records import (
    ITEM_KEYS,
    REASON,
    FileOptions,
    ImportAborted,
    Record,
    Reporter,
    quoted,
)

_DELIMITERS = ",;\t|"
_SAMPLE_ROWS = 60
_LARGEST_CELL = 1 << 27
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE)
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|summe|gesamt|totale|totaal):?", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+]?[\d.,\s]*")


class _CsvRow(NamedTuple):
    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """Without the empty cells at its end."""
        width = len(self.cells)
        while width and not self.cells[width - 1].strip():
            width -= 1
        return width


class Table:
    is_text = True
    suffix = ".csv"

    def __init__(
        self,
        path: Path,
        encoding: str,
        options: FileOptions,
        is_field: Callable[[str], bool],
        notify: Reporter,
    ) -> None:
        csv.field_size_limit(_LARGEST_CELL)
        self._path, self._encoding, self._is_field = path, encoding, is_field
        self._is_verbatim = False
        choices = options.delimiter or self._declared_delimiter() or _DELIMITERS
        found = [(self._find_header(d, options.header_line), d) for d in choices]
        (_, self._header), self._delimiter = max(found, key=lambda pair: pair[0][0])
        self.names = [self._cleaned(name) for name in self._header.cells[: self._header.width]]
        if not self.names:
            raise ImportAborted("The file has no header row; --header-line says where it is")
        self.names = [name or f"column {n}" for n, name in enumerate(self.names, 1)]
        if repeated := [name for name, times in Counter(self.names).items() if times > 1]:
            raise ImportAborted(
                f"Line {self._header.line} names the column {quoted(repeated[0])} twice"
            )
        #: Whether the API wrote it, so that nothing in it is an accident of typing.
        self.is_export = set(ITEM_KEYS) <= set(self.names)
        self._is_verbatim = options.verbatim or self.is_export
        if self._header.line > 1:
            notify(f"The header is on line {self._header.line} (--header-line changes that)")

    @property
    def delimiter(self) -> str:
        return self._delimiter

    def _declared_delimiter(self) -> str | None:
        with self._path.open(encoding=self._encoding) as file:
            declared = _SEPARATOR_LINE.match(file.readline(20))
        return declared[1] if declared else None

    def _rows(self, delimiter: str, is_strict: bool = True) -> Iterator[_CsvRow]:
        with self._path.open(encoding=self._encoding, newline="") as file:
            reader = csv.reader(
                file, delimiter=delimiter, strict=is_strict, skipinitialspace=not self._is_verbatim
            )
            line = 1
            try:
                for cells in reader:
                    first = cells[0] if len(cells) == 1 else ""
                    if "".join(cells).strip() and not re.fullmatch(r"```\w*", first):
                        yield _CsvRow(line, cells)
                    line = reader.line_num + 1
            except csv.Error as error:
                raise ImportAborted(
                    f"Line {line} is not valid CSV ({error}): a quoted cell must end with a "
                    "quotation mark, and any inside it must be doubled"
                ) from None

    def _find_header(self, delimiter: str, line: int | None) -> tuple[tuple[int, ...], _CsvRow]:
        """The likeliest header with this separator, and how likely it is."""
        rows = self._rows(delimiter, is_strict=False)
        wanted = (r for r in rows if r.line >= (line or 0) and not _is_separator_line(r, delimiter))
        sample = list(islice(wanted, _SAMPLE_ROWS))
        if not sample:
            return (0, 0, 0), _CsvRow(1, [])
        widths = Counter(len(row.cells) for row in sample)
        usual = max(widths, key=lambda width: (widths[width], width))
        candidates = sample[:1] if line else sample
        header = max(candidates, key=self._known_names)
        if not self._known_names(header):
            # Titles and group names leave cells empty, which a header does not.
            candidates = [row for row in candidates if len(row.cells) >= usual - 1] or candidates
            filled = [sum(bool(cell.strip()) for cell in row.cells) for row in candidates]
            enough = min(max(filled), usual) * 0.6
            header = next(r for r, n in zip(candidates, filled, strict=True) if n > enough)
        alike = widths[len(header.cells)] if header.width > 1 else 0
        return (self._known_names(header), alike, header.width), header

    def _known_names(self, row: _CsvRow) -> int:
        return sum(map(self._is_field, {cell.strip() for cell in row.cells}))

    def _cleaned(self, cell: str) -> str:
        if not self._is_verbatim:
            cell = unicodedata.normalize("NFC", cell.strip())
        return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell

    def __iter__(self) -> Iterator[Record]:
        rows = (row for row in self._rows(self._delimiter) if row.line > self._header.line)
        width = len(self.names)
        for row, following in pairwise(_then_none(rows)):
            assert row is not None
            cells = [self._cleaned(cell) for cell in row.cells]
            if width > 1 and cells[:width] == self.names:
                continue  # the header again, as where two files were joined
            problem = None
            if len(cells) < width or (len(cells) > width and row.width > width):
                problem = f"has {len(cells)} cells where the header has {width}"
            elif following is None and self._is_total(cells):
                problem = "looks like a row of totals"
            values = {} if problem else dict(zip(self.names, cells, strict=False))
            yield Record(row.line, values, cells, problem)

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
        return self._line([reason, *added.values(), *self._without_reason(record.source)])

    def closing(self) -> str:
        return ""

    def _without_reason(self, cells: list[str]) -> list[str]:
        at = self.names.index(REASON) if REASON in self.names else None
        return [cell for position, cell in enumerate(cells) if position != at]

    def _line(self, cells: list[str]) -> str:
        text = io.StringIO()
        inert = ("'" + c if FORMULA.match(c) and not _NUMERIC.fullmatch(c) else c for c in cells)
        csv.writer(text, delimiter=self._delimiter).writerow(inert)
        return text.getvalue()


def _is_separator_line(row: _CsvRow, delimiter: str) -> bool:
    return row.line == 1 and bool(_SEPARATOR_LINE.match(delimiter.join(row.cells)))


def _then_none(rows: Iterable[_CsvRow]) -> Iterator[_CsvRow | None]:
    yield from rows
    yield None
