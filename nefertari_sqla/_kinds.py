"""The column type and value conversions of each field kind, on SQLite and PostgreSQL.

The ORM's column types and the readers' plain SQL both use these, so they cannot disagree.
"""

import base64
import datetime as dt
import json
import uuid
from collections.abc import Callable
from decimal import Context, Decimal
from typing import Any, NamedTuple

import orjson
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.types import TypeEngine

from nefertari._core.json_codec import format_decimal
from nefertari.fields import Field, File, Kind, PickleField, Reference, TextField
from nefertari_sqla._places import GeoPointType

Convert = Callable[[Any], Any]

_UTC = dt.timezone.utc
_EPOCH = dt.datetime(1970, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)
_WIDE = Context(prec=2000)
_FAR_FUTURE = "A"  # sorts after every year
_COMPLEMENT = str.maketrans("0123456789", "9876543210")


class SQLCodec(NamedTuple):
    """Converts non-null values to and from the driver. None means no conversion."""

    write: Convert | None = None
    read: Convert | None = None


class SQLKind(NamedTuple):
    """All that this engine knows about one kind. Each function takes the scalar field."""

    column_type: Callable[[Any], TypeEngine[Any]]
    #: The classes by which a stored column of this kind is recognised.
    reflected_as: tuple[type, ...]
    sqlite: Callable[[Any], SQLCodec] = lambda field: SQLCodec()
    postgres: Callable[[Any], SQLCodec] = lambda field: SQLCodec()
    #: From SQLite's codec for a column to the one for an item of a JSON list.
    in_json: Callable[[SQLCodec], SQLCodec] = lambda codec: codec
    #: Whether SQLAlchemy's own type reads and writes what the codecs do.
    is_native: bool = False
    #: Whether comparisons depend on a collation.
    is_collated: bool = False
    #: Whether SQLite's JSON reader may round it, so that lists compare by `number_key`.
    rounds_in_json: bool = False
    #: Whether SQLite orders it only by `number_key`.
    needs_number_key: bool = False
    #: Whether SQLite's value can be sent inside JSON.
    fits_json: bool = True


def value_codec(field: Field, sqlite: bool) -> SQLCodec:
    """The codec of a whole column value, which may be a list."""
    if own := getattr(field, "sql_codecs", None):  # an unmanaged column's
        return own[sqlite]  # type: ignore[no-any-return]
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
    """The codec of one value in a column of its own."""
    while isinstance(field, Reference):
        field = field.target_field
    if not field.many and (own := getattr(field, "sql_codecs", None)):
        return own[sqlite]  # type: ignore[no-any-return]
    kind = KINDS[field.kind]
    return (kind.sqlite if sqlite else kind.postgres)(field.scalar)


def item_codec(field: Field, sqlite: bool) -> SQLCodec:
    """The codec of one list item, which SQLite keeps inside JSON text."""
    codec = scalar_codec(field, sqlite)
    return KINDS[field.kind].in_json(codec) if sqlite else codec


def _in_base64(codec: SQLCodec) -> SQLCodec:
    to_bytes, from_bytes = codec.write or bytes, codec.read or bytes
    return SQLCodec(
        lambda item: base64.b64encode(to_bytes(item)).decode(),
        lambda text: from_bytes(base64.b64decode(text)),
    )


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


def _datetime_codec(field: Field, sqlite: bool) -> SQLCodec:
    zone = _UTC if field.options.get("timezone") else None

    def in_utc(moment: dt.datetime) -> dt.datetime:
        return (moment.astimezone(_UTC) if moment.tzinfo else moment).replace(tzinfo=zone)

    if not sqlite:
        return SQLCodec(None, in_utc)
    return SQLCodec(_write_datetime, lambda text: in_utc(dt.datetime.fromisoformat(text)))


def _write_datetime(moment: dt.datetime) -> str:
    return moment.replace(tzinfo=None).isoformat(" ", "microseconds")


def _write_interval(length: dt.timedelta) -> str | int:
    """The datetime that long after 1970, as SQLAlchemy writes it, or a form that sorts alike."""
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


def _text_type(field: Field) -> TypeEngine[Any]:
    return sa.Text() if isinstance(field, TextField) else sa.String(field.options.get("max_length"))


def _decimal_type(field: Field) -> TypeEngine[Any]:
    precision, scale = field.options.get("precision"), field.options.get("scale")
    return sa.Numeric(precision, scale) if precision and scale is not None else sa.Numeric()


def _postgres_interval(field: Field) -> SQLCodec:
    if field.options.get("native") is False:
        return SQLCodec(lambda length: _EPOCH + length, lambda moment: moment - _EPOCH)
    return SQLCodec()


def _pickle_codec(field: PickleField) -> SQLCodec:
    return SQLCodec(field.dumps, lambda stored: field.loads(bytes(stored)))


def _dict_codec(field: Field) -> SQLCodec:
    return SQLCodec(dump_json, lambda stored: _load_json(stored) or {})


class FileType(sa.Text):
    """The column type of a FileField in a migration script: text that describes a file."""


def _file_codec(field: Field) -> SQLCodec:
    def read(stored: Any) -> File | None:
        try:
            return File._from_stored(_load_json(stored))
        except ValueError:
            return None

    return SQLCodec(lambda file: dump_json(file._to_stored()), read)


def _point_codec(field: Field) -> SQLCodec:
    return SQLCodec(
        dump_json, lambda stored: (point := _load_json(stored)) and field.convert(point)
    )


_INTEGER_TYPES = {16: sa.SmallInteger, 32: sa.Integer, 64: sa.BigInteger}

#: A stored column has the first kind that recognises it.
KINDS: dict[Kind, SQLKind] = {
    # Text, since clean-up compares values, which PostgreSQL cannot do with JSON.
    Kind.FILE: SQLKind(lambda field: sa.Text(), (FileType,), _file_codec, _file_codec),
    Kind.TEXT: SQLKind(_text_type, (sa.String,), is_native=True, is_collated=True),
    Kind.OBJECT_ID: SQLKind(lambda field: sa.String(24), (), is_native=True, is_collated=True),
    Kind.UUID: SQLKind(
        # With hyphens, so that SQLite never takes one for a number.
        lambda field: sa.Uuid().with_variant(sa.String(36), "sqlite"),
        (sa.Uuid,),
        sqlite=lambda field: SQLCodec(str, uuid.UUID),
        postgres=lambda field: SQLCodec(None, field.convert),
    ),
    Kind.INTEGER: SQLKind(
        lambda field: _INTEGER_TYPES[getattr(field, "bits", 64)](), (sa.Integer,), is_native=True
    ),
    Kind.FLOAT: SQLKind(lambda field: sa.Float(), (sa.Float,), is_native=True, rounds_in_json=True),
    Kind.DECIMAL: SQLKind(
        _decimal_type,
        (sa.Numeric,),
        sqlite=lambda field: SQLCodec(_write_decimal, _decimal_reader(field)),
        postgres=lambda field: SQLCodec(None, _decimal_reader(field)),
        in_json=lambda codec: SQLCodec(format_decimal, codec.read),
        rounds_in_json=True,
        needs_number_key=True,
    ),
    Kind.BOOLEAN: SQLKind(
        lambda field: sa.Boolean(),
        (sa.Boolean,),
        sqlite=lambda field: SQLCodec(None, bool),
        is_native=True,
    ),
    Kind.DATETIME: SQLKind(
        lambda field: sa.DateTime(timezone=bool(field.options.get("timezone"))),
        (sa.DateTime,),
        sqlite=lambda field: _datetime_codec(field, sqlite=True),
        postgres=lambda field: _datetime_codec(field, sqlite=False),
    ),
    Kind.DATE: SQLKind(
        lambda field: sa.Date(),
        (sa.Date,),
        sqlite=lambda field: SQLCodec(
            dt.date.isoformat, lambda text: dt.date.fromisoformat(text[:10])
        ),
    ),
    Kind.TIME: SQLKind(
        lambda field: sa.Time(timezone=bool(field.options.get("timezone"))),
        (sa.Time,),
        sqlite=lambda field: SQLCodec(
            lambda clock: clock.isoformat("microseconds"), dt.time.fromisoformat
        ),
        postgres=lambda field: SQLCodec(None, field.convert),
    ),
    Kind.INTERVAL: SQLKind(
        lambda field: sa.Interval(native=field.options.get("native") is not False),
        (sa.Interval, postgresql.INTERVAL),
        sqlite=lambda field: SQLCodec(_write_interval, _read_interval),
        postgres=_postgres_interval,
    ),
    Kind.BINARY: SQLKind(
        lambda field: sa.LargeBinary(),
        (sa.LargeBinary,),
        postgres=lambda field: SQLCodec(None, bytes),
        in_json=_in_base64,
        fits_json=False,
    ),
    Kind.PICKLE: SQLKind(
        lambda field: sa.LargeBinary(),
        (sa.PickleType,),
        sqlite=_pickle_codec,
        postgres=_pickle_codec,
        in_json=_in_base64,
        fits_json=False,
    ),
    Kind.GEO_POINT: SQLKind(
        lambda field: sa.JSON(),
        (GeoPointType,),
        sqlite=_point_codec,
        postgres=_point_codec,
        in_json=lambda codec: SQLCodec(None, codec.read),
    ),
    Kind.DICT: SQLKind(
        lambda field: sa.JSON(),
        (sa.JSON, postgresql.HSTORE),
        sqlite=_dict_codec,
        postgres=_dict_codec,
        in_json=lambda codec: SQLCodec(),
    ),
}
