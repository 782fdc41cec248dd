"""From a field to a column."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.types import TypeDecorator, TypeEngine

from nefertari.errors import Problem, bad_request
from nefertari.fields import Field, ForeignKeyField, IdField, Invalid, Kind, TextField
from nefertari_sqla._codecs import Convert, value_codec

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
_DRIVER_KINDS = frozenset({Kind.TEXT, Kind.INTEGER, Kind.FLOAT, Kind.BOOLEAN})
_SIMPLE_TYPES: dict[Kind, Any] = {
    Kind.FLOAT: sa.Float,
    Kind.BOOLEAN: sa.Boolean,
    Kind.DATE: sa.Date,
    Kind.BINARY: sa.LargeBinary,
    Kind.PICKLE: sa.LargeBinary,
    Kind.DICT: sa.JSON,
}


def make_column(name: str, field: Field) -> sa.Column[Any]:
    """The column of a declared field. A foreign key gets its type once its target is known."""
    options = {key: field.options[key] for key in _COLUMN_OPTIONS if key in field.options}
    is_reference = isinstance(field, ForeignKeyField)
    if field.primary_key:
        options.pop("unique", None)
    elif is_reference and not field.unique:
        options.setdefault("index", True)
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
    """Whether the database counts this key up."""
    if isinstance(field, ForeignKeyField) or field.options.get("server_default") is not None:
        return False
    return field.is_generated


def column_type(field: Field) -> TypeEngine[Any]:
    if field.kind in _DRIVER_KINDS and not field.many:
        return plain_type(field).evaluates_none() if _keeps_null(field) else plain_type(field)
    return CodecType(field)


def _keeps_null(field: Field) -> bool:
    """The ORM would take an explicit null for no value, and insert the default."""
    return field.has_default and not field.primary_key


def plain_type(field: Field) -> TypeEngine[Any]:
    """The type as a table declares it, in SQLAlchemy's own terms."""
    if field.many:
        item = sa.Text() if field.kind is Kind.TEXT else _scalar_type(field.scalar)
        return postgresql.ARRAY(item).with_variant(sa.Text(), "sqlite")
    if field.kind is Kind.TEXT:
        return _text_type(field)
    if field.kind is Kind.INTEGER and (field.primary_key or isinstance(field, IdField)):
        # SQLite numbers only a key that is declared as exactly INTEGER.
        return _scalar_type(field.scalar).with_variant(sa.Integer(), "sqlite")
    return _scalar_type(field.scalar)


def _text_type(field: Field) -> TypeEngine[Any]:
    def make(collation: str | None) -> TypeEngine[Any]:
        if isinstance(field, TextField):
            return sa.Text(collation=collation)
        return sa.String(field.options.get("max_length"), collation=collation)

    collation = field.options.get("collation")
    if collation is None and (field.primary_key or field.options.get("index")):
        # Sorts are by code point, and only an index in that order can serve them.
        return make(None).with_variant(make("C"), "postgresql")
    return make(collation)


def _scalar_type(scalar: Any) -> TypeEngine[Any]:
    kind, options = scalar.kind, scalar.options
    if kind is Kind.INTEGER:
        return {16: sa.SmallInteger, 32: sa.Integer, 64: sa.BigInteger}[scalar.bits]()
    if kind is Kind.DECIMAL:
        precision, scale = options.get("precision"), options.get("scale")
        return sa.Numeric(precision, scale) if precision and scale is not None else sa.Numeric()
    if kind in (Kind.DATETIME, Kind.TIME):
        temporal = sa.DateTime if kind is Kind.DATETIME else sa.Time
        return temporal(timezone=bool(options.get("timezone")))
    if kind is Kind.INTERVAL:
        return sa.Interval(native=options.get("native") is not False)
    return _SIMPLE_TYPES[kind]()


class CodecType(TypeDecorator[Any]):
    """A column whose values go through the field's codec, in place of SQLAlchemy's conversions."""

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
