"""Adds outbox entries for the rows that a migration changes."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event

from nefertari._core.batching import batched
from nefertari.schema import Schema
from nefertari_sqla._catalog import catalog
from nefertari_sqla._database import Database
from nefertari_sqla._differences import StoredTable
from nefertari_sqla._names import has_table, stored_name
from nefertari_sqla._outbox import insert_entries
from nefertari_sqla._tables import column_of, info_of, table_of

_CHANGES_ROWS = re.compile(
    r"\b(INSERT\s|REPLACE\s+INTO|DELETE\s+FROM|TRUNCATE\s|MERGE\s|UPDATE\s.*\bSET\b)",
    re.IGNORECASE | re.DOTALL,
)
_DEFINES = re.compile(r"\s*(CREATE|ALTER)\b", re.IGNORECASE)
_BATCH_SIZE = 10_000


class ReindexTracker:
    """Watches a script's SQL, and reindexes every row of the tables that it writes."""

    def __init__(self, database: Database, connection: sa.Connection) -> None:
        self._database = database
        self._connection = connection
        self._touched: dict[Schema, set[str]] = {}
        self._is_watching = False
        event.listen(connection, "before_cursor_execute", self._notice)

    @contextmanager
    def watching(self, is_watching: bool = True) -> Iterator[None]:
        previous, self._is_watching = self._is_watching, is_watching
        try:
            yield
        finally:
            self._is_watching = previous

    def _notice(self, connection: Any, cursor: Any, sql: str, *details: Any) -> None:
        if self._is_watching and _CHANGES_ROWS.search(sql) and not _DEFINES.match(sql):
            for table in catalog.metadata.tables.values():
                name = stored_name(connection.dialect, table.name)
                if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", sql, re.IGNORECASE):
                    self.touch(table.name)

    def touch(self, name: str) -> None:
        """Mark a table as changed. Call it before the change, which may delete rows."""
        for table in catalog.metadata.tables.values():
            if table.name == name and (info := info_of(table)):
                reached = [key_column.target for key_column in info.key_columns.values()]
                for schema in [*reached, *_with_dependents(info.schema)]:
                    if schema.is_tracked and schema not in self._touched:
                        self._touched[schema] = self._keys(schema)

    def finish(self) -> None:
        for schema, before in self._touched.items():
            entries = [(schema.name, key) for key in before | self._keys(schema)]
            for batch in batched(entries, _BATCH_SIZE):
                self._connection.exec_driver_sql(*insert_entries(self._database, batch))

    def _keys(self, schema: Schema) -> set[str]:
        table, key = table_of(schema), column_of(schema.pk)
        if not has_table(self._connection, table.name, table.schema):
            return set()
        if StoredTable(self._connection, table.name, table.schema).column(key.name) is None:
            return set()  # a script has yet to rename it
        return {schema.key_text(value) for value in self._connection.scalars(sa.select(key))}


def _with_dependents(schema: Schema | None) -> list[Schema]:
    """The model, and those that a cascade from it can reach."""
    found = [schema] if schema else []
    for model in found:
        found += {reference.schema for reference in model.referrers}.difference(found)
    return found
