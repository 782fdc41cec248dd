"""Dates and times in an answer: the `time_zone` and `format` options."""

import datetime as dt
import re
from typing import Any

from nefertari._core import json_codec
from nefertari.fields._base import Invalid, shown
from nefertari.query._dates import UTC
from nefertari.search._aggregations._options import AggregationOptions
from nefertari.search._aggregations._source import ValuesSource
from nefertari.search._layout_values import Category

DAY = 86_400_000_000
EPOCH = dt.datetime(1970, 1, 1)
MICROSECOND = dt.timedelta(microseconds=1)

_FIRST, _LAST = ((end - EPOCH) // MICROSECOND for end in (dt.datetime.min, dt.datetime.max))
_PATTERN_PART = re.compile(r"'[^']*'|([A-Za-z])\1*")
#: Where each letter group of a Java date pattern lies in an ISO date and time.
_PATTERN_SLICES = {
    "yyyy": slice(0, 4),
    "uuuu": slice(0, 4),
    "yy": slice(2, 4),
    "MM": slice(5, 7),
    "dd": slice(8, 10),
    "HH": slice(11, 13),
    "mm": slice(14, 16),
    "ss": slice(17, 19),
    "SSS": slice(20, 23),
}
_MAX_PATTERN = 60


class TimeFormat:
    """Formats microseconds like the field's own values, or as the options ask."""

    def __init__(self, source: ValuesSource, options: AggregationOptions) -> None:
        self._category = source.category
        self._pattern = options.get("format", _read_pattern)
        zone = source.dates.zone
        #: None for UTC. A calendar day is the same day in every zone.
        self.zone = zone if source.category is Category.DATETIME and zone is not UTC else None

    def offset_at(self, microseconds: int) -> int:
        if self.zone is None:
            return 0
        local = (
            _to_datetime(microseconds, DAY).replace(tzinfo=dt.timezone.utc).astimezone(self.zone)
        )
        return (local.utcoffset() or dt.timedelta()) // MICROSECOND

    def to_utc(self, local: int) -> int:
        offset = self.zone and self.zone.utcoffset(_to_datetime(local, DAY))
        return local - offset // MICROSECOND if offset else local

    def text(self, microseconds: int, iso: bool) -> str:
        offset = self.offset_at(microseconds)
        local = _to_datetime(microseconds + offset)
        if self._pattern is not None:
            whole = local.isoformat(timespec="microseconds")
            return _PATTERN_PART.sub(
                lambda part: whole[_PATTERN_SLICES[part[0]]] if part[1] else part[0][1:-1],
                self._pattern,
            )
        if self._category is Category.TIME:
            return json_codec.format_time(local.time(), iso)
        if self._category is Category.DATE and microseconds % DAY == 0:
            return json_codec.format_date(local.date(), iso)
        if not offset:
            return json_codec.format_datetime(local, iso)
        zoned = local.replace(tzinfo=dt.timezone(offset * MICROSECOND))
        return zoned.isoformat(timespec="auto" if iso else "seconds")


def _to_datetime(microseconds: int, margin: int = 0) -> dt.datetime:
    """The nearest that Python has: a bucket may begin before the year 1."""
    return EPOCH + max(_FIRST + margin, min(microseconds, _LAST - margin)) * MICROSECOND


def _read_pattern(given: Any) -> str:
    pattern = str(given)
    letters = (part[0] for part in _PATTERN_PART.finditer(pattern) if part[1])
    if len(pattern) > _MAX_PATTERN or any(group not in _PATTERN_SLICES for group in letters):
        raise Invalid(f"{shown(given)} is not a pattern of {', '.join(_PATTERN_SLICES)}")
    return pattern
