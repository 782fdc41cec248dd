"""Each row's `_self`."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from nefertari.acl._permissions import Access
from nefertari.backend._serialization import SerializedRow
from nefertari.fields import Kind
from nefertari.schema import Schema

_SAFE_IN_PATHS = "~!$&'()*+,;=:@"


def add_self_urls(access: Access, schema: Schema, rows: list[SerializedRow]) -> None:
    """Use the model's root-level collection, else the one asked, else the first that it has."""
    request, asked = access.request, access.resource
    home = request.registry._model_collections.get(schema.name)
    is_served_here = asked is not None and asked.model is schema.model and not asked.is_singular
    if is_served_here and (home is None or home.placeholders):
        home = asked
    shared = _collection_url(request, home, request.matchdict or {})
    if shared and schema.pk.kind is Kind.INTEGER:  # nothing to quote
        for row in rows:
            key = row["_pk"]
            row["_self"] = request.path_url if key is None else f"{shared}/{key}"
        return
    for row in rows:
        key = row["_pk"]
        base = shared or _url_by_parent(request, home, row)
        if base is None or key is None:
            row["_self"] = request.path_url
        else:
            row["_self"] = f"{base}/{quote(schema._url_segment(str(key)), _SAFE_IN_PATHS)}"


def _collection_url(request: Any, resource: Any, values: Mapping[str, Any]) -> str | None:
    if resource is not None and not resource.placeholders:
        return f"{request.application_url}{resource.quoted_path}"
    if resource is None or not all(name in values for name in resource.placeholders):
        return None
    placed = {name: values[name] for name in resource.placeholders}
    return str(request.route_url(resource.collection_route, **placed))


def _url_by_parent(request: Any, resource: Any, row: SerializedRow) -> str | None:
    """A nested collection seen from elsewhere: the row may name its parent."""
    field = resource.parent_link.child_field if resource and resource.parent_link else None
    parent = row.get(field.name) if field and not field.many else None
    if parent is None:
        return None
    key = parent["_pk"] if isinstance(parent, dict) else parent
    return _collection_url(request, resource, {resource.parent_link.parent.ancestor_id_name: key})
