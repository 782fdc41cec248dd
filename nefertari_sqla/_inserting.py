"""Fast path that inserts one new document, or many records, with plain SQL.

Without it a POST takes a third more CPU time, in the ORM's unit of work. A document that needs a
flush, or whose flush a listener would notice, still gets one.
"""

import re
from operator import attrgetter
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy import orm
from sqlalchemy.orm import attributes

from nefertari._core.batching import batched
from nefertari._core.overrides import overrides
from nefertari.backend import prepare_write
from nefertari.errors._http_exceptions import JHTTPBadRequest
from nefertari.fields import Storage
from nefertari.schema import Record, Schema, per_schema, schema_of
from nefertari_sqla import _internals
from nefertari_sqla._errors import TOO_LONG_TO_INDEX
from nefertari_sqla._flushing import explain_too_long, indexed_values
from nefertari_sqla._mutable import TrackedContainer
from nefertari_sqla._session import StoreSession
from nefertari_sqla._tables import column_of, ensure_info, link_of, table_of
from nefertari_sqla._tracking import advance_sequence

_mapper_events = attrgetter("before_insert", "after_insert")
_session_events = attrgetter(
    "before_flush", "after_flush", "after_flush_postexec", "pending_to_persistent"
)

#: In one statement. SQLite takes 32,766 parameters.
_MOST_ROWS, _MOST_PARAMETERS = 1000, 32_000


class _Statement(NamedTuple):
    """An INSERT in three parts, of which the second is repeated for each row."""

    head: str
    row: str
    returning: str
    #: The attribute and the conversion of each parameter of a row.
    names: list[str]
    binds: list[Any]


def insert_without_flush(session: StoreSession, document: Any) -> bool:
    """Insert the document and return True, or return False if it needs a flush."""
    schema = schema_of(document)
    plan = plan_of(schema, session.database.engine.dialect)
    if not (plan.is_usable and attributes.instance_state(document).transient):
        return False
    if has_listeners(session, schema) or not _internals.is_clean(session):
        return False
    if (links := plan.link_values(document)) is None:
        return False
    if (vars(document).get(schema.pk.name) is not None) not in plan.statements:
        return False
    prepare_write(document, set(vars(document)), is_new=True)
    if session.database.sqlite and session.is_writing:  # one statement needs no savepoint there
        plan.run(session, document, links)
        session.expire_stale()
    else:
        with session.atomic():
            plan.run(session, document, links)
    return True


def has_listeners(session: StoreSession, schema: Schema) -> bool:
    mapper = schema.model.__mapper__
    return any(_session_events(session.dispatch)) or any(_mapper_events(mapper.dispatch))


@per_schema
def plan_of(schema: Schema, dialect: sa.Dialect) -> "_InsertPlan":
    return _InsertPlan(schema, dialect)


class _InsertPlan:
    """One model's compiled INSERT statements and parameter conversions."""

    def __init__(self, schema: Schema, dialect: sa.Dialect) -> None:
        table, mapper = table_of(schema), schema.model.__mapper__
        self.schema = schema
        self._key = column_of(schema.pk)
        self._key_columns = ensure_info(table).key_columns
        known = {
            *map(column_of, schema.columns.values()),
            *(p.column for p in self._key_columns.values()),
        }
        self.is_usable = (
            all(column in known and column.server_default is None for column in table.columns)
            and self._key.key not in self._key_columns
            and mapper.version_id_col is None
            and mapper.polymorphic_on is None
            and not overrides(schema.model, "_before_write")
        )
        if not self.is_usable:
            return
        self._attribute_names = {c.key: mapper.get_property_by_column(c).key for c in table.columns}
        #: The column of each relationship that is only a value in this row.
        self.links = {
            name: link_of(field).member.key
            for name, field in schema.relationships.items()
            if field.storage is Storage.OWN
            and link_of(field).is_plain
            and not field.options.get("viewonly")
            and not self._key_columns[link_of(field).member.key].is_exclusive
        }
        #: By whether the document brings its key.
        self.statements = {True: self._compile(list(table.columns), dialect)}
        if self._key is table.autoincrement_column and self._key.default is None:
            others = [column for column in table.columns if column is not self._key]
            self.statements[False] = self._compile(others, dialect)

    def _compile(self, columns: list[Any], dialect: sa.Dialect) -> _Statement:
        placeholders = {
            column: sa.bindparam(f"p{n}", type_=column.type) for n, column in enumerate(columns)
        }
        insert = self._key.table.insert().values(placeholders).returning(self._key)
        sql = str(insert.compile(dialect=dialect, column_keys=[]))
        sql, _, key = sql.rpartition(" RETURNING ")
        head, values, row = sql.rpartition(" VALUES ")
        names = [self._attribute_names[column.key] for column in columns]
        binds = [column.type.dialect_impl(dialect).bind_processor(dialect) for column in columns]
        if not values:  # DEFAULT VALUES
            return _Statement(sql, "", f" RETURNING {key}", names, binds)
        row = re.sub(r"%\(p\d+\)s", "%s", row)
        return _Statement(head + values, row, f" RETURNING {key}", names, binds)

    def by_attribute(self, record: Record) -> dict[str, Any]:
        """The record's values, with each link under the name of its column's attribute."""
        names = self._attribute_names
        return {names[self.links[n]] if n in self.links else n: v for n, v in record.items()}

    def insert_records(self, session: StoreSession, records: list[Record]) -> None:
        """Insert rows that all have a key, or give each the key that it gets."""
        key_name = self.schema.pk.name
        has_key = records[0].get(key_name) is not None
        head, row, returning, names, binds = self.statements[has_key]
        if has_key:
            advance_sequence(session, self.schema, [record[key_name] for record in records])
        link_names = {self._attribute_names[column]: name for name, column in self.links.items()}
        fields = [link_names.get(name, name) for name in names]
        size = min(_MOST_ROWS, _MOST_PARAMETERS // len(names)) if names else 1
        for part in batched(records, size):
            params = [record.get(name) for record in part for name in fields]
            for position, bind in enumerate(binds):
                if bind:
                    params[position :: len(binds)] = map(bind, params[position :: len(binds)])
            sql = head + ", ".join([row] * len(part))
            generated = session.run(sql if has_key else sql + returning, params)
            # Keys count up in the order of the rows, whatever order they are reported in.
            for record, (key,) in zip(part, sorted(generated), strict=False):
                record[key_name] = key
        session.track(self.schema, [record[key_name] for record in records])
        for name, column in self.links.items():
            if self._key_columns[column].has_inverse:
                targets = {record.get(name) for record in records} - {None}
                session.track(self._key_columns[column].target, targets)

    def link_values(self, document: Any) -> dict[str, Any] | None:
        """The keys that its links put in each column, or None if they need more than that."""
        values = vars(document)
        if any(
            values.get(self._attribute_names[column]) is not None for column in self._key_columns
        ):
            return None  # the flush checks a key that was set directly
        links = {}
        for name, field in self.schema.relationships.items():
            if (target := values.get(name)) is None or (field.many and not target):
                continue
            if name not in self.links or name not in values.get("_deferred_links", ()):
                return None
            links[self.links[name]] = getattr(target, field.target.pk.name)
        return links

    def run(self, session: StoreSession, document: Any, links: dict[str, Any]) -> None:
        values, key_name = vars(document), self.schema.pk.name
        linked = {self._attribute_names[column]: links.get(column) for column in self._key_columns}
        row = {**values, **linked}
        has_key = row.get(key_name) is not None
        head, placeholders, returning, names, binds = self.statements[has_key]
        params = [
            bind(row.get(name)) if bind else row.get(name)
            for name, bind in zip(names, binds, strict=True)
        ]
        if has_key:
            advance_sequence(session, self.schema, [row[key_name]])
        try:
            ((generated,),) = session.run(head + placeholders + returning, params)
        except JHTTPBadRequest as error:
            if error.detail == TOO_LONG_TO_INDEX:
                raise (explain_too_long(indexed_values([document])) or error) from error
            raise

        values.update(linked, **({} if has_key else {key_name: generated}))
        for name in values.pop("_deferred_links", ()):
            values.pop(name, None)  # it is loaded again from its column
        for value in values.values():
            if isinstance(value, TrackedContainer):
                value.snapshot()
        orm.make_transient_to_detached(document)
        session.add(document)
        transaction = session.get_nested_transaction() or session.get_transaction()
        _internals.mark_inserted(transaction, attributes.instance_state(document))
        session.track(self.schema, [values[key_name]])
        for column, key in links.items():
            if self._key_columns[column].has_inverse:
                session.track(self._key_columns[column].target, [key])
