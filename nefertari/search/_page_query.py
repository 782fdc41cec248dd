"""Runs one page of a query on an index, and merges in the rows that are not indexed yet.

The index answers for the rows that have not changed. The changed ones are matched and sorted in
memory. That gives the result of an index that has caught up, and saves the reader a commit.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cmp_to_key, partial
from typing import Any, NamedTuple

import orjson

from nefertari.backend._serialization import (
    SerializedRow,
    dump_source,
    serialize_record,
)
from nefertari.query import (
    EVERYTHING,
    And,
    Condition,
    Fuzzy,
    Leaf,
    Not,
    Or,
    Phrase,
    Query,
    Sort,
    Wildcard,
    all_of,
    leaves,
)
from nefertari.query._cursor import sort_value
from nefertari.query._highlight import fits
from nefertari.query._nodes import AtKey, Near, Search
from nefertari.query._places import distance_sort
from nefertari.query._predicates import value_predicate
from nefertari.search._contract import Hits, Index
from nefertari.search._layout import IndexLayout
from nefertari.search._layout_points import distance_of, with_distances
from nefertari.search._nearest import DistancePager
from nefertari.search._pending import CannotMerge, PendingChanges
from nefertari.search._scoring import matches_of

#: Trying a pattern on each token of a longer text takes more time than a commit.
_LONGEST_FOR_PATTERNS = 500


class PageQuery(NamedTuple):
    """A page query, translated to index columns."""

    page: Query
    #: The rows of the total, if a cursor leaves fewer for the page.
    counted: Condition | None
    layout: IndexLayout

    @classmethod
    def of(
        cls,
        layout: IndexLayout,
        query: Query,
        after: Condition | None,
        popular: Condition | None = None,
    ) -> "PageQuery":
        whole = layout.lower(query, popular)
        if after is None or after == EVERYTHING:
            return cls(whole, None, layout)
        rest = all_of([whole.where, layout.lower_after(query, after)])
        return cls(replace(whole, where=rest), matches_of(whole), layout)

    def run(self, index: Index, pending: PendingChanges | None = None) -> Hits:
        """The page's hits. Raises CannotMerge if the pending rows cannot be merged in."""
        page, counted, layout = self
        if pending is not None:
            return self._merged(index, pending)
        if distance_sort(page.sort):
            pager = DistancePager(index, partial(_encoded, layout), partial(_sort_key, layout))
            hits = pager.search(page)
            if counted is None:
                return hits
            return hits._replace(total=index.search(Query(counted, limit=0)).total)
        if counted is None:
            return index.search(page)
        total = index.search(Query(counted, limit=0)).total
        if page.sort:
            return Hits(total, index.page(page), None)
        return index.search(page)._replace(total=total)

    def _merged(self, index: Index, pending: PendingChanges) -> Hits:
        page, counted, layout = self
        matches = matching(matches_of(page), pending.values)
        more = len(matches if counted is None else matching(counted, pending.values))
        inserted = [] if page.limit == 0 else list(matches)
        # Only the index knows relevance, and a model's own `to_dict` must not run as a caller.
        if (inserted and not page.sort) or (more and pending.layout.schema.has_custom_serializer):
            raise CannotMerge
        # Each inserted row may push one of the index's from before the page onto it.
        early = min(len(inserted), page.start)
        limit = None if page.limit is None else page.limit + early
        current = all_of([page.where, pending.others])
        unchanged = PageQuery(
            replace(page, where=current, start=page.start - early, limit=limit),
            None if counted is None else all_of([counted, pending.others]),
            layout,
        )
        total, documents, scores = unchanged.run(index)
        if inserted:
            _insert(documents, inserted, pending, page.sort, limit)
            documents = documents[early:limit]
        return Hits(total + more, documents, scores)


def keys_in(index: Index, layout: IndexLayout, query: Query) -> list[str]:
    """The key texts of a query's matches, in order."""
    if distance_sort(query.sort):
        return [row["_pk"] for row in PageQuery.of(layout, query, None).run(index).documents]
    return index.keys(layout.lower(query))


def _insert(
    documents: list[SerializedRow],
    rows: list[int],
    pending: PendingChanges,
    sorts: Sequence[Sort],
    limit: int | None,
) -> None:
    """Put these pending rows in their places, as far as those are among the first `limit`."""
    sort_key, order = _sort_key(pending.layout, sorts), row_order(sorts)
    keys = {n: order([pending.values[n].get(column) for column, _ in sorts]) for n in rows}
    place = 0
    try:
        for n in sorted(keys, key=keys.__getitem__):
            if limit and len(documents) >= limit and sort_key(documents[limit - 1]) < keys[n]:
                break
            place = bisect_left(documents, keys[n], place, key=sort_key)
            row = serialize_record(pending.layout.schema, pending.records[n])
            documents.insert(place, orjson.loads(dump_source(row)))
    except Exception as error:  # the indexer will park a row that cannot be serialized
        raise CannotMerge from error


def _sort_key(layout: IndexLayout, sorts: Sequence[Sort]) -> Callable[[SerializedRow], Any]:
    """A sort key that orders documents as an index does."""
    order = row_order(sorts)
    return lambda document: order([_encoded(layout, document, column) for column, _ in sorts])


def _encoded(layout: IndexLayout, document: SerializedRow, column: str) -> Any:
    path = layout.by_column[column].path
    value = sort_value(path, document)
    return None if value is None else layout.sort_value(column, path.field.convert(value))


def row_order(sorts: Sequence[Sort]) -> Callable[[list[Any]], Any]:
    """A sort key for lists of encoded values, one for each of `sorts`."""

    def compare(left: list[Any], right: list[Any]) -> int:
        for one, other, (_, descending) in zip(left, right, sorts, strict=True):
            if one != other:
                is_first = other is None or (one is not None and (one < other) != descending)
                return -1 if is_first else 1
        return 0

    order = cmp_to_key(compare)
    return (lambda values: order(with_distances(sorts, values))) if distance_sort(sorts) else order


#: The values of each row's columns, as `IndexLayout.values` gives them.
Rows = dict[int, dict[str, Any]]


def matching(condition: Condition, rows: Rows) -> Rows:
    """The rows that meet a lowered condition, exactly as an index would answer.

    Raises CannotMerge if the result depends on a pattern that is costly to match.
    """
    if not rows:
        return rows
    if isinstance(condition, And):
        for part in sorted(condition.parts, key=_has_pattern):
            rows = matching(part, rows)
        return rows
    if isinstance(condition, Or):
        return {n: row for part in condition.parts for n, row in matching(part, rows).items()}
    if isinstance(condition, Not):
        excluded = matching(condition.part, rows)
        return {n: row for n, row in rows.items() if n not in excluded}
    holds, column = _predicate(condition), condition.field
    return {
        n: row
        for n, row in rows.items()
        if (value := row.get(column)) is not None
        and (any(map(holds, value)) if type(value) is list else holds(value))
    }


def _has_pattern(condition: Condition) -> bool:
    return any(isinstance(leaf, Wildcard | Fuzzy) for leaf in leaves(condition))


def _predicate(leaf: Leaf) -> Callable[[Any], bool]:
    match leaf:
        case Phrase(tokens=tokens, slop=slop):
            return lambda text: tokens[0] in text and _has_phrase(text.split(" "), tokens, slop)
        case Wildcard() | Fuzzy():
            # Python's regular expressions can take exponential time over a client's pattern.
            if isinstance(leaf, Wildcard) and "*" in leaf.pattern[:-1]:
                raise CannotMerge
            return lambda text: any(fits(token, leaf) for token in _few_tokens(text))
        case Near():
            return lambda point: distance_of(leaf, point) <= leaf.radius
        case AtKey() | Search():
            raise CannotMerge
        case _:
            return value_predicate(leaf)


def _few_tokens(text: str) -> set[str]:
    if len(text) > _LONGEST_FOR_PATTERNS:
        raise CannotMerge
    return set(text.split(" "))


def _has_phrase(words: list[str], tokens: tuple[str, ...], slop: int) -> bool:
    for start, word in enumerate(words):
        if word == tokens[0]:
            rest = iter(words[start + 1 : start + len(tokens) + slop])
            if all(token in rest for token in tokens[1:]):
                return True
    return False
