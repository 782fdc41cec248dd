"""A resource's own wire format: how its bodies are wrapped, and how it treats anonymous callers."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from pyramid.exceptions import ConfigurationError

#: With the value `standard`, a request is served as if the resource had no format of its own.
HEADER = "X-Wire-Format"
STANDARD = {"HTTP_X_WIRE_FORMAT": "standard"}

_SEARCH_KEYS = ("matched", "search_mode", "facets")
_PAGE_KEYS = ("data", "count", "total", "start", "fields", "took", "next", *_SEARCH_KEYS)


@dataclass(frozen=True, eq=False)
class WireFormat:
    """How a resource's JSON differs from the standard. Give it to `add` as `wire_format=`.

    Only the outside changes: permissions, validation, view code and event handlers all work on
    the standard form. Raises ConfigurationError for a value that cannot work.

    Args:
        item_key: An item is sent and answered as `{item_key: {...}}`, and a posted list under the
            page's name for `data`.
        page_keys: New names for the keys of a page, as in `{"data": "articles"}`. None leaves a
            key out.
        page_size: The `_limit` of a request that gives none, in place of 20.
        challenge: An anonymous caller who is refused gets a 401 with this `WWW-Authenticate`
            header, such as `Bearer`, in place of a 403.
        true_totals: Whether anonymous callers are told totals and counts above `public_max_limit`.
            They still reach only that many rows.
    """

    _: KW_ONLY
    item_key: str | None = None
    page_keys: Mapping[str, str | None] = field(default_factory=dict)
    page_size: int | None = None
    challenge: str | None = None
    true_totals: bool = False

    def __post_init__(self) -> None:
        if problem := self._problem():
            raise ConfigurationError(f"WireFormat: {problem}")

    def _problem(self) -> str | None:
        if not _is_name(self.item_key):
            return f"item_key must be a name, not {self.item_key!r}"
        if not isinstance(self.page_keys, Mapping) or not all(map(_is_name, self._page_names)):
            return 'page_keys must map keys to names or None, as in {"data": "items"}'
        if unknown := [key for key in self.page_keys if key not in _PAGE_KEYS]:
            return f"a page has no key {unknown[0]!r}, only {', '.join(_PAGE_KEYS)}"
        if self._name_of("data") is None:
            return "a page cannot leave out data"
        names = [name for name in (*self._page_names, "created", "updated") if name]
        if repeated := [name for name in names if names.count(name) > 1]:
            return f"two keys of a page would be named {repeated[0]!r}"
        if self.page_size is not None and (type(self.page_size) is not int or self.page_size < 1):
            return f"page_size must be 1 or more, not {self.page_size!r}"
        text = self.challenge
        if text is not None and not (_is_name(text) and text.isascii() and text.isprintable()):
            return f"challenge must be a header's value, such as 'Bearer', not {text!r}"
        return None

    @property
    def _page_names(self) -> list[str | None]:
        return [*map(self._name_of, _PAGE_KEYS)]

    def _name_of(self, key: str) -> str | None:
        return self.page_keys.get(key, key)

    @property
    def _list_key(self) -> str:
        return self._name_of("data") or "data"

    @property
    def _count_key(self) -> str:
        """The answer to `_count` is a total, and has that name if the app has chosen one."""
        return self.page_keys.get("total") or "data"

    def _renamed(self, page: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for key, value in page.items() if (name := self._name_of(key))}


def _is_name(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value != "")


def wire_format_of(resource: Any, request: Any) -> WireFormat | None:
    """The format in which this request is served, or None for the standard one."""
    own: WireFormat | None = None if resource is None else resource.wire_format
    return None if own is None or STANDARD.items() <= request.environ.items() else own
