"""Text, identifiers, bytes and booleans."""

import base64
import re
import uuid
from typing import TYPE_CHECKING, Any, cast

from typing_extensions import Unpack

from nefertari._core.settings import FALSE_WORDS, TRUE_WORDS
from nefertari.fields._base import Field, Invalid, TypedField, shown
from nefertari.fields._kinds import Kind
from nefertari.fields._options import BinaryOptions, BooleanOptions, FieldOptions, R, TextOptions

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_TEXT_LIMITS = frozenset({"min_length", "max_length", "regex"})
_OBJECT_ID = re.compile("[0-9a-fA-F]{24}")
_UUID = re.compile(r"[0-9a-fA-F]{8}(-?)(?:[0-9a-fA-F]{4}\1){3}[0-9a-fA-F]{12}")
_LONGEST_ADDRESS = 254
_ADDRESS = re.compile(r'[^@\s<>(),;:"\\]+@(?:[^@\s<>(),;:"\\/.]+\.)+[^@\s<>(),;:"\\/.]+')
# What JSON Schema's expressions lack, or read as ASCII only.
_PYTHON_ONLY = re.compile(r"\(\?[^:=!]|\\[AZNUwWbB]|[*+?}]\+|\{,")


def check_text(text: str) -> str:
    """Refuse the characters that some store cannot hold."""
    if (not text.isascii() or "\x00" in text) and (found := _UNSTORABLE.search(text)):
        what = "a NUL character" if found.group() == "\x00" else "an unpaired surrogate"
        raise Invalid(f"text may not contain {what}")
    return str.__str__(text)


def is_email_address(text: str) -> bool:
    """Whether text has the form of one address, with no display name and a dot in its domain."""
    return len(text) <= _LONGEST_ADDRESS and text.isprintable() and bool(_ADDRESS.fullmatch(text))


class StringField(TypedField[str, R]):
    """Text, without NUL characters.

    `min_length`, `max_length` and `regex` limit it. On an indexed model, `weight`, `language` and
    `html` say how it is searched.
    """

    is_json_native = True
    _kind = Kind.TEXT
    _json_type = {"type": "string"}
    _options_type = TextOptions

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[TextOptions[R]]) -> None: ...

    def convert(self, value: Any) -> str:
        if type(value) is str and "\x00" not in value and value.isascii():
            return value
        if not isinstance(value, str):
            raise Invalid(f"{shown(value)} is not a string")
        return check_text(value)

    def check(self, value: str) -> None:
        if _TEXT_LIMITS.isdisjoint(self.options):
            return
        shortest, longest = self.options.get("min_length"), self.options.get("max_length")
        if shortest is not None and len(value) < shortest:
            raise Invalid(f"must have at least {shortest} characters")
        if longest is not None and len(value) > longest:
            raise Invalid(f"must have at most {longest} characters")
        if (regex := self.options.get("regex")) and not re.match(regex, value):
            raise Invalid(f"must match {getattr(regex, 'pattern', regex)}")

    def json_schema(self, iso: bool) -> dict[str, Any]:
        schema = super().json_schema(iso)
        for option, keyword in (("min_length", "minLength"), ("max_length", "maxLength")):
            if self.options.get(option) is not None:
                schema[keyword] = self.options[option]
        if regex := self.options.get("regex"):
            compiled = re.compile(regex)
            if compiled.flags == re.UNICODE and not _PYTHON_ONLY.search(compiled.pattern):
                schema["pattern"] = f"^(?:{compiled.pattern})"
        return schema


class UnicodeField(StringField[R]):
    """The same as StringField."""


class TextField(StringField[R]):
    """Long text: a TEXT column in SQL, and a text area in forms. Otherwise a StringField."""


class UnicodeTextField(TextField[R]):
    """The same as TextField."""


class EmailField(StringField[R]):
    """An email address, stored without surrounding spaces and with its domain in lower case.

    A filter matches the whole address, and search finds its words. Otherwise a StringField.
    """

    _is_matched_whole = True
    _json_type = {"type": "string", "format": "email"}

    def convert(self, value: Any) -> str:
        name, at, domain = super().convert(value).strip().rpartition("@")
        return name + at + (domain.lower() if at else domain)

    def check(self, value: str) -> None:
        super().check(value)
        if not is_email_address(value):
            raise Invalid(f"{shown(value)} is not an email address, such as ann@example.org")


class UUIDField(TypedField[uuid.UUID, R]):
    """A UUID: `uuid.UUID` in Python, and lower-case text with hyphens in JSON.

    As a primary key it is random (version 4), unless it has a `default` or a `server_default`.
    With `autoincrement=False`, clients must choose it.
    """

    _kind = Kind.UUID
    _json_type = {"type": "string", "format": "uuid"}

    def __init__(self, **options: Unpack[FieldOptions[R]]) -> None:
        super().__init__(**cast(Any, options))
        is_supplied = self.has_default or options.get("server_default") is not None
        if self.primary_key and not is_supplied and options.get("autoincrement") is not False:
            self.options["default"] = uuid.uuid4

    def convert(self, value: Any) -> uuid.UUID:
        if isinstance(value, uuid.UUID):
            return value
        if not (isinstance(value, str) and _UUID.fullmatch(value)):
            raise Invalid(f"{shown(value)} is not a UUID")
        return uuid.UUID(value)

    def to_json(self, value: uuid.UUID, iso: bool) -> str:
        return str(value)


class ObjectIdText(Field):
    """What an IdField holds on a store whose keys are ObjectIds."""

    is_json_native = True
    _kind = Kind.OBJECT_ID
    _json_type = {"type": "string", "pattern": "^[0-9a-f]{24}$"}

    def convert(self, value: Any) -> str:
        text = "" if isinstance(value, int) else str(value)
        if not _OBJECT_ID.fullmatch(text):
            raise Invalid(f"{shown(value)} is not an id of 24 hexadecimal digits")
        return text.lower()


class BinaryField(TypedField[bytes, R]):
    """Bytes, which are base64 in JSON. Option: `length`, the most bytes allowed."""

    _kind = Kind.BINARY
    _json_type = {"type": "string", "contentEncoding": "base64"}
    _options_type = BinaryOptions

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[BinaryOptions[R]]) -> None: ...

    def convert(self, value: Any) -> bytes:
        if isinstance(value, bytes | bytearray | memoryview):
            return bytes(value)
        try:
            return base64.b64decode(value, altchars="-_", validate=True)  # as a key's URL has it
        except (TypeError, ValueError):
            raise Invalid(f"{shown(value)} is not base64") from None

    def check(self, value: bytes) -> None:
        longest = self.options.get("length")
        if longest is not None and len(value) > longest:
            raise Invalid(f"must have at most {longest} bytes")

    def to_json(self, value: bytes, iso: bool) -> str:
        return base64.b64encode(value).decode("ascii")

    def json_schema(self, iso: bool) -> dict[str, Any]:
        schema = super().json_schema(iso)
        if (longest := self.options.get("length")) is not None:
            schema["maxLength"] = (longest + 2) // 3 * 4
        return schema


class BooleanField(TypedField[bool, R]):
    """True or false. Words such as "yes", "off" and "1" are accepted too."""

    is_json_native = True
    _kind = Kind.BOOLEAN
    _json_type = {"type": "boolean"}
    _options_type = BooleanOptions

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[BooleanOptions[R]]) -> None: ...

    def convert(self, value: Any) -> bool:
        if isinstance(value, bool):
            return value
        word = str(value).strip().lower() if isinstance(value, str | int) else None
        if word not in TRUE_WORDS and word not in FALSE_WORDS:
            raise Invalid(f"{shown(value)} is not true or false")
        return word in TRUE_WORDS
