"""Reads records and documents with PyMongo, without MongoEngine."""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeVar

from pymongo.client_session import ClientSession
from pymongo.database import Database

from nefertari._core.batching import batched
from nefertari.backend import Reader
from nefertari.fields import Relationship
from nefertari.query import Condition, In, Query
from nefertari.schema import Key, Record, Schema
from nefertari_mongodb._connection import CURSOR_BATCH_SIZE
from nefertari_mongodb._errors import translates_errors
from nefertari_mongodb._mapping import LinkMapping, RawDocument, link_of, mapping_of
from nefertari_mongodb._queries import compile_filter, page_stages
from nefertari_mongodb._state import documents_from

T = TypeVar("T")

_KEYS_PER_COMMAND = 100_000


def chunks(keys: Iterable[T]) -> Iterator[list[T]]:
    """The keys in batches that fit well within a command's 16 MB."""
    return batched(keys, _KEYS_PER_COMMAND)


class MongoReader(Reader):
    """Implements `Reader` on the database and session that its two arguments return."""

    def __init__(
        self, database: Callable[[], Database[Any]], session: Callable[[], ClientSession | None]
    ) -> None:
        self._database = database
        self._session = session

    @translates_errors
    def find(
        self,
        schema: Schema,
        where: RawDocument,
        projection: RawDocument | None = None,
        is_one: bool = False,
    ) -> list[RawDocument]:
        collection, session = self._database()[mapping_of(schema).collection], self._session()
        if is_one:  # which spares both sides a cursor
            row = collection.find_one(where, projection or None, session=session)
            return [] if row is None else [row]
        return collection.find(
            where, projection or None, batch_size=CURSOR_BATCH_SIZE, session=session
        ).to_list()

    def find_keys(
        self, schema: Schema, keys: Iterable[Key], projection: RawDocument | None = None
    ) -> list[RawDocument]:
        among = mapping_of(schema).key_filter
        return [
            row
            for part in chunks(keys)
            for row in self.find(schema, among(part), projection, is_one=len(part) == 1)
        ]

    @translates_errors
    def aggregate(self, schema: Schema, pipeline: list[RawDocument]) -> list[RawDocument]:
        collection = self._database()[mapping_of(schema).collection]
        return collection.aggregate(
            pipeline, session=self._session(), allowDiskUse=True, batchSize=CURSOR_BATCH_SIZE
        ).to_list()

    def _page(self, schema: Schema, query: Query, *last_stages: RawDocument) -> list[RawDocument]:
        if query.limit == 0:
            return []
        mapping = mapping_of(schema)
        stages = page_stages(mapping, query.sort, query.start, query.limit)
        match = {"$match": compile_filter(mapping, query.where)}
        return self.aggregate(schema, [match, *stages, *last_stages])

    def _records(self, schema: Schema, rows: list[RawDocument]) -> list[Record]:
        mapping = mapping_of(schema)
        records = [mapping.record(row) for row in rows]
        for name, link in mapping.links.items():
            self._put_in_order(link, [record[name] for record in records])
        return records

    def _put_in_order(self, link: LinkMapping, lists: Collection[list[Key]]) -> None:
        if not link.order or not (keys := {key for keys in lists for key in keys}):
            return
        target = link.field.target
        ordered = self.keys(target, Query(In(target.pk.name, tuple(keys)), link.order))
        rank = {key: position for position, key in enumerate(ordered)}
        for members in lists:
            members.sort(key=lambda key: rank.get(key, len(rank)))

    def linked_keys(self, field: Relationship, keys: Iterable[Key]) -> dict[Key, list[Key]]:
        """What each of these rows that exists holds in one relationship."""
        link, key = link_of(field), mapping_of(field.schema).key
        rows = self.find_keys(field.schema, keys, {link.path: 1})
        linked = {key.read(row): link.keys(row) for row in rows}
        self._put_in_order(link, linked.values())
        return linked

    def fetch(self, schema: Schema, keys: Collection[Key]) -> list[Record]:
        return self._records(schema, self.find_keys(schema, keys))

    def select(self, schema: Schema, query: Query) -> list[Record]:
        return self._records(schema, self._page(schema, query))

    def keys(self, schema: Schema, query: Query) -> list[Key]:
        decode = mapping_of(schema).key.codec.decode
        return [decode(row["_id"]) for row in self._page(schema, query, {"$project": {"_id": 1}})]

    @translates_errors
    def count(self, schema: Schema, where: Condition) -> int:
        mapping = mapping_of(schema)
        collection = self._database()[mapping.collection]
        # Counting everything walks the key index, which is smaller than the documents.
        match = compile_filter(mapping, where)
        options: dict[str, Any] = {} if match else {"hint": "_id_"}
        return collection.count_documents(match, session=self._session(), **options)

    def load(self, schema: Schema, keys: Collection[Key]) -> list[Any]:
        rows = self.find_keys(schema, keys, mapping_of(schema).projection_without_lists)
        return documents_from(schema, rows, self)
