"""Where an index is stored, and what depends on that: locks, write versions and the sync token."""

import contextlib
import os
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from nefertari._core.file_lock import file_lock
from nefertari.backend import Store
from nefertari.schema import Schema
from nefertari.search._contract import Backend, IndexUnavailable
from nefertari.search._layout import IndexLayout, LayoutOptions
from nefertari.search._settings import (
    INDEX_NAME,
    SEARCH_PATH,
    uses_server,
)

_WRITE_WAIT = 60.0
_FOLDER_KEY = "search:folder"
_VERSION_KEY = "search:version"
#: More versions than a fail-over can lose, in case the clock is behind.
_VERSION_LEAP = 2**20


def index_folder(
    settings: Mapping[str, Any], store_file: Path | None = None, identity: str = "default"
) -> Path:
    """Where the embedded index lives. `identity` tells server databases apart."""
    root = SEARCH_PATH(settings)
    if root is None and store_file is not None:
        root = store_file.with_name(store_file.name + ".search")
    if root is None:
        ini = settings.get("__file__")
        root = (Path(ini).parent if ini else Path.cwd()) / f"nefertari-{identity[:12]}.search"
    return root.expanduser().resolve() / INDEX_NAME(settings)


def open_backend(
    settings: Mapping[str, Any], store_file: Path | None = None, identity: str = "default"
) -> Backend:
    """The search server if one is set, or else the embedded index. It does not connect yet."""
    if uses_server(settings):
        from nefertari.search._elasticsearch import ElasticsearchBackend

        return ElasticsearchBackend(settings)

    from nefertari.search._embedded import EmbeddedBackend

    return EmbeddedBackend(index_folder(settings, store_file, identity))


def machine() -> str:
    """An id shared by the processes of one kernel, which also share its file locks."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return socket.gethostname()


class IndexLocation(ABC):
    """An index's back end, with the locks and the sync token that suit its storage."""

    #: Processes whose `place` differs can never share the index.
    place: str
    #: How this process gets there. Different routes may or may not lead to one index.
    route: str
    #: For messages.
    label: str

    def __init__(self, settings: Mapping[str, Any], store: Store) -> None:
        self.store = store
        #: What `Stamp.database` has to be.
        self.database = store.identity()
        self.backend = open_backend(settings, store.file, self.database)
        self._layout_options = LayoutOptions.of(settings)

    def layout(self, schema: Schema) -> IndexLayout:
        return IndexLayout.of(schema, self._layout_options)

    @abstractmethod
    def lock(self, name: str, timeout: float) -> AbstractContextManager[bool]:
        """A lock across processes, released if its holder dies. Yields whether it was acquired."""

    @contextlib.contextmanager
    def write_lock(self) -> Iterator[None]:
        """The lock of the generations in use. Its holder must not wait for a database writer."""
        with self.lock("write", _WRITE_WAIT) as held:
            if not held:
                raise IndexUnavailable("another process has kept the index locked for a minute")
            yield

    def require_lock(self, name: str) -> None:
        """Raise IndexUnavailable if this thread has lost the lock, as a frozen process does."""
        if not self._holds(name):
            raise IndexUnavailable(f"this process lost the lock {name!r} to another")

    def _holds(self, name: str) -> bool:
        return True

    @abstractmethod
    def version(self) -> int:
        """The version for writes of rows that are read from now on. Never waits for a writer."""

    @abstractmethod
    def advance_version(self) -> None:
        """Move past every version in the index, even if the database has lost its last ones."""

    @abstractmethod
    def read_sync_token(self) -> str | None: ...

    @abstractmethod
    def write_sync_token(
        self, sync_token: str, replacing: Collection[str | None] | None = None
    ) -> bool:
        """Store the token, unless the index holds none of `replacing`. Returns whether it did.

        A write that arrives after a later one has no effect.
        """


def open_location(settings: Mapping[str, Any], store: Store) -> IndexLocation:
    return (_ServerLocation if uses_server(settings) else _FolderLocation)(settings, store)


class _FolderLocation(IndexLocation):
    def __init__(self, settings: Mapping[str, Any], store: Store) -> None:
        # The default depends on the working directory, so the database remembers the first one.
        self._is_remembered = store.file is None and SEARCH_PATH(settings) is None
        if self._is_remembered and os.path.isdir(root := store.notes.get(_FOLDER_KEY) or ""):
            settings = {**settings, SEARCH_PATH.name: root}
        super().__init__(settings, store)
        self._folder = folder = index_folder(settings, store.file, self.database)
        self._own = folder / ".indexer"
        self.place = f"{machine()}:{folder}"
        self.route = socket.gethostname()
        self.label = f"the embedded index in {folder} on {self.route}"

    @contextlib.contextmanager
    def lock(self, name: str, timeout: float) -> Iterator[bool]:
        with contextlib.ExitStack() as stack:
            with self._file_errors():
                held = stack.enter_context(file_lock(self._own / f"{name}.lock", timeout))
            yield held

    def version(self) -> int:
        return 0

    def advance_version(self) -> None:
        """A file lock is never lost, so writes have no versions."""

    def read_sync_token(self) -> str | None:
        with self._file_errors():
            try:
                return (self._own / "seal").read_text(errors="replace")
            except FileNotFoundError:
                return None

    def write_sync_token(
        self, sync_token: str, replacing: Collection[str | None] | None = None
    ) -> bool:
        with self.lock("token", 0) as held, self._file_errors():
            if not held or (replacing is not None and self.read_sync_token() not in replacing):
                return False
            with open(self._own / "seal.new", "w") as file:
                file.write(sync_token)
                file.flush()
                os.fsync(file.fileno())
            os.replace(self._own / "seal.new", self._own / "seal")
        if self._is_remembered:
            self.store.notes.put(_FOLDER_KEY, str(self._folder.parent))
            self._is_remembered = False
        return True

    @contextlib.contextmanager
    def _file_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise IndexUnavailable(f"{error}: check search.path") from error


class _ServerLocation(IndexLocation):
    backend: Any

    def __init__(self, settings: Mapping[str, Any], store: Store) -> None:
        super().__init__(settings, store)
        self.place = INDEX_NAME(settings)
        self.route = _without_logins(str(settings["elasticsearch.hosts"]))
        self.label = f"the index {self.place} at {self.route}"
        if store.file is not None:
            # Its versions come from elsewhere, and do not compare with a server database's.
            self.database += "-file"

    def lock(self, name: str, timeout: float) -> AbstractContextManager[bool]:
        return self.store.mutex(f"search-{name}", timeout)

    def _holds(self, name: str) -> bool:
        return self.store.holds(f"search-{name}")

    def version(self) -> int:
        if self.store.file is None:
            return self.store.notes.increment(_VERSION_KEY)
        return _next_in_file(self.store.file.with_name(self.store.file.name + "-search-version"))

    def advance_version(self) -> None:
        # The count grows far more slowly than the clock, so the clock is ahead of any lost leap.
        while self.store.file is None:
            now = self.version()
            later = max(now + _VERSION_LEAP, time.time_ns() // 1000)
            if self.store.notes.replace(_VERSION_KEY, str(now), str(later)):
                return

    def read_sync_token(self) -> str | None:
        token: str | None = self.backend.sync_token.read()
        return token

    def write_sync_token(
        self, sync_token: str, replacing: Collection[str | None] | None = None
    ) -> bool:
        return bool(self.backend.sync_token.write(sync_token, replacing))


def _without_logins(hosts: str) -> str:
    return ",".join(host.rpartition("@")[2] for host in hosts.replace(",", " ").split())


def _next_in_file(path: Path) -> int:
    """Increment a counter beside a SQLite file, whose write lock a waiting reader may hold.

    It follows the clock, so it goes on growing when the file is lost.
    """
    with file_lock(path, _WRITE_WAIT) as held:
        if not held:
            raise IndexUnavailable(f"another process has kept {path} locked for a minute")
        with open(path, "r+b", buffering=0) as file:
            version = max(int.from_bytes(file.read(8), "big") + 1, time.time_ns() // 1000)
            os.pwrite(file.fileno(), version.to_bytes(8, "big"), 0)
    return version
