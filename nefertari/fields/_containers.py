"""Choices, lists, dicts and pickles."""

import datetime as dt
import math
import pickle
from collections.abc import Iterable
from decimal import Decimal
from typing import TYPE_CHECKING, Any, overload

from pyramid.exceptions import ConfigurationError
from typing_extensions import Self, TypeVar, Unpack

from nefertari._core import json_codec
from nefertari.fields import _unpickling
from nefertari.fields._base import Field, Invalid, NonNullField, T, TypedField, shown
from nefertari.fields._kinds import Kind
from nefertari.fields._numbers import BigIntegerField, DecimalField, FloatField
from nefertari.fields._options import ChoiceOptions, FieldOptions, ListOptions, PickleOptions, R
from nefertari.fields._temporal import DateField, DateTimeField
from nefertari.fields._text import BooleanField, StringField, check_text

Item = TypeVar("Item", default=str)

_MAX_DEPTH = 90  # MongoDB stores 100 levels, and a row and its embedding add a few

_CHOICE_TYPES: tuple[tuple[type, type[Field]], ...] = (
    (bool, BooleanField),
    (int, BigIntegerField),
    (float, FloatField),
    (Decimal, DecimalField),
    (dt.datetime, DateTimeField),
    (dt.date, DateField),
)


def _json_data(value: Any, depth: int = 0, iso: bool = True) -> Any:
    """A deep copy made of JSON values that every store keeps exactly."""
    if depth > _MAX_DEPTH:
        raise Invalid(f"is nested more than {_MAX_DEPTH} levels deep")
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return check_text(value)
    if isinstance(value, int):
        if not -(2**63) <= value < 2**63:
            raise Invalid("holds an integer that does not fit in 64 bits")
        return int(value)
    if isinstance(value, float):
        if not math.isfinite(value):
            raise Invalid("holds a number outside the range of a float")
        return float(value)
    if isinstance(value, dict):
        return {
            check_text(str(key)): _json_data(item, depth + 1, iso) for key, item in value.items()
        }
    if isinstance(value, list):
        return [_json_data(item, depth + 1, iso) for item in value]
    return _json_data(json_codec.plain(value, iso), depth + 1, iso)


class ChoiceField(TypedField[T, R]):
    """One of `choices`, in the type of the first. A choice may be a (value, label) pair."""

    _options_type = ChoiceOptions

    @overload
    def __init__(
        self, *, choices: Iterable[tuple[T, Any]], **options: Unpack[ChoiceOptions[R]]
    ) -> None: ...
    @overload
    def __init__(self, *, choices: Iterable[T], **options: Unpack[ChoiceOptions[R]]) -> None: ...
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        if not self.choices:
            raise ConfigurationError("ChoiceField needs choices=[...]")
        first = self.choices[0]
        matching = (field for kind, field in _CHOICE_TYPES if isinstance(first, kind))
        self._scalar = next(matching, StringField)()
        self.is_json_native = self._scalar.is_json_native

    @property
    def scalar(self) -> Field:
        return self._scalar


class ListField(NonNullField[list[Item]]):
    """A list of `item_type` (a field class or instance; StringField if left out). Never None.

    `choices` and `validation` apply to each item. A list of text takes `weight`, `language` and
    `html`.
    """

    many = True
    merges = True
    _options_type = ListOptions
    _other_options = Field._other_options | {"item_type"}

    def __init__(
        self,
        *,
        item_type: type[TypedField[Item, Any]] | TypedField[Item, Any] | None = None,
        **options: Unpack[ListOptions],
    ) -> None:
        super().__init__(**options)
        if item_type is not None:
            self.options["item_type"] = item_type
        given = item_type or StringField
        #: The field that checks each item.
        self.item: Field = given if isinstance(given, Field) else self._make(given)
        if self.item.many:
            raise ConfigurationError("A ListField cannot hold lists: use item_type=DictField")
        if getattr(self.item, "_kind", None) is Kind.FILE:
            raise ConfigurationError("A ListField cannot hold files: give each a related row")

    def _make(self, item_type: type[Field]) -> Field:
        return item_type(choices=self.choices) if self.choices else item_type()

    def bind(self, schema: Any, name: str) -> Self:
        bound = super().bind(schema, name)
        bound.item = self.item.bind(schema, name)
        bound.choices = self.choices or self.item.choices
        return bound

    @property
    def scalar(self) -> Field:
        return self.item.scalar

    @property
    def text_options(self) -> dict[str, Any]:
        return {**self.item.text_options, **super().text_options}

    def empty(self) -> list[Any]:
        return []

    def parse(self, value: Any) -> list[Any]:
        if value is None or value == "":
            return []
        if isinstance(value, dict):
            raise Invalid(f"{shown(value)} is not a list")
        items = value if isinstance(value, list | tuple | set) else [value]
        if any(item is None for item in items):
            raise Invalid("a list may not hold null")
        parsed = [self.item.parse(item) for item in items]
        for item in parsed if self.choices or self.options.get("validation") else ():
            self._check_options(item)
        self.check(parsed)
        return parsed

    def to_json(self, value: list[Any], iso: bool) -> list[Any]:
        return [None if item is None else self.item.to_json(item, iso) for item in value]

    def json_schema(self, iso: bool) -> dict[str, Any]:
        items = self.item.json_schema(iso)
        if self.choices:
            items["enum"] = [self.item.to_json(self.convert(one), iso) for one in self.choices]
        return {"type": "array", "items": items}


class DictField(NonNullField[dict[str, Any]]):
    """A JSON object, never None. It is stored and returned, but not searched.

    With `index=True`, filters take its keys, as in `details.colour=red`.
    """

    is_json_native = True
    _kind = Kind.DICT
    _json_type = {"type": "object"}

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[FieldOptions]) -> None: ...

    @property
    def is_filtered_by_key(self) -> bool:
        return bool(self.options.get("index"))

    def empty(self) -> dict[str, Any]:
        return {}

    def convert(self, value: Any) -> dict[str, Any]:
        if value == "":
            return {}
        if not isinstance(value, dict):
            raise Invalid(f"{shown(value)} is not an object")
        data: dict[str, Any] = _json_data(value)
        return data


class PickleField(NonNullField[Any]):
    """Plain data or instances of the app's own classes, stored as a pickle.

    A request's value is JSON and is never unpickled. `pickler` (an object with `dumps` and `loads`)
    allows any other value.
    """

    _kind = Kind.PICKLE
    _options_type = PickleOptions

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[PickleOptions]) -> None: ...

    def convert(self, value: Any) -> Any:
        if _is_json(value):
            return _json_data(value)
        if not self.options.get("pickler"):
            try:
                self._load(self.dumps(value))
            except (pickle.PickleError, TypeError, AttributeError) as error:
                raise Invalid(f"{error}; give the field a pickler= to store it") from None
        return value

    def dumps(self, value: Any) -> bytes:
        """The bytes to store."""
        if isinstance(value, UnreadPickle):
            return bytes(value)
        pickler = self.options.get("pickler") or pickle
        stored: bytes = pickler.dumps(value, self.options.get("protocol", 4))
        return stored

    def loads(self, stored: bytes) -> Any:
        """The stored value, or its bytes untouched if loading them could run code."""
        if pickler := self.options.get("pickler"):
            return pickler.loads(stored)
        try:
            return self._load(stored)
        except Exception:  # a damaged pickle can raise nearly anything
            return UnreadPickle(stored)

    def _load(self, stored: bytes) -> Any:
        model = getattr(getattr(self, "schema", None), "model", None)
        return _unpickling.load(stored, getattr(model, "__module__", ""))

    def to_json(self, value: Any, iso: bool) -> Any:
        try:
            return _json_data(value, iso=iso)
        except Invalid:  # stored by Python code, and beyond JSON
            return ascii(value)


class UnreadPickle(bytes):
    """A stored pickle that was not loaded. Saving it writes the same bytes back."""


def _is_json(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_json(item) for key, item in value.items())
    if isinstance(value, list):
        return all(map(_is_json, value))
    return value is None or isinstance(value, str | int | float)
