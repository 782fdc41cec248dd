"""One page from an index, with the rows that it lacks merged in.

The index answers for the rows that have not changed, and the changed ones are matched and placed
here. That gives the answer of an index that has caught up, and saves the reader a commit.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cmp_to_key
from typing import Any, NamedTuple

import orjson

from nefertari.backend._serialization import (
    SerializedRow,
    dump_source,
    has_custom_serializer,
    serialize_record,
)
from nefertari.query import EVERYTHING, Condition, Query, Sort, all_of
from nefertari.query._cursor import sort_value
from nefertari.schema import Record
from nefertari.search._contract import Hits, Index
from nefertari.search._layout import Layout, Place
from nefertari.search._matching import matching
from nefertari.search._pending import MustWait, Pending


class Lookup(NamedTuple):
    """Its conditions and sorts are lowered."""

    page: Query
    #: The rows of the total, if a cursor leaves fewer for the page.
    counted: Condition | None

    @classmethod
    def of(cls, layout: Layout, query: Query, after: Condition | None) -> "Lookup":
        if after is None or after == EVERYTHING:
            return cls(layout.lower(query), None)
        page = Query(all_of([query.where, after]), query.sort, query.start, query.limit)
        return cls(layout.lower(page), layout.lower_condition(query.where))

    def run(self, index: Index, pending: Pending | None = None) -> Hits:
        """Raises MustWait if the pending rows cannot be merged in."""
        page, counted = self
        if pending is not None:
            return self._merged(index, pending)
        if counted is None:
            return index.search(page)
        total = index.search(Query(counted, limit=0)).total
        if page.sort:
            return Hits(total, index.page(page), None)
        return index.search(page)._replace(total=total)

    def _merged(self, index: Index, pending: Pending) -> Hits:
        page, counted = self
        matches = matching(page.where, pending.values)
        more = len(matches if counted is None else matching(counted, pending.values))
        joining = [] if page.limit == 0 else [pending.records[place] for place in matches]
        # Only the index knows relevance, and a model's own `to_dict` must not run as a caller.
        if (joining and not page.sort) or (more and has_custom_serializer(pending.layout.schema)):
            raise MustWait
        # Each joining row may push one of the index's from before the page onto it.
        early = min(len(joining), page.start)
        limit = None if page.limit is None else page.limit + early
        unchanged = Lookup(
            Query(all_of([page.where, pending.others]), page.sort, page.start - early, limit),
            None if counted is None else all_of([counted, pending.others]),
        )
        total, documents, scores = unchanged.run(index)
        if joining:
            _insert(documents, joining, pending.layout, page.sort)
            documents = documents[early:limit]
        return Hits(total + more, documents, scores)


def _insert(
    documents: list[SerializedRow], records: list[Record], layout: Layout, sorts: Sequence[Sort]
) -> None:
    rank = _rank(layout, sorts)
    try:
        for record in records:
            document = orjson.loads(dump_source(serialize_record(layout.schema, record)))
            documents.insert(bisect_left(documents, rank(document), key=rank), document)
    except Exception as error:  # a row that has no document is the indexer's to park
        raise MustWait from error


def _rank(layout: Layout, sorts: Sequence[Sort]) -> Callable[[SerializedRow], Any]:
    """A sort key that orders documents as an index does."""
    places = [layout.by_column[column] for column, _ in sorts]

    def compare(left: list[Any], right: list[Any]) -> int:
        for one, other, (_, descending) in zip(left, right, sorts, strict=True):
            if one != other:
                is_first = other is None or (one is not None and (one < other) != descending)
                return -1 if is_first else 1
        return 0

    def encoded(document: SerializedRow, place: Place) -> Any:
        value = sort_value(place.path, document)
        return None if value is None else place.codec.encode(place.path.field.convert(value))

    comparable = cmp_to_key(compare)
    return lambda document: comparable([encoded(document, place) for place in places])
