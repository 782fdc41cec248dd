"""Reads and writes values in the forms that other programs give them: the option `stored_as`."""

import datetime as dt
import json
import re
import uuid
from contextlib import suppress
from decimal import Decimal
from typing import Any

import orjson
from pyramid.exceptions import ConfigurationError

from nefertari.fields import Field, Invalid, Kind
from nefertari_sqla._kinds import Convert, dump_json

_EPOCH = dt.datetime(1970, 1, 1)
_JULIAN_EPOCH = 2440587.5
#: What one stands for, in each way of counting time from 1970.
_UNITS = {
    "unix": dt.timedelta(seconds=1),
    "unix_float": dt.timedelta(seconds=1),
    "unix_ms": dt.timedelta(milliseconds=1),
    "unix_us": dt.timedelta(microseconds=1),
}
NUMERIC_TIMES = (*_UNITS, "julian")
_FRACTION = re.compile(r"%(\d)f")
#: Go writes the zone's name after its offset, and may add a monotonic clock.
_AFTER_OFFSET = re.compile(r"(?<=[+-]\d{4}) [A-Z+-][\w+-]*( m=\S+)?$")
UUID_FORMS: dict[Any, Convert] = {
    None: str,
    "upper": lambda value: str(value).upper(),
    "hex": lambda value: value.hex,
    "upper_hex": lambda value: value.hex.upper(),
    "bytes": lambda value: value.bytes,
}


def parser(field: Field, stored_as: Any) -> Convert:
    """A function from one stored value to the field's, which raises ValueError if it has none."""
    if field.facts.has_date:
        return lambda stored: field.convert(_read_moment(stored, stored_as))
    if field.facts.is_boolean:
        return lambda stored: _read_boolean(field, stored, stored_as)
    if field.kind is Kind.UUID:
        return _read_uuid
    if field.kind is Kind.DECIMAL:
        # The last digits of a double are noise.
        return lambda n: field.convert(Decimal(f"{n:.15g}") if type(n) is float else n)
    if field.facts.is_object:
        return lambda stored: field.convert(read_json(stored) or {})
    return _read_text if field.facts.is_text else field.convert


def formatter(field: Field, stored_as: Any, sqlite: bool) -> Convert | None:
    """A function from the field's value to the stored one. None if the engine's own form will do.

    Raises ConfigurationError for a `stored_as` that the field's type does not have.
    """
    if field.kind is Kind.DECIMAL and sqlite:
        return lambda n: int(n) if n == int(n) and abs(n) < 2**63 else float(n)
    if stored_as is None or field.facts.is_text:
        return None
    is_pattern = isinstance(stored_as, str) and "%" in stored_as
    if field.facts.has_date and (is_pattern or stored_as in NUMERIC_TIMES):
        return lambda value: _write_moment(value, stored_as)
    if field.facts.has_time and is_pattern:
        return lambda clock: _strftime(dt.datetime.combine(_EPOCH, clock), stored_as)
    if field.facts.is_boolean and isinstance(stored_as, tuple) and len(stored_as) == 2:
        return lambda value: stored_as[not value]
    if field.kind is Kind.UUID and stored_as in tuple(UUID_FORMS):
        return UUID_FORMS[stored_as]
    if field.facts.is_object and stored_as == "hstore":
        return _write_hstore
    if field.kind is Kind.PICKLE and stored_as == "json":
        return lambda value: dump_json(field.to_json(value, True))
    raise ConfigurationError(
        f"{field.schema.name}.{field.name}: a {type(field).__name__} cannot have "
        f"stored_as={stored_as!r}"
    )


def read_json(text: Any) -> Any:
    """JSON text as data. SQLite keeps a lone number as a number."""
    if not isinstance(text, str):
        return text
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:  # Python writes NaN
        return json.loads(text, parse_constant=lambda name: None)


def may_count_time(number: float) -> bool:
    """False for a number that is more likely a year or a code than a moment before 1973."""
    return abs(number) >= 1e8 or numeric_time_form(number) == "julian"


def numeric_time_form(number: float) -> str:
    """How a number most likely counts time, to judge by its size."""
    if 2e6 < number < 3e6:
        return "julian"
    if abs(number) < 1e11:
        return "unix" if isinstance(number, int) else "unix_float"
    return "unix_ms" if abs(number) < 1e14 else "unix_us"


def _read_moment(stored: Any, stored_as: Any) -> Any:
    is_numeric = stored_as in NUMERIC_TIMES
    if stored_as and not is_numeric:
        with suppress(ValueError):
            if not stored_as.startswith("%Y-%m-%d"):  # which the field reads, and sooner
                return dt.datetime.strptime(str(stored), _FRACTION.sub("%f", stored_as))
    if isinstance(stored, str):
        if not (is_numeric and stored.replace(".", "").lstrip("-").isdecimal()):
            return _AFTER_OFFSET.sub("", stored)
        stored = float(stored)
    if not (isinstance(stored, int | float) and (is_numeric or may_count_time(stored))):
        return stored
    form = numeric_time_form(stored)
    if is_numeric and abs(stored) < 1e11 and (stored_as != "julian" or form == "julian"):
        form = stored_as  # a small count of milliseconds looks like seconds
    if form == "julian":
        return _EPOCH + dt.timedelta(milliseconds=round((stored - _JULIAN_EPOCH) * 86_400_000))
    return _EPOCH + stored * _UNITS[form]


def _write_moment(value: dt.date, stored_as: str) -> Any:
    moment = value if isinstance(value, dt.datetime) else dt.datetime.combine(value, dt.time())
    moment = moment.replace(tzinfo=None)
    if stored_as == "julian":
        return (moment - _EPOCH) / dt.timedelta(days=1) + _JULIAN_EPOCH
    if stored_as == "unix_float":
        return (moment - _EPOCH).total_seconds()
    if stored_as in _UNITS:
        return (moment - _EPOCH) // _UNITS[stored_as]
    if "%H" not in stored_as and "%I" not in stored_as and moment.time() != dt.time():
        return moment.isoformat(" ")  # or the time would be lost
    return _strftime(moment, stored_as)


def _strftime(moment: dt.datetime, pattern: str) -> str:
    """`strftime` with four digits for every year, and with `%3f` for milliseconds."""
    digits = f"{moment.microsecond:06}000"
    pattern = _FRACTION.sub(lambda found: digits[: int(found[1])], pattern)
    return moment.strftime(pattern.replace("%Y", f"{moment.year:04}"))


def _read_boolean(field: Field, stored: Any, stored_as: Any) -> Any:
    if stored_as and stored in stored_as:
        return stored == stored_as[0]
    return bool(stored) if isinstance(stored, int) else field.convert(stored)


def _read_uuid(stored: Any) -> uuid.UUID:
    return uuid.UUID(bytes=stored) if isinstance(stored, bytes) else uuid.UUID(str(stored))


def _read_text(stored: Any) -> str:
    if isinstance(stored, list | dict):
        return dump_json(stored)
    return stored.decode(errors="replace") if isinstance(stored, bytes) else str(stored)


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _write_hstore(values: dict[str, Any]) -> str:
    if not all(value is None or isinstance(value, str) for value in values.values()):
        raise Invalid("is an HSTORE column, whose values must be strings")
    pairs = ((_quoted(k), "NULL" if v is None else _quoted(v)) for k, v in values.items())
    return ",".join(f"{key}=>{value}" for key, value in pairs)


def array_literal(items: list[str]) -> str:
    """A PostgreSQL array as text, which a column of any item type takes."""
    return "{" + ",".join(map(_quoted, items)) + "}"
