"""From whatever an action returns to the data of its response: serialization, privacy and URLs."""

import copy
import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from nefertari._core.settings import Setting, count
from nefertari._rendering.expand import Expander, check_expansions
from nefertari._rendering.self_links import add_self_urls
from nefertari.acl import _related_rows, _visible_counts
from nefertari.acl._permissions import Access
from nefertari.backend import DocumentMixin
from nefertari.backend._collections import Page
from nefertari.backend._lookups import keys_in
from nefertari.backend._row_policy import current_rules
from nefertari.backend._serialization import (
    SerializedRow,
    call_json_method,
    fetch_serialized,
    members,
)
from nefertari.backend._value_formats import format_values
from nefertari.errors import not_found_error
from nefertari.fields import Relationship
from nefertari.query._limits import MAX_LIMIT
from nefertari.query._places import DISTANCE, shows_distance
from nefertari.schema import Schema, schema_of
from nefertari.utils import DataProxy, extend_list, process_fields, split_strip

PUBLIC_MAX_LIMIT = Setting("public_max_limit", 100, count)

_ALWAYS_SHOWN = frozenset({"_type", "_pk", "_self"})
_SCALARS = frozenset({str, int, float, bool, type(None)})


class Envelope(dict[str, Any]):
    """A response whose content is under `data`. A document with a field named `data` is not one."""


class Presenter:
    """Turns results into plain data, with only the fields and rows that one caller may read."""

    def __init__(self, access: Access) -> None:
        self.access = access
        self.app = access.app

    def present(self, result: Any) -> Any:
        """An item or other dict as it is, and anything else in an envelope."""
        if (item := self._as_item(result)) and (schema := self._schema_of(item)):
            if schema.has_row_rule and self._hidden(schema, [item]):
                raise not_found_error(schema, {schema.pk.name: item["_pk"]})
            shown = self.apply_privacy(schema, [item])
            if "_pk" in item:
                add_self_urls(self.access, schema, shown)
            return shown[0]
        meta = getattr(result, "_nefertari_meta", None)
        searched = getattr(result, "searched", None)
        if type(result) is Page and (schema := result.untouched):
            self._strip_private(schema, result, are_alike=not schema.has_custom_serializer)
            if searched:
                self._highlight(result, searched)
            add_self_urls(self.access, schema, result)
            return Envelope(data=list(result), count=len(result), **(meta or {}))
        data = self.convert(result)
        if isinstance(data, dict):
            self.add_urls([data])
            if isinstance(data.get("data"), list) and not self._schema_of(data):
                self.add_urls(data["data"])
                return Envelope({"count": len(data["data"]), **data})
            return data
        if not isinstance(data, list):
            return Envelope(data=data)
        if searched:
            self._highlight(data, searched)
        self.add_urls(data)
        return Envelope(data=data, count=len(data), **(meta or {}))

    def _as_item(self, result: Any) -> Any:
        if isinstance(result, DocumentMixin):
            self._replace_instances(items := [result])
            return items[0]
        return result._data if type(result) is DataProxy else None

    def expand(self, presented: Any, names: Any, schemas: list[Schema] | None = None) -> None:
        """Embed the named relationships in what `present` gave. `schemas` are its models."""
        data = presented["data"] if isinstance(presented, Envelope) else presented
        groups = dict(self._by_schema(data if isinstance(data, list) else [data]))
        names = split_strip(names if isinstance(names, str) else ",".join(map(str, names)))
        if models := list(dict.fromkeys([*(schemas or ()), *groups])):
            check_expansions(self.access, models, names)
        is_public = self.access.is_anonymous
        expander = Expander(
            self.access,
            lambda schema, keys: self.apply_privacy(schema, self.fetch(schema, keys)),
            PUBLIC_MAX_LIMIT if is_public else MAX_LIMIT,
        )
        for schema, rows in groups.items():
            expander.expand(schema, rows, names)

    def convert(self, value: Any) -> Any:
        """Plain data, in which every document has only what the caller may read.

        A document that `row_rule` hides is left out of a list, and is null elsewhere.
        """
        if type(value) in _SCALARS:
            return value
        if hasattr(type(value), "__json__") and not isinstance(value, DocumentMixin):
            return self.convert(call_json_method(value))
        if isinstance(value, (DocumentMixin, DataProxy, Mapping)):
            return self.convert_each([value])[0]
        if isinstance(value, list | tuple | set | frozenset):
            return self._convert_list(value)
        if hasattr(type(value), "model_dump"):  # Pydantic's, which would iterate as pairs
            return self.convert(dict(value))
        if hasattr(type(value), "__iter__") and not isinstance(value, str | bytes | bytearray):
            if not isinstance(value, Iterator) and (native := self.app.store.keys_of(value)):
                value = self.fetch(*native)
            return self._convert_list(value)
        if callable(getattr(type(value), "to_dict", None)):
            return self.convert(value.to_dict())
        return self._convert_fields(value) if dataclasses.is_dataclass(type(value)) else value

    def _convert_fields(self, instance: Any) -> Any:
        """The JSON encoder takes a dataclass apart itself, and would show its documents whole."""
        shown = copy.copy(instance)
        for field in dataclasses.fields(instance):
            object.__setattr__(shown, field.name, self.convert(getattr(instance, field.name, None)))
        return shown

    def _convert_list(self, values: Iterable[Any]) -> list[Any]:
        given = list(values)
        pairs = zip(given, self.convert_each(given), strict=True)
        return [item for value, item in pairs if item is not None or not _is_document(value)]

    def convert_each(self, values: Iterable[Any], are_visible: bool = False) -> list[Any]:
        """One result for each value. Documents of one model are fetched and filtered together."""
        items = [value._data if type(value) is DataProxy else value for value in values]
        self._replace_instances(items)
        positions: dict[Schema, list[int]] = defaultdict(list)
        for position, item in enumerate(items):
            if type(item) is not dict and (
                not isinstance(item, Mapping) or hasattr(type(item), "__json__")
            ):
                items[position] = self.convert(item)
            elif schema := self._schema_of(item):
                positions[schema].append(position)
            else:
                items[position] = dict(zip(item, self.convert_each(item.values()), strict=True))
        for schema, places in positions.items():
            rows = [items[place] for place in places]
            hidden = () if are_visible else self._hidden(schema, rows)
            for place, row in zip(places, self.apply_privacy(schema, rows), strict=True):
                items[place] = None if hidden and row.get("_pk") in hidden else row
        return items

    def _hidden(self, schema: Schema, rows: list[Any]) -> set[str]:
        """The `_pk` of each row that the app got past `row_rule`, by the ORM or through a link."""
        if not schema.has_row_rule or current_rules(schema) is None:
            return set()
        keys = self.access.model_rules.hidden(schema, keys_in(schema, rows))
        return set(map(schema.key_text, keys))

    def _schema_of(self, item: Mapping[str, Any]) -> Schema | None:
        name = item.get("_type")
        return self.app.catalog.schemas.get(name) if type(name) is str else None

    def _replace_instances(self, items: list[Any]) -> None:
        stored: dict[Schema, list[int]] = defaultdict(list)
        for position, item in enumerate(items):
            if not isinstance(item, DocumentMixin):
                continue
            if item._is_created() or item._is_modified():
                items[position] = _serialize_unstored(item)
            else:
                stored[schema_of(item)].append(position)
        for schema, places in stored.items():
            keys = [getattr(items[place], schema.pk.name) for place in places]
            fetched = {row["_pk"]: row for row in self.fetch(schema, keys)}
            for place, key in zip(places, keys, strict=True):
                items[place] = fetched.get(schema.key_text(key)) or _serialize_unstored(
                    items[place]
                )

    def fetch(self, schema: Schema, keys: list[Any]) -> list[SerializedRow]:
        """These rows as a response has them, before privacy."""
        found = fetch_serialized(self.app.store, schema, keys)
        format_values(schema, found, self.app.iso_dates)
        return found

    def apply_privacy(self, schema: Schema, rows: list[Any]) -> list[SerializedRow]:
        """Copies of serialized rows, with only the fields and related rows the caller may read."""
        shown: list[SerializedRow] = [*map(dict, rows)]
        self._strip_private(schema, shown)
        return shown

    def _strip_private(
        self, schema: Schema, shown: list[SerializedRow], are_alike: bool = False
    ) -> None:
        """Apply privacy in place. Rows `are_alike` if they all have the same keys."""
        access = self.access
        readable = access.readable(schema)
        if access.is_admin:
            private = schema.all_fields.keys() - readable
        else:
            private = set().union(*shown[:1] if are_alike else shown) - readable - _ALWAYS_SHOWN
            if DISTANCE in private and shows_distance(schema, readable):
                private.remove(DISTANCE)
        for name in private:
            for row in shown:
                row.pop(name, None)
        if schema.computed:
            self._add_computed(schema, shown)
        if access.on_presented is not None:
            access.on_presented(schema, shown)
        for name, field in schema.references.items():
            if name not in readable:
                continue
            if access.has_row_filter(field):
                _related_rows.mask(access, field, shown)
            if isinstance(field, Relationship):
                self._convert_embedded(field, shown)
        for name, counted in schema.counts.items():
            if name in readable and _visible_counts.is_lowered(access, counted):
                _visible_counts.recount(access, counted, shown)
        if schema.files:
            from nefertari._rendering.file_links import add_file_urls

            add_file_urls(access, schema, shown)
        if schema.has_custom_serializer:  # a computed value may hold documents
            for row in shown:
                for name in row.keys() - schema.fields.keys():
                    row[name] = self.convert(row[name])

    def _add_computed(self, schema: Schema, rows: list[SerializedRow]) -> None:
        readable, request = self.access.readable(schema), self.access.request
        methods = {name: method for name, method in schema.computed.items() if name in readable}
        if not methods or not rows:
            return
        documents = self.app.store.load(schema, keys_in(schema, rows))
        by_key = {schema.key_text(getattr(each, schema.pk.name)): each for each in documents}
        for row in rows:
            document = by_key.get(row.get("_pk", ""))  # None if it is unsaved, or has just gone
            for name, method in methods.items():
                row[name] = None if document is None else self.convert(method(document, request))

    def drop_unchosen(self, presented: Any, names: Any) -> None:
        """Apply `_fields` to the computed values of a page. The query has done the rest."""
        only, without = process_fields(extend_list(names))
        only = [name.lstrip("+") for name in only]
        data = presented["data"] if isinstance(presented, Envelope) else None
        for schema, rows in self._by_schema(data if isinstance(data, list) else []):
            for name in schema.computed:
                for row in rows if name in without or (only and name not in only) else ():
                    row.pop(name, None)

    def _convert_embedded(self, field: Relationship, rows: list[SerializedRow]) -> None:
        name = field.name
        holders = [row for row in rows if _embeds(row.get(name))]
        embedded = [member for holder in holders for member in members(field, holder[name])]
        converted = iter(self.convert_each(embedded, are_visible=True) if embedded else ())
        for holder in holders:
            holder[name] = (
                [next(converted) for _ in holder[name]] if field.many else next(converted)
            )

    def _by_schema(self, items: list[Any]) -> Iterator[tuple[Schema, list[SerializedRow]]]:
        groups: dict[Any, list[SerializedRow]] = defaultdict(list)
        for item in items:
            if type(item) is dict and "_pk" in item and type(item.get("_type")) is str:
                groups[item["_type"]].append(item)
        schemas = self.app.catalog.schemas
        return ((schemas[name], group) for name, group in groups.items() if name in schemas)

    def add_urls(self, items: list[Any]) -> None:
        for schema, rows in self._by_schema(items):
            add_self_urls(self.access, schema, rows)

    def _highlight(self, items: list[Any], searched: Mapping[str, Any]) -> None:
        from nefertari.query._highlight import highlights

        for schema, rows in self._by_schema(items):
            for row in rows if schema.name in searched else ():
                row["_highlight"] = highlights(schema, searched[schema.name], row)


def _is_document(value: Any) -> bool:
    return isinstance(value, DocumentMixin | DataProxy | Mapping)


def _serialize_unstored(item: Any) -> SerializedRow:
    if not hasattr(item, "__json__"):
        row: SerializedRow = item.to_dict()
        return row
    schema = schema_of(item)
    key = getattr(item, schema.pk.name)
    text = None if key is None else schema.key_text(key)
    return {**call_json_method(item), "_type": schema.name, "_pk": text}


def _embeds(value: Any) -> bool:
    """Whether a relationship holds documents here, rather than keys."""
    first = value[0] if isinstance(value, list) and value else value
    return type(first) not in _SCALARS and isinstance(first, dict | DataProxy | DocumentMixin)
