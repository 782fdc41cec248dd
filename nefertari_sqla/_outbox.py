"""The framework's own two tables: the outbox and the notes."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache
from typing import Any

import sqlalchemy as sa

from nefertari.backend import Entry, KeyValueStore, Outbox
from nefertari.errors import TransientError
from nefertari_sqla._codecs import dump_json
from nefertari_sqla._database import Database, Rows

Run = Callable[[str, Sequence[Any]], Rows]

metadata = sa.MetaData()
sa.Table(
    "nefertari_outbox",
    metadata,
    sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
    sa.Column("model", sa.Text, nullable=False),
    sa.Column("row_key", sa.Text, nullable=False),
    sa.Column("created", sa.Float, nullable=False),
    sa.Index("ix_nefertari_outbox_model", "model", "id"),
    sqlite_autoincrement=True,
)
sa.Table(
    "nefertari_notes",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("value", sa.Text, nullable=False),
    sa.Column("expires", sa.Float, index=True),
)

_LAST_AND_OLDEST_ID = (
    "SELECT seq, (SELECT min(id) FROM nefertari_outbox) "
    "FROM sqlite_sequence WHERE name = 'nefertari_outbox'"
)


def _now(database: Database) -> str:
    """Seconds by the database's clock, which is the one that all hosts share."""
    if database.sqlite:
        return "((julianday('now') - 2440587.5) * 86400.0)"
    return "CAST(extract(epoch FROM statement_timestamp()) AS float)"


def insert_entries(database: Database, changes: Collection[tuple[str, str]]) -> tuple[str, Any]:
    """The one statement that adds these entries, and its parameters."""
    head, now = "INSERT INTO nefertari_outbox (model, row_key, created)", _now(database)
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
    """One branch a model, so that each is a short walk along the index."""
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
        return [Entry(*row) for row in self._database.read(sql, [*params, limit])]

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
            f"SELECT count(*), {_now(self._database)} - min(created) "
            f"FROM nefertari_outbox WHERE model IN ({placeholders})",
            tuple(models),
        )
        return count, max(age or 0.0, 0.0)

    def remove(self, ids: Collection[Any], *, wait: bool = True) -> bool:
        database = self._database
        if not ids:
            return True
        if not database.sqlite:
            database.read(
                "SET LOCAL synchronous_commit = off; "
                "DELETE FROM nefertari_outbox WHERE id = ANY(%s)",
                (list(ids),),
            )
            return True
        try:
            with database.writing(wait) as connection:
                self._remove_from_file(connection, ids, wait)
        except TransientError:
            if wait and not database.write_lock.is_mine:
                raise
            return False
        return True

    def _remove_from_file(self, connection: Any, ids: Collection[Any], wait: bool) -> None:
        timeout_ms = int(self._database.busy_timeout * 1000)
        connection.execute("PRAGMA synchronous = NORMAL")
        connection.execute(f"PRAGMA busy_timeout = {timeout_ms if wait else 0}")
        try:
            sql = "DELETE FROM nefertari_outbox WHERE id IN (SELECT value FROM json_each(?))"
            self._database.run(connection, sql, (dump_json(list(ids)),))
        finally:
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute(f"PRAGMA busy_timeout = {timeout_ms}")

    def add(self, changes: Iterable[tuple[str, str]]) -> None:
        if changes := [(model, key) for model, key in changes]:
            self._write(*insert_entries(self._database, changes))


class SQLKeyValueStore(KeyValueStore):
    def __init__(self, database: Database, read: Run, write: Run) -> None:
        self._read, self._write = read, write
        self._placeholder = placeholder = database.placeholder
        now = _now(database)
        self._live = f"(expires IS NULL OR expires > {now})"
        self._expired = f"nefertari_notes.expires <= {now}"
        self._upsert = (
            f"INSERT INTO nefertari_notes (name, value, expires) "
            f"VALUES ({placeholder}, {placeholder}, {now} + {placeholder}) "
            "ON CONFLICT (name) DO UPDATE SET"
        )
        self._replace = f"{self._upsert} value = excluded.value, expires = excluded.expires"
        self._skip_locked = "" if database.sqlite else " FOR UPDATE SKIP LOCKED"
        self._timed_writes = 0

    def get(self, name: str) -> str | None:
        sql = f"SELECT value FROM nefertari_notes WHERE name = {self._placeholder} AND {self._live}"
        return next((value for (value,) in self._read(sql, (name,))), None)

    def list(self, prefix: str) -> dict[str, str]:
        starts = f"substr(name, 1, {self._placeholder}) = {self._placeholder}"
        sql = f"SELECT name, value FROM nefertari_notes WHERE {starts} AND {self._live}"
        return dict(self._read(sql, (len(prefix), prefix)))

    def put(self, name: str, value: str, lifetime: float | None = None) -> None:
        self._set(self._replace, name, value, lifetime)

    def add(self, name: str, value: str, lifetime: float | None = None) -> bool:
        sql = f"{self._replace} WHERE {self._expired} RETURNING 1"
        return bool(self._set(sql, name, value, lifetime))

    def increment(self, name: str, lifetime: float | None = None) -> int:
        sql = (
            f"{self._upsert} value = CASE WHEN {self._expired} THEN '1' "
            "ELSE CAST(CAST(nefertari_notes.value AS bigint) + 1 AS text) END, "
            f"expires = CASE WHEN {self._expired} THEN excluded.expires "
            "ELSE nefertari_notes.expires END RETURNING value"
        )
        return int(self._set(sql, name, "1", lifetime)[0][0])

    def remove(self, name: str) -> None:
        self._write(f"DELETE FROM nefertari_notes WHERE name = {self._placeholder}", (name,))

    def _set(self, sql: str, name: str, value: str, lifetime: float | None) -> Rows:
        if lifetime is not None:
            if self._timed_writes % 100 == 0:
                self._purge()
            self._timed_writes += 1
        return self._write(sql, (name, value, lifetime))

    def _purge(self) -> None:
        expired = f"SELECT name FROM nefertari_notes WHERE {self._expired}{self._skip_locked}"
        self._write(f"DELETE FROM nefertari_notes WHERE name IN ({expired})", ())
