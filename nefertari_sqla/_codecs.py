"""How each kind of value is handed to a driver, and read back.

The ORM's column types and the readers' plain SQL both use these, so they cannot disagree.
"""

import base64
import datetime as dt
import json
from collections.abc import Callable
from decimal import Context, Decimal
from typing import Any, NamedTuple

import orjson

from nefertari._core.json_codec import format_decimal
from nefertari.fields import Field, Kind

Convert = Callable[[Any], Any]

_UTC = dt.timezone.utc
_EPOCH = dt.datetime(1970, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)
_WIDE = Context(prec=2000)
_FAR_FUTURE = "A"  # sorts after every year
_COMPLEMENT = str.maketrans("0123456789", "9876543210")


class SQLCodec(NamedTuple):
    """Conversions of a non-null value. None means that the driver's own is right."""

    write: Convert | None = None
    read: Convert | None = None


def value_codec(field: Field, sqlite: bool) -> SQLCodec:
    """For a whole column value."""
    if not field.many:
        return scalar_codec(field, sqlite)
    write, read = item_codec(field, sqlite)
    write_items, read_items = _each(write), _each(read)
    if not sqlite:
        return SQLCodec(write_items, read_items if read else None)
    return SQLCodec(
        lambda items: dump_json(write_items(items)),
        lambda text: read_items(_load_json(text) or ()),
    )


def scalar_codec(field: Field, sqlite: bool) -> SQLCodec:
    """For one value in a column of its own."""
    scalar: Any = field.scalar
    kind = field.kind
    if kind is Kind.DICT:
        return SQLCodec(dump_json, lambda stored: _load_json(stored) or {})
    if kind is Kind.PICKLE:
        return SQLCodec(scalar.dumps, lambda stored: scalar.loads(bytes(stored)))
    if kind is Kind.DECIMAL:
        return SQLCodec(_write_decimal if sqlite else None, _decimal_reader(scalar))
    if kind is Kind.DATETIME:
        return _datetime_codec(bool(scalar.options.get("timezone")), sqlite)
    if kind is Kind.INTERVAL and not sqlite and scalar.options.get("native") is False:
        return SQLCodec(lambda length: _EPOCH + length, lambda moment: moment - _EPOCH)
    if kind is Kind.TIME and not sqlite and scalar.options.get("timezone"):
        return SQLCodec(None, scalar.convert)
    return (_SQLITE if sqlite else _POSTGRES).get(kind, SQLCodec())


def item_codec(field: Field, sqlite: bool) -> SQLCodec:
    """For one item of a list, which SQLite keeps inside JSON text."""
    write, read = codec = scalar_codec(field, sqlite)
    if not sqlite:
        return codec
    if field.kind is Kind.DICT:
        return SQLCodec()
    if field.kind is Kind.DECIMAL:
        return SQLCodec(format_decimal, read)
    if field.kind in (Kind.BINARY, Kind.PICKLE):
        to_bytes, from_bytes = write or bytes, read or bytes
        return SQLCodec(
            lambda item: base64.b64encode(to_bytes(item)).decode(),
            lambda text: from_bytes(base64.b64decode(text)),
        )
    return codec


def dump_json(value: Any) -> str:
    return orjson.dumps(value).decode()


def _load_json(stored: Any) -> Any:
    if not isinstance(stored, str):
        return stored
    try:
        return orjson.loads(stored)
    except orjson.JSONDecodeError:  # 0.7 could write NaN
        return json.loads(stored, parse_constant=lambda name: None)


def _each(convert: Convert | None) -> Convert:
    if convert is None:
        return list
    return lambda items: [None if item is None else convert(item) for item in items]


def _write_decimal(number: Decimal) -> int | float | bytes:
    """A number where SQLite holds it exactly, else bytes, which a NUMERIC column leaves alone."""
    if number == number.to_integral_value() and -(2**63) <= number < 2**63:
        return int(number)
    approximate = float(number)
    if Decimal(f"{approximate:.15g}") == number:
        return approximate
    return format_decimal(number).encode()


def _as_decimal(stored: Any) -> Decimal:
    return Decimal(stored.decode() if isinstance(stored, bytes) else str(stored))


def _decimal_reader(field: Field) -> Convert:
    scale = field.options.get("scale")
    if scale is None:
        return _as_decimal
    step = Decimal(1).scaleb(-scale)
    return lambda stored: _as_decimal(stored).quantize(step, context=_WIDE)


def number_key(stored: Any) -> str | None:
    """Text that sorts as the number does. SQLite calls it to compare numbers exactly."""
    if stored is None:
        return None
    number = _as_decimal(stored)
    if not number:
        return "1"
    digits = "".join(map(str, number.as_tuple().digits)).rstrip("0")
    size = f"{number.adjusted() + 5000:04}{digits}"
    return "2" + size if number > 0 else "0" + size.translate(_COMPLEMENT) + "~"


def number_keys(stored: Any) -> str:
    """`number_key` of each item of a list. SQLite's own JSON reader rounds some floats."""
    return dump_json([number_key(item) for item in _load_json(stored) or ()])


def _datetime_codec(aware: bool, sqlite: bool) -> SQLCodec:
    zone = _UTC if aware else None

    def in_utc(moment: dt.datetime) -> dt.datetime:
        return (moment.astimezone(_UTC) if moment.tzinfo else moment).replace(tzinfo=zone)

    if not sqlite:
        return SQLCodec(None, in_utc)
    return SQLCodec(_write_datetime, lambda text: in_utc(dt.datetime.fromisoformat(text)))


def _write_datetime(moment: dt.datetime) -> str:
    return moment.replace(tzinfo=None).isoformat(" ", "microseconds")


def _write_interval(length: dt.timedelta) -> str | int:
    """A moment after 1970, as SQLAlchemy writes it. Beyond the calendar the order still holds."""
    try:
        return _write_datetime(_EPOCH + length)
    except OverflowError:
        count = length // _MICROSECOND
        return count if count < 0 else f"{_FAR_FUTURE}{count:019}"  # numbers sort before text


def _read_interval(stored: str | int) -> dt.timedelta:
    if isinstance(stored, int):
        return stored * _MICROSECOND
    if stored.startswith(_FAR_FUTURE):
        return int(stored[1:]) * _MICROSECOND
    return dt.datetime.fromisoformat(stored) - _EPOCH


_SQLITE = {
    Kind.BOOLEAN: SQLCodec(None, bool),
    Kind.DATE: SQLCodec(dt.date.isoformat, lambda text: dt.date.fromisoformat(text[:10])),
    Kind.TIME: SQLCodec(lambda clock: clock.isoformat("microseconds"), dt.time.fromisoformat),
    Kind.INTERVAL: SQLCodec(_write_interval, _read_interval),
}
_POSTGRES = {Kind.BINARY: SQLCodec(None, bytes)}
