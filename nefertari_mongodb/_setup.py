"""Start-up: creates missing collections and indexes."""

import secrets
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pymongo import IndexModel
from pymongo.database import Database
from pymongo.errors import OperationFailure
from pyramid.exceptions import ConfigurationError

from nefertari.schema import Catalog
from nefertari_mongodb._connection import OUTBOX, STATE
from nefertari_mongodb._indexes import (
    build_indexes,
    missing_indexes,
    obsolete_indexes,
    present_indexes,
    wanted_indexes,
)
from nefertari_mongodb._mapping import RawDocument, mapping_of

#: The version of our own collections and stored forms.
FORMAT = 1

_ALREADY_EXISTS = 48


def wanted_collections(catalog: Catalog) -> dict[str, list[IndexModel]]:
    wanted: dict[str, dict[str, IndexModel]] = defaultdict(dict)
    for schema in catalog.schemas.values():
        indexes = (
            wanted_indexes(schema) if schema.model._meta.get("auto_create_index", True) else []
        )
        wanted[mapping_of(schema).collection].update((i.document["name"], i) for i in indexes)
    return {
        OUTBOX: [IndexModel([("model", 1), ("_id", 1)])],
        # Expiry is checked on reading; this only frees the space.
        STATE: [IndexModel("expires", expireAfterSeconds=3600)],
        **{name: list(indexes.values()) for name, indexes in wanted.items()},
    }


def read_format(database: Database[Any]) -> RawDocument | None:
    found = database[STATE].find_one({"_id": "format"})
    if found is not None and found["version"] > FORMAT:
        raise ConfigurationError(
            f"The database {database.name} is in format {found['version']}, and this Nefertari "
            f"knows only format {FORMAT}: upgrade Nefertari"
        )
    return found


def prepare_database(database: Database[Any], catalog: Catalog) -> list[str]:
    """Returns the names of the unique indexes that refuse more than the models do."""
    outdated: list[str] = []
    is_known = read_format(database) is not None
    existing = set(database.list_collection_names())

    def prepare(name: str, indexes: list[IndexModel]) -> None:
        if name in existing:
            present = present_indexes(database[name])
            obsolete = obsolete_indexes(present, indexes)
            outdated.extend(f"{name}.{index['name']}" for index in obsolete if index.get("unique"))
            indexes = missing_indexes(present, indexes)
        if indexes:
            build_indexes(database[name], indexes)
        elif name not in existing:
            _create(database, name)

    wanted = wanted_collections(catalog)
    with ThreadPoolExecutor(8) as pool:  # most of the time is spent waiting for the disk
        list(pool.map(prepare, wanted, wanted.values()))
    if not is_known:
        values = {"version": FORMAT, "identity": secrets.token_hex(16)}
        database[STATE].update_one({"_id": "format"}, {"$setOnInsert": values}, upsert=True)
    return sorted(outdated)


def _create(database: Database[Any], name: str) -> None:
    try:
        database.create_collection(name, check_exists=False)
    except OperationFailure as error:
        if error.code != _ALREADY_EXISTS:
            raise
