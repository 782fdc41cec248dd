"""Holds a row to its rule after a write. The test is in memory, so a refusal stores nothing."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from nefertari.acl._row_filters import RowFilters
from nefertari.acl._rule import link_names, linked_documents, named_fields, passes, pinned_values
from nefertari.backend._serialization import members
from nefertari.errors import Problem, forbidden
from nefertari.fields import ForeignKeyField, Reference, Relationship, Storage
from nefertari.query import EVERYTHING, And, Condition
from nefertari.schema import Schema, schema_of


def fill_pinned(schema: Schema, values: dict[str, Any], rule: Condition) -> None:
    """Add to a new row's values each one that `rule` leaves no choice in."""
    for name, value in pinned_values(rule).items():
        field = schema.fields[name]
        is_given = any(values.get(each) not in (None, "", []) for each in link_names(field))
        if not is_given and not field.is_generated:
            values[name] = [value] if field.many else value


def check_result(rules: RowFilters, document: Any, is_new: bool, acl: Any = None) -> None:
    """Raise a 403 if the caller could not have reached the row as it is about to be."""
    schema, store = schema_of(document), rules.app.store
    if is_new:
        rule = rules.written_rule(schema, "create", acl)
    else:
        rule = rules.rule_after_update(schema, acl)
    parts = rule.parts if isinstance(rule, And) else (rule,)
    if failed := [part for part in parts if not passes(store, document, part)]:
        names = {name for part in failed for name in named_fields(schema, part)} - schema.hidden
        # A link has one name on every engine.
        names -= {name for name, key in schema.foreign_keys.items() if key.relationship}
        raise _refuse_values(schema, "create" if is_new else "update", names)


def refuse_if_pinned(rules: RowFilters, field: Reference) -> None:
    """For a link to a row that is hidden or absent: a 403 if the rule allows just one other."""
    permission = rules.resource and rules.resource.permission_for(rules.request)
    if permission in ("create", "update"):
        rule = rules.written_rule(field.schema, permission)
        if link_names(field) & pinned_values(rule).keys():
            raise _refuse_values(field.schema, permission, [field.name])


def _refuse_values(schema: Schema, permission: str, names: Collection[str]) -> Exception:
    reason = "has a value that you may not give this item"
    return forbidden(
        f"Not enough permissions to {permission} this {schema.name} with these values",
        [Problem("body", name, reason) for name in sorted(names)],
    )


def is_exclusive(field: Reference) -> bool:
    """Whether the target can have only one such link, which makes the link part of the target."""
    link = field.relationship if isinstance(field, ForeignKeyField) else field
    if not isinstance(link, Relationship):
        return False
    return link.storage is Storage.TARGET or (link.inverse is not None and not link.inverse.many)


def changes_target(rules: RowFilters, field: Reference) -> bool:
    """Whether a link is exclusive, or its other end decides who may reach or change some rows."""
    if is_exclusive(field):
        return True
    if (inverse := getattr(getattr(field, "relationship", field), "inverse", None)) is None:
        return False
    return inverse in rules.decisive_links or any(
        inverse.name in named_fields(field.target, rules.rule(field.target, permission))
        for permission in ("update", "delete")
    )


class Move(NamedTuple):
    """A stored row that joins or leaves a link of the document that is being written."""

    field: Reference
    holder: Any
    member: Any
    is_joining: bool

    def refusal(self) -> Exception:
        verb = "attaching" if self.is_joining else "detaching"
        reason = f"{verb} changes a {self.field.target.name} in a way that you may not"
        return refuse_link(self.field, reason)


def refuse_link(field: Reference, reason: str) -> Exception:
    problem = Problem("body", field.name, reason)
    return forbidden(f"Not enough permissions to update fields: {field.name}", [problem])


def moves(
    rules: RowFilters, document: Any, changed: Collection[str], is_new: bool
) -> Iterator[Move]:
    """The ruled rows that this write changes from the other end of a link."""
    schema, store = schema_of(document), rules.app.store
    for name, field in schema.relationships.items():
        if not is_new and link_names(field).isdisjoint(changed):
            continue
        target, held = field.target, linked_documents(store, document, field)
        if (is_new and not held) or not changes_target(rules, field):
            continue
        if all(rules.written_rule(target, each) == EVERYTHING for each in ("view", "update")):
            continue
        records = [] if is_new else store.fetch(schema, [getattr(document, schema.pk.name)])
        stored = {key for record in records for key in members(field, record[name])}
        wanted = {getattr(m, target.pk.name): m for m in held if not m._is_created()}
        yield from (Move(field, document, wanted[key], True) for key in wanted.keys() - stored)
        if dropped := stored - wanted.keys():
            yield from (Move(field, document, m, False) for m in store.load(target, dropped))


def check_move(rules: RowFilters, move: Move) -> None:
    if not survives(rules, move):
        raise move.refusal()


def survives(rules: RowFilters, move: Move) -> bool:
    """Whether the row passes its rule once it has joined or left the link."""
    field, holder, member, is_joining = move
    link = field.relationship if isinstance(field, ForeignKeyField) else field
    assert isinstance(link, Relationship)
    store, target = rules.app.store, field.target
    if not is_joining and "delete-orphan" in str(link.options.get("cascade")):
        key = getattr(member, target.pk.name)
        return bool(rules.permitted(target, [key], rules.row_filter(target, "delete")))
    rule = rules.rule_after_update(target)
    back = link.inverse or (link.foreign_key if link.storage is Storage.TARGET else None)
    if rule == EVERYTHING or back is None:
        return True
    others = [m for m in linked_documents(store, member, back) if m != holder] if back.many else []
    return passes(store, member, rule, {back.name: [*others, holder] if is_joining else others})
