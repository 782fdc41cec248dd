"""What `ES` does beyond ordinary reads: raw bodies, other index names and lists of keys."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

from pyramid.exceptions import ConfigurationError

from nefertari import errors
from nefertari.backend import _collections, _es_mapping
from nefertari.backend._app import current_app
from nefertari.backend._collections import CollectionReader, Page, require_stored_order
from nefertari.backend._distances import add_distances
from nefertari.backend._row_policy import current_row_policy
from nefertari.backend._serialization import SerializedRow
from nefertari.query import In, Query
from nefertari.query._selection import Selection
from nefertari.schema import Key, Schema
from nefertari.search._admin import IndexAdmin, as_unavailable
from nefertari.search._contract import Hits, IndexDamaged
from nefertari.search._elasticsearch import ElasticsearchBackend
from nefertari.search._elasticsearch._client import Client
from nefertari.search._elasticsearch._index import ElasticsearchIndex
from nefertari.search._elasticsearch._raw import RawSearch
from nefertari.search._layout import IndexLayout
from nefertari.search._page_query import PageQuery
from nefertari.search._service import search_of
from nefertari.search._settings import INDEX_NAME, uses_server
from nefertari.utils import DataProxy
from nefertari.view import _multi_model

T = TypeVar("T")


def is_own(index_name: str | None) -> bool:
    return not index_name or index_name == INDEX_NAME(current_app().settings)


@contextlib.contextmanager
def opened(index_name: str | None) -> Iterator[IndexAdmin]:
    index = search_of(current_app()).named(index_name)
    try:
        with as_unavailable():
            yield index
    finally:
        if not is_own(index_name):
            index.location.backend.close()


def indexed_schemas() -> list[Schema]:
    catalog = current_app().catalog
    catalog.configure()
    return [schema for schema in catalog.schemas.values() if schema.is_indexed]


def client() -> Client | None:
    app = current_app()
    if not uses_server(app.settings):
        return None
    backend = cast(ElasticsearchBackend, search_of(app).backend)
    aliases = [backend.alias(IndexLayout.of(schema)) for schema in indexed_schemas()]
    return Client(backend.connection, aliases)


def page_of(
    documents: list[SerializedRow],
    total: int,
    start: int,
    params: Mapping[str, Any],
    started: float | None = None,
) -> Page:
    page = Page(map(DataProxy, documents))
    since = started or time.perf_counter()
    page._nefertari_meta = _collections.envelope_meta(total, start, params, since)
    return page


def fetch(wanted: Sequence[tuple[Schema, Key]], params: Mapping[str, Any]) -> Page:
    """These rows in this order, as far as they exist and match the parameters."""
    started, query, by_key = time.perf_counter(), Query(), {}
    reader = CollectionReader.current()
    for schema in dict.fromkeys(schema for schema, _ in wanted):
        among = In(schema.pk.name, tuple(key for owner, key in wanted if owner is schema))
        selection = reader.select(schema, params, True, current_row_policy(schema))
        [selection] = reader.decided([(schema, _collections.narrowed(selection, among))])
        query = selection.query
        _, found = reader.find(schema, Selection(Query(query.where)), use_index=False)
        for document in reader.project(schema, selection, found):
            by_key[schema, document["_pk"]] = document
    named = ((schema, schema.key_text(key)) for schema, key in wanted)
    hits = [by_key[name] for name in named if name in by_key]
    return page_of(hits[query.start :][: query.limit], len(hits), query.start, params, started)


def find(
    index_name: str, members: Sequence[_multi_model.CollectionQuery], body: dict[str, Any] | None
) -> Page:
    started = time.perf_counter()
    selections = _selections(members)
    query = max((selection.query for selection in selections.values()), key=_extent)

    def read(index: IndexAdmin) -> tuple[int, list[SerializedRow]]:
        if body is None:
            return _merged(index, selections, query)
        return _scored(_raw(index, selections, body).find(query.start, query.limit))

    total, documents = _read(index_name, selections, read)
    reader = CollectionReader.current()
    schemas = reader.app.catalog.schemas
    hits = []
    for document in documents:
        schema = schemas[document["_type"]]
        if distance := selections[schema].distance:
            add_distances(reader.app.store, schema, distance, [document])
        hits += reader.project(schema, selections[schema], [document])
    return page_of(hits, total, query.start, members[0].params, started)


def _scored(hits: Hits) -> tuple[int, list[SerializedRow]]:
    for position, document in enumerate(hits.documents):
        document["_score"] = hits.scores[position] if hits.scores else None
    return hits.total, hits.documents


def _merged(
    index: IndexAdmin, selections: dict[Schema, Selection], page: Query
) -> tuple[int, list[SerializedRow]]:
    """One page of these models together."""

    def search(schema: Schema, query: Query) -> tuple[int, list[SerializedRow]]:
        generation, layout = index.index_of(schema)
        return _scored(PageQuery.of(layout, query, None).run(generation))

    if len(selections) == 1:
        return search(next(iter(selections)), page)
    end = None if page.limit is None else page.start + page.limit
    total, rows = 0, []
    for schema, selection in selections.items():
        matches, found = search(schema, replace(selection.query, start=0, limit=end))
        total += matches
        rows += [(schema, selection, document) for document in found]
    # Each model's query has only those sort keys that are its own fields.
    sorts = sorted((each.query.sort for each in selections.values()), key=len, reverse=True)
    _multi_model.order_rows(rows, list(dict.fromkeys(key for sort in sorts for key in sort)))
    return total, [document for _, _, document in rows[page.start : end]]


def aggregate(
    index_name: str,
    members: Sequence[_multi_model.CollectionQuery],
    body: dict[str, Any] | None,
    spec: Mapping[str, Any],
) -> dict[str, Any]:
    """With a body, the server gets `spec` as it is."""
    from nefertari.search._aggregations import parse_aggregations, run_aggregations

    app, selections = current_app(), _selections(members)

    def read(index: IndexAdmin) -> dict[str, Any]:
        if body is not None:
            return _raw(index, selections, body).aggregate(dict(spec))
        aggregations = parse_aggregations(
            list(selections), dict(spec), lambda path: path.is_indexed, app.parser.max_buckets
        )
        targets = [
            (generation, layout, layout.lower_condition(selection.query.where))
            for schema, selection in selections.items()
            for generation, layout in [index.index_of(schema)]
        ]
        return run_aggregations(aggregations, targets, app.iso_dates, None)

    return _read(index_name, selections, read)


def _read(index_name: str, schemas: Iterable[Schema], read: Callable[[IndexAdmin], T]) -> T:
    with opened(index_name) as index:
        try:
            return read(index)
        except IndexDamaged:  # another process has replaced or deleted a generation
            for schema in schemas:
                if not index.exists(schema):
                    index.rebuild(schema)
            return read(index)


def put_mapping(index_name: str, schema: Schema, body: Mapping[str, Any]) -> None:
    """The model's own fields keep their mappings, so a body with no others asks for nothing."""
    own = _es_mapping.properties(schema)
    more = {name: field for name, field in body.get("properties", {}).items() if name not in own}
    if more:
        with opened(index_name) as index:
            connection = _server(index, "A raw mapping").connection
            path = cast(ElasticsearchIndex, index.index_of(schema)[0]).path
            Client(connection, ()).request("PUT", f"/{path}/_mapping", {"properties": more})


def _selections(members: Sequence[_multi_model.CollectionQuery]) -> dict[Schema, Selection]:
    reader, selections = CollectionReader.current(), {}
    selected = _multi_model.decided_selections(reader, members)
    for (schema, *_), selection in zip(members, selected, strict=True):
        if selection.after is not None:
            reason = "does not work with a raw body or another index: use _start"
            raise errors.bad_request([errors.Problem("querystring", "_cursor", reason)])
        require_stored_order(selection)
        where = reader.for_index(schema, selection.query.where)
        selections[schema] = selection.with_where(where)
    return selections


def _extent(query: Query) -> float:
    """A model that cannot match has an empty page, and the others have the one asked for."""
    return float("inf") if query.limit is None else query.start + query.limit


def _raw(index: IndexAdmin, selections: dict[Schema, Selection], body: dict[str, Any]) -> RawSearch:
    connection = _server(index, "A raw body").connection
    targets = [
        (cast(ElasticsearchIndex, index.index_of(schema)[0]), selection.query)
        for schema, selection in selections.items()
    ]
    return RawSearch(connection, targets, body)


def _server(index: IndexAdmin, what: str) -> ElasticsearchBackend:
    if not isinstance(backend := index.location.backend, ElasticsearchBackend):
        raise ConfigurationError(
            f"{what} needs a search server, and this app has the embedded index: "
            "set elasticsearch.hosts"
        )
    return backend
