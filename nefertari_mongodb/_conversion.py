"""Converts one field's stored values to its present type."""

from typing import Any, NamedTuple

from bson import DBRef

from nefertari.backend._conversion import convert_value, is_lossy, plain_field, type_name
from nefertari.fields import Field, Invalid, Kind
from nefertari_mongodb._codecs import CODECS
from nefertari_mongodb._mapping import (
    ABSENT,
    FieldMapping,
    RawDocument,
    mapping_of,
    stored_paths,
    value_mapping,
)

#: The kinds that a value is taken for when nothing else tells, one for each BSON type.
_USUAL_KINDS = (Kind.TEXT, Kind.INTEGER, Kind.FLOAT, Kind.DECIMAL, Kind.BOOLEAN, Kind.DATETIME)
_GUESSES = [kind.value for kind in (*_USUAL_KINDS, *CODECS)]


class Converted(NamedTuple):
    """A document's new entries for one field."""

    entries: RawDocument
    is_lossy: bool


class Conversion:
    """It goes by each value's BSON type, so a run that was cut short can be repeated."""

    def __init__(self, field: Field, old_type: str | None) -> None:
        self.field = field
        self.column = mapping_of(field.schema).columns[field.name]
        self._old_type = old_type
        self._type = type_name(field)
        self._target = plain_field(self._type, precision=field.scalar.options.get("precision"))
        self._sources: dict[str, FieldMapping] = {}

    def _source(self, name: str) -> FieldMapping:
        if name not in self._sources:
            field = plain_field(name).bind(self.field.schema, self.column.path)
            self._sources[name] = value_mapping(field)
        return self._sources[name]

    def _type_of(self, stored: Any) -> str:
        is_list = isinstance(stored, list)
        items = [item for item in stored if item is not None] if is_list else [stored]
        for name in filter(None, (self._old_type, self._type, *_GUESSES)):
            name = name.removesuffix("[]") + "[]" * is_list
            source = self._source(name)
            # Only in a list or a key does an integer stand for a datetime.
            is_number = isinstance(stored, int) and source.field.kind is Kind.DATETIME
            is_number = is_number and not self.field.primary_key
            if all(map(source.codec.accepts, items)) and not is_number:
                return name
        raise Invalid(f"{stored!r:.60} has no type that a field stores")

    def convert(self, row: RawDocument) -> Converted | None:
        """None if the document can stay as it is. Raises Invalid if its value has no new form."""
        path = self.column.path
        stored = row.get(path)
        if stored is None or _has_references(stored):
            return None
        if (name := self._type_of(stored)) == self._type:
            return None
        source = self._source(name)
        try:
            old = source.read(row)
        except (ValueError, ArithmeticError):
            raise Invalid(f"{stored!r:.60} does not have the field's former type") from None
        new = convert_value(old, source.field, self._target)
        entries = {**dict.fromkeys(stored_paths([source]), ABSENT), **self.column.entries(new)}
        if _is_same(entries[path], stored):
            return None
        return Converted(entries, is_lossy(old, source.field, self._target))


def _has_references(stored: Any) -> bool:
    """Whether it holds DBRefs, which only 0.7's relationships do."""
    return any(type(item) is DBRef for item in (stored if isinstance(stored, list) else [stored]))


def _is_same(new: Any, old: Any) -> bool:
    if isinstance(new, list) and isinstance(old, list):
        return len(new) == len(old) and all(map(_is_same, new, old))
    return bool(new == old and isinstance(new, bool) == isinstance(old, bool))
