"""Whether a caller may still read what a stored response shows."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

from pyramid.httpexceptions import HTTPForbidden, HTTPNotFound

from nefertari._core.batching import batched
from nefertari.acl._permissions import Access
from nefertari.fields import Invalid
from nefertari.schema import Key, Schema, schema_of
from nefertari.view import _parents

#: By model: the `fields` shown, and the `keys` of the rows.
Shown = dict[str, dict[str, list[str]]]

_BATCH_SIZE = 1000


class ShownRows:
    """Records the rows and fields that one request presents, in whatever format or shape."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._keys: dict[Schema, set[str]] = {}
        self._fields: dict[Schema, set[str]] = {}
        access.on_presented = self._add

    def _add(self, schema: Schema, rows: list[dict[str, Any]]) -> None:
        keys = (row.get("_pk") for row in rows)
        self._keys.setdefault(schema, set()).update(str(key) for key in keys if key is not None)
        self._fields.setdefault(schema, set()).update(*rows)

    def finish(self) -> Shown:
        """What was shown, as JSON data for `is_still_readable`."""
        access = self._access
        access.on_presented = None
        self._add_url_item()
        return {
            schema.name: {
                "fields": sorted(self._fields[schema] & access.readable(schema)),
                # Whoever may only create gets the new row once, and has nothing to lose.
                "keys": sorted(keys - _denied_by_acl(access, schema, keys)),
            }
            for schema, keys in self._keys.items()
        }

    def _add_url_item(self) -> None:
        """An action may answer with values of its own making, taken from its URL's row."""
        access, resource = self._access, self._access.resource
        if resource is None or not hasattr(resource.model, "__schema__"):
            return
        if resource.is_singular or resource.item_id_name not in access.request.matchdict:
            return
        schema = schema_of(resource.model)
        with suppress(HTTPNotFound):
            key = schema.key_text(_parents.url_key(access, resource, resource.item_id_name))
            if _pass_row_rules(access, schema, [key]):
                self._add(schema, [{"_pk": key}])


def is_still_readable(access: Access, shown: Shown) -> bool:
    """Whether the URL's parents, and all these rows and fields, are still open to the caller."""
    try:
        if access.resource is not None:
            _parents.require_visible_ancestors(access, access.resource)
        for name, part in shown.items():
            schema = access.app.catalog.schemas.get(name)
            if schema is None or not access.readable(schema).issuperset(part["fields"]):
                return False
            keys = part["keys"]
            if keys and (
                _denied_by_acl(access, schema, keys) or not _pass_row_rules(access, schema, keys)
            ):
                return False
    except (HTTPForbidden, HTTPNotFound):  # an app's rule may raise these too
        return False
    return True


def _pass_row_rules(access: Access, schema: Schema, texts: Collection[str]) -> bool:
    rule = access.row_rule(schema, "view")
    batches = batched(_keys(schema, texts), _BATCH_SIZE)
    return all(len(access.permitted(schema, keys, rule)) == len(keys) for keys in batches)


def _denied_by_acl(access: Access, schema: Schema, texts: Collection[str]) -> set[str]:
    """The rows that ACL entries do not let the caller view, and those that are gone."""
    if access.acl_of(schema) is None:
        return set()
    allowed = {
        schema.key_text(getattr(item, schema.pk.name))
        for keys in batched(_keys(schema, texts), _BATCH_SIZE)
        for item in access.app.store.load(schema, keys)
        if access.item_allows(item, "view")
    }
    return {*texts} - allowed


def _keys(schema: Schema, texts: Collection[str]) -> set[Key]:
    keys = set()
    for text in texts:
        with suppress(Invalid):  # an app may present a row of its own making
            keys.add(schema.pk.convert(text))
    return keys
