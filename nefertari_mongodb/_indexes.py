"""The indexes that a model needs, and its unique fields."""

import hashlib
from collections.abc import Mapping
from typing import Any

from mongoengine.errors import LookUpError
from pymongo import IndexModel
from pyramid.exceptions import ConfigurationError

from nefertari.backend import duplicate_error
from nefertari.fields import Field, Relationship
from nefertari.schema import Key, Schema
from nefertari_mongodb._mapping import ABSENT, FieldMapping, RawDocument, mapping_of, stored_paths
from nefertari_mongodb._reader import MongoReader, chunks

#: Starts the name of each index that follows from a field. `migrate` drops no others.
OWN_PREFIX = "nefertari_"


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
    return groups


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
    for declared in model._meta.get("indexes") or ():
        try:
            options = {**(model._meta.get("index_opts") or {}), **model._build_index_spec(declared)}
        except LookUpError as error:
            raise ConfigurationError(f"{schema.name}.meta['indexes']: {error}") from None
        indexes.append(IndexModel(options.pop("fields"), **options))
    return indexes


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
