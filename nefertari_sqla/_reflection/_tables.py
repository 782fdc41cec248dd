"""An existing database's tables, described alike for SQLite and PostgreSQL."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nefertari_sqla._names import quote

#: The most values of a column that are looked at, and the most characters of them.
SAMPLE_SIZE = 5000
_SAMPLE_LENGTH = 2_000_000


@dataclass(eq=False)
class Column:
    name: str
    #: One of the `type` values in `_fields`, or else the database's own name. Empty if it has none.
    type: str
    #: A length, or a precision and a scale.
    sizes: tuple[int, ...] = ()
    is_array: bool = False
    #: An enum's values.
    labels: list[str] = field(default_factory=list)
    not_null: bool = False
    #: The SQL of its default.
    default: str | None = None
    is_computed: bool = False
    #: Whether the database numbers it.
    is_counter: bool = False
    comment: str | None = None
    #: Why it cannot be served.
    obstacle: str | None = None

    @property
    def is_generated(self) -> bool:
        return self.default is not None or self.is_computed or self.is_counter


class ForeignKey(NamedTuple):
    columns: list[str]
    #: None if there is no such table.
    target: "Table | None"
    target_columns: list[str]
    #: CASCADE, NULLIFY or RESTRICT.
    on_delete: str


@dataclass(eq=False)
class Table:
    name: str
    #: None for the connection's own.
    schema: str | None = None
    comment: str | None = None
    #: Why it cannot be served.
    obstacle: str | None = None
    has_rowid: bool = False
    columns: dict[str, Column] = field(default_factory=dict)
    key: list[str] = field(default_factory=list)
    #: The columns of each unique index on all rows, the key's included.
    uniques: list[list[str]] = field(default_factory=list)
    #: The first column of each index.
    indexed: set[str] = field(default_factory=set)
    foreign_keys: list[ForeignKey] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.schema}.{self.name}" if self.schema else self.name

    @property
    def sql(self) -> str:
        return ".".join(quote(name) for name in (self.schema, self.name) if name is not None)

    def is_unique(self, *names: str) -> bool:
        return any({*names} == {*columns} for columns in self.uniques)


class Inspector(ABC):
    """A read-only connection that describes a database, and looks at its values."""

    sqlite: bool
    #: The database, for a message.
    label: str
    #: A better URL than the given one, if there is one.
    url: str | None = None
    #: What the user should know about this connection.
    caution: str | None = None
    driver_error: type[Exception]
    _connection: Any = None

    @abstractmethod
    def connect(self) -> None: ...

    @abstractmethod
    def tables(self) -> list[Table]:
        """Every table and view, other than the database's own and Nefertari's."""

    @abstractmethod
    def sample(self, table: Table, column: Column) -> list[Any]:
        """Some of a column's values that are not null."""

    def has_broken_keys(self, tables: list[Table]) -> bool:
        return False

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()

    def rows(self, sql: str, *params: Any) -> Any:
        cursor = self._connection.cursor()
        cursor.execute(sql, *[params] * bool(params))
        return cursor

    def has_null(self, table: Table, column: str) -> bool:
        return self._finds(table, f"WHERE {quote(column)} IS NULL")

    def has_rows(self, table: Table, more_than: int) -> bool:
        return self._finds(table, "", more_than)

    def repeats(self, table: Table, column: str, more_than: int) -> bool:
        """Whether some value is in more rows than that."""
        groups = f"WHERE {quote(column)} IS NOT NULL GROUP BY {quote(column)}"
        return self.has_rows(table, more_than) and self._finds(
            table, f"{groups} HAVING count(*) > {more_than}"
        )

    def _finds(self, table: Table, clauses: str, offset: int = 0) -> bool:
        sql = f"SELECT 1 FROM {table.sql} {clauses} LIMIT 1 OFFSET {offset}"
        return self.rows(sql).fetchone() is not None


def bounded(rows: Iterable[Any]) -> list[Any]:
    """The first column of as many rows as a sample has room for."""
    values, length = [], 0
    for (value,) in rows:
        values.append(value)
        if (length := length + len(str(value))) > _SAMPLE_LENGTH:
            break
    return values
