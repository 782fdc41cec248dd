"""Where an index lives, and what depends on that: its locks, its versions and its seal."""

import contextlib
import os
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from nefertari._core.file_lock import file_lock
from nefertari.backend import Store
from nefertari.search._backends import (
    INDEX_NAME,
    SEARCH_PATH,
    index_folder,
    open_backend,
    uses_server,
)
from nefertari.search._contract import IndexUnavailable

_WRITE_WAIT = 60.0
_FOLDER_NOTE = "search:folder"


def machine() -> str:
    """Equal for processes that share a kernel, and so its file locks: containers too."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return socket.gethostname()


class Site(ABC):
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

    @abstractmethod
    def lock(self, name: str, timeout: float) -> AbstractContextManager[bool]:
        """A lock that dies with its holder. Yields whether it was taken in time."""

    @contextlib.contextmanager
    def write_lock(self) -> Iterator[None]:
        """The lock of the generations in use. Its holder must not wait for a database writer."""
        with self.lock("write", _WRITE_WAIT) as held:
            if not held:
                raise IndexUnavailable("another process has kept the index locked for a minute")
            yield

    @abstractmethod
    def version(self) -> int:
        """The version for writes of rows that are read from now on. Never waits for a writer."""

    @abstractmethod
    def read_seal(self) -> str | None: ...

    @abstractmethod
    def write_seal(self, seal: str) -> None: ...


def open_site(settings: Mapping[str, Any], store: Store) -> Site:
    return (_Server if uses_server(settings) else _Folder)(settings, store)


class _Folder(Site):
    def __init__(self, settings: Mapping[str, Any], store: Store) -> None:
        # The default depends on the working directory, so the database remembers the first one.
        self._is_remembered = store.file is None and SEARCH_PATH(settings) is None
        if self._is_remembered and os.path.isdir(root := store.notes.get(_FOLDER_NOTE) or ""):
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

    def read_seal(self) -> str | None:
        with self._file_errors():
            try:
                return (self._own / "seal").read_text(errors="replace")
            except FileNotFoundError:
                return None

    def write_seal(self, seal: str) -> None:
        with self._file_errors():
            self._own.mkdir(parents=True, exist_ok=True)
            with open(self._own / "seal.new", "w") as file:
                file.write(seal)
                file.flush()
                os.fsync(file.fileno())
            os.replace(self._own / "seal.new", self._own / "seal")
        if self._is_remembered:
            self.store.notes.put(_FOLDER_NOTE, str(self._folder.parent))
            self._is_remembered = False

    @contextlib.contextmanager
    def _file_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise IndexUnavailable(f"{error}: check search.path") from error


class _Server(Site):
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

    def version(self) -> int:
        if self.store.file is None:
            return self.store.notes.increment("search:version")
        return _next_in_file(self.store.file.with_name(self.store.file.name + "-search-version"))

    def read_seal(self) -> str | None:
        return self.backend.read_seal()

    def write_seal(self, seal: str) -> None:
        self.backend.write_seal(seal)


def _without_logins(hosts: str) -> str:
    return ",".join(host.rpartition("@")[2] for host in hosts.replace(",", " ").split())


def _next_in_file(path: Path) -> int:
    """A counter beside a SQLite file, whose own write lock a waiting reader may be holding.

    It follows the clock, so it goes on growing when the file is lost.
    """
    with file_lock(path, _WRITE_WAIT) as held:
        if not held:
            raise IndexUnavailable(f"another process has kept {path} locked for a minute")
        with open(path, "r+b", buffering=0) as file:
            version = max(int.from_bytes(file.read(8), "big") + 1, time.time_ns() // 1000)
            os.pwrite(file.fileno(), version.to_bytes(8, "big"), 0)
    return version
