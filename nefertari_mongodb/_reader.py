"""Reads, straight from PyMongo."""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeVar

from pymongo.client_session import ClientSession
from pymongo.database import Database

from nefertari._core.batching import batched
from nefertari.backend import Reader
from nefertari.fields import Relationship
from nefertari.query import Condition, In, Query
from nefertari.schema import Key, Record, Schema
from nefertari_mongodb._connection import WHOLE_RESULT
from nefertari_mongodb._errors import translating
from nefertari_mongodb._layout import LinkColumn, Stored, layout_of, link_of
from nefertari_mongodb._queries import compile_filter, page_stages
from nefertari_mongodb._state import documents_from

T = TypeVar("T")

_KEYS_PER_COMMAND = 100_000


def chunks(keys: Iterable[T]) -> Iterator[list[T]]:
    """As many keys at a time as fit well within a command's 16 MB."""
    return batched(keys, _KEYS_PER_COMMAND)


class MongoReader(Reader):
    def __init__(
        self, database: Callable[[], Database[Any]], session: Callable[[], ClientSession | None]
    ) -> None:
        self._database = database
        self._session = session

    @translating
    def find(
        self, schema: Schema, where: Stored, projection: Stored | None = None, is_one: bool = False
    ) -> list[Stored]:
        collection, session = self._database()[layout_of(schema).collection], self._session()
        if is_one:  # which spares both sides a cursor
            row = collection.find_one(where, projection or None, session=session)
            return [] if row is None else [row]
        return collection.find(
            where, projection or None, batch_size=WHOLE_RESULT, session=session
        ).to_list()

    def find_keys(
        self, schema: Schema, keys: Iterable[Key], projection: Stored | None = None
    ) -> list[Stored]:
        among = layout_of(schema).among
        return [
            row
            for part in chunks(keys)
            for row in self.find(schema, among(part), projection, is_one=len(part) == 1)
        ]

    @translating
    def aggregate(self, schema: Schema, pipeline: list[Stored]) -> list[Stored]:
        collection = self._database()[layout_of(schema).collection]
        return collection.aggregate(
            pipeline, session=self._session(), allowDiskUse=True, batchSize=WHOLE_RESULT
        ).to_list()

    def _page(self, schema: Schema, query: Query, *last_stages: Stored) -> list[Stored]:
        if query.limit == 0:
            return []
        layout = layout_of(schema)
        stages = page_stages(layout, query.sort, query.start, query.limit)
        match = {"$match": compile_filter(layout, query.where)}
        return self.aggregate(schema, [match, *stages, *last_stages])

    def _records(self, schema: Schema, rows: list[Stored]) -> list[Record]:
        layout = layout_of(schema)
        records = [layout.record(row) for row in rows]
        for name, link in layout.links.items():
            self._put_in_order(link, [record[name] for record in records])
        return records

    def _put_in_order(self, link: LinkColumn, lists: Collection[list[Key]]) -> None:
        if not link.order or not (keys := {key for keys in lists for key in keys}):
            return
        target = link.field.target
        ordered = self.keys(target, Query(In(target.pk.name, tuple(keys)), link.order))
        rank = {key: position for position, key in enumerate(ordered)}
        for members in lists:
            members.sort(key=lambda key: rank.get(key, len(rank)))

    def linked_keys(self, field: Relationship, keys: Iterable[Key]) -> dict[Key, list[Key]]:
        """What each of these rows that exists holds in one relationship."""
        link, key = link_of(field), layout_of(field.schema).key
        rows = self.find_keys(field.schema, keys, {link.path: 1})
        linked = {key.read(row): link.keys(row) for row in rows}
        self._put_in_order(link, linked.values())
        return linked

    def fetch(self, schema: Schema, keys: Collection[Key]) -> list[Record]:
        return self._records(schema, self.find_keys(schema, keys))

    def select(self, schema: Schema, query: Query) -> list[Record]:
        return self._records(schema, self._page(schema, query))

    def keys(self, schema: Schema, query: Query) -> list[Key]:
        decode = layout_of(schema).key.codec.decode
        return [decode(row["_id"]) for row in self._page(schema, query, {"$project": {"_id": 1}})]

    @translating
    def count(self, schema: Schema, where: Condition) -> int:
        layout = layout_of(schema)
        collection = self._database()[layout.collection]
        # Counting everything walks the key index, which is smaller than the documents.
        match = compile_filter(layout, where)
        options: dict[str, Any] = {} if match else {"hint": "_id_"}
        return collection.count_documents(match, session=self._session(), **options)

    def load(self, schema: Schema, keys: Collection[Key]) -> list[Any]:
        rows = self.find_keys(schema, keys, layout_of(schema).without_lists)
        return documents_from(schema, rows, self)
