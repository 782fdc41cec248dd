"""Just enough of MongoDB's protocol to set a server up before any driver is installed."""

import socket
import struct
from typing import Any

from ._server import HOST

_OP_MSG = 2013
_HEADER = struct.Struct("<iiiiIB")  # length, id, reply to, operation, flags, kind of section
_INT32 = struct.Struct("<i")

_DOUBLE, _STRING, _DOCUMENT, _ARRAY, _BINARY, _BOOLEAN, _INTEGER = 1, 2, 3, 4, 5, 8, 16
_NUMBERS = {_DOUBLE: "<d", _BOOLEAN: "<?", _INTEGER: "<i"}
# Object id, date, null, timestamp and 64-bit integer.
_SKIPPED_SIZES = {7: 12, 9: 8, 10: 0, 17: 8, 18: 8}
# Bytes that a value takes beyond the length it starts with.
_OVERHEADS = {_STRING: 4, _DOCUMENT: 0, _ARRAY: 0, _BINARY: 5}


def admin_command(port: int, command: dict[str, Any], timeout: float = 60) -> dict[str, Any]:
    """Run a command and return the reply's top-level strings, booleans and plain numbers."""
    body = _encode({**command, "$db": "admin"})
    with (
        socket.create_connection((HOST, port), timeout) as connection,
        connection.makefile("rb") as replies,
    ):
        connection.sendall(_HEADER.pack(_HEADER.size + len(body), 1, 0, _OP_MSG, 0, 0) + body)
        header = replies.read(_HEADER.size)
        if len(header) < _HEADER.size:
            raise ConnectionResetError("MongoDB closed the connection")
        return _decode(replies.read(_HEADER.unpack(header)[0] - _HEADER.size))


def _encode(document: dict[str, Any]) -> bytes:
    elements = b""
    for name, value in document.items():
        kind, encoded = _encode_value(value)
        elements += bytes([kind]) + name.encode() + b"\0" + encoded
    return _INT32.pack(len(elements) + 5) + elements + b"\0"


def _encode_value(value: Any) -> tuple[int, bytes]:
    if isinstance(value, str):
        text = value.encode() + b"\0"
        return _STRING, _INT32.pack(len(text)) + text
    if isinstance(value, dict):
        return _DOCUMENT, _encode(value)
    if isinstance(value, list):
        return _ARRAY, _encode({str(index): item for index, item in enumerate(value)})
    return _INTEGER, _INT32.pack(value)


def _decode(document: bytes) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    position = _INT32.size
    while kind := document[position]:
        start = document.index(0, position + 1) + 1
        name = document[position + 1 : start - 1].decode()
        if kind in _NUMBERS:
            (fields[name],) = struct.unpack_from(_NUMBERS[kind], document, start)
            position = start + struct.calcsize(_NUMBERS[kind])
        elif kind in _SKIPPED_SIZES:
            position = start + _SKIPPED_SIZES[kind]
        else:
            position = start + _INT32.unpack_from(document, start)[0] + _OVERHEADS[kind]
            if kind == _STRING:
                fields[name] = document[start + _INT32.size : position - 1].decode()
    return fields
