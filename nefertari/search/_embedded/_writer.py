"""Writes one batch to a Tantivy index, from taking its lock to releasing it."""

import secrets
import time
from pathlib import Path

import tantivy

from nefertari.search._contract import IndexUnavailable
from nefertari.search._embedded import _files
from nefertari.search._embedded._fields import KEY, SERIALS, DocumentConverter
from nefertari.search._embedded._reader import IndexReader
from nefertari.search._layout import IndexDocument

#: A first write of this many documents is taken for the start of a load.
_LOAD = 100
_HEAP = 18_000_000
#: With less, a load spends a fifth of its time on merging small segments, which also slow searches.
_LOAD_HEAP = 36_000_000
_LOCK_WAIT_SECONDS = 10
_NO_KEY = "\0"
#: Odd, so that serials do not repeat, and SERIALS over the golden ratio, so that they spread.
_SERIAL_STEP = 0x4F1BBCDCBFA53E0B


class BatchWriter:
    """A Tantivy writer for one commit. The system releases its lock if the process is killed."""

    def __init__(
        self, folder: Path, reader: IndexReader, convert: DocumentConverter, first_size: int
    ) -> None:
        is_load = first_size >= _LOAD
        self._writer = _lock(reader.checked_index(), _LOAD_HEAP if is_load else _HEAP)
        self._convert = convert
        self._serial = secrets.randbelow(SERIALS)
        try:
            # A writer's first operation gets the number of the last commit, so a merge would take
            # it for committed, and publish a delete without the document that replaces it.
            self.delete(_NO_KEY)
            _files.remove_leftovers(folder, reader.files_in_use())
            view = reader.view()
            self._key_column = view.key_column
            # A key above all others replaces nothing. Tantivy keeps each deletion in memory
            # until the commit, so a load in key order is much cheaper without them.
            self._knows_highest = is_load
            self._highest = view.first_key(descending=True) if is_load else None
        except BaseException:
            del self._writer  # or the traceback would keep the lock
            raise

    def add(self, document: IndexDocument) -> None:
        """Raises OverflowError or TypeError, and changes nothing, if a value cannot fit."""
        self._serial = (self._serial + _SERIAL_STEP) % SERIALS
        converted = self._convert(document, self._serial)
        key = document.values[self._key_column]
        if self._knows_highest and (self._highest is None or key > self._highest):
            self._highest = key
        else:
            self.delete(document.key)
        self._writer.add_document(converted)

    def delete(self, key: str) -> None:
        self._writer.delete_documents_by_term(KEY, key)

    def commit(self) -> None:
        self._writer.commit()

    def close(self) -> None:
        """Drop what is not committed, and free the lock.

        It waits for merges, which would otherwise be cancelled each time while segments pile up.
        """
        self._writer.wait_merging_threads()


def _lock(index: tantivy.Index, heap: int) -> tantivy.IndexWriter:
    deadline = time.monotonic() + _LOCK_WAIT_SECONDS
    while True:
        try:
            # With one thread, rows are stored in the order in which they come.
            return index.writer(heap, 1)
        except ValueError as error:
            if "LockBusy" not in str(error):
                raise
            if time.monotonic() > deadline:
                raise IndexUnavailable("Another process is writing to the index") from error
            time.sleep(0.005)
