"""SQLite's triggers, which use only built-in functions since they run in other programs."""

import json
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from nefertari_sqla._names import quote
from nefertari_sqla._outbox import LOOKUP, sqlite_key
from nefertari_sqla._triggers._dialect import (
    PREFIX,
    Installed,
    TriggerDialect,
    digest,
    literal,
)
from nefertari_sqla._triggers._sources import Source, Watched


class SQLiteTriggers(TriggerDialect):
    def begin(self) -> None:
        self.run("BEGIN IMMEDIATE")

    def installed(self) -> set[Installed]:
        sql = "SELECT name, tbl_name FROM sqlite_master WHERE type = 'trigger' AND name GLOB ?"
        return {Installed(*row) for row in self._rows(sql, f"{PREFIX}*")}

    def drop(self, installed: Installed) -> None:
        self.run(f"DROP TRIGGER {quote(installed.name)}")

    def _column_names(self, table: sa.Table) -> list[str]:
        names = [n for (n,) in self._rows("SELECT name FROM pragma_table_xinfo(?)", table.name)]
        return [*names, "rowid"] if names else []

    def definitions(self, watched: Watched) -> dict[Installed, list[str]]:
        self._require_columns(watched)
        sql = "SELECT name FROM sqlite_master WHERE name = ? COLLATE NOCASE AND rootpage > 0"
        found = {}
        for (table,) in self._rows(sql, watched.table.name):  # views and virtual tables have none
            for event, statements in self._events(watched, table).items():
                body = "".join(f"  {statement};\n" for statement in statements)
                definition = f"{event} ON {quote(table)}\nBEGIN\n{body}END"
                if statements:
                    name = PREFIX + digest([definition])
                    found[Installed(name, table)] = [f"CREATE TRIGGER {name} {definition}"]
        return found

    def _events(self, watched: Watched, table: str) -> dict[str, list[str]]:
        sources, updates = watched.sources, []
        for source in sources:
            moved = [self._changed(self._name(column)) for column in watched.moved_by(source)]
            updates += [
                self._enqueue(source, "OLD", [f"({' OR '.join(moved)})"] if moved else []),
                self._enqueue(source, "NEW", [self._changed(self._name(source.column))]),
            ]
        return {
            "BEFORE INSERT": list(self._replaced(watched, table, is_update=False)),
            "BEFORE UPDATE": list(self._replaced(watched, table, is_update=True)),
            "AFTER INSERT": [self._enqueue(source, "NEW", []) for source in sources],
            "AFTER UPDATE": updates,
            "AFTER DELETE": [self._enqueue(source, "OLD", []) for source in sources],
        }

    def _replaced(self, watched: Watched, table: str, is_update: bool) -> Iterator[str]:
        """Entries for the rows that `OR REPLACE` deletes, which fires no DELETE trigger."""
        for columns in self._unique_keys(table):
            where = [
                f"gone.{quote(name)} = NEW.{quote(name)} COLLATE {quote(collation)}"
                for name, collation in columns.items()
            ]
            if is_update:
                where.append(f"({' OR '.join(map(self._changed, columns))})")
            same = [name.lower() for name, collation in columns.items() if collation == "BINARY"]
            for source in watched.sources:
                if self._name(source.column).lower() not in same:  # or the new row has that entry
                    yield self._enqueue(source, "gone", where, f"{quote(table)} AS gone")

    def _unique_keys(self, table: str) -> Iterator[dict[str, str]]:
        """Each unique key's columns and collations. Partial and expression indexes are left out."""
        indexes = self._rows(
            'SELECT name, origin FROM pragma_index_list(?) WHERE "unique" AND NOT partial '
            "ORDER BY name",
            table,
        )
        if all(origin != "pk" for _, origin in indexes):  # an INTEGER PRIMARY KEY has no index
            for (name,) in self._rows("SELECT name FROM pragma_table_info(?) WHERE pk", table):
                yield {name: "BINARY"}
        for index, _ in indexes:
            sql = "SELECT name, upper(coll) FROM pragma_index_xinfo(?) WHERE key"
            columns: dict[Any, str] = dict(self._rows(sql, index))
            if None not in columns:
                yield columns

    def _changed(self, name: str) -> str:
        return f"OLD.{quote(name)} IS NOT NEW.{quote(name)} COLLATE BINARY"

    def _enqueue(self, source: Source, row: str, where: list[str], table: str = "") -> str:
        key = f"{row}.{self._quoted(source.column)}"
        text = sqlite_key(source.model, key)
        if source.lookup:
            # Left to the reader: while a trigger names a missing table, SQLite refuses its own
            # table's writes and every RENAME, so no migration could rebuild that table.
            compared, holder = source.lookup
            names = json.dumps([holder.table.name, compared.name, holder.name])
            text = f"{literal(LOOKUP + names)} || quote({key})"
        return (
            "INSERT INTO nefertari_outbox (model, row_key, created) "
            f"SELECT {literal(source.model.name)}, {text}, {self._now} "
            f"{f'FROM {table} ' if table else ''}"
            f"WHERE {' AND '.join([f'{key} IS NOT NULL', *where])}"
        )
