"""Exact nearest-neighbour search among the documents that a filter leaves.

For a wide filter every vector is scored, and Tantivy says which of the best are permitted. For a
narrow one Tantivy lists the permitted documents, and only their vectors are scored.
"""

from typing import Any

import numpy as np
import tantivy
from tantivy import DocAddress

from nefertari.query import Condition, Sort
from nefertari.search._contract import SIMILARITY_DECIMALS
from nefertari.search._embedded._ordering import sorted_page
from nefertari.search._embedded._queries import both
from nefertari.search._embedded._vector_file import VectorFile, Vectors
from nefertari.search._embedded._view import CommitView
from nefertari.search._layout_values import TEXT_ID

#: Times as many of the best vectors are tried as would hold enough permitted ones on average.
_MARGIN = 1.3
_GROWTH = 4
#: The share of unused vectors above which the file is rewritten.
_MOST_UNUSED = 0.2


def search_vectors(
    view: CommitView, vectors: Vectors, where: Condition, vector: bytes, limit: int
) -> list[tuple[DocAddress, int, float]]:
    """`Index.search_vectors`, with addresses for keys. Read `vectors` after taking `view`."""
    permitted = view.compile(where)
    if not len(vectors.ids) or not (count := view.count(permitted)):
        return []
    hits, similarities = _candidates(view, vectors, permitted, count, vector, limit)
    hits = [hit for hit in hits if hit[0] in similarities]
    hits.sort(key=lambda hit: -similarities[hit[0]])
    last = similarities[hits[limit][0]] if len(hits) > limit else None
    if last is not None and last == similarities[hits[limit - 1][0]]:
        hits = [hit for hit in hits[:limit] if similarities[hit[0]] > last]
        ids = [text_id for text_id, similarity in similarities.items() if similarity == last]
        tied = both(permitted, view.compile.one_of(TEXT_ID, ids))
        _, first = sorted_page(view, tied, [Sort(view.key_column)], 0, limit - len(hits))
        hits += zip(view.terms(TEXT_ID, first), first, strict=True)
    return [(address, text_id, similarities[text_id]) for text_id, address in hits[:limit]]


def _candidates(
    view: CommitView,
    vectors: Vectors,
    permitted: tantivy.Query,
    count: int,
    vector: bytes,
    limit: int,
) -> tuple[list[tuple[Any, DocAddress]], dict[int, float]]:
    """Permitted documents among which are the nearest, with their text ids; and their scores."""
    query, size = np.frombuffer(vector, "<f4"), len(vectors.ids)
    wanted = int(_MARGIN * limit * max(size / count, 1))
    scores = vectors.matrix @ query if wanted < min(count, size) else None
    while scores is not None and wanted < min(count, size):
        lowest = np.partition(scores, size - wanted)[size - wanted] - 10.0**-SIMILARITY_DECIMALS
        best = np.flatnonzero(scores >= lowest)
        among = both(permitted, view.compile.one_of(TEXT_ID, vectors.ids[best].tolist()))
        if len(hits := _with_ids(view, among, len(best))) >= limit:
            return hits, _by_id(vectors.ids[best], scores[best])
        wanted *= _GROWTH
    hits = _with_ids(view, permitted, count)
    own = vectors.positions(text_id for text_id, _ in hits)
    own_scores = vectors.matrix[own] @ query if scores is None else scores[own]
    return hits, _by_id(vectors.ids[own], own_scores)


def _with_ids(view: CommitView, query: tantivy.Query, guess: int) -> list[tuple[Any, DocAddress]]:
    """Every match that has a text, with the text's id."""
    found = view.search(query, guess, TEXT_ID)
    if found.count > guess:
        found = view.search(query, found.count, TEXT_ID)
    return [hit for hit in found.hits if hit[0] is not None]


def _by_id(ids: Any, scores: Any) -> dict[int, float]:
    rounded = scores.astype(np.float64).round(SIMILARITY_DECIMALS)
    return dict(zip(ids.tolist(), rounded.tolist(), strict=True))


def compact(view: CommitView, file: VectorFile) -> None:
    """Rewrite the file if many of its vectors belong to no document."""
    vectors = file.read()
    hits = _with_ids(view, tantivy.Query.all_query(), view.searcher.num_docs)
    used = vectors.positions(text_id for text_id, _ in hits)
    if len(used) < (1 - _MOST_UNUSED) * len(vectors.ids):
        file.keep_only(vectors, used)
