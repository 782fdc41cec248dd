"""The names that every engine exports unchanged: `from nefertari.backend.exports import *`."""

import json
from typing import Any

from nefertari._core.json_codec import JSONEncoder
from nefertari.backend._engine_loader import active_engine
from nefertari.fields import (
    BigIntegerField,
    BinaryField,
    BooleanField,
    ChoiceField,
    CountField,
    DateField,
    DateTimeField,
    DecimalField,
    DictField,
    EmailField,
    File,
    FileField,
    FloatField,
    ForeignKeyField,
    GeoPointField,
    IdField,
    IntegerField,
    IntervalField,
    ListField,
    PickleField,
    Relationship,
    SmallIntegerField,
    StringField,
    TextField,
    TimeField,
    UnicodeField,
    UnicodeTextField,
    UUIDField,
)
from nefertari.schema import schema_of
from nefertari.schema._computed import computed

__all__ = [
    "BigIntegerField",
    "BinaryField",
    "BooleanField",
    "ChoiceField",
    "CountField",
    "DateField",
    "DateTimeField",
    "DecimalField",
    "DictField",
    "ESJSONSerializer",
    "EmailField",
    "File",
    "FileField",
    "FloatField",
    "ForeignKeyField",
    "GeoPointField",
    "IdField",
    "IntegerField",
    "IntervalField",
    "JSONEncoder",
    "ListField",
    "PickleField",
    "Relationship",
    "SmallIntegerField",
    "StringField",
    "TextField",
    "TimeField",
    "UUIDField",
    "UnicodeField",
    "UnicodeTextField",
    "computed",
    "get_document_classes",
    "get_document_cls",
    "get_relationship_cls",
    "is_relationship_field",
    "relationship_cls",
    "relationship_fields",
    "setup_database",
]

relationship_fields = (Relationship,)


class ESJSONSerializer(JSONEncoder):
    """JSONEncoder with the `dumps` and `loads` that search clients expect of a serializer."""

    def dumps(self, data: Any) -> str:
        return data if isinstance(data, str) else self.encode(data)

    def loads(self, text: str | bytes) -> Any:
        return json.loads(text)


def get_document_classes() -> dict[str, Any]:
    """Every model of the engine in use, by class name."""
    return {name: schema.model for name, schema in active_engine().catalog.schemas.items()}


def get_document_cls(name: str) -> Any:
    """The model with this class name. Raises ValueError when there is none."""
    try:
        return get_document_classes()[name]
    except KeyError:
        raise ValueError(f"There is no model named {name!r}") from None


def is_relationship_field(field: str, model_cls: Any) -> bool:
    """Whether the model has a relationship or backref of this name."""
    return field in schema_of(model_cls).relationships


def get_relationship_cls(field: str, model_cls: Any) -> Any:
    """The model that a relationship or backref points at. Raises ValueError for another name."""
    if not is_relationship_field(field, model_cls):
        raise ValueError(f"{model_cls.__name__}.{field} is not a relationship")
    return schema_of(model_cls).relationships[field].target.model


relationship_cls = get_relationship_cls


def setup_database(config: Any) -> None:
    """Create the database and its missing tables now, rather than when the app is made."""
    config.include("nefertari.engine")
    config.registry.nefertari.prepare()
