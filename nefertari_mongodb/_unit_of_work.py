"""Units of work: one transaction's writes, on a replica set or on a stand-alone server."""

import contextlib
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeAlias, TypeVar

import bson
from pymongo import ReadPreference, UpdateMany
from pymongo.client_session import ClientSession
from pymongo.errors import PyMongoError
from pymongo.read_concern import ReadConcern

from nefertari._core.backoff import backoff_delay
from nefertari.errors import TransientError, conflict, unavailable
from nefertari.schema import Key, Schema
from nefertari_mongodb._aborting import Aborter
from nefertari_mongodb._connection import OUTBOX, ConnectionFactory, insert_into
from nefertari_mongodb._errors import TOO_SLOW, is_outage, translate_errors
from nefertari_mongodb._leases import Leases, LocalLocks
from nefertari_mongodb._mapping import RawDocument, mapping_of
from nefertari_mongodb._outbox import WRITER_LEASE, MongoOutbox
from nefertari_mongodb._reader import MongoReader

T = TypeVar("T")
RowId: TypeAlias = tuple[Schema, Key]

#: Seconds that a write waits for other writers before it gives up.
LOCK_TIMEOUT = 5.0
_COMMIT_TIMEOUT = 30.0
_SERVER_TIME_LIMIT = 55.0  # a little under the default of transactionLifetimeLimitSeconds
_MAX_LOCKED_ROWS = 100
#: Seconds for which a lease is used without asking. It lasts several times as long.
_LEASE_TRUSTED = 1.0


def pause(attempt: int) -> None:
    time.sleep(backoff_delay(attempt, first=0.002, longest=0.05, jitter=1))


class StoreServices(NamedTuple):
    """The parts of a store that its units of work use."""

    #: Reads in the current transaction.
    reader: MongoReader
    connections: ConnectionFactory
    outbox: MongoOutbox
    leases: Leases
    row_locks: LocalLocks
    aborter: Aborter
    #: Called after a commit that added outbox entries.
    after_commit: Callable[[], None]


class InsertCache:
    """Each collection's latest inserted rows, so that a response need not read them back."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[Schema, Mapping[Key, RawDocument]]] = {}

    def remember(self, schema: Schema, rows: Mapping[Key, RawDocument]) -> None:
        self._latest[mapping_of(schema).collection] = schema, rows

    def forget(self, schema: Schema) -> None:
        self._latest.pop(mapping_of(schema).collection, None)

    def clear(self) -> None:
        self._latest.clear()

    def find(self, schema: Schema, keys: Collection[Key]) -> list[RawDocument] | None:
        """The rows as the server would give them, or None unless all are here."""
        mapping = mapping_of(schema)
        owner, rows = self._latest.get(mapping.collection, (None, {}))
        # MongoEngine's own fields may hold values that only the connection's options can encode.
        if owner is not schema or mapping.native_fields or not all(key in rows for key in keys):
            return None
        return [bson.decode(bson.encode(rows[key])) for key in dict.fromkeys(keys)]


class UnitOfWork(ABC):
    """One transaction's writes and outbox entries. `Transactions.run` passes it to operations."""

    #: What reads and writes must pass to the driver.
    session: ClientSession | None = None

    def __init__(self, services: StoreServices) -> None:
        self.services = services
        self.reader = services.reader
        self.connection = services.connections()
        #: Whether an earlier operation has written something.
        self.has_written = False
        #: Stays empty without a transaction, where others may change a new row at once.
        self.inserted = InsertCache()
        self._writes = 0
        self._changes: dict[tuple[str, str], None] = {}
        self._documents: list[weakref.ref[Any]] = []

    @abstractmethod
    def run(self, operation: Callable[["UnitOfWork"], T], rows: Iterable[RowId]) -> T:
        """Run an operation that is expected to write `rows`. It may be run more than once."""

    @abstractmethod
    def lock_rows(self, schema: Schema, keys: Collection[Key]) -> None:
        """Keep other writers off these rows until the end."""

    @abstractmethod
    def commit(self) -> None: ...

    def abort(self) -> None:
        for reference in self._documents:
            if (document := reference()) is not None:
                document._state.restore(document, self)
        self._documents.clear()

    def remember(self, document: Any) -> None:
        """Back the document up, so that an abort restores it and it can be saved again."""
        if document._state.back_up(document, self):
            self._documents.append(weakref.ref(document))

    def track(self, rows: Mapping[Schema, Collection[Key]]) -> None:
        """Tell the outbox of rows that are about to change."""
        changes = [
            (member.name, schema.key_text(key))
            for schema, keys in rows.items()
            for member in mapping_of(schema).hierarchy
            if member.is_tracked
            for key in keys
        ]
        self._record([change for change in changes if change not in self._changes])

    def _record(self, changes: list[tuple[str, str]]) -> None:
        self._changes.update(dict.fromkeys(changes))

    def write(self, schema: Schema, requests: Sequence[Any], keys: Iterable[Key]) -> None:
        """Send write requests that concern the rows with these keys."""
        collection = self.connection.database[mapping_of(schema).collection]
        with translate_errors(schema):
            collection.bulk_write(requests, session=self.session)

    def insert(self, schema: Schema, rows: Mapping[Key, RawDocument]) -> None:
        collection = self.connection.database[mapping_of(schema).collection]
        with translate_errors(schema):
            insert_into(collection, list(rows.values()), self.session)

    def record_write(self) -> None:
        """Note that data was written, after which a failing operation aborts the transaction."""
        self._writes += 1

    def _notify_indexer(self) -> None:
        if self._changes:
            self.services.after_commit()


class TransactionalUnitOfWork(UnitOfWork):
    """A MongoDB transaction.

    The server never waits for a row: the second writer fails. So the first operation, which has
    nothing to lose, starts over until it gets through. A later conflict reruns the request, whose
    first operation then takes the rows in `contended` as well.
    """

    def __init__(self, services: StoreServices, contended: set[RowId]) -> None:
        super().__init__(services)
        self._contended = contended
        self._failure: BaseException | None = None
        self._started_at = 0.0
        self._row_locks: list[Any] = []

    def run(self, operation: Callable[[UnitOfWork], T], rows: Iterable[RowId]) -> T:
        self._check_alive()
        if self.session is None:
            return self._run_first(operation, set(islice(rows, _MAX_LOCKED_ROWS)))
        writes = self._writes
        try:
            with translate_errors():
                return operation(self)
        except BaseException as error:
            if self._writes != writes or isinstance(error.__cause__, PyMongoError):
                self._failure = error
                self._end(error)
            self._raise_if_expired(error)
            raise

    def _run_first(self, operation: Callable[[UnitOfWork], T], rows: set[RowId]) -> T:
        deadline = time.monotonic() + LOCK_TIMEOUT
        attempt = 0
        while True:
            try:
                self._acquire_row_locks(rows | self._contended, deadline)
                with translate_errors():
                    self._start()
                    result = operation(self)
            except BaseException as error:
                self._end(error)
                self._changes.clear()
                self._failure = None
                self._raise_if_expired(error)
                if not isinstance(error, TransientError) or time.monotonic() > deadline:
                    raise
                pause(attempt := attempt + 1)
            else:
                self.has_written = True
                return result

    def _acquire_row_locks(self, rows: set[RowId], deadline: float) -> None:
        # In one order and before the transaction starts, so that no two can wait for each other.
        for name in sorted({(mapping_of(s).collection, s.key_text(key)) for s, key in rows}):
            if (lock := self.services.row_locks.acquire(name, deadline - time.monotonic())) is None:
                raise TransientError()
            self._row_locks.append(lock)

    def _start(self) -> None:
        self._started_at = time.monotonic()
        self.session = self.connection.client.start_session(causal_consistency=False)
        self.session.start_transaction(ReadConcern("local"), None, ReadPreference.PRIMARY)
        for schema in {schema for schema, _ in self._contended}:
            self.lock_rows(schema, [key for owner, key in self._contended if owner is schema])

    def lock_rows(self, schema: Schema, keys: Collection[Key]) -> None:
        # Only a real change locks a document. No other transaction ever sees this one.
        where = mapping_of(schema).key_filter(keys)
        changes = ({"$set": {"_nefertari_held": True}}, {"$unset": {"_nefertari_held": True}})
        self._send(schema, [UpdateMany(where, change) for change in changes], keys)

    def write(self, schema: Schema, requests: Sequence[Any], keys: Iterable[Key]) -> None:
        self.record_write()
        self.inserted.forget(schema)
        self._send(schema, requests, keys)

    def insert(self, schema: Schema, rows: Mapping[Key, RawDocument]) -> None:
        self.record_write()
        super().insert(schema, rows)
        self.inserted.remember(schema, rows)

    def _send(self, schema: Schema, requests: Sequence[Any], keys: Iterable[Key]) -> None:
        try:
            super().write(schema, requests, keys)
        except TransientError:
            room = max(0, _MAX_LOCKED_ROWS - len(self._contended))
            self._contended.update((schema, key) for key in islice(keys, room))
            raise

    def _check_alive(self) -> None:
        if isinstance(self._failure, TransientError):
            raise TransientError() from self._failure
        if self._failure is not None:
            message = "An earlier write failed, so the transaction was rolled back."
            raise conflict(message) from self._failure

    def _raise_if_expired(self, error: BaseException) -> None:
        age = time.monotonic() - (self._started_at or time.monotonic())
        if isinstance(error, TransientError) and age > _SERVER_TIME_LIMIT:
            raise unavailable(TOO_SLOW) from error

    def commit(self) -> None:
        self._check_alive()
        if self.session is None:
            return
        try:
            with translate_errors():
                entries = self.services.outbox.entries(self._changes)
                insert_into(self.connection.database[OUTBOX], entries, self.session)
                self._commit_until_known(self.session)
        except BaseException as error:
            self._end(error)
            self._raise_if_expired(error)
            raise
        self._end()
        self._documents.clear()
        self._notify_indexer()

    def _commit_until_known(self, session: ClientSession) -> None:
        """Asking again is safe. Running the request again is not, unless the server says so."""
        deadline = time.monotonic() + _COMMIT_TIMEOUT
        while True:
            try:
                return session.commit_transaction()
            except PyMongoError as error:
                # A router may lose a shard in the middle, and give its error no label.
                is_unknown = error.has_error_label("UnknownTransactionCommitResult") or (
                    is_outage(error) and not error.has_error_label("TransientTransactionError")
                )
                if not is_unknown:
                    raise
                if time.monotonic() > deadline:
                    message = "The database did not confirm the write; check before repeating it."
                    raise unavailable(message) from error
                time.sleep(0.1)

    def abort(self) -> None:
        self._end()
        super().abort()

    def _end(self, error: BaseException | None = None) -> None:
        session, self.session = self.session, None
        self.inserted.clear()
        try:
            if session is not None:
                self.services.aborter.end(session, is_outage(error and error.__cause__))
        finally:
            while self._row_locks:
                self._row_locks.pop().release()


class LeasedUnitOfWork(UnitOfWork):
    """A unit of work on a stand-alone server: one writer holds a lease, and nothing rolls back."""

    _token: str | None = None
    _confirmed_at = 0.0

    def run(self, operation: Callable[[UnitOfWork], T], rows: Iterable[RowId]) -> T:
        if self._token is None:
            self._token = self.services.leases.acquire(WRITER_LEASE, LOCK_TIMEOUT)
            self._confirmed_at = time.monotonic()
        if self._token is None:
            raise TransientError()
        with translate_errors():
            result = operation(self)
        self.has_written = True
        return result

    def lock_rows(self, schema: Schema, keys: Collection[Key]) -> None:
        """The lease covers every row."""

    def write(self, schema: Schema, requests: Sequence[Any], keys: Iterable[Key]) -> None:
        self._check_lease()
        super().write(schema, requests, keys)

    def insert(self, schema: Schema, rows: Mapping[Key, RawDocument]) -> None:
        self._check_lease()
        super().insert(schema, rows)

    def _check_lease(self) -> None:
        """After a stall, another writer may have changed the rows that this one has read."""
        if self._token is None or (now := time.monotonic()) - self._confirmed_at < _LEASE_TRUSTED:
            return
        if not self.services.leases.confirm(self._token):
            raise unavailable("The write stalled and did not finish; check before repeating it.")
        self._confirmed_at = now

    def _record(self, changes: list[tuple[str, str]]) -> None:
        # The journal keeps order, so whatever makes the change durable does the same for this.
        if changes and self._token:
            entries = self.services.outbox.entries(changes, writer=self._token)
            insert_into(self.connection.unjournaled[OUTBOX], entries)
        super()._record(changes)

    def commit(self) -> None:
        token, self._token = self._token, None
        if token is None:
            return
        if not self.services.leases.release(token):
            # We stalled past the lease, so the indexer may have taken the intents too early.
            self.services.outbox.add(self._changes)
        self._notify_indexer()

    def abort(self) -> None:
        with contextlib.suppress(Exception):
            self.commit()
