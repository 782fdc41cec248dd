"""Limits a nested resource to the children of the parent that its URL names."""

from typing import Any, NamedTuple

from pyramid.exceptions import ConfigurationError

from nefertari._core.defaults import V1_1
from nefertari.acl._permissions import Access
from nefertari.acl._row_filters import placement_of
from nefertari.errors import forbidden, not_found_error
from nefertari.errors._http_exceptions import JHTTPNotFound
from nefertari.fields import ForeignKeyField, Invalid, Reference, Relationship
from nefertari.query import EVERYTHING, Condition, In, Query, all_of
from nefertari.schema import Key, Record, Schema, schema_of


class ParentLink(NamedTuple):
    """The relationship between a resource's model and its parent's. One side may have no field."""

    parent: Any
    child_field: Reference | None
    parent_field: Relationship | None


def find_parent_link(resource: Any) -> ParentLink | None:
    parent = next((above for above in reversed(resource.ancestors) if above.model), None)
    if parent is None or resource.model is None:
        return None
    child, above = schema_of(resource.model), schema_of(parent.model)
    links = _links(parent, child, above)
    if resource.parent_field:
        wanted = child.aliases.get(resource.parent_field, resource.parent_field)
        links = [link for link in links if wanted in _names(link)]
    elif len(links) > 1:
        links = _likeliest(resource, links)
    if len(links) == 1:
        return links[0]
    if not resource.view._check_parent:
        return None
    remedy = "name the field with parent_field=" if links else "add a Relationship between them"
    raise ConfigurationError(
        f"Resource {resource.uid!r} cannot tell which {child.name} rows belong to a {above.name}: "
        f"{remedy}"
    )


def _links(parent: Any, child: Schema, above: Schema) -> list[ParentLink]:
    upward = [
        ParentLink(parent, field, getattr(field, "inverse", None))
        for field in child.references.values()
        if field.target is above and not (isinstance(field, ForeignKeyField) and field.relationship)
    ]
    covered = [link.child_field for link in upward]
    downward = [
        ParentLink(parent, None, field)
        for field in above.relationships.values()
        if field.target is child and field.inverse is None and field.foreign_key not in covered
    ]
    return upward + downward


def _names(link: ParentLink) -> set[str]:
    field = link.child_field or link.parent_field
    key = getattr(link.child_field, "foreign_key", None)
    return {named.name for named in (field, key) if named is not None}


def _likeliest(resource: Any, links: list[ParentLink]) -> list[ParentLink]:
    own_name = resource.collection_name or resource.member_name
    tests = (
        lambda link: link.parent_field is not None and link.parent_field.name == own_name,
        lambda link: (
            link.child_field is not None and link.child_field.name == link.parent.member_name
        ),
        lambda link: link.child_field is not None and not link.child_field.many,
    )
    for test in tests:
        if len(passing := [link for link in links if test(link)]) == 1:
            return passing
    return links


def url_key(access: Access, resource: Any, placeholder: str) -> Key:
    """The key that a URL's segment stands for. Raises a 404 if it can be no row's."""
    schema = schema_of(resource.model)
    segment = access.request.matchdict[placeholder]
    acl = access.acl_at(resource)
    try:
        if hasattr(acl, "item_db_id") and acl.item_model is resource.model:
            segment = acl.item_db_id(segment)
        return schema.pk.convert(segment)
    except Invalid:
        raise not_found_error(schema, {schema.pk.name: segment}) from None


def _view_rule(access: Access, resource: Any) -> Condition:
    return access.row_rule(schema_of(resource.model), "view", access.own_acl(resource))


def require_visible_ancestors(access: Access, resource: Any) -> None:
    """What lies under a row that the caller may not read is missing, whatever view serves it."""
    for above in resource.ancestors:
        if above.is_singular or not hasattr(above.model, "__schema__"):
            continue
        if (rule := _view_rule(access, above)) != EVERYTHING:
            schema, key = schema_of(above.model), url_key(access, above, above.ancestor_id_name)
            if not access.permitted(schema, [key], rule):
                raise not_found_error(schema, {schema.pk.name: key})


def parent_record(access: Access, link: ParentLink) -> Record:
    """The parent's row. Raises a 404 unless it exists, may be read, and has its own parent."""
    parent = link.parent
    schema = schema_of(parent.model)
    parts = [_view_rule(access, parent)]
    named = {}
    if not parent.is_singular:
        named[schema.pk.name] = key = url_key(access, parent, parent.ancestor_id_name)
        parts.append(In(schema.pk.name, (key,)))
    if parent.parent_link is not None:
        parts.append(children_of(parent.parent_link, parent_record(access, parent.parent_link)))
    found = access.app.store.select(schema, Query(all_of(parts), limit=1))
    if not found:
        raise not_found_error(schema, named)
    return found[0]


def require_updatable_parent(access: Access, resource: Any) -> None:
    """Raise a 403 for a change to rows that have no rules but their parent's, if those refuse."""
    permission = resource.permission_for(access.request)
    if permission not in ("update", "delete") or resource._has_own_rules:
        return
    # Under the 1.0 defaults, a parent's `item_filter` only decides whether its children exist.
    rules = access if access.app.defaults >= V1_1 else access.model_rules
    is_nested_only = resource.model in placement_of(access.request.registry).nested_only
    if not (is_nested_only and rules.has_ruled_parent(resource, permission)):
        return
    schema = schema_of(resource.parent_link.parent.model)
    key = parent_record(access, resource.parent_link)[schema.pk.name]
    if not rules.permitted(schema, [key], rules.parent_filter(resource, permission)):
        raise forbidden(f"Not enough permissions to update this {schema.name}")


def find_child(access: Access, resource: Any, acl: Any, segment: str) -> Any:
    """`acl[segment]`, where a row under another parent gives the same 404 as an absent one."""
    link, schema = resource.parent_link, schema_of(resource.model)
    try:
        item = acl[segment]
    except JHTTPNotFound:
        parent_record(access, link)
        raise
    if isinstance(item, schema.model):
        children = children_of(link, parent_record(access, link))
        if not access.permitted(schema, [getattr(item, schema.pk.name)], children):
            named = acl.item_db_id(segment) if hasattr(acl, "item_db_id") else segment
            raise not_found_error(schema, {schema.pk.name: named})
    return item


def children_of(link: ParentLink | None, parent: Record | None) -> Condition:
    if link is None or parent is None:
        return EVERYTHING
    if link.child_field is not None:
        value = parent[link.child_field.target_field.name]
        return In(link.child_field.name, () if value is None else (value,))
    assert link.parent_field is not None
    held = parent[link.parent_field.name]
    keys = held if link.parent_field.many else [] if held is None else [held]
    return In(link.parent_field.target.pk.name, tuple(keys))
