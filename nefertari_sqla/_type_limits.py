"""The kind and size limits of column types, however a database or a script spells them."""

import math
from typing import Any, NamedTuple

import sqlalchemy as sa

from nefertari.fields import Kind
from nefertari_sqla._columns import CodecType
from nefertari_sqla._kinds import KINDS


class TypeLimits(NamedTuple):
    """Which values a column type can hold."""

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


def declared_limits(column: sa.Column[Any]) -> TypeLimits | None:
    """The limits of a model's column. None for SQLAlchemy's own UUID, which is stored otherwise."""
    limits = limits_of(declared_type(column))
    is_native_uuid = limits and limits.kind is Kind.UUID and not isinstance(column.type, CodecType)
    return None if is_native_uuid else limits


def limits_of(type_: Any) -> TypeLimits | None:
    """The limits of a column type, or None for a type that no field declares."""
    if isinstance(type_, sa.ARRAY):
        item = limits_of(type_.item_type)
        return item and item._replace(many=True)
    kind = next((kind for kind in KINDS if isinstance(type_, KINDS[kind].reflected_as)), None)
    if kind is None or isinstance(type_, sa.Enum):
        return None
    if kind is Kind.TEXT:
        return TypeLimits(kind, (type_.length or math.inf,))
    if kind is Kind.INTEGER:
        is_small, is_big = isinstance(type_, sa.SmallInteger), isinstance(type_, sa.BigInteger)
        return TypeLimits(kind, (16 if is_small else 64 if is_big else 32,))
    if kind is Kind.DECIMAL and type_.precision:
        return TypeLimits(kind, (type_.precision - (type_.scale or 0), type_.scale or 0))
    return TypeLimits(kind, (math.inf, math.inf) if kind is Kind.DECIMAL else ())
