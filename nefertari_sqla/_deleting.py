"""Carries out core's deletion plan, so that the rules hold whatever the tables declare."""

from collections.abc import Collection
from typing import Any

import sqlalchemy as sa

from nefertari.backend import deletion_plan
from nefertari.query import In, Query
from nefertari.schema import Key, Schema
from nefertari_sqla._session import StoreSession
from nefertari_sqla._tables import KeyColumn, column_of, ensure_info, info_of, table_of

#: The execution option of a statement whose effects are already accounted for.
PLANNED = "nefertari_planned"


def apply_delete_rules(session: StoreSession, schema: Schema, keys: Collection[Key]) -> set[Key]:
    """Unlink and cascade for a delete. Returns the keys still to delete in this model's table."""
    plan = _locked_plan(session, schema, keys)
    for deleted, deleted_keys in plan.items():
        _track_linked_rows(session, deleted, deleted_keys)
    for deleted, deleted_keys in plan.items():
        for key_column in _key_columns_to(deleted):
            _unlink(session, key_column, deleted_keys)
    for deleted in _dependents_first(plan):
        if deleted is not schema:
            remove_rows(session, deleted, plan[deleted])
    return plan[schema]


def remove_rows(session: StoreSession, schema: Schema, keys: Collection[Key]) -> None:
    where = session.in_clause(schema.pk, column_of(schema.pk), keys)
    session.active_connection.execute(
        table_of(schema).delete().where(where).execution_options(**{PLANNED: True})
    )
    session.track_deleted(schema, keys)


def _locked_plan(
    session: StoreSession, schema: Schema, keys: Collection[Key]
) -> dict[Schema, set[Key]]:
    """The deletion plan, with all its rows locked, since an unlocked row can gain dependents."""
    locked = {schema: session.lock_rows(schema, keys)}
    while True:
        plan = deletion_plan(session.reader, schema, locked[schema] & set(keys))
        unlocked = {s: new for s, found in plan.items() if (new := found - locked.get(s, set()))}
        if not unlocked or session.database.sqlite:
            return plan
        for other, new in unlocked.items():
            session.lock_rows(other, new)
            locked.setdefault(other, set()).update(new)


def _track_linked_rows(session: StoreSession, schema: Schema, keys: set[Key]) -> None:
    for reference in schema.referrers:
        if reference.target_field is schema.pk:
            found = session.reader.keys(reference.schema, Query(In(reference.name, tuple(keys))))
            session.track(reference.schema, found)
    # A row of a model that serves as a junction is a link itself.
    where = session.in_clause(schema.pk, column_of(schema.pk), keys)
    for key_column in ensure_info(table_of(schema)).key_columns.values():
        if key_column.has_inverse and key_column.target_field.primary_key:
            values = session.active_connection.scalars(sa.select(key_column.column).where(where))
            session.track(key_column.target, set(values) - {None})


def _key_columns_to(schema: Schema) -> list[KeyColumn]:
    infos = map(info_of, table_of(schema).metadata.tables.values())
    written = (info for info in infos if info and not info.is_read_only)
    return [p for info in written for p in info.key_columns.values() if p.target is schema]


def _unlink(session: StoreSession, key_column: KeyColumn, keys: set[Key]) -> None:
    column, field = key_column.column, key_column.target_field
    values: Collection[Any] = keys
    if not field.primary_key:
        values = {record[field.name] for record in session.reader.fetch(field.schema, keys)}
    where = session.in_clause(field, column, set(values) - {None})
    if ensure_info(column.table).schema is None:
        session.active_connection.execute(column.table.delete().where(where))
    elif column.nullable:
        session.active_connection.execute(
            column.table.update().where(where).values({column.key: None})
        )


def _dependents_first(schemas: Collection[Schema]) -> list[Schema]:
    """The models in an order in which their NOT NULL foreign keys allow deleting."""
    ordered: list[Schema] = []
    seen: set[Schema] = set()

    def visit(schema: Schema) -> None:
        if schema in seen:
            return
        seen.add(schema)
        for key_column in _key_columns_to(schema):
            holder = ensure_info(key_column.column.table).schema
            if holder is not None and holder in schemas and not key_column.column.nullable:
                visit(holder)
        ordered.append(schema)

    for schema in schemas:
        visit(schema)
    return ordered
