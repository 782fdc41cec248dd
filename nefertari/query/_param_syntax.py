"""How URL parameters are spelt, whatever they ask for."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import nefertari
from nefertari.errors import Problem, bad_request
from nefertari.fields._base import Invalid, shown
from nefertari.query._dates import UTC, time_zone
from nefertari.query._names import PRESENCE
from nefertari.query._operators import split_suffix
from nefertari.query._values import comma_list, repeats

if TYPE_CHECKING:
    from nefertari.schema import Schema

#: What `_fields` may list beside a model's own.
METADATA = frozenset({"_pk", "_type", "_self", "_score", "_highlight"})
#: Beyond any collection, and within every back end's integers.
FARTHEST = 2**31 - 1

_NAME_LISTS = ("_sort", "_fields", "_search_fields", "_facets", *PRESENCE)
_BOOSTED_NAME = re.compile(r"(.*?)(?:\^(\d{1,6}(?:\.\d{1,6})?))?", re.ASCII | re.DOTALL)


def problem(name: str, description: object) -> Problem:
    printable = name if name.isprintable() and len(name) <= 100 else shown(name)
    return Problem("querystring", printable, str(description))


def unknown(schema: "Schema", name: str) -> str:
    return f"{shown(name)} is not a field of {schema.name}"


def is_filter(name: str, schema: "Schema | None" = None) -> bool:
    if name in nefertari.RESERVED_PARAMS:
        return name == "_search_mode" and schema is not None and name in schema.fields
    return name.partition(".")[0] not in ("_aggs", "_aggregations")


def is_dropped(name: str, given: Any) -> bool:
    """0.7's ways to say "no filter". With a suffix, `_all` is a value like any other."""
    if "__" in name:
        return name.startswith("__")
    return isinstance(given, str) and given == "_all"


def has_filters(params: Mapping[str, Any]) -> bool:
    """Whether any parameter is a filter or `q`."""
    return any(is_filter(name) and not is_dropped(name, params[name]) for name in params)


def unsigned(item: str) -> str:
    return item[1:] if item[0] in "+-" else item


def split_boost(item: str) -> tuple[str, str | None]:
    found = _BOOSTED_NAME.fullmatch(item)
    return (found[1], found[2]) if found else (item, None)


def field_names(schema: "Schema", params: Mapping[str, Any]) -> Iterator[str]:
    """Every name by which the parameters may mean a field, search text aside."""
    for name, given in params.items():
        if name in _NAME_LISTS:
            if name in PRESENCE and is_dropped(name, given):
                continue
            for item in comma_list(given):
                field_name = split_boost(unsigned(item))[0]
                if name not in ("_fields", "_facets") or field_name not in METADATA:
                    yield field_name
        elif is_filter(name, schema) and not is_dropped(name, given):
            yield split_suffix(schema, name)[0]


def single(given: Any) -> Any:
    values = repeats(given)
    if len(values) != 1:
        raise Invalid("may be given only once")
    return values[0]


def whole_number(given: Any) -> int:
    value = single(given)
    digits = str(value).strip()
    if not (digits.isascii() and digits.isdigit()):
        raise Invalid(f"{shown(value)} is not a whole number of zero or more")
    return min(int(digits.lstrip("0")[:11] or 0), FARTHEST)


def requested_zone(params: Mapping[str, Any]) -> dt.tzinfo:
    """The zone that `_time_zone` names, or UTC. Raises a 400."""
    if (given := params.get("_time_zone")) is None:
        return UTC
    try:
        return time_zone(single(given))
    except Invalid as error:
        raise bad_request([problem("_time_zone", error)]) from None
