"""JSON text in and out, without rounding a number on the way."""

import base64
import datetime as dt
import json
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import orjson

from nefertari._core.privacy_hook import apply_privacy, strip_hidden_fields

#: Tried in turn: allowing keys other than text doubles the time that a page takes to encode.
_OPTION_SETS = (
    orjson.OPT_PASSTHROUGH_DATETIME,
    orjson.OPT_PASSTHROUGH_DATETIME | orjson.OPT_NON_STR_KEYS,
)


class LongFloat(float):
    """A JSON number with more digits than a float holds; `text` keeps them for decimals."""

    __slots__ = ("text",)
    text: str


def _read_float(text: str) -> float:
    if len(text) <= 15 and "e" not in text and "E" not in text:
        return float(text)
    number = LongFloat(text)
    number.text = text
    return number


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not a JSON value")


_decoder = json.JSONDecoder(parse_float=_read_float, parse_constant=_refuse_constant)


def loads(text: str) -> Any:
    """Parse a client's JSON. Raises ValueError, or RecursionError on absurd nesting."""
    return _decoder.decode(text)


def format_datetime(value: dt.datetime, iso: bool) -> str:
    if value.tzinfo is not None:
        value = value.astimezone(dt.timezone.utc).replace(tzinfo=None)
    return value.isoformat(timespec="auto" if iso else "seconds") + "Z"


def format_date(value: dt.date, iso: bool) -> str:
    return value.isoformat() if iso else value.isoformat() + "T00:00:00Z"


def format_time(value: dt.time, iso: bool) -> str:
    return value.replace(tzinfo=None).isoformat(timespec="auto" if iso else "seconds")


def format_interval(value: dt.timedelta, iso: bool) -> int | Decimal:
    microseconds = value // dt.timedelta(microseconds=1)
    seconds = Decimal(microseconds).scaleb(-6)
    return seconds if iso and microseconds % 1_000_000 else int(seconds)


def format_decimal(value: Decimal) -> str:
    """Plain digits with no trailing zeros, so that equal values read the same from any store."""
    text = format(value, "f")
    if "." in text:
        text = text.rstrip("0").rstrip(".")
    return "0" if text == "-0" else text


def plain(value: Any, iso: bool = False) -> Any:
    """A stand-in that JSON can hold, for a value that it cannot."""
    if isinstance(value, dt.datetime):
        return format_datetime(value, iso)
    if isinstance(value, dt.date):
        return format_date(value, iso)
    if isinstance(value, dt.time):
        return format_time(value, iso)
    if isinstance(value, dt.timedelta):
        return format_interval(value, iso)
    if isinstance(value, bytes | bytearray | memoryview):
        return base64.b64encode(value).decode("ascii")
    if isinstance(value, float | Decimal):
        return float(value)
    if isinstance(value, set | frozenset | tuple):
        return list(value)
    if callable(getattr(type(value), "to_dict", None)):
        data = value.to_dict()
        return strip_hidden_fields(value, data) if hasattr(type(value), "__schema__") else data
    return str(value)


class JSONEncoder(json.JSONEncoder):
    """Encodes dates, decimals, bytes and documents. Subclass it for a view's `_json_encoder`."""

    def default(self, o: Any) -> Any:
        return plain(o)


def _with_exact_decimals(fallback: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def default(value: Any) -> Any:
        if isinstance(value, Decimal):
            return orjson.Fragment(format_decimal(value)) if value.is_finite() else None
        if hasattr(type(value), "__schema__") and (shown := apply_privacy(value)) is not value:
            return shown  # an After handler has added a document
        return fallback(value)

    return default


_DEFAULTS = {
    False: _with_exact_decimals(plain),
    True: _with_exact_decimals(lambda value: plain(value, iso=True)),
}


def dumps(value: Any, encoder: type[json.JSONEncoder] | None = None, iso: bool = False) -> bytes:
    """Encode a response body. `encoder` is an app's own `json.JSONEncoder` subclass."""
    if encoder is not None and encoder is not JSONEncoder:
        return json.dumps(value, cls=encoder).encode()
    for options in _OPTION_SETS:
        try:
            return orjson.dumps(value, default=_DEFAULTS[iso], option=options)
        except orjson.JSONEncodeError:
            continue
    # orjson refuses integers past 64 bits and lone surrogates, which errors may quote.
    return json.dumps(value, default=lambda item: plain(item, iso)).encode()
