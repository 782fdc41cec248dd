"""Which rows a client may attach or detach, by relationship or foreign key."""

from collections.abc import Collection
from typing import Any

from nefertari.acl._permissions import Access
from nefertari.backend._links import not_found, resolve_links
from nefertari.backend._serialization import members
from nefertari.errors import Problem, forbidden
from nefertari.fields import ForeignKeyField, Invalid, Reference, Relationship, Storage
from nefertari.query import EVERYTHING, In, Query, all_of
from nefertari.schema import Schema


def resolve(access: Access, schema: Schema, values: dict[str, Any], item: Any) -> list[Problem]:
    """Turn the keys in a body into documents. What is wrong is removed and reported.

    A row that the caller may not read is reported as one that does not exist. `item` gives the
    document being changed, or None; what it already points at may be sent back.
    """
    problems = []
    for name, field in schema.references.items():
        if name not in values:
            continue
        try:
            problem = _resolve_one(access, field, values, item)
        except Invalid as error:
            problem = Problem("body", name, str(error))
        if problem:
            values.pop(name, None)
            problems.append(problem)
    return problems


def _resolve_one(
    access: Access, field: Reference, values: dict[str, Any], item: Any
) -> Problem | None:
    name, target = field.name, field.target
    if isinstance(field, ForeignKeyField):
        if (value := field.parse(values[name])) is None:
            return None
        keys = access.app.store.keys(target, Query(In(field.target_field.name, (value,))))
        documents = access.app.store.load(target, keys)
        if not documents:
            return not_found(name, value)
    else:
        parsed = {name: field.parse(_keys_of_echoes(field, values[name]))}
        if problems := resolve_links(field.schema, parsed):
            return problems[0]
        values[name] = parsed[name]
        documents = list(members(field, parsed[name]))
    if access.is_admin and not access.has_row_filter(field):
        return None
    return _check(access, field, documents, item())


def _keys_of_echoes(field: Reference, value: Any) -> Any:
    """An embedded document that came from a GET stands for its key. Its fields are not saved."""
    if isinstance(value, list) and field.many:
        return [
            _keys_of_echoes(field, member) if isinstance(member, dict) else member
            for member in value
        ]
    return value["_pk"] if isinstance(value, dict) and "_pk" in value else value


def _value_of(field: Reference, member: Any) -> Any:
    """What the field holds for a member, which is a document or that value already."""
    is_document = isinstance(member, field.target.model)
    return getattr(member, field.target_field.name) if is_document else member


def _by_value(field: Reference, held: Any) -> dict[Any, Any]:
    return {_value_of(field, member): member for member in members(field, held)}


def _within(access: Access, field: Reference, values: Collection[Any], permission: str) -> set[Any]:
    """Those of the field's values whose rows the row rules open to this permission."""
    rule = access.row_filter(field.target, permission)
    if rule == EVERYTHING or not values:
        return set(values)
    among = In(field.target_field.name, tuple(values))
    return set(access.visible_values(field, all_of([among, rule])))


def _check(access: Access, field: Reference, documents: list[Any], item: Any) -> Problem | None:
    linked = _by_value(field, getattr(item, field.name) if item else None)
    given = {_value_of(field, document): document for document in documents}
    if isinstance(access.user, field.target.model):
        given.pop(_value_of(field, access.user), None)  # anyone may name themselves
    visible = _within(access, field, given, "view")
    new = {value: document for value, document in given.items() if value not in linked}
    for value, document in given.items():
        if value not in visible or (value in new and not access.item_allows(document, "view")):
            return not_found(field.name, value)
    if _changes_target(field):
        updatable = _within(access, field, new, "update")
        for value, document in new.items():
            if value not in updatable or not access.item_allows(document, "update"):
                raise _refusal(field, f"attaching changes {field.target.name} {value}")
    return None


def keep_links(
    access: Access, field: Reference, document: Any, values: dict[str, Any], is_filled_in: bool
) -> None:
    """Put back among `values` the links that the row rules keep from the caller, or refuse.

    Leaving out a row that they cannot see is no request to drop it, and neither is the null that a
    PUT fills in.
    """
    name, is_exclusive = field.name, _changes_target(field)
    if access.row_filter(field.target, "update" if is_exclusive else "view") == EVERYTHING:
        return
    wanted = _by_value(field, values[name])
    dropped = {
        v: m for v, m in _by_value(field, getattr(document, name)).items() if v not in wanted
    }
    visible = _within(access, field, dropped, "view")
    free = _within(access, field, visible, "update") if is_exclusive else visible
    kept = [member for value, member in dropped.items() if value not in free]
    if not kept:
        return
    is_replaced = bool(wanted) and not field.many
    if (visible - free and not is_filled_in) or (is_replaced and is_exclusive):
        raise _refusal(field, f"detaching changes a {field.target.name}")
    if field.many:
        values[name] = values[name] + kept
    elif not is_replaced:
        del values[name]


def _changes_target(field: Reference) -> bool:
    """Whether the target can have only one such link, which makes the link part of the target."""
    link = field.relationship if isinstance(field, ForeignKeyField) else field
    if not isinstance(link, Relationship):
        return False
    return link.storage is Storage.TARGET or (link.inverse is not None and not link.inverse.many)


def _refusal(field: Reference, effect: str) -> Exception:
    problem = Problem("body", field.name, f"{effect}, which you may not update")
    return forbidden(f"Not enough permissions to update fields: {field.name}", [problem])
