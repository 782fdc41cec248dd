"""Vectors by text id, in the collection `nefertari_embeddings`."""

from collections.abc import Collection, Mapping
from typing import Any

from pymongo import ReplaceOne

from nefertari.backend._store import EmbeddingStore
from nefertari_mongodb._connection import CURSOR_BATCH_SIZE, ConnectionFactory
from nefertari_mongodb._errors import translates_errors

_COLLECTION = "nefertari_embeddings"


class MongoEmbeddingStore(EmbeddingStore):
    def __init__(self, connections: ConnectionFactory) -> None:
        self._connect = connections

    @property
    def _vectors(self) -> Any:
        return self._connect().database[_COLLECTION]

    def prepare(self) -> None:
        """The first write makes the collection."""

    @translates_errors
    def get(self, ids: Collection[int]) -> dict[int, bytes]:
        found = self._vectors.find({"_id": {"$in": list(ids)}}, batch_size=CURSOR_BATCH_SIZE)
        return {int(each["_id"]): bytes(each["vector"]) for each in found}

    @translates_errors
    def put(self, vectors: Mapping[int, bytes]) -> None:
        writes = [ReplaceOne({"_id": i}, {"vector": v}, upsert=True) for i, v in vectors.items()]
        self._vectors.bulk_write(writes, ordered=False)

    @translates_errors
    def ids(self, after: int, limit: int) -> list[int]:
        found = self._vectors.find({"_id": {"$gt": after}}, ["_id"], sort=[("_id", 1)], limit=limit)
        return [int(each["_id"]) for each in found]

    @translates_errors
    def remove(self, ids: Collection[int]) -> None:
        self._vectors.delete_many({"_id": {"$in": list(ids)}})
