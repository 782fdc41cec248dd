"""Turns declared models into MongoEngine documents."""

from typing import Any

from mongoengine.base import TopLevelDocumentMetaclass
from pyramid.exceptions import ConfigurationError

from nefertari.fields import Field, ObjectIdText, Relationship
from nefertari.schema import Catalog, Schema
from nefertari_mongodb._descriptors import descriptor_for, foreign_key_property
from nefertari_mongodb._internals import unregister_document
from nefertari_mongodb._query_set import with_outbox_support


def _attach(model: Any, name: str, field: Field) -> None:
    native = descriptor_for(name, field)
    native.owner_document = model
    if model._reverse_db_field_map.get(native.db_field, name) != name:
        raise ConfigurationError(f"Two fields of {model.__name__} are stored as {native.db_field}")
    setattr(model, name, native)
    model._fields[name] = native
    model._db_field_map[name] = native.db_field
    model._reverse_db_field_map[native.db_field] = name
    model._fields_ordered = tuple(model._fields)


class MongoCatalog(Catalog):
    """The MongoDB models."""

    id_type = ObjectIdText()
    keeps_foreign_keys = False
    reserved_names = frozenset(
        {"clean", "pk", "_data", "_state", "_created", "_meta", "_fields", "_fields_ordered"}
        | {"_db_field_map", "_reverse_db_field_map", "_get_collection_name"}
    )

    def map(self, schemas: list[Schema], relationships: list[Relationship]) -> None:
        for field in relationships:
            if field.is_backref:
                _attach(field.schema.model, field.name, field)
            key = field.foreign_key
            if key is not None and key.relationship is field and key.required:
                field.required = not key.primary_key

    def clear(self) -> None:
        for schema in self.schemas.values():
            unregister_document(schema.model)
        super().clear()


catalog = MongoCatalog()


class DocumentMetaclass(TopLevelDocumentMetaclass):  # type: ignore[misc]
    """Metaclass of MongoDB models: attaches the fields, and registers the model in the catalog."""

    def __new__(mcs, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> Any:
        declared = catalog.declared_fields(bases, namespace)
        # Fields are attached afterwards, so that one may be called `meta` or `validate`.
        attributes = {n: value for n, value in namespace.items() if n not in declared}
        attributes["__declared_fields__"] = declared
        meta = attributes["meta"] = dict(attributes.get("meta") or {})
        if custom := meta.get("queryset_class"):
            meta["queryset_class"] = with_outbox_support(name, custom)
        if meta.get("abstract") or namespace.get("__abstract__"):
            meta["abstract"] = True
            return super().__new__(mcs, name, bases, attributes)

        key_names = [key for key, field in declared.items() if field.primary_key]
        meta["id_field"] = key_names[0] if key_names else "id"
        model = super().__new__(mcs, name, bases, attributes)
        schema = catalog.register(model, declared)
        for field_name, field in schema.fields.items():
            _attach(model, field_name, field)
        for alias in schema.foreign_keys.keys() - schema.fields.keys():
            setattr(model, alias, foreign_key_property(alias))
        if "id" not in declared:
            model.id = model._fields[schema.pk.name]
        return model


class ESMetaclass(DocumentMetaclass):
    """Metaclass of models that have a search index. `ESBaseDocument` uses it."""

    def __new__(mcs, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> Any:
        if not any(isinstance(base, ESMetaclass) for base in bases):
            namespace = {"_index_enabled": True, **namespace}
        return super().__new__(mcs, name, bases, namespace)
