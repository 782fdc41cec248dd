"""What Alembic's operations check before they change a table, on either database.

Start-up makes missing tables from the models of its day, so a script may find its work done. Such
an operation is skipped.
"""

from abc import abstractmethod
from typing import Any

import sqlalchemy as sa
from alembic.ddl.impl import DefaultImpl

from nefertari.backend._conversion import reads_alike, type_name
from nefertari.fields import Invalid, Kind
from nefertari_sqla._differences import StoredTable
from nefertari_sqla._manifest import Manifest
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
        self.allow_data_loss = allow_data_loss
        self.manifest = Manifest(connection)
        #: The (table, column) pairs whose links have been copied. None stands for a whole table.
        self.copied: set[tuple[str, str | None]] = set()
        #: Refused type changes, which are reported together once the script has run.
        self.refusals: list[str] = []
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
    def conversion_options(self, values: Any, type_: Any, conversion: Conversion) -> dict[str, Any]:
        """The keywords with which `alter_column` converts what the query `values` selects."""

    def stored(self, table: str, schema: Any = None) -> StoredTable | None:
        types = self.manifest.types.get(table)
        exists = has_table(self.connection, table, schema)
        return StoredTable(self.connection, table, schema, types) if exists else None

    def count(self, table: str, schema: Any, where: Any = sa.true()) -> int:  # noqa: B008
        rows = sa.table(table, schema=schema)
        return (
            self.connection.scalar(sa.select(sa.func.count()).select_from(rows).where(where)) or 0
        )

    def lock(self, table: str, schema: Any) -> None:
        """Lock the table, so that no value arrives between a check and its change."""
        if self.dialect.name != "sqlite":
            name = self.dialect.identifier_preparer.format_table(sa.table(table, schema=schema))
            self.connection.exec_driver_sql(f"LOCK TABLE {name}")

    def _check_data_loss(self, count: int, what: str) -> None:
        if count and not self.allow_data_loss:
            raise MigrationRefused(
                f"{what} would lose data in {counted_rows(count)}. "
                "To accept that, add --allow-data-loss"
            )

    def _was_copied(self, table: str, column: str | None) -> bool:
        was_copied = (table, column) in self.copied
        self.copied.discard((table, column))
        return was_copied

    def _record_type(self, table: str, column: str, type_: Any) -> None:
        types = self.manifest.types.setdefault(table, {})
        types.pop(column, None)
        if field := field_for(type_):
            types[column] = type_name(field)

    def create_table(self, table: sa.Table, **options: Any) -> None:
        if self.stored(table.name, table.schema) is None:
            super().create_table(table, **options)

    def drop_table(self, table: sa.Table, **options: Any) -> None:
        if self.stored(table.name, table.schema) is not None:
            self.lock(table.name, table.schema)
            if not self._was_copied(table.name, None):
                count = self.count(table.name, table.schema)
                self._check_data_loss(count, f"dropping {table.name}")
            self.manifest.types.pop(table.name, None)
            super().drop_table(table, **options)

    def rename_table(self, old_table_name: str, new_table_name: Any, schema: Any = None) -> None:
        if self.stored(old_table_name, schema) is None and self.stored(new_table_name, schema):
            return
        if new_table_name in self.new_tables and not self.count(new_table_name, schema):
            name = self.dialect.identifier_preparer.format_table(
                sa.table(new_table_name, schema=schema)
            )
            cascade = "" if self.dialect.name == "sqlite" else " CASCADE"
            self.connection.exec_driver_sql(f"DROP TABLE {name}{cascade}")
        self.manifest.types[new_table_name] = self.manifest.types.pop(old_table_name, {})
        super().rename_table(old_table_name, new_table_name, schema)

    def add_column(self, table_name: str, column: sa.Column[Any], **options: Any) -> None:
        stored = self.stored(table_name, options.get("schema"))
        is_missing = stored is not None and stored.column(column.name) is None
        self.added[table_name, column.name] = is_missing
        if is_missing:
            super().add_column(table_name, column, **options)
            # The scripts of 1.0 do not tell pickles from bytes, nor give a scale by itself.
            limits = limits_of(column.type)
            is_clear = limits and limits.kind not in (Kind.BINARY, Kind.DECIMAL)
            self._record_type(table_name, column.name, column.type if is_clear else None)

    def drop_column(self, table_name: str, column: sa.Column[Any], **options: Any) -> None:
        schema = options.get("schema")
        stored = self.stored(table_name, schema)
        if stored is not None and stored.column(column.name) is not None:
            self.lock(table_name, schema)
            count = self.count(table_name, schema, sa.column(column.name).is_not(None))
            if not self._was_copied(table_name, column.name):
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
        self.lock(table_name, schema)
        if options.get("nullable") is False and (
            count := self.count(table_name, schema, sa.column(column_name).is_(None))
        ):
            raise MigrationRefused(
                f"{table_name}.{column_name} is required, and has no value in "
                f"{counted_rows(count)}. "
                "Give the field a default, or fill the column in a script (--draft)"
            )
        type_ = options.get("type_") and sa.types.to_instance(options["type_"])
        if options.get("postgresql_using") and self.dialect.name == "postgresql":
            self.reindexing.touch(table_name)
        elif type_ is not None:
            try:
                options.update(self._check_type(stored, schema, column_name, type_))
            except MigrationRefused as refusal:
                self.refusals.append(str(refusal))
                return
        super().alter_column(table_name, column_name, **options)
        types = self.manifest.types.setdefault(table_name, {})
        if type_ is not None:
            self._record_type(table_name, column_name, type_)
        if options.get("name") and column_name in types:
            types[options["name"]] = types.pop(column_name)

    def _check_type(
        self, stored: StoredTable, schema: Any, name: str, type_: Any
    ) -> dict[str, Any]:
        table, found = stored.name, stored.column(name)
        label = f"{table}.{name}"
        column: Any = sa.column(found["name"])
        old, new = limits_of(found["type"]), limits_of(type_)
        source = stored.recorded_field(name) or field_for(found["type"])
        target = field_for(type_)
        if not (old and new and source and target):
            count = self.count(table, schema, column.is_not(None))
            self._check_data_loss(count, f"changing the type of {label}, which cannot be checked,")
            return {}
        is_alike = reads_alike(type_name(source), type_name(target))
        if is_alike and new.holds(old) and getattr(type_, "native", True):
            return {}
        conversion = Conversion(source, target, self.dialect.name == "sqlite")
        values = sa.select(column).select_from(sa.table(table, schema=schema))
        values = values.where(column.is_not(None)).execution_options(yield_per=1000)
        try:
            with self.connection.execute(values) as result:
                count = 0
                for (value,) in result:
                    count += conversion.loses(value)
                    if not found["nullable"] and conversion.value(value) is None:
                        raise Invalid("it is empty, and the field is required")
        except Invalid as error:
            raise MigrationRefused(
                f"{label} has a value that the new type cannot take ({error}). "
                "Correct the rows, or add a new field and fill it in a script (--draft)"
            ) from None
        self._check_data_loss(count, f"changing the type of {label}")
        if count:
            self.reindexing.touch(table)
        return self.conversion_options(values, type_, conversion)

    def _check_unique(self, rule: Any) -> None:
        names = [column.name for column in rule.columns]
        table = sa.table(rule.table.name, *map(sa.column, names), schema=rule.table.schema)
        filled = sa.select(*table.c).where(*(column.is_not(None) for column in table.c))
        repeated = filled.group_by(*table.c).having(sa.func.count() > 1).limit(1)
        if row := self.connection.execute(repeated).first():
            raise MigrationRefused(
                f"{table.name}.{', '.join(names)} is unique, and several rows have "
                f"{', '.join(map(str, row)):.60}. Change or delete the duplicates"
            )

    def create_index(self, index: Any, **options: Any) -> None:
        stored = self.stored(index.table.name, index.table.schema)
        name = self.dialect.identifier_preparer.format_index(index).strip('"')
        if stored is not None and all(found["name"] != name for found in stored.indexes):
            if index.unique and not index.dialect_kwargs and index.columns:
                self._check_unique(index)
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
        if isinstance(const, sa.UniqueConstraint):
            self._check_unique(const)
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


def counted_rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def dangling_keys(table: str, target: str) -> MigrationRefused:
    return MigrationRefused(
        f"rows of {table} would refer to rows of {target} that do not exist. "
        "Correct those keys, or set them to null"
    )
