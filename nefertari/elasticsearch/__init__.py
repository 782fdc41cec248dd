"""`ES`: the search index as application code reaches it, embedded or on a server."""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, overload

from pyramid.config import Configurator

from nefertari._core.batching import batched
from nefertari._core.defaults import V1_1
from nefertari.backend._app import current_app
from nefertari.backend._collections import CollectionReader
from nefertari.backend._collections import Page as _ESDocs
from nefertari.backend._lookups import keys_in
from nefertari.backend._row_policy import current_row_policy
from nefertari.backend._serialization import members
from nefertari.elasticsearch import _raw_queries
from nefertari.errors._http_exceptions import JHTTPBadRequest, JHTTPNotFound
from nefertari.schema import Key, Schema, schema_of
from nefertari.search._contract import IndexDamaged as IndexNotFoundException
from nefertari.search._settings import CHUNK_SIZE, INDEX_NAME
from nefertari.utils import dictset, split_strip
from nefertari.view import _multi_model

__all__ = ["ES", "IndexNotFoundException", "includeme"]

_PREFIX = "elasticsearch."
_PLAIN_BODY: dict[str, Any] = {"query": {"match_all": {}}}


def includeme(config: Configurator) -> None:
    """Include Nefertari, which sets up search by itself. Nothing else is needed."""
    config.include("nefertari")


class _OfCurrentApp:
    """A class attribute whose value comes from the current app."""

    def __init__(self, read: Callable[[], Any]) -> None:
        self._read = read

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self._read()


def _settings() -> dictset:
    settings = current_app().settings
    defaults = {"index_name": INDEX_NAME(settings), "chunk_size": CHUNK_SIZE(settings)}
    return dictset(settings).mget(_PREFIX).update(defaults)


class ES:
    """Reads and updates the search index from application code, embedded or on a server.

    In a request, reads obey each model's `row_rule`, and in a view's action its `item_filter`.
    Writes never store what they are given: they read the committed rows again, because the
    database is the source of truth.

    Args:
        source: Model names, separated by commas. By default, every indexed model.
        index_name: Another index than the app's. The outbox does not keep that one up to date.
        chunk_size: Rows to a batch when indexing. By default, `elasticsearch.chunk_size`.
    """

    #: The `elasticsearch.*` settings, without that prefix.
    settings = _OfCurrentApp(_settings)
    #: A client for any request to the search server. None with the embedded index.
    api = _OfCurrentApp(_raw_queries.client)

    def __init__(
        self, source: str = "", index_name: str | None = None, chunk_size: int | None = None
    ) -> None:
        settings = current_app().settings
        self.doc_type = self.src2type(source)
        self.index_name = index_name or INDEX_NAME(settings)
        self.chunk_size = chunk_size or CHUNK_SIZE(settings)

    @classmethod
    def src2type(cls, source: str) -> str:
        """The document type of a model name, which is that name. Override it to accept aliases."""
        return source

    # Set-up

    @classmethod
    def setup(cls, settings: Mapping[str, Any]) -> None:
        """Add these `elasticsearch.*` settings to the app's, and reconnect if one changed.

        An app that has them in its ini file need not call this.
        """
        app = current_app()
        given = {name: value for name, value in settings.items() if name.startswith(_PREFIX)}
        if any(app.settings.get(name) != value for name, value in given.items()):
            app.search.close()
            app.settings.update(given)

    @classmethod
    def setup_mappings(cls, force: bool = False) -> None:
        """Create missing indexes and start the indexer now.

        Mappings always follow the models, so `force` has no effect.
        """
        if _raw_queries.indexed_schemas():
            current_app().search.start()

    @classmethod
    def create_index(cls, index_name: str | None = None) -> None:
        """Build and fill the index of each model that has none, and return when it is searchable.

        `index_name` defaults to the app's index. Raises a 503 if the index is unavailable.
        """
        with _raw_queries.opened(index_name) as index:
            for schema in _raw_queries.indexed_schemas():
                index.rebuild(schema)

    @classmethod
    def delete_index(cls, index_name: str | None = None) -> None:
        """Delete the indexes that this app made under `index_name`, by default its own.

        The database is untouched, and the next read builds the index again.
        """
        with _raw_queries.opened(index_name) as index:
            for schema in _raw_queries.indexed_schemas():
                index.drop(schema)

    def put_mapping(self, body: Mapping[str, Any]) -> None:
        """Map further fields, such as those that `to_dict` adds, until the next rebuild.

        `body` is `{"properties": {...}}`, or a dict of those by model name. A model's own fields
        keep their mappings. Raises ConfigurationError for other fields on the embedded index.
        """
        for schema in self._schemas():
            _raw_queries.put_mapping(self.index_name, schema, body.get(schema.name, body))

    # Reading

    def build_search_params(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Turn the parameters of a read into a request. Override it to change every read.

        Returns a dict of `index`, `doc_type`, `params` (which select rows as a URL's do) and the
        raw `body` (which narrows them further). An override may change `params` first, or the
        result after. If it adds `from_`, `size` or `sort`, they replace those in `params`.
        """
        params = dict(params)
        body = copy.deepcopy(params.pop("body", None) or _PLAIN_BODY)
        return {"index": self.index_name, "doc_type": self.doc_type, "body": body, "params": params}

    @overload
    def get_collection(self, /, *, _count: Literal[True], **params: Any) -> int: ...
    @overload
    def get_collection(self, /, **params: Any) -> _ESDocs: ...
    def get_collection(self, /, **params: Any) -> _ESDocs | int:
        """Search the index.

        Args:
            **params: A collection URL's parameters, such as filters, `q`, `_sort`, `_fields` and
                `_limit`. `body` is a raw request body, which needs a search server.
                `_raise_on_empty=True` raises a 404 when nothing matches.

        Returns a list of hits, all of them without `_limit`. Fields are attributes of a hit, and
        the list's `_nefertari_meta` has the `total`. With `_count` it returns the number of
        matches. Raises a 400 for a bad parameter, and a 503 if the index is unavailable.
        """
        must_match = params.pop("_raise_on_empty", False)
        request = self.build_search_params(params)
        if "_count" in request["params"]:
            return self.do_count(request)
        found: _ESDocs = self._read(request)
        if must_match and not found:
            raise self._missing(params)
        return found

    def do_count(self, params: Mapping[str, Any]) -> int:
        """The number of rows that match `params`, a result of `build_search_params`."""
        selecting = {**params.get("params", {}), "_limit": 0}
        for name in ("_count", "_start", "_page"):
            selecting.pop(name, None)
        request = {**params, "params": selecting, "from_": 0, "size": 0}
        return int(self._read(request)._nefertari_meta["total"])

    def get_item(self, **params: Any) -> Any:
        """The row whose key is `id`, in the form of a hit. It is read from the database.

        Other parameters are as for `get_by_ids`. Raises a 404 if there is no such row, or returns
        None with `_raise_on_empty=False`. Raises TypeError without `id`.
        """
        must_match = params.pop("_raise_on_empty", True)
        if "id" not in params:
            raise TypeError("ES.get_item needs id=")
        ids = [{"_type": schema.name, "_id": params["id"]} for schema in self._schemas()]
        found = self.get_by_ids(ids, **{n: value for n, value in params.items() if n != "id"})
        if must_match and not found:
            raise self._missing(params)
        return found[0] if found else None

    def get_by_ids(self, ids: Iterable[Mapping[str, Any]], **params: Any) -> _ESDocs:
        """The rows with these keys, in that order, as a list of hits read from the database.

        Args:
            ids: Dicts of `_type` (a model name) and `_id`. Those that name no row are skipped.
            **params: Filters, `_fields` and paging. `_raise_on_empty=True` raises a 404 when none
                is left.
        """
        must_match = params.pop("_raise_on_empty", False)
        schemas = {schema.name: schema for schema in _raw_queries.indexed_schemas()}
        wanted = [
            (schemas[name], key)
            for entry in ids
            if (name := self.src2type(entry["_type"])) in schemas
            for key in keys_in(schemas[name], [entry["_id"]])
        ]
        found = _raw_queries.fetch(wanted, params)
        if must_match and not found:
            raise self._missing(params)
        return found

    def aggregate(self, **params: Any) -> dict[str, Any]:
        """Run aggregations, and return their results by name, in Elasticsearch's format.

        Args:
            **params: `_aggregations_params` is Elasticsearch's `aggs` object. The others select
                rows as for `get_collection`. With a raw `body`, the server gets the aggregations
                unchecked.

        Raises a 400 if the aggregations are missing or wrong.
        """
        if not (spec := params.pop("_aggregations_params", None)):
            raise JHTTPBadRequest("Missing _aggregations_params")
        params.pop("_raise_on_empty", None)
        request = self.build_search_params(params)
        selected, body, index_name = self._unpack(request)
        if not selected:
            return {}
        if body is None and _raw_queries.is_own(index_name):
            return _multi_model.aggregate_collections(CollectionReader.current(), selected, spec)
        return _raw_queries.aggregate(index_name, selected, body, spec)

    def _read(self, request: Mapping[str, Any]) -> Any:
        selected, body, index_name = self._unpack(request)
        if not selected:
            return _raw_queries.page_of([], 0, 0, request.get("params", {}))
        if body is not None or not _raw_queries.is_own(index_name):
            return _raw_queries.find(index_name, selected, body)
        reader = CollectionReader.current()
        if len(selected) > 1:
            return _multi_model.read_many(reader, selected)
        schema, params, policy = selected[0]
        return reader.read(schema, params, True, policy)

    def _unpack(
        self, request: Mapping[str, Any]
    ) -> tuple[list[_multi_model.CollectionQuery], dict[str, Any] | None, str]:
        """The models with their parameters, the body unless it adds nothing, and the index name."""
        params, body = dict(request.get("params", {})), dict(request.get("body") or _PLAIN_BODY)
        for raw_name, name in (("from", "_start"), ("size", "_limit")):
            if raw_name in body:
                params.setdefault(name, body.pop(raw_name))
        for own_name, name in (("from_", "_start"), ("size", "_limit"), ("sort", "_sort")):
            if own_name in request:
                params[name] = request[own_name]
        if "sort" in request:
            params["_sort"] = ",".join(map(_sort_key, split_strip(params["_sort"])))
        if "from_" in request:
            params.pop("_page", None)
        schemas = self._schemas(request.get("doc_type"))
        return (
            [
                _multi_model.CollectionQuery(schema, params, current_row_policy(schema))
                for schema in schemas
            ],
            None if not body or body == _PLAIN_BODY else body,
            request.get("index") or self.index_name,
        )

    def _missing(self, params: Mapping[str, Any]) -> Exception:
        # Only the key is quoted: the other parameters may be rules that the client must not see.
        if current_app().defaults >= V1_1:
            named = f"{self.doc_type} {params['id']}" if "id" in params else f"such {self.doc_type}"
            return JHTTPNotFound(f"There is no {named}")
        shown = f"id={params['id']}" if "id" in params else ""
        return JHTTPNotFound(f"'{self.doc_type}({shown})' resource not found")

    # Writing

    def index(self, documents: Any, request: Any = None) -> None:
        """Index rows now: those of one `to_dict()` result, or of a list of them.

        Only the keys are used, and `request` is ignored. Saving through a model does this by
        itself: call it after changing rows behind the framework's back.
        """
        self._reindex(self._keys([documents] if isinstance(documents, Mapping) else documents))

    def index_missing_documents(self, documents: Iterable[Any], request: Any = None) -> None:
        """Like `index` for a list, but skip the rows that are in the index already."""
        with _raw_queries.opened(self.index_name) as index:
            for schema, keys in self._keys(documents):
                index.index_missing(schema, keys)

    def delete(self, ids: Any, request: Any = None) -> None:
        """Remove one key, or a list of keys, from the index. A row that still exists is reindexed.

        `request` is ignored.
        """
        self._reindex(self._keys([ids] if isinstance(ids, str | int) else ids))

    @classmethod
    def index_relations(cls, db_obj: Any, request: Any = None, nested_only: bool = False) -> None:
        """`bulk_index_relations` for one model instance."""
        cls.bulk_index_relations([db_obj], request, nested_only)

    @classmethod
    def bulk_index_relations(
        cls, items: Iterable[Any], request: Any = None, nested_only: bool = False
    ) -> None:
        """Reindex the rows that these model instances are related to.

        With `nested_only`, only those of models that embed them. `request` is ignored.
        """
        by_model: dict[Schema, list[Any]] = {}
        for item in items:
            by_model.setdefault(schema_of(item), []).append(item)
        related: dict[Schema, set[Key]] = {}
        for schema, documents in by_model.items():
            records = current_app().store.fetch(schema, keys_in(schema, documents))
            for name, field in schema.relationships.items():
                embeds = any(nested.target is schema for nested in field.target.nested.values())
                if field.target.is_indexed and (embeds or not nested_only):
                    keys = related.setdefault(field.target, set())
                    keys.update(key for record in records for key in members(field, record[name]))
        cls()._reindex([(schema, list(keys)) for schema, keys in related.items()])

    def _keys(self, items: Iterable[Any]) -> list[tuple[Schema, list[Key]]]:
        listed = list(items)
        return [(schema, keys) for schema in self._schemas() if (keys := keys_in(schema, listed))]

    def _reindex(self, rows: list[tuple[Schema, list[Key]]]) -> None:
        with _raw_queries.opened(self.index_name) as index:
            for schema, keys in rows:
                for batch in batched(keys, self.chunk_size):
                    index.reindex(schema, batch)

    def _schemas(self, doc_type: Any = None) -> list[Schema]:
        """The indexed models that `doc_type` names. Other names are skipped."""
        indexed = {schema.name: schema for schema in _raw_queries.indexed_schemas()}
        names = split_strip(doc_type or self.doc_type) or indexed
        return [indexed[name] for name in dict.fromkeys(names) if name in indexed]


def _sort_key(key: str) -> str:
    """Convert a search server's `name:desc` to `-name`."""
    name, _, direction = key.partition(":")
    return f"-{name}" if direction == "desc" else name
