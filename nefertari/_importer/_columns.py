"""Type inference for one column in the first pass, and conversion of its values in the second."""

import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from itertools import compress
from operator import not_
from typing import Any

import orjson

from nefertari._core.settings import FALSE_WORDS, TRUE_WORDS
from nefertari._importer._conventions import Convention
from nefertari._importer._describing import FieldType
from nefertari._importer._json_scanner import loads
from nefertari._importer._records import BadCell, FileOptions, NumberCell, quoted
from nefertari._importer._spellings import (
    DATE_ORDERS,
    DECIMAL_MARKS,
    ShortYear,
    read_date,
    read_number,
    read_time,
)

# With the words that spreadsheets write in other languages.
_TRUE = TRUE_WORDS | {"wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"}
_FALSE = FALSE_WORDS | {"falsch", "faux", "falso", "onwaar"}
_ROUNDED = re.compile(r"-?\d\.\d{1,5}E\+(1[1-9]|[2-9]\d)")
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")
_LIST_SEPARATOR = re.compile("[,;|]")
_NUMBERS = ("integer", "number")
#: What databases, R, pandas and spreadsheets write for a missing value.
_NULLS = frozenset(
    ("NA", "N/A", "#N/A", "#NA", "<NA>", "NULL", "null", r"\N", "NaN", "nan", "NaT", "None")
)
#: Those of them that are unlikely to be meant as text. `NA` is Namibia.
_NULLS_IN_TEXT = frozenset(("#N/A", "NULL", r"\N"))
#: What people type where they have no value, or where they mean zero or do not know.
_PLACEHOLDERS = frozenset(("n/a", "na", "none", "Null", "nil", "-", "--", "–", "—", "?", "."))
# These match whole columns, with a space after each cell.
_JSON_INTEGERS = re.compile(r"(?:-?[1-9][0-9]* |0 )*").fullmatch
_JSON_DECIMALS = re.compile(r"(?:-?(?:[1-9][0-9]*|0)(?:\.[0-9]+)? )*").fullmatch
#: A point before other than three digits can only be a decimal point.
_CLEAR_DECIMAL = re.compile(r"-?[0-9]+\.(?:[0-9]{4,}|[0-9][0-9]?)").fullmatch
#: A workbook keeps 15 digits of a number.
_ROUNDED_CELL = re.compile(r"-?[1-9][0-9]{14}0+").fullmatch


class ColumnConverter:
    def __init__(self, name: str, field: str, type: FieldType, options: FileOptions) -> None:
        self.name, self.field = name, field
        self.kind, self._item, self._is_plain = type.kind, type.item, type.is_plain
        self._options = options
        lowered = [choice.casefold() for choice in type.choices]
        self._choices = {
            low: choice
            for low, choice in zip(lowered, type.choices, strict=True)
            if lowered.count(low) == 1
        }
        self.dates = Convention(DATE_ORDERS, options.date_order)
        self.decimals = Convention(DECIMAL_MARKS, options.decimal)
        #: For a column without a type: how many values look like each kind, and the kinds of
        #: which some value is spelt in a way that the API would refuse or could misread.
        self._dates = self._numbers = 0
        self._needs_reading: set[str] = set()
        self._count = 0
        self.is_inferred = False
        self.has_comma = False
        self._short_year: tuple[int, str] | None = None
        self._joined_items: tuple[int, str] | None = None
        #: Whether some value, such as 1.000, would be another integer if its point is a separator.
        self.has_dotted_integer = False
        #: Whether every value ends in .000, as when a program writes three decimals.
        self.is_padded = True
        #: The cells that stand for no value.
        self.nulls = frozenset(options.nulls)
        if self._choices or self.kind not in ("text", "json", None):
            self.nulls |= {null for null in _NULLS if null.casefold() not in lowered}
        self._watched = self.nulls | (_NULLS if self.kind is None else _NULLS_IN_TEXT)
        if self.kind in (*_NUMBERS, "date", "time", "boolean"):
            self._watched |= _PLACEHOLDERS
        #: The markers of missing values that it has, whether or not they are read as such.
        self.markers: set[str] = set()
        #: Matches cells that are already the JSON of their numbers.
        self._are_json: Callable[[str], Any] | None = None

    # The first pass

    def observe_all(self, lines: Sequence[int], texts: Sequence[str]) -> None:
        """Part of a column. Most cells say nothing new, and are passed over in bulk."""
        if self.kind == "text":
            self.markers |= self._watched.intersection(texts)
            return
        cells: Iterable[tuple[int, str]] = zip(lines, texts, strict=True)
        if self.kind in _NUMBERS:
            if "comma" not in self.decimals.fitting:
                cells = compress(cells, map(not_, map(_CLEAR_DECIMAL, texts)))
            if not self.is_padded and (digits := "".join(texts)).isascii() and digits.isdigit():
                return
        for line, text in cells:
            if text:
                self.observe(line, text)

    def observe(self, line: int, text: str) -> None:
        kind = self.kind
        if text in self._watched:
            self.markers.add(text)
        elif kind == "text" or type(text) is not str:
            return
        elif kind in _NUMBERS:
            self._observe_number(line, text)
        elif kind == "date":
            self._observe_date(line, text)
        elif kind is None:
            self._count += 1
            self._observe_date(line, text)
            self._observe_number(line, text)
        elif kind == "list" and not text.startswith("["):
            if _LIST_SEPARATOR.search(text):
                self._joined_items = self._joined_items or (line, text)
            for item in self._items(text) if self._item == "integer" else ():
                self._observe_number(line, item)

    @property
    def is_integer(self) -> bool:
        return (self._item if self.kind == "list" else self.kind) == "integer"

    @property
    def is_numeric(self) -> bool:
        return self.is_integer or self.kind == "number"

    def _observe_date(self, line: int, text: str) -> None:
        try:
            readings = read_date(text, self._options.years_from)
        except ShortYear:
            self._short_year = self._short_year or (line, text)
            readings = read_date(text, 1950)
        self.dates.observe(line, text, readings)
        if readings and not text.isdigit():
            self._dates += 1
            if not text.startswith(next(iter(readings.values()))[:10]):
                self._needs_reading.add("date")

    def _observe_number(self, line: int, text: str) -> None:
        if text.isascii() and text.isdigit():
            self._numbers += 1
            self.is_padded = False
            return
        if _CLEAR_DECIMAL(text):
            self._numbers += 1
            self.decimals.fitting.discard("comma")
            return
        readings = read_number(text)
        self.decimals.observe(line, text, readings)
        self.has_comma |= "," in text and bool(readings)
        self._numbers += bool(readings)
        is_unclear = len(set(readings.values())) > 1
        if self.has_comma or is_unclear:
            self._needs_reading.add("number")
        self.is_padded &= text.endswith(".000")
        if is_unclear and "." in text:
            # A field of unknown type may be an integer, which would take 1.000 for 1.
            may_be_integer = not self._is_plain and text.endswith(".000")
            self.has_dotted_integer |= self.is_integer or may_be_integer

    def infer(self) -> None:
        """By most values, so that one `n/a` does not let `1.234` through unquestioned."""
        alike = {"date": self._dates, "number": self._numbers}
        for kind in sorted(self._needs_reading):
            if self.kind is None and 2 * alike[kind] >= self._count:
                self.kind, self.is_inferred = kind, True

    def conclude(self) -> None:
        """End the first pass, once the decimal mark is settled."""
        has_points = self.decimals.left[0] == "point"
        is_usual = self.kind == "number" and not self.has_comma and self.decimals.left == ["point"]
        if self.is_inferred and is_usual and not self.has_dotted_integer:
            # Numbers with a decimal point are sent as written, in case they are text after all.
            self.kind, self.is_inferred = None, False
        if self.is_inferred:
            self.nulls |= _NULLS
        elif self.kind in _NUMBERS:
            has_decimals = self.kind == "number" and has_points
            self._are_json = _JSON_DECIMALS if has_decimals else _JSON_INTEGERS

    @property
    def markers_kept(self) -> set[str]:
        """What is taken for a value, though it may have been meant as none."""
        return (self.markers & (_NULLS_IN_TEXT | _PLACEHOLDERS)) - self.nulls

    def doubts(self) -> list[str]:
        """What is still ambiguous, each with the flag that settles it."""
        found: list[tuple[int, str, str] | None] = []
        if self.kind == "date":
            found.append(self.dates.doubt(lambda c, date: f"{date} (--date-order {c})"))
            if self._short_year:
                fix = "in more than one century (--years-from 1950 means 1950 to 2049)"
                found.append((*self._short_year, fix))
        if self.is_numeric:
            found.append(self.decimals.doubt(lambda c, number: f"{number} (--decimal {c})"))
        if self._joined_items and self._options.list_separator is None:
            mark = _LIST_SEPARATOR.findall(self._joined_items[1])[0]
            fix = f"several items (--list-separator '{mark}') or one (--list-separator '')"
            found.append((*self._joined_items, fix))
        or_text = f", or text (--type '{self.name}=text')" if self.is_inferred else ""
        return [
            f"Line {line}, {self.name}: {quoted(text)} could be {could_be}{or_text}."
            for line, text, could_be in filter(None, found)
        ]

    # The second pass

    def convert_all(self, texts: Sequence[str], is_export: bool) -> Sequence[Any]:
        """Part of a column, without empty cells. Raises ValueError."""
        if set(map(type, texts)) == {str}:
            if self.kind == "text" and not self._choices and (self._is_plain or not is_export):
                return texts
            if self._are_json:
                joined = " ".join(texts) + " "
                if joined.count(" ") == len(texts) and self._are_json(joined):
                    return list(map(orjson.Fragment, texts))
        return [self.convert(text, is_export) for text in texts]

    def convert(self, text: str, is_export: bool) -> Any:
        """Raises ValueError."""
        if type(text) is not str:
            self._check_cell(text)
        if self.kind == "list":
            return self._list(text)
        is_embedded = is_export and not self._is_plain and text.startswith("{")
        if is_embedded and isinstance(key := self.unembedded(_json_or_text(text)), str):
            return key
        if self.kind in ("object", "json") or (self.kind is None and text[0] in "[{"):
            return _json_or_text(text)
        if self.is_inferred and self.kind == "number":
            # Text is right for a text field too, and the API reads numbers from it.
            return self._number(text) if read_number(text) else text
        return self._scalar(self.kind, text)

    def _check_cell(self, text: str) -> None:
        if isinstance(text, BadCell):
            if text.startswith("="):
                raise ValueError(
                    "is a formula that was never calculated: open the workbook in a spreadsheet "
                    "program, and save it"
                )
            raise ValueError(f"has the error {text}")
        if self.kind != "number" and _ROUNDED_CELL(text):
            raise ValueError(f"{text} may have been rounded by a spreadsheet: enter it as text")

    def unembedded(self, value: Any) -> Any:
        """An export embeds related items, where a write takes their keys."""
        if self._is_plain:
            return value
        if isinstance(value, list):
            return [self.unembedded(item) for item in value]
        return value["_pk"] if isinstance(value, dict) and {"_pk", "_type"} <= set(value) else value

    def _scalar(self, kind: str | None, text: str) -> Any:
        if kind in _NUMBERS:
            number = self._number(text)
            return orjson.Fragment(_whole(number, text) if kind == "integer" else number)
        if kind == "date":
            return self._date(text)
        if kind == "time":
            return read_time(text) or text
        if kind == "boolean":
            word = text.strip().lower()
            if word not in _TRUE and word not in _FALSE:
                raise ValueError(f"{quoted(text)} is not true or false")
            return word in _TRUE
        return self._choices.get(text.casefold(), text)

    def _number(self, text: str) -> str:
        readings = read_number(text)
        if isinstance(text, NumberCell) and readings:
            return readings["point"]
        if (number := self.decimals.choose(readings)) is None:
            mark = f" with a decimal {self.decimals.left[0]}" if readings else ""
            raise ValueError(f"{quoted(text)} is not a number{mark}")
        return number

    def _date(self, text: str) -> str:
        readings = read_date(text, self._options.years_from)
        if date := self.dates.choose(readings):
            return date
        if readings:
            raise ValueError(f"{quoted(text)} is not a date in the order {self.dates.left[0]}")
        if _SERIAL.fullmatch(text):
            raise ValueError(f"{text} is a spreadsheet's day number: format the cells as dates")
        return text  # for the API to judge

    def _list(self, text: str) -> Any:
        if text.startswith("["):
            try:
                items = loads(text)
            except ValueError:
                raise ValueError(f"{quoted(text)} is not a JSON list") from None
            return self.unembedded(items)
        is_read = self._item in ("integer", "boolean")
        return [self._scalar(self._item, item) if is_read else item for item in self._items(text)]

    def _items(self, text: str) -> list[str]:
        if isinstance(text, NumberCell):
            return [text]
        separator = self._options.list_separator
        return list(filter(None, map(str.strip, text.split(separator) if separator else [text])))


def _whole(number: str, text: str) -> str:
    if number.isdigit():
        return number
    if _ROUNDED.fullmatch(number):
        raise ValueError(f"{text} has been rounded by a spreadsheet: export all of its digits")
    exact = Decimal(number)
    if exact != exact.to_integral_value():
        raise ValueError(f"{quoted(text)} is not an integer")
    return format(exact.to_integral_value(), "f")


def _json_or_text(text: str) -> Any:
    try:
        return loads(text)
    except ValueError:
        return text
