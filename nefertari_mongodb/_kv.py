"""The key-value store, in the collection `nefertari_state`."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

from pymongo import ReturnDocument
from pymongo.client_session import ClientSession
from pymongo.collection import Collection

from nefertari.backend import KeyValueStore
from nefertari_mongodb._connection import CURSOR_BATCH_SIZE, STATE, ConnectionFactory
from nefertari_mongodb._errors import translates_errors
from nefertari_mongodb._mapping import RawDocument
from nefertari_mongodb._transactions import Transactions

T = TypeVar("T")

_PREFIX = "note:"


class MongoKeyValueStore(KeyValueStore):
    """Uses the current transaction if it is given `transactions`, and else commits at once."""

    def __init__(
        self, connections: ConnectionFactory, transactions: Transactions | None = None
    ) -> None:
        self._connect = connections
        self._transactions = transactions

    @property
    def _state(self) -> Collection[Any]:
        return self._connect().database[STATE]

    @translates_errors
    def _read(self, which: Any) -> dict[str, str]:
        notes = self._state.find(
            {"_id": which, "expires": {"$not": {"$lte": self._connect().date()}}},
            batch_size=CURSOR_BATCH_SIZE,
            session=self._transactions and self._transactions.session(),
        )
        return {note["_id"].removeprefix(_PREFIX): note["value"] for note in notes}

    @translates_errors
    def _write(self, operation: Callable[[ClientSession | None], T]) -> T:
        if self._transactions is None:
            # Rows that are read after a version was drawn must be no older than it.
            with self._connect().observing_session() as session:
                return operation(session)
        return self._transactions.run(lambda work: operation(work.session))

    def _expiry(self, lifetime: float | None) -> Any:
        return None if lifetime is None else self._connect().date(lifetime)

    def get(self, name: str) -> str | None:
        return self._read(_PREFIX + name).get(name)

    def list(self, prefix: str) -> dict[str, str]:
        return self._read({"$regex": "^" + re.escape(_PREFIX + prefix)})

    def put(self, name: str, value: str, lifetime: float | None = None) -> None:
        self._write(
            lambda session: self._state.replace_one(
                {"_id": _PREFIX + name},
                {"value": value, "expires": self._expiry(lifetime)},
                upsert=True,
                session=session,
            )
        )

    def add(self, name: str, value: str, lifetime: float | None = None) -> bool:
        return bool(self._upsert(name, value, "$value", lifetime)["is_new"])

    def replace(self, name: str, old: str, new: str) -> bool:
        which, change = {"_id": _PREFIX + name, "value": old}, {"$set": {"value": new}}
        result = self._write(lambda session: self._state.update_one(which, change, session=session))
        return bool(result.matched_count)

    def increment(self, name: str, lifetime: float | None = None) -> int:
        one_more = {"$toString": {"$add": [{"$toLong": "$value"}, 1]}}
        return int(self._upsert(name, "1", one_more, lifetime)["value"])

    def _upsert(self, name: str, first: str, later: Any, lifetime: float | None) -> RawDocument:
        """One atomic update, since a failed insert would end the transaction."""

        def upsert(session: ClientSession | None) -> Any:
            now = self._connect().date()
            has_expired = {"$and": ["$expires", {"$lte": ["$expires", now]}]}
            is_new = {"$or": [{"$eq": [{"$type": "$value"}, "missing"]}, has_expired]}
            values = {
                "is_new": is_new,
                "value": {"$cond": [is_new, {"$literal": first}, later]},
                "expires": {"$cond": [is_new, self._expiry(lifetime), "$expires"]},
            }
            return self._state.find_one_and_update(
                {"_id": _PREFIX + name},
                [{"$set": values}],
                upsert=True,
                return_document=ReturnDocument.AFTER,
                session=session,
            )

        return dict(self._write(upsert))

    def remove(self, name: str) -> None:
        self._write(lambda s: self._state.delete_one({"_id": _PREFIX + name}, session=s))
