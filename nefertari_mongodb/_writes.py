"""Validates and saves documents: inserts, updates and their links."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mongoengine import ValidationError, signals

from nefertari.backend import duplicate_error, prepare_write
from nefertari.backend._serialization import members
from nefertari.errors import Problem, bad_request, not_found_error
from nefertari.fields import Invalid, Relationship
from nefertari.schema import Key, Schema, schema_of
from nefertari_mongodb._batch import WriteBatch
from nefertari_mongodb._deleting import delete_rows
from nefertari_mongodb._indexes import unique_groups
from nefertari_mongodb._internals import active_transaction
from nefertari_mongodb._keys import assign_keys
from nefertari_mongodb._lazy_loading import is_pending, key_of
from nefertari_mongodb._links import LinkEdit, LinkPlanner
from nefertari_mongodb._mapping import (
    ABSENT,
    CollectionMapping,
    FieldMapping,
    RawDocument,
    mapping_of,
    stored_paths,
)
from nefertari_mongodb._reader import MongoReader, chunks
from nefertari_mongodb._state import RelatedList, group_for_prefetch, native_value
from nefertari_mongodb._transactions import Transactions
from nefertari_mongodb._unit_of_work import RowId, UnitOfWork


def save_documents(transactions: Transactions, documents: Sequence[Any]) -> None:
    documents = [d for d in _with_unsaved_related(documents) if _check(d)]
    if not documents:
        return
    assign_keys(
        transactions.services.connections,
        [document for document in documents if document._is_created()],
    )
    writes = [_DocumentWrite(document) for document in documents]

    def save(work: UnitOfWork) -> None:
        batch = work.run(lambda _: send_writes(work, writes), written_rows(writes))
        scope = active_transaction()
        for write in writes:
            work.remember(write.document)
            write.mark_saved(batch, scope)

    transactions.atomic(save)
    group_for_prefetch(documents)
    for write in writes:
        signals.post_save.send(write.schema.model, document=write.document, created=write.is_new)


def _pending_links(document: Any) -> Iterator[tuple[Relationship, Any]]:
    for name, field in schema_of(document).relationships.items():
        if is_pending(document, name):
            try:
                yield field, field.parse(document._data[name])
            except Invalid as error:
                raise bad_request([Problem("body", name, str(error))]) from None


def _with_unsaved_related(documents: Sequence[Any]) -> list[Any]:
    """The documents, and the unsaved ones that they link to."""
    queue = list({id(document): document for document in documents}.values())
    seen = set(map(id, queue))
    for document in queue:
        for field, value in _pending_links(document):
            for member in members(field, value):
                if not isinstance(member, field.target.model) or not member._is_created():
                    continue
                if field.inverse and not field.inverse.many:
                    setattr(member, field.inverse.name, document)
                if id(member) not in seen:
                    seen.add(id(member))
                    queue.append(member)
    return queue


def _check(document: Any) -> bool:
    """Validate a document, and say whether there is anything to write."""
    schema, is_new = schema_of(document), document._is_created()
    mapping = mapping_of(schema)
    signals.pre_save.send(schema.model, document=document)
    if not is_new and not document._modified_fields():
        return False
    try:
        document.clean()
        for name, field in mapping.native_fields.items():
            if (value := document._data.get(name)) is not None:
                field._validate(value)
            elif field.required:
                field.error("is required")
    except ValidationError as error:
        raise bad_request([Problem("body", error.field_name or "", str(error.message))]) from error
    prepare_write(document, () if is_new else document._modified_fields(), is_new=is_new)
    if not is_new and document.pk != document._state.key:
        raise bad_request([Problem("body", schema.pk.name, "a primary key cannot change")])
    return True


class RowWrite:
    """One row's changes, computed once so that a retry sends the same."""

    def __init__(self, mapping: CollectionMapping, key: Key, is_new: bool) -> None:
        self.mapping = mapping
        self.schema = mapping.schema
        self.key = key
        self.is_new = is_new
        self.entries: RawDocument = dict(mapping.class_entry) if is_new else {}
        self.edits: list[LinkEdit] = []


class _DocumentWrite(RowWrite):
    """The changes that a document holds."""

    def __init__(self, document: Any) -> None:
        mapping = mapping_of(schema_of(document))
        super().__init__(mapping, document.pk, document._is_created())
        self.document = document
        changed = None if self.is_new else document._state.changed_values(document, mapping)
        for name, column in mapping.values.items():
            if changed is None or name in changed:
                self.entries.update(column.entries(document._data.get(name)))
        for name, field in mapping.native_fields.items():
            if changed is None or name in changed:
                value = native_value(document, name)
                self.entries[field.db_field] = ABSENT if value is None else value
        self.edits = [self._edit(field, value) for field, value in _pending_links(document)]

    def _edit(self, field: Relationship, value: Any) -> LinkEdit:
        wanted = list(dict.fromkeys(key_of(field, member) for member in members(field, value)))
        if field.name in self.document._state.assigned:
            return LinkEdit(field, self.key, wanted)
        original = {key_of(field, m) for m in self.document._data[field.name].original}
        joining = [key for key in wanted if key not in original]
        return LinkEdit(field, self.key, joining, original.difference(wanted))

    def mark_saved(self, batch: WriteBatch, scope: Any) -> None:
        document, mapping = self.document, self.mapping
        state = document._state
        document._created = False
        state.take_snapshot(document, mapping)
        state.attach(document, mapping, scope)
        state.assigned = set()
        state.current_links()
        for edit in self.edits:
            state.links.pop(edit.field.name, None)
            state.resolved.discard(edit.field.name)
            if edit.field.many:
                value = edit.field.parse(document._data[edit.field.name])
                document._data[edit.field.name] = RelatedList(value)
        if self.is_new:
            row = batch[self.schema].inserts[self.key]
            for name, link in mapping.links.items():
                if not link.order:
                    state.links[name] = [] if row.get(link.path) is ABSENT else link.keys(row)


def written_rows(writes: Sequence[RowWrite]) -> Iterator[RowId]:
    for write in writes:
        if not write.is_new:
            yield write.schema, write.key
        for edit in write.edits:
            yield from ((edit.field.target, member) for member in edit.members)


def send_writes(work: UnitOfWork, writes: Sequence[RowWrite]) -> WriteBatch:
    batch = WriteBatch(work)
    stored: dict[Schema, list[Key]] = defaultdict(list)
    for write in writes:
        changes = batch[write.schema]
        if not write.is_new:
            stored[write.schema].append(write.key)
            if write.entries:
                changes.assignments[write.key].update(write.entries)
        elif write.key in changes.inserts:
            raise duplicate_error(write.schema, [write.schema.pk.name])
        else:
            changes.inserts[write.key] = dict(write.entries)
    for schema, keys in stored.items():
        _check_rows_exist(work, schema, keys)
    links = LinkPlanner(
        work, {(write.mapping.collection, write.key) for write in writes if write.is_new}
    )
    links.apply(edit for write in writes for edit in write.edits)
    orphans = links.orphans()
    batch.add_links(links)
    # A duplicate that the server finds ends the transaction, or leaves half a batch without one.
    if work.has_written or work.session is None:
        for schema, changes in batch.items():
            check_unique(work.reader, schema, changes.inserts, changes.assignments)
    batch.send()
    for schema, deleted in orphans.items():
        delete_rows(work, schema, deleted)
    return batch


def _check_rows_exist(work: UnitOfWork, schema: Schema, keys: list[Key]) -> None:
    found = map(mapping_of(schema).key.read, work.reader.find_keys(schema, keys, {"_id": 1}))
    if gone := set(keys).difference(found):
        raise not_found_error(schema, {schema.pk.name: schema.key_text(min(gone))})


def check_unique(
    reader: MongoReader,
    schema: Schema,
    inserts: Mapping[Key, RawDocument],
    assignments: Mapping[Key, RawDocument],
) -> None:
    """Raise the 409 for the duplicates that can be foreseen. The indexes catch the rest."""
    mapping = mapping_of(schema)
    if inserts and reader.find_keys(schema, inserts, {"_id": 1}):
        raise duplicate_error(schema, [schema.pk.name])
    for group in unique_groups(schema):
        if any(column.field.many or not column.field.is_queryable for column in group):
            continue
        paths = stored_paths(group)
        touched = {k: e for k, e in assignments.items() if any(path in e for path in paths)}
        if not touched and not inserts:
            continue
        projection = dict.fromkeys(paths, 1)
        rows = {mapping.key.read(r): r for r in reader.find_keys(schema, touched, projection)}
        rows = {key: {**row, **touched[key]} for key, row in rows.items()} | dict(inserts)
        keyed_rows = [row for row in rows.values() if _unique_values(group, row) is not None]
        taken = {_unique_values(group, row) for row in keyed_rows}
        others = [
            other
            for part in chunks(keyed_rows)
            for other in reader.find(
                schema, {c.path: {"$in": [row[c.path] for row in part]} for c in group}, projection
            )
            if mapping.key.read(other) not in rows
        ]
        if len(taken) < len(keyed_rows) or any(
            _unique_values(group, other) in taken for other in others
        ):
            raise duplicate_error(schema, [column.name for column in group])


def _unique_values(group: list[FieldMapping], row: RawDocument) -> tuple[Any, ...] | None:
    """The values that no other row may have, or None when one of them is null."""
    stored = {
        path: row[path] for path in stored_paths(group) if row.get(path, ABSENT) is not ABSENT
    }
    if any(stored.get(column.path) is None for column in group):
        return None
    return tuple(column.read(stored) for column in group)
