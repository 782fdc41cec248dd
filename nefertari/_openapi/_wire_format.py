"""Schemas as a resource's `WireFormat` has them."""

from nefertari._http.wire_format import WireFormat
from nefertari._openapi._components import Json
from nefertari._openapi._responses import object_of


def under(key: str | None, schema: Json) -> Json:
    """The schema inside a wrapper, if there is a key."""
    return {**object_of({key: schema}, key), "additionalProperties": False} if key else schema


def renamed(wire: WireFormat, page: Json) -> Json:
    required = wire._renamed(dict.fromkeys(page["required"]))
    return {**page, "properties": wire._renamed(page["properties"]), "required": [*required]}
