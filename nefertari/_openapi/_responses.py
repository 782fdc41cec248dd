"""Response objects, and the schemas of envelopes and errors."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from nefertari._http.representations import JSON
from nefertari._openapi._components import Components, Json

_TEXT = {"type": "string"}
_TEXT_OR_NULL = {"type": ["string", "null"]}
_COUNT = {"type": "integer", "minimum": 0}
_STATUS = {
    "status_code": {"type": "integer"},
    "title": _TEXT,
    "explanation": _TEXT,
    "message": _TEXT_OR_NULL,
    "timestamp": {**_TEXT, "format": "date-time"},
    "request_url": _TEXT,
}
_PROBLEM = {
    "location": {**_TEXT, "description": "body, querystring, path, header..."},
    "name": {**_TEXT_OR_NULL, "description": "Null when the whole part is at fault."},
    "description": _TEXT,
}
_VALUE_COUNT = {
    "type": "object",
    "properties": {"value": {"type": ["string", "number", "boolean"]}, "count": _COUNT},
    "required": ["value", "count"],
}
_RANGE = {
    "type": "object",
    "properties": {end: {"type": ["string", "number", "null"]} for end in ("min", "max")},
    "required": ["min", "max"],
}
_FACET = {"anyOf": [{"type": "array", "items": _VALUE_COUNT}, _RANGE]}
_PAGING = {
    "total": {**_COUNT, "description": "The number of matches."},
    "matched": {
        **_TEXT,
        "enum": ["all", "some"],
        "description": "With `_search`: `some` if no item has all the words, so these have any.",
    },
    "search_mode": {
        **_TEXT,
        "enum": ["keyword", "semantic", "hybrid"],
        "description": "With `_search`, where it can go by meaning: the mode that answered.",
    },
    "facets": {
        "type": "object",
        "additionalProperties": _FACET,
        "description": "With `_facets`, by field: value counts, or a number's or date's range.",
    },
    "start": _COUNT,
    "fields": {"anyOf": [_TEXT, {"type": "array", "items": _TEXT}]},
    "took": {**_COUNT, "description": "Milliseconds, for a search."},
    "next": {**_TEXT_OR_NULL, "description": "With `_cursor`: the URL of the next page."},
}
_HEADERS = {
    "ETag": "The item's state, for `If-Match` and `If-None-Match`.",
    "Location": "The URL of the item, or of the next page to visit.",
    "Preference-Applied": "`return=minimal`, if the items were left out as `Prefer` asked.",
    "Retry-After": "Seconds to wait before trying again.",
    "Set-Cookie": "The login cookie.",
    "WWW-Authenticate": "What to send as `Authorization` from now on.",
    "X-Index-Lag": "Seconds by which the index was behind, if it was.",
    "X-Request-Id": "The request's id in the server's log.",
}
_ERRORS = {
    "400": ("BadRequest", "Bad input. `errors` names each part of it."),
    "401": ("Unauthorized", "The login or the password is wrong."),
    "403": ("Forbidden", "The caller may not do this, or may not send one of the fields."),
    "404": ("NotFound", "There is no such item, or the caller may not see it."),
    "409": ("Conflict", "A unique value is taken, or other rows depend on this one."),
    "412": ("PreconditionFailed", "The item has changed since `If-Match` was read."),
    "429": ("TooManyRequests", "Too many logins have failed."),
    "503": ("Unavailable", "The database or the index is not available just now."),
    "default": ("OtherError", "Any other error."),
}

ANY_BODY: Json = {"*/*": {}}


def object_of(properties: Json, *required: str) -> Json:
    schema = {"type": "object", "properties": properties}
    return {**schema, "required": list(required)} if required else schema


def any_of(*schemas: Json) -> Json:
    return schemas[0] if len(schemas) == 1 else {"anyOf": list(schemas)}


def list_of(item: Json) -> Json:
    return {"type": "array", "items": item}


def listing(item: Json) -> Json:
    count = {**_COUNT, "description": "The number of items in `data`."}
    return object_of({"data": list_of(item), "count": count}, "data", "count")


def page(item: Json, *required: str) -> Json:
    schema = listing(item)
    return object_of({**schema["properties"], **_PAGING}, *schema["required"], *required)


def content(schema: Json, media_types: Iterable[str] = (JSON,)) -> Json:
    """The schema is that of JSON. Any other representation is described as text."""
    return {
        name: {"schema": schema if name == JSON or name.endswith("+json") else _TEXT}
        for name in media_types
    }


class Responses:
    """Builds responses, and registers the shared ones as components."""

    def __init__(self, components: Components) -> None:
        self.components = components

    def response(self, description: str, body: Json | None = None, *headers: str) -> Json:
        response: Json = {"description": description}
        if headers:
            response["headers"] = {name: self._header(name) for name in headers}
        return response if body is None else {**response, "content": body}

    def _header(self, name: str) -> Json:
        header = {"description": _HEADERS[name], "schema": _TEXT}
        return self.components.ref("headers", name, header.copy)

    def errors(self, statuses: Iterable[str]) -> Json:
        return {
            status: self.components.ref(
                "responses", _ERRORS[status][0], partial(self._error_response, status)
            )
            for status in statuses
        }

    def _error_response(self, status: str) -> Json:
        waits = ["Retry-After"] if status in ("429", "503") else []
        return self.response(_ERRORS[status][1], content(self.error()), "X-Request-Id", *waits)

    def challenge(self) -> Json:
        """The 401 of a resource whose wire format has one."""

        def build() -> Json:
            response = self.response("This needs a login.", content(self.error()), "X-Request-Id")
            header = {"description": "How to log in.", "schema": _TEXT}
            return {**response, "headers": {**response["headers"], "WWW-Authenticate": header}}

        return self.components.ref("responses", "LoginNeeded", build)

    def write_counts(self) -> Json:
        """What a posted array gives with `Prefer: return=minimal`."""
        counts = object_of(dict.fromkeys(("count", "created", "updated"), _COUNT), "count")
        return self._named("ApiWriteCounts", {**counts, "additionalProperties": False})

    def _named(self, name: str, schema: Json) -> Json:
        return self.components.schema(name, schema.copy)

    def error(self) -> Json:
        problem = self._named("ApiProblem", object_of(_PROBLEM, *_PROBLEM))
        own = {"errors": list_of(problem), "request_id": _TEXT_OR_NULL}
        addresses = dict.fromkeys(("client_addr", "remote_addr"), _TEXT_OR_NULL)
        schema = object_of({**_STATUS, **own, **addresses}, "status_code", "title", "message", *own)
        return self._named("ApiError", schema)

    def status(self, name: str = "ApiStatus", **more: Any) -> Json:
        return self._named(name, object_of({**_STATUS, **more}, "status_code", "title", *more))

    def count(self, key: str = "data") -> Json:
        schema = {**object_of({key: _COUNT}, key), "description": "The answer to `_count`."}
        return self._named("ApiCount", schema) if key == "data" else schema

    def nothing(self, key: str = "data") -> Json:
        schema = {**object_of({key: {"type": "null"}}, key), "description": "There is no item yet."}
        return self._named("ApiNothing", schema) if key == "data" else schema

    def aggregations(self) -> Json:
        schema = {"type": "object", "additionalProperties": {"type": "object"}}
        return self._named("ApiAggregations", {**schema, "description": "The answer to `_aggs`."})
