"""Small helpers for parameters, dicts and names."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pyramid.path import DottedNameResolver

import nefertari
from nefertari._core import json_codec


class InputError(ValueError):
    """A client's value could not be read. Unlike other ValueErrors, it is always a 400."""


def split_strip(value: Any, on: str = ",", remove_empty: bool = True) -> list[Any]:
    """Split text and trim the parts. A list is trimmed only."""
    parts = value.split(on) if isinstance(value, str) else value
    trimmed = [part.strip() if isinstance(part, str) else part for part in parts]
    return [part for part in trimmed if part != ""] if remove_empty else trimmed


def extend_list(value: Any) -> list[Any]:
    """Flatten comma lists: `["a,b", "c"]` and `"a,b,c"` both give `["a", "b", "c"]`."""
    if value is None:
        return []
    flat = []
    for item in value if issequence(value) else [value]:
        flat += split_strip(item) if isinstance(item, str) else [item]
    return flat


def process_fields(fields: str | Iterable[str] | None) -> tuple[list[str], list[str]]:
    """`"a,-b"` gives `(["a"], ["b"])`: the names to keep and those to leave out."""
    names = split_strip(fields or ())
    return [n for n in names if not n.startswith("-")], [n[1:] for n in names if n.startswith("-")]


def process_limit(start: Any, page: Any, limit: Any) -> tuple[int, int]:
    """The offset and limit of `_start` or a zero-based `_page`; ValueError if they are bad."""
    if start is not None and page is not None:
        raise InputError("_start and _page cannot be used together")
    size = _whole_number("_limit", limit)
    if page is not None:
        return _whole_number("_page", page) * size, size
    return (0 if start is None else _whole_number("_start", start)), size


def _whole_number(name: str, raw: Any) -> int:
    if not str(raw).strip().isdecimal():
        raise InputError(f"{name} must be a whole number of zero or more")
    return int(raw)


def drop_reserved_params(params: Mapping[str, Any]) -> dict[str, Any]:
    """A copy without `_limit`, `_sort` and the other reserved parameters."""
    kept = {key: value for key, value in params.items() if key not in nefertari.RESERVED_PARAMS}
    return params.__class__(kept) if isinstance(params, dict) else kept


def validate_data_privacy(
    request: Any, data: Mapping[str, Any], wrapper_kw: Mapping[str, Any] | None = None
) -> None:
    """Raise `wrappers.ValidationError` if `data` names fields that the caller may not see."""
    request.registry.nefertari.hooks.validate_privacy(request, data, wrapper_kw)


def json_dumps(body: Any, encoder: Any = None) -> str:
    """JSON text, with dates and decimals as in responses, or by a `json.JSONEncoder` class."""
    return json_codec.dumps(body, encoder).decode()


def get_json_encoder() -> Any:
    """The `json.JSONEncoder` class that knows dates, decimals and documents."""
    return json_codec.JSONEncoder


def is_document(data: Any) -> bool:
    """Whether this is a serialised row: a dict with `_type`."""
    return isinstance(data, dict) and "_type" in data


def str2dict(dotted: str, value: Any = None, separator: str = ".") -> dict[str, Any]:
    """`("a.b", 1)` gives `{"a": {"b": 1}}`. Without a value the innermost one is `{}`."""
    nested: dict[str, Any] = {} if value is None else value
    for key in reversed(dotted.split(separator)):
        nested = {key: nested}
    return nested


def merge_dicts(target: dict[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    """Add to `target`, at any depth, what only `other` has, and return it."""
    for key, value in other.items():
        if key not in target:
            target[key] = value
        elif isinstance(target[key], dict) and isinstance(value, Mapping):
            merge_dicts(target[key], value)
    return target


def snake2camel(text: str) -> str:
    """`first_name` gives `FirstName`."""
    return "".join(word.title() for word in text.split("_"))


def maybe_dotted(name: Any, throw: bool = True) -> Any:
    """The object that `a.b.C` or `a.b:C` names. Anything but text is returned as it is."""
    try:
        return DottedNameResolver(None).maybe_resolve(name)
    except (ImportError, AttributeError, ValueError):
        if throw:
            raise
        return None


def issequence(value: Any) -> bool:
    """Whether the value can be iterated over, and is not text or bytes."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def isnumeric(value: Any) -> bool:
    """Whether `float()` accepts the value."""
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


@contextmanager
def chdir(path: str | os.PathLike[str]) -> Iterator[None]:
    """Change the process's working directory for the length of a `with` block."""
    previous = os.getcwd()
    os.chdir(path)
    try:
        yield
    finally:
        os.chdir(previous)
