"""Chooses a workbook's sheet, and reads it as the table that its owner sees."""

import pickle
import sqlite3
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

from nefertari._importer._records import FileOptions, ImportAborted, Reporter, quoted
from nefertari._importer._tables import TOTALS, Header, Row, Table
from nefertari._importer._xlsx import SheetRow, Workbook

_SAMPLE_ROWS = 60
_SCHEMA = """
CREATE TABLE rows (number INTEGER PRIMARY KEY, cells BLOB, is_total INTEGER);
CREATE TABLE merges (first_column, first_row, last_column, last_row);
"""


class Sheet(Table):
    """Parsed once into a temporary file, because the merged cells are listed after the rows."""

    def __init__(
        self, path: Path, options: FileOptions, is_field: Callable[[str], bool], notify: Reporter
    ) -> None:
        self._db = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._db.close)
        self._db.executescript(_SCHEMA)
        self._columns: set[int] = set()
        try:
            # openpyxl warns of what it would lose in saving the file.
            with warnings.catch_warnings(), path.open("rb") as file:
                warnings.simplefilter("ignore")
                with closing(Workbook(file)) as book:
                    self._store(book, _choose(book, options, is_field, notify), notify)
        except (ImportAborted, sqlite3.Error):
            raise
        except Exception as error:  # openpyxl raises whatever a damaged part leads to
            raise ImportAborted(
                f"The workbook is damaged, or no ordinary .xlsx file ({error}): "
                "save it as CSV or .xlsx again"
            ) from None
        header = Header(self._rows(), options.header_line, is_field)
        # No cell can have slipped sideways, so a note beside the table is just another column.
        header.cells += [""] * (len(self._columns) - len(header.cells))
        super().__init__(header, options, notify)

    def _store(self, book: Workbook, name: str, notify: Reporter) -> None:
        hidden = 0
        for part in book.read(name):
            if isinstance(part, SheetRow):
                self._columns.update(part.cells)
                hidden += part.is_hidden
                row = (part.number, pickle.dumps(part.cells), part.is_total)
                self._db.execute("INSERT OR REPLACE INTO rows VALUES (?, ?, ?)", row)
            else:
                self._db.execute("INSERT INTO merges VALUES (?, ?, ?, ?)", part)
        if not self._columns:
            raise ImportAborted(f"The sheet {quoted(name)} is empty")
        if hidden:
            notify(f"Hidden and filtered rows are read too: the sheet has {hidden}")

    def _rows(self) -> Iterator[Row]:
        columns = sorted(self._columns)
        merges = self._db.execute("SELECT * FROM merges ORDER BY first_row")
        merge = next(merges, None)
        #: By column: the value of cells that are merged downwards, and their last row.
        carried: dict[int, tuple[str, int]] = {}
        # What follows the last row of several cells, after a gap, is a footnote.
        end = self._end_of_table() if len(columns) > 2 else None
        is_below, previous = False, 0
        for number, stored, is_total in self._db.execute("SELECT * FROM rows ORDER BY number"):
            cells: dict[int, str] = pickle.loads(stored)
            is_below |= end is not None and number > max(end, previous + 1)
            problem = TOTALS if is_total else "looks like a note below the table" * is_below
            while merge and merge[1] <= number:
                left, top, right, bottom = merge
                if top == number and left in cells:
                    carried[left] = cells[left], bottom
                    if len(cells) == 1 and any(left < column <= right for column in columns):
                        problem = "is one cell merged across columns, as a heading or a note is"
                merge = next(merges, None)
            for column, (text, bottom) in carried.items():
                if number <= bottom:
                    cells[column] = text
            previous = number
            yield number, [cells.get(column, "") for column in columns], problem or None

    def _end_of_table(self) -> int | None:
        rows = self._db.execute("SELECT number, cells FROM rows ORDER BY number DESC")
        last = islice(rows, _SAMPLE_ROWS)
        return next((number for number, cells in last if len(pickle.loads(cells)) > 1), None)


def _choose(
    book: Workbook, options: FileOptions, is_field: Callable[[str], bool], notify: Reporter
) -> str:
    """The sheet that --sheet names, or the only visible one that can be meant."""
    if not book.sheets:
        raise ValueError("it has no worksheet, or is in the Strict Open XML format")
    if options.sheet is not None:
        for name in book.sheets:
            if name.strip().casefold() == options.sheet.strip().casefold():
                return name
        raise ImportAborted(
            f"The workbook has no sheet {quoted(options.sheet)}, only {_listed(list(book.sheets))}"
        )
    headers = {
        name: Header(_first_rows(book, name), options.header_line, is_field) for name in book.sheets
    }
    filled = [name for name, header in headers.items() if header.cells]
    if not filled:
        raise ImportAborted("The workbook is empty")
    visible = [name for name in filled if book.sheets[name]]
    # One name may match by chance, as on a sheet that explains the columns.
    enough = min(2, max((headers[name].known for name in visible), default=0))
    fitting = [name for name in visible if headers[name].known >= enough]
    if len(fitting) != 1:
        which = "several sheets" if fitting else "only hidden sheets"
        raise ImportAborted(
            f"The workbook has {which}: choose one of {_listed(fitting or filled)} with --sheet"
        )
    if others := [name for name in filled if name != fitting[0]]:
        notify(
            f"Reading the sheet {quoted(fitting[0])}, and not {_listed(others)} "
            "(--sheet changes that)"
        )
    return fitting[0]


def _first_rows(book: Workbook, name: str) -> Iterator[Row]:
    for part in book.read(name):
        if isinstance(part, SheetRow):
            yield part.number, list(part.cells.values()), None


def _listed(names: list[str]) -> str:
    return ", ".join(map(quoted, names))
