"""Translates between a resource's `WireFormat` and the standard form, at a request's two ends."""

from collections.abc import Callable
from functools import partial
from typing import Any

from nefertari._http.body import FormFields, check_items, read_body, replace_body
from nefertari._http.body_limit import MULTIPART
from nefertari._http.wire_format import WireFormat, wire_format_of
from nefertari._rendering.presenter import Envelope
from nefertari.errors import Problem, bad_request
from nefertari.errors._json_body import MAX_PROBLEMS

#: The actions whose body is an item.
WRITES = ("create", "update", "replace", "update_many")


def unwrap_body(wire: WireFormat, request: Any, takes_list: bool) -> None:
    """Make the request's body what is inside its wrapper. A form has none."""
    key, body = wire.item_key, read_body(request)
    is_form = isinstance(body, FormFields) or request.content_type == MULTIPART
    if key is None or body is None or is_form:
        return
    kinds: dict[str, tuple[type, ...]] = {key: (dict,)}
    if takes_list:
        kinds[wire._list_key] = (*kinds.get(wire._list_key, ()), list)
    found = next((name for name in kinds if isinstance(body, dict) and name in body), None)
    if found is None:
        forms = f'{{"{key}": {{...}}}}' + f' or {{"{wire._list_key}": [...]}}' * takes_list
        raise bad_request([Problem("body", key, f"is required: send {forms}")])
    if strays := [name for name in body if name != found][:MAX_PROBLEMS]:
        raise bad_request([Problem("body", name, f"must be inside {found}") for name in strays])
    if not isinstance(inner := body[found], kinds[found]):
        wanted = "a JSON object" if found == key else "a list"
        raise bad_request([Problem("body", found, f"must be {wanted}")])
    check_items(inner, request.registry.settings)
    replace_body(request, inner)


def wrapper(resource: Any, request: Any, is_item: bool) -> Callable[[Any], Any] | None:
    """What wraps a response's data, if the resource has a format. `is_item`: it stands for one."""
    if resource is None or resource.wire_format is None:
        return None
    return partial(_wrapped, wire_format_of(resource, request), is_item)


def _wrapped(wire: WireFormat | None, is_item: bool, data: Any) -> Any:
    if wire is None:
        return data
    if not isinstance(data, Envelope):
        return {wire.item_key: data} if is_item and wire.item_key else data
    if isinstance(content := data.get("data"), list):
        return wire._renamed(data)
    if is_item:  # a singular resource that has none
        return {wire.item_key: content} if wire.item_key else data
    return {wire._count_key: content} if type(content) is int and len(data) == 1 else data
