"""Remembers what an unfinished import has created, so that running it again adds only the rest.

A record is known by a digest of its URL and body, so the file may be edited between runs.
"""

import hashlib
import os
import secrets
import sqlite3
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from nefertari._importer._records import ImportAborted

_VERSION = 2
_SCHEMA = f"""
CREATE TABLE IF NOT EXISTS import (salt BLOB, database TEXT, run INTEGER);
CREATE TABLE IF NOT EXISTS records (digest BLOB, is_confirmed INTEGER, met_in_run INTEGER);
CREATE INDEX IF NOT EXISTS by_digest ON records (digest, met_in_run);
CREATE TABLE IF NOT EXISTS requests (digests BLOB, is_confirmed INTEGER);
CREATE TABLE IF NOT EXISTS pending (
    key TEXT, target TEXT, body BLOB, digests BLOB, caller TEXT, sent_at REAL
);
PRAGMA user_version = {_VERSION};
"""
_DIGEST_SIZE = 16


class Pending(NamedTuple):
    """A request whose outcome has not been noted."""

    key: str
    target: str
    body: bytes
    digests: bytes
    caller: str | None
    sent_at: float


class Journal:
    """Holds a lock from start to end, so that two runs of one import cannot overlap."""

    def __init__(self, path: Path, database: str | None, start_over: bool) -> None:
        self.path = path
        # It holds the body of the request under way.
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        self._db = sqlite3.connect(path, timeout=0)
        try:
            self._open(database, start_over)
        except sqlite3.DatabaseError as error:
            self._db.close()
            if "locked" in str(error):
                raise ImportAborted("Another process is importing this file to this URL") from None
            raise ImportAborted(
                f"{path} cannot be used ({error}): delete it to start over"
            ) from None

    def _open(self, database: str | None, start_over: bool) -> None:
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        db.execute("PRAGMA journal_mode = WAL")
        if db.execute("PRAGMA user_version").fetchone()[0] > _VERSION:
            raise sqlite3.DatabaseError("a later version wrote it")
        db.executescript(_SCHEMA)
        earlier = db.execute("SELECT salt, database, run FROM import").fetchone()
        #: Whether the earlier run wrote to a database that the URL no longer serves.
        self.was_stale = bool(earlier and earlier[1] and database and earlier[1] != database)
        with db:
            if start_over or self.was_stale or not earlier:
                for table in ("import", "records", "requests", "pending"):
                    db.execute(f"DELETE FROM {table}")
                earlier = (secrets.token_bytes(16), database, 0)
                db.execute("INSERT INTO import VALUES (?, ?, ?)", earlier)
            self._hash = hashlib.blake2b(digest_size=_DIGEST_SIZE, key=earlier[0])
            self._run = earlier[2] + 1
            db.execute("UPDATE import SET run = ?", (self._run,))

    def index_earlier_runs(self) -> None:
        """Call before `earlier_outcome`. Most imports end in one run, and never need an index."""
        rows = (
            (digests[at : at + _DIGEST_SIZE], is_confirmed)
            for digests, is_confirmed in self._db.execute("SELECT * FROM requests")
            for at in range(0, len(digests), _DIGEST_SIZE)
        )
        with self._db:
            self._db.executemany("INSERT INTO records VALUES (?, ?, 0)", rows)
            self._db.execute("DELETE FROM requests")

    def digest(self, target: str, body: bytes) -> bytes:
        digest = self._hash.copy()
        digest.update(b"%b\n%b" % (target.encode(), body))
        return digest.digest()

    def earlier_outcome(self, digest: bytes) -> bool | None:
        """True if an earlier run created the record, False if it may have, else None.

        Each entry answers once a run, because a file may hold the same record twice.
        """
        if self._run == 1:
            return None
        entry = self._db.execute(
            "SELECT rowid, is_confirmed FROM records WHERE digest = ? AND met_in_run < ? LIMIT 1",
            (digest, self._run),
        ).fetchone()
        if entry is None:
            return None
        self._db.execute("UPDATE records SET met_in_run = ? WHERE rowid = ?", (self._run, entry[0]))
        return bool(entry[1])

    def begin(
        self, target: str, body: bytes, digests: Sequence[bytes], caller: str | None
    ) -> Pending:
        """Call before a request is sent."""
        request = Pending(
            secrets.token_hex(16), target, body, b"".join(digests), caller, time.time()
        )
        with self._db:
            self._db.execute("INSERT INTO pending VALUES (?, ?, ?, ?, ?, ?)", request)
        return request

    def pending(self) -> Pending | None:
        row = self._db.execute("SELECT * FROM pending").fetchone()
        return Pending(*row) if row else None

    def end(self, request: Pending, is_created: bool | None) -> None:
        """None means that nobody knows."""
        with self._db:
            if is_created is not False:
                outcome = (request.digests, bool(is_created))
                self._db.execute("INSERT INTO requests VALUES (?, ?)", outcome)
            self._db.execute("DELETE FROM pending")

    def close(self, is_finished: bool) -> None:
        self._db.rollback()
        has_entries = any(
            self._db.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchone()
            for table in ("records", "requests", "pending")
        )
        self._db.close()
        if is_finished or not has_entries:
            self.path.unlink(missing_ok=True)
