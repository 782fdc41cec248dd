"""Per-document change tracking, and each thread's identity map."""

import copy
import threading
import weakref
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Protocol

from nefertari.fields import Relationship
from nefertari.schema import Key, Schema
from nefertari_mongodb._internals import active_transaction
from nefertari_mongodb._mapping import CollectionMapping, RawDocument, mapping_of

_thread = threading.local()


class LinkReader(Protocol):
    """What a document needs to load its relationships."""

    def linked_keys(self, field: Relationship, keys: Iterable[Key]) -> dict[Key, list[Key]]: ...

    def load(self, schema: Schema, keys: Collection[Key]) -> list[Any]: ...


class IdentityEntry:
    """The identity map's entry for one row, shared by a thread's documents of that row."""

    __slots__ = ("__weakref__", "_document", "_scope", "version")

    def __init__(self) -> None:
        #: Goes up when this thread changes the row's links.
        self.version = 0
        self._document: weakref.ref[Any] | None = None
        self._scope: Any = None

    def set_current(self, document: Any, scope: Any) -> None:
        self._document, self._scope = weakref.ref(document), scope

    def current_document(self, scope: Any) -> Any:
        """The document that the transaction works on, which `lock` refreshes and returns."""
        return self._document() if self._document and self._scope is scope else None


def _registry() -> "weakref.WeakValueDictionary[tuple[str, Key], IdentityEntry]":
    if not hasattr(_thread, "entries"):
        _thread.entries = weakref.WeakValueDictionary()
    entries: weakref.WeakValueDictionary[tuple[str, Key], IdentityEntry] = _thread.entries
    return entries


def identity_entry(mapping: CollectionMapping, key: Key) -> IdentityEntry:
    return _registry().setdefault((mapping.collection, key), IdentityEntry())


def expire_links(schema: Schema, keys: Iterable[Key]) -> None:
    """Have this thread's documents read these rows' relationships again."""
    registry, collection = _registry(), mapping_of(schema).collection
    for key in keys:
        if entry := registry.get((collection, key)):
            entry.version += 1


class RelatedList(list[Any]):
    """A loaded to-many value. Saving writes only what was added to it or removed."""

    def __init__(self, documents: Iterable[Any] = ()) -> None:
        super().__init__(documents)
        self.original = list(self)

    @property
    def is_changed(self) -> bool:
        return {*map(id, self)} != {*map(id, self.original)}


class DocumentState:
    """A document's `_state`: its stored values and loaded links, to tell what has changed."""

    def __init__(self) -> None:
        #: Each stored value's `FieldMapping.snapshot`. None until the document is stored.
        self.snapshots: dict[str, Any] | None = None
        self.key: Key = None
        #: Relationships that were set since the last save.
        self.assigned: set[str] = set()
        #: The stored keys of the relationships read so far.
        self.links: dict[str, list[Key]] = {}
        #: Relationships whose value in `_data` stands for those keys.
        self.resolved: set[str] = set()
        #: The documents that were loaded together. They load their relationships together too.
        self.prefetch_group: list[weakref.ref[Any]] = []
        #: Where relationships are read, if not in the current transaction.
        self.reader: LinkReader | None = None
        self._identity: IdentityEntry | None = None
        self._version = 0
        self._backup: tuple[weakref.ref[Any], DocumentState, dict[str, Any]] | None = None

    def attach(
        self, document: Any, mapping: CollectionMapping, scope: Any, *, force: bool = True
    ) -> None:
        """Make this the document that `lock` gives for its row."""
        entry = identity_entry(mapping, self.key)
        if entry is not self._identity:
            if self._identity is not None:
                self.clear_links()
            self._identity, self._version = entry, entry.version
        previous = None if force else entry.current_document(scope)
        if previous is None or not previous._modified_fields():
            entry.set_current(document, scope)

    def take_snapshot(self, document: Any, mapping: CollectionMapping) -> None:
        data = document._data
        self.key = data[mapping.key.name]
        self.snapshots = {
            name: column.snapshot(data.get(name)) for name, column in mapping.values.items()
        }
        for name in mapping.native_fields:
            self.snapshots[name] = repr(native_value(document, name))

    def changed_values(self, document: Any, mapping: CollectionMapping) -> set[str]:
        data, snapshots = document._data, self.snapshots or {}
        columns = mapping.values.items()
        changed = {name for name, c in columns if c.snapshot(data.get(name)) != snapshots.get(name)}
        return changed | {
            n for n in mapping.native_fields if repr(native_value(document, n)) != snapshots.get(n)
        }

    def current_links(self) -> dict[str, list[Key]]:
        if self._identity is not None and self._version != self._identity.version:
            self._version = self._identity.version
            self.clear_links()
        return self.links

    def clear_links(self) -> None:
        self.links, self.resolved = {}, set()

    def back_up(self, document: Any, work: Any) -> bool:
        if self._backup is not None and self._backup[0]() is work:
            return False
        before = copy.copy(self)
        before.assigned, before._backup = set(self.assigned), None
        self._backup = (weakref.ref(work), before, dict(document._data))
        return True

    def restore(self, document: Any, work: Any) -> None:
        if self._backup is not None and self._backup[0]() is work:
            _, document._state, document._data = self._backup
            document._state.clear_links()
            document._created = document._state.snapshots is None


def native_value(document: Any, name: str) -> Any:
    """The stored form of one of MongoEngine's own fields."""
    value = document._data.get(name)
    return None if value is None else document._fields[name].to_mongo(value)


def fill(
    document: Any, mapping: CollectionMapping, row: Mapping[str, Any], *, is_partial: bool = False
) -> None:
    """Take every value from a stored row. Changed relationships stay as they are."""
    data, state = document._data, document._state
    for name, column in mapping.values.items():
        data[name] = column.read(row)
    for name, field in mapping.native_fields.items():
        stored = row.get(field.db_field)
        setattr(document, name, None if stored is None else field.to_python(stored))
    state.take_snapshot(document, mapping)
    state.current_links()
    state.clear_links()
    for name, link in mapping.links.items():
        is_known = link.path in row or not (is_partial or link.field.many)
        if is_known and not link.order:
            state.links[name] = link.keys(row)
    document._created = False


def refresh(document: Any, row: Mapping[str, Any]) -> None:
    """Take a stored row's values, except where the caller has changed them."""
    mapping, state = mapping_of(document.__schema__), document._state
    kept = {name: document._data.get(name) for name in state.changed_values(document, mapping)}
    fill(document, mapping, row)
    document._data.update(kept)


def documents_from(
    schema: Schema, rows: list[RawDocument], reader: Any = None, *, is_partial: bool = False
) -> list[Any]:
    mapping, scope = mapping_of(schema), active_transaction()
    subclasses = {member.model._class_name: mapping_of(member) for member in mapping.hierarchy}
    documents = []
    for row in rows:
        own = subclasses.get(row.get("_cls"), mapping)
        document = own.schema.model._new_empty()
        fill(document, own, row, is_partial=is_partial)
        document._state.reader = reader
        document._state.attach(document, own, scope, force=False)
        documents.append(document)
    group_for_prefetch(documents)
    return documents


def group_for_prefetch(documents: list[Any]) -> None:
    prefetch_group = [weakref.ref(document) for document in documents]
    for document in documents:
        document._state.prefetch_group = prefetch_group
