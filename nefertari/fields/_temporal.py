"""Dates, times and intervals."""

import datetime as dt
import re
from typing import TYPE_CHECKING, Any

from typing_extensions import Unpack

from nefertari._core import json_codec
from nefertari.fields._base import Invalid, TypedField, shown
from nefertari.fields._kinds import Kind
from nefertari.fields._numbers import exact_number
from nefertari.fields._options import IntervalOptions, R, TimeOptions

_UTC = dt.timezone.utc
_DATE = r"(?P<year>\d{4})[-/](?P<month>\d\d?)[-/](?P<day>\d\d?)"
# A space may stand for the offset's plus sign, which an unescaped query string turns into one.
_TIME = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: ?(?:Z|UTC)|(?: ?(?P<sign>[+-])| )(?P<hours>\d\d)(?::?(?P<minutes>[0-5]\d))?)?"
)
_MOMENT = re.compile(f"{_DATE}(?:[T ]{_TIME})?", re.ASCII | re.IGNORECASE)
_CLOCK = re.compile(_TIME, re.ASCII | re.IGNORECASE)
_SOME_DAY = dt.date(2000, 1, 2)
_MAX_INTERVAL_SECONDS = 9 * 10**12  # 64 bits of microseconds


def _read_clock(match: re.Match[str]) -> dt.time:
    zone = None
    if match["hours"]:
        offset = dt.timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        zone = dt.timezone(-offset if match["sign"] == "-" else offset)
    microsecond = int((match["fraction"] or "").ljust(6, "0")[:6])
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    return dt.time(hour, minute, second, microsecond, zone)


def _read_moment(value: Any, expected: str) -> dt.datetime:
    if isinstance(value, dt.datetime):
        return value
    if isinstance(value, dt.date):
        return dt.datetime.combine(value, dt.time())
    if not isinstance(value, str) or not (match := _MOMENT.fullmatch(value.strip())):
        raise Invalid(f"{shown(value)} is not {expected}")
    try:
        day = dt.date(int(match["year"]), int(match["month"]), int(match["day"]))
        return dt.datetime.combine(day, _read_clock(match))
    except ValueError as error:
        raise Invalid(f"{shown(value)} is not {expected}: {error}") from None


class DateTimeField(TypedField[dt.datetime, R]):
    """A moment, kept in UTC. With `timezone=True` Python gets an aware datetime."""

    _kind = Kind.DATETIME
    _json_type = {"type": "string", "format": "date-time"}
    _options_type = TimeOptions

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[TimeOptions[R]]) -> None: ...

    def convert(self, value: Any) -> dt.datetime:
        moment = _read_moment(value, "a date and time like 2024-03-01T08:00:00Z")
        if moment.tzinfo is not None:
            try:
                moment = moment.astimezone(_UTC)
            except OverflowError:
                raise Invalid("is outside the years 1 to 9999") from None
        zone = _UTC if self.options.get("timezone") else None
        return moment if moment.tzinfo is zone else moment.replace(tzinfo=zone)

    def to_json(self, value: dt.datetime, iso: bool) -> str:
        return json_codec.format_datetime(value, iso)


class DateField(TypedField[dt.date, R]):
    """A calendar day. Given a time as well, it keeps the day as written."""

    _kind = Kind.DATE

    def convert(self, value: Any) -> dt.date:
        return _read_moment(value, "a date like 2024-03-01").date()

    def to_json(self, value: dt.date, iso: bool) -> str:
        return json_codec.format_date(value, iso)

    def json_schema(self, iso: bool) -> dict[str, Any]:
        form = "date" if iso else "date-time"
        return {"type": "string", "format": form, **super().json_schema(iso)}


class TimeField(TypedField[dt.time, R]):
    """A time of day. One with an offset is converted to UTC."""

    _kind = Kind.TIME
    _json_type = {"type": "string", "pattern": r"^\d\d?:\d\d(:\d\d(\.\d+)?)?$"}
    _options_type = TimeOptions

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[TimeOptions[R]]) -> None: ...

    def convert(self, value: Any) -> dt.time:
        clock = value if isinstance(value, dt.time) else self._read(value)
        if clock.tzinfo is None:
            return clock
        return dt.datetime.combine(_SOME_DAY, clock).astimezone(_UTC).time()

    def _read(self, value: Any) -> dt.time:
        if not isinstance(value, str) or not (match := _CLOCK.fullmatch(value.strip())):
            raise Invalid(f"{shown(value)} is not a time like 08:31:00")
        try:
            return _read_clock(match)
        except ValueError as error:
            raise Invalid(f"{shown(value)} is not a time: {error}") from None

    def to_json(self, value: dt.time, iso: bool) -> str:
        return json_codec.format_time(value, iso)


class IntervalField(TypedField[dt.timedelta, R]):
    """A length of time, which is a number of seconds in JSON."""

    _kind = Kind.INTERVAL
    _json_type = {"type": "number"}
    _options_type = IntervalOptions

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[IntervalOptions[R]]) -> None: ...

    def convert(self, value: Any) -> dt.timedelta:
        if isinstance(value, dt.timedelta):
            value = self.to_json(value, iso=True)
        seconds = exact_number(value, "a number of seconds")
        if abs(seconds) > _MAX_INTERVAL_SECONDS:
            raise Invalid(f"must be within {_MAX_INTERVAL_SECONDS} seconds of zero")
        return dt.timedelta(microseconds=round(seconds.scaleb(6)))

    def to_json(self, value: dt.timedelta, iso: bool) -> Any:
        return json_codec.format_interval(value, iso)
