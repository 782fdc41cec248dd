"""The JSON Schemas of a model's items and bodies, with only the caller's fields."""

import inspect
import re

from nefertari._core.defaults import V1_1
from nefertari._openapi import _field_schemas
from nefertari._openapi._components import Components, Json
from nefertari._openapi._visibility import Visibility
from nefertari.backend._app import App
from nefertari.fields import Field, ForeignKeyField, ListField, Reference, Relationship
from nefertari.query._places import DISTANCE, shows_distance
from nefertari.schema import Schema

_LIST_MERGE = 'Each entry is added to the list, and "-x" removes x. Null empties it.'
_DICT_MERGE = 'Each key is set, and "-x" removes the key x. Null empties it.'
_FILE_IN_JSON = "Upload it in a multipart form. JSON can only repeat what was read, or remove it."
_OLD_PASSWORD = {"type": "string", "format": "password", "writeOnly": True}
_OLD_PASSWORD_KEYS = {
    "old_password": {**_OLD_PASSWORD, "description": "Needed with a change to your own password."},
    "current_password": {**_OLD_PASSWORD, "description": "Another name for `old_password`."},
}
_REMOVAL = {"type": "string", "pattern": "^-"}
_METADATA = {
    "_type": {"type": "string", "description": "The model."},
    "_pk": {"type": "string", "description": "The primary key, as text."},
    "_self": {"type": "string", "description": "The item's URL."},
}
_DISTANCE = {"type": "number", "description": "With `__near`: metres from that point."}
_OF_HITS = {
    "_score": {"type": ["number", "null"], "description": "The relevance, in a search."},
    "_highlight": {
        "type": "object",
        "additionalProperties": {"type": "array", "items": {"type": "string"}},
        "description": "With `_highlight`: passages of HTML, by field.",
    },
}


def docstring(owner: type) -> str:
    """A class's own docstring. An inherited one would describe the framework."""
    return inspect.cleandoc(vars(owner).get("__doc__") or "")


def takes_old_password(app: App, schema: Schema) -> bool:
    """Whether this is a user model, and changing one's own password needs the old one."""
    return app.auth and app.defaults >= V1_1 and hasattr(schema.model, "_update_body")


class ModelSchemas:
    """Builds the schemas of items and request bodies, as references to components."""

    def __init__(self, visibility: Visibility, components: Components, has_variants: bool) -> None:
        self.has_variants = has_variants
        self.visibility = visibility
        self.access = visibility.access
        self.components = components
        self.iso = self.access.app.iso_dates

    def document(self, schema: Schema) -> Json:
        return self.components.schema(schema.name, lambda: self._document(schema), "model")

    def _document(self, schema: Schema) -> Json:
        readable = self.access.readable(schema)
        fields = {n: self._output(field) for n, field in schema.shown.items() if n in readable}
        computed = sorted(readable - schema.all_fields.keys() - schema.foreign_keys.keys())
        metadata = {**_METADATA, **(_OF_HITS if schema.is_indexed else {})}
        if shows_distance(schema, readable):
            metadata[DISTANCE] = _DISTANCE
        # `_fields` can leave out any field, and so can a model's own `to_dict`.
        is_whole = not (self.has_variants or schema.has_custom_serializer)
        always = [*fields, *(n for n in computed if n in schema.computed)] if is_whole else []
        described = {"description": text} if (text := docstring(schema.model)) else {}
        return {
            "type": "object",
            **described,
            "properties": {
                **fields,
                **{name: _field_schemas.of_result(schema.computed.get(name)) for name in computed},
                **metadata,
                "_type": {**_METADATA["_type"], "enum": [schema.name]},
            },
            "required": [*always, "_type", "_pk"],
        }

    def _output(self, field: Field) -> Json:
        one = _field_schemas.type_schema(field, self.iso)
        if isinstance(field, Relationship) and self._is_embeddable(field):
            one = {"anyOf": [one, self.document(field.target)]}
        value = _field_schemas.value_or_array(field, one)
        # Even a required link is null where the row rules hide its target.
        is_link = isinstance(field, Reference) and not field.primary_key
        if field.empty() is None and (is_link or _field_schemas.may_be_null(field)):
            value = _field_schemas.or_null(value)
        access = {"readOnly": True} if field.name in field.schema.counts else {}
        return {**value, **access, **self._extensions(field)}

    def _is_embeddable(self, field: Reference) -> bool:
        return field.name in field.schema.nested or self.visibility.may_embed(field.target)

    def _extensions(self, field: Field) -> Json:
        notes = _field_schemas.annotations(field)
        if isinstance(field, Reference) and self.visibility.may_embed(field.target):
            notes["x-nefertari-target"] = field.target.name
        link = field.relationship if isinstance(field, ForeignKeyField) else None
        if link and link.name in self.access.readable(field.schema):
            notes["x-nefertari-relationship"] = link.name
        return notes

    # Bodies

    def creation(self, schema: Schema, parent_field: Field | None = None) -> Json:
        """`parent_field` is the link that a nested URL supplies."""
        required = self._required(schema, is_new=True)
        name = f"{schema.name}Create"
        if parent_field is not None and parent_field.name in required:
            required.remove(parent_field.name)
            name += "In" + parent_field.name.title().replace("_", "")

        def build() -> Json:
            fields = self._writable(schema, is_new=True)
            properties = {f.name: {**self.input(f), **self._default(f)} for f in fields}
            if (key := properties.get(schema.pk.name)) and (most := schema.pk.largest_chosen_key):
                key["maximum"] = min(key["maximum"], most)
            return _body(properties | self._counts(schema), required)

        return self.components.schema(name, build)

    def update(self, schema: Schema) -> Json:
        def build() -> Json:
            fields = self._writable(schema)
            dicts = (f.name for f in fields if f.facts.is_object and not f.many)
            dotted: Json = {rf"^{re.escape(name)}\.": {} for name in dicts}
            body = self._update_body(schema, {f.name: self._change(f) for f in fields}, [])
            return {**body, "patternProperties": dotted} if dotted else body

        return self.components.schema(f"{schema.name}Update", build)

    def merge_patch(self, schema: Schema) -> Json:
        def build() -> Json:
            properties = {field.name: self.input(field) for field in self._writable(schema)}
            body = self._update_body(schema, properties, [])
            return {**body, "description": "RFC 7396: lists are replaced, and null removes a key."}

        return self.components.schema(f"{schema.name}MergePatch", build)

    def replacement(self, schema: Schema, is_bulk: bool) -> Json:
        """A PUT to a collection clears nothing, so it requires nothing."""

        def build() -> Json:
            properties = {field.name: self.input(field) for field in self._writable(schema)}
            if is_bulk:
                return self._update_body(schema, properties, [])
            ignored = dict(_METADATA)  # so that an item can be sent back as it was read
            if schema.pk.name in self.access.readable(schema):
                ignored[schema.pk.name] = self._output(schema.pk)
            properties |= {name: {**value, "readOnly": True} for name, value in ignored.items()}
            return self._update_body(schema, properties, self._required(schema, is_new=False))

        return self.components.schema(f"{schema.name}{'Bulk' if is_bulk else ''}Replace", build)

    def _update_body(self, schema: Schema, properties: Json, required: list[str]) -> Json:
        if "password" in properties and takes_old_password(self.access.app, schema):
            properties = {**properties, **_OLD_PASSWORD_KEYS}
        return _body(properties | self._counts(schema), required)

    def _counts(self, schema: Schema) -> Json:
        """A body may have them, so that an item can be sent back or imported as it was read."""
        readable = self.access.readable(schema)
        return {name: self._output(f) for name, f in schema.counts.items() if name in readable}

    def _writable(self, schema: Schema, is_new: bool = False) -> list[Field]:
        names = self.access.writable(schema, is_new)
        fields = (field for name, field in schema.fields.items() if name in names)
        return [field for field in fields if is_new or not field.primary_key]

    def _required(self, schema: Schema, is_new: bool) -> list[str]:
        """A link that has two names is required under the relationship's."""
        writable = {field.name for field in self._writable(schema, is_new)}
        cleared = () if is_new else schema.model.get_null_values()
        names = []
        for field in {**schema.fields, **schema.foreign_keys}.values():
            if _field_schemas.may_be_null(field) or field.empty() is not None:
                continue
            link = field.relationship if isinstance(field, ForeignKeyField) else None
            name = link.name if link and link.name in writable else field.name
            is_supplied = field.has_default or (field.is_generated and link is None)
            if name in writable and (not is_supplied if is_new else name in cleared):
                names.append(name)
        return list(dict.fromkeys(names))

    def input(self, field: Field) -> Json:
        if field.name in field.schema.files:
            return _explained(self._accepting(field, field.json_schema(self.iso)), _FILE_IN_JSON)
        return self._accepting(field, _field_schemas.input_schema(field, self.iso))

    def _accepting(self, field: Field, one: Json) -> Json:
        value = _field_schemas.value_or_array(field, one)
        value = _field_schemas.or_null(value) if _field_schemas.may_be_null(field) else value
        secret = {"writeOnly": True} if field.name in field.schema.hidden else {}
        return {**value, **secret, **self._extensions(field)}

    def _default(self, field: Field) -> Json:
        is_readable = field.name in self.access.readable(field.schema)
        default = _field_schemas.fixed_default(field, self.iso) if is_readable else {}
        # openapi-typescript takes a property with a `default` for one that must be sent.
        return default if self.has_variants else {f"x-nefertari-{k}": v for k, v in default.items()}

    def _change(self, field: Field) -> Json:
        if isinstance(field, ListField) and field.merges:
            one = _field_schemas.input_schema(field, self.iso)
            is_any_text = one == {"type": "string"}
            value = self._accepting(field, one if is_any_text else {"anyOf": [one, _REMOVAL]})
            return _explained(value, _LIST_MERGE)
        is_dict = field.facts.is_object and field.merges
        return _explained(self.input(field), _DICT_MERGE) if is_dict else self.input(field)


def _explained(value: Json, more: str) -> Json:
    return {**value, "description": "\n\n".join(filter(None, [value.get("description"), more]))}


def _body(properties: Json, required: list[str]) -> Json:
    body = {"type": "object", "properties": properties, "additionalProperties": False}
    return {**body, "required": required} if required else body
