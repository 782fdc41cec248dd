"""Converts a column's values to another type, as the driver reads and writes them."""

from typing import Any

import sqlalchemy as sa

from nefertari import fields
from nefertari.backend._conversion import PLAIN_FIELDS, convert_value, is_lossy
from nefertari.fields import Field, Invalid, Kind
from nefertari_sqla._kinds import FileType, value_codec
from nefertari_sqla._places import GeoPointType
from nefertari_sqla._type_limits import limits_of

_INTEGERS = {16: fields.SmallIntegerField, 32: fields.IntegerField, 64: fields.BigIntegerField}


def field_for(type_: Any) -> Field | None:
    """A field with the values of this column type."""
    limits = limits_of(type_)
    if limits is None:
        return None
    if limits.many:
        item: Any = field_for(type_.item_type)
        return fields.ListField(item_type=item)
    if limits.kind is Kind.INTEGER:
        return _INTEGERS[int(limits.limits[0])]()
    options = {name: getattr(type_, name, None) for name in ("precision", "scale", "native")}
    if limits.kind is Kind.TEXT:
        options["max_length"] = type_.length
    if limits.kind is not Kind.DECIMAL:
        options.update(precision=None, scale=None)
    elif type_.precision:
        options["scale"] = type_.scale or 0
    return PLAIN_FIELDS[limits.kind](**{name: v for name, v in options.items() if v is not None})


def script_type(field: Field, declared: Any) -> Any:
    """A column's type for a script, with what `field_for` needs and a database does not keep."""
    if field.kind is Kind.PICKLE:
        item: Any = sa.PickleType()
    elif field.kind is Kind.FILE:
        item = FileType()
    elif field.kind is Kind.GEO_POINT:
        item = GeoPointType()
    elif field.kind is Kind.DECIMAL and not field.scalar.options.get("precision"):
        item = sa.Numeric(scale=field.scalar.options.get("scale"))
    else:
        return declared
    return sa.ARRAY(item).with_variant(sa.Text(), "sqlite") if field.many else item


class Conversion:
    """Its methods take a value as the driver gives it, and raise Invalid if it has no new form."""

    def __init__(self, source: Field, target: Field, sqlite: bool) -> None:
        self.source, self.target = source, target
        self._read = value_codec(source, sqlite).read
        self._write = value_codec(target, sqlite).write

    def value(self, stored: Any) -> Any:
        return convert_value(self._old_value(stored), self.source, self.target)

    def stored_form(self, stored: Any) -> Any:
        value = None if stored is None else self.value(stored)
        return self._write(value) if self._write and value is not None else value

    def loses(self, stored: Any) -> bool:
        return is_lossy(self._old_value(stored), self.source, self.target)

    def _old_value(self, stored: Any) -> Any:
        try:
            return self._read(stored) if self._read else stored
        except (ValueError, TypeError, ArithmeticError):
            raise Invalid(f"{stored!r:.60} does not have the column's present type") from None
