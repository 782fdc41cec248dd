"""Turns a serialized row's exact values into those of a response, as `nefertari.dates` asks."""

from nefertari.backend._serialization import SerializedRow, members
from nefertari.fields import Field
from nefertari.fields._kinds import Formatter
from nefertari.schema import Schema, per_schema


@per_schema
def _formatters(schema: Schema, iso: bool) -> list[tuple[Field, Formatter | None]]:
    """The fields that have a formatter, or embed rows that may."""
    found = [(f, f.facts.format_iso if iso else f.facts.format_0_7) for f in schema.shown.values()]
    return [(field, style) for field, style in found if style or field.name in schema.nested]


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
