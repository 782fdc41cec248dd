"""The `url` of each file: its row's URL, and the field's name."""

from typing import Any
from urllib.parse import quote

from nefertari._rendering.self_links import _segment
from nefertari.acl._permissions import Access
from nefertari.backend._serialization import SerializedRow
from nefertari.schema import Schema, schema_of


def download_route(resource: Any, name: str) -> str:
    return f"nefertari:file:{resource.uid}:{name}"


def add_file_urls(access: Access, schema: Schema, rows: list[SerializedRow]) -> None:
    """Complete each `url`. It is null where no resource shows the row to the caller."""
    links = _Links(access, schema)
    for row in rows:
        for name in schema.files:
            file = row.get(name)
            if isinstance(file, dict) and str(file.get("url")).startswith("?"):
                item = links.item_url(row)
                # A copy, since an index may keep the row for other requests.
                row[name] = {**file, "url": item and f"{item}/{quote(name)}{file['url']}"}


class _Links:
    def __init__(self, access: Access, schema: Schema) -> None:
        self._access, self._schema = access, schema
        known = dict.fromkeys(access.request.registry._resources_map.values())
        serving = [r for r in known if r.model is schema.model and r.view._defines("show")]
        # A flat collection has every row. The one that was asked has the caller's permission.
        self._resources = sorted(
            serving, key=lambda r: (r.is_singular, bool(r.placeholders), r is not access.resource)
        )
        self._records: dict[tuple[Schema, Any], Any] = {}

    def item_url(self, row: SerializedRow) -> str | None:
        request, key = self._access.request, row.get("_pk")
        for resource in self._resources if key is not None else ():
            if (values := self._placeholders(resource, row)) is None:
                continue
            url: str = request.route_url(resource.collection_route, **values)
            return url if resource.is_singular else f"{url}/{_segment(self._schema, str(key))}"
        return None

    def _placeholders(self, resource: Any, row: SerializedRow) -> dict[str, Any] | None:
        """From the row's parents, as far as the caller may know them, and else from the URL."""
        access, wanted = self._access, resource.placeholders
        values: dict[str, Any] = {}
        schema, key, link = self._schema, row["_pk"], resource.parent_link
        while link is not None and (field := link.child_field) is not None and not field.many:
            if field.name not in access.readable(schema) or not field.target_field.primary_key:
                break
            key = row[field.name] if field.name in row else self._stored(schema, key, field.name)
            if key is None:
                break
            schema, row = schema_of(link.parent.model), {}
            key = key["_pk"] if isinstance(key, dict) else schema.key_text(schema.pk.convert(key))
            values[link.parent.ancestor_id_name], link = key, link.parent.parent_link
        asked, matched = access.resource, access.request.matchdict or {}
        if asked is resource:
            values = {**matched, **values}
        elif asked is not None and asked in resource.ancestors:  # embedded in its parent
            above = {name: matched[name] for name in asked.placeholders}
            if asked.item_id_name in matched:
                above[asked.ancestor_id_name] = matched[asked.item_id_name]
            values = {**above, **values}
        return {name: values[name] for name in wanted} if values.keys() >= {*wanted} else None

    def _stored(self, schema: Schema, key: Any, name: str) -> Any:
        """A link that the row does not show, unless it leads to a row that rules may hide."""
        access = self._access
        if access.has_row_filter(schema.references[name]):
            return None
        if (schema, key) not in self._records:
            found = access.app.store.fetch(schema, [schema.pk.convert(key)])
            self._records[schema, key] = found[0] if found else {}
        return self._records[schema, key].get(name)
