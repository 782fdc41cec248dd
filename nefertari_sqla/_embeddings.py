"""Vectors by text id, in the table `nefertari_embeddings`."""

from collections.abc import Collection, Mapping

import sqlalchemy as sa

from nefertari.backend._store import EmbeddingStore
from nefertari_sqla._database import Database, Run
from nefertari_sqla._kinds import dump_json
from nefertari_sqla._names import has_table
from nefertari_sqla._setup import schema_lock

_TABLE = "nefertari_embeddings"


def create_table(connection: sa.Connection) -> list[str]:
    """Create the table if it is missing. Returns a line that says so."""
    # Asked first, so that an account that may not create tables can still serve.
    if has_table(connection, _TABLE):
        return []
    key, blob = ("INTEGER", "BLOB") if connection.dialect.name == "sqlite" else ("BIGINT", "BYTEA")
    columns = f"id {key} PRIMARY KEY, vector {blob} NOT NULL"
    connection.exec_driver_sql(f"CREATE TABLE {_TABLE} ({columns})", ())
    return [f"Create table {_TABLE}"]


class SQLEmbeddingStore(EmbeddingStore):
    def __init__(self, database: Database, write: Run) -> None:
        self._database = database
        self._write = write

    def prepare(self) -> None:
        with schema_lock(self._database), self._database.engine.connect() as connection:
            create_table(connection)
            connection.commit()

    def _among(self, ids: Collection[int]) -> tuple[str, tuple[object]]:
        if self._database.sqlite:
            return "id IN (SELECT value FROM json_each(?))", (dump_json(list(ids)),)
        return "id = ANY(%s)", (list(ids),)

    def get(self, ids: Collection[int]) -> dict[int, bytes]:
        where, params = self._among(ids)
        rows = self._database.read(f"SELECT id, vector FROM {_TABLE} WHERE {where}", params)
        return {text_id: bytes(vector) for text_id, vector in rows}

    def put(self, vectors: Mapping[int, bytes]) -> None:
        mark = self._database.placeholder
        rows = ", ".join([f"({mark}, {mark})"] * len(vectors))
        self._write(
            f"INSERT INTO {_TABLE} (id, vector) VALUES {rows} "
            "ON CONFLICT (id) DO UPDATE SET vector = excluded.vector",
            [value for row in sorted(vectors.items()) for value in row],
        )

    def ids(self, after: int, limit: int) -> list[int]:
        mark = self._database.placeholder
        sql = f"SELECT id FROM {_TABLE} WHERE id > {mark} ORDER BY id LIMIT {mark}"
        return [text_id for (text_id,) in self._database.read(sql, (after, limit))]

    def remove(self, ids: Collection[int]) -> None:
        where, params = self._among(ids)
        self._write(f"DELETE FROM {_TABLE} WHERE {where}", params)
