"""Work on an index that someone asks for: reindexing, rebuilding and dropping."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari import errors
from nefertari._core.batching import batched
from nefertari.query import EVERYTHING, Condition, In, Query, all_of
from nefertari.schema import Key, Schema
from nefertari.search import _rows
from nefertari.search._backends import INDEX_NAME
from nefertari.search._backoff import describe
from nefertari.search._contract import Index, IndexDamaged, IndexUnavailable
from nefertari.search._dead_letters import Parked, read_parked
from nefertari.search._layout import Layout
from nefertari.search._location import Site, open_site
from nefertari.search._rebuild import Progress, no_progress
from nefertari.search._runtime import Runtime

_LOCK_WAIT = 60.0
#: Chunks to a commit. The lock is let go in between, so that strong reads go on.
_CHUNKS = 4


@contextlib.contextmanager
def as_unavailable() -> Iterator[None]:
    try:
        yield
    except IndexUnavailable as error:
        raise errors.unavailable(f"The search index is unavailable: {describe(error)}") from error


class Maintenance(ABC):
    """Everything here reads committed rows, and is searchable when it returns."""

    @property
    @abstractmethod
    def runtime(self) -> Runtime: ...

    @abstractmethod
    def index_of(self, schema: Schema) -> tuple[Index, Layout]:
        """The generation that answers the model's queries."""

    @property
    def site(self) -> Site:
        return self.runtime.site

    def attach(self) -> None:
        """Register with the database now. Raises ConfigurationError if it feeds another index."""
        with as_unavailable():
            self.runtime.keeper.attend()

    def parked(self) -> list[Parked]:
        """The rows that cannot be indexed, as of now."""
        runtime = self.runtime
        with as_unavailable():
            runtime.indexer.settle()
            runtime.keeper.release_parked()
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
            self.site.backend.prune(Layout.of(schema), [])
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
            with self.site.write_lock():
                runtime.indexer.write_keys(Layout.of(schema), index, chunks, self.site.version())
        except IndexDamaged:
            # Unless a rebuild has just replaced it, the second try fails too.
            with self.site.write_lock():
                index = self._generation(schema) or index
                runtime.indexer.write_keys(Layout.of(schema), index, chunks, self.site.version())
        runtime.keeper.notify()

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
        layout = Layout.of(schema)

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


class SideIndex(Maintenance):
    """An index with another name than the app's. It is a snapshot: the outbox does not feed it."""

    def __init__(self, own: Maintenance, settings: Mapping[str, Any]) -> None:
        self._own = own
        self._site = open_site(settings, own.runtime.store)

    @classmethod
    def unless_own(
        cls, own: Maintenance, settings: Mapping[str, Any], name: str | None
    ) -> Maintenance:
        if not name or name == INDEX_NAME(settings):
            return own
        return cls(own, {**settings, INDEX_NAME.name: name})

    @property
    def runtime(self) -> Runtime:
        return self._own.runtime

    @property
    def site(self) -> Site:
        return self._site

    def attach(self) -> None:
        """Nothing to do: a snapshot is no rival of the app's index."""

    def _generation(self, schema: Schema) -> Index | None:
        try:
            index = self._site.backend.live(Layout.of(schema))
        except IndexDamaged:
            return None
        return index if index and index.stamp == self.runtime.plan.stamps[schema] else None

    def index_of(self, schema: Schema) -> tuple[Index, Layout]:
        self.rebuild(schema)
        with as_unavailable():
            if (index := self._generation(schema)) is None:
                raise IndexUnavailable(f"{self._site.label} was deleted")
        return index, Layout.of(schema)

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
        layout, backend = Layout.of(schema), self._site.backend
        with as_unavailable(), self._site.lock(f"rebuild-{schema.name}", _LOCK_WAIT) as held:
            if not held:
                raise ConfigurationError(f"Another process is rebuilding {schema.name}: try later")
            if force or self._generation(schema) is None:
                index = backend.create(layout, self.runtime.plan.stamps[schema])
                fill(index)
                backend.promote(index)
                backend.prune(layout, [index.name])
