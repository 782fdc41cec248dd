"""Which field a name in a query stands for."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeAlias

from nefertari.fields import Relationship
from nefertari.query._dicts import MAX_KEY_PARTS, DictValues
from nefertari.query._limits import OverLimit
from nefertari.query._operators import OPERATORS
from nefertari.schema import Path, per_schema

if TYPE_CHECKING:
    from nefertari.schema import Schema

#: Whether the caller may use a field.
Permit: TypeAlias = Callable[[Path], bool]

PRESENCE = ("_exists_", "_missing_")
SUFFIXES = frozenset(OPERATORS)
#: The most relationships that one filter passes through, unless they are all embedded.
MAX_JOINS = 5


def find_path(schema: "Schema", name: str) -> Path | None:
    if path := schema.paths.get(name):
        return path
    return schema.paths.get(schema.pk.name if name == "_pk" else schema.aliases.get(name, name))


def filter_path(schema: "Schema", name: str) -> Path | None:
    """`find_path`, for a filter, which also reaches through any relationship and into dicts."""
    if (path := find_path(schema, name)) or "." not in name:
        return path
    through: list[Relationship] = []
    target, prefix = schema, ""
    first, dot, rest = name.partition(".")
    while dot and (step := target.relationships.get(first)):
        through.append(step)
        target, prefix = step.target, f"{prefix}{first}."
        first, dot, rest = rest.partition(".")
    if (end := find_path(target, first)) is None:
        return None
    if not dot:
        name = prefix + end.name
        return schema.paths.get(name) or Path(name, end.field, tuple(through), is_joined=True)
    if not end.field.is_filtered_by_key:
        return None
    return Path(name, DictValues().bind(target, end.name), tuple(through), is_joined=True, key=rest)


def check_depth(path: Path) -> None:
    """Raise OverLimit if a filter cannot reach this far. Ask only of a path that may be named."""
    if path.is_joined and len(path.through) > MAX_JOINS:
        raise OverLimit(f"may go at most {MAX_JOINS} relationships deep")
    if path.key and path.key.count(".") >= MAX_KEY_PARTS:
        raise OverLimit(f"may go at most {MAX_KEY_PARTS} keys deep")


def is_readable(path: Path, may_read: Permit | None) -> bool:
    """Whether a client may know that the field exists."""
    if path.is_joined and not all(step.name in step.schema.shown for step in path.through):
        return False
    return path.field.name in path.field.schema.shown and (may_read is None or may_read(path))


@per_schema
def _unreadable_names(schema: "Schema", may_read: Permit | None) -> frozenset[str]:
    """Every spelling of those fields. It is kept for each `may_read`, so pass a lasting one."""
    paths = {name: find_path(schema, name) for name in (*schema.paths, *schema.aliases, "_pk")}
    return frozenset(
        name for name, path in paths.items() if path and not is_readable(path, may_read)
    )


def names_unreadable(schema: "Schema", names: Iterable[str], may_read: Permit | None) -> bool:
    """Whether one of the names is of a field that a client may not know of."""
    closed = _unreadable_names(schema, may_read)
    return any(
        name in closed
        or ("." in name and (path := filter_path(schema, name)) and not is_readable(path, may_read))
        for name in names
    )


@per_schema
def worded_paths(schema: "Schema") -> list[Path]:
    """The fields in which `q` and `_search` look, before privacy."""
    return [
        path for path in schema.paths.values() if path.field.has_words and is_readable(path, None)
    ]
