"""What the documents held when they last matched the models.

MongoDB has no schema to compare with, so each start-up and migration records one.
"""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

from pymongo.database import Database

from nefertari.backend._conversion import type_name
from nefertari.fields import Field, Relationship
from nefertari.schema import Catalog, Schema
from nefertari_mongodb._connection import STATE
from nefertari_mongodb._mapping import mapping_of, stored_name

_ID = "manifest"


class FieldRecord(NamedTuple):
    """One field, as the manifest has it."""

    name: str
    #: Its `type_name`.
    type: str
    #: For a relationship: the target's collection, and the path of its other side there.
    target: str | None = None
    inverse: str | None = None

    @classmethod
    def of(cls, field: Field) -> "FieldRecord":
        if not isinstance(field, Relationship):
            return cls(field.name, type_name(field))
        inverse = stored_name(field.inverse) if field.inverse else None
        return cls(field.name, type_name(field), mapping_of(field.target).collection, inverse)


def section_of(schema: Schema) -> str:
    """The model's collection; with its class, if it shares a parent's. No collection has a `$`."""
    mapping = mapping_of(schema)
    return f"{mapping.collection}${schema.name}" if mapping.scope else mapping.collection


class Manifest:
    """A database's record of its fields. It is empty in one that 0.7 or 1.0 made."""

    def __init__(self, database: Database[Any]) -> None:
        self._state = database[STATE]
        self._stored = (self._state.find_one({"_id": _ID}) or {}).get("fields", "{}")
        #: By `section_of` and path.
        self.sections = {
            section: {path: FieldRecord(*parts) for path, parts in fields.items()}
            for section, fields in json.loads(self._stored).items()
        }

    def get(self, field: Field) -> FieldRecord | None:
        return self.sections.get(section_of(field.schema), {}).get(stored_name(field))

    def save(self, catalog: Catalog, without: Collection[Field] = ()) -> None:
        """Record the models. Entries of other fields stay, as their stored values do."""
        for schema in catalog.schemas.values():
            self.sections.setdefault(section_of(schema), {}).update(
                (stored_name(field), FieldRecord.of(field))
                for field in schema.fields.values()
                if field not in without
            )
        if (text := json.dumps(self.sections, sort_keys=True)) != self._stored:
            self._state.update_one({"_id": _ID}, {"$set": {"fields": text}}, upsert=True)
