"""Reads a collection, from the index or from the database."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any
from urllib.parse import urlencode

from nefertari._core.context import current_request
from nefertari.backend._app import App, current_app
from nefertari.backend._distances import add_distances
from nefertari.backend._facets import facet_parts
from nefertari.backend._joins import Joiner, has_paths
from nefertari.backend._row_policy import RowPolicy, current_rules
from nefertari.backend._serialization import SerializedRow, fetch_serialized, serialize_records
from nefertari.backend._value_formats import format_values
from nefertari.errors import Problem, forbidden, not_found_error
from nefertari.query import (
    EVERYTHING,
    Condition,
    In,
    Leaf,
    Not,
    Query,
    Sort,
    WordCondition,
    all_of,
    leaves,
    rewrite,
)
from nefertari.query._cursor import cursor_after
from nefertari.query._dicts import is_looked_up
from nefertari.query._nodes import AtKey
from nefertari.query._search_text import split_search
from nefertari.query._selection import Selection
from nefertari.schema import Key, Schema
from nefertari.utils import DataProxy, split_strip

LAG_HEADER = "X-Index-Lag"
#: Set when a hybrid search had to do without meaning, since not every response has an envelope.
MODE_HEADER = "X-Search-Mode"


class Page(list[Any]):
    """Hits, each a DataProxy. `_nefertari_meta` holds the rest of the response's envelope."""

    _nefertari_meta: dict[str, Any]
    #: With `_highlight`: what each model's rows were searched for.
    searched: dict[str, Condition] | None = None
    #: Set if the hits are serialized rows of this model, which no other code has seen.
    untouched: Schema | None = None


class Facets(dict[str, Any]):
    """An envelope's `facets`: by name, a list of values with their counts, or a range."""

    def cap(self, most: int, true_counts: bool) -> None:
        """Keep to `most` values of a field, and unless `true_counts` to that count."""
        for facet in self.values():
            if isinstance(facet, list):
                del facet[most:]
                if not true_counts:
                    facet[:] = [{**entry, "count": min(entry["count"], most)} for entry in facet]


class CollectionReader:
    """Reads one app's collections.

    With a request, a page's `next` is a URL, and the response reports the index's lag. That
    happens here because an action may build its own result from the page.
    """

    __slots__ = ("app", "request")

    def __init__(self, app: App, request: Any) -> None:
        self.app = app
        self.request = request

    @classmethod
    def current(cls) -> "CollectionReader":
        """For the public methods that an app's code calls without a request."""
        return cls(current_app(), current_request())

    def select(
        self, schema: Schema, params: Mapping[str, Any], use_index: bool, policy: RowPolicy | None
    ) -> Selection:
        """Parse the parameters, under the policy of the view that is asking, if one is."""
        params = dict(params)
        lenient = not params.pop("_strict", True)
        if policy is not None:
            return policy.select(params, use_index, lenient)
        rules = current_rules(schema)
        may_search = rules.may_search if rules else None
        selection = self.app.parser.parse(
            schema, params, words=use_index, lenient=lenient, may_search=may_search
        )
        if has_paths(selection.query.where):
            joiner = Joiner(self, schema, use_index)
            joiner.check_forwarded(params)
            if rules is None:
                return joiner.resolve(selection)
        return rules.narrow(schema, selection, use_index) if rules else selection

    def read(
        self,
        schema: Schema,
        params: Mapping[str, Any],
        use_index: bool,
        policy: RowPolicy | None,
        bare: bool = False,
    ) -> Page | int:
        """The page that the parameters ask for, or with `_count` the number of matches.

        A `bare` page has serialized rows in place of proxies, and is only for the presenter.
        """
        params = dict(params)
        must_match = params.pop("_raise_on_empty", False)
        selection = self.select(schema, params, use_index, policy)
        if selection.uses_meaning:
            [selection] = self.decided([(schema, selection)])
        if bare and policy and not policy.access.may_see_scores(schema):
            selection = selection._replace(needs_scores=False)
        if policy and policy.is_bulk:
            page = self._page_of_keys(schema, policy.targets(selection))
        elif selection.count_only:
            total = self.count(schema, selection.query.where, use_index)
            if selection.matched and not total:
                return self.count(schema, selection.with_some_words().query.where, use_index)
            return total
        else:
            page = self.read_page(schema, selection, params, use_index, policy)
        if bare:
            page.untouched = schema
        else:
            page[:] = map(DataProxy, page)
        if must_match and not page:
            raise not_found_error(schema, params)
        return page

    def _page_of_keys(self, schema: Schema, keys: list[Key]) -> Page:
        found = fetch_serialized(self.app.store, schema, keys)
        format_values(schema, found, self.app.iso_dates)
        page = Page(found)
        page._nefertari_meta = {"total": len(page), "start": 0, "fields": ""}
        return page

    def count(self, schema: Schema, where: Condition, use_index: bool) -> int:
        return self.find(schema, Selection(Query(where, limit=0)), use_index)[0]

    def read_page(
        self,
        schema: Schema,
        selection: Selection,
        params: Mapping[str, Any],
        use_index: bool,
        policy: RowPolicy | None = None,
    ) -> Page:
        """A page of serialized rows. `policy` is the one under which they were selected."""
        started = time.perf_counter()
        total, found, has_more = self._find_page(schema, selection, use_index)
        if selection.matched and not total:
            selection = selection.with_some_words()
            total, found, has_more = self._find_page(schema, selection, use_index)
        query, more = selection.query, {}
        if selection.matched or selection.facets or selection.search_mode:
            more = self.search_meta([(schema, params, policy, selection)], selection.facets)
        page = Page()
        meta = envelope_meta(total, query.start, params, started if use_index else None)
        meta.update(more)
        page._nefertari_meta = meta
        if selection.after is not None:
            meta["next"] = self.next_url(schema, selection, found if has_more else [])
        if wants_highlights(params):
            page.searched = {schema.name: query.where}
        page.extend(self.project(schema, selection, found))
        return page

    def _find_page(
        self, schema: Schema, selection: Selection, use_index: bool
    ) -> tuple[int, list[SerializedRow], bool]:
        """What `find` gives, and whether a cursor's page has more rows after it."""
        query = selection.query
        if selection.after is None or not query.limit:
            return *self.find(schema, selection, use_index), False
        one_more = selection._replace(query=replace(query, limit=query.limit + 1))
        total, found = self.find(schema, one_more, use_index)
        return total, found[: query.limit], len(found) > query.limit

    def search_meta(
        self,
        members: Sequence[tuple[Schema, Mapping[str, Any], RowPolicy | None, Selection]],
        facet_names: Sequence[str],
    ) -> dict[str, Any]:
        """The envelope's `matched`, `search_mode` and `facets`, where the request asks for them."""
        meta: dict[str, Any] = {}
        if matched := next((each.matched for *_, each in members if each.matched), None):
            meta["matched"] = matched
        if modes := {each.search_mode for *_, each in members if each.search_mode}:
            meta["search_mode"] = modes.pop() if len(modes) == 1 else "hybrid"
        if facet_names and all(selection.needs_total for *_, selection in members):
            shares = [facet_parts(self, *member) for member in members]
            facets, lag = self.app.search.facets(
                {name: [each[name] for each in shares if name in each] for name in facet_names}
            )
            self.report_lag(lag)
            meta["facets"] = Facets(facets)
        return meta

    def decided(self, selections: Sequence[tuple[Schema, Selection]]) -> list[Selection]:
        """The selections, with their searches relaxed if no row of any has all the words.

        A search by meaning gets its nearest rows.
        """
        worded = [(schema, each) for schema, each in selections if each.search_mode != "semantic"]
        is_kept = not any(selection.matched for _, selection in worded) or any(
            self.count(schema, selection.query.where, True) for schema, selection in worded
        )
        decided = [each if is_kept else each.with_some_words() for _, each in selections]
        if not any(selection.uses_meaning for selection in decided):
            return decided
        targets = [(s, each.query.where) for (s, _), each in zip(selections, decided, strict=True)]
        return list(map(self._with_mode, decided, self.with_neighbours(targets)))

    def with_neighbours(self, targets: Sequence[tuple[Schema, Condition]]) -> list[Condition]:
        """The conditions, with the rows that are nearest in meaning to their `_search`."""
        found, lag = self.app.search.with_neighbours(
            [(schema, self.for_index(schema, where)) for schema, where in targets]
        )
        self.report_lag(lag)
        return found

    def _with_mode(self, selection: Selection, where: Condition) -> Selection:
        """The selection with this condition, and with the mode that its search ended up in."""
        selection, (search, _) = selection.with_where(where), split_search(where)
        if selection.search_mode == "semantic":
            return selection._replace(matched=None)
        if selection.uses_meaning and not (search and search.meaning):
            if self.request is not None:
                self.request.response.headers[MODE_HEADER] = "keyword"
            return selection._replace(search_mode="keyword")
        return selection

    def project(
        self, schema: Schema, selection: Selection, rows: list[SerializedRow]
    ) -> list[SerializedRow]:
        """The rows with the fields that `_fields` chose, and their values in output format."""
        rows = keep_fields(rows, selection.only, selection.without)
        format_values(schema, rows, self.app.iso_dates)
        return rows

    def next_url(
        self, schema: Schema, selection: Selection, rows: list[SerializedRow]
    ) -> str | None:
        """The URL of the page after these rows; outside a request, the bare cursor."""
        if not rows:
            return None
        cursor = cursor_after(self.app, schema, selection.query, rows[-1])
        if (request := self.request) is None:
            return cursor
        params = [(name, value) for name, value in request.GET.items() if name != "_cursor"]
        return f"{request.path_url}?{urlencode([*params, ('_cursor', cursor)])}"

    def find(
        self, schema: Schema, selection: Selection, use_index: bool
    ) -> tuple[int, list[SerializedRow]]:
        """The number of matches, and the selected rows with their exact values."""
        app, query = self.app, selection.query
        if selection.counts is not None:
            return self._find_by_count(schema, selection, selection.counts, use_index)
        if use_index and all(schema.paths[key.field].is_indexed for key in query.sort):
            if (where := self.for_index(schema, query.where)) is not query.where:
                query = replace(query, where=where)
            found = app.search.find(schema, query, after=selection.after)
            self.report_lag(found.lag)
            if selection.needs_scores:
                scores = found.scores or repeat(None, len(found.documents))
                for row, score in zip(found.documents, scores, strict=True):
                    row["_score"] = score
            if selection.distance:
                add_distances(app.store, schema, selection.distance, found.documents)
            return found.total, found.documents
        where = self.for_database(schema, query.where)
        rest = all_of([where, selection.after or EVERYTHING])
        records = app.store.select(schema, replace(query, where=rest)) if query.limit != 0 else []
        is_whole = (
            rest == where
            and not query.start
            and (query.limit is None or len(records) < query.limit)
        )
        is_counted = selection.needs_total and not is_whole
        total = app.store.count(schema, where) if is_counted else len(records)
        rows = serialize_records(app.store, schema, records)
        if selection.distance:
            add_distances(app.store, schema, selection.distance, rows)
        return total, rows

    def _find_by_count(
        self, schema: Schema, selection: Selection, counts: Mapping[Key, int], use_index: bool
    ) -> tuple[int, list[SerializedRow]]:
        """`find`, in the order of counts that no back end has: one query for each value."""
        query, key_name = selection.query, schema.pk.name
        first, *others = query.sort
        above_zero = In(key_name, tuple(counts))
        chosen = all_of([query.where, above_zero])
        groups: dict[int, list[Key]] = {0: []}
        for key in self.matching_keys(schema, Query(chosen, (Sort(key_name),))):
            groups.setdefault(counts[key], []).append(key)
        rows: list[SerializedRow] = []
        skip = query.start
        for count in sorted(groups, reverse=first.descending):
            if (limit := query.limit and query.limit - len(rows)) == 0:
                break
            group = In(key_name, tuple(groups[count])) if count else Not(above_zero)
            where = all_of([query.where, group])
            part = Query(where, (*others, Sort(key_name)), skip, limit, query.alphabetical)
            size, found = self.find(
                schema, selection._replace(query=part, counts=None, needs_total=True), use_index
            )
            skip = max(skip - size, 0)
            rows += ({**row, first.field: count} for row in found)
        return self.count(schema, query.where, use_index), rows

    def report_lag(self, lag: float | None) -> None:
        if lag is not None and self.request is not None:
            self.request.response.headers[LAG_HEADER] = f"{lag:.3f}"

    def for_index(self, schema: Schema, where: Condition) -> Condition:
        """The condition with the database's answer for what no index has, as hidden fields."""
        if all(_is_indexed(schema, leaf) for leaf in leaves(where)):
            return where

        def answered(leaf: Leaf) -> Condition:
            if _is_indexed(schema, leaf):
                return leaf
            return In(schema.pk.name, tuple(self.app.store.keys(schema, Query(leaf))))

        return rewrite(where, answered)

    def for_database(self, schema: Schema, where: Condition) -> Condition:
        """The condition, or the index's answer to it if the database cannot evaluate it."""
        if not needs_index(where):
            return where
        keys = self.app.search.keys(schema, Query(self.for_index(schema, where)))
        return In(schema.pk.name, tuple(keys))

    def matching_keys(self, schema: Schema, query: Query) -> list[Key]:
        """Exactly the rows that match now: the database's answer where it has one."""
        if (
            query.alphabetical
            or needs_index(query.where)
            or any("." in key.field for key in query.sort)
        ):
            where = self.for_index(schema, query.where)
            return self.app.search.keys(schema, replace(query, where=where))
        return self.app.store.keys(schema, query)


def _is_indexed(schema: Schema, leaf: Leaf) -> bool:
    if isinstance(leaf, AtKey):
        return leaf.field not in schema.hidden and is_looked_up(leaf)
    return schema.paths[leaf.field].is_indexed


def narrowed(selection: Selection, condition: Condition) -> Selection:
    """The selection, limited to the rows that a rule or the calling code allows."""
    if condition == EVERYTHING:
        return selection
    return selection.with_where(all_of([selection.query.where, condition]))


def require_stored_order(selection: Selection) -> None:
    """Raise a 403 if the selection has an order that only `CollectionReader.find` can give."""
    if selection.counts is not None:
        name = selection.query.sort[0].field
        problem = Problem("querystring", name, "counts rows that you may read only in part")
        raise forbidden(f"Not enough permissions to sort on fields: {name}", [problem])


def keep_fields(
    rows: list[SerializedRow], only: frozenset[str] | None, without: frozenset[str]
) -> list[SerializedRow]:
    if only is None and not without:
        return rows
    kept = ("_type", "_pk", "_score")
    return [
        {
            name: value
            for name, value in row.items()
            if name in kept or ((only is None or name in only) and name not in without)
        }
        for row in rows
    ]


def needs_index(condition: Condition) -> bool:
    return any(isinstance(leaf, WordCondition) or "." in leaf.field for leaf in leaves(condition))


def wants_highlights(params: Mapping[str, Any]) -> bool:
    return str(params.get("_highlight", "false")).lower() not in ("false", "0", "no", "off")


def envelope_meta(
    total: int, start: int, params: Mapping[str, Any], searched_since: float | None
) -> dict[str, Any]:
    """The envelope's keys beside `data`, in 0.7's two forms: for the database and for the index."""
    names = params.get("_fields") or ""
    if searched_since is None:
        return {"total": total, "start": start, "fields": split_strip(names) if names else []}
    text = names if isinstance(names, str) else ",".join(names)
    took = round((time.perf_counter() - searched_since) * 1000)
    return {"total": total, "start": start, "fields": text, "took": took}
