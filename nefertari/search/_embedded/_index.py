"""One generation: a Tantivy index in a folder of its own, with our stamp beside it."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import orjson
import tantivy

from nefertari.query import Condition, Query
from nefertari.query._nodes import DistanceSort
from nefertari.search._contract import (
    AggregationSpec,
    Group,
    Hits,
    Index,
    IndexUnavailable,
    Rejection,
    Stamp,
    VectorHit,
)
from nefertari.search._embedded import _aggregations, _files, _forks, _paging
from nefertari.search._embedded._fields import DocumentConverter, build_schema
from nefertari.search._embedded._places import Surroundings
from nefertari.search._embedded._reader import IndexReader, read_error
from nefertari.search._embedded._view import CommitView
from nefertari.search._embedded._writer import BatchWriter
from nefertari.search._layout import ColumnType, IndexColumn, IndexDocument, IndexLayout
from nefertari.search._layout_values import TEXT_ID

if TYPE_CHECKING:
    from nefertari.search._embedded._vector_file import VectorFile

#: The version of the stamp's own file.
_STAMP_VERSION = 1


class EmbeddedIndex(Index):
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.name = folder.name
        try:
            saved = orjson.loads((folder / _files.STAMP).read_bytes())
            if saved["version"] != _STAMP_VERSION:
                raise ValueError("another version of Nefertari made it")
            self.stamp = Stamp(**saved["stamp"])
            self._key_column: str = saved["key_column"]
            self._has_number_keys: bool = saved.get("has_number_keys", False)
            postings = saved.get("postings", {})
            self._columns = {
                name: IndexColumn(
                    name, ColumnType(column_type), many, has_values, postings.get(name, "positions")
                )
                for name, column_type, many, has_values in saved["columns"]
            }
        except (KeyError, OSError, TypeError, ValueError) as error:
            raise read_error(folder, error) from error
        self._convert = DocumentConverter(self._columns.values())
        self._reader = IndexReader(folder, self._columns, self._key_column)
        self._writer: BatchWriter | None = None
        _forks.watch(self)

    @classmethod
    def create(cls, folder: Path, layout: IndexLayout, stamp: Stamp) -> "EmbeddedIndex":
        folder.mkdir(parents=True)
        tantivy.Index(build_schema(layout.columns.values(), layout.key_column), str(folder))
        saved = {
            "version": _STAMP_VERSION,
            "stamp": stamp._asdict(),
            "key_column": layout.key_column,
            "has_number_keys": layout.schema.pk.facts.python_type is int,
            "columns": [list(column[:4]) for column in layout.columns.values()],
            # Apart, since 1.0 would take longer entries for damage, and delete the generation.
            "postings": {column.name: column.postings for column in layout.columns.values()},
        }
        _files.replace(folder / _files.STAMP, orjson.dumps(saved))
        index = cls(folder)
        if layout.semantic:
            index._vectors.create()
        return index

    @cached_property
    def _vectors(self) -> "VectorFile":
        from nefertari.search._embedded._vector_file import VectorFile

        return VectorFile(self.folder)

    def check(self) -> None:
        """Raise IndexDamaged unless the files are sound."""
        self._reader.view()

    def after_fork(self) -> None:
        _forks.leak((self._reader, self._writer))
        _forks.close_inherited(self.folder / name for name in _files.LOCKS)
        self._reader = IndexReader(self.folder, self._columns, self._key_column)
        self._writer = None
        vars(self).pop("_vectors", None)  # another thread may have held its lock

    def _translating_errors(self) -> "_ErrorTranslator":
        return _ErrorTranslator(self._reader, self.folder)

    def write(
        self, documents: Sequence[IndexDocument], deleted: Sequence[str], version: int
    ) -> list[Rejection]:
        rejections: list[Rejection] = []
        if not documents and not deleted:
            return rejections
        with self._translating_errors():
            if self._writer is None:
                self._writer = BatchWriter(self.folder, self._reader, self._convert, len(documents))
            if vectors := {each.values[TEXT_ID]: each.vector for each in documents if each.vector}:
                self._vectors.add(vectors)  # before the commit, so that no reader misses one
            for document in documents:
                try:
                    self._writer.add(document)
                except (OverflowError, TypeError, UnicodeError) as error:
                    rejections.append(Rejection(document.key, str(error)))
            for key in deleted:
                self._writer.delete(key)
        return rejections

    def commit(self) -> None:
        try:
            with self._translating_errors():
                if self._writer is not None:
                    self._writer.commit()
        finally:
            self.abandon()

    def abandon(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            with contextlib.suppress(RuntimeError, ValueError):  # it fails again as it did before
                writer.close()

    def search(self, query: Query) -> Hits:
        return self._search(query, needs_total=True)

    def page(self, query: Query) -> list[dict[str, Any]]:
        return self._search(query, needs_total=False).documents

    def _search(self, query: Query, needs_total: bool) -> Hits:
        view = self._reader.view()
        with self._translating_errors():
            total, addresses, scores = _paging.find(view, query, needs_total)
            return Hits(total, view.documents(addresses), scores)

    def nearest(self, where: Condition, key: DistanceSort, count: int | None) -> Hits:
        view = self._reader.view()
        with self._translating_errors():
            around = Surroundings(view.searcher, view.compile, key.field, key.origin)
            total = view.total(where)
            found = around.nearest(where, total, key, total if count is None else count)
            documents = view.documents([address for _, address in found])
            return Hits(total, documents, [distance for distance, _ in found])

    def keys(self, query: Query) -> list[str]:
        view = self._reader.view()
        with self._translating_errors():
            page = _paging.find(view, query, needs_total=False)
            return self._key_texts(view, page.addresses)

    def _key_texts(self, view: CommitView, addresses: list[tantivy.DocAddress]) -> list[str]:
        if self._has_number_keys:  # a column is far quicker to read than stored documents
            return [*map(str, view.terms(self._key_column, addresses))]
        return [view.read(address).key for address in addresses]

    def scan(self, where: Condition) -> Iterator[dict[str, Any]]:
        view = self._reader.view()
        with self._translating_errors():
            for address in _paging.in_key_order(view, where):
                yield view.read(address).document.copy()

    def aggregate(self, where: Condition, specs: Sequence[AggregationSpec]) -> list[list[Group]]:
        view = self._reader.view()
        with self._translating_errors():
            common = view.compile(where)
            return [_aggregations.groups(view, common, spec) for spec in specs]

    def search_vectors(self, where: Condition, vector: bytes, limit: int) -> list[VectorHit]:
        from nefertari.search._embedded._knn import search_vectors

        view = self._reader.view()
        with self._translating_errors():
            hits = search_vectors(view, self._vectors.read(), where, vector, limit)
            keys = self._key_texts(view, [address for address, _, _ in hits])
        return [VectorHit(key, *hit[1:]) for key, hit in zip(keys, hits, strict=True)]

    def compact_vectors(self) -> None:
        from nefertari.search._embedded._knn import compact

        with self._translating_errors():
            compact(self._reader.view(), self._vectors)


class _ErrorTranslator:
    """Turns Tantivy's errors and panics into IndexDamaged or IndexUnavailable."""

    def __init__(self, reader: IndexReader, folder: Path) -> None:
        self._reader = reader
        self._folder = folder

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        is_panic = kind is not None and kind.__name__ == "PanicException"  # it cannot be imported
        if is_panic or isinstance(error, (KeyError, OSError, ValueError)):
            self._reader.view(thorough=True)
            raise IndexUnavailable(f"The index in {self._folder} failed: {error!r}") from error
