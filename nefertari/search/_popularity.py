"""Finds the rows that lead a collection by `_rank_by`, which people are likely to be typing."""

import time

from nefertari.fields import Invalid
from nefertari.query import Condition, Query, Range, Sort
from nefertari.query._search_text import split_search
from nefertari.search._contract import Index
from nefertari.search._layout import IndexLayout

#: One row in this many is popular, in a collection large enough for matches to crowd a page.
_SHARE = 50
_FEWEST_ROWS = 1000
#: Keeps the look-up within one request to a search server.
_MOST_POPULAR = 9000
#: An answer is kept for this many times as long as it took, and at least for so many seconds.
_REUSE_FACTOR, _SHORTEST_REUSE = 1000, 1.0
_MOST_KEPT = 256


class Popularity:
    """Looks up and caches the value of `_rank_by` above which a row is popular.

    Only the rows that a request's filters and row rules allow count towards it.
    """

    def __init__(self) -> None:
        self._known: dict[tuple[str, int], tuple[float, Condition | None]] = {}

    def rows(self, index: Index, layout: IndexLayout, query: Query) -> Condition | None:
        """The popular rows, or None if there are none or the query's order has no use for them."""
        search, where = (None, query.where) if query.sort else split_search(query.where)
        if search is None or search.rank_by is None or query.limit == 0:
            return None
        if not (search.needs_all and search.words and search.words[-1].beginnings):
            return None
        key, started = (index.name, hash(where)), time.monotonic()
        if (known := self._known.get(key)) and started < known[0]:
            return known[1]
        popular = _look_up(index, layout, search.rank_by, where)
        reuse = max((time.monotonic() - started) * _REUSE_FACTOR, _SHORTEST_REUSE)
        if len(self._known) >= _MOST_KEPT:
            self._known.clear()
        self._known[key] = started + reuse, popular
        return popular


def _look_up(index: Index, layout: IndexLayout, name: str, where: Condition) -> Condition | None:
    total = index.search(layout.lower(Query(where, (Sort(name),), limit=0))).total
    if total < _FEWEST_ROWS:
        return None
    place = min(total // _SHARE, _MOST_POPULAR)
    found = index.page(layout.lower(Query(where, (Sort(name, descending=True),), place, 1)))
    if not found or (value := found[0].get(name)) is None:
        return None
    try:
        return Range(name, lower=layout.schema.all_fields[name].convert(value), include_lower=False)
    except Invalid:  # the model's own `to_dict` shows something else under that name
        return None
