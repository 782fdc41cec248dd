"""The `url` of each file: its row's URL, and the field's name."""

import itertools
from typing import Any
from urllib.parse import quote

from nefertari._rendering.self_links import _SAFE_IN_PATHS
from nefertari.acl._permissions import Access
from nefertari.backend._serialization import SerializedRow, members
from nefertari.fields import File
from nefertari.query import In, Query
from nefertari.schema import Key, Schema, schema_of


def add_file_urls(access: Access, schema: Schema, rows: list[SerializedRow]) -> None:
    """Complete each `url`. It is null where no resource shows the row to the caller."""
    holders = []
    for row, name in itertools.product(rows, schema.files):
        if isinstance(file := row.get(name), File):  # of a document with unsaved changes
            file = row[name] = file.to_dict()
        if isinstance(file, dict) and str(file.get("url")).startswith("?"):
            holders.append((row, name))
    urls = _item_urls(access, schema, {row.get("_pk") for row, _ in holders} - {None})
    for row, name in holders:
        file, item = row[name], urls.get(row.get("_pk"))
        # A copy, since an index may keep the row for other requests.
        row[name] = {**file, "url": item and f"{item}/{quote(name)}{file['url']}"}


def _item_urls(access: Access, schema: Schema, keys: set[Any]) -> dict[Any, str]:
    """By `_pk`. Only the ACL that was asked is sure to admit. A flat collection has every row."""
    request, urls = access.request, dict[Any, str]()
    known = dict.fromkeys(request.registry._resources_map.values()) if keys else ()
    serving = [each for each in known if each.model is schema.model and each.view._defines("show")]
    asked = access.resource if access.resource in serving else access.acl_resource_for(schema)
    acl = asked and asked.factory
    serving.sort(
        key=lambda r: (r.is_singular, r.factory is not acl, bool(r.placeholders), r is not asked)
    )
    for resource in serving:
        if resource.is_singular and not (resource.placeholders or resource is access.resource):
            continue  # such as `/me`, which need not be this row
        rest = keys - urls.keys()
        bases: dict[tuple[Any, ...], str] = {}
        for key, values in _placeholders(access, resource, schema, rest).items():
            if not all(name in values for name in resource.placeholders):
                continue
            placed = {name: values[name] for name in resource.placeholders}
            if (base := bases.get(place := tuple(placed.values()))) is None:
                base = bases[place] = request.route_url(resource.collection_route, **placed)
            segment = quote(schema._url_segment(str(key)), _SAFE_IN_PATHS)
            urls[key] = base if resource.is_singular else f"{base}/{segment}"
    return urls


def _placeholders(
    access: Access, resource: Any, schema: Schema, keys: set[Any]
) -> dict[Any, dict[str, Any]]:
    """For each row: from its parents as far as the caller may know them, and else from the URL."""
    asked = (access.request.matchdict or {}) if resource is access.resource else {}
    values = {key: dict(asked) for key in keys}
    link = resource.parent_link if resource.placeholders else None
    reached = {key: schema.pk.convert(key) for key in keys} if link else {}
    while link is not None and reached:
        above = schema_of(link.parent.model)
        parents = _parents(access, link, schema, above, {*reached.values()})
        reached = {key: parents[own] for key, own in reached.items() if own in parents}
        for key, parent in reached.items():
            values[key][link.parent.ancestor_id_name] = above._url_segment(above.key_text(parent))
        schema, link = above, link.parent.parent_link
    return values


def _parents(
    access: Access, link: Any, schema: Schema, above: Schema, keys: set[Key]
) -> dict[Key, Key]:
    """A parent of each row, where the caller may read that and one side of the link."""
    up, down, store = link.child_field, link.parent_field, access.app.store
    if not any(side and side.name in access.readable(side.schema) for side in (up, down)):
        return {}
    if up is None:
        found = store.select(above, Query(In(down.name, tuple(keys))))
        pairs = [
            (key, row[above.pk.name]) for row in found for key in members(down, row[down.name])
        ]
    elif up.target_field is above.pk:
        found = store.fetch(schema, keys)
        pairs = [(row[schema.pk.name], key) for row in found for key in members(up, row[up.name])]
    else:
        return {}
    rule = access.row_rule(above, "view", access.own_acl(link.parent))
    visible = access.permitted(above, list({parent for _, parent in pairs}), rule)
    return {key: parent for key, parent in pairs if parent in visible}
