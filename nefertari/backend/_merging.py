"""How an update changes a list or a dict: merged as in a PATCH, replaced, or by RFC 7396."""

from collections.abc import Hashable, Mapping, MutableMapping
from decimal import Decimal
from typing import Any

from nefertari._core.defaults import V1_1
from nefertari._core.json_codec import format_decimal
from nefertari.backend._app import current_app
from nefertari.fields import DictField, Field, File, Invalid, ListField
from nefertari.schema import Schema
from nefertari.utils import dictset


class WholeList(list[Any]):
    """A list that replaces the stored one."""


class WholeDict(dict[str, Any]):
    """A dict that replaces the stored one."""


class MergePatch(dictset):
    """A dict that changes the stored one as RFC 7396 says."""


def mark_body(
    schema: Schema | None, body: MutableMapping[str, Any], dict_type: type[dict[str, Any]]
) -> None:
    """Make a body's lists replace the stored ones, and turn its dicts into `dict_type`.

    The values carry the marks, so that they hold when a view hands its body to `update`, and do
    not hold for the view's other updates.
    """
    for name, value in body.items():
        if schema is not None and name not in schema.columns:
            continue
        if isinstance(value, dict):
            body[name] = dict_type(value)
        elif isinstance(value, list):
            body[name] = WholeList(value)
        elif schema is not None and schema.columns[name].many and value not in (None, ""):
            body[name] = WholeList([value])


def merged(field: Field, current: Any, change: Any, unique: bool = True) -> Any:
    """The value that a field has after an update that sends `change`. Raises Invalid."""
    if change is None or change == "" or isinstance(change, WholeList | WholeDict):
        return change
    if isinstance(change, MergePatch):
        return _patched(current, change)
    if isinstance(field, ListField) and field.merges:
        if change == [] and current_app().defaults >= V1_1:
            return change
        return _merge_list(field, list(current or ()), change, unique)
    if field.merges and isinstance(change, Mapping):
        return _merge_dict(dict(current or {}), change)
    return change


def is_echo(field: Field, current: Any, change: Any) -> bool:
    """Whether a client only sent back what it read, which parsing or merging would distort."""
    if isinstance(current, File):
        return current._is_described_by(change)
    if current is None or not (field.is_mutable or field.is_rounded(iso=False)):
        return False
    if field.many and not (isinstance(change, list) and len(change) == len(current)):
        return False
    shown = field.to_json(current, current_app().iso_dates)
    return same_json(_patched(shown, change) if isinstance(change, MergePatch) else change, shown)


def same_json(left: Any, right: Any) -> bool:
    """Equality that tells `true` from `1`."""
    return bool(left == right) and _has_same_booleans(left, right)


def _has_same_booleans(left: Any, right: Any) -> bool:
    """For values that are equal to Python."""
    if left is right:
        return True
    if isinstance(left, dict):
        return all(map(_has_same_booleans, left.values(), map(right.__getitem__, left)))
    if isinstance(left, list):
        return all(map(_has_same_booleans, left, right))
    return isinstance(left, bool) == isinstance(right, bool)


def _patched(target: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return patch
    result = dict(target) if isinstance(target, Mapping) else {}
    for key, value in patch.items():
        if value is None:
            result.pop(key, None)
        else:
            result[key] = _patched(result.get(key), value)
    return result


def _merge_list(field: ListField, items: list[Any], change: Any, unique: bool) -> list[Any]:
    is_named_by_keys = isinstance(change, Mapping) and not isinstance(field.item, DictField)
    entries = change if is_named_by_keys or isinstance(change, list | tuple | set) else [change]
    present, removed = set(map(_identity, items)), set()
    for entry in entries:
        if entry is None:
            raise Invalid("a list may not hold null")
        if isinstance(entry, str):
            if entry.startswith("__"):
                continue
            if entry.startswith("-"):
                removed |= {_identity(field.convert(t)) for t in (entry[1:], entry[1:].strip())}
                continue
            entry = entry.strip()
        item = field.item.parse(entry)
        if (identity := _identity(item)) not in present or not unique:
            present.add(identity)
            items.append(item)
    return [item for item in items if _identity(item) not in removed] if removed else items


def _identity(item: Any) -> Hashable:
    """What equal items have in common. Numbers become text, whose hash no client can choose."""
    if isinstance(item, (str, bool)):
        return item
    if isinstance(item, Decimal):
        return Decimal, format_decimal(item)
    if isinstance(item, int | float):
        return float, repr(int(item) if isinstance(item, float) and item.is_integer() else item)
    if isinstance(item, dict):
        return frozenset((key, _identity(value)) for key, value in item.items())
    if isinstance(item, list | tuple):
        return list, *map(_identity, item)
    return item if isinstance(item, Hashable) else (id, id(item))


def _merge_dict(values: dict[str, Any], change: Mapping[str, Any]) -> dict[str, Any]:
    entries = {str(key): value for key, value in change.items() if not str(key).startswith("__")}
    for key in entries:
        if key.startswith("-"):
            values.pop(key[1:], None)
    values.update((key, value) for key, value in entries.items() if not key.startswith("-"))
    return values
