"""Numbers and dates as people write them.

A reader gives the value under each convention that can have produced the text.
"""

import datetime as dt
import re
import unicodedata
from functools import lru_cache

DECIMAL_MARKS = ("point", "comma")
DATE_ORDERS = ("dmy", "mdy", "ymd")

Readings = dict[str, str]


def _number_pattern(mark: str, separator: str) -> re.Pattern[str]:
    # Groups of two before the last are Indian: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?P<g>[{separator} '’])(?:(?:\d{{3}}(?P=g))*|(?:\d\d(?P=g))*)\d{{3}}"
    return re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)(?P<whole>{grouped}|\d*)"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d{{1,4}})?",
        re.ASCII,
    )


_NUMBERS = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_ACCOUNTING_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_WIDE_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_LOOK_ALIKES = _WIDE_FORMS | str.maketrans("\u2212\xa0\u202f\u2009", "-   ")

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?P<rest>:\d\d(?:[.,]\d+)?)? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?"
)
_FLAGS = re.ASCII | re.IGNORECASE
_TIME = re.compile(_CLOCK, _FLAGS)
_MOMENT = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?P<day>.+?)(?:(?:T|,? (?:at )?){_CLOCK})?",
    _FLAGS,
)
_PARTS = re.compile(r"(\w+)(?:[-/.]|[.,]? )(\w+)(?:[-/.]|[.,]? )(\w+)\.?", _FLAGS)
_RUN_TOGETHER = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)", _FLAGS)
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b", _FLAGS)
_LONGEST_DATE = 80


class ShortYear(ValueError):
    """A year has two digits, and nobody has said which century they are in."""


def _plain(text: str) -> str:
    return " ".join((text if text.isascii() else text.translate(_LOOK_ALIKES)).split())


def read_number(text: str) -> Readings:
    """JSON numbers, with every digit that was written."""
    text, readings = _plain(text), {}
    if negative := _ACCOUNTING_NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    for mark, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(text):
            whole = match["whole"].replace(match["g"] or " ", "").lstrip("0") or "0"
            fraction = f".{match['fraction']}" if match["fraction"] else ""
            readings[mark] = match["sign"].strip("+") + whole + fraction + (match["exponent"] or "")
    return readings


def read_time(text: str) -> str | None:
    match = _TIME.fullmatch(_plain(text))
    return _clock(match) if match else None


def _clock(match: re.Match[str]) -> str | None:
    hour = int(match["hour"])
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    zone = match["zone"] or ""
    rest = (match["rest"] or ":00").replace(",", ".")
    return f"{hour:02}:{match['minute']}{rest}{'Z' if zone.isalpha() else zone}"


@lru_cache(maxsize=4096)
def read_date(text: str, years_from: int | None) -> Readings:
    """ISO dates, each with its time if one was written. Raises ShortYear."""
    match = _MOMENT.fullmatch(_plain(text)) if len(text) < _LONGEST_DATE else None
    if match is None:
        return {}
    clock = _clock(match) if match["hour"] else ""
    day = _ORDINAL.sub("", match["day"])
    parts = _PARTS.fullmatch(day) or _RUN_TOGETHER.fullmatch(day)
    if parts is None or clock is None:
        return {}
    readings = {}
    for order, spelt in _orders(parts.groups()).items():
        if date := _date(dict(zip(spelt, parts.groups(), strict=True)), years_from):
            readings[order] = f"{date}T{clock}" if clock else date
    return readings


def _orders(parts: tuple[str, ...]) -> dict[str, str]:
    """How the parts are ordered under each convention. Some dates show their own order."""
    first, middle, last = parts
    if len(first) == 4 and first.isdigit():
        return dict.fromkeys(DATE_ORDERS, "ymd")
    if not first.isdigit():
        return dict.fromkeys(DATE_ORDERS, "mdy")
    if not middle.isdigit():
        return {"dmy": "dmy", "mdy": "dmy", "ymd": "dmy" if len(last) == 4 else "ymd"}
    return {order: order for order in DATE_ORDERS}


def _date(parts: dict[str, str], years_from: int | None) -> str | None:
    year, day = parts["y"], parts["d"]
    month = str(_MONTHS.get(parts["m"].lower(), parts["m"]))
    if not (year + month + day).isdigit() or len(year) not in (2, 4) or len(month + day) > 4:
        return None
    number = int(year)
    if len(year) == 2:
        first = years_from or 2000
        number = first + (number - first) % 100
    try:
        date = dt.date(number, int(month), int(day))
    except ValueError:
        return None
    if len(year) == 2 and years_from is None:
        raise ShortYear(f"the year {year} has two digits")
    return date.isoformat()


def folded(name: str) -> str:
    """What is left of a name when case, spacing and punctuation do not count."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))
