"""Stores files so that rows and storage agree, though no transaction covers both.

A file gets a random id, and is written once:

1. An empty *marker* in the storage says that this process is about to store it.
2. The content is stored.
3. The row's transaction adds a *ledger entry* for the id to the key-value store.
4. When the transaction has ended, the marker is removed, and the file too unless it has an entry.

Before it removes a file without an entry, the cleaner takes that entry's name itself. Only one of
the two can, so a row never commits beside a removed file, however slow its writer is.

Nothing is removed because it is in the storage and in no row. It takes a marker or an entry of this
database at this address. So the files of another app, those uploaded after a backup that was since
restored, and those that a copy of the database has inherited, all stay.
"""

import hashlib
import io
import json
import os
import secrets
import socket
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import IO, Any

from nefertari._core.batching import batched
from nefertari.backend._files._storage import Storage
from nefertari.backend._store import Store
from nefertari.fields import File, FileField
from nefertari.query import Exists, In, Query, Range, all_of
from nefertari.schema import Catalog

_ENTRY = "files:1:"
_ABANDONED = "abandoned"
_ABANDONED_FOR = 7 * 86_400
#: After this many seconds, a marker from another host counts as that of a killed process.
_OVERDUE = 3600
_BATCH_SIZE = 1000


def path_of(file_id: str) -> str:
    return f"{file_id[:2]}/{file_id}"


def id_of(marker: str) -> str:
    return marker.partition(".")[0]


def _digest(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def _place(field: FileField[Any]) -> str:
    """Where the rows are. If that changes, finding none says nothing about the old ones."""
    model = field.schema.model
    table = getattr(model, "__tablename__", None) or getattr(model, "_meta", {}).get("collection")
    return f"{field.schema.name}:{table}.{field.options.get('db_field') or field.stored_name}"


class Ledger:
    """One database's files. `address` tells the database from a copy of it."""

    def __init__(
        self, store: Store, catalog: Catalog, storage: Storage, address: str, keep_deleted: float
    ) -> None:
        self._store, self._catalog, self._storage = store, catalog, storage
        self._owner = _digest(store.identity(), address)
        self._markers = f"pending-1/{self._owner}"
        self._host = _digest(socket.gethostname())
        self._keep_deleted = keep_deleted

    @property
    def fields(self) -> list[FileField[Any]]:
        schemas = list(self._catalog.schemas.values())
        return [field for schema in schemas for field in schema.files.values()]

    # Writing

    def new_marker(self) -> str:
        return f"{secrets.token_hex(16)}.{int(time.time())}.{self._host}.{os.getpid()}"

    def put(self, marker: str, file: File, content: IO[bytes]) -> File:
        """Store the content. The caller must have the marker settled, also if this fails."""
        file_id = id_of(marker)
        self._storage.put(f"{self._markers}/{marker}", io.BytesIO())
        self._storage.put(path_of(file_id), content)
        stored = File._from_stored(file._to_stored(file_id))
        assert stored is not None
        return stored

    def claim(self, field: FileField[Any], file: File) -> bool:
        """Enter a file in the current transaction. False if a row or the cleaner has it already."""
        entry = {"owner": self._owner, "place": _place(field), "file": file._to_stored()}
        return self._store.transaction_notes.add(f"{_ENTRY}{file._id}", json.dumps(entry))

    # Cleaning up

    def settle(self, marker: str) -> None:
        """Remove the marker, and its file unless a transaction has claimed that."""
        file_id, notes = id_of(marker), self._store.notes
        if (entry := notes.get(_ENTRY + file_id)) is None:
            is_mine = notes.add(_ENTRY + file_id, _ABANDONED, _ABANDONED_FOR)
            entry = _ABANDONED if is_mine else notes.get(_ENTRY + file_id)
        if entry == _ABANDONED:
            self._storage.delete(path_of(file_id))
        self._storage.delete(f"{self._markers}/{marker}")
        if entry not in (None, _ABANDONED) and not self._store.rolls_back:
            self.release([file_id])  # the entry has stayed even if the row's write has failed

    def release(self, file_ids: Iterable[str]) -> int:
        """Remove those of these files that are this database's, and in no row. Gives the count."""
        removed = 0
        for batch in batched(file_ids, _BATCH_SIZE):
            texts = {file_id: self._store.notes.get(_ENTRY + file_id) for file_id in batch}
            entries = {i: json.loads(text) for i, text in texts.items() if text and text[0] == "{"}
            removed += self._remove_unused([e for e in entries.values() if self._is_mine(e)])
        return removed

    def sweep(self, adopt: bool = False) -> tuple[int, int]:
        """Clean up after killed processes and other programs. It reads every row that has a file.

        Gives how many files it removed, and how many more it would have with `adopt`.
        """
        for marker in filter(self._is_orphaned, self._storage.list(self._markers)):
            self.settle(marker)
        places = {
            file._id: place
            for f in self.fields
            for place in [_place(f)]
            for _, file in self.rows(f)
        }
        removed = spared = 0
        for digit in "0123456789abcdef":
            unused = []
            for name, text in self._store.notes.list(_ENTRY + digit).items():
                if text == _ABANDONED:
                    continue
                entry = json.loads(text)
                if place := places.get(entry["file"]["id"]):
                    owner = self._owner if adopt else entry["owner"]
                    current = {"owner": owner, "place": place, "file": entry["file"]}
                    if current != entry:
                        self._store.notes.replace(name, text, json.dumps(current))
                elif adopt or self._is_mine(entry):
                    unused.append(entry)
                else:
                    spared += 1
            removed += sum(map(self._remove_unused, batched(unused, _BATCH_SIZE)))
        return removed, spared

    def rows(self, field: FileField[Any]) -> Iterator[tuple[Any, File]]:
        """The key and the file of each committed row that has one."""
        key, where = field.schema.pk.name, [Exists(field.name)]
        after: list[Range] = []
        while True:
            with self._store.committed() as reader:
                rows = reader.select(field.schema, Query(all_of(where + after), limit=_BATCH_SIZE))
            yield from ((row[key], row[field.name]) for row in rows if row[field.name])
            if len(rows) < _BATCH_SIZE:
                return
            after = [Range(key, lower=rows[-1][key], include_lower=False)]

    def is_used(self, file: File) -> bool:
        return bool(self._used((file,)))

    def _used(self, files: tuple[File | None, ...]) -> set[str]:
        """The ids of those that a row has. Another program may have copied a value to any row."""
        with self._store.committed() as reader:
            return {
                row[field.name]._id
                for field in self.fields
                for row in reader.select(field.schema, Query(In(field.name, files)))
            }

    def _is_mine(self, entry: dict[str, Any]) -> bool:
        """Code that lacks the field, such as an older release, cannot see the rows."""
        return entry["owner"] == self._owner and entry["place"] in map(_place, self.fields)

    def _is_orphaned(self, marker: str) -> bool:
        """Whether its process seems to be gone. A mistake makes that process store it again."""
        try:
            _, started, host, process = marker.split(".")
            if time.time() - int(started) > _OVERDUE:
                return True
            if host == self._host and os.name == "posix":
                with suppress(PermissionError):
                    os.kill(int(process), 0)
        except ProcessLookupError:
            return True
        except ValueError:  # not a marker
            pass
        return False

    def _remove_unused(self, entries: Collection[dict[str, Any]]) -> int:
        if not entries:
            return 0
        # In this order: an entry may be visible before its row, but only while it has a marker.
        used = {id_of(marker) for marker in self._storage.list(self._markers)}
        used |= self._used(tuple(File._from_stored(entry["file"]) for entry in entries))
        unused = [entry for entry in entries if entry["file"]["id"] not in used]
        return sum(map(self._remove_when_due, unused))

    def _remove_when_due(self, entry: dict[str, Any]) -> bool:
        file_id, now = entry["file"]["id"], time.time()
        if self._keep_deleted and "unused_since" not in entry:
            self._store.notes.put(_ENTRY + file_id, json.dumps({**entry, "unused_since": now}))
        if now - entry.get("unused_since", now) < self._keep_deleted:
            return False
        self._storage.delete(path_of(file_id))
        self._store.notes.remove(_ENTRY + file_id)
        return True
