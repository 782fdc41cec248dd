"""Operations that commands and `ES` run on an index: reindex, rebuild, drop, and its status."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from pyramid.exceptions import ConfigurationError

from nefertari import errors
from nefertari._core.batching import batched
from nefertari.query import EVERYTHING, Condition, In, Query, all_of
from nefertari.schema import Key, Schema
from nefertari.search import _rows
from nefertari.search._backoff import describe
from nefertari.search._contract import Index, IndexDamaged, IndexUnavailable
from nefertari.search._counters import read_counters
from nefertari.search._dead_letters import ParkedRow, read_parked
from nefertari.search._layout import IndexLayout
from nefertari.search._location import IndexLocation, open_location
from nefertari.search._rebuild import Progress, no_progress
from nefertari.search._runtime import IndexerRuntime
from nefertari.search._settings import INDEX_NAME
from nefertari.search._snapshot import is_damaged

_LOCK_WAIT = 60.0
#: Chunks to a commit. The lock is released in between, so that strong reads go on.
_CHUNKS = 4
_WORST_FIRST = ("down", "rebuilding", "repairing")


@contextlib.contextmanager
def as_unavailable() -> Iterator[None]:
    try:
        yield
    except IndexUnavailable as error:
        raise errors.unavailable(f"The search index is unavailable: {describe(error)}") from error


class IndexAdmin(ABC):
    """Administrative operations. Each reads committed rows, and is searchable when it returns."""

    @property
    @abstractmethod
    def runtime(self) -> IndexerRuntime: ...

    @abstractmethod
    def index_of(self, schema: Schema) -> tuple[Index, IndexLayout]:
        """The generation that answers the model's queries."""

    @property
    def location(self) -> IndexLocation:
        return self.runtime.location

    def attach(self) -> None:
        """Register this process now. Raises ConfigurationError if another index is in use."""
        with as_unavailable():
            self.runtime.maintenance.heartbeat()

    def parked(self) -> list[ParkedRow]:
        """The rows that cannot be indexed, as of now."""
        runtime = self.runtime
        with as_unavailable():
            runtime.indexer.acknowledge()
            runtime.maintenance.release_parked()
        return read_parked(runtime.store)

    def exists(self, schema: Schema) -> bool:
        with as_unavailable():
            return self._generation(schema) is not None

    def _generation(self, schema: Schema) -> Index | None:
        generation = self.runtime.generations.current(schema, recheck=True)
        return generation.index if generation else None

    def rebuild(
        self, schema: Schema, force: bool = False, progress: Progress = no_progress
    ) -> None:
        """Build the model's index if it has none, or with `force` anyway."""
        runtime = self.runtime
        with as_unavailable():
            while not runtime.rebuilder.run(schema, force=force, timeout=1, progress=progress):
                pass

    def drop(self, schema: Schema) -> None:
        """Delete the model's index. The app's own is built again when it is next needed."""
        with as_unavailable():
            self.location.backend.prune(self.location.layout(schema), [])
            self.runtime.generations.current(schema, recheck=True)

    def reindex(self, schema: Schema, keys: Iterable[Key]) -> int:
        """Index these rows now, and delete the documents of those that are gone."""
        return self.reindex_texts(schema, map(schema.key_text, keys))

    def reindex_texts(self, schema: Schema, texts: Iterable[str]) -> int:
        indexer, count = self.runtime.indexer, 0
        with as_unavailable():
            for chunks in batched(batched(texts, indexer.chunk_size), _CHUNKS):
                self._write(schema, chunks)
                count += sum(map(len, chunks))
        return count

    def _write(self, schema: Schema, chunks: list[list[str]]) -> None:
        runtime = self.runtime
        index = self._writable(schema)
        try:
            with self.location.write_lock():
                runtime.indexer.write_keys(
                    self.location.layout(schema), index, chunks, self.location.version()
                )
        except IndexDamaged:
            # Unless a rebuild has just replaced it, the second try fails too.
            with self.location.write_lock():
                index = self._generation(schema) or index
                runtime.indexer.write_keys(
                    self.location.layout(schema), index, chunks, self.location.version()
                )
        runtime.maintenance.notify()

    def _writable(self, schema: Schema) -> Index:
        return self._generation(schema) or self.index_of(schema)[0]

    def index_missing(self, schema: Schema, keys: Iterable[Key] | None = None) -> int:
        """Index the rows, of these or of all, that have no document. Returns how many."""
        where = EVERYTHING if keys is None else In(schema.pk.name, tuple(keys))
        return self.index_matching(schema, Query(where), force=False)

    def index_matching(
        self, schema: Schema, query: Query, force: bool, progress: Progress = no_progress
    ) -> int:
        """Index the matching rows that have no document, or with `force` all of them."""
        layout = self.location.layout(schema)

        def texts() -> Iterator[str]:
            for keys in self._pages(schema, query):
                present: set[str] = set()
                if not force:
                    among = layout.lower(Query(In(schema.pk.name, tuple(keys))))
                    present.update(self._writable(schema).keys(among))
                yield from (text for text in map(schema.key_text, keys) if text not in present)
                progress(len(keys))

        return self.reindex_texts(schema, texts())

    def _pages(self, schema: Schema, query: Query) -> Iterator[list[Key]]:
        store, size = self.runtime.store, self.runtime.indexer.chunk_size
        if query.start or query.limit is not None:
            with store.committed() as reader:
                keys = reader.keys(schema, query)
            yield from batched(keys, size)
            return
        rest: Condition = query.where
        while True:
            with store.committed() as reader:
                keys = reader.keys(schema, Query(rest, limit=size))
            if not keys:
                return
            yield keys
            rest = all_of([query.where, _rows.after(schema, keys[-1])])


class SideIndex(IndexAdmin):
    """An index under another name than the app's. The outbox does not update it."""

    def __init__(self, own: IndexAdmin, settings: Mapping[str, Any]) -> None:
        self._own = own
        self._location = open_location(settings, own.runtime.store)

    @classmethod
    def unless_own(
        cls, own: IndexAdmin, settings: Mapping[str, Any], name: str | None
    ) -> IndexAdmin:
        if not name or name == INDEX_NAME(settings):
            return own
        return cls(own, {**settings, INDEX_NAME.name: name})

    @property
    def runtime(self) -> IndexerRuntime:
        return self._own.runtime

    @property
    def location(self) -> IndexLocation:
        return self._location

    def attach(self) -> None:
        """Nothing to do: a side index cannot conflict with the app's."""

    def _generation(self, schema: Schema) -> Index | None:
        try:
            index = self._location.backend.live(self.location.layout(schema))
        except IndexDamaged:
            return None
        return index if index and index.stamp == self.runtime.plan.stamps[schema] else None

    def index_of(self, schema: Schema) -> tuple[Index, IndexLayout]:
        self.rebuild(schema)
        with as_unavailable():
            if (index := self._generation(schema)) is None:
                raise IndexUnavailable(f"{self._location.label} was deleted")
        return index, self.location.layout(schema)

    def rebuild(
        self, schema: Schema, force: bool = False, progress: Progress = no_progress
    ) -> None:
        self._make(
            schema, force, lambda index: self.runtime.rebuilder.fill(schema, index, progress)
        )

    def begin(self, schema: Schema) -> None:
        """Make an empty index if there is none. Unlike the app's, it may hold only some rows."""
        self._make(schema, False, lambda index: None)

    def _make(self, schema: Schema, force: bool, fill: Callable[[Index], object]) -> None:
        layout, backend = self.location.layout(schema), self._location.backend
        with as_unavailable(), self._location.lock(f"rebuild-{schema.name}", _LOCK_WAIT) as held:
            if not held:
                raise ConfigurationError(f"Another process is rebuilding {schema.name}: try later")
            if force or self._generation(schema) is None:
                index = backend.create(layout, self.runtime.plan.stamps[schema])
                fill(index)
                self._location.require_lock(f"rebuild-{schema.name}")
                backend.promote(index)
                backend.prune(layout, [index.name])


class IndexStatus(NamedTuple):
    """The state of an app's indexes, as `/_health` reports it."""

    #: `ok`, `lagging`, `repairing`, `rebuilding` or `down`.
    state: str
    #: The state of each indexed model.
    models: dict[str, str]
    #: Outbox entries, and the age of the oldest in seconds.
    pending: int
    lag: float
    parked: list[ParkedRow]
    error: str | None
    #: See `Counters`.
    rebuilds: int
    repairs: int
    #: With `_semantic_fields`: the rows that await their vectors, and why, if that is a failure.
    embeddings_pending: int | None = None
    embedding_error: str | None = None


def index_status(runtime: IndexerRuntime) -> IndexStatus:
    """Probe each index and the outbox. Raises a 503 if the database is down."""
    plan, error = runtime.plan, runtime.maintenance.location_conflict
    models = {schema.name: "down" for schema in plan.indexed}
    embedding: tuple[int | None, str | None] = (None, None)
    try:
        for schema in () if error else plan.indexed:
            models[schema.name] = "ok" if _answers(runtime, schema) else "rebuilding"
        for schema in () if error else runtime.repairer.unverified():
            if models[schema.name] == "ok":
                models[schema.name] = "repairing"
        if runtime.embedder and not error:
            embedding = runtime.embedder.status()
    except IndexUnavailable as failure:
        error = describe(failure)
    known = filter(None, map(runtime.generations.last_known, plan.indexed))
    pending, lag = runtime.store.outbox.backlog(plan.tracked | {found.queue for found in known})
    state = next((worst for worst in _WORST_FIRST if worst in models.values()), "ok")
    if state == "ok" and lag > max(runtime.options.wait, 2 * runtime.options.delay + 2):
        state = "lagging"
    parked, counters = read_parked(runtime.store), read_counters(runtime.store)
    return IndexStatus(state, models, pending, lag, parked, error, *counters, *embedding)


def _answers(runtime: IndexerRuntime, schema: Schema) -> bool:
    generation = runtime.generations.current(schema, recheck=True)
    if generation is not None and not is_damaged(runtime, generation):
        return True
    if generation is not None:
        runtime.generations.mark_damaged(generation)
    runtime.maintenance.request_rebuild(schema)
    return False
