"""`Model.objects`: MongoEngine's query set, in the current transaction and feeding the outbox."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import mongoengine
from mongoengine.queryset import transform
from pymongo.cursor import Cursor
from pyramid.exceptions import ConfigurationError

from nefertari._core.batching import batched
from nefertari.backend._query_sets import EnvelopeMetaMixin
from nefertari.query import Query, Sort
from nefertari.schema import Key, Schema, schema_of
from nefertari_mongodb._batch import WriteBatch, track_reordered
from nefertari_mongodb._connection import CURSOR_BATCH_SIZE
from nefertari_mongodb._errors import translate_errors, translates_errors
from nefertari_mongodb._keys import new_keys
from nefertari_mongodb._links import LinkEdit, LinkPlanner
from nefertari_mongodb._mapping import (
    ABSENT,
    CollectionMapping,
    DateTimeMapping,
    RawDocument,
    mapping_of,
)
from nefertari_mongodb._queries import compile_filter, page_stages
from nefertari_mongodb._state import documents_from
from nefertari_mongodb._transactions import TransactionalStore, current_store
from nefertari_mongodb._unit_of_work import UnitOfWork

T = TypeVar("T")

_PREFETCH_SIZE = 1000
_END = object()


class QuerySet(EnvelopeMetaMixin, mongoengine.QuerySet):  # type: ignore[misc]
    """A MongoEngine query set that joins the current transaction, and tracks its writes."""

    #: The framework's order, which no cursor can express. `order_by` replaces it.
    _sorting: tuple[Sort, ...] | None = None
    _results: Iterator[Any] | None = None
    _keeps_results = True
    _cursor_obj: Any
    clone: Callable[[], "QuerySet"]
    filter: Callable[..., "QuerySet"]

    @property
    def _store(self) -> TransactionalStore:
        return current_store()

    @property
    def _mapping(self) -> CollectionMapping:
        return mapping_of(schema_of(self._document))

    def _clone_into(self, other: Any) -> Any:
        cursor, self._cursor_obj = self._cursor_obj, None  # it may belong to an ended transaction
        try:
            other._sorting, other._keeps_results = self._sorting, self._keeps_results
            other._envelope_meta = self._envelope_meta
            return super()._clone_into(other)
        finally:
            self._cursor_obj = cursor

    def _total_and_start(self) -> tuple[int, int]:
        whole = self.clone()
        whole._empty = False  # as a limit of 0 leaves it
        return whole.count(), self._skip or 0

    def _apply_query(self, query: Query) -> "QuerySet":
        mapping, base = self._mapping, self
        if self._skip or self._limit:
            base = self._only_keys(self._keys())
        where = compile_filter(mapping, query.where)
        narrowed = base.filter(__raw__={"$and": [where]}) if where else base.clone()
        if query.sort or (narrowed._ordering is None and narrowed._sorting is None):
            narrowed._ordering, narrowed._sorting = None, query.sort or mapping.ordering
        return narrowed._window(query.start, query.limit)

    def _only_keys(self, keys: list[Key]) -> "QuerySet":
        narrowed = self.filter(__raw__={"$and": [self._mapping.key_filter(keys)]})
        narrowed._skip = narrowed._limit = None
        return narrowed

    def _window(self, start: int, limit: int | None) -> "QuerySet":
        """A slice of this query set, within its own skip and limit."""
        window = self.clone()
        if self._limit:
            left = max(0, self._limit - start)
            limit = left if limit is None else min(limit, left)
        window._skip = (self._skip or 0) + start or None
        window._limit = limit
        window._empty = self._empty or limit == 0
        return window

    def _pipeline(self) -> list[RawDocument] | None:
        if self._sorting is None or self._ordering is not None or self._where_clause:
            return None
        stages = page_stages(self._mapping, self._sorting, self._skip or 0, self._limit or None)
        added = [name for stage in stages for name in stage.get("$addFields", ())]
        return [{"$match": self._query}, *stages, *([{"$unset": added}] if added else [])]

    def _rows(self) -> Iterator[RawDocument]:
        if self._none or self._empty:
            return iter(())
        if (pipeline := self._pipeline()) is not None:
            projection = self._cursor_args.get("projection")
            stages = [*pipeline, {"$project": projection}] if projection else pipeline
            return iter(self._store.aggregate(self._mapping.schema, stages))
        cursor: Cursor[RawDocument] = self.clone()._cursor.batch_size(
            self._batch_size or CURSOR_BATCH_SIZE
        )
        # A cursor dies with its transaction, and the caller may commit while iterating.
        return iter(cursor.to_list() if self._store.transactions.session() else cursor)

    @translates_errors
    def _keys(self) -> list[Key]:
        return [self._mapping.key.read(row) for row in self.all_fields().only("pk")._rows()]

    def _stream(self) -> Iterator[Any]:
        schema = self._mapping.schema
        for batch in batched(self._rows(), _PREFETCH_SIZE):
            if self._as_pymongo:
                yield from batch
                continue
            documents = documents_from(schema, batch, is_partial=bool(self._loaded_fields))
            yield from map(self._get_scalar, documents) if self._scalar else documents

    @translates_errors
    def __next__(self) -> Any:
        if self._results is None:
            self._results = self._stream()
        return next(self._results)

    def __iter__(self) -> Iterator[Any]:
        if not self._keeps_results:
            return iter(self.clone().__next__, _END)
        results: Iterator[Any] = super().__iter__()
        return results

    def no_cache(self) -> "QuerySet":
        """A copy that keeps no results. MongoEngine's class for that would bypass the outbox."""
        uncached = self.clone()
        uncached._keeps_results = False
        return uncached

    def rewind(self) -> None:
        self._iter, self._results = False, None

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            start = key.start or 0
            if start < 0 or (key.stop or 0) < 0 or key.step is not None:
                raise IndexError("A query set takes neither negative indexes nor a step")
            return self._window(start, None if key.stop is None else max(0, key.stop - start))
        for result in self[key : key + 1]:
            return result
        raise IndexError("The query set has no such item")

    @translates_errors
    def count(self, with_limit_and_skip: bool = False) -> int:
        if self._none or self._empty:
            return 0
        if self._where_clause:
            return int(super().count(with_limit_and_skip))
        window = {"skip": self._skip, "limit": self._limit} if with_limit_and_skip else {}
        options = {name: v for name, v in {**window, "collation": self._collation}.items() if v}
        return int(self._collection.count_documents(self._query, **options))

    def aggregate(self, pipeline: Any, *more: Any, **options: Any) -> Any:
        own = None if self._none or self._empty or more else self._pipeline()
        if own is None or isinstance(pipeline, dict):
            return super().aggregate(pipeline, *more, **options)
        return self._collection.aggregate([*own, *pipeline], **options)

    def in_bulk(self, object_ids: Any) -> dict[Any, Any]:
        column = self._mapping.key
        keys = [column.field.convert(key) for key in object_ids]
        found = super().in_bulk(self._mapping.ids(keys))
        by_key = {column.codec.decode(stored): value for stored, value in found.items()}
        return {given: by_key[k] for given, k in zip(object_ids, keys, strict=True) if k in by_key}

    def select_related(self, max_depth: int = 1) -> list[Any]:
        """Relationships are always loaded for a whole page at once."""
        return list(self)

    def create(self, **values: Any) -> Any:
        return self._document(**values).save()

    def insert(self, doc_or_docs: Any, load_bulk: bool = True, **ignored: Any) -> Any:
        is_one = isinstance(doc_or_docs, mongoengine.Document)
        documents = [doc_or_docs] if is_one else list(doc_or_docs)
        if not all(isinstance(d, self._document) and d._is_created() for d in documents):
            raise mongoengine.OperationError(
                f"insert takes new {self._document.__name__} documents"
            )
        self._store.save(documents)
        results = documents if load_bulk else [document.pk for document in documents]
        return results[0] if is_one else results

    def delete(self, *ignored: Any, **also_ignored: Any) -> int:
        def delete(work: UnitOfWork) -> int:
            keys = self._keys()
            self._store.delete(self._mapping.schema, keys)
            return len(keys)

        return self._store.transactions.run(delete)

    def _update(
        self, one: bool, upsert: bool, update: dict[str, Any], send: Callable[[Any], Any]
    ) -> Any:
        """Run a native update on a fixed set of keys, so that the outbox and links can follow."""
        schema = self._mapping.schema
        is_pipeline = isinstance(update.get("__raw__"), list)
        operators = None if is_pipeline else transform.update(self._document, **update)

        def operation(work: UnitOfWork) -> Any:
            keys = (self._window(0, 1) if one else self)._keys()
            if upsert and not keys:
                keys = [self._key_to_upsert()]
            targets = self._only_keys(keys) if not upsert else self._with_key(keys)
            with translate_errors(schema):
                return update_rows(work, schema, keys, operators, lambda: send(targets))

        return self._store.transactions.run(operation)

    def _with_key(self, keys: list[Key]) -> "QuerySet":
        if len(keys) > 1:
            return self._only_keys(keys)
        return self.clone() if "_id" in self._query else self.filter(pk=keys[0])

    def _key_to_upsert(self) -> Key:
        mapping, given = self._mapping, self._query.get("_id")
        if given is not None and not isinstance(given, dict):
            return mapping.key.codec.decode(given)
        if given is not None or not mapping.schema.pk.is_generated:
            raise mongoengine.OperationError(f"An upsert must filter on one {mapping.key.name}")
        return new_keys(self._store.connections, mapping.schema, 1)[0]

    def update(self, upsert: bool = False, multi: bool = True, **update: Any) -> Any:
        names = ("write_concern", "read_concern", "full_result", "array_filters")
        options = {name: update.pop(name) for name in names if name in update}
        native = mongoengine.QuerySet.update
        return self._update(
            not multi, upsert, update, lambda rows: native(rows, upsert, multi, **options, **update)
        )

    def modify(self, upsert: bool = False, remove: bool = False, **update: Any) -> Any:
        if remove:
            return self._store.transactions.run(lambda work: self._remove_first())
        options = {name: update.pop(name) for name in ("new", "array_filters") if name in update}
        native = mongoengine.QuerySet.modify
        return self._update(
            True, upsert, update, lambda rows: native(rows, upsert, **options, **update)
        )

    def _remove_first(self) -> Any:
        if (document := self.first()) is not None:
            self._store.delete(self._mapping.schema, [document.pk])
        return document


def with_outbox_support(model_name: str, custom: type) -> type:
    """A model's own `queryset_class`, combined with ours."""
    if issubclass(custom, QuerySet):
        return custom
    if not issubclass(custom, mongoengine.QuerySet):
        raise ConfigurationError(
            f"{model_name}.meta['queryset_class'] must extend mongoengine.QuerySet"
        )
    if custom is mongoengine.QuerySet:
        return QuerySet
    return type(custom.__name__, (custom, QuerySet), {})


def update_rows(
    work: UnitOfWork,
    schema: Schema,
    keys: list[Key],
    operators: RawDocument | None,
    send: Callable[[], T],
) -> T:
    """Run `send`, a native update of these rows, then track it and update the links' other sides.

    `operators` are its update operators, or None for a pipeline.
    """
    mapping, reader = mapping_of(schema), work.reader
    paths = {column.path for column in mapping.columns.values()}
    if operators is not None:
        paths &= {path.partition(".")[0] for operands in operators.values() for path in operands}
    fields = [link.field for link in mapping.links.values() if link.path in paths]
    before = {field: reader.linked_keys(field, keys) for field in fields}
    work.track({schema: keys})
    track_reordered(work, schema, keys, paths)
    work.record_write()
    result = send()

    links, batch, edits = LinkPlanner(work), WriteBatch(work), []
    for field in fields:
        for key, members in reader.linked_keys(field, keys).items():
            links.assume(field, key, before[field].get(key, ()))
            edits.append(LinkEdit(field, key, members))
    links.apply(edits)
    batch.add_links(links)
    for column in mapping.values.values():
        # A native update sets whole milliseconds.
        if isinstance(column, DateTimeMapping) and column.path in (operators or {}).get("$set", ()):
            for key in keys:
                batch[schema].assignments[key][column.exact_path] = ABSENT
    batch.send()
    return result
