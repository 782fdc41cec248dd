"""The limits on one row and on a bulk update, which bound the work of storing and indexing."""

import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any

import orjson

from nefertari._core import json_codec
from nefertari._core.batching import batched
from nefertari._core.context import client_request
from nefertari._core.settings import Setting, count
from nefertari.errors import Problem, bad_request
from nefertari.schema import Schema

MAX_ROW_SIZE = Setting("nefertari.max_row_size", 15 * 1024 * 1024, count)
MAX_ROW_VALUES = Setting("nefertari.max_row_values", 250_000, count)
MAX_BULK_SIZE = Setting("nefertari.max_bulk_size", 64 * 1024 * 1024, count)

Row = Mapping[str, Any]

_CONTAINERS = (dict, list, tuple, set)
#: A change of this many bytes costs less than the row's update does, however many rows get it.
_SMALL_CHANGE = 1024
_BYTES_PER_LINK = 16
_WRITTEN = "_nefertari_bulk_bytes"


def count_values(value: Any, most: int = sys.maxsize) -> int:
    """The value and all that it holds, at any depth. It stops once there are over `most`."""
    total, pending = 1, [value]
    while pending and total <= most:
        if isinstance(held := pending.pop(), _CONTAINERS):
            total += len(held)
            items = held.values() if isinstance(held, dict) else held
            pending += [item for item in items if isinstance(item, _CONTAINERS)]
    return total


def _count_bytes(value: Any) -> int:
    try:
        return len(orjson.dumps(value))  # its own form of dates is as long, and far quicker
    except orjson.JSONEncodeError:
        return len(json_codec.dumps(value, iso=True))


class RowLimits:
    """One app's limits. A check raises a 400 that names the setting."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.size = MAX_ROW_SIZE(settings) or sys.maxsize
        self.values = MAX_ROW_VALUES(settings) or sys.maxsize
        self.bulk_size = MAX_BULK_SIZE(settings) or sys.maxsize

    def check_sent(self, name: str, value: Any, current: Any = None) -> None:
        """Refuse a list or dict of too many values, before anything parses them."""
        if count_values(value, self.values) > self.values:
            held = count_values(current)
            if count_values(value, held) > held:
                raise _too_large(name, self.values, MAX_ROW_VALUES)

    def check_bulk(self, schema: Schema, changes: Row, rows: int, request: Any) -> None:
        """Refuse to copy a large change into more rows than one request has time and room for."""
        size = sum(
            _BYTES_PER_LINK * count_values(value)
            if name in schema.relationships
            else _count_bytes(value)
            for name, value in changes.items()
            if name in schema.fields
        )
        if size <= _SMALL_CHANGE:
            return
        total, outer = size * rows, client_request(request)
        if outer is not request:  # the requests of a batch share the limit
            total = vars(outer)[_WRITTEN] = vars(outer).get(_WRITTEN, 0) + total
        if total > self.bulk_size:
            reason = (
                f"Writing {size} bytes to each of {rows} items makes more than {self.bulk_size} "
                f"({MAX_BULK_SIZE.name}): change fewer at a time"
            )
            raise bad_request([Problem("body", None, reason)])

    def surely_fit(self, rows: list[Any]) -> bool:
        """Whether every row is well within the limits. Small rows are measured many at a time."""
        most = min(self.size, 2 * self.values)
        return all(
            _count_bytes(part) <= most or all(_count_bytes(row) <= most for row in part)
            for part in batched(rows, 200)
        )

    def check(
        self, schema: Schema, row: Row, changed: Collection[str], before: Callable[[], Row] = dict
    ) -> None:
        """Refuse a write that leaves these columns over a limit. `before` gives the old ones.

        In a row that was over it already, the fields that grow must fit in a tenth of it.
        """

        def old() -> Row:
            return _measurable(schema, before())

        row = _measurable(schema, row)
        size = _count_bytes(row)
        if size > 2 * self.values:  # a value and its comma take two bytes
            _check(row, changed, old, count_values, self.values, MAX_ROW_VALUES)
        if size > self.size:
            _check(row, changed, old, _count_bytes, self.size, MAX_ROW_SIZE)


def _check(
    row: Row,
    changed: Collection[str],
    before: Callable[[], Row],
    measure: Callable[[Any], int],
    limit: int,
    setting: Setting[int],
) -> None:
    sizes = {name: measure(value) for name, value in row.items()}
    if sum(sizes.values()) <= limit:
        return
    old = {name: measure(value) for name, value in before().items()}
    grown = {n: size for n, size in sizes.items() if n in changed and size > old.get(n, 0)}
    if grown and (sum(old.values()) <= limit or sum(grown.values()) > limit / 10):
        raise _too_large(max(grown, key=grown.__getitem__), limit, setting)


def _measurable(schema: Schema, row: Row) -> Row:
    """The columns, with each pickle in its JSON form: it may hold anything, even itself."""
    return {
        name: field.to_json(value, True) if field.facts.is_approximate else value
        for name, field in schema.columns.items()
        if (value := row.get(name)) is not None
    }


def _too_large(name: str, limit: int, setting: Setting[int]) -> Exception:
    unit = "bytes" if setting is MAX_ROW_SIZE else "values"
    reason = f"makes the item larger than {limit} {unit} ({setting.name})"
    return bad_request([Problem("body", name, reason)])
