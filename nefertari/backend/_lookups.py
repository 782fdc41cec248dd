"""Reads of the wrapper API, which come from the database."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from nefertari.backend._app import current_app
from nefertari.backend._collections import CollectionReader, narrowed, require_stored_order
from nefertari.backend._row_policy import current_row_policy, current_rules
from nefertari.backend._serialization import fetch_serialized, members
from nefertari.errors import not_found_error
from nefertari.errors._http_exceptions import JHTTPBadRequest
from nefertari.fields import Invalid, Relationship
from nefertari.query import EVERYTHING, Condition, Exists, In, Not, Query, all_of
from nefertari.query._values import repeats
from nefertari.schema import Key, Schema


def collection(schema: Schema, params: dict[str, Any], among: Condition = EVERYTHING) -> Any:
    reader = CollectionReader.current()
    store = reader.app.store
    must_match = params.pop("_raise_on_empty", False)
    explain = params.pop("_explain", None) is not None
    within = params.pop("query_set", None)
    among = all_of([among, _members(schema, within)])
    selection = narrowed(reader.select(schema, params, False, current_row_policy(schema)), among)
    query = selection.query
    total = store.count(schema, query.where)
    if selection.count_only:
        return total
    if must_match and not total:
        raise not_found_error(schema, params)
    if selection.only is not None or selection.without:
        return reader.read_page(schema, selection, params, use_index=False)
    require_stored_order(selection)
    if selection.after is not None:
        query = replace(query, where=all_of([query.where, selection.after]))
    query_set = store.query_set(schema, query, within)
    if explain:
        return query_set.explain() if hasattr(query_set, "explain") else str(query_set)
    query_set._nefertari_meta = {"total": total, "start": query.start, "fields": []}
    if selection.after is not None:
        keys = store.keys(schema, query)
        last = fetch_serialized(store, schema, keys[-1:]) if len(keys) == query.limit else []
        query_set._nefertari_meta["next"] = reader.next_url(schema, selection, last)
    return query_set


def item(schema: Schema, params: dict[str, Any]) -> Any:
    store = current_app().store
    must_match = params.pop("_raise_on_empty", True)
    within = params.pop("query_set", None)
    rules = current_rules(schema) if schema.has_row_rule else None
    try:
        key = params.get(schema.pk.name)
        if key is not None and len(params) == 1 and within is None and rules is None:
            keys = [schema.pk.convert(key)]
        else:
            query = _exact_query(schema, params)
            where = all_of([query.where, _members(schema, within)])
            keys = store.keys(schema, replace(query, where=where, limit=1))
    except Invalid:  # a value of the wrong type names no row
        keys = []
    found = store.load(schema, keys) if keys else []
    if not found and must_match:
        raise not_found_error(schema, params)
    return found[0] if found else None


def related(document: Any, field: Relationship) -> list[Any]:
    """The documents that a relationship holds, as far as `row_rule` shows them."""
    held = list(members(field, getattr(document, field.name)))
    rules = current_rules(field.schema)
    return rules.visible_members(field, held) if rules else held


def _members(schema: Schema, query_set: Any) -> Condition:
    if query_set is None:
        return EVERYTHING
    return In(schema.pk.name, tuple(keys_in(schema, query_set)))


def _exact_query(schema: Schema, params: Mapping[str, Any]) -> Query:
    """No value is special here, not even `_all`: a lookup must never widen."""
    names = {name: schema.aliases.get(name, name) for name in params}
    others = {name: value for name, value in params.items() if names[name] not in schema.fields}
    if "_all" in others.values():
        raise Invalid("_all names no row")
    selection = CollectionReader.current().select(schema, others, False, None)
    require_stored_order(selection)
    exact = [
        equals(schema, names[name], value)
        for name, value in params.items()
        if names[name] in schema.fields
    ]
    return narrowed(selection, all_of(exact)).query


def equals(schema: Schema, name: str, value: Any) -> Condition:
    """The field is this value, or one of these. Documents stand for keys. Raises Invalid."""
    field = schema.fields[name]
    if not field.is_queryable:
        raise JHTTPBadRequest(f"{schema.name}.{name} cannot be compared")
    if value is None:
        return Not(Exists(name))
    values = repeats(value)
    if isinstance(field, Relationship):
        values = [_key_of(field.target, member) for member in values]
    return In(name, tuple(map(field.convert, values)))


def among(schema: Schema, objects: Iterable[Any], first: bool, params: dict[str, Any]) -> Any:
    chosen = In(schema.pk.name, tuple(keys_in(schema, objects)))
    if not first:
        return collection(schema, params, chosen)
    found = list(collection(schema, {**params, "_limit": 1}, chosen))
    if not found:
        raise not_found_error(schema, params)
    return found[0]


def keys_in(schema: Schema, items: Any) -> list[Key]:
    """The keys of a query set, or of documents, search hits, dicts or keys."""
    if not isinstance(items, list | tuple) and (native := current_app().store.keys_of(items)):
        return native[1]
    keys = []
    for member in items:
        try:
            keys.append(schema.pk.convert(_key_of(schema, member)))
        except Invalid:
            continue
    return list(dict.fromkeys(keys))


def _key_of(schema: Schema, member: Any) -> Any:
    if isinstance(member, schema.model):
        return getattr(member, schema.pk.name)
    data = getattr(member, "_data", member)
    if isinstance(data, Mapping):
        is_ours = data.get("_type", schema.name) == schema.name
        return data.get("_pk", data.get(schema.pk.name)) if is_ours else None
    return member
