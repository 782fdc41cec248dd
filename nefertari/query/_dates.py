"""Dates as a query writes them: date math, whole days, and times in a zone."""

import calendar
import datetime as dt
import re
from typing import Any, NamedTuple

from nefertari.fields import DateTimeField, Field, Reference
from nefertari.fields._base import Invalid, shown

UTC = dt.timezone.utc

# A space stands for the plus sign, which an unescaped query string turns into one.
_OFFSET = re.compile(r"([-+ ])([01]\d):?([0-5]\d)?", re.ASCII)
_ZONE_NAME = re.compile(r"[A-Za-z][\w+-]{0,30}(/[\w+-]{1,30}){0,2}", re.ASCII)
_ZONELESS = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?(?P<time>[Tt ]\d\d?:[\d:.,]+)?", re.ASCII)
_STEP = re.compile(r"([-+ ])(\d{1,9})([yMwdhHms])", re.ASCII)
_MATH = re.compile(
    r"(?:now|(?P<anchor>[^|]+)\|\|)"
    r"(?P<steps>(?:[-+ ]\d{1,9}[yMwdhHms]){0,10})(?:/(?P<unit>[yMwdhHms]))?",
    re.ASCII,
)
_MONTHS = {"y": 12, "M": 1}
_DAYS = {"w": 7, "d": 1}
_SECONDS = {"h": 3600, "H": 3600, "m": 60, "s": 1}
_DATETIME = DateTimeField()


class Period(NamedTuple):
    """The dates or datetimes with `start <= value < end`, such as those of one day."""

    start: Any
    #: None after the year 9999.
    end: Any


def time_zone(given: Any) -> dt.tzinfo:
    """A zone from its IANA name or its offset. Raises Invalid."""
    text = str(given)
    if text in ("Z", "UTC"):
        return UTC
    if match := _OFFSET.fullmatch(text):
        offset = dt.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return dt.timezone(-offset if match[1] == "-" else offset)
    import zoneinfo

    try:
        if _ZONE_NAME.fullmatch(text):
            return zoneinfo.ZoneInfo(text)
    except (KeyError, OSError, ValueError):
        pass
    raise Invalid(f"{shown(given)} is not a time zone like Europe/Paris or -05:00")


class DateParser:
    """Reads the dates of one query, for all of which `now` is the same instant.

    `zone` is that of dates written without one. With `whole_days`, a date without a time stands
    for that whole day instead of its midnight.
    """

    def __init__(self, zone: dt.tzinfo = UTC, *, whole_days: bool = False) -> None:
        self.zone = zone
        self._whole_days = whole_days
        self._now = dt.datetime.now(UTC)

    def in_zone(self, zone: dt.tzinfo) -> "DateParser":
        parser = DateParser(zone, whole_days=self._whole_days)
        parser._now = self._now
        return parser

    def parse(self, field: Field, value: Any) -> Any:
        """A `Period`, or one value that the field has yet to convert. Raises Invalid."""
        facts = field.facts
        if not facts.has_date or isinstance(field, Reference):
            return value
        if type(value) is dt.date:
            value = value.isoformat()
        if not isinstance(value, str):
            return value
        try:
            if match := _MATH.fullmatch(value.strip()):
                moment, unit = self._evaluate(match), match["unit"]
            elif value.startswith("now") or "||" in value:
                raise Invalid(f"{shown(value)} is not date math like now-1h or now-7d/d")
            elif facts.has_time and (match := _ZONELESS.fullmatch(value.strip())):
                moment = self._moment(value)
                unit = "d" if self._whole_days and not match["time"] else None
            else:
                return value
            if facts.has_time:
                return _period(moment, unit) if unit else moment
            if unit is None or unit in _SECONDS:
                return moment.date()
            start, end = _period(moment, unit)
            return Period(start.date(), end and end.date())
        except Invalid:
            raise
        except (OverflowError, ValueError):
            raise Invalid(f"{shown(value)} is outside the years 1 to 9999") from None

    def _moment(self, text: str) -> dt.datetime:
        moment = _DATETIME.convert(text)
        if _ZONELESS.fullmatch(text.strip()):
            return moment.replace(tzinfo=self.zone)
        return moment.replace(tzinfo=UTC).astimezone(self.zone)

    def _evaluate(self, math: re.Match[str]) -> dt.datetime:
        moment = self._moment(math["anchor"]) if math["anchor"] else self._now.astimezone(self.zone)
        for sign, amount, unit in _STEP.findall(math["steps"]):
            moment = _add(moment, -int(amount) if sign == "-" else int(amount), unit)
        return moment


def _add(moment: dt.datetime, amount: int, unit: str) -> dt.datetime:
    """Days and longer units follow the wall clock, and shorter ones elapsed time."""
    if unit in _SECONDS:
        later = moment.astimezone(UTC) + dt.timedelta(seconds=amount * _SECONDS[unit])
        return later.astimezone(moment.tzinfo)
    if unit in _DAYS:
        return moment + dt.timedelta(days=amount * _DAYS[unit])
    year, month = divmod(moment.year * 12 + moment.month - 1 + amount * _MONTHS[unit], 12)
    day = min(moment.day, calendar.monthrange(year, month + 1)[1])
    return moment.replace(year=year, month=month + 1, day=day)


def _period(moment: dt.datetime, unit: str) -> Period:
    """The year, month, week (from Monday), day, hour, minute or second around a moment."""
    if unit in _SECONDS:
        past = (moment.minute * 60 + moment.second) % _SECONDS[unit]
        start = _add(moment, -past, "s").replace(microsecond=0)
    else:
        start = moment.replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
        if unit == "w":
            start -= dt.timedelta(days=start.weekday())
        elif unit in _MONTHS:
            start = start.replace(month=1 if unit == "y" else start.month, day=1)
    try:
        return Period(start, _add(start, 1, unit))
    except (OverflowError, ValueError):
        return Period(start, None)
