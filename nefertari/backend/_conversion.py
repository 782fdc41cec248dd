"""What becomes of stored values when their field gets another type, on any engine."""

import datetime as dt
import json
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any

from nefertari import fields
from nefertari._core.json_codec import format_decimal
from nefertari.fields import Field, Invalid, Kind, ObjectIdText

_ROUNDING = Context(prec=2000, rounding=ROUND_HALF_UP)
#: Their stored bytes mean something only to the app.
_OPAQUE = {Kind.BINARY, Kind.FILE, Kind.PICKLE}

#: For each kind, a field that takes all of its values.
PLAIN_FIELDS: dict[Kind, type[Field]] = {
    Kind.TEXT: fields.StringField,
    Kind.OBJECT_ID: ObjectIdText,
    Kind.UUID: fields.UUIDField,
    Kind.INTEGER: fields.BigIntegerField,
    Kind.FLOAT: fields.FloatField,
    Kind.DECIMAL: fields.DecimalField,
    Kind.BOOLEAN: fields.BooleanField,
    Kind.DATETIME: fields.DateTimeField,
    Kind.DATE: fields.DateField,
    Kind.TIME: fields.TimeField,
    Kind.INTERVAL: fields.IntervalField,
    Kind.BINARY: fields.BinaryField,
    Kind.PICKLE: fields.PickleField,
    Kind.FILE: fields.FileField,
    Kind.DICT: fields.DictField,
    Kind.GEO_POINT: fields.GeoPointField,
}


def type_name(field: Field) -> str:
    """What it takes to read the field's stored values: `text`, `integer[]` or `decimal:2`.

    Databases keep these names, so they never change.
    """
    scale = field.scalar.options.get("scale") if field.kind is Kind.DECIMAL else None
    return str(field.kind.value) + ("" if scale is None else f":{scale}") + "[]" * field.many


def plain_field(name: str, **options: Any) -> Field:
    """A field of that `type_name`, without the checks of any model."""
    kind, _, scale = name.removesuffix("[]").partition(":")
    field: Any = PLAIN_FIELDS[Kind(kind)](**options, **({"scale": int(scale)} if scale else {}))
    return fields.ListField(item_type=field) if name.endswith("[]") else field


def reads_alike(old: str, new: str) -> bool:
    """Whether values stored under one `type_name` read unchanged under another."""
    if old == new:
        return True
    before, after = plain_field(old), plain_field(new)
    if (before.kind, before.many) != (after.kind, after.many):
        return False
    had, has = before.scalar.options.get("scale"), after.scalar.options.get("scale")
    return has is None or (had is not None and had <= has)


def convert_value(value: Any, source: Field, target: Field) -> Any:
    """A whole value of `source` as one of `target`, cut or rounded to fit. Raises Invalid."""
    items = [_fit(item, source.scalar, target.scalar) for item in _items(value, source, target)]
    if target.many:
        return items
    if len(items) > 1:
        raise Invalid("a list of several items cannot become one value")
    return items[0] if items else None


def is_lossy(value: Any, source: Field, target: Field) -> bool:
    """Whether the old value cannot be had back from the new one. Raises Invalid if it has none."""
    new = convert_value(value, source, target)
    if source.kind is Kind.TEXT and target.kind in (Kind.DICT, Kind.GEO_POINT):
        return False  # only the layout of the text can differ
    pairs = zip(_items(value, source, target), new if target.many else [new], strict=False)
    try:
        return any(_nearest(after, target.scalar, source.scalar) != old for old, after in pairs)
    except Invalid:
        return True


def _items(value: Any, source: Field, target: Field) -> list[Any]:
    if source.many:
        return list(value)
    # An empty dict is how a dict field holds nothing.
    is_empty = value == source.empty() and (target.many or target.kind is not source.kind)
    return [] if is_empty else [value]


def _fit(value: Any, source: Field, target: Field) -> Any:
    value = _nearest(value, source, target)
    if value is None or target.kind in _OPAQUE:
        return value
    if target.kind is Kind.TEXT:
        return value[: target.options.get("max_length")]
    return target.parse(value)


def _nearest(value: Any, source: Field, target: Field) -> Any:
    """The nearest value of the target's kind, which may still be too long or too large."""
    if value is None:
        return None
    if _OPAQUE & {source.kind, target.kind}:
        if source.kind is not target.kind:
            raise Invalid("bytes, files and pickles cannot be converted")
        return value
    if isinstance(value, dt.datetime) and target.kind is Kind.DATE:
        return value.date()
    if source.kind is Kind.GEO_POINT and target.kind is Kind.TEXT:
        return str(value)
    plain = source.to_json(value, True)
    if target.kind is Kind.TEXT and isinstance(plain, Decimal):
        return format_decimal(plain)
    if target.kind is Kind.TEXT:
        return json.dumps(plain) if isinstance(plain, dict | bool) else str(plain)
    if target.kind is Kind.DICT and isinstance(plain, str):
        try:
            plain = json.loads(plain)
        except (ValueError, RecursionError):
            raise Invalid(f"{plain!r:.60} is not JSON") from None
    scale = 0 if target.kind is Kind.INTEGER else target.options.get("scale")
    if scale is not None and (source.facts.is_number or source.facts.is_boolean):
        number = Decimal(str(plain) if isinstance(plain, float) else plain)
        plain = number.quantize(Decimal(1).scaleb(-scale), context=_ROUNDING)
    return target.convert(plain)
