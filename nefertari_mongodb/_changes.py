"""Compares the models with the manifest and the documents, for start-up and for `migrate`."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from bson import DBRef
from pymongo.database import Database

from nefertari.backend._conversion import reads_alike, type_name
from nefertari.backend._renames import field_rename_notice, likely_renames, mostly_shared
from nefertari.fields import Field, Invalid, Relationship
from nefertari.schema import Catalog, Key, Schema
from nefertari_mongodb._conversion import Conversion
from nefertari_mongodb._manifest import FieldRecord, Manifest, section_of
from nefertari_mongodb._mapping import RawDocument, link_of, mapping_of, stored_name

#: How many documents start-up reads of a collection with fields that the manifest lacks.
_SAMPLE_SIZE = 1000
_FILLED: RawDocument = {"$nin": [None, [], {}]}


def label(field: Field) -> str:
    return f"{field.schema.name}.{field.name}"


class ModelChanges:
    """What has changed in the models since the database last matched them. It only reads."""

    def __init__(self, database: Database[Any], catalog: Catalog) -> None:
        self._database = database
        self._catalog = catalog
        self.manifest = Manifest(database)
        self._existing = set(database.list_collection_names())
        self.schemas = [
            schema
            for schema in catalog.schemas.values()
            if mapping_of(schema).collection in self._existing
        ]

    def documents(self, schema: Schema, paths: list[str] | None = None, limit: int = 0) -> Any:
        """The model's stored documents; with `paths`, those values of the ones that have any."""
        mapping = mapping_of(schema)
        collection = self._database[mapping.collection]
        if paths is None:
            return collection.find(mapping.scope, limit=limit)
        where = {"$or": [{path: {"$exists": True}} for path in paths], **mapping.scope}
        return collection.find(where, [*paths, *(f"_us_{path}" for path in paths)], limit=limit)

    def _has_values(self, collection: str, path: str = "_id") -> bool:
        return self._database[collection].find_one({path: _FILLED}, ["_id"]) is not None

    def _is_filled(self, field: Field) -> bool:
        return self._has_values(mapping_of(field.schema).collection, stored_name(field))

    def conversions(self, schema: Schema, recorded: bool) -> list[Conversion]:
        """For the fields whose type has changed; or, without `recorded`, may have."""
        found = ((field, self.manifest.get(field)) for field in schema.fields.values())
        if not recorded:
            return [Conversion(field, None) for field, record in found if record is None]
        return [
            Conversion(field, record.type)
            for field, record in found
            if record and not reads_alike(record.type, type_name(field))
        ]

    def _relationships(self) -> Iterator[tuple[Relationship, FieldRecord]]:
        for schema in self.schemas:
            for field in schema.relationships.values():
                if record := self.manifest.get(field):
                    yield field, record

    def moved_keys(self) -> Iterator[str]:
        """A complaint for each model whose `_id` now stands for another of its fields."""
        for schema in self.schemas:
            record, collection = self.manifest.get(schema.pk), mapping_of(schema).collection
            if record is None or record.name == schema.pk.name:
                continue
            path = schema.pk.name if record.name not in schema.fields else "_id"
            if self._has_values(collection, path):
                yield f"{schema.name} has another primary key"

    def retargeted(self) -> list[Relationship]:
        """The relationships whose stored values are not keys of their present target."""
        fields = []
        for field, record in self._relationships():
            if record.target == mapping_of(field.target).collection or not self._is_filled(field):
                continue
            # Equal keys prove nothing while the old target has rows. It has none once renamed.
            is_taken = record.target is not None and self._has_values(record.target)
            if is_taken or any(count > found for count, found in self._resolved_counts(field)):
                fields.append(field)
        return fields

    def _resolved_counts(self, field: Relationship) -> Iterator[tuple[int, int]]:
        """For each document: how many links it has, and how many of them lead to a row."""
        path, target = stored_name(field), self._database[mapping_of(field.target).collection]
        for row in self.documents(field.schema, [path]):
            value = row[path] if isinstance(row[path], list) else [row[path]]
            keys = [key.id if type(key) is DBRef else key for key in value if key is not None]
            yield len(set(map(repr, keys))), target.count_documents({"_id": {"$in": keys}})

    def unresolved(self) -> list[Relationship]:
        """The relationships that the manifest lacks, and of whose links none leads to a row."""
        return [
            field
            for schema in self.schemas
            for field in schema.relationships.values()
            if not self.manifest.get(field)
            and self._is_filled(field)
            and not any(found for _, found in self._resolved_counts(field))
        ]

    def newly_paired(self) -> list[Relationship]:
        """The relationships that have gained another side, which may lack their links."""
        return [
            field
            for field, record in self._relationships()
            if field.inverse
            and record.target in (None, mapping_of(field.target).collection)
            and record.inverse != stored_name(field.inverse)
        ]

    def is_stale(self, field: Relationship) -> bool:
        """Whether this side was once removed, so that its stored links were not kept up."""
        record, inverse = self.manifest.get(field), field.inverse
        assert inverse is not None
        return record is not None and record.inverse == stored_name(inverse)

    def _pairs(self, field: Relationship) -> set[tuple[Key, Key]]:
        link, key = link_of(field), mapping_of(field.schema).key
        rows = self.documents(field.schema, [link.path])
        return {(key.read(row), member) for row in rows for member in link.keys(row)}

    def overfull_side(self, field: Relationship) -> Relationship | None:
        """The to-one side, if pairing the relationship would give a row several members there."""
        inverse, pairs = field.inverse, self._pairs(field)
        assert inverse is not None
        if not self.is_stale(inverse):
            pairs |= {pair[::-1] for pair in self._pairs(inverse)}
        for position, side in enumerate((field, inverse)):
            counts = Counter(pair[position] for pair in pairs)
            if not side.many and max(counts.values(), default=0) > 1:
                return side
        return None

    def problems(self) -> Iterator[str]:
        """Why the documents would read wrong. A change that no document notices is none."""
        yield from self.moved_keys()
        yield from (f"{label(field)} has links to another target" for field in self.retargeted())
        for schema in self.schemas:
            if conversions := self.conversions(schema, recorded=True):
                rows = self.documents(schema, [each.column.path for each in conversions])
                for field in _misfits(conversions, rows):
                    yield f"{label(field)} has values of another type"
        for field in self.newly_paired():
            assert field.inverse is not None
            if self._pairs(field) != {pair[::-1] for pair in self._pairs(field.inverse)}:
                yield f"{label(field.inverse)} lacks the links of {label(field)}"

    def suspects(self) -> list[Field]:
        """The fields that the manifest lacks, and that have odd values in the first documents."""
        return [
            field
            for schema in self.schemas
            if (conversions := self.conversions(schema, recorded=False))
            for field in _misfits(conversions, self.documents(schema, limit=_SAMPLE_SIZE))
        ]

    def renames(self, only_new: bool) -> Iterator[str]:
        """Notices of what looks renamed. `only_new` spares the search unless a name is new."""
        sections = self.manifest.sections
        models = {section_of(schema): schema for schema in self._catalog.schemas.values()}
        removed = sorted(self._existing.intersection(sections).difference(models))
        added = [name for name in models if not (only_new and name in sections) and "$" not in name]

        def is_alike(old: str, new: str) -> bool:
            paths = map(stored_name, models[new].fields.values())
            is_empty = mostly_shared(sections[old], paths) and not self._has_values(new)
            return is_empty and self._has_values(old)

        for old, new in likely_renames(removed, added, is_alike):
            yield (
                f"Was the collection {old} renamed to {new}? To keep its documents, give "
                f"{models[new].name} meta = {{'collection': {old!r}}}"
            )
        for schema in self.schemas:
            yield from self._renamed_fields(schema, only_new)

    def _renamed_fields(self, schema: Schema, only_new: bool) -> Iterator[str]:
        collection = mapping_of(schema).collection
        records = self.manifest.sections.get(section_of(schema), {})
        fields = {stored_name(field): field for field in schema.fields.values()}
        filled_later = [field.inverse for field in self.newly_paired()]
        added = [
            path
            for path, field in fields.items()
            if not (only_new and path in records) and field not in filled_later
        ]

        def is_alike(old: str, new: str) -> bool:
            before, after = records[old], FieldRecord.of(fields[new])
            is_match = before.target == after.target and (after.target or before.type == after.type)
            is_empty = bool(is_match) and not self._has_values(collection, new)
            return is_empty and self._has_values(collection, old)

        for old, new in likely_renames(records.keys() - fields.keys(), added, is_alike):
            yield field_rename_notice(collection, old, new)
        for field in map(fields.__getitem__, added):
            if isinstance(field, Relationship) and field.target is not schema:
                yield from self._reversed_relationship(field)

    def _reversed_relationship(self, field: Relationship) -> Iterator[str]:
        target = mapping_of(field.target)
        paths = {column.path for column in target.columns.values()}
        for path, record in self.manifest.sections.get(section_of(field.target), {}).items():
            is_removed = path not in paths and record.target == mapping_of(field.schema).collection
            has_links = is_removed and self._has_values(target.collection, path)
            if has_links and not self._is_filled(field):
                yield (
                    f"Did {label(field)} replace {field.target.name}.{record.name}? To keep its "
                    f"links, migrate once with {record.name} as its backref"
                )


def _misfits(conversions: list[Conversion], rows: Iterator[RawDocument]) -> Iterator[Field]:
    """The fields that have a value which is not stored as they would store it."""
    for row in rows:
        for conversion in list(conversions):
            try:
                if conversion.convert(row) is None:
                    continue
            except Invalid:
                pass
            conversions.remove(conversion)
            yield conversion.field
