"""The latest commit of a generation, whichever process made it, checked for damage."""

import threading
import time
from collections.abc import Mapping
from pathlib import Path

import tantivy

from nefertari.search._contract import IndexDamaged, IndexUnavailable
from nefertari.search._embedded import _files
from nefertari.search._embedded._fields import prepare
from nefertari.search._embedded._view import CommitView, DocumentCache
from nefertari.search._layout import IndexColumn

# Reading a mapped file that was cut short kills the process, so each search looks at every file
# first. That takes a `stat` each, so after a burst a busy process looks only once in an interval.
_CHECK_INTERVAL = 0.05
_CHECK_BURST = 100
_ATTEMPTS = 20


class IndexReader:
    """Opens each new commit of a generation, after verifying its files."""

    def __init__(self, folder: Path, columns: Mapping[str, IndexColumn], key_column: str) -> None:
        self._folder = folder
        self._columns = columns
        self._key_column = key_column
        self._meta = _files.WatchedFile(folder / _files.META)
        self._cache = DocumentCache()
        self._lock = threading.Lock()
        self._index: tantivy.Index | None = None
        #: The content of meta.json, and the view of that commit or a later one.
        self._current: tuple[bytes, CommitView] | None = None
        #: The commit's files, as they were when their checksums held.
        self._verified: dict[str, _files.Signature] = {}
        self._next_check = float("-inf")

    def view(self, thorough: bool = False) -> CommitView:
        """Raises IndexDamaged. `thorough` looks at every file, however busy the process is."""
        current = self._current
        try:
            is_same = current is not None and self._meta.read() == current[0]
            if current and is_same and (not (thorough or self._is_due()) or self._is_untouched()):
                return current[1]
        except OSError:
            pass  # loading names the cause
        with self._lock:
            return self._load()

    def checked_index(self) -> tantivy.Index:
        self.view(thorough=True)
        assert self._index is not None
        return self._index

    def files_in_use(self) -> list[str]:
        return _files.segment_files(self._meta.read())

    def _is_due(self) -> bool:
        now = time.monotonic()
        if now < self._next_check:
            return False
        earliest = now - _CHECK_BURST * _CHECK_INTERVAL
        self._next_check = max(self._next_check, earliest) + _CHECK_INTERVAL
        return True

    def _is_untouched(self) -> bool:
        return all(_files.signature(path) == known for path, known in self._verified.items())

    def _load(self) -> CommitView:
        meta = None
        for _ in range(_ATTEMPTS):
            try:
                meta = self._meta.read()
                return self._load_commit(meta)
            except (OSError, ValueError) as error:
                if self._has_new_commit(meta):  # a merge took the commit's files away
                    continue
                self._current = None
                raise read_error(self._folder, error) from error
        raise IndexUnavailable(f"The index in {self._folder} changes faster than it can be opened")

    def _has_new_commit(self, meta: bytes | None) -> bool:
        try:
            return self._meta.read() != meta
        except OSError:
            return False

    def _load_commit(self, meta: bytes) -> CommitView:
        verified = {}
        for name in _files.segment_files(meta):
            path = f"{self._folder}/{name}"
            verified[path] = _files.signature(path)
            if self._verified.get(path) != verified[path]:
                _files.verify(path)
        if self._current is None or self._current[0] != meta:
            if self._index is None:
                self._index = prepare(tantivy.Index.open(str(self._folder)))
            else:
                self._index.reload()
            self._current = (
                meta,
                CommitView(self._index, self._columns, self._key_column, self._cache),
            )
        self._verified = verified
        return self._current[1]


def read_error(folder: Path, error: BaseException) -> IndexUnavailable:
    """The exception for unreadable files. A lack of rights, memory or handles is not damage."""
    is_transient = isinstance(error, OSError) and not isinstance(
        error, FileNotFoundError | NotADirectoryError | IsADirectoryError
    )
    if is_transient or any(cause in str(error) for cause in _TRANSIENT_CAUSES):
        return IndexUnavailable(f"The index in {folder} cannot be read: {error}")
    return IndexDamaged(f"The index in {folder} is damaged: {error}")


_TRANSIENT_CAUSES = ("Too many open files", "Permission denied", "Cannot allocate", "Lockfile")
