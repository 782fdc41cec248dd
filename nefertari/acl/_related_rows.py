"""Hides the related rows that a caller may not read, in output and in queries."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from nefertari.acl import _visible_counts
from nefertari.acl._row_filters import RowFilters
from nefertari.backend._collections import CollectionReader
from nefertari.backend._joins import Joiner, over_limit
from nefertari.backend._serialization import SerializedRow, members
from nefertari.errors import Problem, forbidden
from nefertari.fields import CountField, Invalid, Reference, Relationship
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
    rewrite,
)
from nefertari.query._limits import OverLimit
from nefertari.query._nodes import Search, SearchField
from nefertari.query._selection import Selection
from nefertari.schema import Key, Path, Schema

_IN_PART = "leads to rows that you may read only in part"


def ruled_steps(rules: RowFilters, path: Path) -> list[tuple[str, Reference]]:
    """The references along a path whose targets have a row rule, each with its own path name."""
    steps = [*path.through, path.field]
    return [
        (".".join(earlier.name for earlier in steps[: position + 1]), step)
        for position, step in enumerate(steps)
        if isinstance(step, Reference) and rules.may_hide_match(step)
    ]


def refuse(name: str, use: str, reason: str = _IN_PART) -> Exception:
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
        self._counts: dict[CountField, dict[Key, int]] = {}

    def resolve(self, selection: Selection) -> Selection:
        selection = super().resolve(selection)
        for position, key in enumerate(selection.query.sort):
            path = self.schema.paths[key.field]
            if not _visible_counts.is_lowered(self._rules, path.field):
                continue
            if position or path.through:
                raise refuse(key.field, "sort", f"{_IN_PART}: sort first by the model's own count")
            selection = selection._replace(counts=self._counted(path))
            if selection.after is not None:
                selection = selection._replace(after=rewrite(selection.after, self._after))
        return selection

    def _after(self, leaf: Leaf) -> Condition:
        path = self.schema.paths[leaf.field]
        return self.at_end(path, leaf) if path.field in self._counts else leaf

    def condition(self, leaf: Leaf) -> Condition:
        rules, schema = self._rules, self.schema
        if self._is_exempt(leaf):
            return self._unruled.condition(leaf)
        if isinstance(leaf, Search):
            if leaf.rank_by and _visible_counts.is_lowered(rules, schema.all_fields[leaf.rank_by]):
                leaf = replace(leaf, rank_by=None)
            return replace(leaf, fields=tuple(_confined_fields(rules, schema, leaf.fields)))
        if self.needs_join(leaf):
            return self.joined(leaf)
        path = schema.paths[leaf.field]
        if _visible_counts.is_lowered(rules, path.field):
            return self.joined(leaf)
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
        if isinstance(field, CountField) and _visible_counts.is_lowered(self._rules, field):
            return _visible_counts.with_count(field, self._counted(path), leaf)
        if not isinstance(field, Reference) or not self._rules.has_row_filter(field):
            return leaf
        column = field.target_field.name
        where = EVERYTHING if isinstance(leaf, Exists) else replace(leaf, field=column)
        return In(field.name, tuple(self._rules.visible_values(field, where)))

    def step(self, path: Path, position: int, where: Condition) -> list[Key]:
        rules, link = self._rules, path.through[position]
        if self.use_index and not path.is_joined:  # the index's own filters have no limit
            visible = all_of([where, rules.link_filter(link.target)])
            return self.matching(link, visible, is_bounded=False)
        is_embedded = _is_embedded(self.schema, path.through[: position + 1])
        if (is_shown := is_embedded or rules.acl_shows(link.target)) is False:
            raise refuse(path.name, "filter", f"you may not view {link.target.name}")
        return self._readable(link, where, checks_items=is_shown is None)

    def _readable(self, link: Relationship, where: Condition, checks_items: bool) -> list[Key]:
        """Only these count towards the limit, or a refusal would hint at the others."""
        where = all_of([where, self._rules.link_filter(link.target)])
        keys = self.matching(link, where, is_bounded=not checks_items)
        return self.spend(self._rules.items_shown(link.target, keys) if checks_items else keys)

    def _counted(self, path: Path) -> dict[Key, int]:
        """The values above zero of the count at the path's end, by primary key."""
        field = path.field
        assert isinstance(field, CountField)
        if field not in self._counts:
            link, is_shown = field.relationship, _visible_counts.acl_shows(self._rules, field)
            try:
                keys = [] if is_shown is False else self._readable(link, EVERYTHING, not is_shown)
            except OverLimit as error:
                raise over_limit(path.name, error) from None
            holders = self._rules.app.store.select(field.schema, Query(In(link.name, tuple(keys))))
            self._counts[field] = _visible_counts.tally(field, holders, keys)
        return self._counts[field]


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
    if _visible_counts.is_lowered(rules, path.field):
        raise refuse(path.name, "aggregate")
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
