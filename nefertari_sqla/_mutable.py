"""List and dict values that report in-place changes to the ORM."""

import copy
from typing import Any

from sqlalchemy.ext.mutable import MutableDict, MutableList

from nefertari.backend._merging import same_json


def _copy(value: Any) -> Any:
    """A deep copy, several times as fast as `deepcopy` on JSON."""
    if value is None or isinstance(value, (str, int, float)):
        return value
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    return [*map(_copy, value)] if isinstance(value, list) else copy.deepcopy(value)


class TrackedContainer:
    """Adds detection of nested changes to SQLAlchemy's mutable types, by comparing with a copy."""

    _baseline: Any = None

    def snapshot(self) -> None:
        content: Any = self
        is_dict = isinstance(content, dict)
        is_deep = any(
            isinstance(v, (list, dict)) for v in (content.values() if is_dict else content)
        )
        self._baseline = _copy(content) if is_deep else None

    def detect_nested_change(self) -> None:
        if self._baseline is not None and not same_json(self._baseline, self):
            self.changed()  # type: ignore[attr-defined]

    @classmethod
    def coerce(cls, key: str, value: Any) -> Any:
        if value is None or isinstance(value, cls):
            return value
        tracked = cls(value)  # type: ignore[call-arg]
        tracked.snapshot()
        return tracked


class TrackedList(TrackedContainer, MutableList[Any]):
    pass


class TrackedDict(TrackedContainer, MutableDict[str, Any]):
    pass
