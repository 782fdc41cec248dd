"""The outbox, in the table `nefertari_outbox`."""

from collections.abc import Collection, Iterable
from functools import cache
from typing import Any

from nefertari.backend import Entry, Outbox
from nefertari.errors import TransientError
from nefertari_sqla._database import Database, Run
from nefertari_sqla._kinds import dump_json

_LAST_AND_OLDEST_ID = (
    "SELECT seq, (SELECT min(id) FROM nefertari_outbox) "
    "FROM sqlite_sequence WHERE name = 'nefertari_outbox'"
)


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
            f"SELECT count(*), {self._database.now} - min(created) "
            f"FROM nefertari_outbox WHERE model IN ({placeholders})",
            tuple(models),
        )
        return count, max(age or 0.0, 0.0)

    def remove(self, ids: Collection[Any], *, wait: bool = True) -> bool:
        database = self._database
        if not ids:
            return True
        if not database.sqlite:
            database.write_unsynced("DELETE FROM nefertari_outbox WHERE id = ANY(%s)", (list(ids),))
            return True
        sql = "DELETE FROM nefertari_outbox WHERE id IN (SELECT value FROM json_each(?))"
        try:
            database.write_unsynced(sql, (dump_json(list(ids)),), wait)
        except TransientError:
            if wait and not database.write_lock.is_mine:
                raise
            return False
        return True

    def add(self, changes: Iterable[tuple[str, str]]) -> None:
        if changes := [(model, key) for model, key in changes]:
            self._write(*insert_entries(self._database, changes))
