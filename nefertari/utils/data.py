"""Conversions between documents, dicts and search hits."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from nefertari.utils._dictset import dictset

__all__ = ["DataProxy", "FieldData", "dict2obj", "obj2dict", "to_dicts", "to_objs"]


class FieldData:
    """One field of a request body, as event handlers and processors see it."""

    def __init__(self, name: str, new_value: Any, params: Mapping[str, Any] | None = None) -> None:
        self.name = name
        self.new_value = new_value
        #: The keywords that the model's field was declared with.
        self.params = params

    def __repr__(self) -> str:
        # No value: it may be a password.
        return f"<FieldData: {self.name}>"

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], model: Any) -> dict[str, "FieldData"]:
        """A FieldData for each key of a body. `model`, which may be None, supplies `params`."""
        return {
            name: cls(name, value, None if model is None else model.get_field_params(name))
            for name, value in data.items()
        }


class DataProxy:
    """Attribute access to a search hit. `_data` is the dict it was given, not a copy."""

    __slots__ = ("__dict__", "_data")
    _data: dict[str, Any]

    def __init__(self, data: dict[str, Any] | None = None) -> None:
        _set_data(self, {} if data is None else data)

    def __getattr__(self, name: str) -> Any:
        # `_data` is unset while a copy or an unpickled proxy is being made.
        if name == "_data" or name not in self._data:
            raise AttributeError(name)
        return _proxied(self._data[name])

    def __setattr__(self, name: str, value: Any) -> None:
        # An ACL sets `__acl__`, `__parent__` and `__name__`, which must stay out of the JSON.
        if name == "_data" or (name.startswith("__") and name.endswith("__")):
            object.__setattr__(self, name, value)
        else:
            self._data[name] = value

    def __repr__(self) -> str:
        return f"<DataProxy: {self._data.get('_type')} {self._data.get('_pk')}>"

    def to_dict(
        self, _keys: Iterable[str] | None = None, _depth: int | None = None, **ignored: Any
    ) -> dictset:
        """A copy, with `_type`. Documents embedded deeper than `_depth` become their keys."""
        data = dictset(self._data).subset(_keys) if _keys else self._data
        result = dictset({key: _plain(value, _depth) for key, value in data.items()})
        result["_type"] = self._data.get("_type", type(self).__name__)
        return result


#: The slot's own setter. A page makes many proxies, and `__setattr__` is slow.
_set_data = vars(DataProxy)["_data"].__set__


def _proxied(value: Any) -> Any:
    if isinstance(value, dict):
        return DataProxy(value)
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return [_proxied(item) for item in value]
    return value


def _plain(value: Any, depth: int | None) -> Any:
    if isinstance(value, DataProxy):
        value = value._data
    if isinstance(value, list):
        return [_plain(item, depth) for item in value]
    if not isinstance(value, dict):
        return value
    if depth is not None and "_type" in value and "_pk" in value:
        if depth <= 0:
            return value["_pk"]
        depth -= 1
    return {key: _plain(item, depth) for key, item in value.items()}


def dict2obj(data: dict[str, Any]) -> DataProxy:
    """Attribute access to a dict, at any depth. Changes are made in the dict itself."""
    return DataProxy(data)


def to_objs(items: Iterable[dict[str, Any]]) -> list[DataProxy]:
    """`dict2obj` of each item."""
    return [DataProxy(item) for item in items]


def to_dicts(items: Any, key: Callable[[Any], Any] | None = None, **kw: Any) -> Any:
    """Call `to_dict(**kw)`, then `key`, on each item that has it. A non-list is left alone."""
    if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
        return items

    def convert(item: Any) -> Any:
        if not hasattr(item, "to_dict"):
            return item
        data = item.to_dict(**kw)
        if type(item) is DataProxy and "_type" not in item._data:
            del data["_type"]  # so that this undoes `to_objs`
        return key(data) if key else data

    return [convert(item) for item in items]


def obj2dict(obj: Any, classkey: str | None = None) -> Any:
    """Plain dicts and lists from objects' public attributes; `classkey` holds each class name."""
    if isinstance(obj, DataProxy):
        return dictset(_plain(obj, None))
    if isinstance(obj, Mapping):
        return {key: obj2dict(value, classkey) for key, value in obj.items()}
    if isinstance(obj, list | tuple | set | frozenset):
        return [obj2dict(item, classkey) for item in obj]
    if not hasattr(obj, "__dict__"):
        return obj
    data = {
        name: obj2dict(value, classkey)
        for name, value in vars(obj).items()
        if not name.startswith("_") and not callable(value)
    }
    if classkey is not None:
        data[classkey] = type(obj).__name__
    return data
