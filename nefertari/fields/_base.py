"""What every field type has in common."""

import copy
import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, overload

from typing_extensions import Self, TypeVar, Unpack

from nefertari._core.cached_property import cached_property
from nefertari.fields._kinds import Facts, Kind
from nefertari.fields._options import SEARCH_OPTIONS, FieldOptions, R

if TYPE_CHECKING:
    from nefertari.schema import Schema

T = TypeVar("T", default=Any)

_MAX_KEY_LENGTH = 500
_SPARE_KEYS = 2**40


class Invalid(ValueError):
    """A value does not fit its field. The text completes "<field name>: ..." in a 400."""


def shown(value: Any) -> str:
    """A client's value as an error quotes it: short, and printable whatever it holds."""
    if type(value).__name__.endswith("FieldStorage"):
        return "a file"
    is_json = value is None or isinstance(value, bool | list | dict)
    try:
        text = json.dumps(value) if is_json else repr(value)
    except (TypeError, ValueError):  # from Python code
        text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


class Field:
    """The base class of field types. A field parses, checks and describes one model attribute.

    To add a type, subclass the built-in one whose Python type it has, and override `convert`,
    `check` or `json_schema`. Its own options are keyword parameters of its `__init__`.

    Every type takes `primary_key`, `required`, `unique`, `default`, `onupdate`, `choices`,
    `validation`, `hidden`, `name`, `index` and `help_text`. Start-up reports a keyword that no
    engine knows.
    """

    #: Whether the value is a list. `scalar` then describes one item.
    many = False
    #: Whether JSON holds the Python value as it is.
    is_json_native = False
    #: Whether text is a code, which filters match whole and search does not split into words.
    is_keyword = False

    _kind: Kind
    #: Whether filters match text whole, although search finds its words.
    _is_matched_whole = False
    _json_type: dict[str, Any] = {}
    #: The TypedDict of the keywords that `__init__` takes as `**options`.
    _options_type: ClassVar[Any] = FieldOptions
    #: Keywords that are not in it, because `__init__` names them or they are ours alone.
    _other_options: ClassVar[frozenset[str]] = frozenset({"_internal", "choices"})

    name: str
    schema: "Schema"

    def __init__(self, **options: Any) -> None:
        #: The constructor's keywords.
        self.options: dict[str, Any] = options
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

    def bind(self, schema: "Schema", name: str) -> Self:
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
        """The type of one value, by which back ends store it."""
        return self.scalar._kind

    @cached_property
    def facts(self) -> Facts:
        """What core knows about the field's kind. Ask these, rather than naming kinds."""
        return self.kind.facts

    @cached_property
    def is_queryable(self) -> bool:
        """Whether values can be compared, and so filtered, sorted and aggregated."""
        return self.facts.is_comparable

    @cached_property
    def is_point(self) -> bool:
        """Whether the value is one place, which `__near` and `__within` filter."""
        return self.facts.is_point and not self.many

    @property
    def is_filtered_by_key(self) -> bool:
        """Whether the value is a dict whose keys a filter may name."""
        return False

    @property
    def has_words(self) -> bool:
        """Whether an index holds the value's words, so that `q` finds them."""
        return self.facts.is_text and not self.scalar.is_keyword

    @property
    def text_options(self) -> dict[str, Any]:
        """Those of `weight`, `language` and `html` that are set, to a valid value."""
        return {
            name: self.options[name]
            for name, (is_valid, _) in SEARCH_OPTIONS.items()
            if is_valid(self.options.get(name))
        }

    @property
    def merges(self) -> bool:
        """Whether an update adds to the stored list or dict, rather than replacing it."""
        return self.facts.is_object and not self.many

    @property
    def is_mutable(self) -> bool:
        """Whether the value is a list or a dict, which code can change in place."""
        return self.many or self.facts.is_object

    @property
    def openapi_format(self) -> str | None:
        """OpenAPI's `format` for one value, where JSON Schema has none."""
        return self.facts.openapi_format if self.scalar is self else self.scalar.openapi_format

    def is_rounded(self, iso: bool) -> bool:
        """Whether the JSON form may hold less than the value. `iso` is `nefertari.dates = iso`."""
        return self.facts.is_approximate or (self.facts.has_fractions and not iso)

    @cached_property
    def matches_words(self) -> bool:
        """Whether `field=text` searches words on an indexed model. Keys and choices are exact."""
        is_whole = self.primary_key or self.choices or self.scalar._is_matched_whole
        return self.has_words and not is_whole

    @property
    def has_default(self) -> bool:
        """Whether the field was declared with a `default`."""
        return self.options.get("default") is not None

    @property
    def is_generated(self) -> bool:
        """Whether the store supplies a value when a new row has none."""
        if self.options.get("server_default") is not None:
            return True
        numbered = self.primary_key and self.facts.can_be_generated
        return numbered and self.options.get("autoincrement") is not False

    @property
    def largest_chosen_key(self) -> int | None:
        """For a key that the store counts up, the largest that a client may choose.

        Counting goes on from a chosen key, so the type's last value would end all inserts.
        """
        is_counted = self.facts.is_number and self.facts.can_be_generated
        if not (is_counted and self.primary_key and self.is_generated) or self.has_default:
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
        """One non-null value in its Python type. Raises Invalid.

        Takes the Python type, the JSON form, and the JSON form as text. Writes and filters both
        use it, so override it to normalise values: call `super().convert` first, and return the
        same Python type. Converting a result again must not change it.
        """
        return self.scalar.convert(value)

    def parse(self, value: Any) -> Any:
        """The whole value as it is stored: converted and checked. Raises Invalid."""
        if value is None:
            return self.empty()
        value = self.convert(value)
        self.check(value)
        if self.choices or self.primary_key or "validation" in self.options:
            self._check_options(value)
        return value

    def check(self, value: Any) -> None:
        """Raise Invalid for a converted value that may not be stored.

        Only writes are checked, not filters or rows that are already stored. Override it to add
        a rule, and call `super().check`.
        """

    @cached_property
    def _allowed(self) -> list[Any]:
        return [self.convert(choice) for choice in self.choices]

    def _check_options(self, value: Any) -> None:
        if self.choices and value not in self._allowed:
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
        """The JSON Schema of the JSON form, null aside.

        The OpenAPI document, the explorer's forms and the importer follow it. Override it to add
        keywords to `super().json_schema(iso)`.
        """
        scalar = self.scalar
        schema = dict(self._json_type) if scalar is self else scalar.json_schema(iso)
        if self.choices:
            schema["enum"] = [self.to_json(self.convert(choice), iso) for choice in self.choices]
        return schema


class TypedField(Field, Generic[T, R]):
    """A field as type checkers see it: an attribute of type T, optional unless R is True.

    An engine replaces each field with its ORM's own attribute, so none of this runs.
    """

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[FieldOptions[R]]) -> None: ...

        @overload
        def __get__(self, instance: None, owner: Any, /) -> Any: ...
        @overload
        def __get__(self: "TypedField[T, Literal[True]]", instance: object, owner: Any, /) -> T: ...
        @overload
        def __get__(self, instance: object, owner: Any, /) -> T | None: ...
        def __get__(self, instance: Any, owner: Any, /) -> Any: ...

        @overload
        def __set__(self: "TypedField[T, bool]", instance: object, value: T | None, /) -> None: ...
        @overload
        def __set__(
            self: "TypedField[T, Literal[False]]", instance: object, value: T | None, /
        ) -> None: ...
        @overload
        def __set__(self, instance: object, value: T, /) -> None: ...
        def __set__(self, instance: Any, value: Any, /) -> None: ...

    else:

        def __class_getitem__(cls, arguments):
            # An ORM would try to resolve the names in an annotation, such as a later model's.
            return cls


class NonNullField(TypedField[T, Literal[True]]):
    """A field that reads as T whatever its options, as type checkers see it."""

    if TYPE_CHECKING:

        def __init__(self, **options: Any) -> None: ...

        @overload
        def __get__(self, instance: None, owner: Any, /) -> Any: ...
        @overload
        def __get__(self, instance: object, owner: Any, /) -> T: ...
        def __get__(self, instance: Any, owner: Any, /) -> Any: ...

        def __set__(self, instance: object, value: T, /) -> None: ...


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
