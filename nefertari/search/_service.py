"""The search service: the entry point for reads from an app's indexes."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

from nefertari import errors
from nefertari.backend._app import App
from nefertari.backend._search import FacetPart, Found
from nefertari.errors._http_exceptions import JHTTPServiceUnavailable
from nefertari.query import And, Condition, Query, Sort, all_of
from nefertari.query._limits import MAX_FACET_VALUES
from nefertari.query._search_text import few_words_of, split_search
from nefertari.schema import Key, Schema
from nefertari.search import _fallback
from nefertari.search._admin import IndexAdmin, SideIndex
from nefertari.search._checks import check_search_options
from nefertari.search._contract import Backend, Index, IndexDamaged, IndexUnavailable
from nefertari.search._layout import IndexLayout, LayoutOptions
from nefertari.search._location import IndexLocation, open_location
from nefertari.search._page_query import PageQuery, keys_in
from nefertari.search._pending import CannotMerge
from nefertari.search._plan import IndexPlan
from nefertari.search._popularity import Popularity
from nefertari.search._runtime import IndexerRuntime, pause_before_forks
from nefertari.search._settings import SearchOptions
from nefertari.search._snapshot import (
    IndexNotBuilt,
    IndexSnapshot,
    is_built_within,
    is_damaged,
    take_snapshot,
)

T = TypeVar("T")

_RETRY_AFTER = 2
#: Entries: about a second's work for the indexer.
_LARGE_BACKLOG = 12_000
_BACKLOG_POLL = 0.04
#: How often one read may find its generation gone: replaced, then damaged, then rebuilt.
_ATTEMPTS = 4


class Search(IndexAdmin):
    """An app's `SearchService`. It owns the indexer's runtime, and restarts it after a fork.

    Conditions name indexed paths, and are not lowered yet. Index failures are 503s.
    """

    def __init__(self, app: App) -> None:
        self._app = app
        self.options = SearchOptions.of(app.settings)
        if app.is_command:
            self.options = self.options._replace(indexes_in_background=False)
        self._layout_options = LayoutOptions.of(app.settings)
        self._facet_size = MAX_FACET_VALUES(app.settings)
        self._popularity = Popularity()
        self._location: IndexLocation | None = None
        self._runtime: IndexerRuntime | None = None
        self._pid = os.getpid()
        self._lock = threading.RLock()
        self._missing_since: dict[Schema, float] = {}
        pause_before_forks(self)

    def start(self) -> None:
        """Start indexing. A command starts when it first uses the index."""
        check_search_options(self._app.catalog.schemas.values(), self._app.settings)
        if not self._app.is_command:
            self._launch(prepare=True)

    def work(self) -> None:
        """Start indexing in the background, whatever `search.indexer` says."""
        self.close()
        self.options = self.options._replace(indexes_in_background=True)
        self._launch(prepare=True)

    def use_chunks_of(self, rows: int) -> None:
        self.pause()
        self.options = self.options._replace(chunk_size=rows)

    def resume(self) -> None:
        """Start the threads again, if a fork has stopped them."""
        self._launch(prepare=False)

    @property
    def runtime(self) -> IndexerRuntime:
        runtime = self._runtime
        is_good = runtime is not None and runtime.plan.revision == self._app.catalog.revision
        if runtime is not None and is_good and self._pid == os.getpid():
            return runtime
        return self._launch(prepare=False)

    def _launch(self, prepare: bool) -> IndexerRuntime:
        if self._pid != os.getpid():  # forked by a server that runs no Python hooks
            self.after_fork()
        store = self._app.store
        with self._lock:
            old = self._runtime
            if old is not None and old.plan.revision == self._app.catalog.revision:
                if prepare:
                    old.prepare()
                return old
            if old is not None:
                old.stop()
            self._location = self._location or open_location(self._app.settings, store)
            plan = IndexPlan(self._app.catalog, self._location.database, self._layout_options)
            runtime = IndexerRuntime(self._location, plan, self.options)
            if prepare:
                runtime.prepare()
            runtime.start()
            self._runtime = runtime
            store.after_commit = self._after_commit
            return runtime

    def _after_commit(self) -> None:
        if self.options.indexes_in_background:
            self.runtime.indexer_thread.notify()

    def pause(self) -> None:
        """Stop the threads until the next use."""
        with self._lock:
            runtime, self._runtime = self._runtime, None
            if runtime is not None and self._pid == os.getpid():
                runtime.stop()

    def after_fork(self) -> None:
        self._lock = threading.RLock()
        self._runtime = None
        self._pid = os.getpid()

    def close(self) -> None:
        with self._lock:
            self.pause()
            location, self._location = self._location, None
            if location is not None:
                location.store.after_commit = None
                location.backend.close()

    @property
    def backend(self) -> Backend:
        return self.runtime.location.backend

    def named(self, index_name: str | None) -> IndexAdmin:
        """The app's index, or a side index of that name, which the outbox does not update."""
        return SideIndex.unless_own(self, self._app.settings, index_name)

    def _layout(self, schema: Schema) -> IndexLayout:
        return IndexLayout.of(schema, self._layout_options)

    def find(self, schema: Schema, query: Query, *, after: Condition | None = None) -> Found:
        """One page. `after` narrows the page but not the total."""
        layout = self._layout(schema)
        search, rest = split_search(query.where)
        has_neighbours = search is not None and search.has_neighbours
        is_fused = has_neighbours and not query.sort and query.limit != 0
        few = None if has_neighbours else search and few_words_of(search)
        probe = few and Query(all_of([few, rest]), limit=0)

        def read(snapshots: list[IndexSnapshot]) -> Found:
            generation, lag, pending = snapshots[0]
            # Few sentences have all their words in a row, and a few of the words can show that.
            if probe and not PageQuery.of(layout, probe, None).run(generation.index, pending).total:
                return Found(0, [], None, lag)
            popular = self._popularity.rows(generation.index, layout, query)
            if is_fused:
                from nefertari.search._semantic._fusion import Fusion

                depth = self.options.semantic_limit
                return Found(*Fusion(generation.index, layout, query, popular, depth).run(), lag)
            page_query = PageQuery.of(layout, query, after, popular)
            return Found(*page_query.run(generation.index, pending), lag)

        def from_database() -> Found | None:
            return _fallback.from_database(self._app.store, layout, query, after)

        def from_outdated(may_lag: bool) -> Found | None:
            return _fallback.from_outdated(self.runtime, layout, query, after, may_lag)

        arguments = ([schema], self.options.is_strong, read, from_database, from_outdated)
        try:
            return self._read(*arguments, can_merge=not is_fused)
        except CannotMerge:
            return self._read(*arguments)

    def keys(self, schema: Schema, query: Query) -> list[Key]:
        """The keys for a bulk write, which never come from a lagging index."""

        def read(snapshots: list[IndexSnapshot]) -> list[Key]:
            texts = keys_in(_caught_up(snapshots)[0], self._layout(schema), query)
            return [schema.pk.convert(text) for text in texts]

        def from_database() -> list[Key] | None:
            if not _fallback.database_can_answer(schema, query):
                return None
            return _fallback.database_keys(self._app.store, self._layout(schema), query)

        def from_outdated(may_lag: bool) -> list[Key] | None:
            old = _fallback.outdated_snapshot(self.runtime, self._layout(schema), query, False)
            return old and read([old])

        return self._read([schema], True, read, from_database, from_outdated)

    def with_neighbours(
        self, targets: Sequence[tuple[Schema, Condition]]
    ) -> tuple[list[Condition], float | None]:
        from nefertari.search._semantic._neighbours import NeighbourSearch

        embedder = self.runtime.embedder
        assert embedder is not None
        search = NeighbourSearch(embedder, targets, self.options.semantic_limit)

        def read(snapshots: list[IndexSnapshot]) -> tuple[list[Condition], float | None]:
            indexes = [(s.generation.index, self._layout(s.generation.schema)) for s in snapshots]
            return search.run(indexes), _longest_lag(snapshots)

        def while_rebuilding() -> tuple[list[Condition], None] | None:
            return (search.by_keyword(), None) if search.may_fall_back else None

        if not search.embed():
            return search.by_keyword(), None
        return self._read(search.schemas, self.options.is_strong, read, while_rebuilding)

    def aggregate(
        self,
        targets: Sequence[tuple[Schema, Condition]],
        aggregations: Any,
        allowed_values: dict[tuple[str, str], set[Any]] | None = None,
    ) -> tuple[dict[str, Any], float | None]:
        from nefertari.search._aggregations import run_aggregations

        def read(snapshots: list[IndexSnapshot]) -> tuple[dict[str, Any], float | None]:
            lowered = [
                (
                    snapshot.generation.index,
                    self._layout(schema),
                    self._layout(schema).lower_condition(where),
                )
                for snapshot, (schema, where) in zip(snapshots, targets, strict=True)
            ]
            iso, most = self._app.iso_dates, self._app.parser.limits.pattern_cost.most
            result = run_aggregations(aggregations, lowered, iso, allowed_values, most)
            return result, _longest_lag(snapshots)

        uses = aggregations.paths
        queries = [
            (schema, _using(where, [path.name for _, path in uses.get(schema, ())]))
            for schema, where in targets
        ]
        return self._read_groups(queries, read)

    def facets(
        self, facets: Mapping[str, Sequence[FacetPart]]
    ) -> tuple[dict[str, Any], float | None]:
        from nefertari.search._facets import Facets

        parts = [part for shares in facets.values() for part in shares]

        def read(snapshots: list[IndexSnapshot]) -> tuple[dict[str, Any], float | None]:
            indexes = {
                generation.schema: (generation.index, self._layout(generation.schema))
                for generation, _, _ in snapshots
            }
            result = Facets(indexes, self._facet_size, self._app.iso_dates).run(facets)
            return result, _longest_lag(snapshots)

        queries = []
        for schema in dict.fromkeys(part.schema for part in parts):
            own = [part for part in parts if part.schema is schema]
            names = [part.path for part in own if part.path in schema.paths]
            queries.append((schema, _using(And(tuple(part.where for part in own)), names)))
        return self._read_groups(queries, read)

    def _read_groups(
        self, queries: Sequence[tuple[Schema, Query]], read: Callable[[list[IndexSnapshot]], T]
    ) -> T:
        """Run `read`, which needs of each model's index the fields that its query names."""

        def from_outdated(may_lag: bool) -> T | None:
            runtime, snapshots = self.runtime, []
            for schema, query in queries:
                old = _fallback.outdated_snapshot(runtime, self._layout(schema), query, may_lag)
                if old is None:
                    return None
                snapshots.append(old)
            return read(snapshots)

        schemas = [schema for schema, _ in queries]
        return self._read(schemas, self.options.is_strong, read, None, from_outdated)

    def wait(self, schemas: Iterable[Schema] | None = None) -> None:
        """Return once every committed change of these models is searchable, or raise a 503."""
        if not any(schema.is_indexed for schema in self._app.catalog.schemas.values()):
            return
        plan = self.runtime.plan
        chosen = plan.indexed if schemas is None else plan.dependents(s.name for s in schemas)
        self._read(chosen, True, _caught_up)

    def apply_backpressure(self, schema: Schema) -> None:
        """Rows are written faster than they are indexed, and reads would soon wait in vain."""
        if not (self.options.is_strong and self.options.indexes_in_background):
            return
        outbox, deadline = self._app.store.outbox, time.monotonic() + self.options.wait
        with contextlib.suppress(JHTTPServiceUnavailable, IndexUnavailable):
            # Not until it has caught up: the next array is parsed while the index commits.
            while outbox.backlog([schema.name])[0] > _LARGE_BACKLOG and time.monotonic() < deadline:
                for indexed in self.runtime.plan.dependents([schema.name]):
                    catch_up = self.runtime.indexer_thread.request_catch_up(indexed)
                    if catch_up.ended.wait(_BACKLOG_POLL) and catch_up.generation is None:
                        return  # the index is down, or being rebuilt
                time.sleep(_BACKLOG_POLL)

    def index_of(self, schema: Schema) -> tuple[Index, IndexLayout]:
        index = self._read(
            [schema], self.options.is_strong, lambda snapshots: snapshots[0].generation.index
        )
        return index, self._layout(schema)

    def _read(
        self,
        schemas: Sequence[Schema],
        is_strong: bool,
        read: Callable[[list[IndexSnapshot]], T],
        fallback: Callable[[], T | None] | None = None,
        stale_fallback: Callable[[bool], T | None] | None = None,
        can_merge: bool = False,
    ) -> T:
        """Run `read` on a snapshot of each model's index.

        If an index is not built, it tries `fallback` and `stale_fallback`, then waits for the
        rebuild, then lets `stale_fallback` lag. Either returns None when it cannot answer.
        """
        deadline = time.monotonic() + self.options.wait
        try:
            for _ in range(_ATTEMPTS + len(schemas)):
                runtime = self.runtime
                try:
                    until = deadline if is_strong else None
                    snapshots = [
                        take_snapshot(runtime, schema, until, can_merge) for schema in schemas
                    ]
                except IndexNotBuilt as missing:
                    if fallback and (answer := fallback()) is not None:
                        return answer
                    if stale_fallback and (answer := stale_fallback(False)) is not None:
                        return answer
                    if self._is_built_soon(runtime, missing.args[0], deadline):
                        continue
                    if stale_fallback and (answer := stale_fallback(True)) is not None:
                        return answer
                    break
                if self._missing_since:
                    for schema in schemas:
                        self._missing_since.pop(schema, None)
                try:
                    return read(snapshots)
                except IndexDamaged:
                    _mark_damaged(runtime, snapshots)
        except IndexUnavailable as error:
            self.runtime.report(error)
            raise errors.unavailable("Search is unavailable; try again.", _RETRY_AFTER) from error
        raise errors.unavailable("The search index is being rebuilt; try again.", _RETRY_AFTER)

    def _is_built_soon(self, runtime: IndexerRuntime, schema: Schema, deadline: float) -> bool:
        """Wait for a rebuild. Once it has outlasted `search.wait`, later readers do not wait."""
        since = self._missing_since.setdefault(schema, time.monotonic())
        return is_built_within(runtime, schema, min(deadline, since + self.options.wait))


def search_of(app: App) -> Search:
    """The app's search service, with the `IndexAdmin` methods that `App.search` leaves out."""
    return cast(Search, app.search)


def _using(where: Condition, names: Iterable[str]) -> Query:
    """A query that names these fields and those of a condition."""
    return Query(where, tuple(map(Sort, names)))


def _longest_lag(snapshots: list[IndexSnapshot]) -> float | None:
    return max((each.lag for each in snapshots if each.lag is not None), default=None)


def _caught_up(snapshots: list[IndexSnapshot]) -> list[Index]:
    if any(snapshot.lag is not None for snapshot in snapshots):
        raise errors.unavailable("The search index is behind; try again.", _RETRY_AFTER)
    return [snapshot.generation.index for snapshot in snapshots]


def _mark_damaged(runtime: IndexerRuntime, snapshots: list[IndexSnapshot]) -> None:
    """Mark the generations that fail a probe as damaged, or all of them if none does."""
    suspects = [snapshot.generation for snapshot in snapshots]
    if len(suspects) > 1:
        suspects = [found for found in suspects if is_damaged(runtime, found)] or suspects
    for generation in suspects:
        runtime.generations.mark_damaged(generation)
