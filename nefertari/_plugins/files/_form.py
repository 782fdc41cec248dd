"""Reads a multipart body in constant memory, and stops at the first part that is refused."""

import hashlib
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import IO, Any, NamedTuple

from multipart import MultipartError, MultipartSegment, PushMultipartParser, parse_options_header

from nefertari._http.body_limit import MAX_BODY_SIZE, MAX_FORM_FIELDS, bad_body, too_large_error
from nefertari.backend._files._storage import CHUNK, reporting
from nefertari.errors import Problem, bad_request
from nefertari.errors._http_exceptions import JHTTPRequestEntityTooLarge
from nefertari.fields import File, FileField

#: The part that holds the other fields as a JSON object.
JSON_PART = "_json"
_FILE_HEADER = b'Content-Disposition: form-data; name="%b"; filename="file"\r\n'


class Form(NamedTuple):
    """A multipart body, taken apart."""

    files: dict[str, File]
    json: bytes | None
    #: The body with each file's digest in place of its content. It is the same at each sending.
    body: bytes
    boundary: str


class FormReader:
    """Reads one body. `admit` raises an error for a field that must not get a file."""

    def __init__(
        self,
        fields: Mapping[str, FileField[Any]],
        admit: Callable[[str], None],
        settings: Mapping[str, Any],
    ) -> None:
        self._fields, self._admit, self._settings = fields, admit, settings
        self._files: dict[str, File] = {}
        self._json: bytes | None = None
        self._parts: list[bytes] = []
        self._room = MAX_BODY_SIZE(settings)

    def read(self, stream: IO[bytes], length: int | None, content_type: str) -> Form:
        """`length` is None for a chunked body. Raises a 400 or a 413."""
        most = sum(field.max_size for field in self._fields.values()) + self._room
        if length is not None and length > most:
            raise _too_large(*self._fields.values())
        try:
            parser = PushMultipartParser(parse_options_header(content_type)[1].get("boundary", ""))
            with parser:
                events = parser.parse_blocking(_Input(stream, length, most, self._settings), CHUNK)
                for part in events:
                    assert isinstance(part, MultipartSegment)
                    self._read_part(part, iter(events.__next__, None))
        except MultipartError as error:
            raise bad_body(f"The form cannot be read: {error}") from None
        boundary = hashlib.sha256(b"".join(self._parts)).hexdigest()
        line = b"--" + boundary.encode()
        body = b"".join(b"%b\r\n%b\r\n" % (line, part) for part in self._parts) + line + b"--\r\n"
        return Form(self._files, self._json, body, boundary)

    def _read_part(self, part: MultipartSegment, chunks: Iterator[Any]) -> None:
        if len(self._parts) >= MAX_FORM_FIELDS(self._settings):
            raise too_large_error(MAX_FORM_FIELDS, self._settings, "form fields")
        headers = "".join(f"{name}: {value}\r\n" for name, value in part.headerlist).encode()
        self._spend(len(headers))
        is_file = part.filename is not None or part.content_type not in (None, "text/plain")
        if is_file and (field := self._fields.get(part.name or "")):
            # WebOb must not see its headers: it would act on a charset, or `multipart/related`.
            digest = hashlib.sha256(headers + self._read_file(field, part, chunks))
            content = digest.hexdigest().encode()
            headers = _FILE_HEADER % field.name.encode()
        else:
            content = b"".join(self._spend(len(chunk)) or chunk for chunk in chunks)
        if part.name == JSON_PART:
            if self._json is not None:
                raise bad_request([Problem("body", JSON_PART, "is in the form twice")])
            self._json = content
        self._parts.append(b"%b\r\n%b" % (headers, content))

    def _spend(self, size: int) -> Any:
        self._room -= size
        if self._room < 0:
            raise too_large_error(MAX_BODY_SIZE, self._settings, "bytes")

    def _read_file(self, field: FileField[Any], part: MultipartSegment, chunks: Any) -> bytes:
        chunk = next(chunks, b"")
        if not chunk and not part.filename:
            return b""  # how a browser sends a file input that was left alone
        self._admit(field.name)
        if field.name in self._files:
            raise bad_request([Problem("body", field.name, "takes one file")])
        digest, size = hashlib.sha256(), 0
        with reporting(OSError), ExitStack() as on_failure:
            # It has no name, so that it vanishes with a killed process.
            content = on_failure.enter_context(tempfile.TemporaryFile())
            while chunk:
                if (size := size + len(chunk)) > field.max_size:
                    raise _too_large(field)
                digest.update(chunk)
                content.write(chunk)
                chunk = next(chunks, b"")
            self._files[field.name] = File._of_temporary(content, part.filename, part.content_type)
            on_failure.pop_all()
        return digest.digest()


class _Input:
    """The `read` of a WSGI input, which never asks for more than the body has."""

    def __init__(
        self, stream: IO[bytes], length: int | None, most: int, settings: Mapping[str, Any]
    ) -> None:
        self._stream, self._settings = stream, settings
        self._is_chunked = length is None
        self._rest = most + 1 if length is None else length

    def __call__(self, size: int) -> bytes:
        if self._is_chunked and not self._rest:
            raise too_large_error(MAX_BODY_SIZE, self._settings, "bytes")
        try:
            chunk = self._stream.read(min(size, self._rest)) if self._rest else b""
        except OSError:
            raise bad_body("The request body is incomplete") from None
        self._rest -= len(chunk)
        return chunk


def _too_large(*fields: FileField[Any]) -> Exception:
    problems = [Problem("body", f.name, f"must have at most {f.max_size} bytes") for f in fields]
    message = "; ".join(f"{problem.name}: {problem.description}" for problem in problems)
    return JHTTPRequestEntityTooLarge(message, problems=problems)
