"""The outbox.

On a stand-alone server an entry is an intent: it is written before the change, and names the
writer's lease. It stays hidden until that lease ends, whether by release or by the writer's death.
"""

import os
from collections.abc import Collection, Iterable
from typing import Any

from nefertari.backend import Entry, Outbox
from nefertari_mongodb._connection import CURSOR_BATCH_SIZE, OUTBOX, ConnectionFactory, insert_into
from nefertari_mongodb._errors import translates_errors
from nefertari_mongodb._leases import Leases
from nefertari_mongodb._mapping import RawDocument

WRITER_LEASE = "nefertari.writer"

_TIME_DIGITS = 14


class MongoOutbox(Outbox):
    def __init__(self, connections: ConnectionFactory, leases: Leases) -> None:
        self._connect = connections
        self._leases = leases
        self._last_tick = 0

    def entries(self, changes: Iterable[tuple[str, str]], **extra: str) -> list[RawDocument]:
        """Documents to insert. An id is the server's time in microseconds, then random digits."""
        changes = list(changes)
        first = max(int(self._connect().time() * 1e6), self._last_tick + 1)
        self._last_tick = first + len(changes)
        salt = os.urandom(8).hex()
        return [
            {"_id": f"{tick:0{_TIME_DIGITS}x}{salt}", "model": model, "key": key, **extra}
            for tick, (model, key) in enumerate(changes, first)
        ]

    def _visible(self, where: RawDocument, direction: int, limit: int) -> list[RawDocument]:
        connection = self._connect()
        unfinished: list[str] = []
        while True:
            # So that the rows, which are read next, are no older than their entries.
            with connection.observing_session() as session:
                cursor = connection.majority[OUTBOX].find(
                    {**where, "writer": {"$nin": unfinished}} if unfinished else where,
                    sort=[("_id", direction)],
                    limit=limit,
                    batch_size=CURSOR_BATCH_SIZE,
                    session=session,
                )
                found = cursor.to_list()
            # The lease is read second: a writer that is gone by then has made its changes.
            writers = {entry["writer"] for entry in found if "writer" in entry}
            if not writers or (active := self._leases.holder(WRITER_LEASE)) not in writers:
                return found
            unfinished.append(str(active))

    @translates_errors
    def read(self, models: Collection[str], limit: int, up_to: Any = None) -> list[Entry]:
        where = _of(models) if up_to is None else {**_of(models), "_id": {"$lte": up_to}}
        found = self._visible(where, 1, limit) if limit else []
        return [Entry(entry["_id"], entry["model"], entry["key"]) for entry in found]

    @translates_errors
    def newest(self, models: Collection[str]) -> Any:
        return next((entry["_id"] for entry in self._visible(_of(models), -1, 1)), None)

    @translates_errors
    def backlog(self, models: Collection[str]) -> tuple[int, float]:
        connection = self._connect()
        if not (oldest := self._visible(_of(models), 1, 1)):
            return 0, 0.0
        where = _of(models)
        if not connection.has_transactions and (active := self._leases.holder(WRITER_LEASE)):
            where["writer"] = {"$ne": active}
        written = int(oldest[0]["_id"][:_TIME_DIGITS], 16) / 1e6
        size = connection.majority[OUTBOX].count_documents(where)
        return size, max(0.0, connection.time() - written)

    @translates_errors
    def remove(self, ids: Collection[Any], *, wait: bool = True) -> bool:
        # Reads see only what a majority has, so after a hasty removal they would repeat its work.
        if ids:
            self._connect().database[OUTBOX].delete_many({"_id": {"$in": list(ids)}})
        return True

    @translates_errors
    def add(self, changes: Iterable[tuple[str, str]]) -> None:
        insert_into(self._connect().database[OUTBOX], self.entries(changes))


def _of(models: Collection[str]) -> RawDocument:
    return {"model": {"$in": list(models)}}
