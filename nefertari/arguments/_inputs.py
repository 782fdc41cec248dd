"""Field types for arguments: URLs, periods of time, uploads, and plain functions."""

import calendar
import datetime as dt
import re
from collections.abc import Callable, Collection
from typing import IO, Any, NamedTuple
from urllib.parse import urlsplit

from typing_extensions import Unpack

from nefertari.fields import DateTimeField, Field, Invalid, Kind, StringField
from nefertari.fields._base import TypedField, shown
from nefertari.fields._options import FieldOptions, TextOptions

_DURATION = re.compile(
    r"P(?=.)(?:(?P<years>\d+)Y)?(?:(?P<months>\d+)M)?(?:(?P<weeks>\d+)W)?(?:(?P<days>\d+)D)?"
    r"(?:T(?=.)(?:(?P<hours>\d+)H)?(?:(?P<minutes>\d+)M)?(?:(?P<seconds>\d+)S)?)?",
    re.ASCII,
)
_CLOCK = re.compile(r"[T ]\d\d?(?P<minute>:\d\d)?(?P<second>:\d\d)?", re.ASCII)
_MOMENT = DateTimeField(timezone=True)


class UrlField(StringField):
    """An absolute URL with one of `schemes`, which are http and https unless given."""

    _json_type = {"type": "string", "format": "uri"}

    def __init__(
        self, *, schemes: Collection[str] | None = None, **options: Unpack[TextOptions]
    ) -> None:
        super().__init__(**options)
        if schemes is not None:
            self.options["schemes"] = schemes

    def check(self, value: str) -> None:
        super().check(value)
        schemes = self.options.get("schemes") or ("http", "https")
        try:
            parts = urlsplit(value)
            is_url = parts.scheme in schemes and bool(parts.hostname) and parts.port != 0
        except ValueError:
            is_url = False
        # Browsers read a backslash as a slash, and would find another host than Python does.
        if not is_url or not value.isprintable() or " " in value or "\\" in value:
            raise Invalid(f"{shown(value)} is not a URL with the scheme {' or '.join(schemes)}")


class PeriodField(TypedField[tuple[dt.datetime, dt.datetime]]):
    """An ISO 8601 interval, as `(start, end)` in UTC. The end is exclusive.

    A single date or time stands for its whole day, hour, minute or second.
    """

    _kind = Kind.TEXT
    _json_type = {"type": "string", "examples": ["2024-03-01/P3D"]}

    def convert(self, value: Any) -> tuple[dt.datetime, dt.datetime]:
        try:
            start, end = _period(*value.strip().split("/"))
        except (AttributeError, TypeError, ValueError, OverflowError):
            example = "2024-03-01/2024-04-01 or 2024-03-01T08:00/PT30M"
            raise Invalid(f"{shown(value)} is not an interval like {example}") from None
        if end < start:
            raise Invalid("ends before it starts")
        return start, end

    def to_json(self, value: tuple[dt.datetime, dt.datetime], iso: bool) -> str:
        return "/".join(_MOMENT.to_json(moment, iso) for moment in value)


def _period(first: str, last: str | None = None) -> tuple[dt.datetime, dt.datetime]:
    if last is not None and (length := _DURATION.fullmatch(first)):
        end = _moment(last)[0]
        return _shifted(end, length, -1), end
    start, unit = _moment(first)
    if last is None:
        return start, start + dt.timedelta(**{unit: 1})
    length = _DURATION.fullmatch(last)
    return start, _shifted(start, length, 1) if length else _moment(last)[0]


def _moment(text: str) -> tuple[dt.datetime, str]:
    """The moment, and the smallest unit that the text gives."""
    clock = _CLOCK.search(text)
    if clock is None:
        return _MOMENT.convert(text), "days"
    if not clock["minute"]:
        return _MOMENT.convert(f"{text[: clock.end()]}:00{text[clock.end() :]}"), "hours"
    return _MOMENT.convert(text), "seconds" if clock["second"] else "minutes"


def _shifted(moment: dt.datetime, length: re.Match[str], sign: int) -> dt.datetime:
    parts = {unit: sign * int(number) for unit, number in length.groupdict("0").items()}
    months = moment.month - 1 + parts.pop("months") + 12 * parts.pop("years")
    year, month = moment.year + months // 12, months % 12 + 1
    day = min(moment.day, calendar.monthrange(year, month)[1])
    return moment.replace(year, month, day) + dt.timedelta(**parts)


class Upload(NamedTuple):
    """A file of a multipart form. Its name and type are the client's word."""

    #: Without any folder.
    filename: str
    content_type: str
    size: int
    file: IO[bytes]


class FileField(TypedField[Upload]):
    """An uploaded file, as an `Upload`.

    `max_size` is the most bytes allowed. `content_types` lists the media types allowed, each
    exact or a range such as `image/*`.
    """

    _kind = Kind.BINARY
    _json_type = {"type": "string", "contentMediaType": "application/octet-stream"}

    def __init__(
        self,
        *,
        max_size: int | None = None,
        content_types: Collection[str] | None = None,
        **options: Unpack[FieldOptions],
    ) -> None:
        super().__init__(**options)
        if isinstance(content_types, str):
            content_types = [content_types]
        given = {"max_size": max_size, "content_types": content_types}
        self.options.update((name, value) for name, value in given.items() if value is not None)

    def convert(self, value: Any) -> Upload:
        if not is_upload(value):
            raise Invalid("is not a file of a multipart form")
        size = value.file.seek(0, 2)
        value.file.seek(0)
        name = re.split(r"[/\\]", value.filename)[-1]
        return Upload("" if name in (".", "..") else name, value.type.lower(), size, value.file)

    def check(self, value: Upload) -> None:
        largest, types = self.options.get("max_size"), self.options.get("content_types")
        if largest is not None and value.size > largest:
            raise Invalid(f"must have at most {largest} bytes")
        if types and not any(_is_in_range(value.content_type, allowed) for allowed in types):
            raise Invalid(f"{shown(value.content_type)} is not one of: {', '.join(types)}")


def _is_in_range(content_type: str, allowed: str) -> bool:
    """Whether a media type, parameters aside, is `allowed` or within it, as in `image/*`."""
    given, wanted = (text.partition(";")[0].strip().lower() for text in (content_type, allowed))
    return wanted in (given, given.partition("/")[0] + "/*", "*/*")


def is_upload(value: Any) -> bool:
    """Whether a form's value is a file."""
    return isinstance(getattr(value, "filename", None), str) and hasattr(value, "file")


class FunctionField(Field):
    """Whatever `function(value)` returns. It raises ValueError to refuse."""

    is_json_native = True
    _kind = Kind.PICKLE

    def __init__(self, function: Callable[[Any], Any]) -> None:
        super().__init__()
        self.function = function

    def convert(self, value: Any) -> Any:
        try:
            return self.function(value)
        except ValueError as error:
            has_text = bool(error.args) and isinstance(error.args[0], str)
            raise Invalid(error.args[0] if has_text else "is not valid") from error
        except (TypeError, AttributeError, LookupError, ArithmeticError) as error:
            # The function expects text, say, and JSON brought a list.
            raise Invalid(f"{shown(value)} is not valid") from error
