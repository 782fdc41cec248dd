"""Maps a model's fields to the keys and values of its stored documents."""

import copy
import re
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

from bson import DBRef, ObjectId

from nefertari.fields import Field, Relationship
from nefertari.query import Sort
from nefertari.schema import Key, Record, Schema, per_schema
from nefertari_mongodb._codecs import DateTimeCodec, codec_for, microseconds, whole_milliseconds

#: A document as PyMongo reads and writes it.
RawDocument: TypeAlias = dict[str, Any]

#: In the result of `FieldMapping.entries`: this key is left out of the document.
ABSENT: Any = object()

_ORDER_TERM = re.compile(r"(-|desc\(|asc\()?(?:\w+\.)?(\w+)\)?(?:[. ](desc|asc)(?:\(\))?)?", re.I)


def stored_name(field: Field) -> str:
    return "_id" if field.primary_key else field.options.get("db_field") or field.stored_name


class FieldMapping:
    """One field's path and encoding in a stored document."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.name = field.name
        self.path = stored_name(field)
        self.codec = codec_for(field)
        option = field.options.get("default")
        is_constant = not callable(option) and not isinstance(field, Relationship)
        #: What a document without the key holds, as in 0.7. So a null is stored where it differs.
        self.implicit_default = field.parse(option) if field.has_default and is_constant else None

    def read(self, stored: Mapping[str, Any]) -> Any:
        value = stored.get(self.path)
        if value is None:
            if self.implicit_default is None or self.path in stored:
                return self.field.empty()
            return copy.deepcopy(self.implicit_default)
        if self.field.many:
            return [self.codec.decode(item) for item in value if item is not None]
        return self.codec.decode(value)

    def encode(self, value: Any) -> Any:
        if value is None:
            return None
        encode = self.codec.encode
        return [encode(item) for item in value] if self.field.many else encode(value)

    def entries(self, value: Any) -> RawDocument:
        """The keys and values that store a parsed value."""
        if value is None and not self.field.has_default:
            return {self.path: ABSENT}
        return {self.path: self.encode(value)}

    def snapshot(self, value: Any) -> Any:
        """Something immutable that changes when the value does, also in place."""
        if self.field.many and isinstance(value, list):
            return tuple(map(self.codec.snapshot, value))
        return None if value is None else self.codec.snapshot(value)


class DateTimeMapping(FieldMapping):
    """A datetime, always as a BSON date. A second key keeps the microseconds when there are any.

    That key counts only within the date's millisecond, so other programs may ignore it.
    """

    def __init__(self, field: Field) -> None:
        super().__init__(field)
        self.exact_path = f"_us_{self.path}"

    def read(self, stored: Mapping[str, Any]) -> Any:
        moment = super().read(stored)
        exact = stored.get(self.exact_path)
        if moment and exact and 0 < exact - microseconds(moment) < 1000:
            return self.codec.decode(exact)
        return moment

    def encode(self, value: Any) -> Any:
        return value and whole_milliseconds(value)

    def entries(self, value: Any) -> RawDocument:
        exact = microseconds(value) if value and value.microsecond % 1000 else ABSENT
        return {**super().entries(value), self.exact_path: exact}


class LinkMapping(FieldMapping):
    """A relationship, stored as the bare `_id` of each member."""

    field: Relationship

    def keys(self, stored: Mapping[str, Any]) -> list[Key]:
        """The members in ascending order, for either kind of relationship."""
        value = stored.get(self.path)
        if value is None:
            return []
        items = value if isinstance(value, list) else (value,)
        decode = self.codec.decode
        return sorted({decode(i.id if type(i) is DBRef else i) for i in items if i is not None})

    def read(self, stored: Mapping[str, Any]) -> Any:
        keys = self.keys(stored)
        return keys if self.field.many else next(iter(keys), None)

    @cached_property
    def order(self) -> tuple[Sort, ...]:
        """`order_by`, when it only names fields of the target."""
        option = self.field.options.get("order_by") if self.field.many else None
        return sort_terms(self.field.target, option)


def sort_terms(schema: Schema, option: Any) -> tuple[Sort, ...]:
    """Reads `-name`, `Model.name.desc()`, `desc(Model.name)`, or a list of such."""
    terms = option if isinstance(option, list | tuple) else str(option or "").split(",")
    sorts = []
    for term in terms:
        match = _ORDER_TERM.fullmatch(str(term).strip(" []+"))
        name = schema.pk.name if match and match[2] == "pk" else match and match[2]
        if not match or not name or name not in schema.fields or schema.fields[name].many:
            return ()
        direction = (match[1] or match[3] or "").lower()
        sorts.append(Sort(name, direction.startswith(("-", "desc"))))
    return tuple(sorts)


class CollectionMapping:
    """One model's collection and field mappings. Get it with `mapping_of`."""

    def __init__(self, schema: Schema) -> None:
        model = schema.model
        self.schema = schema
        self.collection: str = model._get_collection_name()
        self.values = {name: value_mapping(field) for name, field in schema.columns.items()}
        self.links = {name: LinkMapping(field) for name, field in schema.relationships.items()}
        self.columns: dict[str, FieldMapping] = {**self.values, **self.links}
        self.key = self.values[schema.pk.name]
        #: MongoEngine's own fields on the model, which are stored and otherwise left alone.
        self.native_fields = {
            name: field
            for name, field in model._fields.items()
            if name not in schema.fields and name != "_cls"
        }
        #: The models that share rows with this one, through `allow_inheritance`.
        self.hierarchy = [
            other
            for other in schema.catalog.schemas.values()
            if issubclass(other.model, model) or issubclass(model, other.model)
        ]
        #: What tells this model's documents from its parent's, in their common collection.
        self.scope: RawDocument = {}
        if any(not issubclass(other.model, model) for other in self.hierarchy):
            self.scope = {"_cls": {"$in": list(model._subclasses)}}
        self.class_entry = {"_cls": model._class_name} if model._meta["allow_inheritance"] else {}
        self.ordering = sort_terms(schema, model._meta.get("ordering"))
        #: The projection that leaves out to-many relationships, which may be very long.
        self.projection_without_lists = {
            link.path: 0 for link in self.links.values() if link.field.many
        }

    def record(self, stored: Mapping[str, Any]) -> Record:
        return {name: column.read(stored) for name, column in self.columns.items()}

    def ids(self, keys: Iterable[Key]) -> list[Any]:
        return list(map(self.key.codec.encode, keys))

    def key_filter(self, keys: Iterable[Key]) -> RawDocument:
        ids = self.ids(keys)
        # The server plans no query for a bare `_id`. Another type might be read as an operator.
        is_bare = len(ids) == 1 and isinstance(ids[0], str | int | ObjectId)
        return {"_id": ids[0] if is_bare else {"$in": ids}, **self.scope}


def value_mapping(field: Field) -> FieldMapping:
    is_datetime = isinstance(codec_for(field), DateTimeCodec) and not (
        field.many or field.primary_key
    )
    return DateTimeMapping(field) if is_datetime else FieldMapping(field)


@per_schema
def mapping_of(schema: Schema) -> CollectionMapping:
    return CollectionMapping(schema)


def stored_paths(columns: Collection[FieldMapping]) -> list[str]:
    exact = [column.exact_path for column in columns if isinstance(column, DateTimeMapping)]
    return [column.path for column in columns] + exact


def link_of(field: Relationship) -> LinkMapping:
    return mapping_of(field.schema).links[field.name]
