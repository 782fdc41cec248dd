"""Writes of the wrapper API. One row or many, the same rules apply."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any

from nefertari._core.batching import batched
from nefertari._core.context import current_request
from nefertari._core.overrides import overrides
from nefertari.backend._app import current_app
from nefertari.backend._links import resolve_links
from nefertari.backend._lookups import keys_in
from nefertari.backend._merging import is_echo, merged, same_json
from nefertari.backend._row_policy import (
    current_row_policy,
    current_rules,
    exempt_from_rules,
    record_write,
)
from nefertari.backend._serialization import members
from nefertari.backend._validation import check_size, own_values, parse_values, validation_error
from nefertari.errors import Problem, not_found_error
from nefertari.fields import Field, ForeignKeyField, Invalid, Relationship
from nefertari.schema import Key, Schema, schema_of

_BATCH_SIZE = 1000


def resettable_fields(schema: Schema) -> dict[str, Field]:
    """The fields that a PUT clears: not keys, backrefs, secrets, or what the server maintains."""
    return {name: field for name, field in schema.shown.items() if _is_resettable(field)}


def _is_resettable(field: Field) -> bool:
    if field.primary_key or field.name == "_acl" or isinstance(field, ForeignKeyField):
        return False
    if field.name in getattr(field.schema.model, "_admin_fields", ()):
        return False
    if isinstance(field, Relationship):
        return not field.is_backref and not field.options.get("viewonly")
    default = field.options.get("default")
    is_computed = callable(default) and default not in (list, dict)
    return not (is_computed or field.is_generated or field.options.get("onupdate") is not None)


def save_all(schema: Schema, documents: list[Any]) -> None:
    new = [document for document in documents if schema.companions and document._is_created()]
    current_app().store.save(documents)
    record_write(schema, documents)
    for model, name in schema.companions:
        inverse = getattr(schema_of(model).fields[name], "inverse", None)
        for document in new:
            if inverse is None or not getattr(document, inverse.name):
                with exempt_from_rules(writes=True):  # the app's row, not the caller's
                    model(**{name: document}).save()


def lock(document: Any) -> None:
    """Bring a stored document up to date and hold it, so that a merge loses nobody's change."""
    if document._is_created():
        return
    schema = schema_of(document)
    key = getattr(document, schema.pk.name)
    fresh = current_app().store.lock(schema, [key])
    if not fresh:
        raise not_found_error(schema, {schema.pk.name: key})
    if fresh[0] is not document:  # an ORM without an identity map
        modified = document._modified_fields()
        for name in schema.columns.keys() - modified:
            if (value := getattr(fresh[0], name)) != getattr(document, name):
                setattr(document, name, value)


def assign(document: Any, params: Mapping[str, Any], unique: bool = True) -> None:
    """Set the fields of an update, all of them or none. Raises a 400 that lists the bad ones."""
    schema = schema_of(document)
    policy, rules = current_row_policy(schema), current_rules(schema, for_write=True)
    if rules and not document._is_created():
        rules.require(schema, getattr(document, schema.pk.name), "update")
    values = own_values(schema, params)
    values.pop(schema.pk.name, None)
    problems, limits = [], current_app().row_limits
    for name, change in list(values.items()):
        if (field := schema.columns.get(name)) is None:
            continue
        current = getattr(document, name)
        limits.check_sent(name, change, current)
        if unique and is_echo(field, current, change):
            del values[name]
            continue
        try:
            values[name] = merged(field, current, change, unique)
        except Invalid as error:
            problems.append(Problem("body", name, str(error)))
            del values[name]
    parsed, invalid = parse_values(schema, values, is_new=False)
    problems += invalid + (rules.link_problems(schema, parsed, [*parsed]) if rules else [])
    problems += resolve_links(schema, parsed)
    if problems:
        raise validation_error(schema, problems)
    check_size(document, parsed)
    with (
        policy.updating(document, parsed) if policy else nullcontext(),
        rules.updating(document, parsed) if rules else nullcontext(),
    ):
        for name, value in parsed.items():
            if _differs(schema.fields[name], getattr(document, name), value):
                setattr(document, name, value)


def _differs(field: Field, current: Any, value: Any) -> bool:
    if not isinstance(field, Relationship):
        return not same_json(current, value)
    key_name = field.target.pk.name
    before, after = (
        {getattr(member, key_name) for member in members(field, side)} for side in (current, value)
    )
    return before != after or None in after


def create_many(schema: Schema, rows: Iterable[Mapping[str, Any]], request: Any) -> int:
    count = 0
    for batch in batched(rows, _BATCH_SIZE):
        linked = _load_links(schema, batch)
        documents = [
            schema.model(**{**row, **links}) for row, links in zip(batch, linked, strict=True)
        ]
        if overrides(schema.model, "save"):
            for document in documents:
                document.save(request)
        else:
            save_all(schema, documents)
        count += len(batch)
    return count


def _load_links(schema: Schema, rows: list[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Each row's to-one keys as documents, in one read per relationship."""
    linked: list[dict[str, Any]] = [{} for _ in rows]
    for name, field in schema.relationships.items():
        if field.many:
            continue
        keys = keys_in(field.target, [row[name] for row in rows if row.get(name) is not None])
        loaded = current_app().store.load(field.target, keys) if keys else []
        if rules := current_rules(schema, for_write=True):
            loaded = rules.visible_members(field, loaded)
        by_key = {getattr(document, field.target.pk.name): document for document in loaded}
        for row, links in zip(rows, linked, strict=True):
            key = row.get(name)
            if type(key) in (str, int) and key in by_key:
                links[name] = by_key[key]
    return linked


def _locked_batches(schema: Schema, targets: list[Key], permission: str) -> Iterator[list[Any]]:
    """The documents to change. Keys are fixed first, since the change may affect what matches."""
    store, policy = current_app().store, current_row_policy(schema)
    # In key order, so that two bulk writes cannot deadlock.
    for keys in batched(sorted(targets), _BATCH_SIZE):
        documents = store.lock(schema, keys)
        if rules := current_rules(schema, for_write=True):
            allowed = rules.allowed(schema, keys, permission)
            documents = [each for each in documents if getattr(each, schema.pk.name) in allowed]
        yield policy.still_targeted(documents) if policy else documents


def update_many(schema: Schema, items: Any, params: Mapping[str, Any], request: Any) -> int:
    values = own_values(schema, params)
    values.pop(schema.pk.name, None)
    _check_update(schema, values)
    keys = keys_in(schema, items)
    if (served := current_request()) is not None:
        current_app().row_limits.check_bulk(schema, values, len(keys), served)
    count = 0
    for documents in _locked_batches(schema, keys, "update"):
        if overrides(schema.model, "update", "save"):
            for document in documents:
                document.update(dict(values), request)
        else:
            for document in documents:
                assign(document, values)
            save_all(schema, documents)
        count += len(documents)
    return count


def update_problems(schema: Schema, values: Mapping[str, Any]) -> list[Problem]:
    """What is wrong with an update, whichever row it is applied to."""
    problems, whole = [], {}
    for name, change in own_values(schema, values).items():
        field = schema.fields.get(name)
        current_app().row_limits.check_sent(name, change)
        try:
            whole[name] = change if field is None else merged(field, None, change)
        except Invalid as error:
            problems.append(Problem("body", name, str(error)))
    whole.pop(schema.pk.name, None)
    return problems + parse_values(schema, whole, is_new=False)[1]


def _check_update(schema: Schema, values: Mapping[str, Any]) -> None:
    """A bad body is a 400 even when no row matches. A model's own `update` has its own rules."""
    if not overrides(schema.model, "update") and (problems := update_problems(schema, values)):
        raise validation_error(schema, problems)


def delete(document: Any) -> None:
    schema = schema_of(document)
    key = getattr(document, schema.pk.name)
    if rules := current_rules(schema, for_write=True):
        rules.require(schema, key, "delete")
    current_app().store.delete(schema, [key])
    record_write(schema)


def delete_many(schema: Schema, items: Any, request: Any) -> int:
    keys = []
    for documents in _locked_batches(schema, keys_in(schema, items), "delete"):
        keys += [getattr(document, schema.pk.name) for document in documents]
        for document in documents if overrides(schema.model, "delete") else ():
            document.delete(request)
    if keys and not overrides(schema.model, "delete"):
        current_app().store.delete(schema, keys)
        record_write(schema)
    return len(keys)
