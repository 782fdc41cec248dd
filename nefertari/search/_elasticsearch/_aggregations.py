"""Runs `AggregationSpec`s as the server's aggregations, exactly on any number of shards."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from nefertari.query import EVERYTHING, And, Condition, leaves
from nefertari.search._contract import AggregationSpec, Group, Stats
from nefertari.search._elasticsearch import _dsl
from nefertari.search._elasticsearch._documents import field_of
from nefertari.search._elasticsearch._paging import Json
from nefertari.search._layout import ColumnType, IndexLayout

#: For one request. The default of `search.max_buckets` is 65,535.
_MAX_BUCKETS = 50_000
#: For one request. Newer servers count the clauses of all its filters against one limit of 1,024.
_MAX_CLAUSES = 500
_PAGE = 10_000
_FEWEST_GROUPS = 200
#: How many values each shard offers for a top list. More make it likelier to be provably exact.
_SHARD_CANDIDATES = 2_000


class _SpecPart(NamedTuple):
    """What fits one server aggregation: a spec, or a stretch of its edges."""

    position: int
    spec: AggregationSpec
    buckets: int
    first_edge: int = 0


class Aggregator:
    """Batches specs into searches. `aggregate(where, aggs)` sends one and returns its results."""

    def __init__(self, layout: IndexLayout, aggregate: Callable[[Condition, Json], Json]) -> None:
        self._columns = layout.columns
        self._aggregate = aggregate

    def run(self, where: Condition, specs: Sequence[AggregationSpec]) -> list[list[Group]]:
        results: list[list[Group]] = [[] for _ in specs]
        for batch in _batches(_parts(specs)):
            aggs = {f"t{number}": self._request_for(part) for number, part in enumerate(batch)}
            answers = self._aggregate(where, aggs)
            for number, part in enumerate(batch):
                results[part.position].extend(self._read(where, part, answers[f"t{number}"]))
        return results

    def _request_for(self, part: _SpecPart) -> Json:
        spec = part.spec
        narrowed = {"filter": _dsl.clause(spec.where)}
        if spec.by is None:
            return self._measured(narrowed, spec)
        field = field_of(spec.by)
        grouping: Json
        if spec.edges is not None:
            ranges = [
                {"key": str(number), "from": lower, "to": upper}
                for number, (lower, upper) in enumerate(pairwise(spec.edges), part.first_edge)
            ]
            grouping = {"range": {"field": field, "ranges": ranges}}
        else:
            sizes = {"size": part.buckets, "shard_size": max(part.buckets, _SHARD_CANDIDATES)}
            order = [{"_count": "desc"}, {"_key": "asc"}]
            grouping = {"terms": {"field": field, "order": order, **sizes}}
        grouping = self._measured(grouping, spec)
        return grouping if spec.where == EVERYTHING else {**narrowed, "aggs": {"by": grouping}}

    def _read(self, where: Condition, part: _SpecPart, answer: Json) -> Iterator[Group]:
        spec = part.spec
        if spec.by is None:
            yield self._group(None, answer, spec)
            return
        answer = answer.get("by", answer)
        if spec.edges is not None:
            for bucket in answer["buckets"]:
                if bucket["doc_count"]:
                    yield self._group(int(bucket["key"]), bucket, spec)
        elif _is_exact(answer, part):
            for bucket in answer["buckets"]:
                yield self._group(self._key(spec.by, bucket["key"]), bucket, spec)
        else:
            yield from self._every_group(And((where, spec.where)), spec.by, spec)

    def _every_group(self, where: Condition, column: str, spec: AggregationSpec) -> Iterator[Group]:
        """`composite` is exact at any count, but slower, and older servers allow it no parent."""
        page: Json = {"size": _PAGE, "sources": [{"key": {"terms": {"field": field_of(column)}}}]}
        while True:
            aggs = {"by": self._measured({"composite": page}, spec)}
            answer = self._aggregate(where, aggs)["by"]
            for bucket in answer["buckets"]:
                yield self._group(self._key(column, bucket["key"]["key"]), bucket, spec)
            if len(answer["buckets"]) < _PAGE:
                return
            page = {**page, "after": answer["after_key"]}

    def _measured(self, aggregation: Json, spec: AggregationSpec) -> Json:
        measures = {}
        for number, name in enumerate(spec.measures):
            kind = "value_count" if self._columns[name].type is ColumnType.KEYWORD else "stats"
            measures[f"m{number}"] = {kind: {"field": field_of(name)}}
        return {**aggregation, "aggs": measures} if measures else aggregation

    def _key(self, column: str, key: Any) -> Any:
        return float(key) if self._columns[column].type is ColumnType.DOUBLE else key

    def _group(self, key: Any, bucket: Json, spec: AggregationSpec) -> Group:
        stats = tuple(_stats(bucket[f"m{number}"]) for number in range(len(spec.measures)))
        return Group(key, bucket["doc_count"], stats)


def _is_exact(terms: Json, part: _SpecPart) -> bool:
    """Whether no shard held back a value that could change the groups that are wanted."""
    if not terms["sum_other_doc_count"]:
        return True
    return part.spec.top == part.buckets and terms["doc_count_error_upper_bound"] == 0


def _stats(answer: Json) -> Stats:
    if not answer.get("count"):
        return Stats(int(answer.get("value", 0)))
    # A sum that overflows comes as the text "Infinity".
    return Stats(answer["count"], float(answer["sum"]), float(answer["min"]), float(answer["max"]))


def _parts(specs: Sequence[AggregationSpec]) -> Iterator[_SpecPart]:
    share = min(max(_MAX_BUCKETS // max(len(specs), 1), _FEWEST_GROUPS), _PAGE)
    for position, spec in enumerate(specs):
        if spec.by is None:
            yield _SpecPart(position, spec, 1)
        elif spec.edges is None:
            yield _SpecPart(position, spec, min(spec.top, _PAGE) if spec.top else share)
        else:
            for first in range(0, len(spec.edges) - 1, _PAGE):
                edges = spec.edges[first : first + _PAGE + 1]
                yield _SpecPart(position, spec._replace(edges=edges), len(edges) - 1, first)


def _batches(parts: Iterator[_SpecPart]) -> Iterator[list[_SpecPart]]:
    batch: list[_SpecPart] = []
    buckets = clauses = 0
    for part in parts:
        size = max(sum(1 for _ in leaves(part.spec.where)), 1)
        if batch and (buckets + part.buckets > _MAX_BUCKETS or clauses + size > _MAX_CLAUSES):
            yield batch
            batch, buckets, clauses = [], 0, 0
        batch.append(part)
        buckets += part.buckets
        clauses += size
    if batch:
        yield batch
