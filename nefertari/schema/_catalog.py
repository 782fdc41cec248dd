"""The models of one engine."""

import threading
from abc import ABC, abstractmethod
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari.fields import Field, Relationship
from nefertari.schema._linking import link
from nefertari.schema._schema import Schema


class Catalog(ABC):
    """Every model declared on an engine's base classes. An engine has one, of its own subclass."""

    #: What an IdField holds on this engine.
    id_type: Field
    #: Whether a ForeignKeyField is a field of its own on this engine.
    keeps_foreign_keys: bool
    #: The attributes that the ORM needs on a model, and so no field can be named.
    reserved_names: frozenset[str] = frozenset()

    def __init__(self) -> None:
        self.schemas: dict[str, Schema] = {}
        #: Registered models whose relationships are not resolved yet.
        self.pending: list[Schema] = []
        #: Goes up whenever the set of models changes.
        self.revision = 0
        self._lock = threading.RLock()
        self._configuring = False

    @property
    def has_unmanaged(self) -> bool:
        """Whether some model has `__managed__ = False`, so that the database is not ours alone."""
        return not all(schema.is_managed for schema in self.schemas.values())

    @staticmethod
    def declared_fields(bases: tuple[type, ...], namespace: dict[str, Any]) -> dict[str, Field]:
        """The fields of a class being made: its own, and those of its bases and plain mixins.

        The engine's metaclass keeps the result on each class as `__declared_fields__`.
        """
        declared: dict[str, Field] = {}
        inherited = [vars(cls) for base in reversed(bases) for cls in reversed(base.__mro__)]
        for attributes in (*inherited, namespace):
            declared.update(attributes.get("__declared_fields__", {}))
            declared.update((n, f) for n, f in attributes.items() if isinstance(f, Field))
        # `name = None` in a subclass removes an inherited field.
        return {n: f for n, f in declared.items() if namespace.get(n, f) is not None}

    def register(self, model: Any, declared: dict[str, Field]) -> Schema:
        """Add a concrete model, and set its `__schema__`."""
        if clash := self.schemas.get(model.__name__):
            raise ConfigurationError(
                f"Two models are named {clash.name}, in {clash.model.__module__} and "
                f"{model.__module__}: rename one"
            )
        schema = Schema(self, model, declared)
        type.__setattr__(model, "__schema__", schema)
        for name, count in schema.counts.items():
            type.__setattr__(model, name, count.attribute())
        with self._lock:
            self.schemas[schema.name] = schema
            self.pending.append(schema)
            self.revision += 1
        return schema

    def configure(self) -> None:
        """Resolve the references of new models, and have the engine map them. Idempotent."""
        with self._lock:
            if not self.pending or self._configuring:
                return
            self._configuring = True
            try:
                schemas = list(self.pending)
                relationships = link(self, schemas)
                for schema in self.schemas.values():
                    schema.forget_derived()
                self.map(schemas, relationships)
                del self.pending[: len(schemas)]
            finally:
                self._configuring = False

    @abstractmethod
    def map(self, schemas: list[Schema], relationships: list[Relationship]) -> None:
        """Finish the native classes of newly resolved models.

        `relationships` are all the new ones, backrefs included. A backref may belong to a model
        that was mapped earlier.
        """

    def clear(self) -> None:
        """Forget every model, so that tests can declare others. Engines extend it."""
        with self._lock:
            self.schemas.clear()
            self.pending.clear()
            self.revision += 1
