"""The importer's shared types: records, options and the error that aborts it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import click

#: Where a rejects file keeps each record's reason. It is never sent.
REASON = "_error"
#: What the API adds to every item that it outputs.
ITEM_KEYS = ("_type", "_pk", "_self")

Reporter = Callable[[str], None]


class ImportAborted(click.ClickException):
    """The import cannot begin, or cannot go on."""

    exit_code = 2

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class NumberCell(str):
    """A workbook's number, which has a decimal point whatever its text cells have."""


class BadCell(str):
    """A workbook's cell that has no value: an error, or a formula that was never calculated."""


@dataclass(slots=True)
class Record:
    """One record as the file has it."""

    line: int
    #: What a rejects file gets: a table's cells, or JSON text.
    source: Any
    #: Why it cannot be sent.
    problem: str | None = None
    #: What the JSON text holds.
    values: dict[str, Any] | None = None


@dataclass(frozen=True)
class FileOptions:
    """What the command line says about the file. None leaves it to be found out."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    records: str | None = None
    date_order: str | None = None
    years_from: int | None = None
    decimal: str | None = None
    list_separator: str | None = None
    verbatim: bool = False
    columns: dict[str, str] = field(default_factory=dict)
    types: dict[str, str] = field(default_factory=dict)
    ignore: tuple[str, ...] = ()
    nulls: tuple[str, ...] = ()


def printable(text: str) -> str:
    """One line that cannot steer a terminal, whatever a file or a server put in it."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")
