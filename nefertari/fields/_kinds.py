"""The kinds of value that fields hold, each with the facts that core needs about it.

To add a kind, add a member here. Core asks the kind for its facts, and each back end has a table
by kind, whose test fails until the new member is in it.
"""

import datetime as dt
import enum
import uuid
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

from nefertari.fields._file import File

#: Turns a value as the index stores it (exact JSON, decimals as text) into a response's value.
Formatter: TypeAlias = Callable[[Any], Any]


class Facts(NamedTuple):
    """What core knows about a kind, whatever stores it."""

    #: The Python type of a value.
    python_type: type
    #: The Elasticsearch mapping that `get_es_mapping` reports.
    es_mapping: Mapping[str, Any]
    #: Whether values can be compared, and so filtered, sorted and aggregated.
    is_comparable: bool = True
    #: Whether it is free text: it has words, and takes wildcards and substring filters.
    is_text: bool = False
    #: Whether it is a number in JSON, and can be summed.
    is_number: bool = False
    #: Whether it is true or false, and so has no ranges.
    is_boolean: bool = False
    #: Whether it names a calendar day, and whether it names a time of day.
    has_date: bool = False
    has_time: bool = False
    #: Whether it is a JSON object, which an update merges key by key.
    is_object: bool = False
    #: Whether it is a place, which only `__near` and `__within` filter.
    is_point: bool = False
    #: Whether a primary key of this kind is made up for a row that has none.
    can_be_generated: bool = False
    #: Whether output drops fractions of a second, unless `nefertari.dates = iso`.
    has_fractions: bool = False
    #: Whether the JSON form may only approximate the value, in any date style.
    is_approximate: bool = False
    #: OpenAPI's `format`, where JSON Schema has none.
    openapi_format: str | None = None
    #: The output with `nefertari.dates = iso`, and with `0.7`. None leaves the value as it is.
    format_iso: Formatter | None = None
    format_0_7: Formatter | None = None


_KEYWORD = {"type": "keyword"}
_NOT_INDEXED = {"type": "object", "enabled": False}


class Kind(enum.Enum):
    """The type of one value. Stores and indexes map kinds, never field classes."""

    _value_: str
    facts: Facts

    def __new__(cls, value: str, facts: Any = None) -> "Kind":
        member = object.__new__(cls)
        member._value_ = value
        member.facts = facts
        return member

    TEXT = "text", Facts(str, _KEYWORD, is_text=True)
    #: 24 lower-case hexadecimal digits.
    OBJECT_ID = "object_id", Facts(str, _KEYWORD, can_be_generated=True)
    UUID = "uuid", Facts(uuid.UUID, _KEYWORD, can_be_generated=True)
    #: Within 64 bits.
    INTEGER = "integer", Facts(int, {"type": "long"}, is_number=True, can_be_generated=True)
    #: Finite.
    FLOAT = "float", Facts(float, {"type": "double"}, is_number=True, openapi_format="double")
    #: Finite.
    DECIMAL = (
        "decimal",
        Facts(
            Decimal,
            {"type": "double"},
            is_number=True,
            openapi_format="decimal",
            format_iso=Decimal,
            format_0_7=Decimal,
        ),
    )
    BOOLEAN = "boolean", Facts(bool, {"type": "boolean"}, is_boolean=True)
    #: In UTC, and naive unless the field has `timezone=True`.
    DATETIME = (
        "datetime",
        Facts(
            dt.datetime,
            {"type": "date"},
            has_date=True,
            has_time=True,
            has_fractions=True,
            format_0_7=lambda text: text[:19] + "Z",
        ),
    )
    DATE = (
        "date",
        Facts(
            dt.date,
            {"type": "date"},
            has_date=True,
            format_0_7=lambda text: text[:10] + "T00:00:00Z",
        ),
    )
    #: Naive.
    TIME = (
        "time",
        Facts(
            dt.time,
            {"type": "date", "format": "HH:mm:ss||HH:mm:ss.SSSSSS"},
            has_time=True,
            has_fractions=True,
            format_0_7=lambda text: text[:8],
        ),
    )
    #: Within 64 bits of microseconds.
    INTERVAL = (
        "interval",
        Facts(
            dt.timedelta,
            {"type": "long"},
            is_number=True,
            has_fractions=True,
            format_iso=lambda seconds: seconds if isinstance(seconds, int) else Decimal(seconds),
            format_0_7=lambda seconds: int(Decimal(seconds)),
        ),
    )
    BINARY = "binary", Facts(bytes, _NOT_INDEXED, is_comparable=False)
    #: Plain data, or whatever the field's `pickler` takes.
    PICKLE = "pickle", Facts(object, _NOT_INDEXED, is_comparable=False, is_approximate=True)
    #: Its content is in the storage of files.
    FILE = "file", Facts(File, _NOT_INDEXED, is_comparable=False)
    #: A dict of JSON values.
    DICT = "dict", Facts(dict, _NOT_INDEXED, is_comparable=False, is_object=True)
    #: A `GeoPoint`.
    GEO_POINT = "geo_point", Facts(Mapping, {"type": "geo_point"}, False, is_point=True)
