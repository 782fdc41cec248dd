"""Watches every INSERT, UPDATE and DELETE of a session, to learn whose records change.

A flush, a bulk method and a native statement all end here, so none can miss the outbox.
"""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import sqlalchemy as sa
from sqlalchemy.sql import operators

from nefertari.backend import duplicate_error
from nefertari.fields import Field, Invalid, Relationship
from nefertari.query import In, Query
from nefertari.schema import Key, Schema
from nefertari_sqla._deleting import PLANNED, clear_the_way, remove_rows
from nefertari_sqla._tables import Pointer, TableInfo, column_of, info_of, link_of

if TYPE_CHECKING:
    from nefertari_sqla._session import StoreSession

Row = Mapping[str, Any]
#: What remains to do once the statement has run. It is given the result.
Sequel = Callable[[Any], None] | None


def track(session: "StoreSession", statement: Any, rows: list[Row]) -> tuple[Any, Sequel]:
    """The statement to run in place of this one, and what to do afterwards."""
    info = info_of(statement.table)
    if info is None or statement.get_execution_options().get(PLANNED):
        return statement, None
    change = _Change(session, info, statement, rows)
    if statement.is_insert:
        sequel = change.insert()
    else:
        sequel = change.update() if statement.is_update else change.delete()
    return change.statement, sequel


class _Change:
    def __init__(
        self, session: "StoreSession", info: TableInfo, statement: Any, rows: list[Row]
    ) -> None:
        self.session = session
        self.statement = statement
        self.rows = rows
        self.table, self.schema, self.pointers = info.table, info.schema, info.pointers
        self.key = column_of(info.schema.pk) if info.schema else None

    @property
    def _has_inline_values(self) -> bool:
        """Whether the statement writes anything other than its parameters."""
        parts = ("_values", "_ordered_values", "_multi_values")
        return any(getattr(self.statement, part, None) for part in parts)

    @property
    def _is_open_ended(self) -> bool:
        """Whether an INSERT takes rows from a query, or may update the ones it meets."""
        statement = self.statement
        return statement.select is not None or statement._post_values_clause is not None

    def insert(self) -> Sequel:
        schema, key, rows = self.schema, self.key, self.rows
        if self._has_inline_values or self._is_open_ended or self.statement._prefixes:
            return self._insert_unknown()
        self._claim(rows, ())
        self._mark_targets(rows)
        if schema is None or key is None:
            return None
        given = [row[key.key] for row in rows if row.get(key.key) is not None]
        self._advance_sequence(given)
        if len(given) == len(rows):
            self.session.mark(schema, given)
            return None
        if self.statement._returning or (len(rows) > 1 and not self.statement._return_defaults):
            return self._insert_unknown()
        return lambda result: self.session.mark(
            schema, [generated[0] for generated in result.inserted_primary_key_rows]
        )

    def _insert_unknown(self) -> Sequel:
        """Finds the new rows afterwards: by their keys if it can, or else by taking them all."""
        schema, key = self.schema, self.key
        if schema is None or key is None or self._is_open_ended or self.statement._prefixes:
            self._mark_rows(self._snapshot())
            return lambda result: self._after_insert(self._snapshot())
        is_numbered = key is self.table.autoincrement_column
        highest = self.session.live.scalar(sa.select(sa.func.max(key))) if is_numbered else None
        names = re.compile(rf"{re.escape(key.key)}(_m\d+)?")

        def sequel(result: Any) -> None:
            given = [
                value
                for params in result.context.compiled_parameters
                for name, value in params.items()
                if names.fullmatch(name) and value is not None
            ]
            where: Any = self._among(given) if given or is_numbered else sa.true()
            if is_numbered:
                where = sa.true() if highest is None else sa.or_(where, key > highest)
            self._after_insert(self._snapshot(where))

        return sequel

    def _after_insert(self, rows: list[Row]) -> None:
        self._mark_rows(rows)
        if self.key is not None:
            self._advance_sequence([row[self.key.key] for row in rows])

    def update(self) -> Sequel:
        schema, key = self.schema, self.key
        if schema is None or key is None:
            self._mark_rows(self._matching())
            return lambda result: self._mark_rows(self._snapshot())
        keys = self._keys_in_parameters()
        written = set(self.rows[0])
        if keys is None or self._has_inline_values:
            before = self._matching()
            keys = [row[key.key] for row in before]
            self._restrict_to(keys)
            self.session.mark_rewritten(schema, keys)
        elif written.isdisjoint(self._watched_columns()):
            self.session.mark(schema, keys)
            self._mark_dependent_lists(keys)
            return lambda result: self._mark_dependent_lists(keys)
        else:
            before = self._snapshot(self._among(keys))
            self._claim(self.rows, keys)
        self.session.mark(schema, keys)
        self._mark_dependent_lists(keys)
        return lambda result: self._after_update(schema, before)

    def _after_update(self, schema: Schema, before: list[Row]) -> None:
        name = column_of(schema.pk).key
        keys = [row[name] for row in before]
        self._mark_dependent_lists(keys)
        after = {row[name]: row for row in self._snapshot(self._among(keys))}
        if gone := [row for row in before if row[name] not in after]:  # their keys have changed
            new_keys = [row[name] for row in self.rows if name in row]
            renamed = self._snapshot(self._among(new_keys) if new_keys else sa.true())
            self._mark_targets(gone)
            self._after_insert(renamed)
            self._mark_referrers(schema.pk, [row[name] for row in renamed])
        pairs = [(row, after[row[name]]) for row in before if row[name] in after]
        for column, pointer in self.pointers.items():
            moved = [pair for pair in pairs if pair[0][column] != pair[1][column]]
            self._mark_pointed_at(pointer, [row[column] for pair in moved for row in pair])
        for field in _referred_fields(schema):
            column = column_of(field).key
            values = [new[column] for old, new in pairs if old[column] != new[column]]
            self._mark_referrers(field, values)

    def delete(self) -> Sequel:
        schema, key = self.schema, self.key
        if schema is None or key is None:
            is_by_pair = self.session.is_flushing and set(self.pointers) <= set(self.rows[0])
            self._mark_targets(self.rows if is_by_pair else self._matching())
            return None
        keys = self._keys_in_parameters()
        if keys is None:
            keys = [row[key.key] for row in self._matching()]
            self._restrict_to(keys)
        remaining = clear_the_way(self.session, schema, keys)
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
        """A row that another transaction has made match since then must not change unseen."""
        if len(self.rows) == 1 and not self.session.database.sqlite:
            self.statement = self.statement.where(self._among(keys))

    def _watched_columns(self) -> list[str]:
        fields = (self.schema.pk, *_referred_fields(self.schema)) if self.schema else ()
        return list(dict.fromkeys([*(column_of(field).key for field in fields), *self.pointers]))

    def _among(self, keys: Collection[Key]) -> Any:
        assert self.schema is not None
        return self.session.among(self.schema.pk, column_of(self.schema.pk), keys)

    def _matching(self) -> list[Row]:
        where = self.statement.whereclause
        return [found for row in self.rows for found in self._snapshot(where, row)]

    def _snapshot(self, where: Any = None, params: Row | None = None) -> list[Row]:
        """The rows' keys and links, read under lock so that nobody can change them first."""
        select = sa.select(*(self.table.c[name].label(name) for name in self._watched_columns()))
        select = select.with_for_update(of=self.table, key_share=True)
        if where is not None:
            select = select.where(where)
        return list(self.session.live.execute(select, params or {}).mappings())  # type: ignore[arg-type]

    def _mark_rows(self, rows: list[Row]) -> None:
        self._mark_targets(rows)
        if self.schema is not None and self.key is not None:
            self.session.mark_rewritten(self.schema, [row[self.key.key] for row in rows])

    def _mark_targets(self, rows: list[Row]) -> None:
        for column, pointer in self.pointers.items():
            self._mark_pointed_at(pointer, [row.get(column) for row in rows])

    def _mark_pointed_at(self, pointer: Pointer, values: Iterable[Any]) -> None:
        if pointer.is_listed and (present := set(values) - {None}):
            self.session.mark(pointer.target, self._keys_with(pointer.target_field, present))

    def _keys_with(self, field: Field, values: Collection[Any]) -> Collection[Key]:
        if field.primary_key:
            return values
        return self.session.reader.keys(field.schema, Query(In(field.name, tuple(values))))

    def _mark_referrers(self, field: Field, values: list[Any]) -> None:
        """The database has passed a changed key on to these rows."""
        for reference in field.schema.referrers if values else ():
            if reference.target_field is field:
                keys = self._keys_with(reference, values)
                self.session.mark_rewritten(reference.schema, keys)

    def _mark_dependent_lists(self, keys: list[Key]) -> None:
        """A list with its own order or join condition may change with any column of a member."""
        for field in self.schema.referrers if self.schema else ():
            if not (isinstance(field, Relationship) and field.schema.is_tracked):
                continue
            if field.options.get("order_by") is not None or not link_of(field).is_plain:
                self.session.mark(field.schema, self._keys_with(field, keys))

    def _claim(self, rows: list[Row], own_keys: Collection[Key]) -> None:
        """In a one-to-one link, the row that had the target before loses it."""
        for name, pointer in self.pointers.items():
            values = {row.get(name) for row in rows} - {None} if pointer.is_exclusive else None
            if not values or self.schema is None or self.key is None:
                continue
            target = pointer.target_field
            self.session.lock_rows(target.schema, self._keys_with(target, values), key_share=True)
            holders = self._snapshot(self.session.among(target, pointer.column, values))
            losers = {row[self.key.key] for row in holders}.difference(own_keys)
            relationship = self.schema.fields.get(str(pointer.name))
            relationship = getattr(relationship, "relationship", None) or relationship
            if losers and (not pointer.column.nullable or (relationship and relationship.required)):
                raise duplicate_error(self.schema, [str(pointer.name)])
            if holders and pointer.column.nullable:
                # Also this statement's own rows, which may be swapping under a unique index.
                held = self._among([row[self.key.key] for row in holders])
                self.session.live.execute(self.table.update().where(held).values({name: None}))

    def _advance_sequence(self, keys: list[Key]) -> None:
        """PostgreSQL's counter knows nothing of keys that were given."""
        session, key = self.session, self.key
        if not keys or session.database.sqlite or key is not self.table.autoincrement_column:
            return
        assert key is not None and self.schema is not None
        try:
            highest = max(map(self.schema.pk.convert, keys))
        except Invalid:
            return  # the INSERT refuses it
        table = session.database.engine.dialect.identifier_preparer.format_table(self.table)
        session.run(
            "SELECT setval(counter, %s) "
            "FROM CAST(pg_get_serial_sequence(%s, %s) AS regclass) AS counter "
            "WHERE %s > coalesce(pg_sequence_last_value(counter), 0)",
            (highest, table.replace("%%", "%"), key.name, highest),
        )


def _referred_fields(schema: Schema) -> set[Field]:
    """The fields, other than the key, that foreign keys refer to."""
    return {reference.target_field for reference in schema.referrers} - {schema.pk}
