"""Which fields each kind of caller may read and write. It depends on the models alone."""

from nefertari.fields import Field
from nefertari.schema import Path, Schema, per_schema


class FieldPrivacy:
    """The fields of one role: anonymous callers, those who are logged in, or admins."""

    def __init__(self, privacy_list: str | None) -> None:
        #: The model's attribute that lists the fields. An admin needs none.
        self._privacy_list = privacy_list

    def readable(self, schema: Schema) -> frozenset[str]:
        return _readable(schema, self._privacy_list)

    def may_read(self, path: Path) -> bool:
        if path.field.name not in self.readable(path.field.schema):
            return False
        return not path.through or all(s.name in self.readable(s.schema) for s in path.through)

    def writable(self, schema: Schema, is_new: bool) -> frozenset[str]:
        return _writable(schema, self._privacy_list, is_new)


ADMIN = FieldPrivacy(None)
LOGGED_IN = FieldPrivacy("_auth_fields")
PUBLIC = FieldPrivacy("_public_fields")


@per_schema
def _readable(schema: Schema, privacy_list: str | None) -> frozenset[str]:
    """A list may also name what `to_dict` computes."""
    everything = (*schema.shown, *schema.computed)
    listed = everything if privacy_list is None else getattr(schema.model, privacy_list)
    return frozenset(listed or ()) - (schema.all_fields.keys() - schema.shown.keys())


@per_schema
def _writable(schema: Schema, privacy_list: str | None, is_new: bool) -> frozenset[str]:
    names = {*_readable(schema, privacy_list), *schema.hidden}
    if is_new:
        names.update(getattr(schema.model, "_create_fields", None) or ())
        names.update(_needed_to_create(schema))
    names = {schema.aliases.get(name, name) for name in names}
    if privacy_list is not None:
        names.difference_update(_admin_fields(schema))
    return frozenset(names - {name for name, field in schema.fields.items() if field.internal})


def _admin_fields(schema: Schema) -> set[str]:
    """A link has a name at each end and one for its column, and listing one covers them all."""
    names = {name for name, field in schema.fields.items() if _is_for_admins(field)}
    for field in schema.relationships.values():
        link = [part for part in (field, field.inverse, field.foreign_key) if part is not None]
        if any(map(_is_for_admins, link)):
            names.update(part.name for part in link if part.schema is schema)
    for key in schema.foreign_keys.values():
        if any(
            other.foreign_key is key and _is_for_admins(other)
            for other in key.target.relationships.values()
        ):
            names.add(key.name)
    return names | {*getattr(schema.model, "_admin_fields", ())}


def _is_for_admins(field: Field) -> bool:
    listed = getattr(field.schema.model, "_admin_fields", ())
    return any(field.schema.aliases.get(name, name) == field.name for name in listed)


def _needed_to_create(schema: Schema) -> list[str]:
    fields = schema.fields.values()
    needed = [f.name for f in fields if f.required or (f.primary_key and not f.is_generated)]
    keys = [key for key in schema.foreign_keys.values() if key.required and key.relationship]
    return needed + [key.relationship.name for key in keys if key.relationship]
