"""Writes many rows of one model from records, without the ORM's objects."""

from collections.abc import Collection, Mapping
from typing import Any

import sqlalchemy as sa

from nefertari.backend import DocumentMixin
from nefertari.backend._store import RecordWriter
from nefertari.errors._http_exceptions import JHTTPBadRequest, JHTTPConflict
from nefertari.fields import Field, Relationship
from nefertari.schema import Key, Record, Schema
from nefertari_sqla._compiler import SQLCompiler
from nefertari_sqla._inserting import has_listeners, plan_of
from nefertari_sqla._session import StoreSession
from nefertari_sqla._sql_fragments import fragments_of


def record_writer(session: StoreSession, schema: Schema) -> RecordWriter | None:
    is_usable = plan_of(schema, session.database.engine.dialect).is_usable
    if not is_usable or has_listeners(session, schema) or _watches_objects(session, schema):
        return None
    return _SQLRecordWriter(session, schema)


def _watches_objects(session: StoreSession, schema: Schema) -> bool:
    """Whether the app has code that runs as an object is made, changed or added to the session."""
    model, events = schema.model, session.dispatch
    mapper, own = model.__mapper__, model.__mro__[: model.__mro__.index(DocumentMixin) - 1]
    # The ORM and this engine have listeners of their own, which are counted out.
    setters = (
        len(getattr(model, name).dispatch.set)
        - (1 + (field.inverse is not None) if isinstance(field, Relationship) else field.is_mutable)
        for name, field in schema.fields.items()
    )
    return bool(
        any(name in vars(base) for base in own for name in ("__new__", "__setattr__"))
        or mapper.class_manager.original_init.__module__ != "nefertari_sqla.documents"
        or len(mapper.class_manager.dispatch.init) > 1
        or any(count > 0 for count in setters)
        or mapper.dispatch.before_update
        or mapper.dispatch.after_update
        or events.before_attach
        or events.after_attach
        or len(events.transient_to_pending) > 1
    )


class _SQLRecordWriter(RecordWriter):
    def __init__(self, session: StoreSession, schema: Schema) -> None:
        self._session = session
        self._schema = schema
        self._plan = plan_of(schema, session.database.engine.dialect)
        self.links = self._plan.links

    def lock_matching(self, field: Field, values: Collection[Any]) -> list[Record]:
        session = self._session
        session.flush()
        session.begin_writing()
        fragments = fragments_of(self._schema, session.database.engine.dialect)
        compiler = SQLCompiler(fragments)
        where = compiler.in_clause(field, fragments.sources[field.name].value, values)
        lock = "" if fragments.sqlite else f" ORDER BY {fragments.key} FOR NO KEY UPDATE"
        sql = f"{fragments.select} WHERE {where}{lock}"
        return fragments.records(session.run(sql, compiler.params))

    def write(self, new: list[Record], changes: Mapping[Key, Record]) -> bool:
        session, schema, plan = self._session, self._schema, self._plan
        if new and (new[0].get(schema.pk.name) is not None) not in plan.statements:
            return False
        session.flush()
        updates = [{**plan.by_attribute(row), schema.pk.name: key} for key, row in changes.items()]
        try:
            with session.atomic():
                if updates:
                    # Rows with the same columns share a statement if they are adjacent.
                    session.execute(sa.update(schema.model), sorted(updates, key=sorted))
                    session.track_updated(schema, changes)
                if new:
                    plan.insert_records(session, new)
        except (JHTTPBadRequest, JHTTPConflict):
            return False
        return True
