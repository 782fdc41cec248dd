"""The base classes of SQL models."""

import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from sqlalchemy import event, orm
from sqlalchemy.orm import attributes

from nefertari.backend import DocumentMixin, initial_values
from nefertari.backend._es_mapping import types_map
from nefertari.errors import Problem, bad_request
from nefertari.fields import Field, Invalid, Relationship
from nefertari.schema import Schema, per_schema, schema_of
from nefertari_sqla._catalog import catalog
from nefertari_sqla._columns import is_autoincrement, make_column
from nefertari_sqla._detached import allow_detached_reads, attach_to_session, is_detached
from nefertari_sqla._flushing import changed_fields
from nefertari_sqla._scoped import current_session
from nefertari_sqla._unmanaged import always_quoted, unmanaged_column

__all__ = ["TYPES_MAP", "BaseDocument", "BaseMixin", "ESBaseDocument", "ESMetaClass", "ESMetaclass"]

#: Each field class's index type. Add-ons extend it, and pass it to `get_es_mapping`.
TYPES_MAP = types_map(catalog.id_type)


class ESMetaclass(orm.DeclarativeMeta):
    """Metaclass of SQL models: turns fields into columns, and registers the model in the catalog.

    Raises ConfigurationError if the model's name is taken or it has no single primary key.
    """

    def __init__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> None:
        declared = catalog.declared_fields(bases, namespace)
        type.__setattr__(cls, "__declared_fields__", declared)
        meta = namespace.get("meta")
        if isinstance(meta, dict) and meta.get("abstract") and "__tablename__" not in namespace:
            type.__setattr__(cls, "__abstract__", True)
        if vars(cls).get("__abstract__"):
            super().__init__(name, bases, namespace)
            return
        schema = catalog.register(cls, declared)
        try:
            cls._declare_table(schema)
            with _without_type_hints(cls, schema), _allowing_orm_names(schema):
                super().__init__(name, bases, dict(vars(cls)))
        except BaseException:
            del catalog.schemas[name]
            catalog.pending.remove(schema)
            raise
        type.__setattr__(cls, "__is_mapped__", True)
        model: Any = cls
        model.__mapper__.confirm_deleted_rows = False  # a cascade may have been there first
        if is_autoincrement(schema.pk):  # or SQLite gives a deleted row's key to the next one
            model.__table__.dialect_options["sqlite"]["autoincrement"] = True

    def _declare_table(cls, schema: Schema) -> None:
        is_derived = any("__schema__" in vars(base) for base in cls.__mro__[1:])
        namers = [cls] if is_derived else cls.__mro__
        if not any("__tablename__" in vars(base) for base in namers):
            words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", schema.name)
            type.__setattr__(cls, "__tablename__", words.lower())
        if is_derived:  # every model has a whole table of its own
            arguments = {**vars(cls).get("__mapper_args__", {}), "concrete": True}
            type.__setattr__(cls, "__mapper_args__", arguments)
        if not schema.is_managed:
            type.__setattr__(cls, "__tablename__", always_quoted(cls.__tablename__))
        make = make_column if schema.is_managed else unmanaged_column
        for name, field in schema.fields.items():
            if name in vars(cls):
                type.__delattr__(cls, name)
            if not isinstance(field, Relationship):
                type.__setattr__(cls, name, make(name, field))

    def __getattr__(cls, name: str) -> Any:
        """Relationships are added once all models are known, at the latest when one is used."""
        if catalog.pending and not name.startswith("_") and _is_pending_relationship(cls, name):
            catalog.configure()
        return type.__getattribute__(cls, name)


ESMetaClass = ESMetaclass


@contextmanager
def _without_type_hints(model: type, schema: Schema) -> Iterator[None]:
    """Hide annotations that are for type checkers: SQLAlchemy would look up later models' names."""
    annotations = vars(model).get("__annotations__", {})
    declared = dict(annotations)
    for name, annotation in declared.items():
        if name in schema.fields or (name not in vars(model) and "Mapped" not in str(annotation)):
            del annotations[name]
    try:
        yield
    finally:
        annotations.update(declared)


@contextmanager
def _allowing_orm_names(schema: Schema) -> Iterator[None]:
    """SQLAlchemy warns of a field named `metadata` or `registry`, which does no harm here."""
    names = {"metadata", "registry"} & schema.fields.keys()
    with warnings.catch_warnings() if names else nullcontext():
        for name in names:
            warnings.filterwarnings("ignore", f"Attribute name '{name}'")
        yield


def _is_pending_relationship(model: type, name: str) -> bool:
    if "__is_mapped__" not in vars(model):
        return False
    return any(
        (field.name if schema.model is model else None) == name
        or field.options.get("backref_name") == name
        for schema in catalog.pending
        for field in schema.fields.values()
        if isinstance(field, Relationship)
    )


class BaseMixin(DocumentMixin):
    """The model methods (`get_collection`, `save`, `update` and so on) for a SQLAlchemy class.

    `BaseDocument` includes it. Assigning to a relationship accepts documents or keys, and raises a
    400 if a key names no row.
    """

    def __init__(self, /, **values: Any) -> None:
        schema = schema_of(self)
        # Our `__setattr__` has work to do only for links, lists and dicts.
        scalars = _scalar_names(schema) if type(self).__setattr__ is BaseMixin.__setattr__ else ()
        for name, value in initial_values(type(self), values).items():
            if name in scalars:
                object.__setattr__(self, name, value)
            elif value is not None or name not in schema.relationships:
                setattr(self, name, value)

    def __eq__(self, other: object) -> bool:
        """Documents of one row are equal, whichever transactions loaded them."""
        if type(other) is not type(self):
            return NotImplemented
        key = attributes.instance_state(self).key
        return self is other or (key is not None and key == attributes.instance_state(other).key)

    def __hash__(self) -> int:
        return hash(attributes.instance_state(self).key or id(self))

    def _is_created(self) -> bool:
        return attributes.instance_state(self).key is None

    def _modified_fields(self) -> set[str]:
        return changed_fields(self)

    def __setattr__(self, name: str, value: Any) -> None:
        field = None if name.startswith("_sa_") else schema_of(self).fields.get(name)
        if isinstance(field, Relationship):
            self._set_link(field, _parsed(field, value))
            return
        if field is not None and (empty := field.empty()) is not None:
            value = value if isinstance(value, type(empty)) else _parsed(field, value)
        object.__setattr__(self, name, value)

    def _set_link(self, field: Relationship, value: Any) -> None:
        members = value if field.many else [] if value is None else [value]
        is_read_only = not field.schema.is_managed and field.options.get("viewonly")
        if is_read_only and (members or not self._is_created()):
            raise bad_request([Problem("body", field.name, "is read-only")])
        if not all(isinstance(member, field.target.model) for member in members):
            value = initial_values(type(self), {field.name: value})[field.name]
            members = value if field.many else [value]
        state = attributes.instance_state(self)
        if state.transient and all(member._is_created() for member in members):
            object.__setattr__(self, field.name, value)
        elif state.transient:
            # Stored documents must not learn of one that may never be saved.
            attributes.set_committed_value(self, field.name, value)
            vars(self).setdefault("_deferred_links", {})[field.name] = None
        elif is_detached(self):
            setattr(attach_to_session(current_session(), self), field.name, value)
        else:
            session: Any = state.session
            with session.no_autoflush:
                members = [attach_to_session(session, member) for member in members]
                value = members if field.many else next(iter(members), None)
                object.__setattr__(self, field.name, value)
            vars(self).setdefault("_assigned_links", set()).add(field.name)

    def _apply_deferred_link(self, name: str) -> None:
        field, value = schema_of(self).relationships[name], vars(self).get(name)
        value = list(value or ()) if field.many else value
        attributes.set_committed_value(self, name, field.empty())
        setattr(self, name, value)


event.listen(BaseMixin, "attribute_instrument", allow_detached_reads, propagate=True)


@per_schema
def _scalar_names(schema: Schema) -> Collection[str]:
    return {name for name, field in schema.columns.items() if field.empty() is None}


def _parsed(field: Field, value: Any) -> Any:
    try:
        return field.parse(value)
    except Invalid as error:
        raise bad_request([Problem("body", field.name, str(error))]) from None


class _Base(metaclass=orm.DeclarativeMeta):
    __abstract__ = True
    __allow_unmapped__ = True  # fields and backrefs may be annotated for type checkers
    registry = catalog.registry
    metadata = catalog.metadata


class BaseDocument(BaseMixin, _Base, metaclass=ESMetaclass):
    """Base class of models that are stored in a table, and not indexed.

    Declare fields as class attributes, exactly one of them with `primary_key=True`. `__tablename__`
    defaults to the class name in snake case, and `__abstract__ = True` makes a base class without a
    table. With `__managed__ = False` the table is another program's, and is never altered.

    The constructor takes field values by name, with documents or keys for relationships, and raises
    a 400 for an unknown name or a bad value. `save()` stores the row.
    """

    __abstract__ = True


class ESBaseDocument(BaseDocument):
    """Base class of models that also have a search index.

    Declare one like a `BaseDocument`. Collection reads, `q` and aggregations are answered by the
    index, which follows every committed write.
    """

    __abstract__ = True
    _index_enabled = True
