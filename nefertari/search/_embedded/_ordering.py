"""Sorting with exact tie-breaks. Tantivy sorts by one column or by score, and breaks no ties."""

from collections.abc import Sequence
from itertools import compress, count
from operator import eq, itemgetter
from typing import Any

import tantivy
from tantivy import DocAddress

from nefertari.query import EVERYTHING, Condition, Exists, In, Not, Range, Sort, all_of, any_of
from nefertari.search._embedded._fields import to_value
from nefertari.search._embedded._queries import both, unscored
from nefertari.search._embedded._view import CommitView

#: Hits fetched beyond a page's ends, so that a small tie there needs no second search.
_MARGIN = 12
#: More for a ranking by a column, whose ties are large and not stored in order: the least, the
#: most, and the number of matches whose search costs as much as fetching one hit.
_RANKED_MARGIN = (60, 1500)
_MATCHES_PER_HIT = 35
_GUESS_FACTOR = 4
#: Tantivy may add the parts of a score in another order next time, which changes its last digit.
_SCORE_DECIMALS = 3

Hit = tuple[Any, DocAddress]


def sorted_page(
    view: CommitView, query: tantivy.Query, sorts: Sequence[Sort], start: int, end: int
) -> tuple[int, list[DocAddress]]:
    """The number of matches, and those from `start` up to `end`. The last sort has no ties.

    It fetches by the first sort. A tie that reaches past the fetched hits, however large, takes
    one more search: among its own rows, by the next sort.
    """
    (column, descending), rest = sorts[0], sorts[1:]
    margin = _MARGIN if rest else 0
    offset = max(start - margin, 0)
    found = view.search(query, end + margin - offset, column, descending, offset)
    total, hits = found.count, found.hits
    end = min(end, total)
    if start >= end:
        return total, []
    if not rest:
        return total, [address for _, address in hits]

    def tie_page(term: Any, skip: int, size: int) -> list[DocAddress]:
        tied = both(query, view.compile(_equal(column, term)))
        return sorted_page(view, tied, rest, skip, skip + size)[1]

    terms, addresses = _unzip(hits)
    # The page is hits[first:last]. With the ties at its ends, it is hits[low:high].
    first, last = start - offset, end - offset
    low, high = terms.index(terms[first]), _tie_end(terms, last - 1)
    head: list[DocAddress] = []
    tail: list[DocAddress] = []
    if low == 0 and offset > 0:
        ahead = view.count(both(query, view.compile(_before(sorts[0], terms[first]))))
        low = min(_tie_end(terms, first), last)
        head = tie_page(terms[first], start - ahead, low - first)
        first = low
    if first < last and high == len(hits) and offset + high < total:
        high = terms.index(terms[last - 1])
        tail = tie_page(terms[high], max(first - high, 0), last - max(first, high))
        last = high
    if first >= last:
        return total, head + tail
    middle = _break_ties(view, terms[low:high], addresses[low:high], rest)
    return total, head + middle[first - low : last - low] + tail


def ranked_page(
    view: CommitView,
    query: tantivy.Query,
    ties: Sequence[Sort],
    start: int,
    end: int,
    expected: int = 0,
) -> tuple[int, list[DocAddress], list[float]]:
    """The number of matches, those from `start` up to `end` by score and `ties`, and the scores.

    `expected` is a guess at the number of matches.
    """
    if start >= end:
        return view.count(query), [], []
    size = end + _MARGIN
    if len(ties) > 1:
        size += min(max(expected // _MATCHES_PER_HIT, _RANKED_MARGIN[0]), _RANKED_MARGIN[1])
    total, hits = _by_score(view, query, size)
    end = min(end, total)
    if start >= end:
        return total, [], []
    scores = [score for score, _ in hits]
    low, high = scores.index(scores[start]), _tie_end(scores, end - 1)
    del hits[high:]
    if high == len(scores) < total:
        tie_start = scores.index(scores[-1])
        tied, wanted = hits[tie_start:], end - tie_start
        hits[tie_start:] = _first_of_tie(view, query, ties, tied, wanted, size, total)
    scores, addresses = _unzip(hits[low:])
    page = slice(start - low, end - low)
    return total, _break_ties(view, scores, addresses, ties)[page], scores[page]


def _unzip(hits: list[Hit]) -> tuple[list[Any], list[DocAddress]]:
    return [*map(itemgetter(0), hits)], [*map(itemgetter(1), hits)]


def _by_score(view: CommitView, query: tantivy.Query, size: int) -> tuple[int, list[Hit]]:
    found = view.search(query, size)
    hits = found.hits
    # Rounding is slow, and many hits share a score.
    rounded = {score: round(score, _SCORE_DECIMALS) for score in set(map(itemgetter(0), hits))}
    if all(map(eq, rounded, rounded.values())):
        return found.count, hits
    return found.count, [(rounded[score], address) for score, address in hits]


def _first_of_tie(
    view: CommitView,
    query: tantivy.Query,
    ties: Sequence[Sort],
    tied: list[Hit],
    wanted: int,
    size: int,
    total: int,
) -> list[Hit]:
    """Given part of a tie in score, a part that has the tie's first `wanted` rows by `ties`.

    No query selects by score. But rows that sort after those already in hand cannot matter, and
    leaving them out soon makes the whole tie fit.
    """
    score = tied[0][0]
    guess = _likely_first(view, ties[0], wanted, total) if len(ties) > 1 else None
    while True:
        limit = guess or _up_to(view, ties, [address for _, address in tied], wanted)
        size *= 3
        total, hits = _by_score(view, both(query, unscored(view.compile(limit))), size)
        found = [hit for hit in hits if hit[0] == score]
        is_guess_short, guess = guess is not None and len(found) < wanted, None
        if not is_guess_short:
            tied = found or tied
            if len(hits) == total or hits[-1][0] < score:
                return tied


def _likely_first(view: CommitView, sort: Sort, wanted: int, total: int) -> Condition | None:
    """The values that a few times `wanted` of `total` matches can be expected to have."""
    sample = view.sample(sort.field)
    place = _GUESS_FACTOR * wanted * len(sample) // total + 1
    if place >= len(sample) // 2:
        return None
    return _before(sort, sample[-place - 1 if sort.descending else place])


def _up_to(
    view: CommitView, sorts: Sequence[Sort], addresses: list[DocAddress], wanted: int
) -> Condition:
    """The rows that sort no later than the `wanted`th of these."""
    ordered = _break_ties(view, [None] * len(addresses), addresses, sorts)
    last = [ordered[min(wanted, len(ordered)) - 1]]
    rows: Condition = EVERYTHING
    for sort in reversed(sorts):
        [term] = view.terms(sort.field, last)
        rows = any_of([_before(sort, term), all_of([_equal(sort.field, term), rows])])
    return rows


def _break_ties(
    view: CommitView, terms: list[Any], addresses: list[DocAddress], sorts: Sequence[Sort]
) -> list[DocAddress]:
    """Addresses that are in order of their terms, with equal ones put in the order of `sorts`."""
    same_as_next = [*compress(count(), map(eq, terms, terms[1:]))]
    if not same_as_next:
        return addresses
    positions = sorted({*same_as_next, *[position + 1 for position in same_as_next]})
    tied = [addresses[position] for position in positions]
    order = list(range(len(positions)))
    for column, descending in reversed(sorts):
        values = view.terms(column, tied)
        present = [n for n in order if values[n] is not None]
        present.sort(key=values.__getitem__, reverse=descending)
        order = present + [n for n in order if values[n] is None]
    # Any place within a tie tells it from the other ties.
    tie_positions = {terms[position]: position for position in positions}
    order.sort(key=[tie_positions[terms[position]] for position in positions].__getitem__)
    for position, n in zip(positions, order, strict=True):
        addresses[position] = tied[n]
    return addresses


def _tie_end(terms: list[Any], position: int) -> int:
    term = terms[position]
    while position < len(terms) and terms[position] == term:
        position += 1
    return position


def _equal(column: str, term: Any) -> Condition:
    return Not(Exists(column)) if term is None else In(column, (to_value(term),))


def _before(sort: Sort, term: Any) -> Condition:
    if term is None:
        return Exists(sort.field)
    if sort.descending:
        return Range(sort.field, lower=to_value(term), include_lower=False)
    return Range(sort.field, upper=to_value(term), include_upper=False)
