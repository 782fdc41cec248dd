"""A file as request bodies. Everything ambiguous is found before the first one is made."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress, islice, repeat
from operator import not_
from pathlib import Path
from typing import Any

from nefertari._core.extras import install_hint
from nefertari._importer._columns import ColumnConverter
from nefertari._importer._conventions import shared
from nefertari._importer._csv_files import CsvFile
from nefertari._importer._describing import Description, FieldType
from nefertari._importer._encodings import find_encoding
from nefertari._importer._json_files import JsonFile
from nefertari._importer._json_scanner import first_character
from nefertari._importer._json_wrappers import find_wrapper
from nefertari._importer._points import PointParts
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
from nefertari._importer._unpacking import is_workbook

FORMATS = ("json", "jsonl", "csv")
_BY_SUFFIX = {".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl", ".csv": "csv", ".tsv": "csv"}
#: JSON has its own forms for everything else, so the rest of its text is sent as it is.
_READ_IN_JSON = ("date", "time", "integer", "number")
_MOST_NAMES = 10_000
_MOST_NOTICES = 20
_FILES_GO_ALONE = "a file is sent in a request of its own"
#: A table is read so many rows at a time, by column, which takes half the time.
_CHUNK = 100

#: By field, sorted, so that the journal knows a record when its columns have been moved.
Body = dict[str, Any]


class RecordReader:
    """Reads a file's records. The constructor makes the first pass, and may raise ImportAborted."""

    def __init__(
        self, path: Path, api: Description, options: FileOptions, notify: Reporter
    ) -> None:
        self._api, self._options, self._notify = api, options, notify
        self._parts = PointParts(api)
        self._renamed = {folded(name): field for name, field in options.columns.items()}
        self._types = {folded(name): kind for name, kind in options.types.items()}
        self._ignored = set(map(folded, options.ignore))
        self._columns: dict[str, ColumnConverter | None] = {}
        self.file = self._open(path)
        self.count = 0
        self.first_unreadable: Record | None = None
        if isinstance(self.file, Table):
            self._check_header(self.file.names)
        for records in self._chunks():
            self.count += len(records)
            broken = (record for record in records if record.problem)
            self.first_unreadable = self.first_unreadable or next(broken, None)
            self._observe([record for record in records if not record.problem])
        if isinstance(self.file, JsonFile) and self._columns:
            self._check_names(list(self._columns), "key")
        self._settle()

    def _open(self, path: Path) -> Table | JsonFile:
        options = self._options
        if is_workbook(path):
            try:
                from nefertari._importer._sheets import Sheet
            except ModuleNotFoundError:
                raise ImportAborted(
                    f"Reading a workbook needs the excel extra: {install_hint('excel')}"
                ) from None
            return Sheet(path, options, self._is_field, self._notify)
        if options.sheet is not None:
            raise ImportAborted("--sheet is for a workbook, which the file is not")
        encoding = find_encoding(path, options.encoding, self._notify)
        if not (first := first_character(path, encoding)):
            raise ImportAborted("The file is empty")
        format = options.format or _BY_SUFFIX.get(path.suffix.lower())
        if format == "csv" or (format is None and first not in "[{"):
            return CsvFile(path, encoding, options, self._is_field, self._notify)
        wrapper = find_wrapper(path, encoding, options.records, self._api, self._notify)
        return JsonFile(path, encoding, format, wrapper)

    def _is_field(self, name: str) -> bool:
        return self._field_of(name) is not None

    def _field_of(self, name: str) -> str | None:
        return self._renamed.get(folded(name)) or self._api.match(name) or self._parts.match(name)

    def _column(self, name: str) -> ColumnConverter | None:
        if name in self._columns:
            return self._columns[name]
        column = self._new_column(name)
        # Each JSON record may have keys of its own.
        if column or self.file.is_text or len(self._columns) < _MOST_NAMES:
            self._columns[name] = column
        return column

    def _new_column(self, name: str) -> ColumnConverter | None:
        if name == REASON or name in ITEM_KEYS or folded(name) in self._ignored:
            return None
        field = self._field_of(name)
        if field in self._api.files:
            return None
        if field is None:
            if self._api.is_complete and name.partition(".")[0] not in self._api.fields:
                return None
            field = _as_identifier(name) if self.file.is_text else name
        type = self._api.fields.get(field, FieldType())
        if field in self._parts.names:
            type = FieldType("number", is_plain=True)
        if kind := self._types.get(folded(name)):
            type = replace(type, kind=kind)
        elif not self.file.is_text and type.kind not in _READ_IN_JSON:
            type = replace(type, kind="text", choices=())
        return ColumnConverter(name, field, type, self._options)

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
        self._check_names(names, "column")

    def _check_names(self, names: list[str], noun: str) -> None:
        """Say what is left out, and stop if that looks like a mistake."""
        taken = {column.field for column in map(self._column, names) if column}
        for point in self._parts.check(taken):
            halves = (quoted(self.names_for(f"{point}.{part}")[0]) for part in ("lat", "lon"))
            self._notify(f"Filling {point} from the {noun}s {' and '.join(halves)}")
            taken.add(point)
        free = [field for field in self._api.fields if field not in {*taken, *self._api.files}]
        files = [name for name in names if self._api.match(name) in self._api.files]
        for name in (name for name in files if not self._column(name)):
            self._notify(f"Leaving out the {noun} {quoted(name)}: {_FILES_GO_ALONE}")
        unknown = [
            name
            for name in names
            if not (self._column(name) or name in (REASON, *ITEM_KEYS, *files))
            if folded(name) not in self._ignored
        ]
        if not taken and (unknown or self.file.is_text):
            advice = "The file needs a header row: see --header-line, --delimiter and --column"
            raise ImportAborted(
                f"No {noun} is a field that you may send ({', '.join(free)}). "
                + (advice if self.file.is_text else "See --records and --column")
            )
        for name in () if set(ITEM_KEYS) <= set(names) else unknown:
            if close := difflib.get_close_matches(name.lower(), free, 1, 0.75):
                raise ImportAborted(
                    f"The {noun} {quoted(name)} is not a field, but is close to {close[0]}: "
                    f"pass --column '{name}={close[0]}' or --ignore '{name}'"
                )
        for name in unknown[:_MOST_NOTICES]:
            self._notify(
                f"Leaving out the {noun} {quoted(name)}: it is not a field that you may send"
            )
        if unknown[_MOST_NOTICES:]:
            self._notify(f"Leaving out further {noun}s that are not fields")

    def _chunks(self) -> Iterator[list[Record]]:
        records, size = iter(self.file), _CHUNK if self.file.is_text else 1
        while chunk := list(islice(records, size)):
            yield chunk

    def _by_column(self, records: list[Record]) -> list[tuple[ColumnConverter, Sequence[str]]]:
        """The cells of a table's rows, in each column that is sent."""
        cells = zip(*(record.source for record in records), strict=False)
        return [(c, texts) for c, texts in zip(self._columns.values(), cells, strict=False) if c]

    def _observe(self, records: list[Record]) -> None:
        if self.file.is_text:
            lines = [record.line for record in records]
            for column, texts in self._by_column(records):
                column.observe_all(lines, texts)
            return
        for record in records:
            for name, value in self.file.values_of(record).items():
                if (found := self._column(name)) and value and isinstance(value, str):
                    found.observe(record.line, value)

    def _settle(self) -> None:
        columns = list(filter(None, self._columns.values()))
        for column in columns:
            column.infer()
        dated = [column for column in columns if column.kind == "date"]
        for column in dated:
            column.dates.settle(shared([other.dates for other in dated]))
        self._settle_decimals([column for column in columns if column.is_numeric])
        if doubts := [doubt for column in columns for doubt in column.doubts()]:
            raise ImportAborted(f"The file is ambiguous, so nothing was sent. {' '.join(doubts)}")
        for column in columns:
            column.conclude()
            self._explain(column)
        if flags := [flag for flag in self.decided_flags() if flag != "--decimal point"]:
            self._notify(f"Going by its other values, the file is read with {' '.join(flags)}")

    def _settle_decimals(self, numeric: list[ColumnConverter]) -> None:
        has_commas = any(column.has_comma for column in numeric)
        for column in numeric:
            hints = [shared([other.decimals for other in numeric])]
            if column.has_dotted_integer and not self.file.is_export:
                # 1.000 beside 750 is hardly 1, even if the latitudes have decimal points.
                if hints[0] == {"point"} and not column.is_padded:
                    hints = []
            elif self.file.expects_points and (column.is_integer or not has_commas):
                hints.append({"point"})
            column.decimals.settle(*hints)
            if isinstance(self.file, Table) and column.decimals.left == ["comma"]:
                self.file.comma_columns.add(column.name)

    def _explain(self, column: ColumnConverter) -> None:
        name = quoted(column.name)
        if column.is_inferred:
            self._notify(
                f"The API gives no type for {name}; reading it as "
                f"{column.kind}s (--type '{column.name}=text' sends it as written)"
            )
        if nulls := (column.markers & column.nulls) - set(self._options.nulls):
            self._notify(f"Reading {', '.join(sorted(nulls))} in {name} as empty")
        if self.file.is_text and not self.file.is_export:
            for marker in sorted(column.markers_kept):
                self._notify(f"Taking {marker} in {name} as it is (--null '{marker}' empties it)")

    def names_for(self, field: str) -> list[str]:
        """The file's names that stand for a field."""
        return [name for name, column in self._columns.items() if column and column.field == field]

    def left_out(self) -> list[str]:
        """The file's names that are not sent, without the user's having said so."""
        unsent = (name for name, column in self._columns.items() if column is None)
        return [name for name in unsent if folded(name) not in self._ignored]

    def field_for(self, name: str) -> str | None:
        """The field that the file sends under this name, which may be the field's or its own."""
        columns = list(filter(None, self._columns.values()))
        found = [column.field for column in columns if column.field == name]
        found += [c.field for c in columns if folded(name) in (folded(c.field), folded(c.name))]
        return found[0] if found else None

    def decided_flags(self) -> list[str]:
        """What the file's values settled, which a part of the file may not settle again."""
        if self.file.is_export:
            return []
        columns = list(filter(None, self._columns.values()))
        orders = {column.dates.decided for column in columns if column.kind == "date"} - {None}
        marks = {c.decimals.decided for c in columns if c.is_numeric} - {None}
        if not (self.file.expects_points or self._options.decimal):  # as a rejects file may
            marks |= {"comma" for c in columns if c.is_numeric and c.decimals.left == ["comma"]}
        found = (("--date-order", orders), ("--decimal", marks))
        return [f"{flag} {choices.pop()}" for flag, choices in found if len(choices) == 1]

    def bodies(self) -> Iterator[tuple[Record, Body | ValueError]]:
        """The second pass: each record with its body, or with what is wrong with it."""
        for records in self._chunks():
            bodies: Iterable[Body | ValueError] = map(self._body, records)
            if self.file.is_text and not any(record.problem for record in records):
                with contextlib.suppress(ValueError):  # then each row is looked at alone
                    bodies = self._table_bodies(records)
            if self._parts.points:
                bodies = (b if isinstance(b, ValueError) else self._parts.join(b) for b in bodies)
            yield from zip(records, bodies, strict=True)

    def _table_bodies(self, records: list[Record]) -> list[Body]:
        fields, columns, gaps = [], [], []
        for column, texts in sorted(self._by_column(records), key=lambda pair: pair[0].field):
            fields.append(column.field)
            if all(texts) and column.nulls.isdisjoint(texts):
                columns.append(column.convert_all(texts, self.file.is_export))
                continue
            is_filled = [text != "" and text not in column.nulls for text in texts]
            values = iter(column.convert_all(list(compress(texts, is_filled)), self.file.is_export))
            columns.append([next(values) if filled else None for filled in is_filled])
            gaps.append((column.field, is_filled))
        bodies = list(map(dict, map(zip, repeat(fields), zip(*columns, strict=True))))
        for field, is_filled in () if self.file.is_export else gaps:
            for body in compress(bodies, map(not_, is_filled)):
                del body[field]
        return bodies

    def _body(self, record: Record) -> Body | ValueError:
        if record.problem:
            return ValueError(record.problem)
        body: Body = {}
        problems = []
        is_text, is_export = self.file.is_text, self.file.is_export
        for name, value in self.file.values_of(record).items():
            if not (column := self._columns.get(name)):
                continue
            field = column.field
            try:
                if field in body:
                    raise ValueError(f"is the field {field} a second time")
                if not isinstance(value, str):
                    body[field] = column.unembedded(value)
                elif value in column.nulls or (is_text and not value):
                    if is_export:
                        body[field] = None
                elif is_text or (value and column.kind in _READ_IN_JSON):
                    body[field] = column.convert(value, is_export)
                else:
                    body[field] = value
            except ValueError as error:
                problems.append(f"{name}: {error}")
        return ValueError("; ".join(problems)) if problems else dict(sorted(body.items()))


def _as_identifier(name: str) -> str:
    """`First Name` and `FIRST_NAME` as `first_name`. `firstName` was meant, and stays."""
    if re.search("[a-z][A-Z]", name) and " " not in name:
        return name
    return re.sub(r"[\s-]+", "_", name.strip()).lower()
