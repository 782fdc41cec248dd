"""What a column type can hold, whichever way a database or a script spells it."""

import math
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from nefertari.fields import Kind
from nefertari_sqla._columns import CodecType

_UNSIZED = (
    (sa.Float, Kind.FLOAT),
    (sa.Boolean, Kind.BOOLEAN),
    (sa.DateTime, Kind.DATETIME),
    (sa.Date, Kind.DATE),
    (sa.Time, Kind.TIME),
    ((sa.Interval, postgresql.INTERVAL), Kind.INTERVAL),
    (sa.LargeBinary, Kind.BINARY),
    ((sa.JSON, postgresql.HSTORE), Kind.DICT),
)


class TypeLimits(NamedTuple):
    kind: Kind
    #: Characters of a text, bits of an integer, or a decimal's digits before and after the point.
    limits: tuple[float, ...] = ()
    many: bool = False

    def has_same_kind(self, other: "TypeLimits") -> bool:
        return (self.kind, self.many) == (other.kind, other.many)

    def holds(self, other: "TypeLimits") -> bool:
        """Whether every value of the other type is one of this type."""
        pairs = zip(self.limits, other.limits, strict=False)
        return self.has_same_kind(other) and all(own >= theirs for own, theirs in pairs)


def declared_type(column: sa.Column[Any]) -> Any:
    """The type of a model's column, in terms that need no model."""
    return column.type.impl if isinstance(column.type, CodecType) else column.type


def limits_of(type_: Any) -> TypeLimits | None:
    """None for a type that no field declares."""
    if isinstance(type_, sa.ARRAY):
        item = limits_of(type_.item_type)
        return item and item._replace(many=True)
    if isinstance(type_, sa.Enum):
        return None
    if isinstance(type_, sa.String):
        return TypeLimits(Kind.TEXT, (type_.length or math.inf,))
    if isinstance(type_, sa.Integer):
        is_small, is_big = isinstance(type_, sa.SmallInteger), isinstance(type_, sa.BigInteger)
        return TypeLimits(Kind.INTEGER, (16 if is_small else 64 if is_big else 32,))
    for classes, kind in _UNSIZED:
        if isinstance(type_, classes):
            return TypeLimits(kind)
    if not isinstance(type_, sa.Numeric):
        return None
    if not type_.precision:
        return TypeLimits(Kind.DECIMAL, (math.inf, math.inf))
    return TypeLimits(Kind.DECIMAL, (type_.precision - (type_.scale or 0), type_.scale or 0))
