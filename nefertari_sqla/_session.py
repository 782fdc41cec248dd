"""The ORM session of one store, thread and transaction manager."""

import os
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event, orm
from sqlalchemy.orm.exc import ObjectDeletedError, StaleDataError
from transaction.interfaces import NoTransaction

from nefertari.backend import Store, current_transaction_manager
from nefertari.errors import TransientError, unavailable
from nefertari.errors._http_exceptions import JHTTPServiceUnavailable
from nefertari.fields import Field, Invalid
from nefertari.schema import Key, Schema
from nefertari_sqla import _internals
from nefertari_sqla._compiler import ClauseCompiler
from nefertari_sqla._database import Database, Rows, inherited
from nefertari_sqla._errors import DANGLING, TOO_LONG_TO_INDEX, is_disconnect
from nefertari_sqla._flushing import (
    ForeignKeyValue,
    explain_dangling,
    explain_too_long,
    indexed_values,
    prepare_documents,
)
from nefertari_sqla._outbox import insert_entries
from nefertari_sqla._raw_connection import RawConnection
from nefertari_sqla._reader import SQLReader
from nefertari_sqla._sql_fragments import fragments_of
from nefertari_sqla._tables import column_of

_FAILED_TRANSACTION = 3  # libpq's PQTRANS_INERROR


class _SessionReader(SQLReader):
    """Reads on the session's connection without flushing, so it is safe within a flush."""

    def __init__(self, session: "StoreSession") -> None:
        super().__init__(session.database)
        self._session = session

    def rows(self, sql: str, params: Sequence[Any]) -> Rows:
        return self._session.run(sql, params)

    def load(self, schema: Schema, keys: Collection[Key]) -> list[Any]:
        return self.documents(self._session, schema, keys).all()


class StoreSession(orm.Session):
    """A session that validates documents on flush, and commits outbox entries with its changes."""

    def __init__(self, sessions: "SessionRegistry", manager: Any) -> None:
        super().__init__(sessions.database.engine, expire_on_commit=False)
        self.sessions = sessions
        self.store = sessions.store
        self.database = sessions.database
        self.manager = manager
        #: Whether the transaction has written or locked anything.
        self.is_writing = False
        self.is_flushing = False
        self.is_joined = False
        #: The connection of the transaction under way.
        self.current: sa.Connection | None = None
        self._raw: RawConnection | None = None
        #: The outbox entries to write at the commit, in order.
        self.entries: dict[tuple[str, str], None] = {}
        #: Writes that must happen even if the transaction is rolled back.
        self.on_rollback: list[Callable[[], Any]] = []
        #: The statement that is running, and what the tracker does once it has run.
        self.after_execute: tuple[Any, Any] = (None, None)
        self._stale: list[tuple[Schema, Collection[Key], str]] = []
        self._has_entries = False
        self._holds_flush = False
        self._in_atomic_block = False
        self.process = os.getpid()

    @property
    def active_connection(self) -> sa.Connection:
        return self.current or self.connection()

    @property
    def reader(self) -> _SessionReader:
        return _SessionReader(self)

    def _driver(self) -> Any:
        """The driver's connection of the transaction, which this begins if need be."""
        if self.current is None and not self._raw and RawConnection.is_usable(self, self.database):
            _internals.begin_without_connection(self)
            self._raw = RawConnection(self.database)
        return self._raw.driver if self._raw else self.active_connection.connection.dbapi_connection

    def get_bind(self, *args: Any, **options: Any) -> Any:
        """The ORM asks this before it takes a connection."""
        if self._raw:
            self._raw.transfer_to(self)
        return super().get_bind(*args, **options)

    def connection(self, *args: Any, **options: Any) -> sa.Connection:
        if self._raw:
            self._raw.transfer_to(self)
        return super().connection(*args, **options)

    def rolled_back(self) -> None:
        if self._raw and not self.in_nested_transaction():
            self._raw.rollback()

    def run(self, sql: str, params: Sequence[Any] = ()) -> Rows:
        if self.in_nested_transaction():
            self.connection()  # or the SAVEPOINT would wait for the ORM's next statement
        return self.database.run(self._driver(), sql, params)

    def in_clause(self, field: Field, column: sa.Column[Any], values: Collection[Any]) -> Any:
        """A clause for "the column has one of these values of `field`", however many."""
        fragments = fragments_of(field.schema, self.database.engine.dialect)
        compiler = ClauseCompiler(fragments)
        return compiler.clause(compiler.in_clause(field, fragments.column(column), values))

    def begin_writing(self) -> None:
        """Start writing. On SQLite this takes the write lock, so that no later read goes stale."""
        if self.is_writing:
            return
        connection, database = self._driver(), self.database
        if self.is_writing:  # connecting has sent a SAVEPOINT, which came here first
            return
        if not self.is_joined:
            raise NoTransaction("Nothing would commit this write: begin a transaction first")
        if database.sqlite:
            if not database.write_lock.acquire(database.busy_timeout):
                raise TransientError()
            try:
                with database.breaker.attempt(connection):
                    database.run(connection, "BEGIN IMMEDIATE")
            except BaseException:
                database.write_lock.release()
                raise
        self.is_writing = True

    def lock_rows(self, schema: Schema, keys: Collection[Key], key_share: bool = False) -> set[Key]:
        """Lock these rows in key order, which avoids deadlocks. Returns the keys that exist."""
        key = column_of(schema.pk)
        select = sa.select(key).where(self.in_clause(schema.pk, key, keys)).order_by(key)
        return set(self.active_connection.scalars(select.with_for_update(key_share=key_share)))

    def track(self, schema: Schema, keys: Collection[Key], effect: str = "links") -> None:
        """Record that these rows change, for the outbox and for loaded documents."""
        try:
            keys = [schema.pk.convert(key) for key in keys]
        except Invalid:
            return  # the statement refuses it
        if schema.is_tracked:
            self.entries.update(((schema.name, schema.key_text(key)), None) for key in keys)
        if schema.relationships or effect != "links":
            self._stale.append((schema, keys, effect))

    def track_updated(self, schema: Schema, keys: Collection[Key]) -> None:
        """Like `track`, for columns that a statement changes without the loaded documents."""
        self.track(schema, keys, "columns")

    def track_deleted(self, schema: Schema, keys: Collection[Key]) -> None:
        self.track(schema, keys, "deleted")

    def expire_stale(self) -> None:
        """Expire the attributes of loaded documents that the tracked changes made stale."""
        if self._in_atomic_block or self.is_flushing:
            return
        stale_rows, self._stale = self._stale, []
        for schema, keys, effect in stale_rows:
            for document in self.loaded(schema, keys):
                state = orm.attributes.instance_state(document)
                if effect == "deleted":
                    expire_links(self, document)
                    self.expunge(document)
                    continue
                names = schema.relationships if effect == "links" else state.attrs.keys()
                stale = state.unmodified_intersection(state.dict.keys() & names)
                stale.discard(schema.pk.name)
                if stale:
                    self.expire(document, list(stale))

    def loaded(self, schema: Schema, keys: Collection[Key]) -> list[Any]:
        """Those of these documents that the session holds."""
        identify, get = schema.model.__mapper__.identity_key_from_primary_key, self.identity_map.get
        return [found for key in keys if (found := get(identify((key,)))) is not None]

    def flush(self, objects: Any = None) -> None:
        if self.is_flushing or self._holds_flush or _internals.is_clean(self):
            return
        written: list[ForeignKeyValue] = []
        indexed: list[tuple[str, Any]] = []
        self.is_flushing = True
        try:
            with self.no_autoflush:
                written = self._prepare()
            if not self.new and not self.deleted and not any(map(self.is_modified, self.dirty)):
                super().flush()
                return
            if not self.database.sqlite:  # a rollback would expire them
                indexed = indexed_values((*self.new, *self.dirty))
            with self.atomic():
                super().flush()
        except (StaleDataError, ObjectDeletedError) as error:
            raise TransientError("Another request has changed the same rows; try again.") from error
        except Exception as error:
            if getattr(error, "detail", None) == DANGLING:
                raise (explain_dangling(self.store, written) or error) from error
            if getattr(error, "detail", None) == TOO_LONG_TO_INDEX:
                raise (explain_too_long(indexed) or error) from error
            raise
        finally:
            self.is_flushing = False
        self.expire_stale()

    def _prepare(self) -> list[ForeignKeyValue]:
        try:
            return prepare_documents(self, self.reader)
        except Exception:
            self._discard_pending()
            raise

    def _discard_pending(self) -> None:
        """Drop unflushed changes, or an invalid one would fail every later flush too."""
        for document in list(self.dirty):
            self.expire(document)
        for document in list(self.new):
            if document in self:
                self.expunge(document)

    @contextmanager
    def atomic(self) -> Iterator[None]:
        """Run statements that succeed or fail together, and leave the transaction usable."""
        if self._in_atomic_block:
            yield
            return
        savepoint, entry_count = None, len(self.entries)
        self._in_atomic_block = True
        try:
            if self.is_writing:  # a first write has nothing before it to save
                with self._without_flush():
                    savepoint = self.begin_nested()
                    self.connection()  # or the SAVEPOINT would wait for the ORM's next statement
            self.begin_writing()
            yield
            if savepoint is not None:
                with self._without_flush():
                    savepoint.commit()
        except BaseException:
            self._stale.clear()
            while len(self.entries) > entry_count:
                self.entries.popitem()
            (savepoint or self).rollback()
            raise
        finally:
            self._in_atomic_block = False
        self.expire_stale()

    @contextmanager
    def _without_flush(self) -> Iterator[None]:
        self._holds_flush = True
        try:
            with _internals.pretend_flushing(self):
                yield
        finally:
            self._holds_flush = False

    def commit(self) -> None:
        raise RuntimeError("The transaction manager commits this session: use transaction.commit()")

    def commit_with_outbox(self) -> bool:
        """Commit, and tell whether that added outbox entries."""
        self.flush()
        if not self.is_writing:
            return False
        connection = self._driver()
        if self.database.sqlite:
            has_failed = not connection.in_transaction
        else:
            has_failed = connection.get_transaction_status() == _FAILED_TRANSACTION
        if has_failed:  # COMMIT would roll back, and report success
            raise unavailable("The database has rolled the transaction back after an error.")
        self._has_entries = False
        if self.dispatch.before_commit:  # the app's listeners may still write, so this goes last
            self.connection()
            event.listen(self, "before_commit", _write_entries_last)
        else:
            self._write_entries()
        repeats, self.on_rollback = self.on_rollback, []
        try:
            self._commit()
        except BaseException as error:
            self.on_rollback = repeats
            if is_disconnect(error.__cause__ or error):  # the commit may have happened
                message = "The database did not confirm the write; check before repeating it."
                raise unavailable(message) from error
            raise
        return self._has_entries

    def _commit(self) -> None:
        is_done = self._raw is not None and self._raw.commit()
        if is_done and not self.dispatch.after_commit and not self.in_nested_transaction():
            root: Any = self.get_transaction()
            root.close()  # the ORM has nothing of its own to commit
        else:
            super().commit()

    def _write_entries(self) -> None:
        self.flush()
        if self.entries:
            self.run(*insert_entries(self.database, self.entries))
            self._has_entries = True

    def transaction_ended(self) -> None:
        raw, self._raw = self._raw, None
        if raw:
            with suppress(JHTTPServiceUnavailable):  # the pool discards a broken connection
                raw.close()
        if self.is_writing and self.database.sqlite:
            self.database.write_lock.release()
        self.is_writing, self.current = False, None
        self.entries.clear()
        self._stale.clear()
        repeats, self.on_rollback = self.on_rollback, []
        for repeat in repeats:
            repeat()

    def release(self) -> None:
        """End the session. Documents keep their columns, and reload their links when asked."""
        # A lost connection has no transaction left to end.
        try:
            if self.is_writing:
                with suppress(JHTTPServiceUnavailable):
                    self.rollback()
            for document in list(self.identity_map.values()):
                expire_links(self, document)
        finally:  # whatever an app's listener raises, the write lock must go
            with suppress(JHTTPServiceUnavailable):
                self.close()
            self.sessions.unregister(self)


class SessionRegistry(threading.local):
    """Each thread's open sessions of one store, by transaction manager."""

    def __init__(self, store: Store, database: Database) -> None:
        self.store = store
        self.database = database
        self._by_manager: dict[Any, StoreSession] = {}
        self._process = os.getpid()

    def _open(self) -> dict[Any, StoreSession]:
        if self._process != os.getpid():
            inherited.append(self._by_manager)
            self._by_manager, self._process = {}, os.getpid()
        return self._by_manager

    def __iter__(self) -> Iterator[StoreSession]:
        return iter(list(self._open().values()))

    def current(self) -> StoreSession:
        """The session of the current transaction, which is created if there is none."""
        sessions, manager = self._open(), current_transaction_manager()
        if manager not in sessions:
            sessions[manager] = StoreSession(self, manager)
        return sessions[manager]

    def existing(self) -> StoreSession | None:
        return self._open().get(current_transaction_manager()) if self._by_manager else None

    def register(self, session: StoreSession) -> None:
        self._open().setdefault(session.manager, session)

    def unregister(self, session: StoreSession) -> None:
        if self._open().get(session.manager) is session:
            del self._by_manager[session.manager]


def _write_entries_last(session: StoreSession) -> None:
    if not session.in_nested_transaction():  # releasing a savepoint is heard as a commit too
        session._write_entries()


def expire_links(session: orm.Session, document: Any) -> None:
    schema = getattr(document, "__schema__", None)
    if schema is not None and (names := vars(document).keys() & schema.relationships.keys()):
        session.expire(document, list(names))
