"""One generation on the server."""

import time
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol
from urllib.parse import quote

from nefertari import errors
from nefertari.query import Condition, Query, Sort
from nefertari.query._nodes import DistanceSort
from nefertari.search._contract import (
    AggregationSpec,
    Group,
    Hits,
    Index,
    IndexDamaged,
    IndexUnavailable,
    Rejection,
    Stamp,
    VectorHit,
)
from nefertari.search._elasticsearch import _bulk, _documents, _dsl, _places
from nefertari.search._elasticsearch._aggregations import Aggregator
from nefertari.search._elasticsearch._connection import Connection
from nefertari.search._elasticsearch._documents import DELETED_AT, KEY
from nefertari.search._elasticsearch._failures import ErrorResponse, log, require_complete
from nefertari.search._elasticsearch._paging import DOCUMENTS, SEARCH, WINDOW, Json, hits_of, page
from nefertari.search._layout import IndexDocument, IndexLayout
from nefertari.search._layout_values import UNEMBEDDED
from nefertari.search._scoring import RankedQuery

_SCAN_BATCH = 1_000
_SWEEP_BATCH = WINDOW
#: Seconds to the next sweep of tombstones: after one that got them all, and after a full batch.
_SWEEP_INTERVAL = 3600.0
_SWEEP_PAUSE = 5.0
_KEYS = {"stored_fields": "_none_", "docvalue_fields": [{"field": KEY}]}
_NO_KNN = (
    "The search server cannot search vectors. That needs Elasticsearch 8.4, or OpenSearch 2.4 "
    "with its k-NN plugin, and then nefertari index --recreate"
)


class _BackendState(Protocol):
    """What a back end's generations share."""

    connection: Connection
    chunk_size: int
    tombstone_lifetime: float
    sweeps_due: dict[str, float]
    vector_mappings: dict[tuple[str, str], str]

    def reclaim_aliases(self, alias: str) -> None: ...


def own_alias(generation: str) -> str:
    """Writes name this alias, so that they cannot create a generation that was deleted."""
    return f"{generation}-all"


class ElasticsearchIndex(Index):
    def __init__(
        self,
        backend: _BackendState,
        layout: IndexLayout,
        name: str,
        stamp: Stamp,
        instance: str,
        vector_type: str = "",
    ) -> None:
        self.name = name
        self.stamp = stamp
        self.instance = instance
        self.layout = layout
        self._backend = backend
        self._connection = backend.connection
        #: Its own name in a URL. An alias may also lead to a copy that was restored with it.
        self.path = quote(name)
        self._vector_type = vector_type
        if layout.semantic:
            refusal = backend.vector_mappings.get((name, instance))
            self.vector_problem = (refusal or None) if vector_type else _NO_KNN

    def write(
        self, documents: Sequence[IndexDocument], deleted: Sequence[str], version: int
    ) -> list[Rejection]:
        refused: dict[str, str] = {}
        if self._vector_type:
            documents = self._with_vectors(documents)
        for encode in (self._encoder.full, self._encoder.minimal):
            refused = self._send(_bulk.put(doc.key, encode(doc), version) for doc in documents)
            documents = [document for document in documents if document.key in refused]
        # A refused row must not go on being served as it used to be.
        tombstone = _documents.tombstone(time.time())
        if failed := self._send(_bulk.put(key, tombstone, version) for key in (*deleted, *refused)):
            raise IndexUnavailable(next(iter(failed.values())))
        if deleted:
            self._sweep_tombstones()
        return [Rejection(key, reason) for key, reason in refused.items()]

    def commit(self) -> None:
        # The server has made each write durable before acknowledging it.
        if self._request("POST", f"/{self.path}/_refresh")["_shards"]["failed"]:
            raise IndexUnavailable(f"A shard of {self.name} failed to refresh")

    def abandon(self) -> None:
        """A writer holds nothing on the server."""

    def search(self, query: Query) -> Hits:
        total, hits = self._page(query, DOCUMENTS)
        documents = _documents.stored_documents(hits)
        if len(hits) > WINDOW:  # from several requests, between which a row may have moved
            positions = {
                document[KEY]: position for position, document in enumerate(documents)
            }.values()
            hits, documents = [hits[n] for n in positions], [documents[n] for n in positions]
        return Hits(total, documents, None if query.sort else [hit["_score"] for hit in hits])

    def page(self, query: Query) -> list[Json]:
        is_by_key = [sort.field for sort in query.sort] == [self.layout.key_column]
        if not is_by_key or query.limit is None or query.start + query.limit > WINDOW:
            return super().page(query)
        # Uncounted, a shard skips what cannot compete, which some versions get wrong for nulls.
        body = {**self._body(query), **DOCUMENTS, "track_total_hits": False}
        answer = self._search(
            {**body, "from": query.start, "size": query.limit}, "hits.hits.fields"
        )
        return _documents.stored_documents(hits_of(answer))

    def nearest(self, where: Condition, key: DistanceSort, count: int | None) -> Hits:
        return _places.nearest(self._search, _places.exact(self, where), key, count)

    def keys(self, query: Query) -> list[str]:
        _, hits = self._page(query, _KEYS)
        return list(dict.fromkeys(hit["fields"][KEY][0] for hit in hits))

    def scan(self, where: Condition) -> Iterator[Json]:
        body = self._body(Query(where, (Sort(self.layout.key_column),)))
        body.update(DOCUMENTS, size=_SCAN_BATCH, track_total_hits=False)
        while True:
            hits = hits_of(self._search(body, "hits.hits.fields,hits.hits.sort"))
            yield from _documents.stored_documents(hits)
            if len(hits) < _SCAN_BATCH:
                return
            body["search_after"] = hits[-1]["sort"]

    def aggregate(self, where: Condition, specs: Sequence[AggregationSpec]) -> list[list[Group]]:
        return Aggregator(self.layout, self._aggregate).run(_places.exact(self, where), specs)

    def search_vectors(self, where: Condition, vector: bytes, limit: int) -> list[VectorHit]:
        from nefertari.search._elasticsearch import _knn

        if not self._has_vector_mapping():
            return []
        body = _knn.search(self._vector_type, _dsl.rows(_places.exact(self, where)), vector, limit)
        # Each copy of a shard has its own graph, so all pages of one query ask the same ones.
        preference = f"&preference=v{zlib.crc32(vector):x}"
        return _knn.neighbours(self._search(body, _knn.WANTED + preference))

    def _has_vector_mapping(self) -> bool:
        from nefertari.search._elasticsearch import _knn

        known, generation = self._backend.vector_mappings, (self.name, self.instance)
        if generation not in known:
            field = _documents.field_of(_knn.VECTOR)
            answer = self._request("GET", f"/{self.path}/_mapping/field/{field}")
            if any(index.get("mappings") for index in answer.values()):
                known[generation] = ""
        return known.get(generation) == ""

    def _with_vectors(self, documents: Sequence[IndexDocument]) -> list[IndexDocument]:
        """The documents with their vectors among their values, for which it adds the mapping."""
        from nefertari.search._elasticsearch import _knn

        first = next((document.vector for document in documents if document.vector), None)
        if first and not self.vector_problem and not self._has_vector_mapping():
            try:
                mapping = _knn.mapping(self._vector_type, first)
                self._request("PUT", f"/{self.path}/_mapping", mapping)
            except ErrorResponse as failure:
                if not failure.is_bad_request:
                    raise
                # As for too many dimensions. The rows must still be found by keyword.
                self.vector_problem = f"The index cannot hold these vectors. {failure}"
                self._backend.vector_mappings[self.name, self.instance] = self.vector_problem

        def with_vector(document: IndexDocument) -> IndexDocument:
            vector = _knn.as_json(document.vector)
            more = {UNEMBEDDED: 1} if self.vector_problem else {_knn.VECTOR: vector}
            return document._replace(values={**document.values, **more})

        return [with_vector(document) if document.vector else document for document in documents]

    @cached_property
    def _encoder(self) -> _documents.SourceEncoder:
        return _documents.SourceEncoder(self.layout)

    def _sweep_tombstones(self) -> None:
        """Once in an interval, delete tombstones older than any indexer could stall."""
        due, model, now = self._backend.sweeps_due, self.layout.schema.name, time.time()
        if now < due.get(model, 0):
            return
        body = {
            "query": {"range": {DELETED_AT: {"lt": int(now - self._backend.tombstone_lifetime)}}},
            "size": _SWEEP_BATCH,
            "_source": False,
            "seq_no_primary_term": True,
        }
        wanted = "hits.hits._id,hits.hits._seq_no,hits.hits._primary_term"
        hits = hits_of(self._request("POST", f"/{self.path}/{SEARCH}{wanted}", body))
        self._send(map(_bulk.remove, hits))
        due[model] = now + (_SWEEP_INTERVAL if len(hits) < _SWEEP_BATCH else _SWEEP_PAUSE)

    def _body(self, query: Query) -> Json:
        if (where := _places.exact(self, query.where)) is not query.where:
            query = replace(query, where=where)
        if isinstance(query, RankedQuery):
            sort = [{"_score": {"order": "desc"}}, *_dsl.order(self.layout, query.ties)]
            return {"query": _dsl.ranked_rows(query), "sort": sort, "track_total_hits": True}
        return {
            "query": _dsl.rows(query.where, ranked=not query.sort),
            "sort": _dsl.order(self.layout, query.sort),
            "track_total_hits": True,
        }

    def _page(self, query: Query, fields: Json) -> tuple[int, list[Json]]:
        body = self._body(query)
        return page(self._search, body, fields, query.start, query.limit, ranked=not query.sort)

    def _aggregate(self, where: Condition, aggs: Json) -> Json:
        body = {"query": _dsl.rows(where), "size": 0, "track_total_hits": False, "aggs": aggs}
        results: Json = self._search(body, "aggregations")["aggregations"]
        return results

    def _search(self, body: Json, wanted: str) -> Json:
        try:
            answer = self._request("POST", f"/{self.path}/{SEARCH}{wanted}", body)
        except ErrorResponse as failure:
            if not failure.is_bad_request:
                raise
            # The server's reason may quote the query, and with it the row rules.
            log.info("A query on %s was refused. %s", self.name, failure)
            problem = errors.Problem("querystring", "", "The query is too complex; simplify it")
            raise errors.bad_request([problem]) from failure
        require_complete(answer)
        return answer

    def _request(self, method: str, target: str, body: Any = None) -> Json:
        try:
            return self._connection.request(method, target, body)
        except ErrorResponse as failure:
            raise self.translate(failure) from None

    def _send(self, items: Iterator[_bulk.BulkItem]) -> dict[str, str]:
        alias = own_alias(self.name)
        try:
            return _bulk.BulkWriter(self._connection, alias, self._backend.chunk_size).send(items)
        except ErrorResponse as failure:
            if failure.is_ambiguous_alias:  # the indexer's next try will work
                self._backend.reclaim_aliases(alias)
            raise self.translate(failure) from None

    def translate(self, failure: ErrorResponse) -> IndexUnavailable:
        return IndexDamaged(f"Index {self.name} is gone") if failure.is_missing_index else failure
