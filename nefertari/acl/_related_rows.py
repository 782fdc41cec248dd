"""Hides the related rows that a caller may not read, in output and in queries."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from nefertari.acl._row_filters import RowFilters
from nefertari.backend._serialization import SerializedRow, members
from nefertari.errors import Problem, forbidden
from nefertari.fields import Invalid, Reference
from nefertari.query import (
    EVERYTHING,
    Condition,
    Exists,
    In,
    Leaf,
    Query,
    Sort,
    WordCondition,
    all_of,
)
from nefertari.query._nodes import Search, SearchField
from nefertari.schema import Path, Schema


def ruled_steps(rules: RowFilters, path: Path) -> list[tuple[str, Reference]]:
    """The references along a path whose targets have a row rule, each with its own path name."""
    steps = [*path.through, path.field]
    return [
        (".".join(earlier.name for earlier in steps[: position + 1]), step)
        for position, step in enumerate(steps)
        if isinstance(step, Reference) and rules.may_hide_match(step)
    ]


def refuse(name: str, use: str) -> Exception:
    reason = "leads to rows that you may read only in part"
    message = f"Not enough permissions to {use} on fields: {name}"
    return forbidden(message, [Problem("querystring", name, reason)])


def check_sort(rules: RowFilters, schema: Schema, sort: Iterable[Sort]) -> None:
    """Raise a 403 if the order would depend on related rows that the caller may not read."""
    for key in sort:
        if ruled_steps(rules, schema.paths[key.field]):
            raise refuse(key.field, "sort")


def confine(rules: RowFilters, schema: Schema, leaf: Leaf) -> Condition:
    """The same condition, met only through related rows that the caller may read."""
    if isinstance(leaf, Search):
        return replace(leaf, fields=tuple(_confined_fields(rules, schema, leaf.fields)))
    path = schema.paths[leaf.field]
    ruled = ruled_steps(rules, path)
    if not ruled:
        return leaf
    name, reference = ruled[0]
    if not path.through:
        column = reference.target_field.name
        where = EVERYTHING if isinstance(leaf, Exists) else replace(leaf, field=column)
        return In(name, tuple(rules.visible_values(reference, where)))
    if len(path.through) == len(ruled) == 1 and reference is path.through[0]:
        inner = replace(leaf, field=path.field.name)
        if not isinstance(leaf, WordCondition):
            return In(name, tuple(rules.visible_values(reference, inner)))
        if reference.target.is_indexed:
            matches = rules.app.search.keys(reference.target, Query(inner))
            chosen = In(reference.target.pk.name, tuple(matches))
            return In(name, tuple(rules.visible_values(reference, chosen)))
    if path.many:
        # The index does not record which of several embedded rows holds a value.
        raise refuse(leaf.field, "filter")
    return all_of(
        [leaf, *(In(name, tuple(rules.visible_values(step, EVERYTHING))) for name, step in ruled)]
    )


def _confined_fields(
    rules: RowFilters, schema: Schema, fields: Iterable[SearchField]
) -> Iterator[SearchField]:
    """A search looks into rows that have a rule only when asked to, and only into visible ones."""
    for field in fields:
        path = schema.paths[field.name]
        if not (ruled := ruled_steps(rules, path)):
            yield field
        elif field.is_named:
            if path.many:
                raise refuse(field.name, "search")
            links = (
                In(name, tuple(rules.visible_values(step, EVERYTHING))) for name, step in ruled
            )
            yield field._replace(within=all_of(links))


def visible_keys(rules: RowFilters, path: Path) -> frozenset[Any] | None:
    """The values that an aggregation or a facet may list, or None for any."""
    if not (ruled := ruled_steps(rules, path)):
        return None
    if path.through:
        raise refuse(path.name, "aggregate")
    return frozenset(rules.visible_values(ruled[0][1], EVERYTHING))


def mask(rules: RowFilters, field: Reference, rows: Iterable[SerializedRow]) -> None:
    """Remove from one field of these rows the rows that the caller may not read."""
    holders = [
        (row, linked(field, held)) for row in rows if (held := row.get(field.name)) is not None
    ]
    values = tuple({value for _, links in holders for value, _ in links})
    among = In(field.target_field.name, values)
    visible = set(rules.visible_values(field, among)) if values else ()
    for row, links in holders:
        kept = [member for value, member in links if value in visible]
        row[field.name] = kept if field.many else next(iter(kept), None)


def linked(field: Reference, held: Any) -> list[tuple[Any, Any]]:
    """Each member of a row's link, after the value that the field stores for it."""
    try:
        return [(_value_of(field, member), member) for member in members(field, held)]
    except (Invalid, KeyError, TypeError):  # a client's own dict may have a model's `_type`
        return []


def _value_of(field: Reference, member: Any) -> Any:
    member = getattr(member, "_data", member)
    return field.convert(member["_pk"] if isinstance(member, dict) else member)
