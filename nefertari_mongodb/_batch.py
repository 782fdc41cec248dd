"""Collects one operation's changes, and sends each collection's in a single bulk write."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import bson
from pymongo import DeleteMany, UpdateMany, UpdateOne

from nefertari.query import In, Query
from nefertari.schema import Key, Schema
from nefertari_mongodb._layout import ABSENT, Stored, layout_of, link_of
from nefertari_mongodb._links import Links, link_entries, list_updates
from nefertari_mongodb._reader import chunks
from nefertari_mongodb._state import outdate_links
from nefertari_mongodb._work import Work


class Changes:
    """What happens to the rows of one model."""

    def __init__(self, schema: Schema) -> None:
        self.layout = layout_of(schema)
        self.inserts: dict[Key, Stored] = {}
        self.assignments: dict[Key, Stored] = defaultdict(dict)
        self.list_updates: list[tuple[Key, Stored]] = []
        #: The rows that `list_updates` concerns, by the path of the list.
        self.listed: dict[str, set[Key]] = defaultdict(set)
        self.deletes: set[Key] = set()

    def stored_keys(self) -> set[Key]:
        return {*self.assignments, *(key for key, _ in self.list_updates), *self.deletes}

    def requests(self) -> list[Any]:
        """The deletes and updates."""
        layout = self.layout
        # Rows that give a value up go first, since another may be taking it under a unique index.
        ordered = sorted(self.assignments.items(), key=lambda item: ABSENT not in item[1].values())
        updates = [(key, update_for(entries)) for key, entries in ordered] + self.list_updates
        alike: dict[bytes, tuple[Stored, list[Key]]] = {}
        for key, update in updates:
            alike.setdefault(bson.encode(update), (update, []))[1].append(key)
        requests: list[Any] = [DeleteMany(layout.among(part)) for part in chunks(self.deletes)]
        # $pull and $addToSet refuse a null, which a native update may have put in a list's place.
        for path, rows in self.listed.items():
            null = {path: {"$type": "null", "$not": {"$type": "array"}}}
            emptied: Stored = {"$set": {path: []}}
            requests += [UpdateMany(layout.among(part) | null, emptied) for part in chunks(rows)]
        for update, keys in alike.values():
            if len(keys) == 1:
                requests.append(UpdateOne({"_id": layout.key.encode(keys[0])}, update))
            else:
                requests += [UpdateMany(layout.among(part), update) for part in chunks(keys)]
        return requests


def present(entries: Stored) -> Stored:
    return {path: value for path, value in entries.items() if value is not ABSENT}


def update_for(entries: Stored) -> Stored:
    absent = {path: True for path, value in entries.items() if value is ABSENT}
    parts = {"$set": present(entries), "$unset": absent}
    return {operator: part for operator, part in parts.items() if part}


class Batch(dict[Schema, Changes]):
    def __init__(self, work: Work) -> None:
        self._work = work

    def __missing__(self, schema: Schema) -> Changes:
        return self.setdefault(schema, Changes(schema))

    def _inserted(self, schema: Schema, key: Key) -> Stored | None:
        family = (self[member] for member in layout_of(schema).family if member in self)
        return next((changes.inserts[key] for changes in family if key in changes.inserts), None)

    def add_links(self, links: Links) -> None:
        for field, rows in links.changes.items():
            outdate_links(field.schema, rows)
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
    work: Work, schema: Schema, keys: Collection[Key], paths: Iterable[str]
) -> None:
    """A list with `order_by` changes when a member's value does."""
    columns = layout_of(schema).columns
    for field in schema.referrers:
        order = link_of(field).order if field.many else ()  # type: ignore[arg-type]
        if any(columns[sort.field].path in paths for sort in order):
            holders = work.store.keys(field.schema, Query(In(field.name, tuple(keys))))
            work.track({field.schema: holders})
            outdate_links(field.schema, holders)
