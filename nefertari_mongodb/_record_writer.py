"""Writes many rows of one model from records, without MongoEngine's documents."""

from collections.abc import Collection, Mapping
from typing import Any

import mongoengine
from mongoengine import signals

from nefertari.backend._store import RecordWriter
from nefertari.errors._http_exceptions import JHTTPConflict
from nefertari.fields import Field, ForeignKeyField
from nefertari.query import In
from nefertari.schema import Key, Record, Schema
from nefertari_mongodb._indexes import unique_groups
from nefertari_mongodb._keys import new_keys
from nefertari_mongodb._links import LinkEdit
from nefertari_mongodb._mapping import mapping_of
from nefertari_mongodb._queries import compile_filter
from nefertari_mongodb._transactions import Transactions
from nefertari_mongodb._writes import RowWrite, send_writes, written_rows


def record_writer(transactions: Transactions, schema: Schema) -> RecordWriter | None:
    model, mapping = schema.model, mapping_of(schema)
    own = [base for base in model.__mro__ if base not in mongoengine.Document.__mro__]
    overridden = {
        name for base in own if not base.__module__.startswith("nefertari") for name in vars(base)
    }
    unique = [column.field for group in unique_groups(schema) for column in group]
    if (
        overridden & {"__new__", "__init__", "__setattr__", "clean"}
        or any(next(s.receivers_for(model), None) for s in _signals())
        or mapping.native_fields
        or len(mapping.hierarchy) > 1
        or isinstance(schema.pk, ForeignKeyField)
        or any(field.options.get("server_default") is not None for field in schema.columns.values())
        # Only the server would find a duplicate there, when it is too late to start again.
        or any(field.many or not field.is_queryable for field in unique)
    ):
        return None
    return _MongoRecordWriter(transactions, schema)


def _signals() -> list[Any]:
    return [signals.pre_save, signals.post_save] if signals.signals_available else []


class _MongoRecordWriter(RecordWriter):
    def __init__(self, transactions: Transactions, schema: Schema) -> None:
        self._transactions = transactions
        self._schema = schema
        self._mapping = mapping_of(schema)
        self.links = [
            name
            for name, field in schema.relationships.items()
            if not field.many and (field.inverse is None or field.inverse.many)
        ]

    def lock_matching(self, field: Field, values: Collection[Any]) -> list[Record]:
        # No lock is needed: a transaction cannot write a row that has changed since it was read.
        mapping, where = self._mapping, compile_filter(self._mapping, In(field.name, tuple(values)))
        projection = mapping.projection_without_lists
        rows = self._transactions.run(
            lambda work: work.reader.find(self._schema, where, projection)
        )
        return [*map(mapping.record, rows)]

    def write(self, new: list[Record], changes: Mapping[Key, Record]) -> bool:
        schema, key_name = self._schema, self._schema.pk.name
        if new and schema.pk.is_generated:
            chosen = [row[key_name] for row in new if row.get(key_name) is not None]
            connections = self._transactions.services.connections
            keys = new_keys(connections, schema, len(new) - len(chosen), chosen)
            for row, key in zip(new, keys, strict=False):
                row[key_name] = key
        writes = [self._write_of(key, row, is_new=False) for key, row in changes.items()]
        writes += [self._write_of(row[key_name], row, is_new=True) for row in new]
        try:
            self._transactions.run(lambda work: send_writes(work, writes), written_rows(writes))
        except JHTTPConflict:
            return False
        return True

    def _write_of(self, key: Key, row: Record, is_new: bool) -> RowWrite:
        mapping = self._mapping
        write = RowWrite(mapping, key, is_new)
        for name, value in row.items():
            if (column := mapping.values.get(name)) is not None:
                write.entries.update(column.entries(value))
            elif value is not None:
                write.edits.append(LinkEdit(mapping.links[name].field, key, [value]))
        return write
