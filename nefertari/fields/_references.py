"""Keys, and the fields that point at other rows."""

import enum
from typing import TYPE_CHECKING, Any, Literal, overload

from pyramid.exceptions import ConfigurationError
from typing_extensions import TypeVar, Unpack

from nefertari.fields._base import Field, Invalid, NonNullField, T, TypedField, shown
from nefertari.fields._options import (
    FieldOptions,
    ForeignKeyOptions,
    LinkOptions,
    R,
    RelationshipOptions,
)

if TYPE_CHECKING:
    from nefertari.schema import Schema

K = TypeVar("K", default=int | str)
M = TypeVar("M")


class DeleteRule(enum.Enum):
    """What happens to a row when a row it points at is deleted."""

    UNLINK = "unlink"  # the reference becomes null, or leaves its list
    CASCADE = "cascade"  # the row is deleted too
    RESTRICT = "restrict"  # the delete is refused

    @classmethod
    def named(cls, name: str | None) -> "DeleteRule | None":
        """The rule that an `ondelete` option names. Raises ConfigurationError for no rule."""
        if name is None:
            return None
        word = str(name).upper()
        if word in ("NULLIFY", "SET NULL", "PULL", "DO_NOTHING"):
            return cls.UNLINK
        if word not in ("CASCADE", "RESTRICT"):
            raise ConfigurationError(
                f"{name!r} is not a delete rule: use NULLIFY, PULL, CASCADE, RESTRICT or DO_NOTHING"
            )
        return cls[word]


class Storage(enum.Enum):
    """Where a store with foreign keys keeps a relationship."""

    OWN = "own"  # in a column of this model
    TARGET = "target"  # in a column of the target model
    JUNCTION = "junction"  # in a table of pairs


class IdField(NonNullField[K]):
    """A key that the store generates: an integer in SQL, an ObjectId as text in MongoDB.

    Type checkers read it as `int | str`. An app for one engine can declare `IdField[int](...)`.
    """

    is_json_native = True

    if TYPE_CHECKING:

        def __init__(self, **options: Unpack[FieldOptions]) -> None: ...

    @property
    def scalar(self) -> Field:
        return self.schema.catalog.id_type


class Reference(Field):
    """A field whose values are keys of another model. The catalog sets its attributes."""

    target: "Schema"
    #: What deleting the target row does to the row that has this field.
    delete_rule = DeleteRule.UNLINK

    @property
    def has_words(self) -> bool:
        return False

    @property
    def largest_chosen_key(self) -> None:
        return None

    @property
    def target_field(self) -> Field:
        """The target's field that values refer to."""
        return self.target.pk

    @property
    def scalar(self) -> Field:
        return self.target_field.scalar

    @property
    def is_json_native(self) -> bool:  # type: ignore[override]
        return self.scalar.is_json_native


class ForeignKeyField(Reference, TypedField[T, R]):
    """The column behind a relationship in SQL. Other stores do without it.

    `ref_document` or `ref_column` ("table.column") names the target, and `ref_ondelete` says what
    deleting it does to this row. `ref_column_type`, a field class, tells type checkers the type.
    """

    _options_type = ForeignKeyOptions
    _other_options = Field._other_options | {"ref_column_type"}

    @overload
    def __init__(
        self, *, ref_column_type: type[TypedField[T, Any]], **options: Unpack[ForeignKeyOptions[R]]
    ) -> None: ...
    @overload
    def __init__(
        self, *, ref_column_type: Any = ..., **options: Unpack[ForeignKeyOptions[R]]
    ) -> None: ...
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        #: The same model's relationship that this column stores, if there is one.
        self.relationship: Relationship | None = None

    @property
    def target_field(self) -> Field:
        column = str(self.options.get("ref_column") or "").rpartition(".")[2]
        stored = (field for field in self.target.columns.values() if field.stored_name == column)
        return next(stored, self.target.pk)


class Relationship(Reference, NonNullField[T]):
    """Rows of the model `document`: a list of them, or one with `uselist=False`.

    `backref_name` adds the reverse field to the target, and `backref_<option>` sets its options.
    On a model instance the value is instances; in a record and in JSON it is their keys.

    Type checkers know the target if `document` is a class. If it is a name, annotate the field:
    `books: Relationship[list["Book"]] = Relationship(document="Book")`.
    """

    storage: Storage
    #: Whether `backref_name` made this field.
    is_backref = False
    _options_type = RelationshipOptions
    _other_options = Field._other_options | {"document"}

    @overload
    def __init__(
        self: "Relationship[list[M]]",
        document: type[M],
        *,
        uselist: Literal[True] = True,
        **options: Unpack[RelationshipOptions],
    ) -> None: ...
    @overload
    def __init__(
        self: "Relationship[list[Any]]",
        document: str,
        *,
        uselist: Literal[True] = True,
        **options: Unpack[RelationshipOptions],
    ) -> None: ...
    @overload
    def __init__(
        self: "Relationship[M]",
        document: type[M],
        *,
        uselist: Literal[False],
        required: Literal[True],
        **options: Unpack[LinkOptions],
    ) -> None: ...
    @overload
    def __init__(
        self: "Relationship[M | None]",
        document: type[M],
        *,
        uselist: Literal[False],
        **options: Unpack[RelationshipOptions],
    ) -> None: ...
    @overload
    def __init__(
        self: "Relationship[Any]",
        document: type | str,
        *,
        uselist: bool,
        **options: Unpack[RelationshipOptions],
    ) -> None: ...
    def __init__(self, document: Any = None, **options: Any) -> None:
        if document is None:
            raise ConfigurationError("Relationship needs document='<ClassName>'")
        super().__init__(**{"document": document, **options})
        self.many = bool(options.get("uselist", True))
        #: The same link as seen from the target, if the target has a field for it.
        self.inverse: Relationship | None = None
        #: The declared column that stores the link. Without one, a SQL engine makes what it needs.
        self.foreign_key: ForeignKeyField | None = None

    def empty(self) -> list[Any] | None:
        return [] if self.many else None

    def parse(self, value: Any) -> Any:
        """Model instances stay as they are; anything else is checked as a key."""
        if value is None or value == "" or value == []:
            return self.empty()
        if not self.many:
            return self._parse_member(value)
        members = value if isinstance(value, list | tuple | set) else [value]
        return [self._parse_member(member) for member in members]

    def _parse_member(self, value: Any) -> Any:
        if isinstance(value, self.target.model):
            return value
        if isinstance(value, dict | list) or value is None:
            raise Invalid(f"{shown(value)} is not the key of a {self.target.name}")
        return self.convert(value)

    def to_json(self, value: Any, iso: bool) -> Any:
        scalar = self.scalar
        if self.many:
            return [scalar.to_json(key, iso) for key in value]
        return scalar.to_json(value, iso)

    def json_schema(self, iso: bool) -> dict[str, Any]:
        key = self.scalar.json_schema(iso)
        return {"type": "array", "items": key} if self.many else key
