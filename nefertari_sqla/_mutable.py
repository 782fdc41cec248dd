"""Lists and dicts that notice when they are changed in place."""

import copy
from typing import Any

from sqlalchemy.ext.mutable import MutableDict, MutableList


class TrackedContainer:
    """SQLAlchemy sees changes at the top level. Deeper ones are found by comparing with a copy."""

    _copy: Any = None

    def snapshot(self) -> None:
        content: Any = self
        is_dict = isinstance(content, dict)
        is_deep = any(
            isinstance(v, list | dict) for v in (content.values() if is_dict else content)
        )
        self._copy = copy.deepcopy(dict(content) if is_dict else list(content)) if is_deep else None

    def detect_nested_change(self) -> None:
        if self._copy is not None and self._copy != self:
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
