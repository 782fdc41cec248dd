"""Which field a name in a query stands for."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from nefertari.query._operators import OPERATORS
from nefertari.schema import per_schema

if TYPE_CHECKING:
    from nefertari.schema import Path, Schema

#: Whether the caller may use a field.
Permit: TypeAlias = Callable[["Path"], bool]

PRESENCE = ("_exists_", "_missing_")
SUFFIXES = frozenset(OPERATORS)


def find_path(schema: "Schema", name: str) -> "Path | None":
    if path := schema.paths.get(name):
        return path
    return schema.paths.get(schema.pk.name if name == "_pk" else schema.aliases.get(name, name))


def is_readable(path: "Path", may_read: Permit | None) -> bool:
    """Whether a client may know that the field exists."""
    return path.field.name in path.field.schema.shown and (may_read is None or may_read(path))


@per_schema
def unreadable_names(schema: "Schema", may_read: Permit | None) -> frozenset[str]:
    """Every spelling of those fields. It is kept for each `may_read`, so pass a lasting one."""
    paths = {name: find_path(schema, name) for name in (*schema.paths, *schema.aliases, "_pk")}
    return frozenset(
        name for name, path in paths.items() if path and not is_readable(path, may_read)
    )


@per_schema
def worded_paths(schema: "Schema") -> list["Path"]:
    """The fields in which `q` and `_search` look, before privacy."""
    return [
        path for path in schema.paths.values() if path.field.has_words and is_readable(path, None)
    ]
