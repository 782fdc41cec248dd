"""Conditions on whole values, which a database can answer as well as an index."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from nefertari.fields import Reference
from nefertari.query._dates import Period
from nefertari.query._nodes import (
    NOTHING,
    Condition,
    Exists,
    In,
    Not,
    Range,
    any_of,
)

if TYPE_CHECKING:
    from nefertari.schema import Path

_SEVERAL = (list, tuple, set, frozenset)


def convert(path: "Path", value: Any) -> Any:
    """One value in the field's type. A document stands for its key. Raises Invalid."""
    field = path.field
    if isinstance(field, Reference) and isinstance(value, field.target.model):
        value = getattr(value, field.target_field.name)
    elif type(value) is int and field.facts.is_text:
        value = str(value)
    return field.convert(value)


def equals(path: "Path", values: Iterable[Any]) -> Condition:
    """The field has one of the values, where None stands for null and a `Period` for any in it."""
    return either(_equal(path, value) for value in values)


def _equal(path: "Path", value: Any) -> Condition:
    if value is None:
        return Not(Exists(path.name))
    if isinstance(value, Period):
        return between(path, value, value)
    return In(path.name, (convert(path, value),))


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
    """A range whose open ends are None. A `Period` is included or left out as a whole."""
    if isinstance(lower, Period):
        lower, include_lower = lower.start if include_lower else lower.end, True
        if lower is None:
            return NOTHING
    if isinstance(upper, Period):
        upper, include_upper = upper.end if include_upper else upper.start, False
    if lower is None and upper is None:
        return Exists(path.name)
    lower, upper = (None if bound is None else convert(path, bound) for bound in (lower, upper))
    if not path.field.facts.is_boolean:
        return Range(path.name, lower, upper, include_lower, include_upper)
    # Not every back end orders booleans.
    inside = (
        value
        for value in (False, True)
        if (lower is None or value > lower or (include_lower and value == lower))
        and (upper is None or value < upper or (include_upper and value == upper))
    )
    return equals(path, inside)


def negate(condition: Condition) -> Condition:
    return condition.part if isinstance(condition, Not) else Not(condition)


def repeats(given: Any) -> list[Any]:
    return list(given) if isinstance(given, _SEVERAL) else [given]


def comma_list(given: Any) -> list[str]:
    """The items of a comma list, or of several."""
    text = given if isinstance(given, str) else ",".join(map(str, repeats(given)))
    return [*filter(None, map(str.strip, text.split(",")))]
