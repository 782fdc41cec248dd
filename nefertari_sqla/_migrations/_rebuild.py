"""Rebuilds a SQLite table, keeping everything about it except the change."""

import re
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa
from sqlalchemy.types import UserDefinedType

from nefertari_sqla._differences import StoredTable

_OLD = "_nefertari_old"
_KEY_OPTIONS = ("name", "ondelete", "onupdate", "deferrable", "initially", "match")


class _Declared(UserDefinedType[Any]):
    """A column type, spelled as in the table's stored definition."""

    cache_ok = True

    def __init__(self, words: str) -> None:
        self.words = words

    def get_col_spec(self, **options: Any) -> str:
        return self.words


class TableRebuild:
    """A new definition of a stored table: edit `table`, then `run`. Foreign keys must be off."""

    def __init__(self, connection: sa.Connection, name: str, without: str | None = None) -> None:
        self._connection = connection
        self._quote = connection.dialect.identifier_preparer.quote_identifier
        self._stored = stored = StoredTable(connection, name)
        self._without = without
        parts = self._rows(
            "SELECT type, sql FROM sqlite_master WHERE tbl_name = ? COLLATE NOCASE AND sql > ''",
            name,
        )
        definition = next(sql for kind, sql in parts if kind == "table")
        ending = definition.rpartition(")")[2].upper()
        #: Indexes and triggers, which go with the old table.
        self._dependent_objects = [
            sql
            for kind, sql in parts
            if kind == "trigger"
            or (kind == "index" and not self._uses_dropped_column(sql.partition("(")[2]))
        ]
        self.table = sa.Table(
            name,
            sa.MetaData(),
            *self._columns(definition),
            sa.PrimaryKeyConstraint(*(stored.columns[key]["name"] for key in stored.key)),
            sqlite_autoincrement=bool(re.search(r"\bAUTOINCREMENT\b", definition, re.IGNORECASE)),
            sqlite_with_rowid="ROWID" not in ending,
        )
        #: The SQL that gives each column its values.
        self._sources = {c.name: self._quote(c.name) for c in self.table.c if c.computed is None}
        self._copy_constraints()

    def _rows(self, sql: str, *params: Any) -> list[Any]:
        result = self._connection.exec_driver_sql(sql, params)
        return list(result) if result.returns_rows else []

    def _uses_dropped_column(self, sql: str) -> bool:
        """Whether it names the column that is dropped."""
        code = re.sub(r"'[^']*'", "", sql)
        name = re.escape(self._without or "")
        return bool(name and re.search(rf"(?<!\w){name}(?!\w)", code, re.IGNORECASE))

    def _columns(self, definition: str) -> list[sa.Column[Any]]:
        name, columns = self._stored.name, []
        has_collations = "COLLATE" in definition.upper()
        for column, declared in self._rows("SELECT name, type FROM pragma_table_xinfo(?)", name):
            if column.lower() == (self._without or "").lower():
                continue
            found = self._stored.column(column)
            if has_collations and (collation := self._collation(column)) != "BINARY":
                declared += f" COLLATE {self._quote(collation)}"
            # Only a key of SQLAlchemy's own integer type gets AUTOINCREMENT.
            type_ = sa.Integer() if declared.upper() == "INTEGER" else _Declared(declared)
            extras: list[Any] = [sa.Computed(**found["computed"])] if "computed" in found else []
            if found["default"] is not None:
                extras.append(sa.DefaultClause(sa.literal_column(f"({found['default']})")))
            columns.append(sa.Column(column, type_, *extras, nullable=found["nullable"]))
        return columns

    def _collation(self, column: str) -> str:
        """A column's collation, which SQLite reports only through an index on it."""
        target = f"{self._quote(self._stored.name)} ({self._quote(column)})"
        self._rows(f"CREATE INDEX {_OLD} ON {target} WHERE 0")
        ((collation,),) = self._rows("SELECT coll FROM pragma_index_xinfo(?) WHERE key", _OLD)
        self._rows(f"DROP INDEX {_OLD}")
        return str(collation)

    def _copy_constraints(self) -> None:
        stored, table = self._stored, self.table
        names = {tuple(rule["column_names"]): stored.name_of(rule) for rule in stored.uniques}
        # The pragmas know every constraint. SQLAlchemy misses some that are part of a column.
        for (index,) in self._rows(
            "SELECT name FROM pragma_index_list(?) WHERE origin = 'u'", table.name
        ):
            columns = tuple(
                c for (c,) in self._rows("SELECT name FROM pragma_index_info(?)", index)
            )
            if all(column in table.c for column in columns):
                table.append_constraint(sa.UniqueConstraint(*columns, name=names.get(columns)))
        sql = 'SELECT "from", "table", on_delete, on_update FROM pragma_foreign_key_list(?)'
        actions = {(row[0], row[1]): row[2:] for row in self._rows(sql, table.name)}
        for key in stored.references:
            own, target = key["constrained_columns"], key["referred_table"]
            if all(column in table.c for column in own):
                options = {**key.get("options", {}), "name": stored.name_of(key)}
                for option, action in zip(
                    ("ondelete", "onupdate"), actions[own[0], target], strict=True
                ):
                    options[option] = None if action == "NO ACTION" else action
                self._add_reference(own, target, key["referred_columns"], options)
        for check in sa.inspect(self._connection).get_check_constraints(table.name):
            if not self._uses_dropped_column(check["sqltext"]):
                rule: Any = sa.literal_column(check["sqltext"])
                table.append_constraint(sa.CheckConstraint(rule, name=check["name"]))

    def _add_reference(self, own: Any, target: str, referred: Any, options: dict[str, Any]) -> None:
        table = sa.Table(target, self.table.metadata, extend_existing=True)
        for name in referred:
            if name not in table.c:
                table.append_column(sa.Column(name, sa.Integer))
        columns = [table.c[name] for name in referred]
        self.table.append_constraint(sa.ForeignKeyConstraint(own, columns, **options))

    def column(self, name: str) -> sa.Column[Any]:
        return self.table.c[str(self._stored.column(name)["name"])]

    def retype(
        self, column: sa.Column[Any], type_: Any, convert: Callable[..., Any] | None
    ) -> None:
        column.type = type_
        if column.primary_key and not isinstance(type_, sa.Integer):
            self.table.dialect_options["sqlite"]["autoincrement"] = False
        if convert is not None:
            driver: Any = self._connection.connection.dbapi_connection
            driver.create_function("nefertari_convert", 1, convert)
            self._sources[column.name] = f"nefertari_convert({self._quote(column.name)})"

    def add(self, constraint: Any) -> None:
        names = [column.name for column in constraint.columns]
        if isinstance(constraint, sa.ForeignKeyConstraint):
            options = {option: getattr(constraint, option) for option in _KEY_OPTIONS}
            referred = [element.column.name for element in constraint.elements]
            self._add_reference(names, constraint.referred_table.name, referred, options)
        elif isinstance(constraint, sa.CheckConstraint):
            self.table.append_constraint(sa.CheckConstraint(constraint.sqltext, constraint.name))
        else:
            self.table.append_constraint(type(constraint)(*names, name=constraint.name))

    def remove(self, name: str) -> bool:
        """Take a constraint away, and tell whether there was one of that name."""
        named = {constraint for constraint in self.table.constraints if constraint.name == name}
        self.table.constraints -= named
        return bool(named)

    def run(self) -> None:
        name, table = self.table.name, self._quote(self.table.name)
        # Other tables, views and triggers must go on naming the table, not follow it.
        self._rows("PRAGMA legacy_alter_table = ON")
        self._rows(f"ALTER TABLE {table} RENAME TO {_OLD}")
        self._rows("PRAGMA legacy_alter_table = OFF")
        self._connection.execute(sa.schema.CreateTable(self.table))
        if self.table.dialect_options["sqlite"]["autoincrement"]:  # keys are never used again
            self._rows("UPDATE sqlite_sequence SET name = ? WHERE name = ?", name, _OLD)
        columns, values = (
            ", ".join(map(self._quote, self._sources)),
            ", ".join(self._sources.values()),
        )
        self._rows(f"INSERT INTO {table} ({columns}) SELECT {values} FROM {_OLD}")
        self._rows(f"DROP TABLE {_OLD}")
        for sql in self._dependent_objects:
            self._rows(sql)
