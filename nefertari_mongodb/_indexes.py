"""The indexes that models need, compared with and built on the stored collections."""

import hashlib
from typing import Any

import pymongo
from mongoengine.errors import LookUpError
from pymongo import IndexModel
from pymongo.collection import Collection
from pymongo.errors import DuplicateKeyError, OperationFailure
from pyramid.exceptions import ConfigurationError

from nefertari.fields import Field, Relationship
from nefertari.schema import Schema
from nefertari_mongodb._mapping import FieldMapping, RawDocument, mapping_of, stored_paths

#: Starts the name of each index that follows from a field. `migrate` drops no others.
OWN_PREFIX = "nefertari_"
#: Seconds allowed for a command that visits a whole collection.
MAINTENANCE_TIMEOUT = 24 * 3600


_INDEX_CLASHES = (85, 86)


def _is_unique(field: Field) -> bool:
    key = field.foreign_key if isinstance(field, Relationship) else None
    return field.unique or bool(key and key.unique and key.relationship is field)


def unique_groups(schema: Schema) -> list[list[FieldMapping]]:
    columns = mapping_of(schema).columns
    groups = []
    for name, field in schema.fields.items():
        others = field.options.get("unique_with") or []
        others = [others] if isinstance(others, str) else others
        if not field.primary_key and (others or _is_unique(field)):
            names = [name, *(schema.aliases.get(other, other) for other in others)]
            if unknown := [other for other in names if other not in columns]:
                raise ConfigurationError(
                    f"{schema.name}.{name} has unique_with={unknown[0]!r}, which is not a field"
                )
            groups.append([columns[other] for other in names])
    declared = [[columns[f.name] for f in group.fields] for group in schema.unique_together]
    # The key is unique already, and MongoDB refuses a second such index on it.
    return groups + [g for g in declared if not any(column.field.primary_key for column in g)]


def _own_index(paths: list[str], **options: Any) -> IndexModel:
    digest = hashlib.sha256(repr((paths, options)).encode()).hexdigest()[:8]
    name = f"{OWN_PREFIX}{'_'.join(paths)[:60]}_{digest}"
    return IndexModel([(path, 1) for path in paths], name=name, **options)


def wanted_indexes(schema: Schema) -> list[IndexModel]:
    mapping, model = mapping_of(schema), schema.model
    indexes = [
        # Partial, so that any number of rows may be null.
        _own_index(
            stored_paths(group),
            unique=True,
            partialFilterExpression={column.path: column.codec.present for column in group},
        )
        for group in unique_groups(schema)
    ]
    for column in mapping.columns.values():
        field = column.field
        # A delete looks for the rows that point at it, except in lists that have another side.
        is_searched = isinstance(field, Relationship) and not (field.many and field.inverse)
        if (is_searched or field.options.get("index")) and not field.primary_key:
            indexes.append(_own_index([column.path, "_id"]))
    for group in schema.indexes:
        paths = [mapping.columns[field.name].path for field in group.fields]
        if paths != ["_id"]:
            indexes.append(_own_index(list(dict.fromkeys([*paths, "_id"]))))
    for declared in model._meta.get("indexes") or ():
        try:
            options = {**(model._meta.get("index_opts") or {}), **model._build_index_spec(declared)}
        except LookUpError as error:
            raise ConfigurationError(f"{schema.name}.meta['indexes']: {error}") from None
        indexes.append(IndexModel(options.pop("fields"), **options))
    return indexes


def _is_equivalent(present: RawDocument, wanted: RawDocument) -> bool:
    """Whether an index that we did not create, such as a unique one of 0.7, can replace ours."""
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
    """Whether it is a unique index of 0.7, which allows one null where ours allow many."""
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
