"""The value of a FileField."""

import io
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, ClassVar

_FORMAT = 1
_ID = re.compile("[0-9a-f]{32}")
_MEDIA_TYPE = re.compile(r"[a-z0-9][\w.+-]{0,126}/[a-z0-9][\w.+-]{0,126}", re.ASCII)
#: Control characters, surrogates, and the marks that make `exe.txt` of `txt.exe`.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_LONGEST_NAME = 255
_HEAD = 8192
_IN_MEMORY = 256 * 1024


class File:
    """A file as a FileField holds it: `name`, `size`, `content_type`, and `open()` for its bytes.

    To store one, assign `File(content, name="menu.pdf")` to the field and save the row. `content`
    is bytes, a `pathlib.Path` or a binary file, which is read from its start. `name` defaults to
    that of the path or file, and loses any folders. `content_type` is a hint: the content has the
    last word. Raises TypeError for other content, and OSError if it cannot be read.
    """

    #: Opens a stored file by its id. The layer that knows the app sets it.
    _open_stored: ClassVar[Callable[[str], IO[bytes]]]

    name: str
    size: int
    content_type: str
    #: Its name in the storage, or None until it is stored.
    _id: str | None = None
    #: The type that its sender gave, where the content's signature says otherwise.
    _disproved_type: str | None = None
    #: A copy that was stored ahead of the row, for the first row that takes this file.
    _staged: "File | None" = None
    _content: bytes | Path | IO[bytes]

    def __init__(
        self,
        content: bytes | os.PathLike[str] | IO[bytes],
        name: str | None = None,
        content_type: str | None = None,
    ) -> None:
        if isinstance(content, os.PathLike):
            self._describe(Path(content).absolute(), name or Path(content).name, content_type)
            return
        if isinstance(content, bytes | bytearray | memoryview):
            self._describe(bytes(content), name, content_type)
            return
        if not hasattr(content, "read") or isinstance(content, io.TextIOBase):
            raise TypeError("A File is made of bytes, a pathlib.Path, or a file opened with 'rb'")
        if name is None and isinstance(getattr(content, "name", None), str):
            name = content.name
        self._describe(_copy_of(content), name, content_type)

    @classmethod
    def _of_temporary(
        cls, content: IO[bytes], name: str | None, content_type: str | None
    ) -> "File":
        """A file that takes over a temporary one, without copying it."""
        file = cls.__new__(cls)
        file._describe(content, name, content_type)
        return file

    def _describe(
        self, content: bytes | Path | IO[bytes], name: str | None, declared: str | None
    ) -> None:
        from nefertari.fields._media_types import detect

        if not isinstance(content, bytes | Path):
            content.flush()
            weakref.finalize(self, content.close)
        self._content = content
        self.name = _plain_name(name or "")
        with self.open() as stream:
            head = stream.read(_HEAD)
            self.size = stream.seek(0, os.SEEK_END)
        declared = (declared or "").partition(";")[0].strip().lower()
        self.content_type, self._disproved_type = detect(
            head, self.name, declared if _MEDIA_TYPE.fullmatch(declared) else None
        )

    def open(self) -> IO[bytes]:
        """The content, as a binary file to read. Close it, or use it in a `with` block.

        Raises FileNotFoundError if the row has lost this file since it was loaded.
        """
        if self._id is not None:
            return File._open_stored(self._id)
        if isinstance(content := self._content, bytes):
            return io.BytesIO(content)
        if isinstance(content, Path):
            return content.open("rb")
        os.lseek(content.fileno(), 0, os.SEEK_SET)
        return os.fdopen(os.dup(content.fileno()), "rb")

    def to_dict(self) -> dict[str, Any]:
        """The JSON form. Its `url` is only a query until a response adds the row's URL."""
        url = None if self._id is None else f"?v={self._id}"
        return {"name": self.name, "size": self.size, "content_type": self.content_type, "url": url}

    def __repr__(self) -> str:
        return f"<File {self.name!r}: {self.content_type}, {self.size} bytes>"

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, File) and (self._id or 0) == other._id)

    def __hash__(self) -> int:
        return hash(self._id or id(self))

    def __deepcopy__(self, memo: Any) -> "File":
        return self

    def _is_described_by(self, value: Any) -> bool:
        """Whether a client has sent this file's JSON form back."""
        if not isinstance(value, Mapping):
            return False
        own, url = self.to_dict(), value.get("url")
        is_same_url = url is None or str(url).endswith(f"?v={self._id}")
        return is_same_url and {**value, "url": own["url"]} == own

    def _to_stored(self, file_id: str | None = None) -> dict[str, Any]:
        """What a row keeps. Databases hold these keys, so a change needs a new format."""
        if (file_id := file_id or self._id) is None:
            raise TypeError(f"{self!r} is not stored: write it with the model's save() or update()")
        described = {"name": self.name, "size": self.size, "content_type": self.content_type}
        return {"format": _FORMAT, "id": file_id, **described}

    @classmethod
    def _from_stored(cls, stored: Any) -> "File | None":
        """None for what another program has written there, which must not become a path."""
        try:
            file = cls.__new__(cls)
            file._id, file.name, file.size = stored["id"], str(stored["name"]), int(stored["size"])
            file.content_type = stored["content_type"]
            is_valid = _ID.fullmatch(stored["id"]) and _MEDIA_TYPE.fullmatch(file.content_type)
            return file if is_valid and stored["format"] == _FORMAT else None
        except (KeyError, TypeError, ValueError):
            return None


def _copy_of(stream: IO[bytes]) -> bytes | IO[bytes]:
    """The caller may close the stream before the row is saved."""
    if hasattr(stream, "seek") and getattr(stream, "seekable", lambda: True)():
        stream.seek(0)
    start = bytearray()
    while len(start) <= _IN_MEMORY:
        if not (chunk := stream.read(_IN_MEMORY)):
            return bytes(start)
        start += chunk
    copy = tempfile.TemporaryFile()  # noqa: SIM115 - the File closes it
    copy.write(start)
    shutil.copyfileobj(stream, copy)
    return copy


def _plain_name(name: str) -> str:
    name = _UNPRINTABLE.sub("", re.split(r"[/\\]", name)[-1]).strip()
    if len(name) > _LONGEST_NAME:
        extension = os.path.splitext(name)[1][:16]
        name = name[: _LONGEST_NAME - len(extension)] + extension
    return name if name.strip(".") else "file"
