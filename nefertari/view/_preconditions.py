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
from nefertari.acl._permissions import Access
from nefertari.backend._app import App
from nefertari.backend._serialization import members
from nefertari.errors import Problem
from nefertari.errors._http_exceptions import JHTTPPreconditionFailed
from nefertari.schema import schema_of

_TAG = re.compile(r'[^\s,"]+')


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=10).hexdigest()


def state_tag(app: App, item: dict[str, Any]) -> str:
    """The digest of a presented item."""
    schema = app.catalog.schemas.get(item.get("_type", ""))
    names = schema.shown if schema else sorted(item)
    values = {name: item.get(name) for name in names}
    for name, field in schema.relationships.items() if schema else ():
        if linked := members(field, values.get(name)):  # embedded or not, only the links count
            values[name] = [m["_pk"] if isinstance(m, dict) else str(m) for m in linked]
    for name in schema.files if schema else ():
        if isinstance(file := values.get(name), dict):  # without the host and the path
            values[name] = str(file.get("url")).rpartition("?")[2]
    return _digest(json_codec.dumps(values, iso=app.iso_dates))


def add_etag(request: Any, response: Any, state: str, is_read: bool) -> None:
    """Tag a successful response, and make that of a read a 304 if the client has it already."""
    if response.status[0] != "2" or "etag" in [name.lower() for name, _ in response.headerlist]:
        return
    tag = f"{state}.{_digest(response.body)}"
    response.headerlist.append(("ETag", f'"{tag}"'))
    held = request.environ.get("HTTP_IF_NONE_MATCH")
    if held and is_read and not {tag, "*"}.isdisjoint(_TAG.findall(held)):
        response.status_code = 304
        response.body = b""
        del response.content_type, response.content_length


def is_conditional(request: Any) -> bool:
    """Whether a header makes a change depend on the item's state."""
    if "HTTP_IF_MATCH" not in request.environ and "HTTP_IF_NONE_MATCH" not in request.environ:
        return False
    return _if_match(request) is not None or _if_none_match(request) is not None


def _if_match(request: Any) -> set[str] | None:
    held = request.environ.get("HTTP_IF_MATCH", "").strip()
    return None if held in ("", "*") else _states(held)


def _if_none_match(request: Any) -> set[str] | None:
    held = request.environ.get("HTTP_IF_NONE_MATCH")
    return _states(held) if held and request.method not in ("GET", "HEAD") else None


def _states(header: str) -> set[str]:
    return {tag.partition(".")[0] for tag in _TAG.findall(header)}


def check(access: Access, item: Any) -> None:
    """Raise a 412 unless `item` meets the request's preconditions. None means no single item.

    The item is locked first, so that nothing can change it between the check and the write.
    """
    wanted, unwanted = _if_match(access.request), _if_none_match(access.request) or set()
    if "*" in unwanted:
        raise _failure("If-None-Match", "is *, and this exists already")
    if item is None:
        if wanted is not None:
            raise _failure("If-Match", "works only on the URL of one item")
        return
    schema = schema_of(item)
    locked = access.app.store.lock(schema, [getattr(item, schema.pk.name)])
    shown = Presenter(access).convert(locked[0]) if locked else None
    state = shown and state_tag(access.app, shown)
    if wanted is not None and state not in wanted:
        raise _failure("If-Match", "does not match: the item has changed since you read it")
    if state in unwanted:
        raise _failure("If-None-Match", "matches the item as it is now")


def _failure(header: str, reason: str) -> Exception:
    problems = [Problem("header", header, reason)]
    return JHTTPPreconditionFailed(f"{header} {reason}", problems=problems)
