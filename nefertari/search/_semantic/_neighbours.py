"""Finds the permitted rows that are nearest in meaning to a search's text."""

from collections.abc import Sequence
from dataclasses import replace

from nefertari import errors
from nefertari.query import Condition, all_of
from nefertari.query._nodes import Meaning, Neighbour
from nefertari.query._search_text import split_search
from nefertari.schema import Schema
from nefertari.search._contract import CannotSearchByMeaning, Index
from nefertari.search._layout import IndexLayout
from nefertari.search._semantic._embedder import Embedder

_RETRY_AFTER = 2


class NeighbourSearch:
    """One request's search for the `limit` nearest rows of all its targets together."""

    def __init__(
        self, embedder: Embedder, targets: Sequence[tuple[Schema, Condition]], limit: int
    ) -> None:
        self._embedder = embedder
        self._targets = targets
        self._limit = limit
        searches = (split_search(where)[0] for _, where in targets)
        #: By position, for the targets that are searched by meaning.
        self._meanings = {
            position: search.meaning
            for position, search in enumerate(searches)
            if search and search.meaning
        }
        self.schemas = [targets[position][0] for position in self._meanings]
        self.may_fall_back = all(meaning.mode == "hybrid" for meaning in self._meanings.values())
        self._vector = b""

    def embed(self) -> bool:
        """Embed the text, unless an earlier search of the request has. False if it cannot."""
        if (meaning := next(iter(self._meanings.values()), None)) is None:
            return False
        if meaning.vector is not None:
            self._vector = meaning.vector
            return True
        try:
            [self._vector] = self._embedder.embed([meaning.text], is_query=True)
        except CannotSearchByMeaning as error:
            self._fail(error)
            return False
        return True

    def run(self, indexes: Sequence[tuple[Index, IndexLayout]]) -> list[Condition]:
        """Each target's condition with its share of the rows. `indexes` are those of `schemas`."""
        if problem := next(filter(None, (index.vector_problem for index, _ in indexes)), None):
            self._fail(CannotSearchByMeaning(problem))
            return self.by_keyword()
        found = []
        for position, (index, layout) in zip(self._meanings, indexes, strict=True):
            schema, where = self._targets[position]
            permitted = layout.lower_condition(split_search(where)[1])
            nearest = (
                index.search_vectors(permitted, self._vector, self._limit) if self._vector else []
            )
            for key, text_id, similarity in nearest:
                found.append((-similarity, position, schema.pk.convert(key), text_id))
        self._embedder.report_query(None)
        shares: list[list[Neighbour]] = [[] for _ in self._targets]
        for rank, (negated, position, key, text_id) in enumerate(sorted(found)[: self._limit], 1):
            shares[position].append(Neighbour(key, text_id, -negated, rank))
        return [
            self._with_share(where, tuple(share))
            for (_, where), share in zip(self._targets, shares, strict=True)
        ]

    def _with_share(self, where: Condition, neighbours: tuple[Neighbour, ...]) -> Condition:
        search, rest = split_search(where)
        if search is None:
            return where
        # A model that is searched by keyword alone needs scores that compare with the others'.
        meaning = search.meaning or Meaning("hybrid", "")
        meaning = meaning._replace(vector=self._vector, neighbours=neighbours)
        rank_by = None if meaning.mode == "semantic" else search.rank_by
        return all_of([replace(search, meaning=meaning, rank_by=rank_by), rest])

    def by_keyword(self) -> list[Condition]:
        """The conditions, with searches that do not look at meaning."""
        return [
            all_of([replace(search, meaning=None), rest]) if search else rest
            for search, rest in (split_search(where) for _, where in self._targets)
        ]

    def _fail(self, error: CannotSearchByMeaning) -> None:
        self._embedder.report_query(error)
        if not self.may_fall_back:
            message = "Search by meaning is unavailable; try again, or use _search_mode=hybrid."
            raise errors.unavailable(message, _RETRY_AFTER) from error
