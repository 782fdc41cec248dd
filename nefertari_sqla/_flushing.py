"""Validation of documents before a flush, and errors that name the field at fault."""

import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy import orm
from sqlalchemy.orm import attributes

from nefertari.backend import Reader, prepare_write
from nefertari.errors import Problem, bad_request
from nefertari.fields import ForeignKeyField, Invalid, Storage
from nefertari.query import In, Query
from nefertari.schema import Schema, per_schema
from nefertari_sqla._mutable import TrackedContainer
from nefertari_sqla._tables import column_of

_WITHOUT_LOADING = orm.PassiveFlag.PASSIVE_NO_INITIALIZE


class ForeignKeyValue(NamedTuple):
    """A value that was assigned directly to a foreign key field."""

    key: ForeignKeyField
    value: Any


def changed_fields(document: Any) -> set[str]:
    """The fields that differ from what was loaded. It loads nothing."""
    state = attributes.instance_state(document)
    for value in list(state.dict.values()):
        if isinstance(value, TrackedContainer):
            value.detect_nested_change()
    if not state.modified:
        return set()
    return {
        name
        for name in document.__schema__.fields.keys() - state.unmodified
        if attributes.get_history(document, name, _WITHOUT_LOADING).has_changes()
    }


def prepare_documents(session: orm.Session, reader: Reader) -> list[ForeignKeyValue]:
    """Check all that is about to be written. Returns the foreign keys that were set directly."""
    written: list[ForeignKeyValue] = []
    for document in (*session.new, *session.dirty):
        schema: Schema | None = getattr(document, "__schema__", None)
        if schema is None:
            continue
        is_new = attributes.instance_state(document).key is None
        changed = set(vars(document)) if is_new else _own_changes(schema, document)
        if not changed and not is_new:
            continue
        for key in schema.foreign_keys.values():
            if key.name in changed:
                _sync_foreign_key(session, reader, key, document, changed)
        prepare_write(document, changed, is_new=is_new)
        values = vars(document)
        written += [
            ForeignKeyValue(key, values[name])
            for name, key in schema.foreign_keys.items()
            if name in changed and values.get(name) is not None
        ]
        for value in values.values():
            if isinstance(value, TrackedContainer):
                value.snapshot()
    for document in session.deleted:
        # The ORM would unlink the children it has loaded, whatever their delete rule.
        if names := list(getattr(getattr(document, "__schema__", None), "relationships", ())):
            session.expire(document, names)
    return written


def _own_changes(schema: Schema, document: Any) -> set[str]:
    """The changed fields, without links set from their other side unless a required one is lost."""
    assigned, changed = vars(document).pop("_assigned_links", ()), changed_fields(document)
    own = {name for name in changed if name in schema.columns or name in assigned}
    held = [f for n, f in schema.relationships.items() if n in changed and f.storage is Storage.OWN]
    is_orphaned = any(
        vars(document).get(field.name) is None
        and (field.required or (field.foreign_key is not None and field.foreign_key.required))
        for field in held
    )
    return own | {field.name for field in held} if own or is_orphaned else set()


def _sync_foreign_key(
    session: orm.Session, reader: Reader, key: ForeignKeyField, document: Any, changed: set[str]
) -> None:
    """Make a relationship agree with its assigned key, which the ORM would otherwise overwrite."""
    field, values = key.relationship, vars(document)
    if field is None:
        return
    if field.name not in changed:
        if field.name in values and attributes.instance_state(document).key is not None:
            session.expire(document, [field.name])
        return
    if values.get(field.name) is None and values.get(key.name) is not None:
        try:
            value = key.convert(values[key.name])
        except Invalid:
            return  # prepare_write reports it
        found = reader.keys(key.target, Query(In(key.target_field.name, (value,))))
        if not found:
            raise _not_found([ForeignKeyValue(key, value)])
        setattr(document, field.name, session.get(key.target.model, found[0]))


def explain_dangling(reader: Reader, written: list[ForeignKeyValue]) -> Exception | None:
    """The 400 that names the foreign keys whose rows do not exist. SQLite does not say."""
    missing = []
    for key in dict.fromkeys(key for key, _ in written):
        name = key.target_field.name
        values = tuple(value for other, value in written if other is key)
        found = {r[name] for r in reader.select(key.target, Query(In(name, values)))}
        missing += [ForeignKeyValue(key, value) for value in values if value not in found][:1]
    return _not_found(missing) if missing else None


def indexed_values(documents: Iterable[Any]) -> list[tuple[str, Any]]:
    """The names and loaded values of the documents' fields that are part of a database index."""
    return [
        (name, vars(document)[name])
        for document in documents
        if hasattr(document, "__schema__")
        for name in _indexed_fields(document.__schema__)
        if name in vars(document)
    ]


@per_schema
def _indexed_fields(schema: Schema) -> list[str]:
    table = schema.model.__table__
    kinds = sa.Index | sa.UniqueConstraint | sa.PrimaryKeyConstraint
    rules = [rule for rule in (*table.indexes, *table.constraints) if isinstance(rule, kinds)]
    indexed = {column for rule in rules for column in rule.columns}
    return [name for name, field in schema.columns.items() if column_of(field) in indexed]


def explain_too_long(values: list[tuple[str, Any]]) -> Exception | None:
    """The 400 that names the field with the largest index entry. PostgreSQL does not say."""
    if not values:
        return None
    # PostgreSQL compresses an entry before it measures it.
    name, _ = max(values, key=lambda pair: len(zlib.compress(repr(pair[1]).encode(), 1)))
    text = "is too long for an indexed or unique field, which holds about 2,700 bytes"
    return bad_request([Problem("body", name, text)])


def _not_found(missing: list[ForeignKeyValue]) -> Exception:
    return bad_request(
        Problem("body", key.name, f"there is no {key.target.name} {value}")
        for key, value in missing
    )


def refresh_unchanged(session: orm.Session, document: Any) -> None:
    """Expire each value that the caller has not changed, so that the next load replaces it."""
    state = attributes.instance_state(document)
    if names := [name for name in state.unmodified if name in state.dict]:
        session.expire(document, names)
