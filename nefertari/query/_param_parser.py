"""One pass over a query's parameters, which notes every problem that it meets."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import nefertari
from nefertari._core.cached_property import cached_property
from nefertari._core.defaults import V1_1, Version
from nefertari.errors import Problem
from nefertari.fields._base import Invalid, shown
from nefertari.fields._text import check_text
from nefertari.query._cursor import CursorSource, rows_after
from nefertari.query._dates import DateParser
from nefertari.query._languages import language_of
from nefertari.query._limits import Limits, OverLimit, PatternCost
from nefertari.query._names import (
    PRESENCE,
    Permit,
    check_depth,
    filter_path,
    is_readable,
    worded_paths,
)
from nefertari.query._nodes import (
    EVERYTHING,
    Condition,
    DistanceSort,
    Exists,
    Meaning,
    Not,
    Query,
    SearchField,
    Sort,
    all_of,
    any_of,
)
from nefertari.query._operators import operator_for, split_suffix, url_filter
from nefertari.query._param_syntax import (
    FARTHEST,
    METADATA,
    has_filters,
    is_dropped,
    is_filter,
    problem,
    requested_zone,
    single,
    split_boost,
    unknown,
    unsigned,
    whole_number,
)
from nefertari.query._places import DISTANCE, NEEDS_ORIGIN, circle_of
from nefertari.query._search_text import rank_field, read_search, semantic_fields
from nefertari.query._selection import Selection
from nefertari.query._text_query import Scope, Searcher, count_clauses
from nefertari.query._values import comma_list, either, equals, repeats

if TYPE_CHECKING:
    from nefertari.schema import Path, Schema

T = TypeVar("T")

_ONLY_FOR_READS = ("_count", "_cursor", "_", "_search", "_search_mode", "_facets")
SEARCH_MODES = ("keyword", "semantic", "hybrid")
#: The least and the greatest weight of a field, within which scores stay exact.
_WEIGHTS = (0.01, 1000.0)
_EVERY_FIELD: tuple[frozenset[str] | None, frozenset[str]] = (None, frozenset())


class ParserOptions(Protocol):
    """What an app's settings and database contribute to parsing."""

    source: CursorSource
    limits: Limits
    needs_every_word: bool
    defaults: Version
    language: str | None


class ParamParser:
    def __init__(
        self,
        parser: ParserOptions,
        schema: "Schema",
        params: Mapping[str, Any],
        words: bool,
        may_read: Permit | None,
        may_search: Permit | None = None,
        for_write: bool = False,
        lenient: bool = False,
        from_client: bool = False,
    ) -> None:
        self.parser = parser
        self.schema = schema
        self.params = params
        self.words = words
        self.may_read = may_read
        self.may_search = may_search
        self.for_write = for_write
        self.lenient = lenient and not for_write
        self.from_client = from_client
        self.problems: list[Problem] = []
        self.matched: str | None = None
        #: From the first `__near` on a field of the model itself.
        self.distance: DistanceSort | None = None
        self.search_mode: str | None = None
        self.dates = DateParser(requested_zone(params), whole_days=parser.defaults >= V1_1)

    def selection(self) -> Selection:
        where = self._where()
        sort: tuple[Sort, ...] = self._option("_sort", self._sort, ())
        limit = self._option("_limit", whole_number, None)
        start = self._option("_start", whole_number, 0)
        start = self._option("_page", lambda given: self._page_start(given, limit), start)
        only, without = self._option("_fields", self._fields, _EVERY_FIELD)
        after = self._option("_cursor", lambda given: self._cursor(given, sort), None)
        alphabetical = bool(sort) and self._is_alphabetical(sort)
        if after is not None and not sort:
            sort = (Sort(self.schema.pk.name),)  # scores shift with every write, keys do not
        count_only = self.params.get("_count", False) is not False
        query = Query(where, sort, start, limit, alphabetical)
        facets: tuple[str, ...] = self._option("_facets", self._facets, ())
        selection = Selection(
            query, only, without, count_only, after, True, True, self.matched, facets
        )
        if self.search_mode:
            selection = selection._replace(search_mode=self.search_mode)
        return self._with_distance(selection) if self.distance else selection

    def _with_distance(self, selection: Selection) -> Selection:
        assert self.distance is not None
        is_shown = is_readable(self.schema.paths[self.distance.field], self.may_read)
        if not is_shown or DISTANCE in self.schema.paths:
            return selection
        only = None if selection.only is None else selection.only | {DISTANCE}
        return selection._replace(only=only, distance=self.distance)

    def _is_alphabetical(self, sort: tuple[Sort, ...]) -> bool:
        if not self.words or self.parser.defaults < V1_1:
            return False
        has_text = False
        for key in sort:
            path = self.schema.paths[key.field]
            if not path.is_indexed:
                return False
            has_text = has_text or path.field.facts.is_text
        return has_text

    def _option(self, name: str, read: Callable[[Any], T], default: T) -> T:
        if (given := self.params.get(name)) is not None:
            try:
                return read(given)
            except (Invalid, OverLimit) as error:
                self.problems.append(problem(name, error))
        return default

    def _path(
        self, parameter: str, name: str, *, readable: bool = False, is_filter: bool = False
    ) -> "Path | None":
        """The named field. An unknown one is a problem, unless the reading is lenient."""
        path = filter_path(self.schema, name)
        if path and (readable or self.from_client) and not is_readable(path, self.may_read):
            path = None
        if path and is_filter:
            check_depth(path)
        elif path and (path.is_joined or (path.through and not self.words)):
            if not self.lenient and is_readable(path, self.may_read):
                is_futile = parameter == "_fields" or (parameter == "_sort" and path.many)
                could_nest = self.words and path.key is None and not is_futile
                unless = ", unless _nested_relationships embeds it" if could_nest else ""
                raise Invalid(f"{name} can only be filtered{unless}")
            path = None
        if path is None and not self.lenient:
            self.problems.append(problem(parameter, unknown(self.schema, name)))
        return path

    def _queryable(
        self, parameter: str, name: str, *, readable: bool = False, is_filter: bool = False
    ) -> "Path | None":
        path = self._path(parameter, name, readable=readable, is_filter=is_filter)
        if path and path.field.is_point:
            if not is_filter:
                raise Invalid(f"{name} is a point, which takes __near and __within")
        elif path and is_filter and path.field.is_filtered_by_key:
            raise Invalid(f"{name} is filtered by its keys: write {name}.<key>")
        elif path and not path.field.is_queryable:
            raise Invalid(f"{name} is stored as it is, and cannot be searched or sorted")
        return path

    def _where(self) -> Condition:
        conditions = []
        limits, clauses, cost = self.parser.limits, 0, PatternCost()
        scope = self._option("_search_fields", self._search_fields, None)
        for name, given in self.params.items():
            try:
                if not is_filter(name, self.schema) or is_dropped(name, given):
                    if self.for_write:
                        self._check_ignorable(name, given)
                    continue
                conditions.append(self._condition(name, given, scope))
                clauses += count_clauses(conditions[-1], limits)
                limits.clauses.check(clauses)
                limits.pattern_cost.check(cost.add(conditions[-1]))
            except Invalid as error:
                self.problems.append(problem(name, error))
            except OverLimit as error:
                self.problems.append(problem(name, error))
                break
        has_mode = not (self.for_write or "_search_mode" in self.schema.fields)
        mode = self._option("_search_mode", self._search_mode, None) if has_mode else None
        if "_search" in self.params and not self.for_write:
            left = limits.clauses.most - clauses
            read = partial(self._typed_search, scope=scope, clauses=left, mode=mode)
            conditions.append(self._option("_search", read, None) or EVERYTHING)
        return all_of(conditions)

    def _needs_index(self) -> None:
        if self.schema.is_indexed:
            raise Invalid("needs the search index, and this view reads from the database")
        raise Invalid(f"needs a search index, and {self.schema.name} has none; filter by field")

    def _typed_search(
        self, given: Any, scope: Scope | None, clauses: int, mode: str | None
    ) -> Condition:
        if not self.words:
            if not self.lenient:
                self._needs_index()
            return EVERYTHING
        text = str(single(given))
        self.parser.limits.length.check(len(text))
        fields = [
            SearchField(
                path.name,
                min(
                    max(boost * path.field.text_options.get("weight", 1), _WEIGHTS[0]), _WEIGHTS[1]
                ),
                language_of(path.field, self.parser.language),
                is_named=scope is not None,
            )
            for path, boost in (scope or self._default_scope()).fields
            if path.field.has_words
        ]
        ranked = rank_field(self.schema)
        rank_by = ranked.name if ranked and is_readable(ranked, self.may_read) else None
        self.matched = "all"
        search = read_search(self.schema, text, fields, rank_by, clauses)
        if not (semantic := semantic_fields(self.schema)):
            return search
        if mode is None:
            named = {path.name for path, _ in scope.fields} if scope else None
            is_covered = named is None or all(path.name in named for path in semantic)
            mode = "hybrid" if is_covered else "keyword"
        # A vector blends the fields, so one that the caller may not read would shape the order.
        permits = [permit for permit in (self.may_read, self.may_search) if permit]
        if not search.words or not all(may(path) for may in permits for path in semantic):
            mode = "keyword"
        self.search_mode = mode
        text = text.strip().encode(errors="ignore").decode()
        return search if mode == "keyword" else replace(search, meaning=Meaning(mode, text))

    def _search_mode(self, given: Any) -> str | None:
        if not (mode := str(single(given)).strip()):
            return None
        if mode not in SEARCH_MODES:
            raise Invalid(f"{shown(mode)} is not one of {', '.join(SEARCH_MODES)}")
        if mode != "keyword" and not semantic_fields(self.schema):
            raise Invalid(f"{mode} needs _semantic_fields, and {self.schema.name} has none")
        return mode

    def _facets(self, given: Any) -> tuple[str, ...]:
        names = dict.fromkeys(comma_list(given))
        if names and not self.words:
            if not self.lenient:
                self._needs_index()
            return ()
        return tuple(
            name
            for name in names
            if name == "_type" or self._queryable("_facets", name, readable=True)
        )

    def _check_ignorable(self, name: str, given: Any) -> None:
        if name not in nefertari.RESERVED_PARAMS or name in (*_ONLY_FOR_READS, "_upsert"):
            what = "the value _all" if given == "_all" else "this parameter"
            raise Invalid(f"a bulk write does not take {what}")

    def _condition(self, name: str, given: Any, scope: Scope | None) -> Condition:
        if self.for_write and any(_is_blank(value) for value in repeats(given)):
            raise Invalid("a bulk write does not take an empty filter")
        if name in PRESENCE:
            return self._presence(name, given)
        if name == "q" and (self.words or name not in self.schema.paths):
            return self._search(given, scope)
        field_name, suffix = split_suffix(self.schema, name)
        if not (path := self._queryable(name, field_name, is_filter=True)):
            return EVERYTHING
        operator = operator_for(path, suffix)
        values = operator.values(path, given)
        if self.for_write and operator.negated and not values:
            raise Invalid("a bulk write does not take an empty filter")
        if suffix == "near" and values and not (self.distance or path.through):
            self.distance = DistanceSort(path.name, False, circle_of(path, values[0])[0])
        is_whole_text = path.is_joined and path.field.facts.is_text and not path.has_words
        if suffix or not self.words or is_whole_text or not is_readable(path, None):
            return url_filter(path, suffix, values, self.parser.limits, self.dates)
        if self.for_write and path.matches_words and self.parser.defaults >= V1_1:
            raise Invalid(
                f"matches words, which a bulk write must ask for: use {name}__exact= for the whole"
                f" value, or q={name}:words"
            )
        if isinstance(given, str):
            return self._searcher.filter(path, check_text(given))
        return either(
            self._searcher.filter(path, check_text(value))
            if isinstance(value, str)
            else equals(path, [self.dates.parse(path.field, value)])
            for value in repeats(given)
        )

    @cached_property
    def _searcher(self) -> Searcher:
        return Searcher(
            self.schema,
            self.parser.limits,
            self.may_read,
            self.dates,
            needs_every_word=self.parser.needs_every_word,
            for_write=self.for_write,
        )

    def _presence(self, name: str, given: Any) -> Condition:
        if not (names := comma_list(given)):
            raise Invalid("needs the name of a field")
        paths = [self._queryable(name, field_name, is_filter=True) for field_name in names]
        found: list[Condition] = [Exists(path.name) for path in paths if path]
        return any_of(found if name == "_exists_" else map(Not, found)) if found else EVERYTHING

    def _search(self, given: Any, scope: Scope | None) -> Condition:
        if not self.words:
            if self.lenient:
                return EVERYTHING
            raise Invalid("needs a search index; filter by field instead")
        texts = [check_text(str(text)) for text in repeats(given) if not _is_blank(text)]
        if not texts or given is None:
            if self.for_write:
                raise Invalid("a bulk write does not take an empty filter")
            return EVERYTHING
        scope = scope or self._default_scope()
        return any_of(self._searcher.search(text, scope) for text in texts)

    def _default_scope(self) -> Scope:
        paths = worded_paths(self.schema)
        for permit in filter(None, (self.may_read, self.may_search)):
            paths = [path for path in paths if permit(path)]
        return Scope([(path, 1.0) for path in paths])

    def _search_fields(self, given: Any) -> Scope | None:
        if not (items := comma_list(given)):
            if self.for_write:
                raise Invalid("needs the name of a field")
            return None
        if "_search" not in self.params and not has_filters(self.params):
            raise Invalid("needs q or _search")
        fields = {}
        for place, item in enumerate(items):
            name, boost = split_boost(item)
            if path := self._queryable("_search_fields", name, readable=True):
                fields[path.name] = (path, float(boost or len(items) - place))
        return Scope(list(fields.values()))

    def _sort(self, given: Any) -> tuple[Sort, ...]:
        keys: dict[str, Sort] = {}
        for item in comma_list(given):
            if unsigned(item) == DISTANCE and DISTANCE not in self.schema.paths:
                if near := self.distance:
                    key = DistanceSort(near.field, item.startswith("-"), near.origin)
                    keys.setdefault(near.field, key)
                elif not self.lenient:
                    raise Invalid(NEEDS_ORIGIN)
            elif path := self._queryable("_sort", unsigned(item)):
                if path.many:
                    raise Invalid(f"{path.name} has several values, and so no order")
                keys.setdefault(path.name, Sort(path.name, item.startswith("-")))
        return tuple(keys.values())

    def _fields(self, given: Any) -> tuple[frozenset[str] | None, frozenset[str]]:
        items = comma_list(given)
        only: set[str] = set()
        without: set[str] = set()
        for item in items:
            names, name = without if item.startswith("-") else only, unsigned(item)
            is_added = (name == DISTANCE and self.distance) or self.schema.may_compute(name)
            if name in METADATA or is_added:
                names.add(name)
            elif path := self._path("_fields", name):
                if path.through:
                    raise Invalid(f"{name} is in an embedded document, which comes whole")
                names.add(path.name)
        keeps_all = all(item.startswith("-") for item in items)
        return None if keeps_all else frozenset(only), frozenset(without)

    def _page_start(self, given: Any, limit: int | None) -> int:
        page = whole_number(given)
        if self.params.get("_start") is not None:
            raise Invalid("cannot be used with _start")
        if self.params.get("_limit") is None and not self.from_client:
            raise Invalid("needs _limit")
        return min(page * (limit or 0), FARTHEST)

    def _cursor(self, given: Any, sort: tuple[Sort, ...]) -> Condition:
        for name in ("_start", "_page"):
            if self.params.get(name) is not None:
                raise Invalid(f"cannot be used with {name}")
        for key in sort:
            # A cursor spells out its sort values, and view code may sort by a private field.
            is_key = key.field == self.schema.pk.name
            if not is_key and not is_readable(self.schema.paths[key.field], self.may_read):
                raise Invalid("cannot be used with this collection's order")
        token = str(single(given))
        return rows_after(self.parser.source, self.schema, sort, token) if token else EVERYTHING


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()
