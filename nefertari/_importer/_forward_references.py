"""Records that refer to later records of the same file.

Such a record waits until the one it refers to has been sent. What order cannot solve, a cycle or
a list of later rows, is left out of the record and set by an update once all rows exist.
"""

import io
import pickle
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import quote

import orjson

from nefertari._importer._batching import Item
from nefertari._importer._http import ApiClient

_SCHEMA = """
CREATE TABLE unsent (key TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE waiting (awaited TEXT, entry BLOB);
CREATE INDEX by_awaited ON waiting (awaited);
CREATE TABLE updates (item BLOB);
"""


#: A record that could be read, with all of its links, and its body before it was encoded.
Entry = tuple[Item, dict[str, Any]]


class ForwardReferences:
    """Keeps what it must remember in a temporary file."""

    def __init__(self, key: str, fields: list[str]) -> None:
        """`fields` refer to other rows by their field `key`."""
        self.key, self._fields = key, fields
        self._db = sqlite3.connect("")
        self._db.executescript(_SCHEMA)
        #: How many records have arrived without some of their links.
        self.count = 0

    def close(self) -> None:
        self._db.close()

    def expect(self, bodies: Iterable[dict[str, Any]]) -> None:
        keys = ((_text(body[self.key]),) for body in bodies if body.get(self.key) is not None)
        self._db.executemany("INSERT OR IGNORE INTO unsent VALUES (?)", keys)

    def is_referred_to(self, bodies: Iterable[dict[str, Any]]) -> bool:
        """Whether any of the bodies refers to an expected key."""
        return any(self._is_unsent(body.get(name)) for body in bodies for name in self._fields)

    def in_order(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        """The entries, each item without the links that cannot be sent yet."""
        for entry in entries:
            yield from self._offer(entry)
            yield from self._offer_ready()
        while first := self._take("ORDER BY rowid"):  # in a cycle, or waiting for one
            yield self._release(*first)
            yield from self._offer_ready()

    def _offer_ready(self) -> Iterator[Entry]:
        while entry := self._take("WHERE awaited IS NULL"):
            yield from self._offer(entry)

    def _take(self, clause: str) -> Entry | None:
        row = self._db.execute(f"SELECT rowid, entry FROM waiting {clause} LIMIT 1").fetchone()
        if row is None:
            return None
        self._db.execute("DELETE FROM waiting WHERE rowid = ?", row[:1])
        entry: Entry = pickle.loads(row[1])
        return entry

    def _offer(self, entry: Entry) -> Iterator[Entry]:
        item, body = entry
        own = _text(body.get(self.key))
        for value in map(body.get, self._fields):
            if not isinstance(value, list) and self._is_unsent(value) and _text(value) != own:
                waiting = (_text(value), _pickled(entry))
                self._db.execute("INSERT INTO waiting VALUES (?, ?)", waiting)
                return
        yield self._release(item, body)

    def _release(self, item: Item, body: dict[str, Any]) -> Entry:
        if (key := body.get(self.key)) is None:
            return item, body
        if later := {name: body[name] for name in self._fields if self._is_unsent(body.get(name))}:
            rest = orjson.dumps({name: body[name] for name in body if name not in later})
            item = replace(item, body=rest, links=orjson.dumps({self.key: key, **later}))
        self._db.execute("DELETE FROM unsent WHERE key = ?", (_text(key),))
        self._db.execute("UPDATE waiting SET awaited = NULL WHERE awaited = ?", (_text(key),))
        return item, body

    def _is_unsent(self, value: Any) -> bool:
        return any(
            self._db.execute("SELECT 1 FROM unsent WHERE key = ?", (_text(key),)).fetchone()
            for key in (value if isinstance(value, list) else [value])
            if key is not None
        )

    def note_arrival(self, item: Item) -> None:
        if item.links:
            update = Item(item.record, item.target, item.links, b"", item.address)
            self._db.execute("INSERT INTO updates VALUES (?)", (_pickled(update),))
            self.count += 1

    def updates(self) -> Iterator[Item]:
        for (item,) in self._db.execute("SELECT item FROM updates ORDER BY rowid"):
            yield pickle.loads(item)


def has_links(client: ApiClient, update: Item, key: str) -> bool:
    """Whether the row is linked already, by the other side of each relationship."""
    wanted = orjson.loads(update.body)
    row = client.ask("GET", f"{update.target}/{quote(_text(wanted[key]), safe='')}").json

    def keys(value: Any) -> set[str]:
        values = value if isinstance(value, list) else [value]
        return {_text(one.get("_pk") if isinstance(one, dict) else one) for one in values}

    return all(keys(row.get(name)) == keys(value) for name, value in wanted.items())


def _text(key: Any) -> str:
    """The same for 7 and "7"."""
    return key if isinstance(key, str) else orjson.dumps(key).decode()


def _fragment(text: bytes) -> orjson.Fragment:
    return orjson.Fragment(text)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_number = isinstance(value, orjson.Fragment)
        return (_fragment, (orjson.dumps(value),)) if is_number else NotImplemented


def _pickled(value: Entry | Item) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()
