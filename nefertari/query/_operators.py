"""The filter operators (`field__suffix=value`), each declared once in `OPERATORS`."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from nefertari.fields import BooleanField, Field, Reference
from nefertari.fields._base import Invalid
from nefertari.query._dates import DateParser
from nefertari.query._limits import Limits
from nefertari.query._nodes import NOTHING, Condition, Contains, Exists, StartsWith, all_of, any_of
from nefertari.query._places import near, within
from nefertari.query._values import between, comma_list, convert, either, equals, negate, repeats

if TYPE_CHECKING:
    from nefertari.schema import Path, Schema

_BOOLEAN = BooleanField()


def _any_field(field: Field) -> bool:
    return field.is_queryable


def _is_text(field: Field) -> bool:
    return field.facts.is_text


def _is_point(field: Field) -> bool:
    return field.is_point


def _is_text_or_list(field: Field) -> bool:
    return _is_text(field) or (field.many and field.is_queryable)


def _is_list(field: Field) -> bool:
    return field.many and field.is_queryable


def _has_many_values(field: Field) -> bool:
    return field.is_queryable and not field.facts.is_boolean


def _is_free_value(field: Field) -> bool:
    """Whether the field holds one value that is neither a link nor a choice."""
    is_listed = field.many or field.choices or isinstance(field, Reference)
    return _has_many_values(field) and not is_listed


def _is_free_text(field: Field) -> bool:
    return _is_free_value(field) and _is_text(field)


def _is_quantity(field: Field) -> bool:
    return _is_free_value(field) and not _is_text(field)


class Operator(NamedTuple):
    """One filter suffix."""

    #: Completes "The field ...", for the API's description.
    description: str
    #: Makes the condition for one value. Raises Invalid.
    test: Callable[["Path", Any], Condition]
    #: Joins the conditions of several values. There may be none.
    combine: Callable[[list[Condition]], Condition] = either
    #: Whether rows pass when the combined condition does not hold.
    negated: bool = False
    #: Whether a URL gives the values as a comma list.
    takes_list: bool = False
    #: Whether the value is part of a text, and so held to `search.max_contains_length`.
    takes_substring: bool = False
    #: The fields on which it works. On others it is an error.
    accepts: Callable[[Field], bool] = _any_field
    #: Of those, the fields for which OpenAPI lists it. Every pair would swamp a generated client.
    suits: Callable[[Field], bool] = _any_field

    def values(self, path: "Path", given: Any) -> list[Any]:
        """The values of a URL parameter. Repeats of text are whole, so they can hold commas."""
        if not self.takes_list or (not isinstance(given, str) and _is_text(path.field)):
            return repeats(given)
        return [
            item
            for value in repeats(given)
            for item in (comma_list(value) if isinstance(value, str) else [value])
        ]

    def join(self, conditions: list[Condition]) -> Condition:
        combined = self.combine(conditions)
        return negate(combined) if self.negated else combined


def _equal(path: "Path", value: Any) -> Condition:
    return equals(path, [value])


def _equal_boolean(path: "Path", value: Any) -> Condition:
    return equals(path, [_BOOLEAN.convert(value)])


def _every(conditions: list[Condition]) -> Condition:
    return all_of(conditions) if conditions else NOTHING


def _not_null(value: Any) -> Any:
    if value is None:
        raise Invalid("cannot be compared with null")
    return value


def _above(path: "Path", value: Any, inclusive: bool) -> Condition:
    return between(path, _not_null(value), None, include_lower=inclusive)


def _below(path: "Path", value: Any, inclusive: bool) -> Condition:
    return between(path, None, _not_null(value), include_upper=inclusive)


def _substring(path: "Path", value: Any, node: type[Contains | StartsWith]) -> Condition:
    _not_null(value)
    if not _is_text(path.field):  # a list contains its items
        return equals(path, [value])
    text = convert(path, value)
    return node(path.name, text) if text else Exists(path.name)


def _comparison(description: str, test: Callable[..., Condition], inclusive: bool) -> Operator:
    return Operator(description, partial(test, inclusive=inclusive), any_of, suits=_is_quantity)


#: By suffix. A filter without a suffix is `exact`, unless an index searches the field's words.
OPERATORS: Mapping[str, Operator] = {
    "exact": Operator(
        "is this whole value",
        _equal,
        suits=lambda field: field.matches_words and field.schema.is_indexed,
    ),
    "ne": Operator("is not this value, or is null", _equal, negated=True),
    "in": Operator("is one of these", _equal, takes_list=True, suits=_has_many_values),
    "nin": Operator(
        "is none of these", _equal, negated=True, takes_list=True, suits=_has_many_values
    ),
    "all": Operator("has all of these", _equal, _every, takes_list=True, suits=_is_list),
    "bool": Operator("equals this, read as a boolean", _equal_boolean, suits=lambda field: False),
    "gt": _comparison("is above this", _above, inclusive=False),
    "gte": _comparison("is at least this", _above, inclusive=True),
    "lt": _comparison("is below this", _below, inclusive=False),
    "lte": _comparison("is at most this", _below, inclusive=True),
    "startswith": Operator(
        "starts with this text",
        partial(_substring, node=StartsWith),
        takes_substring=True,
        accepts=_is_text,
        suits=_is_free_text,
    ),
    "contains": Operator(
        "contains this text",
        partial(_substring, node=Contains),
        takes_substring=True,
        accepts=_is_text_or_list,
        suits=_is_free_text,
    ),
    "near": Operator(
        "is near `lat,lon[,radius]`, as in `48.85,2.35,25km`, which adds `_distance`",
        near,
        accepts=_is_point,
        suits=_is_point,
    ),
    "within": Operator(
        "is in the box `south,west,north,east`", within, accepts=_is_point, suits=_is_point
    ),
}


def split_suffix(schema: "Schema", name: str) -> tuple[str, str]:
    """A filter's field name, and its suffix or ""."""
    stem, _, suffix = name.rpartition("__")
    if stem and suffix in OPERATORS and name not in schema.paths:
        return stem, suffix
    return name, ""


def operator_for(path: "Path", suffix: str) -> Operator:
    """The operator of a suffix, which may be "". Raises Invalid if the field does not take it."""
    operator = OPERATORS[suffix or "exact"]
    if not operator.accepts(path.field):
        if path.field.is_point:
            raise Invalid("a point takes only __near and __within")
        if operator.accepts is _is_point:
            raise Invalid(f"__{suffix} needs a point")
        needed = "a text field" if path.field.is_queryable else "a field that can be compared"
        raise Invalid(f"__{suffix or 'exact'} needs {needed}")
    return operator


def url_filter(
    path: "Path", suffix: str, values: list[Any], limits: Limits, dates: DateParser
) -> Condition:
    """The filter `field__suffix=` with what `Operator.values` read. Raises Invalid, OverLimit."""
    operator = operator_for(path, suffix)
    if operator.takes_substring and _is_text(path.field):
        for value in values:
            limits.contains_length.check(len(str(value)))
    return operator.join([operator.test(path, dates.parse(path.field, value)) for value in values])


def code_filter(schema: "Schema", key: str, given: Any) -> Condition:
    """The filter `{key: given}` as code writes it in a row rule, where `key` may have a suffix.

    `given` is a Python value, or an iterable of them, and a document stands for its key. No text
    is syntax or a comma list. A value of the wrong type is no row's value, and so is None: an
    anonymous caller's id must not own every row without an owner. After `__ne` and `__nin`, None
    does leave out the rows with null. Raises LookupError for an unknown field or an unfit suffix.
    """
    name, suffix = split_suffix(schema, key)
    path = schema.paths.get(schema.pk.name if name == "_pk" else schema.aliases.get(name, name))
    if path is None or path.through:
        raise LookupError(f"{schema.name} has no field {name!r}")
    if name in schema.counts:
        raise LookupError(f"{schema.name}.{name} depends on rules, so no rule can depend on it")
    if path.field.is_point and suffix == "ne" and given is None:
        return Exists(path.name)
    try:
        operator = operator_for(path, suffix)
    except Invalid as error:
        raise LookupError(f"{schema.name}.{name}: {error}") from None
    conditions = []
    for value in given if _is_several(given) else [given]:
        condition: Condition = NOTHING
        if hasattr(type(value), "__schema__") and not isinstance(path.field, Reference):
            value = getattr(value, value.__schema__.pk.name)
        if value is not None or operator.negated:
            with suppress(Invalid):
                condition = operator.test(path, value)
        conditions.append(condition)
    return operator.join(conditions)


def _is_several(given: Any) -> bool:
    """A list, a query set or a generator. MongoEngine's documents can be iterated too."""
    if isinstance(given, (str, bytes, Mapping)) or hasattr(type(given), "__schema__"):
        return False
    return isinstance(given, Iterable)
