"""Builds the SQLAlchemy column of a field."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.types import TypeDecorator, TypeEngine

from nefertari.backend._merging import same_json
from nefertari.errors import Problem, bad_request
from nefertari.fields import DictField, Field, ForeignKeyField, IdField, Invalid, Kind
from nefertari_sqla._kinds import KINDS, Convert, value_codec

_COLUMN_OPTIONS = (
    "index",
    "unique",
    "server_default",
    "server_onupdate",
    "info",
    "quote",
    "system",
    "doc",
    "comment",
)


def make_column(name: str, field: Field) -> sa.Column[Any]:
    """The column of a declared field. A foreign key gets its type once its target is known."""
    options = {key: field.options[key] for key in _COLUMN_OPTIONS if key in field.options}
    is_reference = isinstance(field, ForeignKeyField)
    if field.primary_key:
        options.pop("unique", None)
    elif is_reference and not field.unique:
        options.setdefault("index", True)
    elif not field.unique and (isinstance(field, DictField) or field.facts.is_point):
        options.pop("index", None)  # no query could use it, and PostgreSQL cannot build it
    if not is_reference and field.has_default:
        # For INSERT statements, which do not go through the constructor.
        options["default"] = lambda: field.parse(field.default())
    return sa.Column(
        field.options.get("name") or name,
        sa.types.NullType() if is_reference else column_type(field),
        primary_key=field.primary_key,
        nullable=not (field.required or field.primary_key),
        autoincrement=is_autoincrement(field),
        **options,
    )


def is_autoincrement(field: Field) -> bool:
    """Whether the database generates this key from a counter."""
    if isinstance(field, ForeignKeyField) or field.options.get("server_default") is not None:
        return False
    return field.is_generated and field.kind is not Kind.UUID


def column_type(field: Field) -> TypeEngine[Any]:
    if KINDS[field.kind].is_native and not field.many:
        return plain_type(field).evaluates_none() if _keeps_null(field) else plain_type(field)
    return CodecType(field)


def _keeps_null(field: Field) -> bool:
    """Whether an explicit null must be inserted, where the ORM would use the default."""
    return field.has_default and not field.primary_key


def plain_type(field: Field) -> TypeEngine[Any]:
    """The type as a table declares it, in SQLAlchemy's own terms."""
    kind = KINDS[field.kind]
    if field.many:
        item = sa.Text() if kind.is_collated else kind.column_type(field.scalar)
        return postgresql.ARRAY(item).with_variant(sa.Text(), "sqlite")
    type_ = kind.column_type(field.scalar)
    if isinstance(type_, sa.String):
        return _with_collation(type_, field)
    if isinstance(type_, sa.Integer) and (field.primary_key or isinstance(field, IdField)):
        # SQLite numbers only a key that is declared as exactly INTEGER.
        return type_.with_variant(sa.Integer(), "sqlite")
    return type_


def _with_collation(text: sa.String, field: Field) -> TypeEngine[Any]:
    make, collation = type(text), field.options.get("collation")
    length = text.length or (field.options.get("max_length") if make is sa.String else None)
    if collation is None and (field.primary_key or field.options.get("index")):
        # Sorts are by code point, and only an index in that order can serve them.
        return make(length).with_variant(make(length, "C"), "postgresql")
    return make(length, collation)


class CodecType(TypeDecorator[Any]):
    """A column type that converts values with the field's codec, in place of SQLAlchemy's."""

    impl = sa.types.NullType
    cache_ok = True

    def __init__(self, field: Field) -> None:
        self.field = field
        self.impl = plain_type(field)  # type: ignore[assignment]

    @property
    def should_evaluate_none(self) -> bool:  # type: ignore[override]
        return _keeps_null(self.field)

    def _is_hstore(self, dialect: Any) -> bool:
        return self.field in getattr(dialect, "hstore_fields", ())

    def load_dialect_impl(self, dialect: Any) -> TypeEngine[Any]:
        return postgresql.HSTORE() if self._is_hstore(dialect) else self.impl_instance

    def compare_values(self, x: Any, y: Any) -> bool:
        return same_json(x, y)  # or a change from 1 to true in a dict would not be written

    def coerce_compared_value(self, op: Any, value: Any) -> Any:
        if self.field.many == isinstance(value, list):
            try:
                self._converted(value)
                return self
            except Invalid:
                pass
        return sa.literal(value).type

    def _converted(self, value: Any) -> Any:
        field = self.field
        return [field.convert(item) for item in value] if field.many else field.convert(value)

    def bind_processor(self, dialect: Any) -> Convert:
        write = value_codec(self.field, dialect.name == "sqlite").write
        if self._is_hstore(dialect):
            write = _hstore_value

        def process(value: Any) -> Any:
            if value is None:
                return None
            try:
                value = self._converted(value)
                return write(value) if write else value
            except Invalid as error:
                name = getattr(self.field, "name", "")
                raise bad_request([Problem("body", name, str(error))]) from None

        return process

    def result_processor(self, dialect: Any, coltype: Any) -> Convert:
        read, empty = value_codec(self.field, dialect.name == "sqlite").read, self.field.empty
        if read is None:
            return lambda stored: empty() if stored is None else stored
        return lambda stored: empty() if stored is None else read(stored)


def _hstore_value(values: dict[str, Any]) -> dict[str, Any]:
    if not all(value is None or isinstance(value, str) for value in values.values()):
        raise Invalid("is an HSTORE column, whose values must be strings")
    return values
