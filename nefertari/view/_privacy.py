"""Field privacy on input, and the limit for anonymous readers."""

from collections.abc import Mapping, MutableMapping
from typing import Any

from nefertari._core import json_codec
from nefertari._rendering.presenter import Envelope, Presenter
from nefertari.acl._permissions import Access
from nefertari.backend._collections import Facets
from nefertari.errors import Problem, bad_request, forbidden
from nefertari.fields import Invalid
from nefertari.query._param_syntax import whole_number
from nefertari.schema import Schema, schema_of

_PAGING = ("_limit", "_start", "_page")


class _SentText(str):
    __slots__ = ()


def as_sent(value: Any) -> Any:
    """A parameter's value as an object of its own, which no equal value of a view's can be.

    Facets ignore the client's filters and not a view's, and Python shares short strings.
    """
    return _SentText(value) if isinstance(value, str) else value


def unwritable(
    access: Access, schema: Schema, values: Mapping[str, Any], is_new: bool
) -> list[str]:
    """The model's fields among these that the caller may not send."""
    writable = access.writable(schema, is_new)
    ignored = () if is_new else (schema.pk.name,)
    return [n for n in values if n in schema.fields and n not in writable and n not in ignored]


def sent_back(access: Access, item: Any, values: Mapping[str, Any], names: list[str]) -> list[str]:
    """Of these names, those whose values are just what a GET of the item shows the caller."""
    if item is None or not names:
        return []
    shown = Presenter(access).convert(item)
    shown = json_codec.loads(json_codec.dumps(shown, iso=access.app.iso_dates).decode())
    for name in schema_of(item).relationships.keys() & shown.keys() & {*names}:
        if _link_keys(shown[name]) == _link_keys(values[name]):
            shown[name] = values[name]
    return [name for name in names if name in shown and shown[name] == values[name]]


def _link_keys(value: Any) -> list[str]:
    linked = value if isinstance(value, list) else [] if value is None else [value]
    return sorted(str(each.get("_pk") if isinstance(each, dict) else each) for each in linked)


def refuse_fields(names: list[str]) -> Exception:
    problems = [Problem("body", name, "may not be set by you") for name in names]
    return forbidden(f"Not enough permissions to update fields: {', '.join(names)}", problems)


def shrink_page(params: MutableMapping[str, Any], most: int) -> None:
    """Keep the end of the page within the first `most` rows. The parser reports bad numbers."""
    if params.get("_cursor"):
        reason = f"reaches past the first {most} items, which needs a login"
        raise bad_request([Problem("querystring", "_cursor", reason)])
    try:
        # As the parser reads them: a spelling that only it understood would get past the limit.
        limit, start, page = (whole_number(params.get(name, 0)) for name in _PAGING)
    except Invalid:
        return
    if "_start" in params and "_page" in params:
        return
    start = start or page * limit
    if start + limit > most:
        params.pop("_page", None)
        params["_limit"] = max(most - start, 0)
        if start:
            params["_start"] = start


def cap_totals(response: Any, most: int, true_totals: bool = False) -> None:
    """Keep a page to `most` rows, and unless `true_totals` its counts too."""
    if not isinstance(response, Envelope):
        return
    if isinstance(response.get("total"), int) and not true_totals:
        response["total"] = min(response["total"], most)
    if isinstance(facets := response.get("facets"), Facets):
        facets.cap(most, true_totals)
    if "next" in response:
        response["next"] = None
    data = response["data"]
    if type(data) is int and not true_totals:
        response["data"] = min(data, most)
    elif isinstance(data, list) and len(data) > most:
        response.update(data=data[:most], count=most)
