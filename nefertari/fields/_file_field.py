"""The field whose value is a file."""

import os
import re
from collections.abc import Iterable
from typing import Any, cast

from pyramid.exceptions import ConfigurationError
from typing_extensions import Unpack

from nefertari.fields._base import Field, Invalid, TypedField, shown
from nefertari.fields._file import File
from nefertari.fields._kinds import Kind
from nefertari.fields._options import FileOptions, R

SVG = "image/svg+xml"

_DEFAULT_SIZE = 32 * 1024 * 1024
_PATTERN = re.compile(r"[\w.+-]+/([\w.+-]+|\*)", re.ASCII)
_MEANINGLESS = ("primary_key", "unique", "default", "onupdate", "server_default", "choices")


class FileField(TypedField[File, R]):
    """A file, which is kept where `files.url` says. The row holds its name, size and type.

    Clients send it in a `multipart/form-data` body, and read `{"name", "size", "content_type",
    "url"}`. In Python it is a `File`; a `pathlib.Path`, bytes or an open file can be assigned too.

    `content_types` lists the accepted media types, such as `["image/*", "application/pdf"]`, where
    `image/*` leaves out SVG. Without it any is accepted. `max_size` is in bytes: 32 MiB by default.
    """

    _kind = Kind.FILE
    _options_type = FileOptions
    _other_options = Field._other_options | {"content_types", "max_size"}

    def __init__(
        self,
        *,
        content_types: Iterable[str] | None = None,
        max_size: int | None = None,
        **options: Unpack[FileOptions[R]],
    ) -> None:
        super().__init__(**cast(Any, options))
        if given := [name for name in _MEANINGLESS if self.options.get(name)]:
            raise ConfigurationError(f"A FileField does not take {given[0]}=")
        types = [content_types] if isinstance(content_types, str) else list(content_types or ())
        if wrong := [each for each in types if not _PATTERN.fullmatch(str(each))]:
            raise ConfigurationError(
                f"FileField: {wrong[0]!r} is not a media type such as 'image/png' or 'image/*'"
            )
        if max_size is not None and (type(max_size) is not int or max_size < 1):
            raise ConfigurationError(f"FileField: max_size={max_size!r} is not a number of bytes")
        #: The accepted media types. If there are none, any is.
        self.content_types = tuple(each.lower() for each in types)
        #: The most bytes allowed.
        self.max_size = max_size or _DEFAULT_SIZE
        own = {"content_types": types, "max_size": max_size}
        self.options.update((name, value) for name, value in own.items() if value)

    def parse(self, value: Any) -> Any:
        return super().parse(None if isinstance(value, str) and not value else value)

    def convert(self, value: Any) -> File:
        if isinstance(value, File):
            return value
        try:
            if type(value).__name__.endswith("FieldStorage"):  # from `request.POST`
                return File(value.file, value.filename, value.type)
            if isinstance(value, bytes | os.PathLike) or hasattr(value, "read"):
                return File(value)
        except (OSError, TypeError, ValueError) as error:
            raise Invalid(f"cannot be read: {error}") from None
        what = "is not this item's file" if isinstance(value, dict) else "is not a file"
        raise Invalid(f"{shown(value)} {what}: send one as multipart/form-data, or null for none")

    def check(self, value: File) -> None:
        if value.size > self.max_size:
            raise Invalid(f"must have at most {self.max_size} bytes")
        for media_type in filter(None, (value.content_type, value._disproved_type)):
            if not self._accepts(media_type):
                raise Invalid(f"must be {' or '.join(self.content_types)}, not {media_type}")

    def _accepts(self, media_type: str) -> bool:
        from nefertari.fields._media_types import ALIASES

        accepted = {ALIASES.get(each, each) for each in self.content_types}
        family = media_type.partition("/")[0] + "/*"
        # An SVG file can hold scripts, which nobody who asks for images expects.
        return not accepted or media_type in accepted or (family in accepted and media_type != SVG)

    def to_json(self, value: Any, iso: bool) -> dict[str, Any]:
        return self.convert(value).to_dict()

    def json_schema(self, iso: bool) -> dict[str, Any]:
        properties = {
            "name": {"type": "string"},
            "size": {"type": "integer"},
            "content_type": {"type": "string"},
            "url": {"type": ["string", "null"]},
        }
        return {"type": "object", "properties": properties, "required": list(properties)}
