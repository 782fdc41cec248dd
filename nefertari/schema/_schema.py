"""One model's fields, and what follows from them."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

from pyramid.exceptions import ConfigurationError

from nefertari._core.cached_property import cached_property
from nefertari._core.overrides import overrides
from nefertari.fields import (
    CountField,
    DictField,
    Field,
    FileField,
    ForeignKeyField,
    Kind,
    ListField,
    PickleField,
    Reference,
    Relationship,
)
from nefertari.schema._computed import computed_methods
from nefertari.schema._groups import FieldGroup, field_groups
from nefertari.schema._names import check_name

if TYPE_CHECKING:
    from nefertari.schema._catalog import Catalog

C = TypeVar("C", bound=Callable[..., Any])

#: A primary key, in the Python type of its field's kind.
Key: TypeAlias = Any
#: A row as plain values: every name in `Schema.fields`, each in the Python type of its kind.
#: A relationship is a key or None, or a list of keys. A list or dict field is never None.
Record: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Path:
    """A field as a query names it: `name`, or `child.name` in a related row."""

    name: str
    field: Field
    #: The relationships that lead to the field, outermost first.
    through: tuple[Relationship, ...] = ()
    #: Whether it is outside `Schema.paths`, so that only a filter can name it.
    is_joined: bool = False
    #: What follows the name of a dict. `field` then stands for the values at that key.
    key: str | None = None

    @cached_property
    def many(self) -> bool:
        """Whether one row can have several values here."""
        return self.field.many or any(step.many for step in self.through)

    @cached_property
    def is_indexed(self) -> bool:
        """Whether an index of the model can answer questions about it."""
        is_hidden = self.field.name in self.field.schema.hidden
        is_held = self.field.is_queryable or (self.field.is_point and not self.through)
        return is_held and not is_hidden and not self.is_joined

    @cached_property
    def has_words(self) -> bool:
        """Whether some index holds the field's words: the model's own, or the related model's."""
        return self.field.has_words and (not self.is_joined or self.field.schema.is_indexed)

    @cached_property
    def matches_words(self) -> bool:
        """Whether `name=text` searches words on an indexed model."""
        return self.has_words and self.field.matches_words


class Schema:
    """Describes one model. Get it with `schema_of(Model)`."""

    def __init__(self, catalog: "Catalog", model: Any, declared: dict[str, Field]) -> None:
        self.catalog = catalog
        self.model = model
        self.name: str = model.__name__
        self.is_indexed = bool(getattr(model, "_index_enabled", False))
        #: False for a table of another program's, which is neither created nor migrated.
        self.is_managed = bool(getattr(model, "__managed__", True))
        for name, field in declared.items():
            check_name(self, name, field)
        bound = {name: field.bind(self, name) for name, field in declared.items()}
        #: Computed from relationships. They are not stored, and so not among `fields`.
        self.counts = {n: f for n, f in bound.items() if isinstance(f, CountField)}
        bound = {name: field for name, field in bound.items() if name not in self.counts}
        #: Declared foreign keys, also on an engine that has no use for them.
        self.foreign_keys = {n: f for n, f in bound.items() if isinstance(f, ForeignKeyField)}
        #: Every stored field by name, in declaration order, then backrefs.
        self.fields = {
            name: field
            for name, field in bound.items()
            if catalog.keeps_foreign_keys or name not in self.foreign_keys
        }
        keys = [field for field in bound.values() if field.primary_key]
        if len(keys) != 1:
            raise ConfigurationError(
                f"Model {self.name} needs exactly one field with primary_key=True, "
                f"and has {len(keys)}"
            )
        self.pk: Field = keys[0]
        if isinstance(self.pk, (ListField, DictField, PickleField if self.is_indexed else ())):
            raise ConfigurationError(
                f"{self.name}.{self.pk.name}: a {type(self.pk).__name__} cannot be the primary "
                "key. Use text, a number, a date or an IdField"
            )
        self.fields.setdefault(self.pk.name, self.pk)
        #: Models of which every new row of this one gets a row, with the field that points here.
        self.companions: list[tuple[Any, str]] = []
        #: The results of `per_schema` functions.
        self._memo: dict[object, Any] = {}
        self.cache = self._memo

    def __repr__(self) -> str:
        return f"<Schema {self.name}>"

    def forget_derived(self) -> None:
        """Drop what was computed, because a later model may have added a backref."""
        self._memo.clear()
        for name, attribute in vars(Schema).items():
            if isinstance(attribute, cached_property):
                self.__dict__.pop(name, None)

    @cached_property
    def all_fields(self) -> dict[str, Field]:
        """`fields`, then `counts`."""
        return {**self.fields, **self.counts}

    @cached_property
    def columns(self) -> dict[str, Field]:
        """The fields that are not relationships."""
        return {n: f for n, f in self.fields.items() if not isinstance(f, Relationship)}

    @cached_property
    def files(self) -> dict[str, FileField[Any]]:
        """The FileFields."""
        return {n: f for n, f in self.fields.items() if isinstance(f, FileField)}

    @cached_property
    def relationships(self) -> dict[str, Relationship]:
        """Declared relationships and backrefs."""
        return {n: f for n, f in self.fields.items() if isinstance(f, Relationship)}

    @cached_property
    def references(self) -> dict[str, Reference]:
        """Relationships and foreign keys."""
        return {n: f for n, f in self.fields.items() if isinstance(f, Reference)}

    @cached_property
    def referrers(self) -> tuple[Reference, ...]:
        """Every model's references to this one."""
        return tuple(
            reference
            for schema in self.catalog.schemas.values()
            for reference in schema.references.values()
            if reference.target is self
        )

    @cached_property
    def aliases(self) -> dict[str, str]:
        """Foreign keys that this engine does without, each with the relationship it stands for."""
        return {
            name: key.relationship.name
            for name, key in self.foreign_keys.items()
            if key.relationship and name not in self.fields
        }

    @cached_property
    def unique_together(self) -> tuple[FieldGroup, ...]:
        """The groups of fields in which no two rows have the same values, unless one is null."""
        return field_groups(self, "_unique_together")

    @cached_property
    def indexes(self) -> tuple[FieldGroup, ...]:
        """The groups of fields that `_indexes` gives a database index."""
        return field_groups(self, "_indexes")

    @cached_property
    def hidden(self) -> frozenset[str]:
        """Names that are never output or indexed. A relationship hides its column too."""
        names = {*(getattr(self.model, "_hidden_fields", None) or ())}
        names.update(getattr(self.model, "_always_hidden", ()))
        names.update(name for name, field in self.all_fields.items() if field.hidden)
        return frozenset(names).union(
            name
            for name, key in self.foreign_keys.items()
            if key.relationship and key.relationship.name in names
        )

    @cached_property
    def shown(self) -> dict[str, Field]:
        """The fields of a document's JSON form, before privacy."""
        fields = self.all_fields.items()
        return {n: f for n, f in fields if n not in self.hidden and not f.internal}

    @cached_property
    def nested(self) -> dict[str, Relationship]:
        """The relationships that are embedded."""
        names = getattr(self.model, "_nested_relationships", None) or ()
        return {n: f for n, f in self.relationships.items() if n in names and n in self.shown}

    @property
    def nesting_depth(self) -> int:
        """How many levels of nested relationships are embedded."""
        return int(getattr(self.model, "_nesting_depth", 1))

    @cached_property
    def paths(self) -> dict[str, Path]:
        """The model's fields and, if it is indexed, those of its embedded documents."""
        depth = self.nesting_depth if self.is_indexed else 0
        return {path.name: path for path in self._walk("", (), depth)}

    def _walk(self, prefix: str, through: tuple[Relationship, ...], depth: int) -> Iterator[Path]:
        for name, field in (self.shown if through else self.all_fields).items():
            yield Path(prefix + name, field, through)
        if depth > 0:
            for name, step in self.nested.items():
                yield from step.target._walk(f"{prefix}{name}.", (*through, step), depth - 1)

    @cached_property
    def embeddings(self) -> tuple[tuple[Relationship, ...], ...]:
        """Each chain of relationships by which this model's index embeds other rows."""
        return tuple(dict.fromkeys(path.through for path in self.paths.values() if path.through))

    @cached_property
    def is_tracked(self) -> bool:
        """Whether changes go to the outbox: the model is indexed, or an index embeds it."""
        return self.is_indexed or any(
            chain[-1].target is self
            for schema in self.catalog.schemas.values()
            for chain in schema.embeddings
        )

    @cached_property
    def has_row_rule(self) -> bool:
        """Whether the model declares `row_rule`."""
        return overrides(self.model, "row_rule")

    @cached_property
    def has_custom_serializer(self) -> bool:
        """Whether the model has its own `to_dict` or `__json__`, usually to add computed values."""
        return hasattr(self.model, "__json__") or overrides(self.model, "to_dict")

    @cached_property
    def computed(self) -> dict[str, Any]:
        """The model's `@computed` methods, by name."""
        return computed_methods(self.model)

    def may_compute(self, name: str) -> bool:
        """Whether `@computed`, or the model's `to_dict` or `__json__`, could add this name."""
        is_taken = name in self.all_fields or name in self.aliases or "." in name
        return name in self.computed or (self.has_custom_serializer and not is_taken)

    def key_text(self, key: Key) -> str:
        """A key as `_pk`, URLs and the outbox spell it. `pk.convert` reads it back."""
        return str(key if self.pk.is_json_native else self.pk.to_json(key, True))

    def _url_segment(self, key_text: str) -> str:
        """A key in a path, unquoted. Servers decode %2F, so base64 takes its URL-safe form."""
        return key_text.replace("/", "_") if self.pk.kind is Kind.BINARY else key_text


def schema_of(model: Any) -> Schema:
    """The schema of a model class or of a document, with its relationships resolved."""
    schema: Schema = model.__schema__
    if schema.catalog.pending:
        schema.catalog.configure()
    return schema


def per_schema(compute: C) -> C:
    """Memoize `compute(schema, *args)`, whose result depends only on the models.

    Results are kept on the schema, and dropped when another model is declared. The other
    arguments must be positional, hashable and few in number: each combination is kept.
    """

    @functools.wraps(compute)
    def memoized(schema: Schema, *args: Any) -> Any:
        key = (compute, args) if args else compute
        try:
            return schema._memo[key]
        except KeyError:
            pass
        result = schema._memo[key] = compute(schema, *args)
        return result

    return cast(C, memoized)
