"""What every field type has in common."""

import copy
import enum
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from nefertari._core.cached_property import cached_property

if TYPE_CHECKING:
    from nefertari.schema import Schema

F = TypeVar("F", bound="Field")

_MAX_KEY_LENGTH = 500
_SPARE_KEYS = 2**40


class Invalid(ValueError):
    """A value does not fit its field. The text completes "<field name>: ..."."""


class Kind(enum.Enum):
    """The type of one value. Stores and indexes map kinds, never field classes."""

    TEXT = "text"  # str
    OBJECT_ID = "object_id"  # str: 24 lower-case hex digits
    INTEGER = "integer"  # int, within 64 bits
    FLOAT = "float"  # float, finite
    DECIMAL = "decimal"  # Decimal, finite
    BOOLEAN = "boolean"  # bool
    DATETIME = "datetime"  # datetime in UTC; naive unless the field says timezone=True
    DATE = "date"  # date
    TIME = "time"  # naive time
    INTERVAL = "interval"  # timedelta, within 64 bits of microseconds
    BINARY = "binary"  # bytes
    PICKLE = "pickle"  # plain data
    DICT = "dict"  # dict of JSON values


_OPAQUE_KINDS = frozenset({Kind.BINARY, Kind.PICKLE, Kind.DICT})


def shown(value: Any) -> str:
    """A client's value as an error quotes it: short, and printable whatever it holds."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


class Field:
    """A declared field. A keyword it does not know is kept in `options` and otherwise ignored."""

    #: Whether the value is a list. `scalar` then describes one item.
    many = False
    #: Whether JSON holds the Python value as it is.
    is_json_native = False

    _kind: Kind
    _json_type: dict[str, Any] = {}

    name: str
    schema: "Schema"

    def __init__(self, **options: Any) -> None:
        #: The constructor's keywords.
        self.options = options
        self.primary_key = bool(options.get("primary_key"))
        self.required = bool(options.get("required"))
        self.unique = bool(options.get("unique"))
        #: Written through the API, but never output or indexed.
        self.hidden = bool(options.get("hidden"))
        #: Kept by the framework: indexed and queryable by code, unknown to clients.
        self.internal = bool(options.get("_internal"))
        self.choices = [
            choice[0] if isinstance(choice, tuple | list) else choice
            for choice in options.get("choices") or ()
        ]

    def __repr__(self) -> str:
        owner = f" {self.schema.name}.{self.name}" if hasattr(self, "schema") else ""
        return f"<{type(self).__name__}{owner}>"

    def bind(self: F, schema: "Schema", name: str) -> F:
        """A copy that belongs to one model, since a mixin's declaration serves many."""
        bound = copy.copy(self)
        bound.schema = schema
        bound.name = name
        return bound

    @property
    def stored_name(self) -> str:
        """The name of the column, or of the key in a stored document."""
        return self.options.get("name") or self.name

    @property
    def scalar(self) -> "Field":
        """The plain field that describes one value: a list's item, a reference's key, or self."""
        return self

    @cached_property
    def kind(self) -> Kind:
        return self.scalar._kind

    @cached_property
    def is_queryable(self) -> bool:
        """Whether values can be compared, and so filtered, sorted and aggregated."""
        return self.kind not in _OPAQUE_KINDS

    @property
    def has_words(self) -> bool:
        """Whether an index holds the value's words, so that `q` finds them."""
        return self.kind is Kind.TEXT

    @cached_property
    def matches_words(self) -> bool:
        """Whether `field=text` searches words on an indexed model. Keys and choices are exact."""
        return self.has_words and not self.primary_key and not self.choices

    @property
    def has_default(self) -> bool:
        return self.options.get("default") is not None

    @property
    def is_generated(self) -> bool:
        """Whether the store supplies a value when a new row has none."""
        if self.options.get("server_default") is not None:
            return True
        numbered = self.primary_key and self.kind in (Kind.INTEGER, Kind.OBJECT_ID)
        return numbered and self.options.get("autoincrement") is not False

    @property
    def largest_chosen_key(self) -> int | None:
        """For a key that the store counts up, the largest that a client may choose.

        Counting goes on from a chosen key, so the type's last value would end all inserts.
        """
        is_counted = self.primary_key and self.is_generated and self.kind is Kind.INTEGER
        if not is_counted or self.has_default:
            return None
        end = 1 << (getattr(self.scalar, "bits", 64) - 1)
        return end - min(end // 16, _SPARE_KEYS)

    def empty(self) -> Any:
        """What null means for this field."""
        return None

    def default(self) -> Any:
        """The value of a new row that was given none."""
        return _evaluate(self.options["default"]) if self.has_default else self.empty()

    def onupdate(self) -> Any:
        """The value to set whenever the row changes, or None."""
        return _evaluate(self.options.get("onupdate"))

    def convert(self, value: Any) -> Any:
        """One non-null value in its Python type, as filters need it. Raises Invalid.

        Takes the Python type, the JSON form, and the JSON form as text.
        """
        return self.scalar.convert(value)

    def parse(self, value: Any) -> Any:
        """The whole value as it is stored: converted and checked. Raises Invalid."""
        if value is None:
            return self.empty()
        value = self.convert(value)
        self._check(value)
        self._check_options(value)
        return value

    def _check(self, value: Any) -> None:
        """Refuse a converted value that is outside this type's limits."""

    def _check_options(self, value: Any) -> None:
        if self.choices and value not in [self.convert(choice) for choice in self.choices]:
            allowed = ", ".join(str(choice) for choice in self.choices)
            raise Invalid(f"{shown(value)} is not one of: {allowed}")
        if self.primary_key and isinstance(value, str):
            _check_key(value)
        if validation := self.options.get("validation"):
            _run_validation(validation, value)

    def to_json(self, value: Any, iso: bool) -> Any:
        """The JSON form of a whole non-null value. `iso` is `nefertari.dates = iso`.

        Exact numbers stay Decimal until they are encoded.
        """
        return value if self.is_json_native else self.scalar.to_json(value, iso)

    def json_schema(self, iso: bool) -> dict[str, Any]:
        """The JSON Schema of the JSON form, null aside."""
        scalar = self.scalar
        schema = dict(self._json_type) if scalar is self else scalar.json_schema(iso)
        if self.choices:
            schema["enum"] = [self.to_json(self.convert(choice), iso) for choice in self.choices]
        return schema


def _evaluate(option: Any) -> Any:
    return option() if callable(option) else copy.deepcopy(option)


def _check_key(key: str) -> None:
    # Servers decode %2F and clients fold dot segments, so no URL could reach such a row.
    if key in ("", ".", "..") or "/" in key:
        raise Invalid(f"{shown(key)} cannot be a key, because it is not a URL path segment")
    if len(key) > _MAX_KEY_LENGTH:
        raise Invalid(f"a key may have at most {_MAX_KEY_LENGTH} characters")


def _run_validation(validation: Callable[[Any], Any], value: Any) -> None:
    try:
        accepted = validation(value)
    except (ValueError, AssertionError) as error:  # MongoEngine's error is an AssertionError
        raise Invalid(str(error)) from error
    if accepted is False:
        raise Invalid(f"{shown(value)} is not valid")
