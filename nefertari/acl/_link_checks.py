"""Which rows a caller may attach or detach, by relationship or foreign key."""

from collections.abc import Callable, Collection
from typing import Any

from nefertari.acl._row_filters import RowFilters, placement_of
from nefertari.acl._rule import link_names, link_values
from nefertari.acl._write_checks import (
    Move,
    changes_target,
    is_exclusive,
    refuse_if_pinned,
    refuse_link,
    survives,
)
from nefertari.backend._links import not_found, resolve_links
from nefertari.backend._serialization import members
from nefertari.errors import Problem
from nefertari.fields import ForeignKeyField, Invalid, Reference, Relationship
from nefertari.query import EVERYTHING, Condition, In, Not, Query, all_of
from nefertari.schema import Schema


def resolve(
    rules: RowFilters, schema: Schema, values: dict[str, Any], item: Callable[[], Any]
) -> list[Problem]:
    """Turn the keys in a client's body into documents. What is wrong is removed and reported.

    A row that the caller may not read is reported as one that does not exist. `item` gives the
    document being changed, or None; what it already points at may be sent back.
    """
    problems = []
    for name, field in schema.references.items():
        if name not in values:
            continue
        try:
            problem = _resolve_one(rules, field, values, item)
        except Invalid as error:
            problem = Problem("body", name, str(error))
        if problem:
            values.pop(name, None)
            problems.append(problem)
    return problems


def _resolve_one(
    rules: RowFilters, field: Reference, values: dict[str, Any], item: Callable[[], Any]
) -> Problem | None:
    name, target, store = field.name, field.target, rules.app.store
    is_column = isinstance(field, ForeignKeyField)
    parsed = {
        name: field.parse(values[name] if is_column else _without_echoes(field, values[name]))
    }
    given = [_value_of(field, member) for member in members(field, parsed[name])]
    if not given:
        values[name] = values[name] if is_column else parsed[name]
        return None
    # Before anything is loaded, so that a hidden row and an absent one give the same answer.
    closed = _closed(rules, field, given)
    if closed and not rules.has_row_filter(field):  # the caller was shown the links it has
        linked = _links_of(field, item())
        closed = [value for value in closed if value not in linked]
    if closed:
        refuse_if_pinned(rules, field)
        return not_found(name, closed[0])
    if is_column:
        keys = store.keys(target, Query(In(field.target_field.name, tuple(given))))
        if not (documents := store.load(target, keys)):
            return not_found(name, given[0])
    else:
        if problems := resolve_links(field.schema, parsed):
            return problems[0]
        values[name] = parsed[name]
        documents = list(members(field, parsed[name]))
    return _check(rules, field, documents, item)


def check_keys(rules: RowFilters, fields: list[Reference], values: dict[str, Any]) -> list[Problem]:
    """For a model's methods: drop and report the links whose keys name rows that are hidden.

    A document is the app's own choice, so only keys count.
    """
    problems = []
    for field in fields:
        name = field.name
        keys = [m for m in members(field, values.get(name)) if not _is_document(field, m)]
        if keys and (closed := _closed(rules, field, keys)):
            problems.append(not_found(name, closed[0]))
            del values[name]
        elif keys:
            _check_holders(rules, field, keys)
    return problems


def are_open(rules: RowFilters, field: Relationship, keys: Collection[Any]) -> bool:
    """Whether all these rows exist, and `resolve` would let any row point at any of them."""
    if rules.has_row_filter(field) or changes_target(rules, field) or _closed(rules, field, keys):
        return False
    documents = rules.app.store.load(field.target, keys)
    return {_value_of(field, document) for document in documents} == {*keys} and (
        not rules.checks_links(field) or all(rules.item_allows(each, "view") for each in documents)
    )


def _without_echoes(field: Reference, value: Any) -> Any:
    """An embedded document that came from a GET stands for its key. Its fields are not saved."""
    if isinstance(value, list) and field.many:
        return [
            _without_echoes(field, member) if isinstance(member, dict) else member
            for member in value
        ]
    return value["_pk"] if isinstance(value, dict) and "_pk" in value else value


def _is_document(field: Reference, member: Any) -> bool:
    return isinstance(member, field.target.model)


def _value_of(field: Reference, member: Any) -> Any:
    """What the field holds for a member, which is a document or that value already."""
    return getattr(member, field.target_field.name) if _is_document(field, member) else member


def _by_value(field: Reference, held: Any) -> dict[Any, Any]:
    return {_value_of(field, member): member for member in members(field, held)}


def _links_of(field: Reference, document: Any) -> dict[Any, Any]:
    return _by_value(field, None if document is None else getattr(document, field.name))


def _meeting(
    rules: RowFilters, field: Reference, values: Collection[Any], rule: Condition
) -> set[Any]:
    """Those of the field's values whose rows meet `rule`."""
    if rule == EVERYTHING or not values:
        return set(values)
    among = In(field.target_field.name, tuple(values))
    return set(link_values(rules.app.store, field, all_of([among, rule])))


def _others(rules: RowFilters, field: Reference, values: Collection[Any]) -> list[Any]:
    """The values without the caller's own, since anyone may name themselves."""
    if not _is_document(field, rules.user):
        return list(values)
    return [value for value in values if value != _value_of(field, rules.user)]


def _closed(rules: RowFilters, field: Reference, values: Collection[Any]) -> list[Any]:
    """Those of the field's values that the caller may not name, if there are rules about them."""
    rule = all_of([rules.link_filter(field.target), *_held_by_others(rules, field, values)])
    if rule == EVERYTHING:
        return []
    values = _others(rules, field, values)
    visible = _meeting(rules, field, values, rule)
    return [value for value in values if value not in visible]


def _is_part(rules: RowFilters, schema: Schema) -> bool:
    """Whether a model's rows have no rule or URL of their own, and so belong to their holder."""
    independent = placement_of(rules.request.registry).independent
    return schema.model not in independent and not schema.has_row_rule


def _held_by_others(
    rules: RowFilters, field: Reference, values: Collection[Any]
) -> list[Condition]:
    """Conditions that leave out the parts of rows which the caller may not view."""
    if field.target_field is not field.target.pk or not _is_part(rules, field.target):
        return []
    own = getattr(field, "relationship", field)
    holders = [
        holder
        for holder in field.target.referrers
        if isinstance(holder, Relationship) and (holder is own or holder.schema.has_row_rule)
    ]
    taken = tuple(key for holder in holders for key in _held(rules, holder, values, "view"))
    return [Not(In(field.target.pk.name, taken))] if taken else []


def _held(
    rules: RowFilters, holder: Relationship, keys: Collection[Any], permission: str
) -> list[Any]:
    """What this exclusive link holds in the rows that have these keys and refuse `permission`."""
    if not is_exclusive(holder):
        return []
    if (rule := rules.link_filter(holder.schema, permission)) == EVERYTHING:
        return []
    where = all_of([In(holder.name, tuple(keys)), Not(rule)])
    records = rules.app.store.select(holder.schema, Query(where))
    return [key for record in records for key in members(holder, record[holder.name])]


def _check_holders(rules: RowFilters, field: Reference, values: Collection[Any]) -> None:
    """Attaching a part takes it from the row that holds it now, which changes that row."""
    link = getattr(field, "relationship", field)
    if not isinstance(link, Relationship) or field.target_field is not field.target.pk:
        return
    values = _others(rules, field, values)
    if values and _is_part(rules, field.target) and _held(rules, link, values, "update"):
        reason = f"attaching takes it from a {field.schema.name}, which you may not update"
        raise refuse_link(field, reason)


def _check(
    rules: RowFilters, field: Reference, documents: list[Any], item: Callable[[], Any]
) -> Problem | None:
    if not rules.checks_links(field):
        return None
    linked = _links_of(field, item())
    given = {_value_of(field, document): document for document in documents}
    new = {value: given[value] for value in _others(rules, field, given) if value not in linked}
    for value, document in new.items():
        if not rules.item_allows(document, "view"):
            return not_found(field.name, value)
    if new and changes_target(rules, field):
        updatable = _meeting(rules, field, new, rules.row_filter(field.target, "update"))
        for value, document in new.items():
            if value not in updatable or not rules.item_allows(document, "update"):
                effect = f"attaching changes {field.target.name} {value}"
                raise refuse_link(field, f"{effect}, which you may not update")
        _check_holders(rules, field, new)
    return None


def _leads_to_parent(rules: RowFilters, field: Reference) -> bool:
    """Whether the link makes a row with no rules of its own a part of its target."""
    homes = placement_of(rules.request.registry).nested_only.get(field.schema.model, ())
    return any(
        (link := home.parent_link.child_field) is not None
        and link.name in link_names(field)
        and not home._has_own_rules
        for home in homes
    )


def keep_links(
    rules: RowFilters, field: Reference, document: Any, values: dict[str, Any], is_filled_in: bool
) -> None:
    """Put back among `values` the links that the row rules keep from the caller, or refuse.

    Leaving out a row that they cannot see is no request to drop it, and neither is the null that a
    PUT fills in.
    """
    name, target = field.name, field.target
    is_changing = changes_target(rules, field) or _leads_to_parent(rules, field)
    may_hide = rules.has_row_filter(field)
    may_refuse = is_changing and rules.rule(target, "update") != EVERYTHING
    if not (may_hide or may_refuse or (is_filled_in and field.schema.has_row_rule)):
        return
    wanted = _by_value(field, values[name])
    dropped = {v: member for v, member in _links_of(field, document).items() if v not in wanted}
    if not dropped:
        return
    visible = _meeting(rules, field, dropped, rules.link_filter(target) if may_hide else EVERYTHING)
    free = visible
    if is_changing:
        free = {
            value
            for value in _meeting(rules, field, visible, rules.row_filter(target, "update"))
            if not _is_document(field, dropped[value])
            or survives(rules, Move(field, document, dropped[value], False))
        }
    if is_filled_in and field.many and field.schema.has_row_rule:
        free = set(_others(rules, field, free))  # a PUT of one's team must not end the membership
    kept = [member for value, member in dropped.items() if value not in free]
    if not kept:
        return
    is_replaced = bool(wanted) and not field.many
    if (visible - free and not is_filled_in) or (is_replaced and is_changing):
        raise refuse_link(field, f"detaching changes a {target.name}, which you may not update")
    if field.many:
        values[name] = values[name] + kept
    elif not is_replaced:
        del values[name]
