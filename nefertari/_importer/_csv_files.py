"""Reads CSV, with whichever separator gives the likeliest header."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path

from nefertari._importer._records import FileOptions, ImportAborted, Reporter
from nefertari._importer._tables import Header, Row, Table

_DELIMITERS = ",;\t|"
_LARGEST_CELL = 1 << 27
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*$', re.IGNORECASE)
_CODE_FENCE = re.compile(r"```\w*")


class CsvFile(Table):
    def __init__(
        self,
        path: Path,
        encoding: str,
        options: FileOptions,
        is_field: Callable[[str], bool],
        notify: Reporter,
    ) -> None:
        csv.field_size_limit(_LARGEST_CELL)
        self._path, self._encoding = path, encoding
        self._is_verbatim = False
        choices = options.delimiter or self._declared_delimiter() or _DELIMITERS
        headers = {d: Header(self._first_rows(d), options.header_line, is_field) for d in choices}
        self.delimiter = max(headers, key=lambda delimiter: headers[delimiter].likelihood)
        super().__init__(headers[self.delimiter], options, notify)
        # Where a spreadsheet writes decimal commas, it separates cells with something else.
        self.expects_points = self.delimiter == "," or self.is_export

    def _declared_delimiter(self) -> str | None:
        with self._path.open(encoding=self._encoding) as file:
            declared = _SEPARATOR_LINE.match(file.readline(20))
        return declared[1] if declared else None

    def _first_rows(self, delimiter: str) -> Iterator[Row]:
        for row in self._parsed(delimiter, is_strict=False):
            if row[0] > 1 or not _SEPARATOR_LINE.match(delimiter.join(row[1])):
                yield row

    def _rows(self) -> Iterator[Row]:
        return self._parsed(self.delimiter, is_strict=True)

    def _parsed(self, delimiter: str, is_strict: bool) -> Iterator[Row]:
        with self._path.open(encoding=self._encoding, newline="") as file:
            reader = csv.reader(
                file, delimiter=delimiter, strict=is_strict, skipinitialspace=not self._is_verbatim
            )
            line = 1
            try:
                for cells in reader:
                    is_fence = len(cells) == 1 and _CODE_FENCE.fullmatch(cells[0])
                    if "".join(cells).strip() and not is_fence:
                        yield line, cells, None
                    line = reader.line_num + 1
            except csv.Error as error:
                raise ImportAborted(
                    f"Line {line} is not valid CSV ({error}): a quoted cell must end with a "
                    "quotation mark, and any inside it must be doubled"
                ) from None

    def _cleaned_row(self, cells: list[str]) -> list[str]:
        """One look at the whole row shows that most need only trimming."""
        text = "".join(cells)
        if "'" in text or '="' in text or not unicodedata.is_normalized("NFC", text):
            return super()._cleaned_row(cells)
        return cells if self._is_verbatim else list(map(str.strip, cells))
