"""Hides the related rows that a caller may not read, in output and in queries."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from nefertari.acl._row_filters import RowFilters
from nefertari.backend._collections import CollectionReader
from nefertari.backend._joins import Joiner
from nefertari.backend._serialization import SerializedRow, members
from nefertari.errors import Problem, forbidden
from nefertari.fields import Invalid, Reference, Relationship
from nefertari.query import (
    EVERYTHING,
    Condition,
    Exists,
    In,
    Leaf,
    Sort,
    WordCondition,
    all_of,
)
from nefertari.query._nodes import Search, SearchField
from nefertari.schema import Key, Path, Schema


def ruled_steps(rules: RowFilters, path: Path) -> list[tuple[str, Reference]]:
    """The references along a path whose targets have a row rule, each with its own path name."""
    steps = [*path.through, path.field]
    return [
        (".".join(earlier.name for earlier in steps[: position + 1]), step)
        for position, step in enumerate(steps)
        if isinstance(step, Reference) and rules.may_hide_match(step)
    ]


def refuse(
    name: str, use: str, reason: str = "leads to rows that you may read only in part"
) -> Exception:
    message = f"Not enough permissions to {use} on fields: {name}"
    return forbidden(message, [Problem("querystring", name, reason)])


def check_sort(rules: RowFilters, schema: Schema, sort: Iterable[Sort]) -> None:
    """Raise a 403 if the order would depend on related rows that the caller may not read."""
    for key in sort:
        if ruled_steps(rules, schema.paths[key.field]):
            raise refuse(key.field, "sort")


class RuledJoiner(Joiner):
    """Resolves a query so that it is met only through related rows that the caller may read.

    `is_exempt` picks the conditions that are the app's own, and hold over all rows.
    """

    def __init__(
        self, rules: RowFilters, schema: Schema, use_index: bool, is_exempt: Callable[[Leaf], bool]
    ) -> None:
        super().__init__(CollectionReader(rules.app, rules.request), schema, use_index)
        self._rules = rules
        self._is_exempt = is_exempt
        self._unruled = Joiner(self.reader, schema, use_index)

    def condition(self, leaf: Leaf) -> Condition:
        rules, schema = self._rules, self.schema
        if self._is_exempt(leaf):
            return self._unruled.condition(leaf)
        if isinstance(leaf, Search):
            return replace(leaf, fields=tuple(_confined_fields(rules, schema, leaf.fields)))
        if self.needs_join(leaf):
            return self.joined(leaf)
        path = schema.paths[leaf.field]
        if not (ruled := ruled_steps(rules, path)):
            return leaf
        if not path.through:
            return self.at_end(path, leaf)
        is_answerable = not isinstance(leaf, WordCondition) or path.field.schema.is_indexed
        is_one_step = len(path.through) == len(ruled) == 1 and ruled[0][1] is path.through[0]
        if is_answerable and (is_one_step or path.many):
            return self.joined(leaf)
        if path.many:
            # The index does not record which of several embedded rows holds a value.
            raise refuse(leaf.field, "filter")
        return all_of([leaf, *_visible_links(rules, ruled)])

    def at_end(self, path: Path, leaf: Leaf) -> Condition:
        field = path.field
        if not isinstance(field, Reference) or not self._rules.has_row_filter(field):
            return leaf
        column = field.target_field.name
        where = EVERYTHING if isinstance(leaf, Exists) else replace(leaf, field=column)
        return In(field.name, tuple(self._rules.visible_values(field, where)))

    def step(self, path: Path, position: int, where: Condition) -> list[Key]:
        rules, link = self._rules, path.through[position]
        where = all_of([where, rules.link_filter(link.target)])
        if self.use_index and not path.is_joined:  # the index's own filters have no limit
            return self.matching(link, where, is_bounded=False)
        is_shown = _is_embedded(self.schema, path.through[: position + 1])
        if is_shown or (verdict := rules.acl_shows(link.target)):
            return super().step(path, position, where)
        if verdict is False:
            raise refuse(path.name, "filter", f"you may not view {link.target.name}")
        # Only what the caller may read counts towards the limit, or a refusal would be a hint.
        found = self.matching(link, where, is_bounded=False)
        return self.spend(rules.items_shown(link.target, found))


def _is_embedded(schema: Schema, steps: Sequence[Relationship]) -> bool:
    """Whether the last step's rows come inside those before them, whatever their own ACL says."""
    depth, is_nested = schema.nesting_depth, False
    for step in steps:
        is_nested = depth > 0 and step.name in step.schema.nested
        depth = depth - 1 if is_nested else step.target.nesting_depth
    return is_nested


def _visible_links(rules: RowFilters, ruled: Iterable[tuple[str, Reference]]) -> Iterator[In]:
    return (In(name, tuple(rules.visible_values(step, EVERYTHING))) for name, step in ruled)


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
            yield field._replace(within=all_of(_visible_links(rules, ruled)))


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
