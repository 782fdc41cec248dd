"""Orders a search's nearest rows: by similarity, or with its keyword matches by reciprocal rank."""

from collections.abc import Iterable
from dataclasses import replace

from nefertari.query import Condition, In, Not, Phrase, Query, Sort, _forms, all_of, any_of
from nefertari.query._nodes import Search
from nefertari.query._search_text import split_search
from nefertari.search._contract import Hits, Index
from nefertari.search._layout import IndexLayout
from nefertari.search._rows import keys_of

#: The usual constant of reciprocal rank fusion.
_K = 60
#: So that of two rows with the same sum, the better keyword match comes first.
_KEYWORD_WEIGHT = 1 + 1e-9
#: Above any fused score: for a field's whole value, and for a code, a quotation or a unique name.
_WHOLE_VALUE, _VERBATIM = 2.0, 1.0


class Fusion:
    """One page of a search whose neighbours are known.

    The order does not depend on the page: the first `depth` keyword matches are fused with the
    neighbours, and the other keyword matches follow.
    """

    def __init__(
        self, index: Index, layout: IndexLayout, query: Query, popular: Condition | None, depth: int
    ) -> None:
        search, self._rest = split_search(query.where)
        assert search and search.meaning
        self._meaning = search.meaning
        self._search = replace(search, meaning=None)
        self._index, self._layout, self._query = index, layout, query
        self._popular, self._depth = popular, depth

    def run(self) -> Hits:
        key_text, neighbours = self._layout.schema.key_text, self._meaning.neighbours or ()
        if self._meaning.mode == "semantic":
            return self._page({key_text(each.key): each.similarity for each in neighbours}, [])
        keyword = self._keyword_query(0, self._depth)
        matches = self._index.keys(keyword)
        scores = {key: _KEYWORD_WEIGHT / (_K + rank) for rank, key in enumerate(matches, 1)}
        for neighbour in neighbours:
            key = key_text(neighbour.key)
            scores[key] = scores.get(key, 0) + 1 / (_K + neighbour.rank)
        exact = self._exact_matches(keyword, matches) if matches and self._search.needs_all else {}
        scores.update(exact)
        ordered = dict(sorted(scores.items(), key=lambda item: -item[1]))
        hits = self._page(ordered, [*matches, *exact])
        return hits if len(matches) < self._depth else self._with_later_matches(hits, ordered)

    def _keyword_query(self, start: int, limit: int | None) -> Query:
        where = all_of([self._search, self._rest])
        return self._layout.lower(Query(where, (), start, limit), self._popular)

    def _among(self, keys: Iterable[str]) -> Condition:
        schema = self._layout.schema
        return self._layout.lower_condition(In(schema.pk.name, tuple(keys_of(schema, keys))))

    def _exact_matches(self, keyword: Query, matches: list[str]) -> dict[str, float]:
        """The scores of the rows that the text names exactly. They keep their keyword order."""

        def unranked(conditions: list[Condition], limit: int) -> list[str]:
            where = all_of([keyword.where, any_of(conditions)])
            return self._index.keys(Query(where, (Sort(self._layout.key_column),), 0, limit))

        def ranked(conditions: list[Condition]) -> list[str]:
            # Usually they are all among the best matches, and a second ranking can be saved.
            if (keys := set(unranked(conditions, self._depth + 1))).issubset(matches):
                return [key for key in matches if key in keys]
            where = all_of([keyword.where, any_of(conditions)])
            return self._index.keys(replace(keyword, where=where))

        whole, verbatim = _exact_conditions(self._layout, self._search)
        words = self._search.words
        if any(w.is_quoted or any(map(str.isdigit, "".join(w.tokens))) for w in words):
            literal = ranked(verbatim)
        else:
            found = unranked(verbatim, 2)
            literal = found if len(found) == 1 and found[0] in matches else []
        groups = {_VERBATIM: literal, _WHOLE_VALUE: ranked(whole) if whole else []}
        return {
            key: base + 1 / (_K + rank)
            for base, keys in groups.items()
            for rank, key in enumerate(keys, 1)
        }

    def _page(self, scores: dict[str, float], keyword_matches: list[str]) -> Hits:
        """The page's part of these rows, which are in order."""
        layout, query = self._layout, self._query
        if not (keys := list(scores)[query.start :][: query.limit]):
            return Hits(len(scores), [], [])
        # A row may have changed since it was found, so the rules and its text are checked again.
        wanted = set(keys)
        neighbours = tuple(
            each
            for each in self._meaning.neighbours or ()
            if layout.schema.key_text(each.key) in wanted
        )
        matches = self._among(wanted.intersection(keyword_matches))
        found = any_of([matches, layout.lower_neighbours(neighbours)])
        where = all_of([found, layout.lower_condition(self._rest)])
        rows = self._index.page(Query(where, (Sort(layout.key_column),), 0, len(keys)))
        documents = {row["_pk"]: row for row in rows}
        kept = [key for key in keys if key in documents]
        total = len(scores) - len(keys) + len(kept)
        return Hits(total, [documents[key] for key in kept], [scores[key] for key in kept])

    def _with_later_matches(self, hits: Hits, fused: dict[str, float]) -> Hits:
        start, limit = self._query.start, self._query.limit
        skipped = max(start - len(fused), 0)
        wanted = None if limit is None else max(start + limit - len(fused) - skipped, 0)
        later = self._keyword_query(skipped, wanted)
        others = all_of([later.where, Not(self._among(fused))])
        total, documents, _ = self._index.search(replace(later, where=others))
        first = _K + self._depth + skipped + 1
        scores = [1 / (first + position) for position in range(len(documents))]
        return Hits(hits.total + total, hits.documents + documents, [*(hits.scores or ()), *scores])


def _exact_conditions(
    layout: IndexLayout, search: Search
) -> tuple[list[Condition], list[Condition]]:
    """Lowered, for each field: that the text is its whole value, and that it has the text."""
    tokens = tuple(token for word in search.words for token in word.tokens)
    whole: list[Condition] = []
    verbatim: list[Condition] = []
    for field in search.fields:
        words, forms, _ = layout.search_columns[field.name]
        readable = layout.lower_condition(field.within)
        spellings = [Phrase(words, tokens)]
        if search.whole:
            whole.append(all_of([Phrase(forms, (_forms.WHOLE + search.whole,)), readable]))
            spellings.append(Phrase(words, (search.whole,)))
            spellings += [
                Phrase(forms, (k + search.whole,)) for k in (_forms.COMPOUND, _forms.PAIR)
            ]
        verbatim.append(all_of([any_of(spellings), readable]))
    return whole, verbatim
