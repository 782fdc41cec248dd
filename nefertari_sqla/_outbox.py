"""The outbox, in the table `nefertari_outbox`."""

import json
from collections.abc import Collection, Iterable
from functools import cache
from typing import Any

from nefertari.backend import Entry, Outbox
from nefertari.errors import TransientError
from nefertari.fields import Kind
from nefertari.schema import Schema
from nefertari_sqla._catalog import catalog
from nefertari_sqla._database import Database, Run
from nefertari_sqla._kinds import dump_json, scalar_codec

#: Marks a key that a trigger could only spell as the database does: by SQLite's `quote`, or in a
#: form that the field converts. Installed triggers go on writing it, so it is a stored format.
STORED_KEY = "stored:"
#: Marks an entry of a SQLite trigger that names its rows by a column's value. Then come a JSON
#: list of the table, that column and the one that holds the keys, and the value from `quote`.
LOOKUP = "lookup:"
_LAST_AND_OLDEST_ID = (
    "SELECT seq, (SELECT min(id) FROM nefertari_outbox) "
    "FROM sqlite_sequence WHERE name = 'nefertari_outbox'"
)


def is_spelt_alike(schema: Schema) -> bool:
    """Whether a key that SQL casts to text is what `Schema.key_text` gives."""
    return schema.pk.kind in (Kind.INTEGER, Kind.TEXT, Kind.OBJECT_ID)


def sqlite_key(schema: Schema, value: str) -> str:
    """SQL for the text of an entry that names the row with this key."""
    is_text = is_spelt_alike(schema)
    return f"CAST({value} AS TEXT)" if is_text else f"'{STORED_KEY}' || quote({value})"


def _key_text(model: str, text: str, sqlite: bool) -> str:
    """A trigger's key as `Schema.key_text` spells it. One that fits no row stays as it is."""
    if (schema := catalog.schemas.get(model)) is None or is_spelt_alike(schema):
        return text
    try:
        value: Any = text.removeprefix(STORED_KEY)
        if sqlite:
            value, read = _unquote(value), scalar_codec(schema.pk, sqlite).read
            value = read(value) if read else value
        return schema.key_text(schema.pk.convert(value))
    except (ValueError, TypeError, ArithmeticError, AttributeError):
        return text


def _unquote(literal: str) -> str | bytes | int | float:
    if literal.startswith("'"):
        return literal[1:-1].replace("''", "'")
    if literal.startswith("X'"):
        return bytes.fromhex(literal[2:-1])
    return int(literal) if literal.lstrip("-").isdecimal() else float(literal)


def insert_entries(database: Database, changes: Collection[tuple[str, str]]) -> tuple[str, Any]:
    """The one statement that adds these entries, and its parameters."""
    head, now = "INSERT INTO nefertari_outbox (model, row_key, created)", database.now
    if len(changes) == 1:
        return f"{head} VALUES ({database.placeholder}, {database.placeholder}, {now})", next(
            iter(changes)
        )
    if database.sqlite:
        pair = "json_extract(value, '$[0]'), json_extract(value, '$[1]')"
        return f"{head} SELECT {pair}, {now} FROM json_each(?)", (dump_json(list(changes)),)
    sql = f"{head} SELECT value ->> 0, value ->> 1, {now} FROM json_array_elements(%s)"
    return sql, (dump_json(list(changes)),)


@cache
def _union(select: str, placeholder: str, count: int) -> str:
    """A UNION with one branch per model, so that each is a short index scan."""
    return " UNION ALL ".join(
        [f"SELECT * FROM ({select.replace('?', placeholder)}) AS branch"] * count
    )


class SQLOutbox(Outbox):
    def __init__(self, database: Database, write: Run) -> None:
        self._database = database
        self._write = write

    def _each_model(self, select: str, models: Collection[str]) -> str:
        return _union(select, self._database.placeholder, len(models))

    def read(self, models: Collection[str], limit: int, up_to: Any = None) -> list[Entry]:
        if not models:
            return []
        select = (
            "SELECT id, model, row_key FROM nefertari_outbox "
            "WHERE model = ? AND id <= ? ORDER BY id LIMIT ?"
        )
        last = 2**63 - 1 if up_to is None else up_to
        params = [value for model in models for value in (model, last, limit)]
        sql = f"{self._each_model(select, models)} ORDER BY id LIMIT {self._database.placeholder}"
        sqlite = self._database.sqlite
        rows = self._database.read(sql, [*params, limit])
        rows += [
            found for row in rows if row[2].startswith(LOOKUP) for found in self._look_up(*row)
        ]
        return [
            Entry(id_, model, _key_text(model, key, sqlite) if key.startswith(STORED_KEY) else key)
            for id_, model, key in rows
        ]

    def _look_up(self, id_: int, model: str, text: str) -> list[tuple[Any, str, str]]:
        """The entries that this one stands for. Their ids are pairs, since they are not stored.

        A row that has gained or lost the value since the trigger ran has an entry of its own.
        """
        try:
            (table, compared, holder), end = json.JSONDecoder().raw_decode(text, len(LOOKUP))
            columns = {column.name for column in catalog.metadata.tables[table].columns}
            schema, value = catalog.schemas[model], _unquote(text[end:])
            if not self._database.sqlite or not columns >= {compared, holder}:
                return []
        except (ValueError, TypeError, LookupError):  # it is a row's own key
            return []
        quote = self._database.engine.dialect.identifier_preparer.quote_identifier
        sql = (
            f"SELECT DISTINCT {sqlite_key(schema, quote(holder))} FROM {quote(table)} "
            f"WHERE {quote(compared)} = ? AND {quote(holder)} IS NOT NULL"
        )
        return [((id_, key), model, key) for (key,) in self._database.read(sql, (value,))]

    def newest(self, models: Collection[str]) -> Any:
        if not models:
            return None
        sql = self._each_model("SELECT max(id) FROM nefertari_outbox WHERE model = ?", models)
        rows = self._database.read(sql, tuple(models))
        return max((newest for (newest,) in rows if newest is not None), default=None)

    def state(self) -> Any:
        # Only SQLite, with its one writer, commits entries in the order of their ids.
        return self._database.read(_LAST_AND_OLDEST_ID) if self._database.sqlite else None

    def backlog(self, models: Collection[str]) -> tuple[int, float]:
        if not models:
            return 0, 0.0
        placeholders = ", ".join([self._database.placeholder] * len(models))
        ((count, age),) = self._database.read(
            f"SELECT count(*), {self._database.now} - min(created) "
            f"FROM nefertari_outbox WHERE model IN ({placeholders})",
            tuple(models),
        )
        return count, max(age or 0.0, 0.0)

    def remove(self, ids: Collection[Any], *, wait: bool = True) -> bool:
        database = self._database
        if not (ids := [id_ for id_ in ids if not isinstance(id_, tuple)]):  # see `_look_up`
            return True
        if not database.sqlite:
            database.write_unsynced("DELETE FROM nefertari_outbox WHERE id = ANY(%s)", (ids,))
            return True
        sql = "DELETE FROM nefertari_outbox WHERE id IN (SELECT value FROM json_each(?))"
        try:
            database.write_unsynced(sql, (dump_json(ids),), wait)
        except TransientError:
            if wait and not database.write_lock.is_mine:
                raise
            return False
        return True

    def add(self, changes: Iterable[tuple[str, str]]) -> None:
        if changes := [(model, key) for model, key in changes]:
            self._write(*insert_entries(self._database, changes))
