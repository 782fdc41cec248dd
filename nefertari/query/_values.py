"""Conditions on whole values, which a database can answer as well as an index."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from nefertari.fields import BooleanField, Kind, Reference
from nefertari.fields._base import Invalid
from nefertari.query._limits import Limits
from nefertari.query._nodes import (
    NOTHING,
    Condition,
    Contains,
    Exists,
    In,
    Not,
    Range,
    StartsWith,
    all_of,
    any_of,
)

if TYPE_CHECKING:
    from nefertari.schema import Path

_BOOLEAN = BooleanField()
_SEVERAL = (list, tuple, set, frozenset)


def convert(path: "Path", value: Any) -> Any:
    """One value in the field's type. A document stands for its key. Raises Invalid."""
    field = path.field
    if isinstance(field, Reference) and isinstance(value, field.target.model):
        value = getattr(value, field.target_field.name)
    elif type(value) is int and field.kind is Kind.TEXT:
        value = str(value)
    return field.convert(value)


def equals(path: "Path", values: Iterable[Any]) -> Condition:
    """The field has one of the values, where None stands for null."""
    return either(
        Not(Exists(path.name)) if value is None else In(path.name, (convert(path, value),))
        for value in values
    )


def either(conditions: Iterable[Condition]) -> Condition:
    """`any_of`, with the values of each field gathered into one clause."""
    values: dict[str, list[Any]] = {}
    others: list[Condition] = []
    for condition in conditions:
        if isinstance(condition, In):
            values.setdefault(condition.field, []).extend(condition.values)
        else:
            others.append(condition)
    gathered = [In(name, tuple(dict.fromkeys(found))) for name, found in values.items()]
    return any_of([*gathered, *others])


def between(
    path: "Path", lower: Any, upper: Any, include_lower: bool = True, include_upper: bool = True
) -> Condition:
    """A range whose open ends are None."""
    if lower is None and upper is None:
        return Exists(path.name)
    lower, upper = (None if bound is None else convert(path, bound) for bound in (lower, upper))
    if path.field.kind is not Kind.BOOLEAN:
        return Range(path.name, lower, upper, include_lower, include_upper)
    # Not every back end orders booleans.
    inside = (
        value
        for value in (False, True)
        if (lower is None or value > lower or (include_lower and value == lower))
        and (upper is None or value < upper or (include_upper and value == upper))
    )
    return equals(path, inside)


def with_suffix(path: "Path", suffix: str, given: Any, limits: Limits) -> Condition:
    """The filter `field__suffix=given`, where `given` is one value or a list of repeats."""
    values = listed(path, given) if suffix in ("in", "nin", "all") else repeats(given)
    if suffix in ("", "exact", "in"):
        return equals(path, values)
    if suffix in ("ne", "nin"):
        return negate(equals(path, values))
    if suffix == "all":
        return all_of(equals(path, [value]) for value in values) if values else NOTHING
    if suffix == "bool":
        return equals(path, map(_BOOLEAN.convert, values))
    if any(value is None for value in values):
        raise Invalid("cannot be compared with null")
    if suffix in ("gt", "gte"):
        return any_of(between(path, value, None, suffix == "gte") for value in values)
    if suffix in ("lt", "lte"):
        return any_of(between(path, None, value, True, suffix == "lte") for value in values)
    return either(_part_of_value(path, suffix, value, limits) for value in values)


def _part_of_value(path: "Path", suffix: str, value: Any, limits: Limits) -> Condition:
    if path.field.kind is not Kind.TEXT:
        if suffix == "contains" and path.field.many:
            return equals(path, [value])
        raise Invalid(f"__{suffix} needs a text field")
    if not (text := convert(path, value)):
        return Exists(path.name)
    limits.contains_length.check(len(text))
    return Contains(path.name, text) if suffix == "contains" else StartsWith(path.name, text)


def negate(condition: Condition) -> Condition:
    return condition.part if isinstance(condition, Not) else Not(condition)


def repeats(given: Any) -> list[Any]:
    return list(given) if isinstance(given, _SEVERAL) else [given]


def comma_list(given: Any) -> list[str]:
    """The items of a comma list, or of several."""
    text = given if isinstance(given, str) else ",".join(map(str, repeats(given)))
    return [*filter(None, map(str.strip, text.split(",")))]


def listed(path: "Path", given: Any) -> list[Any]:
    """The values after `__in`. Repeats of text are taken whole, so that they can hold commas."""
    if not isinstance(given, str) and path.field.kind is Kind.TEXT:
        return repeats(given)
    return [
        item
        for value in repeats(given)
        for item in (comma_list(value) if isinstance(value, str) else [value])
    ]
