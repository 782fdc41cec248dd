"""Resolves `_unique_together` and `_indexes`, a model's lists of tuples of field names."""

import difflib
from typing import TYPE_CHECKING, Any, NamedTuple

from pyramid.exceptions import ConfigurationError

from nefertari.fields import Field, ForeignKeyField, Relationship, Storage

if TYPE_CHECKING:
    from nefertari.schema._schema import Schema


class FieldGroup(NamedTuple):
    """The fields of one database index, in its order."""

    #: As the model spells them.
    names: tuple[str, ...]
    #: With its relationship in place of each foreign key that has one.
    fields: tuple[Field, ...]


def field_groups(schema: "Schema", attribute: str) -> tuple[FieldGroup, ...]:
    """The groups that a class attribute lists, each once. Raises ConfigurationError."""
    listed = None if attribute in schema.fields else getattr(schema.model, attribute, None)
    if not listed:
        return ()
    label = f"{schema.name}.{attribute}"
    if not isinstance(listed, list | tuple) or not all(map(_is_names, listed)):
        example = tuple(listed) if _is_names(listed) else ("a", "b")
        raise ConfigurationError(
            f"{label} must be a list of tuples of field names, such as [{example!r}]"
        )
    groups: dict[tuple[Field, ...], FieldGroup] = {}
    for names in map(tuple, listed):
        fields = tuple(_field(schema, name, label) for name in names)
        if len(set(fields)) < len(fields):
            raise ConfigurationError(f"{label} names one field twice in {names!r}")
        groups.setdefault(fields, FieldGroup(names, fields))
    return tuple(groups.values())


def as_link(field: Field) -> Field:
    """The relationship that a foreign key stores, or else the field itself."""
    return (field.relationship or field) if isinstance(field, ForeignKeyField) else field


def _is_names(value: Any) -> bool:
    is_sequence = isinstance(value, list | tuple) and bool(value)
    return is_sequence and all(isinstance(name, str) for name in value)


def _field(schema: "Schema", name: str, label: str) -> Field:
    known = {**schema.fields, **schema.foreign_keys}
    if name not in known:
        nearest = difflib.get_close_matches(name, known, 1)
        advice = f"did you mean {nearest[0]}?" if nearest else "remove it"
        raise ConfigurationError(f"{label} names {name}, which is not a field: {advice}")
    field = as_link(known[name])
    if field.many:
        problem = "holds a list"
    elif not field.is_queryable:
        problem = "has values that cannot be compared"
    elif isinstance(field, Relationship) and field.storage is not Storage.OWN:
        problem = f"is stored with {field.target.name}"
    elif field.name not in schema.fields:
        problem = "this database stores only through a relationship"
    else:
        return field
    raise ConfigurationError(f"{label} names {name}, which {problem}: remove it")
