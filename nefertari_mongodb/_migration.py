"""`nefertari migrate`: brings stored documents and indexes into line with the models."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pymongo
from pymongo import IndexModel
from pymongo.collection import Collection
from pymongo.database import Database
from pymongo.errors import PyMongoError

from nefertari._core.batching import batched
from nefertari.fields import Field, Relationship
from nefertari.schema import Catalog, Key, Schema
from nefertari_mongodb._batch import WriteBatch
from nefertari_mongodb._changes import ModelChanges, label
from nefertari_mongodb._conversion import Conversion
from nefertari_mongodb._errors import start_up_error, translate_errors
from nefertari_mongodb._indexes import (
    MAINTENANCE_TIMEOUT,
    build_indexes,
    missing_indexes,
    obsolete_indexes,
    present_indexes,
)
from nefertari_mongodb._links import LinkPlanner
from nefertari_mongodb._mapping import (
    ABSENT,
    FieldMapping,
    RawDocument,
    link_of,
    mapping_of,
    stored_name,
    stored_paths,
)
from nefertari_mongodb._migration_checks import (
    check_defaults,
    check_links,
    check_unique_together,
    check_values,
    counted,
)
from nefertari_mongodb._setup import prepare_database, read_format, wanted_collections
from nefertari_mongodb._store import MongoStore
from nefertari_mongodb._unit_of_work import UnitOfWork

_BATCH_SIZE = 1000
_PLAIN_KEY = r"^[^$.][^.]*$"  # an update would read any other as a path


def migrate(
    app: Any, folder: Path | None = None, allow_data_loss: bool = False, dry_run: bool = False
) -> list[str]:
    """Bring documents and indexes in line with the models, as `nefertari migrate` does.

    It converts values, fills in defaults, completes relationships and rebuilds indexes. `app` is
    `registry.nefertari`; there are no scripts, so `folder` is not used. `allow_data_loss` permits
    lossy conversions, and removes the keys that no field has. `dry_run` only reports.

    Returns a line for each change. Raises ConfigurationError, having changed nothing, if a change
    would damage data.
    """
    app.catalog.configure()
    store: MongoStore = app.unprepared_store
    try:
        with pymongo.timeout(MAINTENANCE_TIMEOUT):
            database = store.connections().database
            read_format(database)
            changes = ModelChanges(database, app.catalog)
            cleared = check_links(changes, allow_data_loss)
            conversions = check_values(changes, cleared, allow_data_loss)
            for schema in changes.schemas:
                check_defaults(changes, schema)
                check_unique_together(changes, schema, conversions)
            notices = list(changes.renames(only_new=False))
        lines = list(_align_indexes(database, wanted_collections(app.catalog), dry_run))
        if not dry_run:
            prepare_database(database, app.catalog)
        for field in cleared:
            lines += _clear(store, field, dry_run)
        for conversion, ids in conversions.items():
            lines += _convert(store, conversion, ids, dry_run)
        # In a dry run, these still have their old values.
        pending = [*cleared, *(each.field for each in conversions)] if dry_run else []
        for schema in app.catalog.schemas.values():
            for column in mapping_of(schema).values.values():
                if column.field.has_default:
                    lines += _fill_default(store, schema, column, dry_run)
                elif column.field.required and column.field.empty() is None:
                    notices += _unfilled(database, column)
            for field in schema.relationships.values():
                if field not in pending and field.inverse not in pending:
                    lines += _repair_links(store, field, dry_run)
        if not dry_run:
            changes.manifest.save(app.catalog)
            store.prepare()
    except PyMongoError as error:
        raise start_up_error(store.connections.address, error) from None
    if allow_data_loss:
        for name, paths in _known_paths(app.catalog).items():
            lines += _drop_unknown_keys(database[name], paths, dry_run)
    return lines + notices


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
        yield f"Drop {collection.name}.{key} from {counted(count, 'document')}"


def _align_indexes(
    database: Database[Any], wanted: dict[str, list[IndexModel]], dry_run: bool
) -> Iterator[str]:
    """Build every missing index before dropping any, so that uniqueness never lapses."""
    obsolete: list[tuple[str, str]] = []
    with ExitStack() as undo:
        for name, indexes in wanted.items():
            present = present_indexes(database[name])
            unwanted = obsolete_indexes(present, indexes)
            obsolete += [(name, index["name"]) for index in unwanted]
            missing = missing_indexes([i for i in present if i not in unwanted], indexes)
            if missing and not dry_run:
                build_indexes(database[name], missing)
                undo.callback(_drop_new_indexes, database[name], present)
            yield from (f"Create index {index.document['name']} on {name}" for index in missing)
        undo.pop_all()
    for name, index in obsolete:
        if not dry_run:
            database[name].drop_index(index)
        yield f"Drop index {index} on {name}"


def _drop_new_indexes(collection: Collection[Any], before: list[RawDocument]) -> None:
    kept = {"_id_", *(index["name"] for index in before)}
    for name in collection.index_information().keys() - kept:
        collection.drop_index(name)


def _rewrite(
    store: MongoStore, field: Field, ids: list[Any], entries: Callable[[RawDocument], Any]
) -> None:
    """Give these documents the `entries` that follow from each, and have them indexed again."""
    schema, path = field.schema, stored_name(field)

    def rewrite(work: UnitOfWork, part: list[Any]) -> None:
        batch = WriteBatch(work)
        for row in store.find(schema, {"_id": {"$in": part}}, {path: 1, f"_us_{path}": 1}):
            if changed := entries(row):
                batch[schema].assignments[mapping_of(schema).key.read(row)] = changed
        batch.send()

    for part in batched(ids, _BATCH_SIZE):
        _commit(store, partial(rewrite, part=part))


def _clear(store: MongoStore, field: Field, dry_run: bool) -> Iterator[str]:
    path, scope = stored_name(field), mapping_of(field.schema).scope
    rows = store.find(field.schema, {path: {"$exists": True}, **scope}, {"_id": 1})
    if not dry_run:
        _rewrite(store, field, [row["_id"] for row in rows], lambda row: {path: ABSENT})
    yield f"Remove the old links of {label(field)} from {counted(len(rows), 'document')}"


def _convert(
    store: MongoStore, conversion: Conversion, ids: list[Any], dry_run: bool
) -> Iterator[str]:
    def entries(row: RawDocument) -> RawDocument | None:
        converted = conversion.convert(row)
        return converted.entries if converted else None

    if not dry_run:
        _rewrite(store, conversion.field, ids, entries)
    yield f"Change the type of {label(conversion.field)} in {counted(len(ids), 'document')}"


def _unfilled(database: Database[Any], column: FieldMapping) -> Iterator[str]:
    mapping = mapping_of(column.field.schema)
    if count := database[mapping.collection].count_documents({column.path: None, **mapping.scope}):
        yield (
            f"{label(column.field)} is required, and has no value in "
            f"{counted(count, 'document')}: give the field a default"
        )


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
        yield f"Set the default of {schema.name}.{field.name} in {counted(len(keys), 'document')}"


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
        yield f"Repair {counted(count, 'link')} of {field.schema.name}.{field.name}"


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
