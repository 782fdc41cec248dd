"""The base classes of MongoDB models."""

import functools
from collections.abc import Callable
from typing import Any

import mongoengine
from mongoengine import signals

from nefertari._core.overrides import default_impl
from nefertari.backend import DocumentMixin, initial_values
from nefertari.backend._es_mapping import types_map
from nefertari.schema import schema_of
from nefertari_mongodb._catalog import DocumentMetaclass, ESMetaclass, catalog
from nefertari_mongodb._internals import active_transaction
from nefertari_mongodb._lazy_loading import is_changed, stored_keys
from nefertari_mongodb._mapping import mapping_of
from nefertari_mongodb._query_set import QuerySet
from nefertari_mongodb._state import DocumentState, documents_from, fill
from nefertari_mongodb._transactions import TransactionalCollection, current_store

__all__ = ["TYPES_MAP", "BaseDocument", "BaseMixin", "ESBaseDocument", "ESMetaclass"]

#: Each field class's index type. Add-ons extend it, and pass it to `get_es_mapping`.
TYPES_MAP = types_map(catalog.id_type)


def _atomic(method: Callable[..., Any]) -> Any:
    """Outside a request, the method's steps are one transaction, which is retried as a whole."""

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        def steps(work: Any) -> Any:
            if not isinstance(self, type):
                work.remember(self)
                self._make_current()
            return method(self, *args, **kwargs)

        return current_store().transactions.atomic(steps)

    return default_impl(call)


class BaseMixin(DocumentMixin):
    """The model methods (`get_collection`, `save`, `update` and so on) for a MongoEngine class.

    `BaseDocument` includes it. Outside a request, each write is a transaction of its own.
    """

    _data: dict[str, Any]
    _state: DocumentState

    def _is_created(self) -> bool:
        return self._state.snapshots is None

    def _modified_fields(self) -> set[str]:
        schema = schema_of(self)
        links = {name for name, field in schema.relationships.items() if is_changed(self, field)}
        return links | self._state.changed_values(self, mapping_of(schema))

    def _make_current(self) -> None:
        """Make this the identity map's document for its row, which `lock` refreshes."""
        if self._state.snapshots is not None:
            self._state.attach(self, mapping_of(self.__schema__), active_transaction())

    save = _atomic(DocumentMixin.save)
    update = _atomic(DocumentMixin.update)
    update_iterables = _atomic(DocumentMixin.update_iterables)

    @default_impl
    @functools.wraps(DocumentMixin.delete)
    def delete(self, request: Any = None) -> None:
        signals.pre_delete.send(type(self), document=self)
        super().delete(request)
        signals.post_delete.send(type(self), document=self)

    @classmethod
    def _update_many(cls, items: Any, params: Any, request: Any = None) -> int:
        update, items = super()._update_many, _reusable(items)
        return current_store().transactions.atomic(lambda work: update(items, params, request))

    @classmethod
    def _delete_many(cls, items: Any, request: Any = None) -> int:
        delete, items = super()._delete_many, _reusable(items)
        return current_store().transactions.atomic(lambda work: delete(items, request))


def _reusable(items: Any) -> Any:
    return items if isinstance(items, mongoengine.queryset.base.BaseQuerySet) else list(items)


class BaseDocument(BaseMixin, mongoengine.Document, metaclass=DocumentMetaclass):  # type: ignore[misc]
    """Base class of models that are stored in a collection, and not indexed.

    Declare fields as class attributes, exactly one of them with `primary_key=True`. `meta` takes
    MongoEngine's options, such as `collection`, `indexes` and `abstract`.

    The constructor takes field values by name, with documents or keys for relationships, and raises
    a 400 for an unknown name or a bad value. `save()` stores the row.
    """

    meta = {"abstract": True, "strict": False, "queryset_class": QuerySet}

    # MongoEngine's own would take a new document for a stored one once it has a key.
    __setattr__ = object.__setattr__

    def __init__(self, /, **values: Any) -> None:
        native_fields = mapping_of(schema_of(self)).native_fields
        self._start()
        for name in native_fields:
            setattr(self, name, values.pop(name, None))
        if "pk" in values:
            values[self.pk_field()] = values.pop("pk")
        for name, value in initial_values(type(self), values).items():
            setattr(self, name, value)

    def _start(self) -> None:
        self._data = {}
        self._state = DocumentState()
        self._changed_fields: list[str] = []
        self._dynamic_fields: dict[str, Any] = {}
        self._initialised = self._created = True

    @classmethod
    def _new_empty(cls) -> "BaseDocument":
        document = cls.__new__(cls)
        document._start()
        return document

    @classmethod
    def _from_son(cls, son: Any, _auto_dereference: bool = True, created: bool = False) -> Any:
        if "_id" in son:
            return documents_from(schema_of(cls), [son], is_partial=True)[0]
        columns = mapping_of(schema_of(cls)).columns
        return cls(**{name: c.read(son) for name, c in columns.items() if c.path in son})

    @classmethod
    def _get_db(cls) -> Any:
        return current_store().connections().database

    @classmethod
    def _get_collection(cls) -> Any:
        return TransactionalCollection(
            current_store().transactions, cls._get_db()[cls._get_collection_name()]
        )

    @classmethod
    def _query_set(cls) -> QuerySet:
        query_set: QuerySet = cls._meta["queryset_class"](cls, cls._get_collection())
        return query_set

    @classmethod
    def drop_collection(cls) -> None:
        """Delete every row. A real drop would lose the unique indexes, and bypass the outbox."""
        cls._query_set().delete()

    @classmethod
    def _build_index_specs(cls, meta_indexes: Any) -> list[Any]:
        return []  # they may name backrefs, so the store reads them once those exist

    @classmethod
    def ensure_indexes(cls) -> None:
        current_store().prepare()

    def _get_changed_fields(self) -> list[str]:
        return [self._db_field_map[name] for name in self._modified_fields()]

    def to_mongo(self, use_db_field: bool = True, fields: Any = None) -> Any:
        stored = super().to_mongo(use_db_field, fields)
        for name, link in mapping_of(schema_of(self)).links.items():
            if (not fields or name in fields) and not is_changed(self, link.field):
                path, keys = link.path if use_db_field else name, stored_keys(self, link.field)
                stored.pop(path, None)
                if keys:
                    stored[path] = link.encode(keys if link.field.many else keys[0])
        return stored

    def reload(self, *fields: Any, **ignored: Any) -> "BaseDocument":
        """Read the row again, or only these fields, dropping unsaved changes to them."""
        schema, state = schema_of(self), self._state
        mapping = mapping_of(schema)
        rows = (
            []
            if self.pk is None
            else current_store().find_keys(schema, [self.pk], mapping.projection_without_lists)
        )
        if not rows:
            raise self.DoesNotExist("Document does not exist")
        names = {name for name in fields if isinstance(name, str)} or set(self._fields)
        kept = {n: self._data.get(n) for n in state.changed_values(self, mapping) - names}
        fill(self, mapping, rows[0])
        self._data.update(kept)
        for name in names.intersection(mapping.links):
            state.assigned.discard(name)
            self._data.pop(name, None)
        self._make_current()
        return self

    def modify(self, query: Any = None, **update: Any) -> bool:
        """MongoEngine's atomic update of this document, if it matches `query`."""
        if self.pk is None:
            raise mongoengine.InvalidDocumentError("The document does not have a primary key.")
        condition = query if query and not isinstance(query, dict) else mongoengine.Q(**query or {})
        is_modified = bool(self._query_set()(condition)(pk=self.pk).update_one(**update))
        if is_modified:
            self.reload()
        return is_modified

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BaseDocument):
            return NotImplemented
        same_collection = other._get_collection_name() == self._get_collection_name()
        return self is other or (same_collection and self.pk is not None and self.pk == other.pk)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return object.__hash__(self) if self.pk is None else hash(self.pk)

    def __bool__(self) -> bool:
        return True

    def __getstate__(self) -> dict[str, Any]:
        state, links = self._state, schema_of(self).relationships
        data = {n: v for n, v in self._data.items() if n not in links or n in state.assigned}
        return {
            "data": data,
            "marks": state.snapshots,
            "key": state.key,
            "assigned": state.assigned,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._start()
        self._data, state = saved["data"], self._state
        state.snapshots, state.key, state.assigned = (
            saved["marks"],
            saved["key"],
            {*saved["assigned"]},
        )
        self._created = state.snapshots is None


class ESBaseDocument(BaseDocument, metaclass=ESMetaclass):
    """Base class of models that also have a search index.

    Declare one like a `BaseDocument`. Collection reads, `q` and aggregations are answered by the
    index, which follows every committed write.
    """

    meta = {"abstract": True}
    _index_enabled = True
