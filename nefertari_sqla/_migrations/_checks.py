"""What Alembic's operations check before they change a table, on either database.

Start-up makes missing tables from the models of its day, so a script may find its work done. Such
an operation is skipped.
"""

from abc import abstractmethod
from typing import Any

import sqlalchemy as sa
from alembic.ddl.impl import DefaultImpl

from nefertari.fields import Invalid
from nefertari_sqla._differences import StoredTable
from nefertari_sqla._migrations._conversion import Conversion, field_for
from nefertari_sqla._migrations._reindexing import ReindexTracker
from nefertari_sqla._names import has_table
from nefertari_sqla._type_limits import limits_of


class MigrationRefused(Exception):
    """An operation that the rows do not allow. The text says what to do."""


class CheckedOperations(DefaultImpl):
    """Alembic's operations with safety checks. Mix it in before the dialect's implementation."""

    connection: sa.Connection

    def __init__(
        self, connection: sa.Connection, reindexing: ReindexTracker, allow_data_loss: bool
    ) -> None:
        super().__init__(connection.dialect, connection, False, True, None, {})
        self.reindexing = reindexing
        self._allow_data_loss = allow_data_loss
        #: The tables that this run has made from the models.
        self.new_tables: set[str] = set()
        #: For each (table, column) that a script adds, whether it was missing.
        self.added: dict[tuple[str, str], bool] = {}

    @abstractmethod
    def begin(self) -> None:
        """Start the transaction."""

    @abstractmethod
    def finish(self) -> None:
        """Make the checks that had to wait for the last operation."""

    @abstractmethod
    def conversion_options(self, column: str, type_: Any, conversion: Conversion) -> dict[str, Any]:
        """The keywords with which `alter_column` converts the values."""

    def stored(self, table: str, schema: Any = None) -> StoredTable | None:
        exists = has_table(self.connection, table, schema)
        return StoredTable(self.connection, table, schema) if exists else None

    def _count(self, table: str, schema: Any, where: Any = sa.true()) -> int:  # noqa: B008
        rows = sa.table(table, schema=schema)
        return (
            self.connection.scalar(sa.select(sa.func.count()).select_from(rows).where(where)) or 0
        )

    def _lock(self, table: str, schema: Any) -> None:
        """Lock the table, so that no value arrives between a check and its change."""
        if self.dialect.name != "sqlite":
            name = self.dialect.identifier_preparer.format_table(sa.table(table, schema=schema))
            self.connection.exec_driver_sql(f"LOCK TABLE {name}")

    def _check_data_loss(self, count: int, what: str) -> None:
        if count and not self._allow_data_loss:
            raise MigrationRefused(
                f"{what} would lose data in {_rows(count)}. To accept that, add --allow-data-loss"
            )

    def create_table(self, table: sa.Table, **options: Any) -> None:
        if self.stored(table.name, table.schema) is None:
            super().create_table(table, **options)

    def drop_table(self, table: sa.Table, **options: Any) -> None:
        if self.stored(table.name, table.schema) is not None:
            self._lock(table.name, table.schema)
            self._check_data_loss(self._count(table.name, table.schema), f"dropping {table.name}")
            super().drop_table(table, **options)

    def rename_table(self, old_table_name: str, new_table_name: Any, schema: Any = None) -> None:
        if self.stored(old_table_name, schema) is None and self.stored(new_table_name, schema):
            return
        if new_table_name in self.new_tables and not self._count(new_table_name, schema):
            name = self.dialect.identifier_preparer.format_table(
                sa.table(new_table_name, schema=schema)
            )
            cascade = "" if self.dialect.name == "sqlite" else " CASCADE"
            self.connection.exec_driver_sql(f"DROP TABLE {name}{cascade}")
        super().rename_table(old_table_name, new_table_name, schema)

    def add_column(self, table_name: str, column: sa.Column[Any], **options: Any) -> None:
        stored = self.stored(table_name, options.get("schema"))
        is_missing = stored is not None and stored.column(column.name) is None
        self.added[table_name, column.name] = is_missing
        if is_missing:
            super().add_column(table_name, column, **options)

    def drop_column(self, table_name: str, column: sa.Column[Any], **options: Any) -> None:
        schema = options.get("schema")
        stored = self.stored(table_name, schema)
        if stored is not None and stored.column(column.name) is not None:
            self._lock(table_name, schema)
            count = self._count(table_name, schema, sa.column(column.name).is_not(None))
            self._check_data_loss(count, f"dropping {table_name}.{column.name}")
            super().drop_column(table_name, column, **options)

    def alter_column(self, table_name: str, column_name: str, **options: Any) -> None:
        schema = options.get("schema")
        stored = self.stored(table_name, schema)
        if stored is None:
            return
        found = stored.column(column_name)
        if found is None:
            if table_name in self.new_tables or stored.column(options.get("name") or ""):
                return
            raise MigrationRefused(f"table {table_name} has no column {column_name}")
        self._lock(table_name, schema)
        if options.get("nullable") is False and (
            count := self._count(table_name, schema, sa.column(column_name).is_(None))
        ):
            raise MigrationRefused(
                f"{table_name}.{column_name} is required, and has no value in {_rows(count)}. "
                "Give the field a default, or fill the column in a script (--draft)"
            )
        if options.get("postgresql_using") and self.dialect.name == "postgresql":
            self.reindexing.touch(table_name)
        elif options.get("type_") is not None:
            type_ = sa.types.to_instance(options["type_"])
            options.update(self._check_type(table_name, schema, found, type_))
        super().alter_column(table_name, column_name, **options)

    def _check_type(self, table: str, schema: Any, found: Any, type_: Any) -> dict[str, Any]:
        label = f"{table}.{found['name']}"
        column: Any = sa.column(found["name"])
        old, new = limits_of(found["type"]), limits_of(type_)
        source, target = field_for(found["type"]), field_for(type_)
        if not (old and new and source and target):
            count = self._count(table, schema, column.is_not(None))
            self._check_data_loss(count, f"changing the type of {label}, which cannot be checked,")
            return {}
        if new.holds(old):
            return {}
        conversion = Conversion(source, target, self.dialect.name == "sqlite")
        values = sa.select(column).select_from(sa.table(table, schema=schema))
        values = values.where(column.is_not(None)).execution_options(yield_per=1000)
        try:
            with self.connection.execute(values) as result:
                count = sum(conversion.loses(value) for (value,) in result)
        except Invalid as error:
            raise MigrationRefused(
                f"{label} has a value that the new type cannot take ({error}). "
                "Correct the rows, or convert them in a script (--draft)"
            ) from None
        self._check_data_loss(count, f"changing the type of {label}")
        if count:
            self.reindexing.touch(table)
        return self.conversion_options(found["name"], type_, conversion)

    def create_index(self, index: Any, **options: Any) -> None:
        stored = self.stored(index.table.name, index.table.schema)
        if stored is not None and all(found["name"] != index.name for found in stored.indexes):
            super().create_index(index, **options)

    def drop_index(self, index: Any, **options: Any) -> None:
        super().drop_index(index, **{**options, "if_exists": True})

    def add_constraint(self, const: Any, **options: Any) -> None:
        stored = self.stored(const.table.name, const.table.schema)
        names = [column.name for column in const.columns]
        if stored is None:
            return
        if isinstance(const, sa.UniqueConstraint) and stored.has_index(names, unique=True):
            return
        is_reference = isinstance(const, sa.ForeignKeyConstraint)
        if not (is_reference and stored.reference(names, const.referred_table.name)):
            super().add_constraint(const, **options)

    def drop_constraint(self, const: Any, **options: Any) -> None:
        stored = self.stored(const.table.name, const.table.schema)
        if stored is None:
            return
        is_ours = isinstance(const, sa.UniqueConstraint | sa.ForeignKeyConstraint)
        if not is_ours or const.name in map(stored.name_of, [*stored.uniques, *stored.references]):
            super().drop_constraint(const, **options)


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
