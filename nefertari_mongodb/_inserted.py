"""Rows that a transaction has just inserted, so that its response need not read them back."""

from collections.abc import Collection, Mapping

import bson

from nefertari.schema import Key, Schema
from nefertari_mongodb._mapping import RawDocument, mapping_of


class InsertCache:
    """Each collection's latest insert, until something may have changed its rows."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[Schema, Mapping[Key, RawDocument]]] = {}

    def remember(self, schema: Schema, rows: Mapping[Key, RawDocument]) -> None:
        self._latest[mapping_of(schema).collection] = schema, rows

    def forget(self, schema: Schema) -> None:
        self._latest.pop(mapping_of(schema).collection, None)

    def clear(self) -> None:
        self._latest.clear()

    def find(self, schema: Schema, keys: Collection[Key]) -> list[RawDocument] | None:
        """The rows as the server would give them, or None unless all are here."""
        mapping = mapping_of(schema)
        owner, rows = self._latest.get(mapping.collection, (None, {}))
        # MongoEngine's own fields may hold values that only the connection's options can encode.
        if owner is not schema or mapping.native_fields or not all(key in rows for key in keys):
            return None
        return [bson.decode(bson.encode(rows[key])) for key in dict.fromkeys(keys)]
