"""Generates primary keys and `server_default` values."""

import contextlib
import uuid
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from bson import Int64, ObjectId
from pymongo.database import Database
from pymongo.errors import AutoReconnect, ServerSelectionTimeoutError

from nefertari.errors import Problem, bad_request, conflict
from nefertari.fields import ForeignKeyField, Invalid, Kind
from nefertari.schema import Key, Schema, schema_of
from nefertari_mongodb._connection import STATE, ConnectionFactory
from nefertari_mongodb._errors import translates_errors
from nefertari_mongodb._lazy_loading import key_of
from nefertari_mongodb._mapping import mapping_of


def assign_keys(connections: ConnectionFactory, documents: list[Any]) -> None:
    """Give each new document its key, and the `server_default` values that are plain."""
    by_schema: dict[Schema, list[Any]] = defaultdict(list)
    for document in documents:
        by_schema[schema_of(document)].append(document)
    # A key that is also a foreign key needs the other model's key first.
    for schema in sorted(by_schema, key=lambda schema: isinstance(schema.pk, ForeignKeyField)):
        own = by_schema[schema]
        _apply_server_defaults(schema, own)
        if isinstance(schema.pk, ForeignKeyField):
            for document in own:
                _share_key(schema.pk, document)
        elif schema.pk.is_generated:
            keyless = [document for document in own if document.pk is None]
            supplied = [document.pk for document in own if document.pk is not None]
            keys = new_keys(connections, schema, len(keyless), supplied)
            for document, key in zip(keyless, keys, strict=False):
                document.pk = key
        if any(document.pk is None for document in own):
            raise bad_request([Problem("body", schema.pk.name, "is required")])


def _apply_server_defaults(schema: Schema, documents: list[Any]) -> None:
    for name, field in schema.columns.items():
        default = field.options.get("server_default")
        if isinstance(default, str | int | float):
            with contextlib.suppress(Invalid):  # SQL, such as now()
                for document in documents:
                    if document._data.get(name) is None:
                        document._data[name] = field.parse(default)


def _share_key(key: ForeignKeyField, document: Any) -> None:
    if (field := key.relationship) is None:
        return
    if (related := getattr(document, field.name)) is not None:
        document.pk = key_of(field, related)
    elif document.pk is not None:
        setattr(document, field.name, document.pk)


@translates_errors
def new_keys(
    connections: ConnectionFactory, schema: Schema, count: int, supplied: Collection[Key] = ()
) -> list[Key]:
    """Generate `count` keys. Like a SQL sequence, the counter is outside the transaction."""
    if schema.pk.kind is Kind.UUID:
        return [uuid.uuid4() for _ in range(count)]
    if schema.pk.kind is not Kind.INTEGER:
        is_object_id = schema.pk.kind is Kind.OBJECT_ID
        return [str(ObjectId()) for _ in range(count if is_object_id else 0)]
    database, collection = connections().unjournaled, mapping_of(schema).collection
    # Rows from 0.7 or from other programs never passed through the counter.
    last = count and database[collection].find_one({}, {"_id": 1}, sort=[("_id", -1)])
    floor = max([0, *supplied, last["_id"] if last else 0])
    end = _advance(database, f"counter:{collection}", floor, count)
    if count and end >= 1 << (getattr(schema.pk, "bits", 64) - 1):
        raise conflict(f"{schema.name} has run out of values for {schema.pk.name}.")
    return list(range(end - count + 1, end + 1))


def _advance(database: Database[Any], counter: str, floor: int, count: int) -> int:
    """The counter's new value.

    For the driver's own method the server records each call and its result, so that a retry counts
    once. That doubles the cost, and counting twice only skips some keys.
    """
    command = {
        "findAndModify": STATE,
        "query": {"_id": counter},
        "update": [{"$set": {"value": {"$add": [{"$max": ["$value", Int64(floor)]}, count]}}}],
        "upsert": True,
        "new": True,
        "writeConcern": database.write_concern.document,
    }
    try:
        reply = database.command(command)
    except ServerSelectionTimeoutError:
        raise
    except AutoReconnect:
        reply = database.command(command)
    return int(reply["value"]["value"])
