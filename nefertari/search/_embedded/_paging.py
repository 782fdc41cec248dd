"""Finds the documents of a page, by the cheapest method that fits the query.

Tantivy sorts by looking at every match, and after a cursor most rows match. So where it can, the
search is confined to a window of the sort column's next values, which the inverted index lists.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import Any, NamedTuple

import tantivy
from tantivy import DocAddress, FieldType

from nefertari.query import EVERYTHING, And, Condition, Exists, In, Not, Or, Query, Range, Sort
from nefertari.search._embedded._fields import to_value
from nefertari.search._embedded._ordering import ranked_page, sorted_page
from nefertari.search._embedded._queries import both, either
from nefertari.search._embedded._scored import ScoringCompiler
from nefertari.search._embedded._view import CommitView
from nefertari.search._layout import ColumnType
from nefertari.search._scoring import RankedQuery

_SCAN_BATCH = 20_000


class PageAddresses(NamedTuple):
    #: Not to be trusted when it was not asked for.
    total: int
    addresses: list[DocAddress]
    scores: list[float] | None = None


def find(view: CommitView, query: Query, needs_total: bool) -> PageAddresses:
    size, start = view.searcher.num_docs, query.start
    end = size if query.limit is None else min(start + query.limit, size)
    if isinstance(query, RankedQuery):
        compiler = ScoringCompiler(view.searcher, view.compile)
        scored = compiler(query)
        return PageAddresses(*ranked_page(view, scored, query.ties, start, end, compiler.most_rows))
    is_unfiltered = query.where == EVERYTHING
    if start >= end:
        total = size if is_unfiltered else view.total(query.where)
        return PageAddresses(total, [], None if query.sort else [])
    if not query.sort:
        scored = view.compile(query.where, scored=True)
        return PageAddresses(*ranked_page(view, scored, [Sort(view.key_column)], start, end))
    if (is_unfiltered or not needs_total) and (nearby := next_keys(view, query, end)):
        return PageAddresses(size, nearby[start:])
    if not needs_total and (nearby := after_number(view, query, end)):
        return PageAddresses(size, nearby[start:])
    return PageAddresses(*sorted_page(view, view.compile(query.where), query.sort, start, end))


def in_key_order(view: CommitView, where: Condition) -> Iterator[DocAddress]:
    matches = remaining = view.compile(where)
    while hits := view.search(remaining, _SCAN_BATCH, view.key_column, descending=False).hits:
        yield from (address for _, address in hits)
        later = Range(view.key_column, to_value(hits[-1][0]), include_lower=False)
        remaining = both(matches, view.compile(later))


#: Reading a value from the inverted index costs about as much as scanning this many rows.
_ROWS_PER_VALUE = 50
_TRIES = 5
_GROWTH = 8
_NUMBERS = {ColumnType.INTEGER: FieldType.Integer, ColumnType.DOUBLE: FieldType.Float}


def next_keys(view: CommitView, query: Query, wanted: int) -> list[DocAddress] | None:
    """The first rows in key order, or those after a cursor.

    It looks in a widening window of integer keys, and gives None where that does not work.
    """
    (column, descending), where = query.sort[0], query.where
    is_integer_key = column == view.key_column and view.columns[column].type is ColumnType.INTEGER
    if not is_integer_key or wanted * _ROWS_PER_VALUE > view.searcher.num_docs:
        return None
    step = -1 if descending else 1
    if where == EVERYTHING:
        near = view.first_key(descending)
    elif isinstance(where, Range) and where.field == column:
        ends = [(where.lower, where.include_lower), (where.upper, where.include_upper)]
        (near, is_included), (far, _) = ends[::step]
        if far is not None:
            return None
        near += 0 if is_included else step
    else:
        return None
    width = wanted * 2
    for _ in range(_TRIES):
        low, high = sorted((near, near + step * width))
        if low < -(2**63) or high >= 2**63:
            break
        found = view.search(_window(view, Range(column, low, high)), wanted, column, descending)
        if found.count >= wanted:
            return [address for _, address in found.hits]
        width *= min(2 * wanted // (found.count + 1) + 1, _GROWTH)
    return None


def after_number(view: CommitView, query: Query, wanted: int) -> list[DocAddress] | None:
    """The first rows after a cursor on a number, or None where no window holds them."""
    (column, descending), where = query.sort[0], query.where
    is_large = wanted * _ROWS_PER_VALUE <= view.searcher.num_docs
    if not (is_large and view.columns[column].type in _NUMBERS and isinstance(where, Or)):
        return None
    parts = [part for part in where.parts if part != Not(Exists(column))]
    onward = next((p for p in parts if isinstance(p, Range) and p.field == column), None)
    if onward is None or (onward.lower if descending else onward.upper) is not None:
        return None
    parts.remove(onward)
    near = onward.upper if descending else onward.lower
    is_near_included = onward.include_upper if descending else onward.include_lower
    may_tie = column != view.key_column and not is_near_included
    if may_tie and _is_large_tie(view, parts, In(column, (near,)), wanted):
        total, tied = sorted_page(view, view.compile(parts[0]), query.sort[1:], 0, wanted)
        if total >= wanted:
            return tied
    for rows in (2 * wanted, 2 * wanted * _GROWTH):
        if (far := _value_beyond(view, column, near, descending, rows)) is None:
            break
        ends = (True, is_near_included) if descending else (is_near_included, True)
        window = _window(view, Range(column, min(near, far), max(near, far), *ends))
        # With the window this full, no row that sorts after it can be on the page.
        if view.count(window) >= wanted:
            nearby = either([window, *map(view.compile, parts)])
            return sorted_page(view, nearby, query.sort, 0, wanted)[1]
    return None


def _is_large_tie(view: CommitView, parts: list[Condition], tie: In, wanted: int) -> bool:
    """Whether these are the rest of the cursor's tie, which may fill the page by itself."""
    is_tie = len(parts) == 1 and isinstance(parts[0], And) and tie in parts[0].parts
    return is_tie and view.searcher.doc_freq(tie.field, tie.values[0]) > 2 * wanted


def _value_beyond(view: CommitView, column: str, near: Any, descending: bool, rows: int) -> Any:
    """A value that lies about this many rows further on, if there is one."""
    sample = view.sample(column)
    steps = rows * len(sample) // view.searcher.num_docs + 3
    position = (
        bisect_left(sample, near) - steps if descending else bisect_right(sample, near) + steps
    )
    return sample[position] if 0 <= position < len(sample) else None


def _window(view: CommitView, span: Range) -> tantivy.Query:
    return tantivy.Query.range_query(
        view.compile.schema,
        span.field,
        _NUMBERS[view.columns[span.field].type],
        span.lower,
        span.upper,
        span.include_lower,
        span.include_upper,
        use_inverted_index=True,
    )
