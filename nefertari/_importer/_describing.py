"""Asks the API which fields a record may have, and of what types."""

import re
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

from nefertari._core.cached_property import cached_property
from nefertari._importer._http import ApiClient
from nefertari._importer._records import ITEM_KEYS
from nefertari._importer._spellings import folded
from nefertari.fields import Kind

TYPES = ("text", "integer", "number", "boolean", "date", "time", "list", "object", "json")

#: How the cells of each kind of field are read. A test fails if a kind is missing.
TYPE_BY_KIND = {
    Kind.TEXT: "text",
    Kind.OBJECT_ID: "text",
    Kind.UUID: "text",
    Kind.INTEGER: "integer",
    Kind.FLOAT: "number",
    Kind.DECIMAL: "number",
    Kind.BOOLEAN: "boolean",
    Kind.DATETIME: "date",
    Kind.DATE: "date",
    Kind.TIME: "time",
    Kind.INTERVAL: "number",
    Kind.BINARY: "text",
    Kind.FILE: "json",
    Kind.PICKLE: "json",
    Kind.DICT: "object",
    Kind.GEO_POINT: "object",
}

_BY_KIND_NAME = {kind.value: name for kind, name in TYPE_BY_KIND.items()}
_BY_JSON_TYPE = {"string": "text", "array": "list"}
_BY_FORMAT = {"date": "date", "date-time": "date", "time": "time"}
_BY_PYTHON_TYPE = {bool: "boolean", int: "number", float: "number", list: "list", dict: "object"}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d+)?Z)?")
_PLACEHOLDER = re.compile(r"\{[^}]*\}")


@dataclass(frozen=True)
class FieldType:
    #: One of TYPES, or None where the API does not say.
    kind: str | None = None
    #: Of a list's items.
    item: str | None = None
    choices: tuple[str, ...] = ()
    #: Whether it is known to be no relationship.
    is_plain: bool = False
    is_point: bool = False


@dataclass
class Description:
    fields: dict[str, FieldType] = field(default_factory=dict)
    #: Whether the API refuses any other name.
    is_complete: bool = False
    #: The field that other rows refer to.
    key: str | None = None
    #: The fields that refer to rows of the same model.
    self_references: tuple[str, ...] = ()
    #: The fields that hold files, which no JSON can carry.
    files: tuple[str, ...] = ()

    def match(self, name: str) -> str | None:
        """The field that a column or key stands for."""
        if name in self.fields:
            return name
        alike = self._by_folded_name.get(folded(name), [])
        return alike[0] if len(alike) == 1 and not name.startswith("_") else None

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self.fields:
            names.setdefault(folded(name), []).append(name)
        return names


def describe(client: ApiClient) -> Description:
    """By the OpenAPI document, or else by the rows that the collection already has."""
    for prefix in client.prefixes():
        document = client.ask("GET", f"{prefix}/openapi.json").json
        if "paths" in document and (described := _OpenApi(document).describe(client.path)):
            return described
    if "{" in client.path:
        return Description()
    return _by_example(client.ask("GET", f"{client.path}?_limit=50").json.get("data"))


def _by_example(rows: Any) -> Description:
    kinds: dict[str, set[str]] = {}
    for row in rows if isinstance(rows, list) else ():
        for name, value in row.items() if isinstance(row, dict) else ():
            seen = kinds.setdefault(name, set())
            if isinstance(value, str):
                seen.add("date" if _ISO_DATE.fullmatch(value) else "text")
            elif value is not None and not (isinstance(value, dict) and "_pk" in value):
                seen.add(_BY_PYTHON_TYPE[type(value)])
    return Description(
        {
            name: FieldType(seen.pop() if len(seen) == 1 else None)
            for name, seen in kinds.items()
            if name not in ITEM_KEYS
        }
    )


class _OpenApi:
    def __init__(self, document: dict[str, Any]) -> None:
        self._document = document

    def describe(self, path: str) -> Description | None:
        operation = self._path_item(unquote(path).rstrip("/")).get("post", {})
        content = self._resolved(operation.get("requestBody")).get("content", {})
        for schema in self._branches(content.get("application/json", {}).get("schema")):
            if properties := schema.get("properties"):
                fields = {n: self._field(s) for n, s in properties.items() if n not in ITEM_KEYS}
                keys = self._marked(properties, "key", True)
                return Description(
                    fields,
                    schema.get("additionalProperties") is False,
                    keys[0] if keys else None,
                    self._marked(properties, "target", operation.get("x-nefertari-model") or ""),
                    self._marked(properties, "kind", Kind.FILE.value),
                )
        return None

    def _marked(self, properties: dict[str, Any], mark: str, value: Any) -> tuple[str, ...]:
        return tuple(
            name
            for name, node in properties.items()
            if any(schema.get(f"x-nefertari-{mark}") == value for schema in self._branches(node))
        )

    def _path_item(self, path: str) -> dict[str, Any]:
        """Paths are listed without the mount point, so the longest that ends `path` is meant."""

        def ends_path(listed: str) -> bool:
            return bool(
                re.search("[^/]+".join(map(re.escape, _PLACEHOLDER.split(listed))) + "$", path)
            )

        paths = self._document["paths"]
        fitting = [listed for listed in paths if "post" in paths[listed] and ends_path(listed)]
        best = max(fitting, key=lambda p: (p.count("/"), -p.count("{")), default=None)
        return self._resolved(paths.get(best))

    def _resolved(self, node: Any) -> dict[str, Any]:
        if not isinstance(node, dict):
            return {}
        if not str(node.get("$ref")).startswith("#/"):
            return node
        target = self._document
        for step in node["$ref"].split("/")[1:]:
            target = target.get(unquote(step).replace("~1", "/").replace("~0", "~"), {})
        return {**target, **node}

    def _branches(self, node: Any, depth: int = 4) -> list[dict[str, Any]]:
        schema = self._resolved(node)
        parts = [part for word in ("anyOf", "oneOf", "allOf") for part in schema.get(word, ())]
        return [schema, *(b for p in parts if depth for b in self._branches(p, depth - 1))]

    def _field(self, node: Any) -> FieldType:
        is_link = any("x-nefertari-target" in schema for schema in self._branches(node))
        kinds = {schema.get("x-nefertari-kind") for schema in self._branches(node)}
        type = self._type(node)
        is_point = Kind.GEO_POINT.value in kinds and type.kind != "list"
        return replace(type, is_plain=not is_link, is_point=is_point)

    def _type(self, node: Any, is_item: bool = False) -> FieldType:
        """The type of the first alternative, which is the field's own JSON form.

        Its JSON type comes before its kind: a user-defined field may store a number and take text.
        """
        by_kind = None
        for schema in self._branches(node):
            by_kind = _BY_KIND_NAME.get(str(schema.get("x-nefertari-kind")), by_kind)
            if by_kind == "json":
                break
            listed = schema.get("type") or []
            names = [n for n in ([listed] if isinstance(listed, str) else listed) if n != "null"]
            if not names:
                continue
            kind = _BY_JSON_TYPE.get(names[0], names[0])
            if kind == "list" and not is_item:
                return FieldType(kind, self._type(schema.get("items"), is_item=True).kind)
            if kind == "text" and by_kind in ("date", "time"):
                kind = by_kind
            elif kind == "text":
                kind = _BY_FORMAT.get(str(schema.get("format")), kind)
            return FieldType(kind, None, tuple(c for c in schema.get("enum", ()) if type(c) is str))
        return FieldType(by_kind or "json")
