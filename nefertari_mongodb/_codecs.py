"""How each kind of value is stored, and which stored values a comparison accepts.

A value is stored as 0.7 stored it whenever that is exact, and in another BSON type otherwise.
A comparison is therefore a list of alternatives, one for each type.
"""

import datetime as dt
import decimal
import uuid
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

from bson import Binary, Decimal128, Int64, ObjectId
from bson.binary import UUID_SUBTYPE

from nefertari._core import json_codec
from nefertari.fields import Field, File, GeoPoint, Invalid, Kind, PickleField
from nefertari.query import Range

#: Query operators that one stored value must satisfy together.
Operators: TypeAlias = dict[str, Any]

_EPOCH = dt.datetime(1970, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)
_DOUBLE_DIGITS = 15
_DECIMAL128 = decimal.Context(prec=34)
_WIDE = decimal.Context(prec=decimal.MAX_PREC)
_KEY_ESCAPE = "\ue000"  # for private use, so that no key written by 0.7 starts with it


def bounds(span: Range, nearest: Callable[[Any], tuple[Any, Any]]) -> Operators:
    """A range's operators. `nearest` gives the closest storable value, and what that stands for."""
    operators = {}
    if span.lower is not None:
        stored, meant = nearest(span.lower)
        closed = span.include_lower if meant == span.lower else meant > span.lower
        operators["$gte" if closed else "$gt"] = stored
    if span.upper is not None:
        stored, meant = nearest(span.upper)
        closed = span.include_upper if meant == span.upper else meant < span.upper
        operators["$lte" if closed else "$lt"] = stored
    return operators


def microseconds(moment: dt.datetime) -> Int64:
    return Int64((moment.replace(tzinfo=None) - _EPOCH) // _MICROSECOND)


def whole_milliseconds(moment: dt.datetime) -> dt.datetime:
    return moment.replace(microsecond=moment.microsecond - moment.microsecond % 1000)


def as_decimal(expression: Any) -> dict[str, Any]:
    return {"$convert": {"input": expression, "to": "decimal", "onError": None}}


class BSONCodec:
    """Encodes, decodes and compares one kind's values. This base stores them unchanged."""

    #: Matches every stored value and no null, in the form that a partial index takes.
    present: Operators = {"$gte": ""}
    #: The Python types of its stored values, the usual one first.
    stored_types: tuple[type, ...] = (str,)

    def __init__(self, field: Field) -> None:
        self.field = field

    def accepts(self, stored: Any) -> bool:
        """Whether a stored value has one of this kind's BSON types."""
        return (int if isinstance(stored, Int64) else type(stored)) in self.stored_types

    def encode(self, value: Any) -> Any:
        return value

    def decode(self, stored: Any) -> Any:
        return stored

    def snapshot(self, value: Any) -> Any:
        """Something immutable that changes when the value does, also in place."""
        return type(value), value

    def equal(self, values: Sequence[Any]) -> list[Operators]:
        return [{"$in": [self.encode(value) for value in values]}]

    def between(self, span: Range) -> list[Operators]:
        return [bounds(span, lambda value: (self.encode(value), value))]

    def sortable(self, expression: Any) -> Any:
        """An aggregation expression that orders the stored values."""
        return expression


class _Boolean(BSONCodec):
    present = {"$gte": False}
    stored_types = (bool,)


class _Integer(BSONCodec):
    present = {"$gte": float("-inf")}
    stored_types: tuple[type, ...] = (int,)

    def decode(self, stored: Any) -> Any:
        return int(stored)


class _Float(_Integer):
    stored_types = (float, int)

    def decode(self, stored: Any) -> Any:
        return float(stored)


class _ObjectId(BSONCodec):
    present = {"$gte": ObjectId(b"\0" * 12)}
    stored_types = (ObjectId,)

    def encode(self, value: Any) -> Any:
        return ObjectId(value)

    def decode(self, stored: Any) -> Any:
        return str(stored)


class _DateOrTime(BSONCodec):
    """ISO text, which sorts as the values do."""

    def encode(self, value: Any) -> Any:
        return value.isoformat()

    def decode(self, stored: Any) -> Any:
        return self.field.convert(stored)


class _Interval(_Integer):
    """Seconds: an integer, or a Decimal128 when there is a fraction."""

    stored_types = (int, Decimal128)

    def encode(self, value: Any) -> Any:
        seconds = json_codec.format_interval(value, iso=True)
        return seconds if isinstance(seconds, int) else Decimal128(seconds)

    def decode(self, stored: Any) -> Any:
        return self.field.convert(str(stored))


class DateTimeCodec(BSONCodec):
    """A BSON date, or microseconds since 1970 when milliseconds are too coarse.

    Only keys and list items take the second form; see `DateTimeMapping` for plain fields.
    """

    present = {"$gte": dt.datetime.min}
    stored_types = (dt.datetime, int)

    def encode(self, value: Any) -> Any:
        return microseconds(value) if value.microsecond % 1000 else value

    def decode(self, stored: Any) -> Any:
        return self.field.convert(
            _EPOCH + stored * _MICROSECOND if isinstance(stored, int) else stored
        )

    def between(self, span: Range) -> list[Operators]:
        return [
            bounds(span, lambda moment: (whole_milliseconds(moment),) * 2),
            bounds(span, lambda moment: (microseconds(moment), moment)),
        ]

    def sortable(self, expression: Any) -> Any:
        scale = {"$cond": [{"$eq": [{"$type": expression}, "date"]}, 1000, 1]}
        return {"$multiply": [{"$toLong": expression}, scale]}


class DecimalCodec(_Integer):
    """A double up to 15 digits, a Decimal128 up to 34, and text beyond or with `force_string`."""

    stored_types = (Decimal128, float, int, str)

    def __init__(self, field: Field) -> None:
        super().__init__(field)
        self._as_text = bool(field.options.get("force_string"))
        scale = field.options.get("scale")
        self._step = None if scale is None else Decimal(1).scaleb(-scale)
        if self._as_text:
            self.present = BSONCodec.present

    def encode(self, value: Any) -> Any:
        short = value.normalize(_WIDE)
        digits = len(short.as_tuple().digits)
        if self._as_text or digits > _DECIMAL128.prec:
            return format(self._scaled(short), "f")
        return float(short) + 0.0 if digits <= _DOUBLE_DIGITS else Decimal128(short)

    def decode(self, stored: Any) -> Any:
        return self._scaled(Decimal(str(stored)))

    def _scaled(self, value: Decimal) -> Decimal:
        if self._step is None:
            return Decimal(json_codec.format_decimal(value))
        return value.quantize(self._step, decimal.ROUND_HALF_UP, _WIDE)

    def equal(self, values: Sequence[Any]) -> list[Operators]:
        def exactly(nearest: Callable[[Any], tuple[Any, Any]]) -> list[Any]:
            pairs = zip(values, map(nearest, values), strict=True)
            return [stored for value, (stored, meant) in pairs if meant == value]

        texts = {*map(json_codec.format_decimal, values)}
        texts.update(exactly(lambda value: (format(self._scaled(value), "f"), self._scaled(value))))
        return [
            {"$type": "double", "$in": exactly(_nearest_double)},
            {"$type": ["decimal", "int", "long"], "$in": exactly(nearest_decimal128)},
            {"$in": list(texts)},
        ]

    def between(self, span: Range) -> list[Operators]:
        """Numbers only: text takes an expression, which the query compiler adds."""
        return [
            {"$type": "double", **bounds(span, _nearest_double)},
            {"$type": ["decimal", "int", "long"], **bounds(span, nearest_decimal128)},
        ]

    def sortable(self, expression: Any) -> Any:
        return as_decimal(expression)


def _nearest_double(value: Decimal) -> tuple[float, Decimal]:
    return float(value), Decimal(repr(float(value)))


def nearest_decimal128(value: Decimal) -> tuple[Decimal128, Decimal]:
    rounded = _DECIMAL128.plus(value)
    return Decimal128(rounded), rounded


class _Binary(BSONCodec):
    present = {"$type": "binData"}
    stored_types = (bytes, Binary)

    def decode(self, stored: Any) -> Any:
        return bytes(stored)


class _UUID(BSONCodec):
    """BSON's standard UUID, which the driver reads as a `UUID` or as bytes, by its settings."""

    present = _Binary.present
    stored_types = (Binary, uuid.UUID)

    def accepts(self, stored: Any) -> bool:
        return isinstance(stored, uuid.UUID) or getattr(stored, "subtype", None) == UUID_SUBTYPE

    def encode(self, value: Any) -> Any:
        return Binary.from_uuid(value)

    def decode(self, stored: Any) -> Any:
        return stored if isinstance(stored, uuid.UUID) else uuid.UUID(bytes=bytes(stored))


class _Pickle(_Binary):
    field: PickleField

    def encode(self, value: Any) -> Any:
        return self.field.dumps(value)

    def decode(self, stored: Any) -> Any:
        return self.field.loads(bytes(stored))

    snapshot = encode


class _File(BSONCodec):
    present = {"$type": "object"}
    stored_types = (dict,)

    def encode(self, value: Any) -> Any:
        return value._to_stored()

    def decode(self, stored: Any) -> Any:
        return File._from_stored(stored)


class _Dict(BSONCodec):
    """A subdocument. Keys that start with `$` are escaped, since drivers and servers read them."""

    present = {"$type": "object"}
    stored_types = (dict,)

    def snapshot(self, value: Any) -> Any:
        return repr(value)

    def encode(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {
                _KEY_ESCAPE + key if key.startswith(("$", _KEY_ESCAPE)) else key: self.encode(item)
                for key, item in value.items()
            }
        return [self.encode(item) for item in value] if isinstance(value, list) else value

    def decode(self, stored: Any) -> Any:
        if isinstance(stored, dict):
            return {key.removeprefix(_KEY_ESCAPE): self.decode(v) for key, v in stored.items()}
        if isinstance(stored, list):
            return [self.decode(item) for item in stored]
        if stored is None or isinstance(stored, bool | str | float):
            return stored
        return int(stored) if isinstance(stored, int) else json_codec.plain(stored, iso=True)


class _Point(BSONCodec):
    """A subdocument with `lat` and `lon`."""

    present = _Dict.present

    def accepts(self, stored: Any) -> bool:
        try:
            return isinstance(stored, dict) and self.field.convert(stored) == stored
        except Invalid:
            return False

    def encode(self, value: Any) -> Any:
        return dict(value)

    def decode(self, stored: Any) -> Any:
        return GeoPoint(float(stored["lat"]), float(stored["lon"]))


CODECS: dict[Kind, type[BSONCodec]] = {
    Kind.TEXT: BSONCodec,
    Kind.OBJECT_ID: _ObjectId,
    Kind.UUID: _UUID,
    Kind.INTEGER: _Integer,
    Kind.FLOAT: _Float,
    Kind.DECIMAL: DecimalCodec,
    Kind.BOOLEAN: _Boolean,
    Kind.DATETIME: DateTimeCodec,
    Kind.DATE: _DateOrTime,
    Kind.TIME: _DateOrTime,
    Kind.INTERVAL: _Interval,
    Kind.BINARY: _Binary,
    Kind.PICKLE: _Pickle,
    Kind.FILE: _File,
    Kind.DICT: _Dict,
    Kind.GEO_POINT: _Point,
}


def codec_for(field: Field) -> BSONCodec:
    return CODECS[field.kind](field.scalar)
