"""The columns of unmanaged models: those with `__managed__ = False`, on tables of other programs.

Such a column may have any type, and on SQLite any value. It is read through an expression that
gives the engine's own form, so that filters and sorts agree with what is shown.
"""

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement
from sqlalchemy.types import TypeEngine

from nefertari.errors import Problem, bad_request
from nefertari.fields import Field, ForeignKeyField, Invalid, Kind
from nefertari_sqla._columns import CodecType, make_column
from nefertari_sqla._kinds import KINDS, Convert, SQLCodec, dump_json, value_codec
from nefertari_sqla._stored_values import array_literal, formatter, parser, read_json

log = logging.getLogger("nefertari")

_AS_IT_IS = "{0}"
#: Text goes as bytes, since the driver fails on an argument that is not valid UTF-8.
_SQLITE_CALL = (
    "CASE WHEN typeof({{0}}) IN ({kept}) THEN {{0}} ELSE nefertari_read({number}, "
    "CASE typeof({{0}}) WHEN 'text' THEN CAST({{0}} AS BLOB) ELSE {{0}} END) END"
)
_IF_FINITE = "CASE WHEN CAST({{0}} AS text) NOT IN ('NaN', 'Infinity', '-Infinity') THEN {} END"
_IF_IN_CALENDAR = "CASE WHEN {0} >= '0001-01-01' AND {0} < '10000-01-01' THEN {0} END"
_POSTGRES_SQL = {
    Kind.TEXT: "CAST({0} AS text)",
    # By way of text, so that a `real` compares as it reads.
    Kind.FLOAT: _IF_FINITE.format("CAST(CAST({0} AS text) AS float8)"),
    Kind.DECIMAL: _IF_FINITE.format("CAST({0} AS numeric)"),
    Kind.DATETIME: _IF_IN_CALENDAR,
    Kind.DATE: _IF_IN_CALENDAR,
    Kind.DICT: "CAST(to_json({0}) AS text)",
}
_POSTGRES_JSON_LIST = (
    "CASE json_typeof(to_json({0})) WHEN 'array' "
    "THEN ARRAY(SELECT json_array_elements_text(to_json({0}))) END"
)
_KEY_KINDS = (Kind.TEXT, Kind.INTEGER, Kind.UUID)

#: What `nefertari_read` calls, by number: each takes a stored value and the file's encoding.
_normalisers: list[Any] = []


class _Form(NamedTuple):
    """How one database's column is read and written."""

    #: The expression to select, compare and sort, in which `{0}` is the column.
    sql: str
    #: For the values of that expression.
    codec: SQLCodec
    #: From the field's value to what INSERT and UPDATE send.
    store: Convert | None


def unmanaged_column(name: str, field: Field) -> sa.Column[Any]:
    """The column of an unmanaged model's field, under a name that may be any text."""
    column = make_column(name, field)
    column.name, column.key = always_quoted(field.stored_name), name
    if not isinstance(field, ForeignKeyField):
        column.type = UnmanagedType(field)
    return column


def always_quoted(name: str) -> str:
    """A name that SQLAlchemy quotes, although it does not know every reserved word."""
    return sa.quoted_name(name, quote=True) if name == name.lower() else name


def set_up_sqlite(connection: Any) -> None:
    """Prepare a driver's connection for the expressions of unmanaged columns."""
    encoding = "UTF-8"
    if _normalisers:
        (encoding,) = connection.execute("PRAGMA encoding").fetchone()
        connection.text_factory = lambda raw: raw.decode(errors="replace")
    connection.create_function(
        "nefertari_read", 2, lambda n, stored: _normalisers[n](stored, encoding), deterministic=True
    )


class UnmanagedType(CodecType):
    """A column type that keeps to the form which the column has."""

    cache_ok = True

    def __init__(self, field: Field) -> None:
        super().__init__(field)
        vars(field).pop("sql_codecs", None)
        reader = _Reader(field)
        #: By whether the database is SQLite.
        self.forms = {True: _sqlite_form(field, reader), False: _postgres_form(field, reader)}
        vars(field)["sql_codecs"] = {sqlite: form.codec for sqlite, form in self.forms.items()}

    def load_dialect_impl(self, dialect: Any) -> TypeEngine[Any]:
        # SQLAlchemy casts the parameters of other types, and the column may have yet another.
        is_untyped = dialect.name != "sqlite" and (
            self.field.many or self.field.kind is not Kind.INTEGER
        )
        return sa.Text() if is_untyped else self.impl_instance

    def column_expression(self, column: Any) -> Any:
        is_plain = all(form.sql == _AS_IT_IS for form in self.forms.values())
        return column if is_plain else sa.type_coerce(_Selected(column), self)

    def bind_processor(self, dialect: Any) -> Convert:
        store = self.forms[dialect.name == "sqlite"].store

        def process(value: Any) -> Any:
            try:
                value = None if value is None else self._converted(value)
                return store(value) if store and value is not None else value
            except Invalid as error:
                raise bad_request([Problem("body", self.field.name, str(error))]) from None

        return process


class _Selected(FunctionElement[Any]):
    """An unmanaged column as the ORM selects it."""

    inherit_cache = True


@compiles(_Selected)
def _compile_selected(element: _Selected, compiler: Any, **options: Any) -> str:
    column: Any = next(iter(element.clauses))
    options.pop("add_to_result_map", None)
    name = compiler.process(column, **options)
    return read_expression(column.type, name, compiler.dialect.name == "sqlite")


def read_expression(type_: Any, column: str, sqlite: bool) -> str:
    """The SQL that reads a column of this type."""
    return type_.forms[sqlite].sql.format(column) if isinstance(type_, UnmanagedType) else column


class _Reader:
    """Reads a field's stored values. One that does not fit the field is null."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self._stored_as = field.options.get("stored_as")
        self._parse = parser(field if not field.many else field.scalar, self._stored_as)
        self._has_warned = False

    def __call__(self, stored: Any) -> Any:
        if self._field.many:
            items = stored if isinstance(stored, list) else self._attempt(read_json, stored)
            return [value for item in _flat(items) if (value := self._one(item)) is not None]
        value = self._one(stored)
        return self._field.empty() if value is None else value

    def any_json(self, stored: Any) -> Any:
        try:
            return self._field.to_json(read_json(stored), True)
        except (ValueError, RecursionError):
            return stored

    def _one(self, stored: Any) -> Any:
        return None if stored is None else self._attempt(self._parse, stored)

    def _attempt(self, parse: Convert, stored: Any) -> Any:
        try:
            return parse(stored)
        except (ValueError, ArithmeticError, RecursionError):
            if stored != "" and not self._has_warned:
                self._has_warned = True
                log.warning(
                    "%s.%s has stored values that a %s cannot hold, and which read as null",
                    *(self._field.schema.name, self._field.name, type(self._field).__name__),
                )
            return None


def _flat(items: Any) -> Iterator[Any]:
    for item in items if isinstance(items, list) else [items]:
        yield from _flat(item) if isinstance(item, list) else [item]


def _is_key(field: Field) -> bool:
    """Whether rows are looked up by it, so that the column's index has to serve."""
    return field.primary_key or (field.unique and not field.many and field.kind in _KEY_KINDS)


def _sqlite_form(field: Field, read: _Reader) -> _Form:
    stored_as, kind, own = field.options.get("stored_as"), field.kind, value_codec(field, True)
    store = (None if field.many else formatter(field, stored_as, True)) or own.write
    as_text = "CAST({0} AS TEXT) COLLATE BINARY"
    number = len(_normalisers)

    def normalise(stored: Any, encoding: str) -> Any:
        if isinstance(stored, bytes) and not (stored_as == "bytes" and len(stored) == 16):
            stored = stored.decode(encoding, errors="replace")
        value = read(stored)
        return own.write(value) if own.write and value is not None else value

    _normalisers.append(normalise)
    if _is_key(field):
        return _Form(_AS_IT_IS, SQLCodec(store, read), store)
    if kind is Kind.PICKLE and stored_as:
        return _Form(as_text, SQLCodec(store, read.any_json), store)
    if not field.many and kind is Kind.TEXT:
        return _Form(as_text, own, store)
    if not field.many and not KINDS[kind].fits_json:
        return _Form("CAST({0} AS BLOB)", own, store)
    if kind is Kind.INTERVAL:
        return _Form(_AS_IT_IS, own, store)
    kept = "'null', 'integer'" if kind is Kind.INTEGER and not field.many else "'null'"
    return _Form(_SQLITE_CALL.format(kept=kept, number=number), own, store)


def _postgres_form(field: Field, read: _Reader) -> _Form:
    stored_as, kind, own = field.options.get("stored_as"), field.kind, value_codec(field, False)
    if field.many:
        return _postgres_list_form(field, read)
    store = formatter(field, stored_as, False)
    if kind is Kind.PICKLE and stored_as:
        return _Form(_POSTGRES_SQL[Kind.DICT], SQLCodec(store, read.any_json), store)
    if kind is Kind.DICT:
        return _Form(_POSTGRES_SQL[kind], SQLCodec(own.write, read), store or own.write)
    if store is not None:
        return _Form(_AS_IT_IS, SQLCodec(store, read), store)
    sql = _POSTGRES_SQL.get(kind, _AS_IT_IS)
    if kind is Kind.TIME and field.options.get("timezone"):
        sql = "CAST({0} AT TIME ZONE 'UTC' AS time)"
    if stored_as == "inet":
        return _Form("abbrev({0})", own, None)  # a cast adds /32
    if _is_key(field) and stored_as == "char":
        return _Form(_AS_IT_IS, SQLCodec(None, lambda padded: padded.rstrip(" ")), None)
    if field.primary_key and not (stored_as or field.choices):
        sql = _AS_IT_IS
    return _Form(sql, own._replace(read=read) if kind is Kind.INTERVAL else own, own.write)


def _postgres_list_form(field: Field, read: _Reader) -> _Form:
    codec = value_codec(field, False)._replace(read=read)
    if field.options.get("stored_as") == "json":
        return _Form(_POSTGRES_JSON_LIST, codec, dump_json)

    def as_text(item: Any) -> str:
        if isinstance(item, bytes):
            return "\\x" + item.hex()
        return dump_json(item) if isinstance(item, dict) else str(field.scalar.to_json(item, True))

    item = KINDS[field.kind].column_type(field.scalar)
    name = "text" if field.facts.is_text else item.compile(postgresql.dialect())  # type: ignore[no-untyped-call]
    sql = f"CAST({{0}} AS {name}[])"
    if field.facts.has_date:  # the driver fails on some, such as those before the year 1
        sql = f"ARRAY(SELECT {_IF_IN_CALENDAR.format('_day')} FROM unnest({sql}) AS _day)"
    return _Form(sql, codec, lambda items: array_literal([*map(as_text, items)]))
