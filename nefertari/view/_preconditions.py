"""ETags of items, `If-None-Match` and `If-Match`.

A tag is "<state>.<body>". The first half digests the item as the caller may see it, so it reveals
no other change, and `If-Match` compares that alone. The second half digests the bytes sent, which
After handlers and the host name also affect.
"""

import hashlib
import re
from typing import Any

from nefertari._core import json_codec
from nefertari._rendering.presenter import Presenter
from nefertari.backend import DocumentMixin
from nefertari.backend._serialization import members
from nefertari.errors import Problem
from nefertari.errors._http_exceptions import JHTTPPreconditionFailed
from nefertari.schema import schema_of
from nefertari.utils import DataProxy

_TAGGED_ACTIONS = ("show", "create", "update", "replace")
_CONDITIONAL_ACTIONS = ("update", "replace", "delete", "update_many", "delete_many")
_TAG = re.compile(r'[^\s,"]+')


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=10).hexdigest()


def state_tag(view: Any, item: Any) -> str | None:
    """The digest of a presented item, or None for any other result."""
    if view._action not in _TAGGED_ACTIONS or type(item) is not dict or "_pk" not in item:
        return None
    return _state(view, item)


def _state(view: Any, item: dict[str, Any]) -> str:
    schema = view._access.app.catalog.schemas.get(item.get("_type"))
    names = schema.shown if schema else sorted(item)
    values = {name: item.get(name) for name in names}
    for name, field in schema.relationships.items() if schema else ():
        if linked := members(field, values.get(name)):  # embedded or not, only the links count
            values[name] = [m["_pk"] if isinstance(m, dict) else str(m) for m in linked]
    return _digest(json_codec.dumps(values, iso=view._access.app.iso_dates))


def add_etag(view: Any, response: Any) -> None:
    if view._state_tag is None or response.status[0] != "2":
        return
    if "etag" in [name.lower() for name, _ in response.headerlist]:
        return
    tag = f"{view._state_tag}.{_digest(response.body)}"
    response.headerlist.append(("ETag", f'"{tag}"'))
    held = view.request.environ.get("HTTP_IF_NONE_MATCH")
    if held and view._action == "show" and not {tag, "*"}.isdisjoint(_TAG.findall(held)):
        response.status_code = 304
        response.body = b""
        del response.content_type, response.content_length


def check_if_match(view: Any) -> None:
    """Lock the item, then compare: nothing can change it between the check and the write."""
    held = view.request.environ.get("HTTP_IF_MATCH")
    if not held or held.strip() == "*":
        return
    if view._action not in _CONDITIONAL_ACTIONS and not getattr(view, "_custom_action", None):
        return
    item = _item_to_change(view)
    if item is None:
        raise _failure("works only on the URL of one item")
    schema = schema_of(item)
    locked = view._access.app.store.lock(schema, [getattr(item, schema.pk.name)])
    states = {tag.partition(".")[0] for tag in _TAG.findall(held)}
    if not locked or _state(view, Presenter(view._access).convert(locked[0])) not in states:
        raise _failure("does not match: the item has changed since you read it")


def _item_to_change(view: Any) -> Any:
    if view._policy is None or view._policy.is_bulk:
        return None
    if (item := view._own_instance()) is not None or not view._defines("show"):
        return item
    # A view written by hand: the tag came from whatever its `show` gives.
    shown = view.show(**(view.request.matchdict or {}))
    data = shown._data if isinstance(shown, DataProxy) else shown
    if isinstance(data, dict) and data.get("_type") == view.Model.__name__ and "_pk" in data:
        return view.Model.get_item(**{view.Model.pk_field(): data["_pk"]})
    return shown if isinstance(shown, DocumentMixin) else None


def _failure(reason: str) -> Exception:
    return JHTTPPreconditionFailed(
        f"If-Match {reason}", problems=[Problem("header", "If-Match", reason)]
    )
