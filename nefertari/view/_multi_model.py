"""Reads across models: polymorphic pages, and aggregations over one collection or several."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

from nefertari._core.defaults import V1_1
from nefertari.acl import _related_rows
from nefertari.backend import _collections
from nefertari.backend._collections import CollectionReader, Page
from nefertari.backend._row_policy import RowPolicy, current_rules
from nefertari.backend._serialization import SerializedRow
from nefertari.errors import Problem, bad_request
from nefertari.errors._http_exceptions import JHTTPBadRequest
from nefertari.query import NOTHING, And, In, Query, Sort
from nefertari.query._analysis import alphabetical_form
from nefertari.query._limits import OverLimit, PatternCost
from nefertari.query._param_syntax import requested_zone
from nefertari.query._places import DISTANCE, distance_in, distance_sort, shows_distance
from nefertari.query._search_text import semantic_fields, split_search
from nefertari.query._selection import Selection
from nefertari.schema import Schema
from nefertari.utils import DataProxy, split_strip

_NAME_LISTS = ("_sort", "_fields", "_search_fields", "_facets")


class CollectionQuery(NamedTuple):
    """One collection of a read."""

    schema: Schema
    params: Mapping[str, Any]
    policy: RowPolicy | None


def selections_of(reader: CollectionReader, members: Sequence[CollectionQuery]) -> list[Selection]:
    """A model that lacks a filter's field has no match. It is a 400 only if all of them do."""
    if len(members) == 1:
        schema, params, policy = members[0]
        return [reader.select(schema, params, True, policy)]
    _check_name_lists(members)
    selections, refusals = [], []
    for member in members:
        params = _own_params(member)
        try:
            if member.policy:
                member.policy.check_params(params)
            selection = reader.select(member.schema, params, True, member.policy)
        except JHTTPBadRequest as refusal:
            refusals.append(refusal)
            selection = Selection(Query(NOTHING, limit=0))
        if params.get("_search_fields") == "":
            selection = _collections.narrowed(selection, NOTHING)
        selections.append(selection)
    if len(refusals) == len(members):
        raise refusals[0]
    try:
        wheres = tuple(selection.query.where for selection in selections)
        reader.app.parser.limits.pattern_cost.check(PatternCost().add(And(wheres)))
    except OverLimit as error:
        raise bad_request([Problem("querystring", None, f"The query {error}")]) from None
    return selections


def decided_selections(
    reader: CollectionReader, members: Sequence[CollectionQuery]
) -> list[Selection]:
    """`selections_of`, once it is known whether `_search` matches all of its words or some."""
    selections = zip(members, selections_of(reader, members), strict=True)
    return reader.decided([(member.schema, selection) for member, selection in selections])


def _own_params(member: CollectionQuery) -> dict[str, Any]:
    """The parameters without the names of other models' fields."""
    params = dict(member.params)
    for option in _NAME_LISTS:
        if listed := split_strip(params.pop(option, "")):
            params[option] = ",".join(name for name in listed if _knows(member, name))
    if params.get("_fields") == "" and not str(member.params["_fields"]).startswith("-"):
        params["_fields"] = "_pk"
    if params.get("_search_mode") == "hybrid" and not semantic_fields(member.schema):
        del params["_search_mode"]  # its keyword matches count
    return params


def _knows(member: CollectionQuery, listed: str) -> bool:
    name = listed.lstrip("+-").partition("^")[0]
    path = member.schema.paths.get(name)
    if path is None:
        return name in ("_pk", "_type", "_self") or (name == DISTANCE and _has_point(member))
    return member.policy is None or member.policy.access.may_read(path)


def _has_point(member: CollectionQuery) -> bool:
    schema, policy = member.schema, member.policy
    return shows_distance(schema, policy.access.readable(schema) if policy else schema.shown)


def _check_name_lists(members: Sequence[CollectionQuery]) -> None:
    params = members[0].params
    problems = [
        Problem("querystring", option, f"{name!r} is not a field of any of these collections")
        for option in _NAME_LISTS
        for name in split_strip(params.get(option, ""))
        if not any(_knows(member, name) for member in members)
    ]
    if "_cursor" in params:
        problems.append(Problem("querystring", "_cursor", "works on one collection at a time"))
    if problems:
        raise bad_request(problems)


def read_many(reader: CollectionReader, members: Sequence[CollectionQuery]) -> Page | int:
    """One page of several indexed models. Ties go by the order of the models, then by key."""
    started = time.perf_counter()
    selections = decided_selections(reader, members)
    if any(selection.count_only for selection in selections):
        return sum(
            reader.count(member.schema, selection.query.where, True)
            for member, selection in zip(members, selections, strict=True)
        )
    start = max(selection.query.start for selection in selections)
    limits = [selection.query.limit for selection in selections]
    end = None if None in limits else start + max(limit or 0 for limit in limits)

    total = 0
    rows: list[tuple[Schema, Selection, SerializedRow]] = []
    for member, selection in zip(members, selections, strict=True):
        from_first = selection._replace(query=replace(selection.query, start=0, limit=end))
        matches, found = reader.find(member.schema, from_first, True)
        total += matches
        rows += [(member.schema, selection, hit) for hit in found]
    params = members[0].params
    order_rows(
        rows,
        [Sort(n.lstrip("+-"), n.startswith("-")) for n in split_strip(params.get("_sort", ""))],
    )

    page = Page()
    for schema, selection, hit in rows[start:end]:
        page += map(DataProxy, reader.project(schema, selection, [hit]))
    more = reader.search_meta(
        [
            (member.schema, _own_params(member), member.policy, selection)
            for member, selection in zip(members, selections, strict=True)
        ],
        list(dict.fromkeys(split_strip(params.get("_facets", "")))),
    )
    page._nefertari_meta = {**_collections.envelope_meta(total, start, params, started), **more}
    if _collections.wants_highlights(params):
        page.searched = {schema.name: selection.query.where for schema, selection, _ in rows}
    return page


def order_rows(rows: list[tuple[Schema, Selection, SerializedRow]], sort: list[Sort]) -> None:
    """Merge the ordered rows of several models, as one index would have ordered them."""
    if not sort:
        _sort_by(rows, [_rank_value(*row) for row in rows], descending=True)
        rows.sort(key=lambda row: -(row[2]["_score"] or 0))
    for key in reversed(sort):
        _sort_by(rows, [_sort_value(*row, key.field) for row in rows], key.descending)


def _sort_by(rows: list[Any], values: list[Any], descending: bool) -> None:
    """A stable sort by one value for each row, with None last."""
    pairs = list(zip(values, rows, strict=True))
    present = sorted((p for p in pairs if p[0] is not None), key=itemgetter(0), reverse=descending)
    rows[:] = [row for _, row in present] + [row for value, row in pairs if value is None]


def _rank_value(schema: Schema, selection: Selection, hit: SerializedRow) -> tuple[str, Any] | None:
    search, _ = split_search(selection.query.where)
    return _comparable(schema, hit, search.rank_by) if search and search.rank_by else None


def _sort_value(
    schema: Schema, selection: Selection, hit: SerializedRow, name: str
) -> tuple[str, Any] | None:
    if (near := distance_sort(selection.query.sort)) and name in (DISTANCE, near.field):
        distance = hit[DISTANCE] if DISTANCE in hit else distance_in(near, hit.get(near.field))
        return None if distance is None else ("", distance)
    name = schema.pk.name if name == "_pk" else name
    if all(key.field != name for key in selection.query.sort):
        return None
    value = _comparable(schema, hit, name)
    if value and selection.query.alphabetical and schema.paths[name].field.facts.is_text:
        return "text", (alphabetical_form(value[1]), value[1])
    return value


def _comparable(schema: Schema, hit: SerializedRow, name: str) -> tuple[str, Any] | None:
    """The value with the name of its type, since two models may give one field two types."""
    value: Any = hit
    for step in name.split("."):
        value = value.get(step) if isinstance(value, dict) else None
    if value is None:
        return None
    value = schema.paths[name].field.convert(value["_pk"] if isinstance(value, dict) else value)
    if getattr(value, "tzinfo", None):
        value = value.replace(tzinfo=None)
    return ("" if hasattr(value, "as_integer_ratio") else type(value).__name__), value


def aggregate_collections(
    reader: CollectionReader,
    members: Sequence[CollectionQuery],
    spec: Mapping[str, Any],
    most_rows: int | None = None,
) -> dict[str, Any]:
    """Run aggregations over the matches; with `most_rows`, over the first so many by key."""
    from nefertari.search._aggregations import parse_aggregations

    app = reader.app
    access = next((member.policy.access for member in members if member.policy), None)
    may_read = access.may_read if access else lambda path: path.is_indexed
    schemas = [member.schema for member in members]
    zone = requested_zone(members[0].params)
    aggregations = parse_aggregations(schemas, dict(spec), may_read, app.parser.max_buckets, zone)
    if aggregations.time_zone and app.defaults >= V1_1:  # the filters' days are the buckets' days
        zoned = {"_time_zone": aggregations.time_zone}
        members = [member._replace(params={**zoned, **member.params}) for member in members]
    targets = []
    for schema, selection in zip(schemas, decided_selections(reader, members), strict=True):
        where = reader.for_index(schema, selection.query.where)
        if most_rows is not None:
            first = Query(where, (Sort(schema.pk.name),), limit=most_rows)
            found = app.search.find(schema, first).documents
            where = In(schema.pk.name, tuple(schema.pk.convert(hit["_pk"]) for hit in found))
            most_rows -= len(found)
        targets.append((schema, where))
    allowed = _allowed_values(members, aggregations.paths)
    result, lag = app.search.aggregate(targets, aggregations, allowed or None)
    reader.report_lag(lag)
    return result


def _allowed_values(
    members: Sequence[CollectionQuery], paths: Any
) -> dict[tuple[str, str], set[Any]]:
    """The buckets of a relationship are the related rows that the caller may read."""
    allowed = {}
    for schema, _, policy in members:
        rules = policy or current_rules(schema)
        for kind, path in paths.get(schema, ()):
            if rules is None or (visible := rules.visible_keys(path)) is None:
                continue
            if kind != "terms":
                raise _related_rows.refuse(path.name, "aggregate")
            allowed[schema.name, path.name] = set(visible)
    return allowed
