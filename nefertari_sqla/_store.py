"""The store contract on SQLite and PostgreSQL."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import sqlalchemy as sa
from sqlalchemy import orm

from nefertari.backend import Reader, Store
from nefertari.backend._store import TRIGGERS, EmbeddingStore, RecordWriter
from nefertari.query import EVERYTHING, Query
from nefertari.schema import Key, Schema
from nefertari_sqla import _events, _internals, _setup
from nefertari_sqla._compiler import ClauseCompiler
from nefertari_sqla._database import Database, Rows
from nefertari_sqla._deleting import apply_delete_rules, remove_rows
from nefertari_sqla._detached import attach_to_session, copy_back
from nefertari_sqla._flushing import changed_fields, refresh_unchanged
from nefertari_sqla._inserting import insert_without_flush
from nefertari_sqla._kv import SQLKeyValueStore
from nefertari_sqla._outbox import SQLOutbox
from nefertari_sqla._query_set import QuerySet, selected_key
from nefertari_sqla._reader import CommittedReader, SQLReader
from nefertari_sqla._record_writer import record_writer
from nefertari_sqla._session import SessionRegistry, StoreSession
from nefertari_sqla._settings import database_url
from nefertari_sqla._sql_fragments import fragments_of
from nefertari_sqla._sqlite import SQLiteDatabase


def _open_database(settings: Mapping[str, Any]) -> Database:
    url = database_url(settings)
    if url.drivername == "sqlite":
        return SQLiteDatabase(settings, url)
    from nefertari_sqla._postgres import PostgresDatabase  # it imports the driver

    return PostgresDatabase(settings, url)


class SQLStore(SQLReader, Store):
    """One app's SQL database."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__(_open_database(settings))
        database = self.database
        self.engine = database.engine
        self.file = database.file
        self.outbox = SQLOutbox(database, self._write_now)
        self.notes = SQLKeyValueStore(database, self._read_now, self._write_now)
        self.transaction_notes = SQLKeyValueStore(database, self.rows, self._write_in_transaction)
        self._settings = settings
        self.sessions = SessionRegistry(self, database)
        _events.add_listeners(database)
        self._triggers = None
        if TRIGGERS(settings):
            from nefertari_sqla._triggers import TriggerWatch

            self._triggers = TriggerWatch(database)

    def prepare(self) -> None:
        _setup.prepare(self.database, self._settings)

    def embeddings(self) -> EmbeddingStore:
        from nefertari_sqla._embeddings import SQLEmbeddingStore

        return SQLEmbeddingStore(self.database, self._write_now)

    def identity(self) -> str:
        return self.notes.get(_setup.IDENTITY_KEY) or ""

    def address(self) -> str:
        url = self.engine.url
        server = (url.host or url.query.get("host"), url.port or url.query.get("port"))
        return f"{server[0] or ''}:{server[1] or ''}/{url.database}"

    def history(self) -> str:
        return (self._triggers or self.database).history()

    def check_triggers(self, restore: bool = False) -> str | None:
        return self._triggers.check(restore) if self._triggers else None

    def check_writable(self) -> None:
        self.database.check_writable()

    def close(self) -> None:
        for session in self.sessions:
            session.release()
        self.database.close()

    def committed(self) -> AbstractContextManager[Reader]:
        return CommittedReader(self.database)

    def mutex(self, name: str, timeout: float) -> AbstractContextManager[bool]:
        return self.database.mutex(name, timeout)

    def holds(self, name: str) -> bool:
        return self.database.holds(name)

    def session(self) -> StoreSession:
        """The session of the current transaction."""
        return self.sessions.current()

    def rows(self, sql: str, params: Sequence[Any]) -> Rows:
        session = self.sessions.existing()
        if session is not None:
            if session.is_writing or session.new or session.deleted:
                session.flush()
            if session.is_writing:
                return session.run(sql, params)
        return self.database.read(sql, params)

    def _write_in_transaction(self, sql: str, params: Sequence[Any]) -> Rows:
        session = self.session()
        session.begin_writing()
        return session.run(sql, params)

    def _lock_holder(self) -> StoreSession | None:
        """This thread's session, if it holds SQLite's one write lock."""
        if not self.database.write_lock.is_mine:
            return None
        return next((s for s in self.sessions if s.is_writing), None)

    def _read_now(self, sql: str, params: Sequence[Any]) -> Rows:
        session = self._lock_holder()
        if session is not None and session.on_rollback:
            return session.run(sql, params)
        return self.database.read(sql, params)

    def _write_now(self, sql: str, params: Sequence[Any]) -> Rows:
        if session := self._lock_holder():
            # Waiting would be for ever. The write goes with the transaction, or after it.
            rows = session.run(sql, params)
            session.on_rollback.append(lambda: self._write_now(sql, params))
            return rows
        with self.database.writing() as connection:
            return self.database.run(connection, sql, params)

    def load(self, schema: Schema, keys: Collection[Key]) -> list[Any]:
        return self._fresh(self.session(), schema, keys).all() if keys else []

    def lock(self, schema: Schema, keys: Collection[Key]) -> list[Any]:
        if not keys:
            return []
        session = self.session()
        session.begin_writing()
        query = self._fresh(session, schema, keys)
        if not self.database.sqlite:
            key = getattr(schema.model, schema.pk.name)
            query = query.order_by(key).with_for_update(of=schema.model, key_share=True)
        return query.all()

    def _fresh(
        self, session: StoreSession, schema: Schema, keys: Collection[Key]
    ) -> orm.Query[Any]:
        """A query that also brings the session's own documents up to date."""
        if session.new or session.deleted:
            session.flush()
        query = self.documents(session, schema, keys).enable_eagerloads(False)
        loaded = session.loaded(schema, keys)
        if not any(changed_fields(d) or sa.inspect(d).modified for d in loaded):
            return query.populate_existing()
        for document in loaded:
            refresh_unchanged(session, document)
        return query

    def save(self, documents: Sequence[Any]) -> None:
        session = self.session()
        if len(documents) == 1 and insert_without_flush(session, documents[0]):
            return
        with session.no_autoflush:
            own = [
                attach_to_session(session, document, with_changes=True) for document in documents
            ]
            for document in own:
                session.add(document)
                if not document._is_created():
                    changed_fields(document)  # finds changes deep inside lists and dicts
        session.flush()
        for document, written in zip(documents, own, strict=True):
            if written is not document:
                copy_back(written, document)

    def record_writer(self, schema: Schema) -> RecordWriter | None:
        return record_writer(self.session(), schema)

    def delete(self, schema: Schema, keys: Collection[Key]) -> None:
        if not keys:
            return
        session = self.session()
        for document in session.loaded(schema, keys):
            if sa.inspect(document).modified:
                session.refresh(document)  # its changes no longer matter, and may be invalid
        session.flush()
        with session.atomic():
            remove_rows(session, schema, apply_delete_rules(session, schema, keys))

    def query_set(self, schema: Schema, query: Query, within: Any = None) -> Any:
        # An eager join would wrap the statement, out of reach of the text clauses.
        found = QuerySet(schema.model, self.session()).enable_eagerloads(False)
        if within is not None:
            key = getattr(schema.model, schema.pk.name)
            found = found.filter(key.in_(sa.select(within.with_entities(key).subquery())))
        if query.where != EVERYTHING:
            found = found.filter(self.clause(schema, query.where))
        compiler = ClauseCompiler(fragments_of(schema, self.dialect))
        order = compiler.clause(compiler.order(query.sort))
        found = found.order_by(order) if query.sort else found.with_default_order(order)
        # Without assertions, a later filter goes before the limit instead of being refused.
        return found.offset(query.start or None).limit(query.limit).enable_assertions(False)

    def keys_of(self, query_set: Any) -> tuple[Schema, list[Key]] | None:
        if not isinstance(query_set, orm.Query) or not (selected := selected_key(query_set)):
            return None
        schema, key = selected
        if _internals.needs_all_columns(query_set):
            return schema, [getattr(document, schema.pk.name) for document in query_set]
        rows = query_set.with_entities(key).all()
        return schema, list(dict.fromkeys(found for (found,) in rows))
