"""The field types. Each parses, checks and describes its values once, for every back end."""

from nefertari.fields._base import Field, Invalid
from nefertari.fields._containers import ChoiceField, DictField, ListField, PickleField
from nefertari.fields._counts import CountField
from nefertari.fields._file import File
from nefertari.fields._file_field import FileField
from nefertari.fields._kinds import Kind
from nefertari.fields._numbers import (
    BigIntegerField,
    DecimalField,
    FloatField,
    IntegerField,
    SmallIntegerField,
)
from nefertari.fields._points import GeoPoint, GeoPointField
from nefertari.fields._references import (
    DeleteRule,
    ForeignKeyField,
    IdField,
    Reference,
    Relationship,
    Storage,
)
from nefertari.fields._temporal import DateField, DateTimeField, IntervalField, TimeField
from nefertari.fields._text import (
    BinaryField,
    BooleanField,
    EmailField,
    ObjectIdText,
    StringField,
    TextField,
    UnicodeField,
    UnicodeTextField,
    UUIDField,
)

__all__ = [
    "BigIntegerField",
    "BinaryField",
    "BooleanField",
    "ChoiceField",
    "CountField",
    "DateField",
    "DateTimeField",
    "DecimalField",
    "DeleteRule",
    "DictField",
    "EmailField",
    "Field",
    "File",
    "FileField",
    "FloatField",
    "ForeignKeyField",
    "GeoPoint",
    "GeoPointField",
    "IdField",
    "IntegerField",
    "IntervalField",
    "Invalid",
    "Kind",
    "ListField",
    "ObjectIdText",
    "PickleField",
    "Reference",
    "Relationship",
    "SmallIntegerField",
    "Storage",
    "StringField",
    "TextField",
    "TimeField",
    "UUIDField",
    "UnicodeField",
    "UnicodeTextField",
]
