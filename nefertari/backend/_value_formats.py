"""Turns a document's exact values into those of a response, as `nefertari.dates` asks."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from nefertari.backend._serialization import SerializedRow, members
from nefertari.fields import Field, Kind
from nefertari.schema import Schema, per_schema

Formatter = Callable[[Any], Any]

_EXACT: dict[Kind, Formatter] = {
    Kind.DECIMAL: Decimal,
    Kind.INTERVAL: lambda seconds: seconds if isinstance(seconds, int) else Decimal(seconds),
}
_AS_IN_0_7: dict[Kind, Formatter] = {
    Kind.DECIMAL: Decimal,
    Kind.INTERVAL: lambda seconds: int(Decimal(seconds)),
    Kind.DATETIME: lambda text: text[:19] + "Z",
    Kind.DATE: lambda text: text[:10] + "T00:00:00Z",
    Kind.TIME: lambda text: text[:8],
}


@per_schema
def _formatters(schema: Schema, iso: bool) -> list[tuple[Field, Formatter | None]]:
    styles = _EXACT if iso else _AS_IN_0_7
    return [
        (field, styles.get(field.kind))
        for name, field in schema.shown.items()
        if field.kind in styles or name in schema.nested
    ]


def format_values(schema: Schema, documents: list[SerializedRow], iso: bool) -> None:
    """Change the documents in place."""
    for field, style in _formatters(schema, iso):
        if field.name in schema.nested:
            held = (m for d in documents for m in members(field, d.get(field.name)))
            if embedded := [member for member in held if isinstance(member, dict)]:
                format_values(schema.nested[field.name].target, embedded, iso)
                continue
        if style is not None:
            _apply(field, style, documents)


def _apply(field: Field, style: Formatter, documents: list[SerializedRow]) -> None:
    for document in documents:
        if (value := document.get(field.name)) is None:
            continue
        try:
            document[field.name] = [*map(style, value)] if field.many else style(value)
        except (TypeError, ArithmeticError):
            continue  # the model's own `to_dict` put something else here
