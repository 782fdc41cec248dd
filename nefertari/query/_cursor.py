"""Cursor paging: each page starts after the sort values of the row before it."""

import base64
import hmac
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import orjson

from nefertari.fields import Kind, Relationship
from nefertari.fields._base import Invalid
from nefertari.query._nodes import (
    NOTHING,
    Condition,
    DistanceSort,
    Exists,
    Not,
    Query,
    Sort,
    StartsWith,
    all_of,
    any_of,
)
from nefertari.query._places import DISTANCE, distance_in, split_at
from nefertari.query._values import between, convert, equals

if TYPE_CHECKING:
    from nefertari.schema import Path, Schema

_FORMAT = 1
_CHECK_SIZE = 4
#: Servers refuse long URLs, so a cursor has only this many characters of a text, and a digest.
_TEXT_LENGTH = 100


class CursorSource(Protocol):
    """What cursors over long texts need from the database."""

    def cursor_secret(self) -> bytes:
        """A key that all of an app's processes share, and no client knows."""

    def cursor_rows(self, schema: "Schema", keys: Sequence[Any]) -> list[dict[str, Any]]:
        """The serialized rows of those keys that exist."""


class _Beginning(NamedTuple):
    """All that is left of a long text whose row has changed since the cursor was made."""

    text: str


def cursor_after(
    source: CursorSource, schema: "Schema", query: Query, last_document: dict[str, Any]
) -> str:
    """The `_cursor` of the page that follows this document, which privacy has not yet filtered."""
    order = _total_order(schema, query.sort)
    values = [_position(schema, key, last_document) for key in order]
    shortened = [_shortened(source, value, values[-1]) for value in values[:-1]]
    payload = orjson.dumps([*shortened, values[-1]], default=str)
    return base64.urlsafe_b64encode(_check(schema, order, payload) + payload).rstrip(b"=").decode()


def rows_after(
    source: CursorSource, schema: "Schema", sort: Sequence[Sort], token: str
) -> Condition:
    """The rows that a cursor has yet to serve. Raises Invalid."""
    order = _total_order(schema, sort)
    try:
        data = base64.b64decode(token + "=" * (-len(token) % 4), b"-_", validate=True)
        check, payload = data[:_CHECK_SIZE], data[_CHECK_SIZE:]
        if check == _check(schema, order, payload):
            values = list(orjson.loads(payload))
            position = [
                (key, _restored(source, schema.paths[key.field], value, schema, values[-1]))
                for key, value in zip(order, values, strict=True)
            ]
            return _after(schema, position)
    except (ValueError, TypeError):
        pass
    raise Invalid("is not a cursor of this collection and sort order; start again with _cursor=")


def _total_order(schema: "Schema", sort: Sequence[Sort]) -> list[Sort]:
    """The sort keys that matter, of which the last is the primary key."""
    order = [*sort, Sort(schema.pk.name)]
    return order[: [key.field for key in order].index(schema.pk.name) + 1]


def _check(schema: "Schema", order: list[Sort], payload: bytes) -> bytes:
    # Against accidents only: a forged cursor is a filter that its maker could send anyway.
    purpose = orjson.dumps([_FORMAT, schema.name, [list(key) for key in order]])
    return zlib.crc32(purpose + payload).to_bytes(_CHECK_SIZE, "big")


def sort_value(path: "Path", document: Any) -> Any:
    """What a document has at a path with one value, in its JSON form."""
    for step in path.through:
        if (document := document.get(step.name)) is None:
            return None
    if path.field.primary_key:
        return document["_pk"]
    value = document.get(path.field.name)
    is_embedded = isinstance(path.field, Relationship) and isinstance(value, dict)
    return value["_pk"] if is_embedded else value


def _position(schema: "Schema", key: Sort, document: dict[str, Any]) -> Any:
    value = sort_value(schema.paths[key.field], document)
    if not isinstance(key, DistanceSort):
        return value
    return document[DISTANCE] if DISTANCE in document else distance_in(key, value)


def _shortened(source: CursorSource, value: Any, row_key: str) -> Any:
    if not isinstance(value, str) or len(value) <= _TEXT_LENGTH:
        return value
    # Keyed, or a forged cursor could test guesses at the text of a row that is not the caller's.
    digest = hmac.digest(source.cursor_secret(), orjson.dumps([row_key, value]), "sha256")
    return [value[:_TEXT_LENGTH], digest[:12].hex()]


def _restored(
    source: CursorSource, path: "Path", value: Any, schema: "Schema", row_key: Any
) -> Any:
    """A shortened text is read again from its row."""
    if not isinstance(value, list):
        return value
    for document in source.cursor_rows(schema, [schema.pk.convert(row_key)]):
        whole = sort_value(path, document)
        if _shortened(source, whole, row_key) == value:
            return whole
    beginning, _ = value
    if path.field.kind is not Kind.TEXT:
        raise ValueError("only text is shortened")
    return _Beginning(convert(path, beginning))


def _after(schema: "Schema", position: list[tuple[Sort, Any]]) -> Condition:
    later: Condition = NOTHING
    for key, value in reversed(position):
        if isinstance(key, DistanceSort):
            from_here, beyond = split_at(key, value)
            later = all_of([from_here, any_of([beyond, later])])
            continue
        path = schema.paths[key.field]
        if isinstance(value, _Beginning):  # rows that begin alike may come twice; none is lost
            value = value.text
            choices: list[Condition] = [StartsWith(path.name, value)]
        else:
            choices = [all_of([equals(path, [value]), later])]
        if value is not None:
            lower, upper = (None, value) if key.descending else (value, None)
            choices.append(between(path, lower, upper, False, False))
            if path.field is not schema.pk or path.through:
                choices.append(Not(Exists(path.name)))
        later = any_of(choices)
    return later
