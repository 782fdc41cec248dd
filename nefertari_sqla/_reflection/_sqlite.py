"""Describes a SQLite file."""

import re
import sqlite3
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from nefertari_sqla._names import quote
from nefertari_sqla._reflection._tables import (
    SAMPLE_SIZE,
    Column,
    ForeignKey,
    Inspector,
    Table,
    bounded,
)

#: A declared type is any text. The first pattern that it has decides.
_TYPES = {
    "boolean": r"bool|^bit\b|^tinyint\(1\)",
    "datetime": r"datetime|timestamp",
    "date": r"^date\b",
    "time": r"^time\b",
    "json": r"json",
    "uuid": r"uuid|guid|uniqueidentifier",
    "bigint": r"int|serial|year",
    "text": r"char|clob|text|string",
    "binary": r"blob|binary|bytea|image",
    "float": r"real|floa|doub",
    "decimal": r"numeric|decimal|money",
}
#: What the modules of virtual tables add to the name for tables of their own.
_SHADOW = (
    r"_(data|idx|content|docsize|config|segments|segdir|stat|node|parent|rowid|info|rowids"
    r"|\w*chunks\d*)"
)
_ON_DELETE = {"CASCADE": "CASCADE", "SET NULL": "NULLIFY"}
_CLASSES = {int: "integer", float: "real", str: "text", bytes: "blob"}


class SQLiteInspector(Inspector):
    sqlite = True
    driver_error = sqlite3.Error

    def __init__(self, url: sa.URL) -> None:
        name = url.database or ""
        name = name.removeprefix("file:") if "uri" in url.query else name
        self._file = Path(name).expanduser().absolute()
        self.label = str(self._file)
        self.url = sa.URL.create("sqlite", database=self.label).render_as_string()

    def connect(self) -> None:
        if not self._file.is_file():
            raise FileNotFoundError(
                "there is no such file. A relative path follows sqlite:///, and an absolute one "
                "has a fourth slash"
            )
        self._connection = sqlite3.connect(f"{self._file.as_uri()}?mode=ro", uri=True)
        self._connection.text_factory = lambda raw: raw.decode(errors="replace")

    def tables(self) -> list[Table]:
        found = self.rows(
            "SELECT name, type, rootpage FROM sqlite_master WHERE type IN ('table', 'view') "
            "AND name NOT GLOB 'sqlite_*' AND name NOT GLOB 'nefertari_*' ORDER BY name"
        ).fetchall()
        virtual = [name for name, kind, page in found if kind == "table" and not page]
        tables = {}
        for name, kind, _ in found:
            table = tables[name.lower()] = Table(name)
            if kind == "view":
                table.obstacle = "a view has no key, and no triggers to tell search of changes"
            elif name in virtual:
                table.obstacle = "a virtual table has no triggers to tell search of changes"
            elif owners := [v for v in virtual if re.fullmatch(re.escape(v) + _SHADOW, name)]:
                table.obstacle = f"it is part of the virtual table {owners[0]}"
            else:
                self._describe(table)
        for table in tables.values():
            if not table.obstacle:
                self._add_foreign_keys(table, tables)
        return list(tables.values())

    def _describe(self, table: Table) -> None:
        sql = 'SELECT name, type, "notnull", dflt_value, pk, hidden FROM pragma_table_xinfo(?)'
        places = {}
        for name, declared, not_null, default, place, hidden in self.rows(sql, table.name):
            kinds = (kind for kind, sign in _TYPES.items() if re.search(sign, declared.lower()))
            column = table.columns[name] = Column(
                name,
                next(kinds, ""),
                tuple(map(int, re.findall(r"[(,]\s*([0-9]+)", declared))),
                not_null=bool(not_null),
                default=None if str(default).upper() in ("NONE", "NULL") else default,
                is_computed=hidden > 1,
            )
            if error := self._error_of(f"SELECT {quote(name)} FROM {table.sql} LIMIT 1"):
                column.obstacle = f"it cannot be read ({error})"
            if place:
                places[place] = name
        table.key = [places[place] for place in sorted(places)]
        table.uniques = [table.key] if table.key else []
        table.indexed = {*table.key[:1]}
        sql = 'SELECT name, "unique", origin, partial FROM pragma_index_list(?)'
        indexes = self.rows(sql, table.name).fetchall()
        for index, is_unique, _, is_partial in indexes:
            names = [name for (name,) in self.rows("SELECT name FROM pragma_index_info(?)", index)]
            table.indexed.add(names[0])
            if is_unique and not is_partial and None not in names:
                table.uniques.append(names)
        if len(table.key) == 1 and all(origin != "pk" for _, _, origin, _ in indexes):
            table.columns[table.key[0]].is_counter = True  # another name for the rowid
        is_free = "rowid" not in map(str.lower, table.columns)
        table.has_rowid = is_free and not self._error_of(f"SELECT rowid FROM {table.sql} LIMIT 0")
        # As with a collation that only the file's own program has.
        key = ", ".join(map(quote, table.key)) or "NULL"
        if error := self._error_of(f"EXPLAIN SELECT 1 FROM {table.sql} ORDER BY {key}"):
            table.obstacle = f"it cannot be read ({error})"

    def _add_foreign_keys(self, table: Table, tables: dict[str, Table]) -> None:
        sql = 'SELECT id, "table", "from", "to", on_delete FROM pragma_foreign_key_list(?)'
        keys: dict[int, ForeignKey] = {}
        for number, name, column, referred, action in self.rows(sql, table.name):
            target = tables.get(name.lower())
            key = keys.setdefault(
                number, ForeignKey([], target, [], _ON_DELETE.get(action, "RESTRICT"))
            )
            key.columns.append(_spelt_as_declared(table, column))
            if target is not None:
                key.target_columns.extend(
                    [_spelt_as_declared(target, referred)]
                    if referred
                    else target.key[len(key.columns) - 1 : len(key.columns)]
                )
        table.foreign_keys = list(reversed(keys.values()))

    def has_broken_keys(self, tables: list[Table]) -> bool:
        return any(
            key.target is None or not key.target.is_unique(*key.target_columns)
            for table in tables
            for key in table.foreign_keys
        )

    def sample(self, table: Table, column: Column) -> list[Any]:
        """The first values, and some of each storage class that is not among them."""
        name, values = quote(column.name), list[Any]()
        value = f"CASE typeof({name}) WHEN 'blob' THEN substr({name}, 1, 100) ELSE {name} END"
        value = f"coalesce({value}, x'')"  # an empty blob has no substring
        while True:
            seen = ", ".join(map(repr, {"null", *(_CLASSES[type(each)] for each in values)}))
            sql = (
                f"SELECT {value} FROM {table.sql} NOT INDEXED WHERE typeof({name}) NOT IN ({seen})"
            )
            size = SAMPLE_SIZE // 100 if values else SAMPLE_SIZE
            if not (more := bounded(self.rows(f"{sql} LIMIT {size}"))):
                return values
            values += more

    def _error_of(self, sql: str) -> str | None:
        try:
            self.rows(sql).fetchall()
        except sqlite3.OperationalError as error:
            if "locked" in str(error):
                raise
            return str(error)
        return None


def _spelt_as_declared(table: Table, name: str) -> str:
    return next((each for each in table.columns if each.lower() == name.lower()), name)
