"""Which documents a query asks for, by the cheapest way to find them."""

from collections.abc import Iterator
from typing import NamedTuple

from tantivy import DocAddress

from nefertari.query import EVERYTHING, Condition, Query, Range
from nefertari.search._embedded._fields import to_value
from nefertari.search._embedded._ordering import ranked_page, sorted_page
from nefertari.search._embedded._queries import both
from nefertari.search._embedded._view import View
from nefertari.search._embedded._windows import after_number, next_keys

_SCAN_BATCH = 20_000


class Page(NamedTuple):
    #: Not to be trusted when it was not asked for.
    total: int
    addresses: list[DocAddress]
    scores: list[float] | None = None


def find(view: View, query: Query, needs_total: bool) -> Page:
    size, start = view.searcher.num_docs, query.start
    end = size if query.limit is None else min(start + query.limit, size)
    is_unfiltered = query.where == EVERYTHING
    if start >= end:
        total = size if is_unfiltered else view.count(view.compile(query.where))
        return Page(total, [], None if query.sort else [])
    if not query.sort:
        return Page(*ranked_page(view, view.compile(query.where, scored=True), start, end))
    if (is_unfiltered or not needs_total) and (nearby := next_keys(view, query, end)):
        return Page(size, nearby[start:])
    if not needs_total and (nearby := after_number(view, query, end)):
        return Page(size, nearby[start:])
    return Page(*sorted_page(view, view.compile(query.where), query.sort, start, end))


def in_key_order(view: View, where: Condition) -> Iterator[DocAddress]:
    matches = remaining = view.compile(where)
    while hits := view.search(remaining, _SCAN_BATCH, view.key_column, descending=False).hits:
        yield from (address for _, address in hits)
        later = Range(view.key_column, to_value(hits[-1][0]), include_lower=False)
        remaining = both(matches, view.compile(later))
