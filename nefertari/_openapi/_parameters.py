"""The query parameters and headers that resources understand."""

import re
from collections.abc import Iterator, Sequence
from functools import partial

from nefertari._core.defaults import V1_1
from nefertari._http.representations import representations_of
from nefertari._http.wire_format import WireFormat
from nefertari._openapi import _field_schemas
from nefertari._openapi._components import Components, Json
from nefertari._openapi._visibility import Visibility
from nefertari._rendering.presenter import PUBLIC_MAX_LIMIT
from nefertari.query._names import filter_path
from nefertari.query._operators import OPERATORS
from nefertari.query._param_parser import SEARCH_MODES
from nefertari.query._places import DISTANCE, PATTERNS
from nefertari.query._search_text import semantic_fields
from nefertari.schema import Path, Schema
from nefertari.view._base import DEFAULT_LIMIT
from nefertari.view._helpers import AGGREGATIONS
from nefertari.view._mapper import REFRESH
from nefertari.view._upsert import UPSERT, match_fields

_TEXT = {"type": "string"}
_COUNT = {"type": "integer", "minimum": 0}
_HEADERS = {
    "If-Match": "The `ETag` of the item as you read it. If it has changed, the answer is 412.",
    "If-None-Match": "An `ETag`. If it is still the item's, the answer is 304.",
    "Idempotency-Key": "A write that is sent again with this key gets the first answer.",
    "Prefer": "With `return=minimal`, items are left out, and `Preference-Applied` says so.",
}
_SEARCH = (
    "What a person typed. It finds whole words, beginnings and near spellings, the best match "
    "first. Only quotes are special. `matched` says whether the items have all of the words."
)
_SEARCH_MODE = (
    "Whether `_search` goes by its words, by its meaning, or by both, which is the default. "
    "`search_mode` says which one answered."
)
_FACETS = (
    "Fields whose values to count among the matches, in `facets`. "
    "A facet ignores the filters on its own field."
)
_TIME_ZONE = (
    "The zone of the filters' dates, where they have none: `Europe/Paris` or `-05:00`. "
    "A filter also takes a day, such as `2024-03-01`, or date math, such as `now-1h`."
)
_AGGREGATIONS = (
    "Aggregations, in place of the page. Each key is a parameter of its own, spelt "
    "`_aggs.<your name>.<kind>.<option>`, as in `_aggs.by.terms.field=<field>`."
)


def query(name: str, schema: Json, description: str) -> Json:
    return {"name": name, "in": "query", "description": description, "schema": schema}


def _comma_list(name: str, item: Json, description: str) -> Json:
    return {**query(name, {"type": "array", "items": item}, description), "explode": False}


def _names(name: str, choices: list[str], description: str) -> Iterator[Json]:
    if choices:
        yield _comma_list(name, {**_TEXT, "enum": list(dict.fromkeys(choices))}, description)


def _signed(names: list[str]) -> list[str]:
    return [sign + name for name in names for sign in ("", "-")]


class Parameters:
    """Builds parameters, as references, since operations share most of them."""

    def __init__(self, visibility: Visibility, components: Components, has_variants: bool) -> None:
        self.has_variants = has_variants
        self.visibility = visibility
        self.access = visibility.access
        self.app = self.access.app
        self.components = components

    def _shared(self, parameter: Json, schemas: Sequence[Schema] = ()) -> Json:
        name = ".".join([*(schema.name for schema in schemas), parameter["name"]])
        return self.components.ref("parameters", name, partial(dict, parameter), repr(parameter))

    def header(self, name: str) -> Json:
        return self._shared({**query(name, _TEXT, _HEADERS[name]), "in": "header"})

    def format(self) -> list[Json]:
        formats = {**_TEXT, "enum": list(representations_of(self.app.registry).by_format)}
        parameter = query("_format", formats, "The representation, in place of `Accept`.")
        return [self._shared(parameter)] if self.has_variants else []

    def refresh(self, schema: Schema | None) -> list[Json]:
        if schema is None or not schema.is_tracked or not REFRESH(self.app.settings):
            return []
        description = "Answer only once the write is searchable."
        return [self._shared(query("_refresh_index", {"type": "boolean"}, description))]

    def upsert(self, schema: Schema) -> Json:
        names = {**_TEXT, "enum": list(match_fields(self.access, schema))}
        description = "Update the row that has the item's value in this field, if there is one."
        return self._shared(query(UPSERT, names, description), [schema])

    def expand(self, schemas: Sequence[Schema]) -> list[Json]:
        names = dict.fromkeys(
            name
            for schema in schemas
            for name, field in schema.relationships.items()
            if name in self.access.readable(schema) and self.visibility.may_embed(field.target)
        )
        if not names:
            return []
        pattern = rf"^({'|'.join(map(re.escape, names))})(\.\w+){{0,2}}$"
        description = f"Relationships to embed: {', '.join(names)}. Dots lead on, up to three deep."
        return [
            self._shared(
                _comma_list("_expand", {**_TEXT, "pattern": pattern}, description), schemas
            )
        ]

    def has_aggregations(self, schemas: Sequence[Schema]) -> bool:
        is_on = self.has_variants and AGGREGATIONS(self.app.settings)
        return is_on and all(schema.is_indexed for schema in schemas)

    def listing(self, schemas: Sequence[Schema], wire: WireFormat | None = None) -> list[Json]:
        """Those of a collection's GET. Several models are read together."""
        paths = self._paths(schemas)
        sortable = [path.name for path in paths if path.field.is_queryable and not path.many]
        computed = [n for s in schemas for n in sorted(self.access.readable(s)) if s.may_compute(n)]
        sortable += [DISTANCE] * any(path.field.is_point and not path.through for path in paths)
        chosen = [path.name for path in paths if not path.through] + computed
        own = [
            *_names("_sort", _signed(sortable), "Sort keys. `-` descends."),
            *_names(
                "_fields",
                _signed(chosen) if self.has_variants else [],
                "Only these fields, or with `-` all but these.",
            ),
        ]
        return [
            *self._search(schemas, paths),
            *map(self._shared, self._paging(schemas, wire)),
            *(self._shared(parameter, schemas) for parameter in own),
            *self.expand(schemas),
            *self.format(),
            *self.filters(schemas),
        ]

    def _search(self, schemas: Sequence[Schema], paths: list[Path]) -> list[Json]:
        if not all(schema.is_indexed for schema in schemas):
            return []
        text = {**_TEXT, "maxLength": self.app.parser.limits.length.most}
        names = [path.name for path in paths if path.field.is_queryable]
        facets = _names("_facets", ["_type"] * (len(schemas) > 1) + names, _FACETS)
        modes = query("_search_mode", {**_TEXT, "enum": list(SEARCH_MODES)}, _SEARCH_MODE)
        has_meaning = any(
            (semantic := semantic_fields(schema)) and all(map(self.access.may_read, semantic))
            for schema in schemas
        )
        return [
            self._shared(query("_search", text, _SEARCH)),
            *([self._shared(modes)] if has_meaning else []),
            *(self._shared(parameter, schemas) for parameter in facets),
        ]

    def _paging(self, schemas: Sequence[Schema], wire: WireFormat | None) -> Iterator[Json]:
        usual = (wire and wire.page_size) or DEFAULT_LIMIT
        size = f"Items on a page. {usual} by default, or every match in CSV and NDJSON."
        if self.access.is_anonymous:
            size += (
                f" Without a login, the first {PUBLIC_MAX_LIMIT(self.app.settings)} are in reach."
            )
        yield query("_limit", {**_COUNT, "maximum": self.app.parser.max_limit}, size)
        yield query("_start", _COUNT, "Items to skip.")
        yield query("_page", _COUNT, "The page, counted from 0. Not with `_start`.")
        if len(schemas) == 1:
            cursor = query("_cursor", _TEXT, "Empty to start paging by cursor; then follow `next`.")
            yield {**cursor, "allowEmptyValue": True}
        if self.has_variants:
            only_true = {"type": "boolean", "enum": [True]}
            yield query("_count", only_true, "Answer with only the number of matches.")
        if all(schema.is_indexed for schema in schemas):
            yield query("_highlight", {"type": "boolean"}, "Show where the words were found.")
        if self.has_aggregations(schemas):
            keys = {"pattern": r"^_aggs\."}
            spelt = {"type": "object", "propertyNames": keys, "additionalProperties": _TEXT}
            yield {**query("_aggs", spelt, _AGGREGATIONS), "style": "form", "explode": True}

    def bulk(self, schema: Schema) -> list[Json]:
        limit = query("_limit", _COUNT, "Act on at most this many rows. By default, on all.")
        return [
            self._shared(limit, [schema]),
            *self.refresh(schema),
            *self.filters([schema], is_bulk=True),
        ]

    def filters(self, schemas: Sequence[Schema], is_bulk: bool = False) -> list[Json]:
        paths = [p for p in self._paths(schemas) if p.field.is_queryable or p.field.is_point]
        names = [path.name for path in paths]
        found = [
            *_names("_exists_", names, "One of these fields has a value."),
            *_names("_missing_", names, "One of these fields lacks a value."),
        ]
        is_indexed = all(schema.is_indexed for schema in schemas)
        if is_indexed:
            worded = [path.name for path in paths if path.field.has_words]
            found[:0] = [
                query("q", _TEXT, "An exact query, with fields, operators and wildcards."),
                *_names(
                    "_search_fields",
                    worded,
                    "Where `_search` and `q` look. Earlier fields weigh more.",
                ),
            ]
        if any(path.field.facts.has_date for path in paths):
            found.append(query("_time_zone", {**_TEXT, "examples": ["UTC"]}, _TIME_ZONE))
        # Models may disagree on a name's type, so a search of several lists no filter by field.
        for path in paths if len(schemas) == 1 else ():
            found += self._of_field(path, is_indexed, is_bulk)
        if len(schemas) == 1:
            for path in self._joined_paths(schemas[0]):
                found += self._of_field(path, is_indexed, is_bulk)
            found += (_of_dict(p) for p in self._paths(schemas) if p.field.is_filtered_by_key)
        return [self._shared(parameter, schemas) for parameter in found]

    def _paths(self, schemas: Sequence[Schema]) -> list[Path]:
        return [p for schema in schemas for p in schema.paths.values() if self.access.may_read(p)]

    def _joined_paths(self, schema: Schema) -> Iterator[Path]:
        """The fields one relationship away that no index embeds. Filters reach further."""
        for link in schema.relationships.values():
            is_open = link.name in schema.nested or self.visibility.may_embed(link.target)
            for name, field in link.target.shown.items() if is_open else ():
                path = filter_path(schema, f"{link.name}.{name}")
                is_filtered = field.is_queryable or field.is_point
                if path and path.is_joined and is_filtered and self.access.may_read(path):
                    yield path

    def _of_field(self, path: Path, is_indexed: bool, is_bulk: bool) -> Iterator[Json]:
        field = path.field
        if field.is_point:
            for suffix, pattern in PATTERNS.items():
                text = OPERATORS[suffix].description.capitalize()
                yield query(f"{path.name}__{suffix}", {**_TEXT, "pattern": pattern}, f"{text}.")
            return
        value = _field_schemas.type_schema(field, self.app.iso_dates)
        searches = is_indexed and path.matches_words
        description = "Has these words, in the search syntax." if searches else "Is this value."
        about = field.options.get("help_text")
        if not (searches and is_bulk and self.app.defaults >= V1_1):
            yield query(path.name, value, f"{about}\n\n{description}" if about else description)
        if path.through and searches:
            yield query(f"{path.name}__exact", value, "Is this whole value.")
        for suffix, operator in () if path.through else OPERATORS.items():
            if operator.suits(field):
                taken = {"type": "array", "items": value} if operator.takes_list else value
                yield query(
                    f"{path.name}__{suffix}", taken, f"{operator.description.capitalize()}."
                )


def _of_dict(path: Path) -> Json:
    keys = {"pattern": rf"^{re.escape(path.name)}\."}
    spelt = {"type": "object", "propertyNames": keys, "additionalProperties": _TEXT}
    description = f"Filters on its keys, with any suffix: `{path.name}.colour=red`."
    return {**query(path.name, spelt, description), "style": "form", "explode": True}
