"""Migration operations on SQLite, most of which rebuild the table."""

from collections import Counter
from contextlib import suppress
from typing import Any

import sqlalchemy as sa
from alembic.ddl.sqlite import SQLiteImpl

from nefertari_sqla._migrations._checks import CheckedOperations, MigrationRefused, dangling_keys
from nefertari_sqla._migrations._conversion import Conversion
from nefertari_sqla._migrations._rebuild import TableRebuild
from nefertari_sqla._migrations._reindexing import ReindexTracker


class _RebuildingOperations(SQLiteImpl):
    """Applies each operation by itself, without batch mode, so one script suits PostgreSQL too."""

    connection: sa.Connection
    reindexing: ReindexTracker

    def requires_recreate_in_batch(self, batch_op: Any) -> bool:
        return False  # Alembic's own rebuild loses triggers, collations and AUTOINCREMENT

    def _run(self, rebuild: TableRebuild) -> None:
        with self.reindexing.watching(False):
            rebuild.run()

    def add_column(self, table_name: str, column: sa.Column[Any], **options: Any) -> None:
        if column.nullable and column.server_default is None:
            super().add_column(table_name, column, **options)
            return
        rebuild = TableRebuild(self.connection, table_name)
        default = getattr(column.server_default, "arg", None)
        rebuild.table.append_column(
            sa.Column(column.name, column.type, nullable=column.nullable, server_default=default)
        )
        self._run(rebuild)

    def drop_column(self, table_name: str, column: sa.Column[Any], **options: Any) -> None:
        self._run(TableRebuild(self.connection, table_name, without=column.name))

    def alter_column(self, table_name: str, column_name: str, **options: Any) -> None:
        type_, nullable = options.get("type_"), options.get("nullable")
        default = options.get("server_default", False)
        if type_ is not None or nullable is not None or default is not False:
            rebuild = TableRebuild(self.connection, table_name)
            column = rebuild.column(column_name)
            if type_ is not None:
                rebuild.retype(column, sa.types.to_instance(type_), options.get("convert"))
            if nullable is not None:
                column.nullable = nullable
            if default is not False:
                is_bare = default is not None and not isinstance(default, sa.DefaultClause)
                column.server_default = sa.DefaultClause(default) if is_bare else default
            self._run(rebuild)
        if options.get("name"):
            super().alter_column(table_name, column_name, name=options["name"])

    def add_constraint(self, const: Any, **options: Any) -> None:
        rebuild = TableRebuild(self.connection, const.table.name)
        rebuild.add(const)
        self._run(rebuild)

    def drop_constraint(self, const: Any, **options: Any) -> None:
        rebuild = TableRebuild(self.connection, const.table.name)
        if not rebuild.remove(const.name):
            raise MigrationRefused(f"table {const.table.name} has no constraint {const.name}")
        self._run(rebuild)


class SQLiteOperations(CheckedOperations, _RebuildingOperations):
    def begin(self) -> None:
        # With foreign keys on, dropping a table's old form would cascade to other tables.
        self.connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
        self.connection.exec_driver_sql("BEGIN IMMEDIATE")
        self._dangling_before = self._dangling()  # 0.7 did not turn foreign keys on

    def finish(self) -> None:
        if (after := self._dangling()).total() > self._dangling_before.total():
            table, parent = next(iter(after - self._dangling_before))
            raise dangling_keys(table, parent)

    def _dangling(self) -> Counter[tuple[str, str]]:
        found: Counter[tuple[str, str]] = Counter()
        sql = "SELECT parent FROM pragma_foreign_key_check(?)"
        for table in sa.inspect(self.connection).get_table_names():
            with suppress(sa.exc.OperationalError):  # SQLite cannot check every key that it takes
                parents = self.connection.exec_driver_sql(sql, (table,)).scalars()
                found.update((table, parent) for parent in parents)
        return found

    def conversion_options(self, values: Any, type_: Any, conversion: Conversion) -> dict[str, Any]:
        return {"convert": conversion.stored_form}
