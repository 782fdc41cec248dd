"""How each field kind is encoded in an index. Encoding keeps order, and no back end rounds it."""

import datetime as dt
import enum
import hashlib
import math
import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

from nefertari.fields import Kind
from nefertari.fields._points import point_of_text

#: Text is kept whole up to this many bytes. Beyond them a hash stands for the rest. A search
#: server refuses a range or a prefix of 1,000 bytes.
TEXT_PREFIX = 960
#: The most characters to look for: they fit the prefix, and a long value's chunks overlap by them.
MAX_NEEDLE = TEXT_PREFIX // 4

#: With `_semantic_fields`: the columns of the text's id, and of a 1 while it lacks its vector.
TEXT_ID = "embedding_text"
UNEMBEDDED = "embedding_pending"

_HASH_LENGTH = 32
_EPOCH = dt.datetime(1970, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)
_EXPONENT_BIAS = 500_000
_COMPLEMENT = str.maketrans("0123456789", "9876543210")


class ColumnType(enum.Enum):
    KEYWORD = "keyword"  # str, possibly empty, under 5,000 bytes; ordered by code point
    INTEGER = "integer"  # int, within 64 bits
    DOUBLE = "double"  # finite float
    WORDS = "words"  # str: finished tokens of up to 255 characters, between single spaces
    POINT = "point"  # GeoPoint, which only `Near` and `Index.nearest` use


class Category(enum.Enum):
    """What a kind's values mean: which aggregations accept them, and how their keys are shown."""

    TEXT = enum.auto()  # of any length, so a long value is also indexed in chunks
    IDENTIFIER = enum.auto()
    BOOLEAN = enum.auto()
    NUMBER = enum.auto()
    DURATION = enum.auto()
    DATETIME = enum.auto()
    DATE = enum.auto()
    TIME = enum.auto()


class Arithmetic(enum.Enum):
    """How to compute with a kind's encoded values."""

    INTEGER = enum.auto()  # exact, though a double rounds it beyond 2**53
    FLOAT = enum.auto()
    DECIMAL = enum.auto()  # encoded as text, so sums read a second column of doubles


class ValueCodec(NamedTuple):
    """Everything that the index and its aggregations know of one field kind."""

    type: ColumnType
    #: Gives None for a stored NaN or infinity, which is null in JSON too.
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]
    category: Category
    #: None if the values are not numeric.
    arithmetic: Arithmetic | None
    #: Encoded units in one unit of an aggregation's result: Elasticsearch's dates are milliseconds.
    unit: int = 1


def is_long(text: str) -> bool:
    """True of a text that is not kept whole, and of its encoding."""
    return len(text) > MAX_NEEDLE and len(text.encode()) > TEXT_PREFIX


def encode_text(text: str) -> str:
    if not is_long(text):
        return text
    encoded = text.encode()
    start = encoded[:TEXT_PREFIX].decode(errors="ignore")
    return start + hashlib.blake2b(encoded, digest_size=_HASH_LENGTH // 2).hexdigest()


def start_of(encoded: str) -> str:
    """What the encoding of a long text has kept of it."""
    return encoded[:-_HASH_LENGTH]


def chunks(text: str) -> list[str]:
    """Pieces of a text, one of which holds any stretch of up to MAX_NEEDLE characters."""
    starts = range(0, max(len(text) - MAX_NEEDLE, 1), TEXT_PREFIX - MAX_NEEDLE)
    return [text[start : start + TEXT_PREFIX] for start in starts]


def encode_float(number: float | Decimal) -> float | None:
    double = float(number)
    return double + 0.0 if math.isfinite(double) else None


def encode_decimal(number: Decimal) -> str | None:
    """The sign (n, o or p), the exponent, then the digits. Negative numbers count downwards."""
    if not number.is_finite():
        return None
    if not number:
        return "o"
    digits = "".join(map(str, number.as_tuple().digits)).rstrip("0")
    magnitude = f"{number.adjusted() + _EXPONENT_BIAS:06d}{digits}"
    # The closing z puts -1.2 after -1.23, of which it would otherwise be a prefix.
    return f"p{magnitude}" if number > 0 else f"n{magnitude.translate(_COMPLEMENT)}z"


def _decode_decimal(text: str) -> Decimal:
    if text == "o":
        return Decimal(0)
    sign, magnitude = ("", text[1:]) if text[0] == "p" else ("-", text[1:-1].translate(_COMPLEMENT))
    return Decimal(f"{sign}0.{magnitude[6:]}e{int(magnitude[:6]) - _EXPONENT_BIAS + 1}")


def encode_datetime(moment: dt.datetime) -> int:
    offset = moment.utcoffset()
    if offset is None:
        return (moment - _EPOCH) // _MICROSECOND
    return (moment.replace(tzinfo=None) - _EPOCH - offset) // _MICROSECOND


def _decode_datetime(microseconds: int) -> dt.datetime:
    return _EPOCH + microseconds * _MICROSECOND


def _encode_date(day: dt.date) -> int:
    return (day.toordinal() - _EPOCH.toordinal()) * 86_400_000_000


def _encode_time(clock: dt.time) -> int:
    return ((clock.hour * 60 + clock.minute) * 60 + clock.second) * 1_000_000 + clock.microsecond


def _keyword(
    category: Category, encode: Callable[[Any], str], decode: Callable[[str], Any]
) -> ValueCodec:
    return ValueCodec(ColumnType.KEYWORD, encode, decode, category, None)


def _integer(
    category: Category, encode: Callable[[Any], int], decode: Callable[[int], Any], unit: int = 1
) -> ValueCodec:
    return ValueCodec(ColumnType.INTEGER, encode, decode, category, Arithmetic.INTEGER, unit)


#: Every kind is either here or in UNINDEXED_KINDS, and nothing else in this package names a kind.
#: Dates, times and intervals are all microseconds: since 1970, since midnight, and in length.
CODECS = {
    Kind.TEXT: _keyword(Category.TEXT, encode_text, str),
    Kind.OBJECT_ID: _keyword(Category.IDENTIFIER, str, str),
    Kind.UUID: _keyword(Category.IDENTIFIER, str, uuid.UUID),
    # Only as a primary key, which needs a column to break ties.
    Kind.BINARY: _keyword(Category.IDENTIFIER, bytes.hex, bytes.fromhex),
    Kind.GEO_POINT: _keyword(Category.IDENTIFIER, str, point_of_text),
    Kind.BOOLEAN: _integer(Category.BOOLEAN, int, bool),
    Kind.INTEGER: _integer(Category.NUMBER, int, int),
    Kind.FLOAT: ValueCodec(
        ColumnType.DOUBLE, encode_float, float, Category.NUMBER, Arithmetic.FLOAT
    ),
    Kind.DECIMAL: ValueCodec(
        ColumnType.KEYWORD, encode_decimal, _decode_decimal, Category.NUMBER, Arithmetic.DECIMAL
    ),
    Kind.DATETIME: _integer(Category.DATETIME, encode_datetime, _decode_datetime, 1000),
    Kind.DATE: _integer(Category.DATE, _encode_date, lambda n: _decode_datetime(n).date(), 1000),
    Kind.TIME: _integer(Category.TIME, _encode_time, lambda n: _decode_datetime(n).time(), 1000),
    Kind.INTERVAL: _integer(
        Category.DURATION, lambda span: span // _MICROSECOND, lambda n: n * _MICROSECOND, 1_000_000
    ),
}
#: Stored in the source, with no column.
UNINDEXED_KINDS = frozenset({Kind.FILE, Kind.PICKLE, Kind.DICT})
