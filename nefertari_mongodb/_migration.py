"""`nefertari migrate`: brings stored documents and indexes into line with the models."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pymongo
from pymongo import IndexModel
from pymongo.collection import Collection
from pymongo.errors import PyMongoError

from nefertari._core.batching import batched
from nefertari.fields import Relationship
from nefertari.schema import Catalog, Key, Schema
from nefertari_mongodb._batch import WriteBatch
from nefertari_mongodb._errors import start_up_error, translate_errors
from nefertari_mongodb._indexes import (
    MAINTENANCE_TIMEOUT,
    build_indexes,
    missing_indexes,
    obsolete_indexes,
    present_indexes,
)
from nefertari_mongodb._links import LinkPlanner
from nefertari_mongodb._mapping import FieldMapping, RawDocument, link_of, mapping_of, stored_paths
from nefertari_mongodb._setup import read_format, wanted_collections
from nefertari_mongodb._store import MongoStore
from nefertari_mongodb._unit_of_work import UnitOfWork

_BATCH_SIZE = 1000
_PLAIN_KEY = r"^[^$.][^.]*$"  # an update would read any other as a path


def migrate(
    app: Any, folder: Path | None = None, allow_data_loss: bool = False, dry_run: bool = False
) -> list[str]:
    """Fill in defaults, complete relationships and rebuild indexes. Returns a line for each change.

    `allow_data_loss` also removes the keys that no field has. No script is needed, nor `folder`.
    """
    app.catalog.configure()
    store: MongoStore = app.unprepared_store
    try:
        database = store.connections().database
        read_format(database)
        lines: list[str] = []
        for name, indexes in wanted_collections(app.catalog).items():
            lines += _align_indexes(database[name], indexes, dry_run)
        if not dry_run:
            store.prepare()
    except PyMongoError as error:
        raise start_up_error(store.connections.address, error) from None
    for schema in app.catalog.schemas.values():
        for column in mapping_of(schema).values.values():
            if column.field.has_default:
                lines += _fill_default(store, schema, column, dry_run)
        for field in schema.relationships.values():
            lines += _repair_links(store, field, dry_run)
    if allow_data_loss:
        for name, paths in _known_paths(app.catalog).items():
            lines += _drop_unknown_keys(database[name], paths, dry_run)
    return lines


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _known_paths(catalog: Catalog) -> dict[str, set[str]]:
    """By collection, which several models may share."""
    known: dict[str, set[str]] = defaultdict(lambda: {"_cls"})
    for mapping in map(mapping_of, catalog.schemas.values()):
        known[mapping.collection].update(
            stored_paths(mapping.columns.values()),
            (field.db_field for field in mapping.native_fields.values()),
        )
    return known


def _drop_unknown_keys(
    collection: Collection[Any], known: set[str], dry_run: bool
) -> Iterator[str]:
    pipeline: list[RawDocument] = [
        {"$project": {"entry": {"$objectToArray": "$$ROOT"}}},
        {"$unwind": "$entry"},
        {"$group": {"_id": "$entry.k", "count": {"$sum": 1}}},
        {"$match": {"_id": {"$nin": list(known), "$regex": _PLAIN_KEY}}},
        {"$sort": {"_id": 1}},
    ]
    with translate_errors(), pymongo.timeout(MAINTENANCE_TIMEOUT):
        found = {key["_id"]: key["count"] for key in collection.aggregate(pipeline)}
        if found and not dry_run:
            collection.update_many({}, {"$unset": dict.fromkeys(found, True)})
    for key, count in found.items():
        yield f"Drop {collection.name}.{key} from {_counted(count, 'document')}"


def _align_indexes(
    collection: Collection[Any], wanted: list[IndexModel], dry_run: bool
) -> Iterator[str]:
    present = present_indexes(collection)
    obsolete = [index["name"] for index in obsolete_indexes(present, wanted)]
    missing = missing_indexes([index for index in present if index["name"] not in obsolete], wanted)
    # In this order, so that uniqueness never lapses.
    if missing and not dry_run:
        build_indexes(collection, missing)
    for index in missing:
        yield f"Create index {index.document['name']} on {collection.name}"
    for name in obsolete:
        if not dry_run:
            collection.drop_index(name)
        yield f"Drop index {name} on {collection.name}"


def _commit(store: MongoStore, operation: Callable[[UnitOfWork], Any]) -> Any:
    # The app's `main` may have begun a transaction, which nobody would commit.
    return store.transactions.run_standalone(lambda work: work.run(operation, ()))


def _fill_default(
    store: MongoStore, schema: Schema, column: FieldMapping, dry_run: bool
) -> Iterator[str]:
    mapping, field = mapping_of(schema), column.field

    def lacking(where: dict[str, Any]) -> list[Key]:
        rows = store.find(schema, {column.path: {"$exists": False}, **where}, {"_id": 1})
        return [mapping.key.read(row) for row in rows]

    def fill(work: UnitOfWork, keys: list[Key]) -> None:
        batch = WriteBatch(work)
        for key in lacking(mapping.key_filter(keys)):
            batch[schema].assignments[key] = column.entries(field.parse(field.default()))
        batch.send()

    if keys := lacking(mapping.scope):
        for part in () if dry_run else batched(keys, _BATCH_SIZE):
            _commit(store, partial(fill, keys=part))
        yield f"Set the default of {schema.name}.{field.name} in {_counted(len(keys), 'document')}"


def _repair_links(store: MongoStore, field: Relationship, dry_run: bool) -> Iterator[str]:
    """Drop the keys of deleted rows, which 0.7 left behind, and complete one-sided links."""
    mapping, link = mapping_of(field.schema), link_of(field)
    rows = store.find(field.schema, {link.path: {"$ne": None}, **mapping.scope}, {"_id": 1})

    def repair(work: UnitOfWork, keys: list[Key]) -> int:
        links, batch = LinkPlanner(work), WriteBatch(work)
        count = _plan_repairs(store, field, keys, links)
        if not dry_run:
            batch.add_links(links)
            batch.send()
        return count

    count = sum(
        _commit(store, partial(repair, keys=part))
        for part in batched(map(mapping.key.read, rows), _BATCH_SIZE)
    )
    if count:
        yield f"Repair {_counted(count, 'link')} of {field.schema.name}.{field.name}"


def _plan_repairs(
    store: MongoStore, field: Relationship, keys: list[Key], links: LinkPlanner
) -> int:
    held = store.linked_keys(field, keys)
    members, inverse = {member for own in held.values() for member in own}, field.inverse
    if inverse is None:
        rows = store.find_keys(field.target, members, {"_id": 1})
        holders: dict[Key, set[Key]] = {mapping_of(field.target).key.read(r): set() for r in rows}
    else:
        holders = {key: set(own) for key, own in store.linked_keys(inverse, members).items()}
    count = 0
    for key, member in ((key, member) for key, own in held.items() for member in own):
        if member in holders and (inverse is None or key in holders[member]):
            continue
        count += 1
        # Where the two sides disagree, the one that holds a single key is believed.
        if inverse is not None and member in holders and (inverse.many or not holders[member]):
            holders[member].add(key)
            links.changes[inverse].setdefault(member, {})[key] = True
        else:
            links.changes[field].setdefault(key, {})[member] = False
    return count
