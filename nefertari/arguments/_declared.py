"""Arguments: named inputs, each read from a part of the request and checked by a field."""

import datetime as dt
import inspect
from collections.abc import Callable, Collection, Iterator, Sequence
from copy import deepcopy
from decimal import Decimal
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari import RESERVED_PARAMS, fields
from nefertari._http.body import WITH_BODY
from nefertari.arguments._inputs import FileField, FunctionField, is_upload
from nefertari.arguments._sources import SOURCES, as_list, reported
from nefertari.errors import Problem, bad_request
from nefertari.fields import Field, Invalid
from nefertari.fields._base import shown

_FIELD_OF_TYPE: dict[Any, type[Field]] = {
    str: fields.StringField,
    int: fields.BigIntegerField,
    float: fields.FloatField,
    bool: fields.BooleanField,
    dict: fields.DictField,
    list: fields.ListField,
    Decimal: fields.DecimalField,
    dt.date: fields.DateField,
    dt.datetime: fields.DateTimeField,
    dt.time: fields.TimeField,
    dt.timedelta: fields.IntervalField,
}
_MOST_UNKNOWN = 100


def field_for(given: Any) -> Field:
    """The field that a field class, a Python type or a function stands for."""
    if isinstance(given, Field):
        return given
    if not callable(given):
        raise ConfigurationError(f"{given!r} is not a field, a type or a function")
    given = _FIELD_OF_TYPE.get(given, given)
    return given() if isinstance(given, type) and issubclass(given, Field) else FunctionField(given)


def _told_name(given: Any, name: str) -> Any:
    """A function that needs a second argument gets the name, as in Flask-RESTful."""
    if (
        not inspect.isfunction(given)
        or given.__code__.co_argcount - len(given.__defaults__ or ()) != 2
    ):
        return given
    return lambda value: given(value, name)


class Argument:
    """One named input of a service or an action. Its value ends up in `request.validated`.

    Args:
        name: The name in the request.
        type: A field class or instance, a Python type such as `int`, or a function that converts
            the value and raises ValueError to refuse it.
        location: `querystring`, `body`, `form`, `file`, `header`, `cookie` or `path`. Of several,
            the first that has a value wins. By default the body, if the method has one, and then
            the query string.
        required: Whether absence, or JSON null, is an error.
        default: The value when absent, or a function that gives it. It is not checked.
        choices: The values allowed.
        repeated: Whether the value is a list: of a repeated parameter, a JSON list, or a header's
            comma-separated parts.
        dest: The key in `request.validated`, if it is not `name`.
        help: The description in the OpenAPI document.
        message: Replaces the text of any error.
        case_sensitive: False matches a choice in any case, and puts other text in lower case.
        ignore_invalid: Whether a bad value counts as absent.
        store_missing: False leaves an absent argument out of the result.

    Raises:
        ConfigurationError: For an unknown location, or a `type` that cannot be called.
    """

    def __init__(
        self,
        name: str,
        type: Any = str,
        *,
        location: str | Sequence[str] = (),
        required: bool = False,
        default: Any = None,
        choices: Collection[Any] = (),
        repeated: bool = False,
        dest: str | None = None,
        help: str = "",
        message: str | None = None,
        case_sensitive: bool = True,
        ignore_invalid: bool = False,
        store_missing: bool = True,
    ) -> None:
        self.name = name
        self.dest = dest or name
        self.help = help
        self._field = field = field_for(_told_name(type, name))
        self._locations = (location,) if isinstance(location, str) else tuple(location)
        if isinstance(field.item if hasattr(field, "item") else field, FileField):
            self._locations = self._locations or ("file",)
        elif "file" in self._locations and type is str:
            self._field = FileField()
        if unknown := [given for given in self._locations if given not in SOURCES]:
            raise ConfigurationError(
                f"Argument {name!r}: {unknown[0]!r} is not one of {', '.join(SOURCES)}"
            )
        self._required = required or field.required
        self._default = field.options.get("default") if default is None else default
        is_function = isinstance(field, FunctionField)
        self._choices = [choice if is_function else field.convert(choice) for choice in choices]
        self._repeated = repeated and not field.many
        self._message = message
        self._case_sensitive = case_sensitive
        self._ignore_invalid = ignore_invalid
        self._store_missing = store_missing

    def __repr__(self) -> str:
        return f"<Argument {self.name}>"

    def _places(self, method: str) -> tuple[str, ...]:
        usual = ("body", "querystring") if method in WITH_BODY else ("querystring",)
        return self._locations or usual

    def _read(self, request: Any, values: dict[str, Any]) -> Problem | None:
        places = self._places(request.method)
        for place in places:
            if (given := SOURCES[place](request).get(self.name)) is None:
                continue
            try:
                value = self._parse(given, place)
            except Invalid as error:
                if not self._ignore_invalid:
                    return self._problem(place, error.args[0])
            else:
                if value != [] or not self._required:
                    values[self.dest] = value
                    return None
        if self._required:
            return self._problem(places[0], "is required")
        if self._store_missing:
            values[self.dest] = self._missing_value()
        return None

    def _problem(self, place: str, description: str) -> Problem:
        return Problem(reported(place), self.name, self._message or description)

    def _missing_value(self) -> Any:
        if self._default is None:
            return [] if self._repeated or self._field.many else None
        return self._default() if callable(self._default) else deepcopy(self._default)

    def _parse(self, given: Any, place: str) -> Any:
        if self._field.many:
            return [*map(self._chosen, self._field.parse(as_list(given, place)))]
        if self._repeated:
            return [*map(self._parse_one, as_list(given, place))]
        if isinstance(given, list) and place != "body":
            raise Invalid("may be given only once")
        return self._parse_one(given)

    def _parse_one(self, given: Any) -> Any:
        if given is None:
            raise Invalid("a list may not hold null")
        if is_upload(given) and not isinstance(self._field, FileField):
            raise Invalid("may not be a file")
        if isinstance(given, str) and not self._case_sensitive:
            listed = [c for c in (*self._choices, *self._field.choices) if isinstance(c, str)]
            folded = given.casefold()
            given = next((c for c in listed if c.casefold() == folded), given.lower())
        return self._chosen(self._field.parse(given))

    def _chosen(self, value: Any) -> Any:
        if self._choices and value not in self._choices:
            raise Invalid(f"{shown(value)} is not one of: {', '.join(map(str, self._choices))}")
        return value

    def _json_schema(self, iso: bool) -> dict[str, Any]:
        field = getattr(self._field, "item", self._field)
        schema = field.json_schema(iso)
        if self._choices and self._case_sensitive and not isinstance(field, FunctionField):
            schema["enum"] = [field.to_json(choice, iso) for choice in self._choices]
        if self._repeated or self._field.many:
            schema = {"type": "array", "items": schema}
        if isinstance(self._default, str | int | float):
            schema["default"] = self._default
        return {**schema, "description": self.help} if self.help else schema


class Arguments:
    """A set of arguments, for `arguments=` of an endpoint or for `parse` in any Pyramid view.

    With `strict`, any other name in the query string or the body is an error, reserved parameters
    such as `_format` aside.
    """

    def __init__(self, *arguments: Argument, strict: bool = False) -> None:
        for argument in arguments:
            if not isinstance(argument, Argument):
                raise ConfigurationError(f"{argument!r} is not an Argument")
        self._by_name = {argument.name: argument for argument in arguments}
        self.strict = strict

    def __iter__(self) -> Iterator[Argument]:
        return iter(self._by_name.values())

    def extend(self, *arguments: Argument, strict: bool | None = None) -> "Arguments":
        """A copy with these too. Each replaces one of the same name."""
        return Arguments(*self, *arguments, strict=self.strict if strict is None else strict)

    def without(self, *names: str) -> "Arguments":
        """A copy that lacks these. Raises ConfigurationError for a name that it does not have."""
        if unknown := [name for name in names if name not in self._by_name]:
            raise ConfigurationError(f"There is no argument {unknown[0]!r} to leave out")
        return Arguments(*(kept for kept in self if kept.name not in names), strict=self.strict)

    def parse(self, request: Any) -> dict[str, Any]:
        """The values by `dest`. Raises a 400 that lists every problem."""
        values, problems = self._read(request, lambda location, name: False)
        if problems:
            raise bad_request(problems)
        return values

    def _read(
        self, request: Any, is_known: Callable[[str, str], bool]
    ) -> tuple[dict[str, Any], list[Problem]]:
        values: dict[str, Any] = {}
        problems = [problem for argument in self if (problem := argument._read(request, values))]
        for location in ("querystring", "body") if self.strict else ():
            taken = {*self._names_in(location, request.method), *RESERVED_PARAMS}
            problems += [
                Problem(location, name, "is not an argument of this endpoint")
                for name in SOURCES[location](request)
                if name not in taken and not is_known(location, name)
            ][:_MOST_UNKNOWN]
        return values, problems

    def _names_in(self, location: str, method: str) -> set[str]:
        return {each.name for each in self if location in map(reported, each._places(method))}
