"""An app's search: `registry.nefertari.search`."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

from nefertari import errors
from nefertari.backend._search import Found
from nefertari.query import Condition, Query, all_of
from nefertari.schema import Key, Schema
from nefertari.search import _fallback, _lifecycle
from nefertari.search._contract import Backend, Index, IndexDamaged, IndexUnavailable
from nefertari.search._layout import Layout
from nefertari.search._location import Site, open_site
from nefertari.search._lookup import Lookup
from nefertari.search._maintenance import Maintenance, SideIndex
from nefertari.search._options import Options
from nefertari.search._pending import MustWait
from nefertari.search._plan import Plan
from nefertari.search._reading import Missing, View, is_built_within, is_damaged, lag_of, view
from nefertari.search._runtime import Runtime

if TYPE_CHECKING:
    from nefertari.backend._app import App

T = TypeVar("T")

_RETRY_AFTER = 2
#: How often one read may find its generation gone: replaced, then damaged, then rebuilt.
_ATTEMPTS = 4


class Search(Maintenance):
    """Conditions name indexed paths, and are not lowered yet. Index failures are 503s."""

    def __init__(self, app: "App") -> None:
        self._app = app
        self.options = Options.of(app.settings)
        if app.is_command:
            self.options = self.options._replace(indexes_unasked=False)
        self._site: Site | None = None
        self._runtime: Runtime | None = None
        self._pid = os.getpid()
        self._lock = threading.RLock()
        self._missing_since: dict[Schema, float] = {}
        _lifecycle.services.add(self)

    def start(self) -> None:
        """Start indexing. A command starts when it first uses the index."""
        if not self._app.is_command:
            self._launch(prepare=True)

    def work(self) -> None:
        """Start indexing in the background, whatever `search.indexer` says."""
        self.close()
        self.options = self.options._replace(indexes_unasked=True)
        self._launch(prepare=True)

    def use_chunks_of(self, rows: int) -> None:
        self.pause()
        self.options = self.options._replace(chunk_size=rows)

    def resume(self) -> None:
        """Start the threads again, if a fork has stopped them."""
        self._launch(prepare=False)

    @property
    def runtime(self) -> Runtime:
        runtime = self._runtime
        is_good = runtime is not None and runtime.plan.revision == self._app.catalog.revision
        if runtime is not None and is_good and self._pid == os.getpid():
            return runtime
        return self._launch(prepare=False)

    def _launch(self, prepare: bool) -> Runtime:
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
            self._site = self._site or open_site(self._app.settings, store)
            plan = Plan(self._app.catalog, self._site.database)
            runtime = Runtime(self._site, plan, self.options)
            if prepare:
                runtime.prepare()
            runtime.start()
            self._runtime = runtime
            store.after_commit = self._after_commit
            return runtime

    def _after_commit(self) -> None:
        if self.options.indexes_unasked:
            self.runtime.applier.notify()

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
            site, self._site = self._site, None
            if site is not None:
                site.store.after_commit = None
                site.backend.close()

    @property
    def backend(self) -> Backend:
        return self.runtime.site.backend

    def named(self, index_name: str | None) -> Maintenance:
        """This index, or another one beside it that nothing keeps up to date."""
        return SideIndex.unless_own(self, self._app.settings, index_name)

    def find(self, schema: Schema, query: Query, *, after: Condition | None = None) -> Found:
        """One page. `after` narrows the page but not the total."""
        page = query if after is None else replace(query, where=all_of([query.where, after]))
        lookup = Lookup.of(Layout.of(schema), query, after)

        def read(views: list[View]) -> Found:
            generation, lag, pending = views[0]
            return Found(*lookup.run(generation.index, pending), lag)

        def from_database() -> Found | None:
            if not _fallback.database_can_answer(schema, page):
                return None
            store = self._app.store
            with store.committed() as reader:
                total, keys = reader.count(schema, query.where), reader.keys(schema, page)
            return Found(total, _fallback.stored_documents(store, schema, keys), None)

        def from_outdated() -> Found | None:
            runtime = self.runtime
            old = runtime.generations.outdated(schema)
            if old is None or not _fallback.outdated_can_answer(Layout.of(schema), old.feed, page):
                return None
            lag = lag_of(runtime, old)
            total, stale, scores = lookup.run(old.index)
            texts = [document["_pk"] for document in stale]
            keys = [schema.pk.convert(text) for text in texts]
            fresh = _fallback.stored_documents(runtime.store, schema, keys)
            if scores is not None:
                score_of = dict(zip(texts, scores, strict=True))
                scores = [score_of[document["_pk"]] for document in fresh]
            return Found(total - len(stale) + len(fresh), fresh, scores, lag)

        ways = ([schema], self.options.is_strong, read, from_database, from_outdated)
        try:
            return self._read(*ways, merges=True)
        except MustWait:
            return self._read(*ways)

    def keys(self, schema: Schema, query: Query) -> list[Key]:
        """The keys for a bulk write, which never come from a lagging index."""

        def read(views: list[View]) -> list[Key]:
            texts = _caught_up(views)[0].keys(Layout.of(schema).lower(query))
            return [schema.pk.convert(text) for text in texts]

        def from_database() -> list[Key] | None:
            if not _fallback.database_can_answer(schema, query):
                return None
            with self._app.store.committed() as reader:
                return reader.keys(schema, query)

        return self._read([schema], True, read, from_database)

    def aggregate(
        self,
        targets: Sequence[tuple[Schema, Condition]],
        aggregations: Any,
        allowed_values: dict[tuple[str, str], set[Any]] | None = None,
    ) -> tuple[dict[str, Any], float | None]:
        from nefertari.search._aggregations import run_aggregations

        def read(views: list[View]) -> tuple[dict[str, Any], float | None]:
            lowered = [
                (seen.generation.index, Layout.of(schema), Layout.of(schema).lower_condition(where))
                for seen, (schema, where) in zip(views, targets, strict=True)
            ]
            result = run_aggregations(aggregations, lowered, self._app.iso_dates, allowed_values)
            return result, max((seen.lag for seen in views if seen.lag is not None), default=None)

        return self._read([schema for schema, _ in targets], self.options.is_strong, read)

    def wait(self, schemas: Iterable[Schema] | None = None) -> None:
        """Return once every committed change of these models is searchable, or raise a 503."""
        if not any(schema.is_indexed for schema in self._app.catalog.schemas.values()):
            return
        plan = self.runtime.plan
        chosen = plan.indexed if schemas is None else plan.dependents(s.name for s in schemas)
        self._read(chosen, True, _caught_up)

    def index_of(self, schema: Schema) -> tuple[Index, Layout]:
        index = self._read(
            [schema], self.options.is_strong, lambda views: views[0].generation.index
        )
        return index, Layout.of(schema)

    def _read(
        self,
        schemas: Sequence[Schema],
        is_strong: bool,
        read: Callable[[list[View]], T],
        at_once: Callable[[], T | None] | None = None,
        at_last: Callable[[], T | None] | None = None,
        merges: bool = False,
    ) -> T:
        """Without a generation it tries `at_once`, then waits for the rebuild, then `at_last`."""
        deadline = time.monotonic() + self.options.wait
        try:
            for _ in range(_ATTEMPTS + len(schemas)):
                runtime = self.runtime
                try:
                    until = deadline if is_strong else None
                    views = [view(runtime, schema, until, merges) for schema in schemas]
                except Missing as missing:
                    if at_once and (answer := at_once()) is not None:
                        return answer
                    if self._is_built_soon(runtime, missing.args[0], deadline):
                        continue
                    if at_last and (answer := at_last()) is not None:
                        return answer
                    break
                if self._missing_since:
                    for schema in schemas:
                        self._missing_since.pop(schema, None)
                try:
                    return read(views)
                except IndexDamaged:
                    _condemn_damaged(runtime, views)
        except IndexUnavailable as error:
            self.runtime.report(error)
            raise errors.unavailable("Search is unavailable; try again.", _RETRY_AFTER) from error
        raise errors.unavailable("The search index is being rebuilt; try again.", _RETRY_AFTER)

    def _is_built_soon(self, runtime: Runtime, schema: Schema, deadline: float) -> bool:
        """A rebuild that outlasts one wait is a long one, and later readers do not wait for it."""
        since = self._missing_since.setdefault(schema, time.monotonic())
        return is_built_within(runtime, schema, min(deadline, since + self.options.wait))


def search_of(app: "App") -> Search:
    """The app's search service, with the maintenance methods that `App.search` leaves out."""
    return cast(Search, app.search)


def _caught_up(views: list[View]) -> list[Index]:
    if any(seen.lag is not None for seen in views):
        raise errors.unavailable("The search index is behind; try again.", _RETRY_AFTER)
    return [seen.generation.index for seen in views]


def _condemn_damaged(runtime: Runtime, views: list[View]) -> None:
    """Of several generations, those that still answer are spared, unless they all do."""
    suspects = [seen.generation for seen in views]
    if len(suspects) > 1:
        suspects = [found for found in suspects if is_damaged(runtime, found)] or suspects
    for generation in suspects:
        runtime.generations.condemn(generation)
