"""The files of a generation: change detection, checksums, atomic writes and clean-up."""

import contextlib
import os
import re
import struct
import time
import uuid
import zlib
from collections.abc import Collection
from pathlib import Path

import orjson

META = "meta.json"
STAMP = "nefertari.json"
#: With `_semantic_fields`: the manifest of the vectors, and the end of their file's name.
VECTORS, VECTOR_SUFFIX = "vectors.json", ".vectors"
LOCKS = (".tantivy-writer.lock", ".tantivy-meta.lock")

_SEGMENT_PARTS = ("idx", "pos", "term", "store", "fast", "fieldnorm")
_SEGMENT_OR_TEMPORARY = re.compile(
    rf"[0-9a-f]{{32}}\.({'|'.join(_SEGMENT_PARTS)}|store\.temp|\d+\.del|new)|\.tmp\w{{6}}"
)
_FIXED_NAMES = {STAMP, VECTORS, META, ".managed.json", *LOCKS}
#: The coarsest clock that a file system stamps files with.
_TICK_NANOSECONDS = 2 * 10**9

Signature = tuple[int, int, int]


def signature(path: str) -> Signature:
    status = os.stat(path)
    return status.st_ino, status.st_size, status.st_mtime_ns


class WatchedFile:
    """A small file that other processes replace. Reading it again usually costs one `stat`."""

    def __init__(self, path: Path) -> None:
        self._path = str(path)
        self._known: tuple[Signature | None, bytes] = (None, b"")

    def read(self) -> bytes:
        known, content = self._known
        current = signature(self._path)
        if current != known:
            # Inodes are reused, so a file as young as this could be replaced by its double.
            is_stable = time.time_ns() - current[2] > _TICK_NANOSECONDS
            with open(self._path, "rb", buffering=0) as file:
                content = file.read()
            self._known = (current if is_stable else None, content)
        return content


def replace(path: Path, content: bytes) -> None:
    """Write a file atomically and durably."""
    temporary = path.with_name(f"{uuid.uuid4().hex}.new")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def segment_files(meta: bytes) -> list[str]:
    """The names of the files that a commit consists of. Raises ValueError."""
    names = []
    try:
        for segment in orjson.loads(meta)["segments"]:
            stem = segment["segment_id"].replace("-", "")
            names += [f"{stem}.{part}" for part in _SEGMENT_PARTS]
            if deletes := segment.get("deletes"):
                names.append(f"{stem}.{deletes['opstamp']}.del")
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{META} does not list segments") from None
    return names


def verify(path: str) -> None:
    """Raise ValueError unless a segment's file matches the checksum in its footer.

    Tantivy itself would answer from damaged bytes, wrongly.
    """
    with open(path, "rb") as file:
        try:
            file.seek(-8, os.SEEK_END)
            footer_size, _ = struct.unpack("<II", file.read(8))
            remaining = file.seek(-8 - footer_size, os.SEEK_END)
            expected = orjson.loads(file.read(footer_size))["crc"]
        except (KeyError, OSError, TypeError, ValueError):
            raise ValueError(f"{os.path.basename(path)} is cut short") from None
        file.seek(0)
        checksum = 0
        while block := file.read(min(remaining, 1 << 20)):
            checksum = zlib.crc32(block, checksum)
            remaining -= len(block)
    if checksum != expected:
        raise ValueError(f"{os.path.basename(path)} does not match its checksum")


def remove_leftovers(folder: Path, in_use: Collection[str]) -> None:
    """Delete what merges and killed writers left. The caller holds the writer's lock.

    Tantivy collects only the files that its own process made, and a killed writer's file of
    deletions would make the next commit fail.
    """
    for name in set(os.listdir(folder)).difference(in_use):
        if _SEGMENT_OR_TEMPORARY.fullmatch(name):
            with contextlib.suppress(OSError):  # still mapped, on Windows
                (folder / name).unlink()


def remove_vector_files(folder: Path, in_use: str = "") -> None:
    for path in folder.glob(f"*{VECTOR_SUFFIX}"):
        if path.name != in_use:
            with contextlib.suppress(OSError):  # still mapped, on Windows
                path.unlink()


def remove_generation(folder: Path) -> None:
    """Delete our files, and the folder unless it holds someone else's."""
    for name in _FIXED_NAMES:
        (folder / name).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        remove_vector_files(folder)
        remove_leftovers(folder, ())
        folder.rmdir()
