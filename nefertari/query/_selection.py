"""What a request's parameters ask of a collection."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from nefertari.query._nodes import Condition, DistanceSort, Query
from nefertari.query._search_text import with_some_words


class Selection(NamedTuple):
    query: Query
    #: `_fields`: the names to keep, or None for all, and the names to drop.
    only: frozenset[str] | None = None
    without: frozenset[str] = frozenset()
    #: `_count`: only the number of matches is wanted.
    count_only: bool = False
    #: `_cursor`: the rows after the previous page (EVERYTHING on the first). None without it.
    after: Condition | None = None
    #: False for an export's later pages, where counting every match again would be wasted.
    needs_total: bool = True
    #: Whether hits get a `_score`.
    needs_scores: bool = True
    #: With `_search`: whether rows need "all" of its words, or "some".
    matched: str | None = None
    #: `_facets`: each a field's name, or `_type`.
    facets: tuple[str, ...] = ()
    #: If the first sort key is a count that rules lower: by primary key, its values above zero.
    counts: Mapping[Any, int] | None = None
    #: With `__near`, unless its field is private: what the rows' `_distance` measures.
    distance: DistanceSort | None = None
    #: With `_search` on a model with `_semantic_fields`: "keyword", "semantic" or "hybrid".
    search_mode: str | None = None

    @property
    def uses_meaning(self) -> bool:
        return self.search_mode not in (None, "keyword")

    def with_where(self, where: Condition) -> "Selection":
        query = self.query
        return Selection(
            Query(where, query.sort, query.start, query.limit, query.alphabetical), *self[1:]
        )

    def with_some_words(self) -> "Selection":
        """The selection with its search relaxed, for when no row has all the words."""
        return self.with_where(with_some_words(self.query.where))._replace(matched="some")
