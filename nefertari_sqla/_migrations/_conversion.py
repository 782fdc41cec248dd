"""What becomes of stored values when their column gets another type."""

import datetime as dt
import json
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any

from nefertari import fields
from nefertari.fields import Field, Invalid, Kind
from nefertari_sqla._kinds import value_codec
from nefertari_sqla._type_limits import limits_of

_ROUNDING = Context(prec=2000, rounding=ROUND_HALF_UP)
_INTEGERS = {16: fields.SmallIntegerField, 32: fields.IntegerField, 64: fields.BigIntegerField}
_UNSIZED: dict[Kind, type[Field]] = {
    Kind.FLOAT: fields.FloatField,
    Kind.BOOLEAN: fields.BooleanField,
    Kind.DATETIME: fields.DateTimeField,
    Kind.DATE: fields.DateField,
    Kind.TIME: fields.TimeField,
    Kind.INTERVAL: fields.IntervalField,
    Kind.BINARY: fields.BinaryField,
    Kind.DICT: fields.DictField,
}


def field_for(type_: Any) -> Field | None:
    """A field with the values of this column type."""
    limits = limits_of(type_)
    if limits is None:
        return None
    if limits.many:
        item: Any = field_for(type_.item_type)
        return fields.ListField(item_type=item)
    if limits.kind is Kind.TEXT:
        return fields.StringField(max_length=type_.length)
    if limits.kind is Kind.INTEGER:
        return _INTEGERS[int(limits.limits[0])]()
    if limits.kind is Kind.DECIMAL:
        scale = (type_.scale or 0) if type_.precision else None
        return fields.DecimalField(precision=type_.precision, scale=scale)
    return _UNSIZED[limits.kind]()


class Conversion:
    """Its methods take a value as the driver gives it, and raise Invalid if it has no new form."""

    def __init__(self, source: Field, target: Field, sqlite: bool) -> None:
        self.source, self.target = source, target
        self._read = value_codec(source, sqlite).read
        self._write = value_codec(target, sqlite).write

    def stored_form(self, stored: Any) -> Any:
        if stored is None:
            return None
        value = _cast(self._value(stored), self.source, self.target)
        return self._write(value) if self._write else value

    def loses(self, stored: Any) -> bool:
        """Whether the old value cannot be had back from the new one."""
        old = self._value(stored)
        new = _cast(old, self.source, self.target)
        if self.target.many and not self.source.many:
            old = [old]
        pairs = zip(old, new, strict=True) if self.target.many else [(old, new)]
        source, target = self.source.scalar, self.target.scalar
        if source.kind is Kind.TEXT and target.kind is Kind.DICT:
            return False  # only the layout of the JSON can differ
        try:
            return any(_unbounded(after, target, source) != before for before, after in pairs)
        except Invalid:
            return True

    def _value(self, stored: Any) -> Any:
        try:
            return self._read(stored) if self._read else stored
        except (ValueError, TypeError, ArithmeticError):
            raise Invalid(f"{stored!r:.60} does not have the column's present type") from None


def _cast(value: Any, source: Field, target: Field) -> Any:
    if target.many:
        items = value if source.many else [value]
        return [_cast(item, source.scalar, target.scalar) for item in items]
    if source.many:
        raise Invalid("a list cannot become one value")
    if value is None:
        return None
    value = _unbounded(value, source, target)
    if target.kind is Kind.TEXT:
        return value[: target.options.get("max_length")]
    return target.parse(value)


def _unbounded(value: Any, source: Field, target: Field) -> Any:
    """The nearest value of the target's kind, which may still be too long or too large."""
    if value is None:
        return None
    if Kind.BINARY in (source.kind, target.kind):
        raise Invalid("bytes cannot be converted")
    if isinstance(value, dt.datetime) and target.kind is Kind.DATE:
        return value.date()
    plain = source.to_json(value, True)
    if target.kind is Kind.TEXT:
        return json.dumps(plain) if isinstance(plain, dict | bool) else str(plain)
    if target.kind is Kind.DICT and isinstance(plain, str):
        try:
            plain = json.loads(plain)
        except ValueError:
            raise Invalid(f"{plain!r:.60} is not JSON") from None
    scale = 0 if target.kind is Kind.INTEGER else target.options.get("scale")
    if scale is not None and isinstance(value, int | float | Decimal):
        number = Decimal(str(value) if isinstance(value, float) else value)
        plain = number.quantize(Decimal(1).scaleb(-scale), context=_ROUNDING)
    return target.convert(plain)
