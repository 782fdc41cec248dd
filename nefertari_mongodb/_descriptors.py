"""The MongoEngine fields that represent Nefertari's on a model class."""

from typing import Any

import mongoengine
from mongoengine.base import BaseField
from mongoengine.queryset import STRING_OPERATORS

from nefertari.backend._serialization import members
from nefertari.fields import Field, Invalid, Kind, Relationship
from nefertari.schema import schema_of
from nefertari_mongodb._codecs import BSONCodec
from nefertari_mongodb._lazy_loading import key_of, stored_keys, value_of
from nefertari_mongodb._mapping import FieldMapping, mapping_of, stored_name

_LIST_WRITES = ("push", "pushAll", "addToSet")
_RAW_OPERANDS = ("match", "elemMatch")


class ValueField(BaseField):  # type: ignore[misc]
    """A field that holds the Python value, and converts it for native queries and updates."""

    def __init__(self, name: str, declared: Field) -> None:
        super().__init__(db_field=stored_name(declared.bind(None, name)))  # type: ignore[arg-type]
        self.name = name
        self.primary_key = declared.primary_key
        self.required = declared.required
        #: The constructor's keywords, as in 0.7.
        self.options = declared.options

    @property
    def column(self) -> FieldMapping:
        return mapping_of(schema_of(self.owner_document)).columns[self.name]

    def __set__(self, document: Any, value: Any) -> None:
        document._data[self.name] = value
        document._make_current()

    def to_mongo(self, value: Any) -> Any:
        return self.column.encode(self._checked(self.column.field.parse, value))

    def validate(self, value: Any, clean: bool = True) -> None:
        self._checked(self.column.field.parse, value)

    def _checked(self, convert: Any, value: Any) -> Any:
        try:
            return convert(value)
        except Invalid as error:
            raise mongoengine.ValidationError(str(error), field_name=self.name) from None

    def _item(self, value: Any) -> Any:
        return self.column.field.convert(value)

    def prepare_query_value(self, op: str | None, value: Any) -> Any:
        column = self.column
        field = column.field
        if value is None or op in _RAW_OPERANDS:
            return value
        if op in STRING_OPERATORS:
            return mongoengine.StringField().prepare_query_value(op, value)
        if field.kind is Kind.DICT and not isinstance(value, dict | list):
            return value  # compared with one key's value
        if field.many and isinstance(value, list | tuple | set):
            items = self._checked(field.parse, value) if op == "set" else value
            return [column.codec.encode(self._checked(self._item, item)) for item in items]
        if op in _LIST_WRITES or op in ("set", "setOnInsert"):
            parsed = self._checked(field.parse, value)
            value = parsed[0] if field.many else parsed
        item = self._checked(self._item, value)
        return column.codec.encode(item) if field.many else column.encode(item)

    def lookup_member(self, name: str) -> Any:
        """Lets native queries reach into a dict, as in `settings__theme="dark"`."""
        return _DictMember(name, self.column.codec) if self.column.field.kind is Kind.DICT else None


class _DictMember(BaseField):  # type: ignore[misc]
    def __init__(self, name: str, codec: BSONCodec) -> None:
        super().__init__(db_field=name)
        self._codec = codec

    def lookup_member(self, name: str) -> Any:
        return _DictMember(name, self._codec)

    def prepare_query_value(self, op: str | None, value: Any) -> Any:
        if op in STRING_OPERATORS:
            return mongoengine.StringField().prepare_query_value(op, value)
        return value if op in _RAW_OPERANDS else self._codec.encode(value)


class LinkField(ValueField):
    """A relationship field, which holds documents and stores their keys."""

    @property
    def relationship(self) -> Relationship:
        return schema_of(self.owner_document).relationships[self.name]

    def __get__(self, document: Any, owner: Any) -> Any:
        return self if document is None else value_of(document, self.relationship)

    def __set__(self, document: Any, value: Any) -> None:
        if self.relationship.many and value is document._data.get(self.name, self):
            return  # `document.members += [...]`
        document._state.assigned.add(self.name)
        super().__set__(document, [] if value is None and self.relationship.many else value)

    def _item(self, value: Any) -> Any:
        return key_of(self.relationship, value)

    def to_mongo(self, value: Any) -> Any:
        field = self.relationship
        keys = [key for member in members(field, value) if (key := self._item(member)) is not None]
        return self.column.encode(keys if field.many else next(iter(keys), None))


def descriptor_for(name: str, field: Field) -> ValueField:
    return (LinkField if isinstance(field, Relationship) else ValueField)(name, field)


def foreign_key_property(name: str) -> property:
    """The property for a ForeignKeyField, which reads and sets its relationship's key."""

    def relationship(document: Any) -> Relationship:
        schema = schema_of(document)
        if name not in schema.aliases:
            raise AttributeError(f"{schema.name}.{name} has no relationship, so MongoDB omits it")
        return schema.relationships[schema.aliases[name]]

    def read(document: Any) -> Any:
        field = relationship(document)
        if field.name not in document._state.assigned:
            return next(iter(stored_keys(document, field)), None)
        member = document._data[field.name]
        return None if member is None else key_of(field, member)

    def write(document: Any, key: Any) -> None:
        setattr(document, relationship(document).name, key)

    return property(read, write)
