"""Reads a collection, from the index or from the database."""

import time
from collections.abc import Mapping
from dataclasses import replace
from itertools import repeat
from typing import Any
from urllib.parse import urlencode

from nefertari._core.context import current_request
from nefertari.backend._app import current_app
from nefertari.backend._row_policy import RowPolicy, current_row_policy
from nefertari.backend._serialization import SerializedRow, fetch_serialized, serialize_records
from nefertari.backend._value_formats import format_values
from nefertari.errors import not_found_error
from nefertari.query import (
    EVERYTHING,
    Condition,
    In,
    Leaf,
    Query,
    WordCondition,
    all_of,
    leaves,
    rewrite,
)
from nefertari.query._cursor import cursor_after
from nefertari.query._selection import Selection
from nefertari.schema import Key, Schema
from nefertari.utils import DataProxy, split_strip

LAG_HEADER = "X-Index-Lag"
#: In the environ of an export's later pages. See `Selection.needs_total`.
NEEDS_NO_TOTAL = "nefertari.needs_no_total"


class Page(list[Any]):
    """Hits, each a DataProxy. `_nefertari_meta` holds the rest of the response's envelope."""

    _nefertari_meta: dict[str, Any]
    #: With `_highlight`: what each model's documents were searched for.
    searched: dict[str, Condition] | None = None
    #: Set if the hits are bare documents of this model, which no other code has seen.
    untouched: Schema | None = None


def select(
    schema: Schema,
    params: Mapping[str, Any],
    use_index: bool,
    among: Condition = EVERYTHING,
    policy: RowPolicy | None = None,
) -> Selection:
    """Parse the parameters, under the rules of the view that is asking."""
    params = dict(params)
    lenient = not params.pop("_strict", True)
    if policy := policy or current_row_policy(schema):
        selection = policy.select(params, use_index, lenient)
    else:
        selection = current_app().parser.parse(schema, params, words=use_index, lenient=lenient)
    return narrowed(selection, among)


def narrowed(selection: Selection, condition: Condition) -> Selection:
    if condition == EVERYTHING:
        return selection
    return selection.with_where(all_of([selection.query.where, condition]))


def read_collection(
    schema: Schema,
    params: Mapping[str, Any],
    use_index: bool,
    policy: RowPolicy | None = None,
    bare: bool = False,
) -> Page | int:
    """The page that the parameters ask for, or with `_count` the number of matches.

    A `bare` page has documents in place of proxies, and is only for presenting.
    """
    params = dict(params)
    must_match = params.pop("_raise_on_empty", False)
    policy = policy or current_row_policy(schema)
    selection = select(schema, params, use_index, policy=policy)
    if bare and policy and not policy.access.may_see_scores(schema):
        selection = selection._replace(needs_scores=False)
    if policy and policy.is_bulk:
        page = _page_of_targets(schema, policy.targets(selection))
    elif selection.count_only:
        return count_matches(schema, selection.query.where, use_index)
    else:
        page = read_page(schema, selection, params, use_index)
    if bare:
        page.untouched = schema
    else:
        page[:] = map(DataProxy, page)
    if must_match and not page:
        raise not_found_error(schema, params)
    return page


def _page_of_targets(schema: Schema, keys: list[Key]) -> Page:
    app = current_app()
    found = fetch_serialized(app.store, schema, keys)
    format_values(schema, found, app.iso_dates)
    page = Page(found)
    page._nefertari_meta = {"total": len(page), "start": 0, "fields": ""}
    return page


def count_matches(schema: Schema, where: Condition, use_index: bool) -> int:
    return find(schema, Selection(Query(where, limit=0)), use_index)[0]


def read_page(
    schema: Schema, selection: Selection, params: Mapping[str, Any], use_index: bool
) -> Page:
    """A page of bare documents."""
    started = time.perf_counter()
    query = selection.query
    if selection.after is None or not query.limit:
        total, found = find(schema, selection, use_index)
        has_more = False
    else:
        one_more = selection._replace(query=replace(query, limit=query.limit + 1))
        total, found = find(schema, one_more, use_index)
        has_more = len(found) > query.limit
        del found[query.limit :]
    page = Page()
    page._nefertari_meta = envelope_meta(total, query.start, params, started if use_index else None)
    if selection.after is not None:
        page._nefertari_meta["next"] = next_url(schema, selection, found if has_more else [])
    if wants_highlights(params):
        page.searched = {schema.name: query.where}
    page.extend(as_asked(schema, selection, found))
    return page


def wants_highlights(params: Mapping[str, Any]) -> bool:
    return str(params.get("_highlight", "false")).lower() not in ("false", "0", "no", "off")


def envelope_meta(
    total: int, start: int, params: Mapping[str, Any], searched_since: float | None
) -> dict[str, Any]:
    names = params.get("_fields") or ""
    if searched_since is None:
        return {"total": total, "start": start, "fields": split_strip(names) if names else []}
    text = names if isinstance(names, str) else ",".join(names)
    took = round((time.perf_counter() - searched_since) * 1000)
    return {"total": total, "start": start, "fields": text, "took": took}


def as_asked(
    schema: Schema, selection: Selection, found: list[SerializedRow]
) -> list[SerializedRow]:
    """The documents with the chosen fields, in the style of a response."""
    only, without = selection.only, selection.without
    if only is not None or without:
        kept = ("_type", "_pk", "_score")
        found = [
            {
                name: value
                for name, value in document.items()
                if name in kept or ((only is None or name in only) and name not in without)
            }
            for document in found
        ]
    format_values(schema, found, current_app().iso_dates)
    return found


def next_url(schema: Schema, selection: Selection, found: list[SerializedRow]) -> str | None:
    """The URL of the page after these documents; outside a request, the bare cursor."""
    if not found:
        return None
    cursor = cursor_after(current_app(), schema, selection.query, found[-1])
    if (request := current_request()) is None:
        return cursor
    params = [(name, value) for name, value in request.GET.items() if name != "_cursor"]
    return f"{request.path_url}?{urlencode([*params, ('_cursor', cursor)])}"


def find(schema: Schema, selection: Selection, use_index: bool) -> tuple[int, list[SerializedRow]]:
    """The number of matches, and the selected documents in their exact form."""
    app, query = current_app(), selection.query
    if use_index and all(schema.paths[key.field].is_indexed for key in query.sort):
        if (where := for_index(schema, query.where)) is not query.where:
            query = replace(query, where=where)
        found = app.search.find(schema, query, after=selection.after)
        report_lag(found.lag)
        if selection.needs_scores:
            scores = found.scores or repeat(None, len(found.documents))
            for document, score in zip(found.documents, scores, strict=True):
                document["_score"] = score
        return found.total, found.documents
    where = for_database(schema, query.where)
    rest = all_of([where, selection.after or EVERYTHING])
    records = app.store.select(schema, replace(query, where=rest)) if query.limit != 0 else []
    is_whole = (
        rest == where and not query.start and (query.limit is None or len(records) < query.limit)
    )
    is_counted = selection.needs_total and not is_whole
    total = app.store.count(schema, where) if is_counted else len(records)
    return total, serialize_records(app.store, schema, records)


def report_lag(lag: float | None) -> None:
    if lag is not None and (request := current_request()) is not None:
        request.response.headers[LAG_HEADER] = f"{lag:.3f}"


def needs_index(condition: Condition) -> bool:
    return any(isinstance(leaf, WordCondition) or "." in leaf.field for leaf in leaves(condition))


def for_index(schema: Schema, where: Condition) -> Condition:
    """Code may filter on hidden fields, which no index has: the database answers those parts."""
    paths = schema.paths
    if all(paths[leaf.field].is_indexed for leaf in leaves(where)):
        return where

    def answered(leaf: Leaf) -> Condition:
        if paths[leaf.field].is_indexed:
            return leaf
        return In(schema.pk.name, tuple(current_app().store.keys(schema, Query(leaf))))

    return rewrite(where, answered)


def for_database(schema: Schema, where: Condition) -> Condition:
    if not needs_index(where):
        return where
    keys = current_app().search.keys(schema, Query(for_index(schema, where)))
    return In(schema.pk.name, tuple(keys))


def matching_keys(schema: Schema, query: Query) -> list[Key]:
    """Exactly the rows that match now: the database's answer where it has one."""
    app = current_app()
    if needs_index(query.where) or any("." in key.field for key in query.sort):
        return app.search.keys(schema, replace(query, where=for_index(schema, query.where)))
    return app.store.keys(schema, query)
