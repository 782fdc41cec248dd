"""One commit of a generation, and the values of its documents."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import tantivy
from tantivy import DocAddress

from nefertari.search._embedded._cache import Encoded, Stored, StoredCache
from nefertari.search._embedded._fields import KEY, SERIAL, SERIALS, SOURCE, to_value
from nefertari.search._embedded._queries import Compiler
from nefertari.search._layout import Column, ColumnType

#: A page with more rows is part of an export, which would only flush the cache.
_LARGEST_CACHED_PAGE = 1000
_SAMPLE_SIZE = 4000


class View:
    def __init__(
        self,
        index: tantivy.Index,
        columns: Mapping[str, Column],
        key_column: str,
        cache: StoredCache,
    ) -> None:
        self.searcher = index.searcher()
        self.compile = Compiler(index, self.searcher, columns)
        self.columns = columns
        self.key_column = key_column
        self._cache = cache
        self._first_keys: dict[bool, Any] = {}

    def count(self, query: tantivy.Query) -> int:
        return self.search(query, 1).count

    def first_key(self, descending: bool) -> Any:
        """The lowest or highest key, or None when there are no rows."""
        if descending not in self._first_keys:
            hits = self.search(tantivy.Query.all_query(), 1, self.key_column, descending).hits
            self._first_keys[descending] = to_value(hits[0][0]) if hits else None
        return self._first_keys[descending]

    def sample(self, column: str) -> list[Any]:
        """Some rows' values, in order. They may be an earlier commit's, so they only guide."""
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
        """Decoded, and the caller's to change."""
        return [stored.document.copy() for stored in self._stored(addresses)]

    def _stored(self, addresses: list[DocAddress]) -> list[Stored]:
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

    def read(self, address: DocAddress) -> Stored:
        """A stored document, past the cache, which a long listing would only flush."""
        first: Any = self.searcher.doc(address).get_first
        source = first(SOURCE)
        return Stored(Encoded(source), first(KEY), first(self.key_column), len(source))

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
        by_place = {(address.segment_ord, address.doc): term for term, address in hits}
        return [by_place[address.segment_ord, address.doc] for address in addresses]
