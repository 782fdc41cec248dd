"""The key-value store, in the table `nefertari_notes`."""

from nefertari.backend import KeyValueStore
from nefertari_sqla._database import Database, Rows, Run


class SQLKeyValueStore(KeyValueStore):
    def __init__(self, database: Database, read: Run, write: Run) -> None:
        self._read, self._write = read, write
        self._placeholder = placeholder = database.placeholder
        now = database.now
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

    def replace(self, name: str, old: str, new: str) -> bool:
        sql = "UPDATE nefertari_notes SET value = ? WHERE name = ? AND value = ? RETURNING 1"
        return bool(self._write(sql.replace("?", self._placeholder), (new, name, old)))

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
