"""Reads an aggregation's options, which arrive as text from a URL or as values from code."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, TypeVar

from nefertari.errors import Problem
from nefertari.fields import BooleanField, IntegerField
from nefertari.fields._base import Invalid, shown
from nefertari.fields._numbers import exact_number

T = TypeVar("T")

_MAX_DIGITS = 60
_MAX_EXPONENT = 330


class BadOption(Exception):
    """An aggregation's option is invalid. `problem` goes into the 400."""

    def __init__(self, parameter: str, reason: str) -> None:
        self.problem = Problem("querystring", parameter, reason)


class AggregationOptions:
    """The options under one dotted parameter name."""

    def __init__(self, parameter: str, given: Any) -> None:
        if not isinstance(given, Mapping):
            raise BadOption(parameter, "needs options after it, each following a dot")
        self.parameter = parameter
        self.given = given
        self._known: list[str] = []

    def error(self, name: str, reason: str) -> BadOption:
        return BadOption(f"{self.parameter}.{name}", reason)

    def raw(self, name: str) -> Any:
        self._known.append(name)
        return self.given.get(name)

    def get(self, name: str, read: Callable[[Any], T]) -> T | None:
        """`read` raises Invalid."""
        if (value := self.raw(name)) is None:
            return None
        if isinstance(value, list | tuple | Mapping):
            raise self.error(name, "takes one plain value")
        try:
            return read(value)
        except Invalid as error:
            raise self.error(name, str(error)) from None

    def require(self, name: str, read: Callable[[Any], T]) -> T:
        if (value := self.get(name, read)) is None:
            raise self.error(name, "is required")
        return value

    def count(self, name: str, default: int) -> int:
        value = self.get(name, IntegerField().convert)
        if value is not None and value < 0:
            raise self.error(name, "must not be negative")
        return default if value is None else value

    def flag(self, name: str) -> bool:
        return bool(self.get(name, BooleanField().convert))

    def finish(self) -> None:
        """Refuse the options that nothing has read: a script, say, must not be silently ignored."""
        for name in self.given:
            if name not in self._known:
                known = ", ".join(sorted(set(self._known)))
                raise self.error(name, f"is not an option here; these are: {known}")


def number(value: Any) -> Fraction:
    exact = exact_number(value, "a number")
    if abs(exact.adjusted()) > _MAX_EXPONENT or len(exact.as_tuple().digits) > _MAX_DIGITS:
        raise Invalid(f"{shown(value)} is out of range")
    return Fraction(exact)


def numbered(given: Any) -> list[tuple[str, Any]] | None:
    """The items of a list, which a URL spells `name.0`, `name.1`. None for anything else."""
    if isinstance(given, list | tuple):
        return [(str(position), item) for position, item in enumerate(given)]
    if isinstance(given, Mapping) and all(str(name).isdecimal() for name in given):
        return sorted(given.items(), key=lambda item: (len(str(item[0])), str(item[0])))
    return None
