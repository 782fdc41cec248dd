"""Validates requests against the API definitions in Elastic's Python clients.

The clients are generated from Elasticsearch's specification. Their source is parsed and not
imported, since those for 8 and 9 need different versions of the transport.
"""

import ast
import contextlib
import functools
import json
import re
import sys
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import orjson

from nefertari.search._elasticsearch import _connection
from nefertari.search._elasticsearch._failures import ErrorResponse

#: `make` installs them here.
CLIENTS = Path(sys.prefix, "elastic-clients")
VERSIONS = (8, 9)

#: A client uses one method of an endpoint, and the specification has these as well.
_OTHER_METHODS = {"bulk": {"POST"}, "search": {"GET"}, "count": {"GET"}}
#: A client puts these in the body of a search, and the specification has them in the URL too.
_ALSO_IN_URL = ("from", "size", "_source", "track_total_hits")
#: Body fields that the endpoints type as any mapping, and the `dsl` package in full.
_TYPED = {
    "query": "Query",
    "filter": "Query",
    "post_filter": "Query",
    "aggregations": "Mapping[str, Agg]",
    "sort": "Union[str, SortOptions, Sequence[Union[str, SortOptions]]]",
    "properties": "Mapping[str, Field]",
    "mappings": "put_mapping",
    "aliases": "Mapping[str, put_alias]",
}
_SCALARS = {
    "str": str,
    "InstrumentedField": str,
    "bool": bool,
    "int": int,
    "float": (int, float),
    "None": type(None),
}
_ANY_OBJECT = re.compile(r"(Sequence\[)?Dict\[str, Any\]\]?")


class Mismatch(AssertionError):
    pass


class Endpoint(NamedTuple):
    name: str
    methods: set
    paths: list
    #: The annotation of each URL parameter, and of each body field.
    parameters: dict
    fields: dict


@functools.cache
def _parsed(text):
    return ast.parse(text, mode="eval").body


@functools.cache
def _split(annotation):
    """An annotation's name without its module, and its arguments. `Optional` is a `Union`."""
    if isinstance(annotation, ast.Constant):
        is_text = isinstance(annotation.value, str)
        return _split(_parsed(annotation.value)) if is_text else (str(annotation.value), ())
    if not isinstance(annotation, ast.Subscript):
        return ast.unparse(annotation).rpartition(".")[2], ()
    name, inner = _split(annotation.value)[0], annotation.slice
    arguments = tuple(inner.elts) if isinstance(inner, ast.Tuple) else (inner,)
    return "Union" if name == "Optional" else name, arguments


@functools.cache
def _options(union):
    """Beside a described type or listed words, "any dict" and "any text" only relax the client."""
    options = [option for option in _split(union)[1] if _split(option)[0] != "DefaultType"]
    if any(_split(option)[0] == "Literal" and "'" in ast.unparse(option) for option in options):
        options = [option for option in options if _split(option)[0] != "str"]
    described = [option for option in options if not _ANY_OBJECT.fullmatch(ast.unparse(option))]
    is_enough = any(_split(option)[0] not in (*_SCALARS, "Literal") for option in described)
    return described if is_enough else options


def _arguments(function):
    given = function.args
    every = (*given.posonlyargs, *given.args, *given.kwonlyargs)
    return {argument.arg: argument.annotation for argument in every if argument.annotation}


def _endpoint(function):
    annotations, found = _arguments(function), Endpoint(function.name, set(), [], {}, {})
    for node in ast.walk(function):
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "perform_request":
            found.methods.add(getattr(node.args[0], "value", None))
        if not isinstance(node, ast.Assign):
            continue
        target, value = node.targets[0], node.value
        if getattr(target, "id", "") == "__method":
            found.methods.add(value.value)
        elif getattr(target, "id", "") == "__path":
            parts = getattr(value, "values", [value])
            path = "".join(p.value if isinstance(p, ast.Constant) else "[^/]+" for p in parts)
            found.paths.append(re.compile(re.sub(r"^/\[", "/(?!_)[", path)))
        elif isinstance(target, ast.Subscript) and isinstance(target.slice, ast.Constant):
            into = {"__query": found.parameters, "__body": found.fields}
            name, annotation = target.slice.value, annotations.get(getattr(value, "id", ""))
            typed = _parsed(_TYPED[name]) if name in _TYPED else None
            if (part := getattr(target.value, "id", "")) in into:
                into[part][name] = (part == "__body" and typed) or annotation or _parsed("Any")
    found.methods.update(_OTHER_METHODS.get(function.name, ()))
    if function.name == "search":
        found.parameters.update({name: found.fields[name] for name in _ALSO_IN_URL})
    return found


class Api:
    """One client's endpoints, queries, aggregations and field types."""

    def __init__(self, version):
        self.version = version
        self._root = CLIENTS / f"elasticsearch{version}"
        self._endpoints = [
            _endpoint(function)
            for module in ("__init__", "indices", "nodes", "cluster")
            for owner in self._classes(f"_sync/client/{module}.py")
            for function in owner.body
            if isinstance(function, ast.FunctionDef)
        ]
        self._named = {endpoint.name: endpoint for endpoint in reversed(self._endpoints)}
        self._types = {found.name: _members(found) for found in self._classes("dsl/types.py")}
        self._kinds = {
            kind: self._by_json_name(f"dsl/{module}.py")
            for kind, module in (("Query", "query"), ("Agg", "aggs"), ("Field", "field"))
        }

    def _classes(self, path):
        source = (self._root / path).read_text(encoding="utf-8")
        return [node for node in ast.parse(source).body if isinstance(node, ast.ClassDef)]

    def _by_json_name(self, path):
        members, named = {}, {}
        for found in self._classes(path):
            inherited = members.get(_split(found.bases[0])[0], {}) if found.bases else {}
            members[found.name] = {**inherited, **_members(found)}
            for node in found.body:
                if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "name":
                    named[ast.literal_eval(node.value)] = members[found.name]
        return named

    def validate(self, method, target, body):
        """Raise Mismatch unless an endpoint takes this request."""
        url = urlsplit(target)
        fitting = [
            endpoint
            for endpoint in self._endpoints
            if method in endpoint.methods and any(p.fullmatch(url.path) for p in endpoint.paths)
        ]
        try:
            if not fitting:
                raise Mismatch("no endpoint has this method and path")
            _any_of(fitting, lambda endpoint: self._request(endpoint, url.query, body))
        except Mismatch as error:
            raise Mismatch(f"Elasticsearch {self.version}: {method} {target}: {error}") from None

    def _request(self, endpoint, query, body):
        for name, text in parse_qsl(query):
            spellings = [text, text.split(",")]
            with contextlib.suppress(ValueError):
                spellings.append(json.loads(text))
            _any_of(spellings, lambda value, n=name: self._object({n: value}, endpoint.parameters))
        if endpoint.name == "bulk":
            self._bulk(body)
        elif body and endpoint.fields:
            self._object(json.loads(body), endpoint.fields)

    def _bulk(self, body):
        """An action's options are the parameters of the endpoint of the same name."""
        [(action, options)] = json.loads(body.partition(b"\n")[0]).items()  # the rest are alike
        if action not in ("index", "create", "update", "delete"):
            raise Mismatch(f"no bulk action {action!r}")
        named = {"_id": _parsed("str"), "_index": _parsed("str")}
        self._object(options, {**named, **self._named[action].parameters})

    def _object(self, value, members):
        _expect(value, dict)
        for key, item in value.items():
            name = {"aggs": "aggregations"}.get(key, key)
            try:
                if annotation := members.get(name) or members.get(f"{name}_"):
                    self._value(item, annotation)
                elif "_value" not in members:
                    raise Mismatch("is not defined")
                elif isinstance(item, dict | list):  # a field's name; a scalar is a short form
                    self._value(item, members["_value"])
            except Mismatch as error:
                raise Mismatch(f"{key} > {error}") from None

    def _value(self, value, annotation):
        name, arguments = _split(annotation)
        if name == "Union":
            _any_of(_options(annotation), lambda option: self._value(value, option))
        elif name == "Literal":
            if value not in map(ast.literal_eval, arguments):
                raise Mismatch(f"{value!r} is not a defined value")
        elif name in _SCALARS:
            _expect(value, _SCALARS[name])
        elif name in ("Sequence", "List"):
            for item in _expect(value, list)[:100]:
                self._value(item, arguments[0])
        elif name in ("Mapping", "Dict"):
            for item in _expect(value, dict).values():
                self._value(item, arguments[1])
        elif name in self._kinds:
            self._variant(name, dict(_expect(value, dict)))
        elif name in self._types:
            self._object(value, self._types[name])
        elif name in ("put_mapping", "put_alias"):
            self._object(value, self._named[name].fields)

    def _variant(self, kind, value):
        """A query, an aggregation or a field's mapping."""
        if kind == "Field":
            value = {value.pop("type", "object"): value}
        elif kind == "Agg":
            self._value(value.pop("aggs", {}), _parsed(_TYPED["aggregations"]))
        if len(value) != 1 or (name := next(iter(value))) not in self._kinds[kind]:
            raise Mismatch(f"{list(value)} is not one defined {kind}")
        if (kind, name) == ("Agg", "filter"):
            self._variant("Query", value[name])
        else:
            self._object(value[name], self._kinds[kind][name])


def _members(definition):
    for node in definition.body:
        if isinstance(node, ast.FunctionDef) and node.name == "__init__":
            return _arguments(node)
    return {}


def _expect(value, types):
    if not isinstance(value, types) or (isinstance(value, bool) and types is not bool):
        raise Mismatch(f"{value!r:.60} has the wrong type")
    return value


def _any_of(options, check):
    """The longest complaint is from the option that fitted furthest."""
    complaints = []
    for option in options:
        try:
            return check(option)
        except Mismatch as error:
            complaints.append(error)
    raise max(complaints, key=lambda error: (str(error).count(" > "), "type" not in str(error)))


def are_installed():
    return all((CLIENTS / f"elasticsearch{version}").is_dir() for version in VERSIONS)


@functools.cache
def apis():
    return [Api(version) for version in VERSIONS]


def as_for_elasticsearch(method, target, body):
    """The request, with OpenSearch's own forms of vector search replaced by Elasticsearch's."""
    if not body or b"knn" not in body or "/_bulk" in target:
        return method, target, body
    from nefertari.search._elasticsearch import _knn

    sent, vector = json.loads(body), bytes(8)
    if "knn" in sent.get("query", {}):
        [options] = sent["query"]["knn"].values()
        sent = _knn.search(_knn.DENSE_VECTOR, options["filter"], vector, sent["size"])
    elif target.endswith("/_mapping") and b"knn_vector" in body:
        sent = _knn.mapping(_knn.DENSE_VECTOR, vector)
    sent.get("settings", {}).get("index", {}).pop("knn", None)
    return method, target, orjson.dumps(sent)


@contextlib.contextmanager
def validating():
    """Records this process's requests to search servers, and validates them at the end."""
    requests, exchange = {}, _connection._exchange

    def record(node, method, target, body, headers):
        request = (method, target, body.partition(b"\n")[0] if "/_bulk" in target else body)
        requests[request] = None
        try:
            return exchange(node, method, target, body, headers)
        except ErrorResponse as failure:
            if failure.status in (400, 405):  # some tests send nonsense on purpose
                requests.pop(request, None)
            raise

    _connection._exchange = record
    try:
        yield requests
    finally:
        _connection._exchange = exchange
    for request in list(requests) if are_installed() else ():
        for api in apis():
            api.validate(*as_for_elasticsearch(*request))
