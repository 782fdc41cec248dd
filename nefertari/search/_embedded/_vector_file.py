"""A generation's vectors: a file that every process maps, and a manifest of what is in it.

Records are only ever appended, each a text id and its vector. Rows with the same text share one.
"""

import mmap
import os
import secrets
import threading
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson

from nefertari.search._embedded import _files
from nefertari.search._embedded._reader import read_error

_FORMAT = 1
_COPY_ROWS = 4096
_BUCKETS = 1 << 20


class _Manifest(NamedTuple):
    format: int = _FORMAT
    file: str = ""
    dimensions: int = 0
    records: int = 0
    checksum: int = 0

    @property
    def record_type(self) -> Any:
        return np.dtype([("id", "<i8"), ("vector", "<f4", (self.dimensions,))])

    @property
    def size(self) -> int:
        return self.records * int(self.record_type.itemsize)


class Vectors(NamedTuple):
    """The records as of one manifest."""

    manifest: _Manifest
    mapping: Any
    records: Any
    #: A copy, since reading them from between the vectors would touch the whole file.
    ids: Any

    @property
    def matrix(self) -> Any:
        return self.records["vector"]

    def positions(self, ids: Iterable[int]) -> Any:
        """Where the records of these texts are, as far as there are any."""
        wanted = np.fromiter(ids, np.int64)
        # Ids are hashes, so their low bits rule out most records much faster than a sort would.
        is_candidate = np.zeros(_BUCKETS, bool)
        is_candidate[wanted & (_BUCKETS - 1)] = True
        candidates = np.flatnonzero(is_candidate[self.ids & (_BUCKETS - 1)])
        return candidates[np.isin(self.ids[candidates], wanted)]


_NONE = Vectors(_Manifest(), b"", np.zeros(0, _Manifest().record_type), np.zeros(0, np.int64))


class VectorFile:
    """Reads and writes one generation's vectors. Only one caller at a time may write."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._watched = _files.WatchedFile(folder / _files.VECTORS)
        self._lock = threading.Lock()
        self._known = _NONE

    def create(self) -> None:
        self._publish(_Manifest())

    def read(self) -> Vectors:
        """The vectors of every commit so far. Raises IndexDamaged."""
        with self._lock:
            failed = None
            while True:
                manifest = None
                try:
                    manifest = _Manifest(**orjson.loads(self._watched.read()))
                    self._known = self._load(manifest)
                    return self._known
                except (OSError, TypeError, ValueError) as error:
                    if manifest in (None, failed):
                        raise read_error(self._folder, error) from error
                    failed = manifest  # a compaction may just have replaced the file

    def _load(self, manifest: _Manifest) -> Vectors:
        if manifest.format != _FORMAT:
            raise ValueError("another version of Nefertari wrote its vectors")
        if not manifest.records:
            return _NONE._replace(manifest=manifest)
        known, path = self._known, self._folder / manifest.file
        # Reading a mapped file that was cut short would kill the process.
        if path.stat().st_size < manifest.size:
            raise ValueError(f"{manifest.file} is cut short")
        if manifest == known.manifest:
            return known
        if manifest.file != known.manifest.file or manifest.records < known.manifest.records:
            known = _NONE
        mapping = known.mapping
        if len(mapping) < manifest.size:
            with path.open("rb") as file:
                mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        records = np.frombuffer(mapping, manifest.record_type, manifest.records)
        added = records[known.manifest.records :]
        if zlib.crc32(added.view(np.uint8).data, known.manifest.checksum) != manifest.checksum:
            raise ValueError(f"{manifest.file} does not match its checksum")
        return Vectors(manifest, mapping, records, np.concatenate([known.ids, added["id"]]))

    def add(self, vectors: Mapping[int, bytes]) -> None:
        """Durably add those of these vectors, by text id, that are not there yet."""
        known = self.read()
        present = set(known.ids[known.positions(vectors)].tolist())
        if new := [(i, vector) for i, vector in vectors.items() if i not in present]:
            manifest = known.manifest
            if not manifest.records:
                manifest = _new_manifest(len(new[0][1]) // 4)
            block = b"".join(i.to_bytes(8, "little") + vector for i, vector in new)
            if len(block) != len(new) * manifest.record_type.itemsize:
                raise ValueError("vectors differ in size")
            self._publish(self._append(manifest, [block]))

    def keep_only(self, known: Vectors, positions: Any) -> None:
        """Replace the file with one that has only these records. Readers keep their mappings."""
        blocks = (
            known.records[positions[start : start + _COPY_ROWS]].tobytes()
            for start in range(0, len(positions), _COPY_ROWS)
        )
        manifest = self._append(_new_manifest(known.manifest.dimensions), blocks)
        self._publish(manifest)
        _files.remove_vector_files(self._folder, manifest.file)

    def _append(self, manifest: _Manifest, blocks: Iterable[bytes]) -> _Manifest:
        """Write after the manifest's last record, over whatever a killed writer left there."""
        checksum = manifest.checksum
        with (self._folder / manifest.file).open("r+b" if manifest.records else "wb") as file:
            file.seek(manifest.size)
            for block in blocks:
                file.write(block)
                checksum = zlib.crc32(block, checksum)
            end = file.tell()
            if file.seek(0, os.SEEK_END) == end:
                file.truncate(end + end // 4)  # room to grow, since mapping it afresh is slow
            file.flush()
            os.fsync(file.fileno())
        return manifest._replace(records=end // manifest.record_type.itemsize, checksum=checksum)

    def _publish(self, manifest: _Manifest) -> None:
        _files.replace(self._folder / _files.VECTORS, orjson.dumps(manifest._asdict()))


def _new_manifest(dimensions: int) -> _Manifest:
    return _Manifest(file=f"{secrets.token_hex(8)}{_files.VECTOR_SUFFIX}", dimensions=dimensions)
