"""Change tracking: finds the rows that each INSERT, UPDATE and DELETE of a session affects.

Flushes, bulk methods and native statements all pass through here, so none can miss the outbox.
"""

import logging
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import sqlalchemy as sa
from sqlalchemy.sql import operators

from nefertari.backend import duplicate_error
from nefertari.fields import Field, Invalid, Relationship
from nefertari.query import In, Query
from nefertari.schema import Key, Schema
from nefertari_sqla import _internals
from nefertari_sqla._deleting import PLANNED, apply_delete_rules, remove_rows
from nefertari_sqla._names import stored_name
from nefertari_sqla._session import StoreSession
from nefertari_sqla._tables import KeyColumn, TableInfo, column_of, info_of, link_of

log = logging.getLogger("nefertari")

Row = Mapping[str, Any]
#: What remains to do once the statement has run. It is given the result.
AfterExecute = Callable[[Any], None] | None

# `setval` needs UPDATE on the sequence. With the usual USAGE it can only be counted up.
_ADVANCE_SEQUENCE = """
SELECT CASE
    WHEN has_sequence_privilege(counter, 'UPDATE') THEN setval(counter, wanted) = wanted
    WHEN gap <= 100000 THEN (
        SELECT count(*) = gap FROM generate_series(1, gap) WHERE nextval(counter) IS NOT NULL)
    ELSE false END
FROM CAST(pg_get_serial_sequence(%s, %s) AS regclass) AS counter,
    CAST(%s AS bigint) AS wanted,
    CAST(greatest(wanted, 0) - coalesce(pg_sequence_last_value(counter), 0) AS bigint) AS gap
WHERE gap > 0 AND counter IS NOT NULL
"""


def track(session: StoreSession, statement: Any, rows: list[Row]) -> tuple[Any, AfterExecute]:
    """The statement to run in place of this one, and what to do afterwards."""
    info = info_of(statement.table)
    if info is None or statement.get_execution_options().get(PLANNED):
        return statement, None
    change = _TrackedStatement(session, info, statement, rows)
    if statement.is_insert:
        after_execute = change.insert()
    else:
        after_execute = change.update() if statement.is_update else change.delete()
    return change.statement, after_execute


class _TrackedStatement:
    """One DML statement and its parameter sets, about to run."""

    def __init__(
        self, session: StoreSession, info: TableInfo, statement: Any, rows: list[Row]
    ) -> None:
        self.session = session
        self.statement = statement
        self.rows = rows
        self.table, self.schema, self.key_columns = info.table, info.schema, info.key_columns
        self.key = column_of(info.schema.pk) if info.schema else None

    def insert(self) -> AfterExecute:
        schema, key, rows = self.schema, self.key, self.rows
        if _internals.has_inline_values(self.statement) or _internals.may_touch_any_row(
            self.statement
        ):
            return self._insert_unknown()
        self._release_one_to_one(rows, ())
        self._track_targets(rows)
        if schema is None or key is None:
            return None
        given = [row[key.key] for row in rows if row.get(key.key) is not None]
        advance_sequence(self.session, schema, given)
        if len(given) == len(rows):
            self.session.track(schema, given)
            return None
        reports_keys = len(rows) == 1 or _internals.returns_defaults(self.statement)
        if _internals.has_returning(self.statement) or not reports_keys:
            return self._insert_unknown()
        return lambda result: self.session.track(
            schema, [generated[0] for generated in result.inserted_primary_key_rows]
        )

    def _insert_unknown(self) -> AfterExecute:
        """Track an INSERT whose keys are known only afterwards; failing that, track every row."""
        schema, key = self.schema, self.key
        if schema is None or key is None or _internals.may_touch_any_row(self.statement):
            self._track_rows(self._snapshot())
            return lambda result: self._after_insert(self._snapshot())
        is_autoincrement = key is self.table.autoincrement_column
        highest = (
            self.session.active_connection.scalar(sa.select(sa.func.max(key)))
            if is_autoincrement
            else None
        )
        names = re.compile(rf"{re.escape(key.key)}(_m\d+)?")

        def after_execute(result: Any) -> None:
            given = [
                value
                for params in result.context.compiled_parameters
                for name, value in params.items()
                if names.fullmatch(name) and value is not None
            ]
            where: Any = self._key_in(given) if given or is_autoincrement else sa.true()
            if is_autoincrement:
                where = sa.true() if highest is None else sa.or_(where, key > highest)
            self._after_insert(self._snapshot(where))

        return after_execute

    def _after_insert(self, rows: list[Row]) -> None:
        self._track_rows(rows)
        if self.schema is not None and self.key is not None:
            advance_sequence(self.session, self.schema, [row[self.key.key] for row in rows])

    def update(self) -> AfterExecute:
        schema, key = self.schema, self.key
        if schema is None or key is None:
            self._track_rows(self._matching())
            return lambda result: self._track_rows(self._snapshot())
        keys = self._keys_in_parameters()
        written = set(self.rows[0])
        if keys is None or _internals.has_inline_values(self.statement):
            before = self._matching()
            keys = [row[key.key] for row in before]
            self._restrict_to(keys)
            self.session.track_updated(schema, keys)
        elif written.isdisjoint(self._watched_columns()):
            self.session.track(schema, keys)
            self._track_dependent_lists(keys)
            return lambda result: self._track_dependent_lists(keys)
        else:
            before = self._snapshot(self._key_in(keys))
            self._release_one_to_one(self.rows, keys)
        self.session.track(schema, keys)
        self._track_dependent_lists(keys)
        return lambda result: self._after_update(schema, before)

    def _after_update(self, schema: Schema, before: list[Row]) -> None:
        name = column_of(schema.pk).key
        keys = [row[name] for row in before]
        self._track_dependent_lists(keys)
        after = {row[name]: row for row in self._snapshot(self._key_in(keys))}
        if gone := [row for row in before if row[name] not in after]:  # their keys have changed
            new_keys = [row[name] for row in self.rows if name in row]
            renamed = self._snapshot(self._key_in(new_keys) if new_keys else sa.true())
            self._track_targets(gone)
            self._after_insert(renamed)
            self._track_referrers(schema.pk, [row[name] for row in renamed])
        pairs = [(row, after[row[name]]) for row in before if row[name] in after]
        for column, key_column in self.key_columns.items():
            moved = [pair for pair in pairs if pair[0][column] != pair[1][column]]
            self._track_referenced(key_column, [row[column] for pair in moved for row in pair])
        for field in _referred_fields(schema):
            column = column_of(field).key
            values = [new[column] for old, new in pairs if old[column] != new[column]]
            self._track_referrers(field, values)

    def delete(self) -> AfterExecute:
        schema, key = self.schema, self.key
        if schema is None or key is None:
            is_by_pair = self.session.is_flushing and set(self.key_columns) <= set(self.rows[0])
            self._track_targets(self.rows if is_by_pair else self._matching())
            return None
        keys = self._keys_in_parameters()
        if keys is None:
            keys = [row[key.key] for row in self._matching()]
            self._restrict_to(keys)
        remaining = apply_delete_rules(self.session, schema, keys)
        # Unlinking may have changed what the statement matches, and cascades may add to it.
        return lambda result: remove_rows(self.session, schema, remaining)

    def _keys_in_parameters(self) -> list[Key] | None:
        """The keys of a statement that ends `WHERE key = :parameter`, as the ORM's do."""
        where = self.statement.whereclause
        clauses: Any = getattr(where, "clauses", ())
        if len(clauses) == 1:
            where = clauses[0]
        if getattr(where, "operator", None) is not operators.eq or where.left is not self.key:
            return None
        name = where.right.key if isinstance(where.right, sa.BindParameter) else ""
        return [row[name] for row in self.rows] if name in self.rows[0] else None

    def _restrict_to(self, keys: list[Key]) -> None:
        """Limit the statement to the tracked rows, since others may have come to match it."""
        if len(self.rows) == 1 and not self.session.database.sqlite:
            self.statement = self.statement.where(self._key_in(keys))

    def _watched_columns(self) -> list[str]:
        fields = (self.schema.pk, *_referred_fields(self.schema)) if self.schema else ()
        return list(dict.fromkeys([*(column_of(field).key for field in fields), *self.key_columns]))

    def _key_in(self, keys: Collection[Key]) -> Any:
        assert self.schema is not None
        return self.session.in_clause(self.schema.pk, column_of(self.schema.pk), keys)

    def _matching(self) -> list[Row]:
        where = self.statement.whereclause
        return [found for row in self.rows for found in self._snapshot(where, row)]

    def _snapshot(self, where: Any = None, params: Row | None = None) -> list[Row]:
        """The rows' keys and links, read under lock so that nobody can change them first."""
        select = sa.select(*(self.table.c[name].label(name) for name in self._watched_columns()))
        select = select.with_for_update(of=self.table, key_share=True)
        if where is not None:
            select = select.where(where)
        return list(self.session.active_connection.execute(select, params or {}).mappings())  # type: ignore[arg-type]

    def _track_rows(self, rows: list[Row]) -> None:
        self._track_targets(rows)
        if self.schema is not None and self.key is not None:
            self.session.track_updated(self.schema, [row[self.key.key] for row in rows])

    def _track_targets(self, rows: list[Row]) -> None:
        for column, key_column in self.key_columns.items():
            self._track_referenced(key_column, [row.get(column) for row in rows])

    def _track_referenced(self, key_column: KeyColumn, values: Iterable[Any]) -> None:
        if key_column.has_inverse and (present := set(values) - {None}):
            self.session.track(key_column.target, self._keys_with(key_column.target_field, present))

    def _keys_with(self, field: Field, values: Collection[Any]) -> Collection[Key]:
        if field.primary_key:
            return values
        return self.session.reader.keys(field.schema, Query(In(field.name, tuple(values))))

    def _track_referrers(self, field: Field, values: list[Any]) -> None:
        """Track the rows to which the database has cascaded a changed key."""
        for reference in field.schema.referrers if values else ():
            if reference.target_field is field:
                keys = self._keys_with(reference, values)
                self.session.track_updated(reference.schema, keys)

    def _track_dependent_lists(self, keys: list[Key]) -> None:
        """Track the owners of lists whose order or join condition depends on these members."""
        for field in self.schema.referrers if self.schema else ():
            if not (isinstance(field, Relationship) and field.schema.is_tracked):
                continue
            if field.options.get("order_by") is not None or not link_of(field).is_plain:
                self.session.track(field.schema, self._keys_with(field, keys))

    def _release_one_to_one(self, rows: list[Row], own_keys: Collection[Key]) -> None:
        """Unlink the rows that hold the one-to-one targets which these rows are taking."""
        for name, key_column in self.key_columns.items():
            values = {row.get(name) for row in rows} - {None} if key_column.is_exclusive else None
            if not values or self.schema is None or self.key is None:
                continue
            target = key_column.target_field
            self.session.lock_rows(target.schema, self._keys_with(target, values), key_share=True)
            holders = self._snapshot(self.session.in_clause(target, key_column.column, values))
            displaced = {row[self.key.key] for row in holders}.difference(own_keys)
            relationship = self.schema.fields.get(str(key_column.name))
            relationship = getattr(relationship, "relationship", None) or relationship
            if displaced and (
                not key_column.column.nullable or (relationship and relationship.required)
            ):
                raise duplicate_error(self.schema, [str(key_column.name)])
            if holders and key_column.column.nullable:
                # Also this statement's own rows, which may be swapping under a unique index.
                held = self._key_in([row[self.key.key] for row in holders])
                self.session.active_connection.execute(
                    self.table.update().where(held).values({name: None})
                )


def advance_sequence(session: StoreSession, schema: Schema, keys: list[Key]) -> None:
    """Move PostgreSQL's sequence past keys that were given explicitly."""
    key = column_of(schema.pk)
    if not keys or session.database.sqlite or key is not key.table.autoincrement_column:
        return
    try:
        highest = max(map(schema.pk.convert, keys))
    except Invalid:
        return  # the INSERT refuses it
    dialect = session.database.engine.dialect
    table = dialect.identifier_preparer.format_table(key.table)
    names = (table.replace("%%", "%"), stored_name(dialect, key.name))
    for (is_past,) in session.run(_ADVANCE_SEQUENCE, (*names, highest)):
        if not is_past:
            log.warning(
                "Key %s is far ahead of the sequence of table %s, which will give it out "
                "again: grant UPDATE on that sequence",
                highest,
                key.table.name,
            )


def _referred_fields(schema: Schema) -> set[Field]:
    """The fields, other than the key, that foreign keys refer to."""
    return {reference.target_field for reference in schema.referrers} - {schema.pk}
