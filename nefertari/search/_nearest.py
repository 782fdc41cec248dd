"""Pages that are sorted by distance, alone or among other sort keys.

A back end orders by distance and nothing else. So rows are fetched by the first sort key, and a tie
that reaches past them takes one more search: among its own rows, by the next key.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any

from nefertari.backend._serialization import SerializedRow
from nefertari.query import Condition, Exists, In, Not, Query, Sort, all_of
from nefertari.query._nodes import DistanceSort
from nefertari.query._places import at_distance, distance_sort
from nefertari.search._contract import Hits, Index


class DistancePager:
    """Runs lowered queries whose sort has a `DistanceSort`.

    `value_of` gives what a document has in a column, and `order_of` a sort key for documents.
    """

    def __init__(
        self,
        index: Index,
        value_of: Callable[[SerializedRow, str], Any],
        order_of: Callable[[Sequence[Sort]], Callable[[SerializedRow], Any]],
    ) -> None:
        self._index = index
        self._value_of = value_of
        self._order_of = order_of

    def search(self, query: Query) -> Hits:
        if query.limit == 0:
            return self._index.search(Query(query.where, query.sort[-1:], limit=0))
        end = None if query.limit is None else query.start + query.limit
        total, documents = self._first(query.where, query.sort, end)
        return Hits(total, documents[query.start :], None)

    def _first(
        self, where: Condition, sorts: tuple[Sort, ...], count: int | None
    ) -> tuple[int, list[SerializedRow]]:
        """The number of matches, and the first `count` of them."""
        if not distance_sort(sorts):
            return self._index.search(Query(where, sorts, limit=count))[:2]
        key, rest = sorts[0], sorts[1:]
        limit = None if count is None else count + 1
        values: list[Any]
        if isinstance(key, DistanceSort):
            total, fetched, distances = self._index.nearest(where, key, limit)
            values = distances or []
        else:
            total, fetched, _ = self._index.search(Query(where, (key, sorts[-1]), limit=limit))
            values = [self._value_of(document, key.field) for document in fetched]
        found: list[SerializedRow] = []
        for value, pairs in groupby(zip(values, fetched, strict=True), itemgetter(0)):
            tied = [document for _, document in pairs]
            if len(found) == count:
                break
            if count is not None and len(found) + len(tied) > count:
                tied = self._first(all_of([where, _equal(key, value)]), rest, count - len(found))[1]
            elif len(tied) > 1:
                tied.sort(key=self._order_of(rest))
            found += tied
        return total, found


def _equal(key: Sort, value: Any) -> Condition:
    if isinstance(key, DistanceSort):
        return at_distance(key, value)
    return Not(Exists(key.field)) if value is None else In(key.field, (value,))
