"""Request bodies that an app wrote itself, over one or several models."""

from collections.abc import Sequence

from nefertari import errors
from nefertari._core import json_codec
from nefertari.query import Condition, Query
from nefertari.search._contract import Hits
from nefertari.search._elasticsearch import _dsl, _places
from nefertari.search._elasticsearch._connection import Connection
from nefertari.search._elasticsearch._documents import KEY, field_of, stored_documents, type_of
from nefertari.search._elasticsearch._failures import as_http_errors, require_complete
from nefertari.search._elasticsearch._index import ElasticsearchIndex
from nefertari.search._elasticsearch._paging import DOCUMENTS, SEARCH, WINDOW, Json, page

#: We page by ourselves, and always answer with whole documents.
_REPLACED = ("from", "size", "_source", "stored_fields", "fields", "aggs", "aggregations")
#: These find rows beside the `query`, so the row rules that we add to it would not hold.
_WIDENING = ("knn", "retriever", "sub_searches", "pit")
_FOR_HITS = ("sort", "search_after", "rescore")
_BY_SCORE = {"_score": {"order": "desc"}}


def _exact(index: ElasticsearchIndex, query: Query) -> Condition:
    with as_http_errors():
        return _places.exact(index, index.layout.lower_condition(query.where))


class RawSearch:
    """Runs an app's own request body, within each target's query (which is not lowered yet)."""

    def __init__(
        self,
        connection: Connection,
        targets: Sequence[tuple[ElasticsearchIndex, Query]],
        body: Json,
    ) -> None:
        if widening := [name for name in _WIDENING if name in body]:
            raise ValueError(f"A raw body cannot have {widening[0]!r}: send it with ES.api.search")
        self._connection = connection
        self._targets = targets
        self._body = {name: value for name, value in body.items() if name not in _REPLACED}
        permitted = [
            {
                "bool": {
                    "filter": [
                        {"term": {"_index": index.name}},
                        _dsl.rows(_exact(index, query)),
                    ]
                }
            }
            for index, query in targets
        ]
        own = body.get("query") or {"match_all": {}}
        self._body["query"] = {"bool": {"must": [own], "filter": [_dsl.either(permitted)]}}

    def find(self, start: int, limit: int | None) -> Hits:
        order = self._order()
        body = {**self._body, "sort": order or [_BY_SCORE], "track_total_hits": True}
        if limit == 0 or any(query.sort for _, query in self._targets):
            body.pop("rescore", None)
        if body.get("rescore"):
            total, hits = self._rescored(body, start, limit)
        elif after := body.get("search_after"):
            # It has a value for each sort key, so tie-breaks are added only if it has theirs.
            if len(after) > len(body["sort"]):
                body["sort"] = [*body["sort"], *self._tie_breaks()]
            end = None if limit is None else start + limit  # a server refuses `from` beside it
            total, hits = page(self._search, body, DOCUMENTS, 0, end, ranked=not order)
            hits = hits[start:]
        else:
            body["sort"] = [*body["sort"], *self._tie_breaks()]
            total, hits = page(self._search, body, DOCUMENTS, start, limit, ranked=not order)
        scores = None if order else [hit["_score"] for hit in hits]
        return Hits(total, stored_documents(hits), scores)

    def _rescored(self, body: Json, start: int, limit: int | None) -> tuple[int, list[Json]]:
        """A server rescores only without further sort keys, so one request must hold the page."""
        is_ranked = "sort" not in self._body
        if is_ranked:
            del body["sort"]
        size = max(WINDOW - start, 0) if limit is None else min(limit, max(WINDOW - start, 0))
        total, hits = page(self._search, body, DOCUMENTS, start, size, ranked=is_ranked)
        if size != limit and total > max(start, WINDOW):
            reason = f"A body with rescore reaches only the first {WINDOW:,} hits: set _limit"
            raise errors.bad_request([], reason)
        return total, hits

    def aggregate(self, aggs: Json) -> Json:
        body = {name: value for name, value in self._body.items() if name not in _FOR_HITS}
        answer = self._search({**body, "size": 0, "aggs": aggs}, "aggregations")
        results: Json = answer.get("aggregations", {})
        return results

    def _order(self) -> list[Json]:
        # Each model's query has only those sort keys that are its own fields.
        keys: dict[str, Json] = {}
        for index, query in sorted(self._targets, key=lambda target: -len(target[1].sort)):
            sorts = index.layout.sort_columns(query.sort, query.alphabetical)
            for key in _dsl.order(index.layout, sorts) if sorts else ():
                [(field, options)] = key.items()
                if field != "_geo_distance":
                    options["unmapped_type"] = type_of(index.layout, field)
                keys.setdefault(field, options)
        if keys:
            return [{field: options} for field, options in keys.items()]
        own = self._body.get("sort") or []
        return own if isinstance(own, list) else [own]

    def _tie_breaks(self) -> list[Json]:
        # The key columns of two models may differ in type, and `_pk` is text in all of them.
        (index, _), *others = self._targets
        fields = ["_index", KEY] if others else [field_of(index.layout.key_column)]
        named = {name for key in self._order() for name in ([key] if isinstance(key, str) else key)}
        return [{field: {"order": "asc"}} for field in fields if field not in named]

    def _search(self, body: Json, wanted: str) -> Json:
        names = ",".join(index.path for index, _ in self._targets)
        payload = json_codec.dumps(body, iso=True)
        with as_http_errors():
            answer = self._connection.request("POST", f"/{names}/{SEARCH}{wanted}", payload)
            require_complete(answer)
        return answer
