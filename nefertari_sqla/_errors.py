"""Translates the drivers' errors into those that the store contract names."""

import logging
import re
from typing import Any

from sqlalchemy.dialects import postgresql

from nefertari.backend import duplicate_error
from nefertari.errors import Problem, TransientError, bad_request, conflict, unavailable
from nefertari_sqla._catalog import catalog
from nefertari_sqla._names import stored_name
from nefertari_sqla._tables import column_of, info_of

log = logging.getLogger("nefertari")

#: What a failed foreign key says until the session has found out which one it was.
DANGLING = "A foreign key would refer to a row that does not exist."

#: What an oversized index entry says until the session has found out whose it was.
TOO_LONG_TO_INDEX = "A value is too long for its index in the database."

_POSTGRES = postgresql.dialect()  # type: ignore[no-untyped-call]
_SQLITE_STATES = (
    ("UNIQUE constraint failed", "23505"),
    ("NOT NULL constraint failed", "23502"),
    ("FOREIGN KEY constraint failed", "23503"),
    ("CHECK constraint failed", "23514"),
    ("cannot INSERT into generated column", "428C9"),
    ("cannot UPDATE generated column", "428C9"),
    ("malformed JSON", "22000"),
    ("datatype mismatch", "22000"),
    ("string or blob too big", "22001"),
    ("too many SQL variables", "54000"),
    ("parser stack overflow", "54001"),
    ("Expression tree is too large", "54001"),
    ("database is locked", "55P03"),
    ("database table is locked", "55P03"),
    ("database or disk is full", "53100"),
    ("no such savepoint", "53100"),  # a full disk has rolled the whole transaction back
    ("disk I/O error", "58030"),
    ("unable to open database", "58P01"),
    ("attempt to write a readonly database", "25006"),
)
_TRANSIENT_STATES = ("40001", "40P01", "55P03")
_UNAVAILABLE_STATES = ("08", "25006", "25P03", "25P04", "28", "3D", "53", "57", "58")


def translate(error: BaseException) -> Exception | None:
    """The error to raise in place of a driver's, or None if it is a bug that should show."""
    state = _state(error)
    if state in _TRANSIENT_STATES:
        return TransientError()
    if state.startswith(_UNAVAILABLE_STATES):
        log.warning("The database is unavailable: %s", first_line(error))
        return unavailable("The database is unavailable.")
    if state == "23505":
        return _duplicate(error)
    if state == "23503":
        return bad_request([], DANGLING)
    if state == "23502":
        names = _columns(error)[1]
        return bad_request([Problem("body", name, "is required") for name in names or [""]])
    if state == "428C9":
        return bad_request([], "A column that the database generates cannot be written.")
    if state.startswith("23") or state == "P0001":  # the latter is a trigger's RAISE
        return bad_request([], "The values break a rule of the database.")
    if state == "54000" and _source_file(error).startswith(("nbtutils", "indextuple")):
        return bad_request([], TOO_LONG_TO_INDEX)
    if state.startswith(("22", "54")):
        return bad_request([], "A value does not fit its column in the database.")
    return None


def is_disconnect(error: BaseException) -> bool:
    return _state(error).startswith(("08", "25P03", "25P04", "57P"))


def is_read_only(error: BaseException) -> bool:
    return _state(error) == "25006"


def first_line(error: BaseException) -> str:
    return " ".join(str(error).strip().partition("\n")[0].split())


def root_cause(error: BaseException) -> BaseException:
    """The driver's own error, behind SQLAlchemy's and ours."""
    while (cause := getattr(error, "orig", None) or error.__cause__) and cause is not error:
        error = cause
    return error


def _state(error: BaseException) -> str:
    """The SQLSTATE, or the nearest one for SQLite."""
    driver = type(error).__module__
    if driver.startswith("psycopg2"):
        is_lost = type(error).__name__ in ("OperationalError", "InterfaceError", "DatabaseError")
        return getattr(error, "pgcode", None) or ("08006" if is_lost else "")
    if driver.startswith("sqlite3"):
        states = (state for text, state in _SQLITE_STATES if str(error).startswith(text))
        return next(states, "23000" if type(error).__name__ == "IntegrityError" else "")
    return ""


def _source_file(error: Any) -> str:
    """Where in PostgreSQL it arose. Unlike the message, that is the same in every language."""
    return getattr(getattr(error, "diag", None), "source_file", None) or ""


def _duplicate(error: BaseException) -> Exception:
    info, names = _columns(error)
    if info is None:
        return conflict("The row already exists.")
    if info.schema is None:
        return TransientError()  # another transaction has just made the same link
    return duplicate_error(info.schema, names)


def _columns(error: Any) -> tuple[Any, list[str]]:
    """The table that a constraint's error is about, and the fields."""
    if details := getattr(error, "diag", None):
        table = details.table_name
        key = re.search(r"\((.*?)\)=\(", details.message_detail or "")
        columns = [details.column_name] if details.column_name or not key else key[1].split(", ")
        columns = [column.strip('"') for column in columns if column]
    else:
        pairs = [name.rpartition(".") for name in str(error).partition(": ")[2].split(", ")]
        table, columns = pairs[0][0], [column for _, _, column in pairs]

    def stored(name: str) -> str:
        return stored_name(_POSTGRES, name) if details else name

    tables = catalog.metadata.tables.values()
    info = next((info_of(t) for t in tables if stored(t.name) == table), None)
    if info is None or info.schema is None:
        return info, []
    names = {stored(column_of(field).name): name for name, field in info.schema.columns.items()}
    for key_column in info.key_columns.values():
        if key_column.name:
            names[stored(key_column.column.name)] = key_column.name
    return info, [names[column] for column in columns if column in names]
