"""Stored documents by serial, since reading one decompresses a whole block."""

from collections.abc import Callable
from typing import Any, NamedTuple

import orjson

_CACHE_BYTES = 32 << 20
#: What Python spends on an entry beside its text, and on each field of a decoded document.
_ENTRY_BYTES = 250
_FIELD_BYTES = 60


class Encoded:
    """A document as JSON, which is the quickest way to copy one that has lists or dicts."""

    __slots__ = ("source",)

    def __init__(self, source: bytes) -> None:
        self.source = source

    def copy(self) -> dict[str, Any]:
        return orjson.loads(self.source)


class Stored(NamedTuple):
    #: Readers get a `copy()`.
    document: Encoded | dict[str, Any]
    key: str
    #: The key as a sort gives it, or None when it is a number.
    key_term: str | None
    #: Roughly, in bytes.
    size: int


class StoredCache:
    """A changed row has a new serial, so an entry is never stale and outlives commits and merges.

    Threads share it without a lock: a race can only lose an entry.
    """

    def __init__(self) -> None:
        self.recent: dict[int, Stored] = {}
        self.older: dict[int, Stored] = {}
        self._size = 0
        #: For `View.sample`, by column: the number of rows then, and the values.
        self.samples: dict[str, tuple[int, list[Any]]] = {}

    def get(self, serial: int, read: Callable[[], Stored]) -> Stored:
        if stored := self.recent.get(serial):
            return stored
        stored = self.older.get(serial) or _decoded_if_flat(read())
        if stored.size <= _CACHE_BYTES // 64:
            if self._size + stored.size > _CACHE_BYTES // 2:
                self.older, self.recent, self._size = self.recent, {}, 0
            self.recent[serial] = stored
            self._size += stored.size
        return stored


def _decoded_if_flat(stored: Stored) -> Stored:
    document, size = stored.document.copy(), stored.size + _ENTRY_BYTES
    if any(isinstance(value, list | dict) for value in document.values()):
        return stored._replace(size=size)
    return Stored(document, stored.key, stored.key_term, size + _FIELD_BYTES * len(document))
