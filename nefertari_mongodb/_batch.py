"""Collects one operation's changes, and sends each collection's in a single bulk write."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import bson
from pymongo import DeleteMany, UpdateMany, UpdateOne

from nefertari.query import In, Query
from nefertari.schema import Key, Schema
from nefertari_mongodb._links import LinkPlanner, link_entries, list_updates
from nefertari_mongodb._mapping import ABSENT, RawDocument, link_of, mapping_of
from nefertari_mongodb._reader import chunks
from nefertari_mongodb._state import expire_links
from nefertari_mongodb._unit_of_work import UnitOfWork


class CollectionChanges:
    """The pending inserts, updates and deletes of one model."""

    def __init__(self, schema: Schema) -> None:
        self.mapping = mapping_of(schema)
        self.inserts: dict[Key, RawDocument] = {}
        self.assignments: dict[Key, RawDocument] = defaultdict(dict)
        self.list_updates: list[tuple[Key, RawDocument]] = []
        #: The rows that `list_updates` concerns, by the path of the list.
        self.listed: dict[str, set[Key]] = defaultdict(set)
        self.deletes: set[Key] = set()

    def stored_keys(self) -> set[Key]:
        return {*self.assignments, *(key for key, _ in self.list_updates), *self.deletes}

    def requests(self) -> list[Any]:
        """The deletes and updates."""
        mapping = self.mapping
        # Rows that give a value up go first, since another may be taking it under a unique index.
        ordered = sorted(self.assignments.items(), key=lambda item: ABSENT not in item[1].values())
        updates = [(key, update_for(entries)) for key, entries in ordered] + self.list_updates
        alike: dict[bytes, tuple[RawDocument, list[Key]]] = {}
        for key, update in updates:
            alike.setdefault(bson.encode(update), (update, []))[1].append(key)
        requests: list[Any] = [
            DeleteMany(mapping.key_filter(part)) for part in chunks(self.deletes)
        ]
        # $pull and $addToSet refuse a null, which a native update may have put in a list's place.
        for path, rows in self.listed.items():
            null = {path: {"$type": "null", "$not": {"$type": "array"}}}
            emptied: RawDocument = {"$set": {path: []}}
            requests += [
                UpdateMany(mapping.key_filter(part) | null, emptied) for part in chunks(rows)
            ]
        for update, keys in alike.values():
            if len(keys) == 1:
                requests.append(UpdateOne({"_id": mapping.key.encode(keys[0])}, update))
            else:
                requests += [UpdateMany(mapping.key_filter(part), update) for part in chunks(keys)]
        return requests


def present(entries: RawDocument) -> RawDocument:
    return {path: value for path, value in entries.items() if value is not ABSENT}


def update_for(entries: RawDocument) -> RawDocument:
    absent = {path: True for path, value in entries.items() if value is ABSENT}
    parts = {"$set": present(entries), "$unset": absent}
    return {operator: part for operator, part in parts.items() if part}


class WriteBatch(dict[Schema, CollectionChanges]):
    """One operation's pending changes, by model."""

    def __init__(self, work: UnitOfWork) -> None:
        self._work = work

    def __missing__(self, schema: Schema) -> CollectionChanges:
        return self.setdefault(schema, CollectionChanges(schema))

    def _inserted(self, schema: Schema, key: Key) -> RawDocument | None:
        hierarchy = (self[member] for member in mapping_of(schema).hierarchy if member in self)
        return next((changes.inserts[key] for changes in hierarchy if key in changes.inserts), None)

    def add_links(self, links: LinkPlanner) -> None:
        for field, rows in links.changes.items():
            expire_links(field.schema, rows)
            changes = self[field.schema]
            for key, members in rows.items():
                if key in changes.deletes:
                    continue
                if (inserted := self._inserted(field.schema, key)) is not None:
                    inserted.update(link_entries(field, members))
                elif field.many:
                    changes.list_updates += [(key, u) for u in list_updates(field, members)]
                    changes.listed[link_of(field).path].add(key)
                else:
                    changes.assignments[key].update(link_entries(field, members))

    def send(self) -> None:
        work = self._work
        # Everything is encoded first, so that a bad value stops the batch before any write.
        requests = {schema: changes.requests() for schema, changes in self.items()}
        work.track({schema: [*c.inserts, *c.stored_keys()] for schema, c in self.items()})
        for schema, changes in self.items():
            paths = {path for entries in changes.assignments.values() for path in entries}
            track_reordered(work, schema, changes.assignments, paths)
        for schema, changes in self.items():
            if requests[schema]:
                work.write(schema, requests[schema], changes.stored_keys())
            if changes.inserts:
                work.insert(schema, {key: present(row) for key, row in changes.inserts.items()})


def track_reordered(
    work: UnitOfWork, schema: Schema, keys: Collection[Key], paths: Iterable[str]
) -> None:
    """Track the owners of `order_by` lists whose order depends on these rows' changed paths."""
    columns = mapping_of(schema).columns
    for field in schema.referrers:
        order = link_of(field).order if field.many else ()  # type: ignore[arg-type]
        if any(columns[sort.field].path in paths for sort in order):
            holders = work.reader.keys(field.schema, Query(In(field.name, tuple(keys))))
            work.track({field.schema: holders})
            expire_links(field.schema, holders)
