"""The store contract on MongoDB."""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import pymongo
from mongoengine.queryset.base import BaseQuerySet
from pymongo.errors import OperationFailure, PyMongoError
from pyramid.exceptions import ConfigurationError

from nefertari.backend import Reader
from nefertari.backend._store import EmbeddingStore, RecordWriter
from nefertari.query import Query
from nefertari.schema import Catalog, Key, Record, Schema, schema_of
from nefertari_mongodb._aborting import Aborter
from nefertari_mongodb._changes import ModelChanges, label
from nefertari_mongodb._connection import STATE, ConnectionFactory, ServerAddress
from nefertari_mongodb._deleting import delete_rows
from nefertari_mongodb._errors import start_up_error, translates_errors
from nefertari_mongodb._internals import active_transaction
from nefertari_mongodb._kv import MongoKeyValueStore
from nefertari_mongodb._leases import Leases, LocalLocks
from nefertari_mongodb._mapping import RawDocument, mapping_of
from nefertari_mongodb._outbox import MongoOutbox
from nefertari_mongodb._query_set import QuerySet
from nefertari_mongodb._reader import MongoReader, chunks
from nefertari_mongodb._record_writer import record_writer
from nefertari_mongodb._setup import prepare_database, read_format
from nefertari_mongodb._state import documents_from, group_for_prefetch, identity_entry, refresh
from nefertari_mongodb._transactions import TransactionalStore, Transactions
from nefertari_mongodb._unit_of_work import StoreServices, UnitOfWork
from nefertari_mongodb._writes import save_documents

log = logging.getLogger("nefertari.mongodb")

_HEALTH_TIMEOUT = 3.0


class MongoStore(TransactionalStore):
    """One app's MongoDB database."""

    outbox: MongoOutbox

    def __init__(self, catalog: Catalog, settings: Mapping[str, Any]) -> None:
        self.catalog = catalog
        self.connections = connections = ConnectionFactory(ServerAddress(settings))
        self.leases = Leases(connections)
        self.outbox = MongoOutbox(connections, self.leases)
        self.transactions = Transactions(
            StoreServices(
                self, connections, self.outbox, self.leases, LocalLocks(), Aborter(), self._notify
            )
        )
        self.notes = MongoKeyValueStore(connections)
        self.transaction_notes = MongoKeyValueStore(connections, self.transactions)
        self._warnings: set[str] = set()
        super().__init__(lambda: connections().database, self.transactions.session)

    def _notify(self) -> None:
        if self.after_commit is not None:
            self.after_commit()

    @property
    def rolls_back(self) -> bool:
        return self.connections().has_transactions

    def address(self) -> str:
        return f"{self.connections.address.hosts}/{self.connections.address.database}"

    def prepare(self) -> None:
        self.catalog.configure()
        try:
            connection = self.connections()
            is_stand_alone = not connection.has_transactions
            read_format(connection.database)
            changes = ModelChanges(connection.database, self.catalog)
            self._check_models(changes)
            suspects = changes.suspects()
            outdated = prepare_database(connection.database, self.catalog)
            with suppress(OperationFailure):  # an account that may only read can still serve
                changes.manifest.save(self.catalog, without=suspects)
        except PyMongoError as error:
            raise start_up_error(self.connections.address, error) from None
        self.connections.register_default_connection()
        if is_stand_alone:
            self._warn_once(
                f"MongoDB at {self.connections.address.hosts} is a stand-alone server, so requests "
                "are not atomic: one that fails or is killed keeps what it has written, even one "
                "side of a relationship, and writers take turns. A replica set, even of one node, "
                "has neither limit."
            )
        if suspects:
            self._warn_once(
                f"MongoDB has values of another type in {', '.join(map(label, suspects))}: "
                "run `nefertari migrate`"
            )
        if outdated:
            self._warn_once(
                f"Unique indexes in MongoDB are stricter than the models ({', '.join(outdated)}): "
                "run `nefertari migrate`"
            )

    def _check_models(self, changes: ModelChanges) -> None:
        for notice in changes.renames(only_new=True):
            self._warn_once(notice)
        if problem := "; ".join(changes.problems()):
            raise ConfigurationError(
                f"The database is out of date: {problem}. Run: nefertari migrate"
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            log.warning("%s", message)

    def embeddings(self) -> EmbeddingStore:
        from nefertari_mongodb._embeddings import MongoEmbeddingStore

        return MongoEmbeddingStore(self.connections)

    @translates_errors
    def identity(self) -> str:
        database = self.connections().database
        if (found := read_format(database)) is None:
            self.prepare()
            return self.identity()
        return str(found["identity"])

    @translates_errors
    def history(self) -> str:
        connection = self.connections()
        # A restore from a dump makes the collection anew.
        collections = connection.database.list_collections(filter={"name": STATE})
        parts = [_uuid_text(found["info"]["uuid"]) for found in collections]
        # A router tells nothing of its shards' elections, and each router is another process.
        if not connection.is_sharded:
            hello = connection.client.admin.command("hello")
            parts += [str(hello["topologyVersion"]["processId"]), str(hello.get("electionId", ""))]
        return " ".join(parts)

    @translates_errors
    def check_writable(self) -> None:
        with pymongo.timeout(_HEALTH_TIMEOUT):
            self.notes.put("nefertari.health", "", lifetime=60)
            if self.connections().is_sharded:
                self.connections().database.command("dbStats")  # which asks every shard's primary

    def close(self) -> None:
        self.connections.close()

    @contextmanager
    def committed(self) -> Iterator[Reader]:
        with self.connections().causal_session() as session:
            # Documents keep their reader, and may load a relationship later.
            yield MongoReader(
                lambda: self.connections().majority, lambda: None if session.has_ended else session
            )

    def mutex(self, name: str, timeout: float) -> AbstractContextManager[bool]:
        return self.leases.hold(name, timeout)

    def holds(self, name: str) -> bool:
        return self.leases.holds(name)

    def fetch(self, schema: Schema, keys: Collection[Key]) -> list[Record]:
        work = self.transactions.current()
        rows = work.inserted.find(schema, keys) if work else None
        return super().fetch(schema, keys) if rows is None else self._records(schema, rows)

    def query_set(self, schema: Schema, query: Query, within: Any = None) -> Any:
        base = within if isinstance(within, QuerySet) else schema.model._query_set()
        return base._apply_query(query)

    def keys_of(self, query_set: Any) -> tuple[Schema, list[Key]] | None:
        if not isinstance(query_set, BaseQuerySet):
            return None
        model = query_set._document
        if not hasattr(model, "__schema__") or query_set._scalar or query_set._as_pymongo:
            return None
        return schema_of(model), query_set._clone_into(model._query_set())._keys()

    def lock(self, schema: Schema, keys: Collection[Key]) -> list[Any]:
        if not keys:
            return []
        mapping, scope = mapping_of(schema), active_transaction()

        def hold(work: UnitOfWork) -> list[RawDocument]:
            for part in chunks(keys):
                work.lock_rows(schema, part)
            return self.find_keys(schema, keys, mapping.projection_without_lists)

        rows = self.transactions.run(hold, ((schema, key) for key in keys))
        documents, unknown = [], []
        for row in rows:
            document = identity_entry(mapping, mapping.key.read(row)).current_document(scope)
            if isinstance(document, schema.model) and not document._is_created():
                refresh(document, row)
                document._state.reader = self
                documents.append(document)
            else:
                unknown.append(row)
        documents += documents_from(schema, unknown, self)
        group_for_prefetch(documents)
        return documents

    def save(self, documents: Sequence[Any]) -> None:
        save_documents(self.transactions, documents)

    def after_own_commit(self, callback: Callable[[], None]) -> bool:
        return self.transactions.after_standalone(callback)

    def record_writer(self, schema: Schema) -> RecordWriter | None:
        return record_writer(self.transactions, schema)

    def delete(self, schema: Schema, keys: Collection[Key]) -> None:
        if keys := [key for key in keys if key is not None]:
            rows = ((schema, key) for key in keys)
            self.transactions.run(lambda work: delete_rows(work, schema, keys), rows)


def _uuid_text(value: Any) -> str:
    """The driver gives bytes or a `UUID`, as the URL's `uuidRepresentation` says."""
    return bytes(getattr(value, "bytes", value)).hex()
