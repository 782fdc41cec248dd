"""A generation's mapping, and documents as it stores them.

`_source` has each field under its own name, for raw queries and other tools. Core reads only what
is under `_nefertari`: its columns, and the document's exact JSON.
"""

import hashlib
import re
from typing import Any

import orjson

from nefertari.backend._es_mapping import properties
from nefertari.search._layout import ColumnType, IndexColumn, IndexDocument, IndexLayout, Postings

OWN = "_nefertari"
KEY = "_pk"
#: Stored as text, so that the server hands it back without parsing or rounding anything.
DOCUMENT = f"{OWN}.document"
#: A server forgets a delete's version after a minute, and a stalled write would then bring the
#: row back. So a deleted row leaves a tombstone, which has only this field: the time of deletion.
DELETED_AT = f"{OWN}.deleted_at"
IS_TOMBSTONE = {"exists": {"field": DELETED_AT}}
IS_ROW = {"bool": {"must_not": [IS_TOMBSTONE]}}

_TYPES = {
    ColumnType.KEYWORD: "keyword",
    ColumnType.INTEGER: "long",
    ColumnType.DOUBLE: "double",
    ColumnType.POINT: "geo_point",
}
_WORDS = {"type": "text", "analyzer": "whitespace"}
_POSTINGS: dict[Postings, dict[str, Any]] = {
    "documents": {"index_options": "docs", "norms": False},
    "frequencies": {"index_options": "freqs"},
    "positions": {},
}
_MARKER_TYPE = "byte"
_EXTREMES = (-(2**63), 2**63 - 1)
_MAX_ID_BYTES = 512
_HASHED = "sha256/"
# Servers keep names with a leading underscore for themselves, and read a dot as a path.
_is_mappable_name = re.compile(r"[^\W_][\w-]*").fullmatch


def field_of(column: str) -> str:
    return f"{OWN}.{column}"


def type_of(layout: IndexLayout, field: str) -> str:
    """The mapped type of a field that sorts may name."""
    column = layout.columns.get(field.removeprefix(f"{OWN}."))
    return _TYPES[column.type] if column else _MARKER_TYPE


def extreme_marker(column: IndexColumn) -> str | None:
    """A sort takes a missing long for the most extreme one. This column tells the two apart."""
    return f"x_{column.name}" if column.type is ColumnType.INTEGER and not column.many else None


def document_id(key: str) -> str:
    encoded = key.encode()
    if 0 < len(encoded) <= _MAX_ID_BYTES and not key.startswith(_HASHED):
        return key
    return _HASHED + hashlib.sha256(encoded).hexdigest()


def mapping(layout: IndexLayout) -> dict[str, Any]:
    own = {
        "document": {"type": "text", "index": False, "store": True},
        "deleted_at": {"type": "long"},
    }
    for column in layout.columns.values():
        if column.type is ColumnType.WORDS:
            own[column.name] = {**_WORDS, **_POSTINGS[column.postings]}
        else:
            own[column.name] = {"type": _TYPES[column.type], "doc_values": column.has_values}
        if marker := extreme_marker(column):
            own[marker] = {"type": _MARKER_TYPE}
    return {
        "dynamic": "false",
        "_source": {"excludes": [OWN]},
        "properties": {
            **_lenient(properties(layout.schema)),
            KEY: {"type": "keyword"},
            OWN: {"properties": own},
        },
    }


def count_fields(mapped: dict[str, Any]) -> int:
    inner = {**mapped.get("properties", {}), **mapped.get("fields", {})}
    return sum(1 + count_fields(field) for field in inner.values())


def _lenient(usual: dict[str, Any]) -> dict[str, Any]:
    """The usual mappings, set to skip a value that they cannot index."""
    mapped = {}
    for name, field in usual.items():
        if name != KEY and not _is_mappable_name(name):
            continue
        if field["type"] == "nested":
            more = {"include_in_parent": True, "properties": _lenient(field["properties"])}
        elif field["type"] == "text":
            more = {"fields": {"keyword": {"type": "keyword", "ignore_above": 256}}}
        elif field["type"] == "keyword":
            more = {"ignore_above": 8191}  # characters that surely fit Lucene's 32,766 bytes
        else:
            is_parsed = field["type"] in ("long", "double", "date", "geo_point")
            more = {"ignore_malformed": True} if is_parsed else {}
        mapped[name] = {**field, **more}
    return mapped


class SourceEncoder:
    def __init__(self, layout: IndexLayout) -> None:
        self._markers = [
            (column.name, marker)
            for column in layout.columns.values()
            if (marker := extreme_marker(column))
        ]
        self._mappable_names = frozenset(filter(_is_mappable_name, layout.schema.shown))

    def full(self, document: IndexDocument) -> bytes:
        known = self._mappable_names
        fields = {
            name: value
            for name, value in orjson.loads(document.source).items()
            if name in known or _is_mappable_name(name)
        }
        return self._encode(document, fields)

    def minimal(self, document: IndexDocument) -> bytes:
        """Only what core reads, for a document whose fields the usual mappings refuse."""
        return self._encode(document, {})

    def _encode(self, document: IndexDocument, fields: dict[str, Any]) -> bytes:
        own = {**document.values, "document": document.source.decode()}
        for column, marker in self._markers:
            if own.get(column) in _EXTREMES:
                own[marker] = 1
        fields[KEY] = document.key
        fields[OWN] = own
        return orjson.dumps(fields)


def tombstone(now: float) -> bytes:
    return orjson.dumps({OWN: {"deleted_at": int(now)}})


def stored_documents(hits: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [orjson.loads(hit["fields"][DOCUMENT][0]) for hit in hits]
