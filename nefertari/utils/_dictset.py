"""A dict with attribute access and typed readers, for settings and request parameters."""

from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timezone
from typing import Any, TypeVar, cast

from nefertari._core.settings import FALSE_WORDS, TRUE_WORDS
from nefertari.utils._functions import InputError, process_fields, split_strip

T = TypeVar("T")


class _MissingKey(KeyError, AttributeError):
    """Views catch the KeyError; `hasattr`, `copy` and `pickle` need the AttributeError."""


class dictset(dict[str, Any]):
    """A dict whose keys are also attributes, with readers that convert text to other types.

    An `as*` reader gives the converted value, or `default` for an absent key, and stores it only
    with `_set`. A `process_*` reader always stores it. Each raises ValueError, naming the key, for
    a value that it cannot convert.
    """

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise _MissingKey(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def copy(self) -> "dictset":
        return dictset(self)

    def update(self, *args: Any, **kw: Any) -> "dictset":  # type: ignore[override]
        super().update(*args, **kw)
        return self

    def subset(self, keys: str | Iterable[str]) -> "dictset":
        """The named keys; or, if only `-name` exclusions are given, all the others."""
        only, exclude = process_fields(keys)
        if exclude and not only:
            return self.remove(exclude)
        return dictset({k: v for k, v in self.items() if k in only and k not in exclude})

    def remove(self, keys: str | Iterable[str]) -> "dictset":
        """A copy without these keys."""
        unwanted = set(split_strip(keys))
        return dictset({key: value for key, value in self.items() if key not in unwanted})

    def mget(self, prefix: str, defaults: Mapping[str, Any] | None = None) -> "dictset":
        """The non-empty values under `prefix.`, keyed without it, on top of `defaults`."""
        prefix = prefix.removesuffix(".") + "."
        return dictset(defaults or {}).update(
            (key.removeprefix(prefix), value)
            for key, value in self.items()
            if key.startswith(prefix) and value not in (None, "")
        )

    def pop_by_values(self, value: Any) -> "dictset":
        """Remove every key that has this value. Returns the dictset itself."""
        for key in [key for key, held in self.items() if held == value]:
            del self[key]
        return self

    def asbool(
        self, name: str, default: Any = False, _set: bool = False, pop: bool = False
    ) -> bool:
        value = self._read(name, _to_bool, "true or false", default, _set)
        if pop:
            self.pop(name, None)
        return value

    def asint(self, name: str, default: Any = 0, _set: bool = False) -> int:
        return self._read(name, int, "an integer", default, _set)

    def asfloat(self, name: str, default: Any = 0.0, _set: bool = False) -> float:
        return self._read(name, float, "a number", default, _set)

    def aslist(
        self, name: str, remove_empty: bool = True, default: Any = (), _set: bool = False
    ) -> list[Any]:
        return self._read(
            name, lambda raw: split_strip(raw, remove_empty=remove_empty), "a list", default, _set
        )

    def asdict(
        self, name: str, _type: Callable[[Any], Any] | None = None, _set: bool = False
    ) -> dict[str, Any]:
        """Parse `a:1,b:2`. The key is removed, unless `_set` stores the result under it."""
        value = self._read(name, lambda raw: _to_dict(raw, _type), "key:value pairs", "", _set)
        if not _set:
            self.pop(name, None)
        return value

    def process_int_param(self, name: str, default: int | None = None) -> int | None:
        return self._process(name, int, "an integer", default)

    def process_float_param(self, name: str, default: float | None = None) -> float | None:
        return self._process(name, float, "a number", default)

    def process_bool_param(self, name: str, default: bool | None = None) -> bool | None:
        return self._process(name, _to_bool, "true or false", default)

    def pop_bool_param(self, name: str, default: bool = False) -> bool:
        """Remove the key, and give it as true or false."""
        return self.asbool(name, default, pop=True)

    def process_datetime_param(self, name: str) -> datetime | None:
        """Parse an ISO 8601 time into a naive datetime in UTC."""
        return self._process(name, _to_datetime, "a time such as 2015-03-14T09:26:53Z", None)

    def process_list_param(
        self,
        name: str,
        _type: Callable[[Any], Any] | None = None,
        default: Any = None,
        pop: bool = False,
        setdefault: Any = None,
    ) -> Any:
        """For an absent key, `setdefault` is stored and returned; `default` is only returned."""

        def convert(raw: Any) -> list[Any]:
            return [_type(item) if _type else item for item in split_strip(raw)]

        value = self._process(name, convert, "a list of valid items", setdefault)
        if pop:
            self.pop(name, None)
        if value is None:
            return [] if default is None else default
        return value

    def process_dict_param(
        self, name: str, _type: Callable[[Any], Any] | None = None, pop: bool = False
    ) -> dict[str, Any]:
        """Parse `a:1,b:2`, converting each value with `_type`. `pop` removes the key."""
        return self.asdict(name, _type, _set=name in self and not pop)

    def _read(
        self, name: str, convert: Callable[[Any], T], expected: str, default: Any, store: bool
    ) -> T:
        raw = self.get(name)
        if raw is None:
            raw = default
        try:
            value = None if raw is None else convert(raw)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{name} must be {expected}") from None
        if store:
            self[name] = value
        return cast(T, value)  # None only if the caller gave None as the default

    def _process(
        self, name: str, convert: Callable[[Any], T], expected: str, default: Any
    ) -> T | None:
        return self._read(
            name, convert, expected, default, store=default is not None or name in self
        )


def _to_bool(raw: Any) -> bool:
    word = str(raw).strip().lower()
    if word and word not in TRUE_WORDS and word not in FALSE_WORDS:
        raise ValueError(word)
    return word in TRUE_WORDS


def _to_datetime(raw: Any) -> datetime:
    # Python 3.10 does not read "Z".
    value = (
        raw
        if isinstance(raw, datetime)
        else datetime.fromisoformat(str(raw).replace("Z", "+00:00"))
    )
    return value.astimezone(timezone.utc).replace(tzinfo=None) if value.tzinfo else value


def _to_dict(raw: Any, convert: Callable[[Any], Any] | None) -> dict[str, Any]:
    if isinstance(raw, Mapping):
        return dict(raw)
    grouped: dict[str, list[Any]] = {}
    for pair in split_strip(raw):
        key, text = map(str.strip, str(pair).split(":", 1))
        grouped.setdefault(key, []).append(convert(text) if convert else text)
    return {key: values if len(values) > 1 else values[0] for key, values in grouped.items()}
