"""A file as request bodies. Everything ambiguous is found before the first one is made."""

import difflib
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from nefertari._importer._columns import ColumnConverter
from nefertari._importer._conventions import shared
from nefertari._importer._describing import Description, FieldType
from nefertari._importer._encodings import find_encoding
from nefertari._importer._json_files import JsonFile, first_character
from nefertari._importer._records import (
    ITEM_KEYS,
    REASON,
    FileOptions,
    ImportAborted,
    Record,
    Reporter,
    quoted,
)
from nefertari._importer._spellings import folded
from nefertari._importer._tables import Table

FORMATS = ("json", "jsonl", "csv")
_BY_SUFFIX = {".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl", ".csv": "csv", ".tsv": "csv"}
#: JSON has its own forms for everything else, so the rest of its text is sent as it is.
_READ_IN_JSON = ("date", "time", "integer", "number")


class RecordReader:
    """Reads a file's records. The constructor makes the first pass, and may raise ImportAborted."""

    def __init__(
        self, path: Path, api: Description, options: FileOptions, notify: Reporter
    ) -> None:
        self._api, self._options, self._notify = api, options, notify
        self._renamed = {folded(name): field for name, field in options.columns.items()}
        self._types = {folded(name): kind for name, kind in options.types.items()}
        self._ignored = set(map(folded, options.ignore))
        self._columns: dict[str, ColumnConverter | None] = {}
        self.file = self._open(path)
        self.count = 0
        self.first_unreadable: Record | None = None
        if isinstance(self.file, Table):
            self._check_header(self.file.names)
        for record in self.file:
            self.count += 1
            self.first_unreadable = self.first_unreadable or (record if record.problem else None)
            self._observe(record)
        self._settle()

    def _open(self, path: Path) -> Table | JsonFile:
        options = self._options
        encoding = find_encoding(path, options.encoding, self._notify)
        if not (first := first_character(path, encoding)):
            raise ImportAborted("The file is empty")
        format = options.format or _BY_SUFFIX.get(path.suffix.lower())
        if format == "csv" or (format is None and first not in "[{"):
            return Table(path, encoding, options, self._is_field, self._notify)
        return JsonFile(path, encoding, format)

    def _is_field(self, name: str) -> bool:
        return folded(name) in self._renamed or self._api.match(name) is not None

    def _column(self, name: str) -> ColumnConverter | None:
        if name not in self._columns:
            self._columns[name] = self._new_column(name)
        return self._columns[name]

    def _new_column(self, name: str) -> ColumnConverter | None:
        if name == REASON or name in ITEM_KEYS or folded(name) in self._ignored:
            return None
        field = self._renamed.get(folded(name)) or self._api.match(name)
        if field is None and self.file.is_text:
            if self._api.is_complete and name.partition(".")[0] not in self._api.fields:
                return None
            field = _as_identifier(name)
        type = self._api.fields.get(field or name, FieldType())
        if kind := self._types.get(folded(name)):
            type = replace(type, kind=kind)
        elif not self.file.is_text and type.kind not in _READ_IN_JSON:
            type = replace(type, kind="text")
        return ColumnConverter(name, field or name, type, self._options)

    def _check_header(self, names: list[str]) -> None:
        named = [*self._options.columns, *self._options.types, *self._options.ignore]
        if absent := [name for name in named if folded(name) not in map(folded, names)]:
            raise ImportAborted(f"The file has no column {quoted(absent[0])}")
        taken: dict[str, str] = {}
        for column in filter(None, map(self._column, names)):
            if (other := taken.setdefault(column.field, column.name)) != column.name:
                raise ImportAborted(
                    f"The columns {quoted(other)} and {quoted(column.name)} are both the field "
                    f"{column.field}: rename one"
                )
        free = [field for field in self._api.fields if field not in taken]
        if not taken:
            raise ImportAborted(
                f"No column is a field that you may send ({', '.join(free)}). The file needs a "
                "header row: see --header-line, --delimiter and --column"
            )
        for name in names:
            if not (self._column(name) or name in (REASON, *ITEM_KEYS)):
                self._leave_out(name, free)

    def _leave_out(self, name: str, free: list[str]) -> None:
        if folded(name) in self._ignored:
            return
        close = difflib.get_close_matches(name.lower(), free, 1, 0.75)
        if close and not self.file.is_export:
            raise ImportAborted(
                f"The column {quoted(name)} is not a field, but is close to {close[0]}: "
                f"pass --column '{name}={close[0]}' or --ignore '{name}'"
            )
        self._notify(f"Leaving out the column {quoted(name)}: it is not a field that you may send")

    def _observe(self, record: Record) -> None:
        for name, value in record.values.items():
            if (column := self._column(name)) and isinstance(value, str) and value:
                column.observe(record.line, value)

    def _settle(self) -> None:
        columns = list(filter(None, self._columns.values()))
        for column in columns:
            column.infer()
        dated = [column for column in columns if column.kind == "date"]
        for column in dated:
            column.dates.settle(shared([other.dates for other in dated]))
        numeric = [column for column in columns if column.kind in ("integer", "number")]
        # Where a spreadsheet writes decimal commas, it separates cells with something else.
        expects_points = (
            not isinstance(self.file, Table) or self.file.delimiter == "," or self.file.is_export
        )
        for column in numeric:
            hints = [shared([other.decimals for other in numeric])]
            if expects_points and (
                column.kind == "integer" or not any(c.has_comma for c in numeric)
            ):
                hints.append({"point"})
            column.decimals.settle(*hints)
            column.drop_needless_inference()
        if doubts := [doubt for column in columns for doubt in column.doubts()]:
            raise ImportAborted(f"The file is ambiguous, so nothing was sent. {' '.join(doubts)}")
        for column in columns:
            if column.is_inferred:
                self._notify(
                    f"The API gives no type for {quoted(column.name)}; reading it as "
                    f"{column.kind}s (--type '{column.name}=text' sends it as written)"
                )
        if flags := [flag for flag in self.decided_flags() if flag != "--decimal point"]:
            self._notify(f"Going by its other values, the file is read with {' '.join(flags)}")

    def names_for(self, field: str) -> list[str]:
        """The file's names that stand for a field."""
        return [name for name, column in self._columns.items() if column and column.field == field]

    def decided_flags(self) -> list[str]:
        """What the file's values settled, which a part of the file may not settle again."""
        if self.file.is_export:
            return []
        columns = list(filter(None, self._columns.values()))
        orders = {column.dates.decided for column in columns if column.kind == "date"} - {None}
        marks = {c.decimals.decided for c in columns if c.kind in ("integer", "number")} - {None}
        found = (("--date-order", orders), ("--decimal", marks))
        return [f"{flag} {choices.pop()}" for flag, choices in found if len(choices) == 1]

    def body(self, record: Record) -> dict[str, Any]:
        """Raises ValueError, with every problem of the record."""
        if record.problem:
            raise ValueError(record.problem)
        body: dict[str, Any] = {}
        problems = []
        for name, value in record.values.items():
            if not (column := self._column(name)):
                continue
            try:
                if column.field in body:
                    raise ValueError(f"is the field {column.field} a second time")
                if value != "" or not self.file.is_text:
                    body[column.field] = self._value(column, value)
                elif self.file.is_export:
                    body[column.field] = None
            except ValueError as error:
                problems.append(f"{name}: {error}")
        if problems:
            raise ValueError("; ".join(problems))
        return body

    def _value(self, column: ColumnConverter, value: Any) -> Any:
        if isinstance(value, str):
            is_read = self.file.is_text or (value and column.kind in _READ_IN_JSON)
            return column.convert(value, self.file.is_export) if is_read else value
        return column.unembedded(value)


def _as_identifier(name: str) -> str:
    """`First Name` and `FIRST_NAME` as `first_name`. `firstName` was meant, and stays."""
    if re.search("[a-z][A-Z]", name) and " " not in name:
        return name
    return re.sub(r"[\s-]+", "_", name.strip()).lower()
