"""Where the bytes of files are kept: the contract, and a folder."""

import logging
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from nefertari.errors import unavailable

log = logging.getLogger("nefertari.files")

CHUNK = 256 * 1024


class Storage(ABC):
    """Named, unchanging contents. A name is ours, and may hold slashes.

    A missing one is FileNotFoundError, and any other failure a 503.
    """

    @abstractmethod
    def put(self, name: str, content: IO[bytes]) -> None:
        """Store it durably. A failure may leave a part of it."""

    @abstractmethod
    def open(self, name: str) -> IO[bytes]:
        """A seekable file of the content."""

    @abstractmethod
    def read(self, name: str, start: int, stop: int) -> Iterator[bytes]:
        """Those bytes, in chunks. It raises at once if there is no such content."""

    @abstractmethod
    def size(self, name: str) -> int: ...

    @abstractmethod
    def delete(self, name: str) -> None:
        """Delete it if it exists."""

    @abstractmethod
    def list(self, folder: str) -> list[str]:
        """The names directly in `folder`, without that."""


@contextmanager
def reporting(*failures: type[Exception]) -> Iterator[None]:
    """The cause goes to the log alone, since it names paths and hosts."""
    try:
        yield
    except FileNotFoundError:
        raise
    except failures as error:
        log.error("The storage of files (files.url) has failed: %s", error)
        raise unavailable("The storage of files is not available", 5) from error


class Folder(Storage):
    def __init__(self, root: Path) -> None:
        self.root = root

    def put(self, name: str, content: IO[bytes]) -> None:
        path = self.root / name
        with reporting(OSError):
            made = [folder for folder in path.parents if not folder.exists()]
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                shutil.copyfileobj(content, file, CHUNK)
                file.flush()
                os.fsync(file.fileno())
            # Or a power cut could keep the row, and lose the file's name.
            for entry in (path, *made) if os.name == "posix" else ():
                folder = os.open(entry.parent, os.O_RDONLY)
                try:
                    os.fsync(folder)
                finally:
                    os.close(folder)

    def open(self, name: str) -> IO[bytes]:
        with reporting(OSError):
            return (self.root / name).open("rb")

    def read(self, name: str, start: int, stop: int) -> Iterator[bytes]:
        return _Slice(self.open(name), start, stop)

    def size(self, name: str) -> int:
        with reporting(OSError):
            return (self.root / name).stat().st_size

    def delete(self, name: str) -> None:
        with reporting(OSError):
            (self.root / name).unlink(missing_ok=True)

    def list(self, folder: str) -> list[str]:
        with reporting(OSError):
            return os.listdir(path) if (path := self.root / folder).is_dir() else []


class _Slice(Iterator[bytes]):
    """A generator would not close the file unless it had been started."""

    def __init__(self, file: IO[bytes], start: int, stop: int) -> None:
        self._file, self._rest = file, stop - start
        self.close = file.close
        file.seek(start)

    def __next__(self) -> bytes:
        if not (chunk := self._file.read(min(CHUNK, self._rest))):
            raise StopIteration
        self._rest -= len(chunk)
        return chunk
