"""Searches one commit of a generation, and reads its stored documents through a cache."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import orjson
import tantivy
from tantivy import DocAddress

from nefertari.query import Condition, Exists
from nefertari.search._embedded._fields import KEY, SERIAL, SERIALS, SOURCE, to_value
from nefertari.search._embedded._queries import QueryCompiler
from nefertari.search._embedded._vocabulary import CopySchedule, Vocabularies
from nefertari.search._layout import ColumnType, IndexColumn

_CACHE_BYTES = 32 << 20
#: What Python spends on an entry beside its text, and on each field of a decoded document.
_ENTRY_BYTES = 250
_FIELD_BYTES = 60


class EncodedDocument:
    """A source as JSON, which is the quickest way to copy one that has lists or dicts."""

    __slots__ = ("source",)

    def __init__(self, source: bytes) -> None:
        self.source = source

    def copy(self) -> dict[str, Any]:
        decoded: dict[str, Any] = orjson.loads(self.source)
        return decoded


class StoredDocument(NamedTuple):
    #: Readers get a `copy()`.
    document: EncodedDocument | dict[str, Any]
    key: str
    #: The key as a sort gives it, or None when it is a number.
    key_term: str | None
    #: Roughly, in bytes.
    size: int


class DocumentCache:
    """Stored documents by serial, since reading one from Tantivy decompresses a whole block.

    A changed row has a new serial, so an entry is never stale and outlives commits and merges.
    Threads share the cache without a lock: a race can only lose an entry.
    """

    def __init__(self) -> None:
        self.recent: dict[int, StoredDocument] = {}
        self.older: dict[int, StoredDocument] = {}
        self._size = 0
        #: For `CommitView.sample`, by column: the number of rows then, and the values.
        self.samples: dict[str, tuple[int, list[Any]]] = {}
        self.copy_schedule = CopySchedule()

    def get(self, serial: int, read: Callable[[], StoredDocument]) -> StoredDocument:
        if stored := self.recent.get(serial):
            return stored
        stored = self.older.get(serial) or _decoded_if_flat(read())
        if stored.size <= _CACHE_BYTES // 64:
            if self._size + stored.size > _CACHE_BYTES // 2:
                self.older, self.recent, self._size = self.recent, {}, 0
            self.recent[serial] = stored
            self._size += stored.size
        return stored


def _decoded_if_flat(stored: StoredDocument) -> StoredDocument:
    document, size = stored.document.copy(), stored.size + _ENTRY_BYTES
    if any(isinstance(value, list | dict) for value in document.values()):
        return stored._replace(size=size)
    return StoredDocument(
        document, stored.key, stored.key_term, size + _FIELD_BYTES * len(document)
    )


#: A page with more rows is part of an export, which would only flush the cache.
_LARGEST_CACHED_PAGE = 1000
_SAMPLE_SIZE = 4000


class CommitView:
    """A Tantivy searcher on one commit, with the query compiler for it."""

    def __init__(
        self,
        index: tantivy.Index,
        columns: Mapping[str, IndexColumn],
        key_column: str,
        cache: DocumentCache,
    ) -> None:
        self.searcher = index.searcher()
        vocabularies = Vocabularies(self.searcher, cache.copy_schedule)
        self.compile = QueryCompiler(index, self.searcher, columns, vocabularies, key_column)
        self.columns = columns
        self.key_column = key_column
        self._cache = cache
        self._first_keys: dict[bool, Any] = {}
        self._filled: dict[str, int] = {}

    def count(self, query: tantivy.Query) -> int:
        return int(self.search(query, 1).count)

    def total(self, where: Condition) -> int:
        """The number of matches. That of a bare `Exists`, which reads every row, is kept."""
        if not isinstance(where, Exists):
            return self.count(self.compile(where))
        if where.field not in self._filled:
            self._filled[where.field] = self.count(self.compile(where))
        return self._filled[where.field]

    def first_key(self, descending: bool) -> Any:
        """The lowest or highest key, or None when there are no rows."""
        if descending not in self._first_keys:
            hits = self.search(tantivy.Query.all_query(), 1, self.key_column, descending).hits
            self._first_keys[descending] = to_value(hits[0][0]) if hits else None
        return self._first_keys[descending]

    def sample(self, column: str) -> list[Any]:
        """A sorted sample of a column's values, possibly from an earlier commit."""
        size = self.searcher.num_docs
        sampled_size, values = self._cache.samples.get(column, (0, []))
        if abs(size - sampled_size) > size // 4:
            share = SERIALS // max(size // _SAMPLE_SIZE, 2)
            some = tantivy.Query.range_query(
                self.compile.schema, SERIAL, tantivy.FieldType.Integer, 0, share
            )
            hits = self.search(some, 4 * _SAMPLE_SIZE, column, descending=False).hits
            values = [term for term, _ in hits if term is not None]
            self._cache.samples[column] = size, values
        return values

    def search(
        self,
        query: tantivy.Query,
        limit: int,
        column: str | None = None,
        descending: bool = True,
        offset: int = 0,
    ) -> Any:
        """`.count`, and `.hits`: pairs of a column's term, or else the score, and an address."""
        order = tantivy.Order.Desc if descending else tantivy.Order.Asc
        # Tantivy allocates for the limit, and panics at zero.
        limit = max(min(limit, self.searcher.num_docs), 1)
        return self.searcher.search(query, limit, True, column, offset, order)

    def documents(self, addresses: list[DocAddress]) -> list[dict[str, Any]]:
        """The decoded sources, as copies that the caller may change."""
        return [stored.document.copy() for stored in self._stored(addresses)]

    def _stored(self, addresses: list[DocAddress]) -> list[StoredDocument]:
        if len(addresses) > _LARGEST_CACHED_PAGE:
            return [*map(self.read, addresses)]
        serials: list[Any] = self.searcher.fast_field_values(SERIAL, addresses)
        found: list[Any] = [*map(self._cache.recent.get, serials)]
        if all(found):
            return found
        return [
            self._cache.get(serial, partial(self.read, address))
            for serial, address in zip(serials, addresses, strict=True)
        ]

    def read(self, address: DocAddress) -> StoredDocument:
        """A stored document, bypassing the cache, which a long listing would only flush."""
        first: Any = self.searcher.doc(address).get_first
        source = first(SOURCE)
        return StoredDocument(
            EncodedDocument(source), first(KEY), first(self.key_column), len(source)
        )

    def terms(self, column: str, addresses: list[DocAddress]) -> list[Any]:
        """What these documents sort by in a column: a number, a term or None for each."""
        if self.columns[column].type is not ColumnType.KEYWORD:
            return self.searcher.fast_field_values(column, addresses)
        stored = self._stored(addresses)
        if column == self.key_column:
            return [each.key_term for each in stored]
        # A sort is the only way to read a text's fast field.
        these = self.compile.one_of(KEY, [each.key for each in stored])
        hits = self.search(these, len(addresses), column).hits
        by_address = {(address.segment_ord, address.doc): term for term, address in hits}
        return [by_address[address.segment_ord, address.doc] for address in addresses]
