"""Filters through relationships and into dicts, turned into conditions on the model's own fields.

Each step reads the keys of the related rows that match, so `team.name=x` becomes `team` in those
keys. No database or index has to join, and either end may be indexed or not.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from nefertari.errors import Problem, bad_request
from nefertari.fields import CountField, Relationship
from nefertari.query import Condition, In, Leaf, Query, Sort, leaves, rewrite
from nefertari.query._dicts import at_key
from nefertari.query._limits import OverLimit
from nefertari.query._names import filter_path, is_readable
from nefertari.query._param_syntax import is_filter, unknown
from nefertari.query._selection import Selection
from nefertari.schema import Key, Path, Schema, per_schema

if TYPE_CHECKING:
    from nefertari.backend._collections import CollectionReader

#: The most steps in one query. Each is a round trip, or may read every row's dict.
MAX_STEPS = 100
#: A key counts as one more row for so many bytes, since the limit is there to bound a query's size.
_KEY_SIZE = 40


def has_paths(where: Condition) -> bool:
    return any("." in leaf.field for leaf in leaves(where))


@per_schema
def reaches_counts(schema: Schema) -> bool:
    """Whether the model, or one that its index embeds, has a `CountField`."""
    return any(isinstance(path.field, CountField) for path in schema.paths.values())


def over_limit(name: str, error: OverLimit) -> Exception:
    return bad_request([Problem("querystring", name, str(error))])


class Joiner:
    """Resolves the filters of one query over all rows. A subclass applies a caller's rules."""

    def __init__(self, reader: "CollectionReader", schema: Schema, use_index: bool) -> None:
        self.reader = reader
        self.schema = schema
        self.use_index = use_index
        self._limit = reader.app.parser.limits.related_rows
        self._steps = self._rows = 0

    def resolve(self, selection: Selection) -> Selection:
        """The selection as the model's own index or table can answer it. Raises a 400 or 403."""
        return selection.with_where(rewrite(selection.query.where, self.condition))

    def check_forwarded(self, params: Mapping[str, Any]) -> None:
        """Raise a 400 if parameters from the request's URL reach a related row's private field.

        Code may name any field, but a view that hands its query string to one model must not
        thereby open every model that is linked to it, such as the users' password hashes.
        """
        app, request, schema = self.reader.app, self.reader.request, self.schema
        for name in params.keys() & getattr(request, "GET", {}).keys():
            if not is_filter(name, schema):
                continue
            sent = {name: params[name]}
            query = app.parser.parse(schema, sent, words=self.use_index, lenient=True).query
            for leaf in filter(self.needs_join, leaves(query.where)):
                path = filter_path(schema, leaf.field)
                if path and not is_readable(path, partial(app.hooks.may_read, request)):
                    raise bad_request([Problem("querystring", name, unknown(schema, leaf.field))])

    def condition(self, leaf: Leaf) -> Condition:
        return self.joined(leaf) if self.needs_join(leaf) else leaf

    def needs_join(self, leaf: Leaf) -> bool:
        if "." not in leaf.field:
            return False
        path = self.schema.paths.get(leaf.field) if self.use_index else None
        return path is None or path.field.is_point  # an index has only its own model's points

    def joined(self, leaf: Leaf) -> Condition:
        """A condition on the path's first field, met by the rows that meet `leaf`."""
        path = filter_path(self.schema, leaf.field)
        assert path is not None
        try:
            own = replace(leaf, field=path.field.name)
            if path.key is None:
                where = self.at_end(path, own)
            else:
                self.spend([])
                where = at_key(own, path.key)
            for position in reversed(range(len(path.through))):
                keys = self.step(path, position, where)
                where = In(path.through[position].name, tuple(keys))
        except OverLimit as error:
            raise over_limit(leaf.field, error) from None
        return where

    def at_end(self, path: Path, leaf: Leaf) -> Condition:
        """The condition on the last model of a path, whose own field `leaf` names."""
        return leaf

    def step(self, path: Path, position: int, where: Condition) -> list[Key]:
        """The rows that meet `where`, at the far end of one of the path's relationships."""
        return self.spend(self.matching(path.through[position], where, is_bounded=True))

    def matching(self, link: Relationship, where: Condition, is_bounded: bool) -> list[Key]:
        """The target's keys. With `is_bounded`, no more than it takes to be over the limit."""
        limit = self._limit.most - self._rows + 1 if is_bounded else None
        query = Query(where, (Sort(link.target.pk.name),), limit=limit)
        return self.reader.matching_keys(link.target, query)

    def spend(self, keys: list[Key]) -> list[Key]:
        """Count one step and its rows. Raises OverLimit."""
        self._steps += 1
        self._rows += len(keys)
        if keys and isinstance(keys[0], str):
            self._rows += sum(len(key.encode()) // _KEY_SIZE for key in keys)
        if self._steps > MAX_STEPS:
            raise OverLimit(f"a query may enter relationships and dicts at most {MAX_STEPS} times")
        self._limit.check(self._rows)
        return keys
