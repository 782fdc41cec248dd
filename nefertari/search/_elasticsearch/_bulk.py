"""Bulk writes in requests of bounded size, with the result of every item checked."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from urllib.parse import quote

import orjson

from nefertari.search._contract import IndexUnavailable
from nefertari.search._elasticsearch._connection import Connection, back_off
from nefertari.search._elasticsearch._documents import document_id
from nefertari.search._elasticsearch._failures import ErrorResponse

#: Half of the smallest request limit among hosted services.
_MAX_BYTES = 5 * 2**20
# With `require_alias`, a write to a deleted generation fails. Otherwise it would create an index.
_TARGET = "/{}/_bulk?require_alias=true&filter_path=items.*.status,items.*.error"


class BulkItem(NamedTuple):
    key: str
    lines: bytes


def put(key: str, body: bytes, version: int) -> BulkItem:
    # `external_gte`, so that a request whose answer was lost can be sent again.
    action = {"_id": document_id(key), "version": version, "version_type": "external_gte"}
    return BulkItem(key, b"%b\n%b\n" % (orjson.dumps({"index": action}), body))


def remove(hit: dict[str, Any]) -> BulkItem:
    """Delete what a search found, unless it has been written since."""
    unchanged = {"if_seq_no": hit["_seq_no"], "if_primary_term": hit["_primary_term"]}
    return BulkItem(hit["_id"], orjson.dumps({"delete": {"_id": hit["_id"], **unchanged}}) + b"\n")


class BulkWriter:
    def __init__(self, connection: Connection, alias: str, chunk_size: int) -> None:
        self._connection = connection
        self._target = _TARGET.format(quote(alias))
        self._chunk_size = chunk_size

    def send(self, items: Iterable[BulkItem]) -> dict[str, str]:
        """Write the items, and return why some were rejected, by key. Raises on other failures."""
        rejected: dict[str, str] = {}
        for chunk in self._chunks(items):
            self._send_chunk(chunk, rejected)
        return rejected

    def _chunks(self, items: Iterable[BulkItem]) -> Iterator[list[BulkItem]]:
        chunk: list[BulkItem] = []
        size = 0
        for item in items:
            if chunk and (len(chunk) >= self._chunk_size or size + len(item.lines) > _MAX_BYTES):
                yield chunk
                chunk, size = [], 0
            chunk.append(item)
            size += len(item.lines)
        if chunk:
            yield chunk

    def _send_chunk(self, chunk: list[BulkItem], rejected: dict[str, str]) -> None:
        retry = 0
        while True:
            postponed = []
            for item, failure in self._failures(chunk):
                if failure.is_bad_request:
                    rejected[item.key] = str(failure)
                elif failure.is_transient and retry < self._connection.retries:
                    postponed.append(item)
                else:
                    raise failure
            if not postponed:
                return
            back_off(retry)
            chunk, retry = postponed, retry + 1

    def _failures(self, chunk: list[BulkItem]) -> list[tuple[BulkItem, ErrorResponse]]:
        body = b"".join(item.lines for item in chunk)
        try:
            answer = self._connection.request("POST", self._target, body, lines=True)
        except ErrorResponse as failure:
            if failure.status != 413:
                raise
            if len(chunk) == 1:
                return [(chunk[0], failure)]
            half = len(chunk) // 2
            return self._failures(chunk[:half]) + self._failures(chunk[half:])
        results = [result for entry in answer.get("items", ()) for result in entry.values()]
        if len(results) != len(chunk):
            raise IndexUnavailable("The search server did not report on every written document")
        return [
            (item, ErrorResponse(result["status"], result["error"]))
            for item, result in zip(chunk, results, strict=True)
            # A conflict means that something newer is there already.
            if "error" in result and result["status"] != 409
        ]
