"""Compares a collection's indexes with the wanted ones, and builds what it lacks."""

from typing import Any

import pymongo
from pymongo import IndexModel
from pymongo.collection import Collection
from pymongo.errors import DuplicateKeyError, OperationFailure
from pyramid.exceptions import ConfigurationError

from nefertari_mongodb._indexes import OWN_PREFIX
from nefertari_mongodb._mapping import RawDocument

#: Seconds allowed for a command that visits a whole collection.
MAINTENANCE_TIMEOUT = 24 * 3600

_INDEX_CLASHES = (85, 86)


def _is_equivalent(present: RawDocument, wanted: RawDocument) -> bool:
    """Whether someone else's index does the work of one of ours, as a unique one of 0.7 does."""
    paths = [path for path in wanted["key"] if not path.startswith("_us_")]
    is_ours = wanted["name"].startswith(OWN_PREFIX) and not present["name"].startswith(OWN_PREFIX)
    is_strict_enough = present.get("unique") or not wanted.get("unique")
    return is_ours and list(present["key"]) == paths and bool(is_strict_enough)


def present_indexes(collection: Collection[Any]) -> list[RawDocument]:
    return [dict(index) for index in collection.list_indexes()]


def obsolete_indexes(present: list[RawDocument], wanted: list[IndexModel]) -> list[RawDocument]:
    names = {index.document["name"] for index in wanted}
    return [
        index
        for index in present
        if index["name"] not in names
        and (index["name"].startswith(OWN_PREFIX) or _is_from_07(index, wanted))
    ]


def _is_from_07(present: RawDocument, wanted: list[IndexModel]) -> bool:
    """A unique index that allows one null only, where ours would allow many."""
    is_whole = present.get("unique") and not {"partialFilterExpression", "collation"} & set(present)
    return bool(is_whole) and any(
        index.document.get("unique") and _is_equivalent(present, index.document) for index in wanted
    )


def missing_indexes(present: list[RawDocument], wanted: list[IndexModel]) -> list[IndexModel]:
    return [
        index
        for index in wanted
        if not any(
            other["name"] == index.document["name"] or _is_equivalent(other, index.document)
            for other in present
        )
    ]


def build_indexes(collection: Collection[Any], indexes: list[IndexModel]) -> None:
    try:
        with pymongo.timeout(MAINTENANCE_TIMEOUT):
            collection.create_indexes(indexes)
    except DuplicateKeyError as error:
        names = " and ".join((error.details or {}).get("keyPattern") or ["a unique field"])
        raise ConfigurationError(
            f"The collection {collection.name} has documents with the same {names}, which the "
            "model declares unique: change or delete the duplicates"
        ) from None
    except OperationFailure as error:
        if error.code not in _INDEX_CLASHES:
            raise
        # One is there under another name. The others are still needed.
        for index in indexes if len(indexes) > 1 else ():
            build_indexes(collection, [index])
