"""Embeds the rows that the index has marked, and deletes the vectors that no row needs.

It keeps no state that a kill could lose: a vector is stored before its document is rewritten, and
the document keeps its mark until then.
"""

import logging
import time
from collections.abc import Callable, Iterator
from functools import partial

from nefertari._core.backoff import backoff_delay
from nefertari._core.batching import batched
from nefertari.query import EVERYTHING, Condition, In, Not, Query, Sort, all_of
from nefertari.schema import Key, Schema
from nefertari.search import _rows, _subscriptions
from nefertari.search._backoff import FailureTracker, describe
from nefertari.search._contract import (
    AggregationSpec,
    CannotSearchByMeaning,
    IndexDamaged,
    IndexUnavailable,
)
from nefertari.search._generations import Generation, Generations
from nefertari.search._indexer import BATCH, Indexer, Stopped
from nefertari.search._layout_values import TEXT_ID, UNEMBEDDED
from nefertari.search._location import IndexLocation
from nefertari.search._plan import IndexPlan
from nefertari.search._rebuild import Progress
from nefertari.search._semantic._columns import read_vectors, save_vectors

log = logging.getLogger("nefertari.search")

_MARKED = In(UNEMBEDDED, (1,))
#: Texts to one call of the model. A process that is stopping waits for the call.
_TEXTS = 16
#: Rows are embedded for this many seconds, or up to this number, and then indexed together.
_STEP_SECONDS, _STEP_ROWS = 2.0, 1000
_POLL_INTERVAL = 2.0
#: Seconds before a text that the model refused is tried again: the first time, and at most.
_FIRST_RETRY, _LAST_RETRY = 1.0, 600.0
#: Seconds for which a failed query counts as an outage, unless another succeeds.
_QUERY_ERROR_LIFETIME = 60.0
_CLEAN_UP_INTERVAL = 3600.0
#: Seconds between one process's looks at whether a clean-up is due.
_CLEAN_UP_POLL = 300.0
_CLEAN_UP_PAGE = 5000
_CLEAN_UP_KEY = "search:embedding:cleaned"
_ERROR_KEY = "search:embedding:error"
_DIMENSIONS_PREFIX = "search:embedding:dimensions:"


class Embedder:
    """One process's share of the embedding. Processes take turns, under a lock."""

    def __init__(
        self, location: IndexLocation, plan: IndexPlan, generations: Generations, indexer: Indexer
    ) -> None:
        self._location = location
        self._store = location.store
        self._vectors = location.store.embeddings()
        self._plan = plan
        self._generations = generations
        self._indexer = indexer
        self._columns = {s: each.semantic for s, each in plan.layouts.items() if each.semantic}
        self.model = next(iter(self._columns.values())).model
        # Code with another model has its own rows to embed, as during a release.
        self._lock_name = f"embed-{self.model.identity}"
        self._failures = FailureTracker()
        #: By text id: how often the model has refused it, and when to try again.
        self._refused: dict[int, tuple[int, float]] = {}
        self._dimensions: int | None = None
        #: If this process's latest query was not searched by meaning: why, and when.
        self._query_error: tuple[str, float] | None = None

    def run(self) -> None:
        """The background thread. Models take turns, so that one's backlog delays no other."""
        due, rounds = self._indexer.has_unembedded, dict[Schema, Iterator[bool]]()
        next_clean_up = time.monotonic() + _CLEAN_UP_POLL
        while True:
            due.clear()
            if self._indexer.stopping.is_set():
                return
            for schema in self._columns:
                steps = rounds.pop(schema, None) or self._steps(schema)
                if self._attempt(f"embed {schema.name}", partial(next, steps, None)):
                    rounds[schema] = steps
            if time.monotonic() >= next_clean_up:
                next_clean_up = time.monotonic() + _CLEAN_UP_POLL
                self._attempt("delete unused vectors", self._clean_up_in_turn)
            if not rounds:
                due.wait(_POLL_INTERVAL)

    def _attempt(self, task: str, work: Callable[[], object]) -> bool:
        """Returns whether the work ran and gave a result."""
        if not self._failures.is_due(task):
            return False
        try:
            result = work()
        except (IndexDamaged, Stopped):  # it is being replaced, or the process is closing
            return False
        except Exception as error:
            self._failures.failed(task, error)
            return False
        self._failures.succeeded(task)
        return result is not None

    def _steps(self, schema: Schema) -> Iterator[bool]:
        """Go through the marked rows once, unless another process does. Yields after each step."""
        later: Condition = EVERYTHING
        is_sound = True
        while generation := self._generations.current(schema):
            if not (keys := self._marked(generation, later, _STEP_ROWS)):
                return
            with self._location.lock(self._lock_name, 0) as held:
                if not held:
                    return
                tried, ready = self._step(generation, keys)
            is_sound &= len(ready) == tried
            is_last = tried == len(keys) < _STEP_ROWS
            if is_last and is_sound and self._store.notes.get(_ERROR_KEY) is not None:
                self._store.notes.remove(_ERROR_KEY)
            yield True
            if is_last:
                return
            later = _rows.after(schema, keys[tried - 1])

    def finish(self, schema: Schema, progress: Progress) -> None:
        """Embed the rows that are marked now, in turns with any other process that does.

        Raises IndexUnavailable.
        """

        def current() -> Generation:
            if (generation := self._generations.current(schema, recheck=True)) is None:
                raise IndexUnavailable(f"the index of {schema.name} is being rebuilt")
            return generation

        for keys in batched(self._marked(current(), EVERYTHING, None), _STEP_ROWS):
            while keys:
                with self._location.lock(self._lock_name, _STEP_SECONDS) as held:
                    generation = current()
                    left = self._marked(generation, In(schema.pk.name, tuple(keys)), _STEP_ROWS)
                    tried = self._step(generation, left)[0] if held else 0
                progress(len(keys) - len(left) + tried)
                keys = left[tried:]
        if self._refused:
            reason = self._store.notes.get(_ERROR_KEY) or "The model refuses their text"
            raise CannotSearchByMeaning(f"Some rows of {schema.name} have no vector. {reason}")

    def _marked(self, generation: Generation, among: Condition, limit: int | None) -> list[Key]:
        if problem := generation.index.vector_problem:
            raise CannotSearchByMeaning(problem)
        layout = self._plan.layouts[generation.schema]
        where = all_of([_MARKED, layout.lower_condition(among)])
        texts = generation.index.keys(Query(where, (Sort(layout.key_column),), 0, limit))
        return _rows.keys_of(generation.schema, texts)

    def _step(self, generation: Generation, keys: list[Key]) -> tuple[int, list[str]]:
        """Embed and index the first of these rows. Returns how many it tried, and those it did."""
        schema, deadline = generation.schema, time.monotonic() + _STEP_SECONDS
        tried, ready = 0, list[str]()
        for some in batched(keys, _TEXTS):
            if self._indexer.stopping.is_set():
                raise Stopped
            ready += map(schema.key_text, self._embed_rows(schema, some))
            tried += len(some)
            if time.monotonic() >= deadline:
                break
        # In small commits, since a strong read may be waiting for the lock.
        for chunk in batched(ready, self._indexer.chunk_size):
            try:
                with self._location.write_lock():
                    layout, version = self._plan.layouts[schema], self._location.version()
                    self._indexer.write_keys(layout, generation.index, [chunk], version)
            except IndexDamaged:
                self._generations.mark_damaged(generation)
                raise
        return tried, ready

    def _embed_rows(self, schema: Schema, keys: list[Key]) -> list[Key]:
        """Store the vectors of these rows as they are now. Returns the keys that lack none."""
        columns = self._columns[schema]
        with self._store.committed() as reader:
            records = reader.fetch_columns(schema, keys)
        texts, id_by_key = {}, {}
        for record in records:
            if text := columns.text(record):
                text_id = id_by_key[record[schema.pk.name]] = columns.id_of(text)
                texts[text_id] = text
        stored, now = read_vectors(self._vectors, texts), time.monotonic()
        missing = {
            text_id: text
            for text_id, text in texts.items()
            if text_id not in stored and self._refused.get(text_id, (0, now))[1] <= now
        }
        try:
            new = self._embed_texts(missing) if missing else {}
        except CannotSearchByMeaning as error:
            self._publish(str(error))
            raise
        save_vectors(self._vectors, new)
        lacking = texts.keys() - stored.keys() - new.keys()
        return [key for key in keys if id_by_key.get(key) not in lacking]

    def _embed_texts(self, texts: dict[int, str]) -> dict[int, bytes]:
        """The vectors, by id. A text that the model refuses holds up no other."""
        try:
            return dict(zip(texts, self.embed(list(texts.values())), strict=True))
        except CannotSearchByMeaning:
            self.embed(["a test"])  # fails only if the fault is not a text's
        vectors = {}
        for text_id, text in texts.items():
            try:
                [vectors[text_id]] = self.embed([text])
            except CannotSearchByMeaning as error:
                attempts = self._refused.get(text_id, (0, 0))[0]
                pause = backoff_delay(attempts, _FIRST_RETRY, _LAST_RETRY)
                self._refused[text_id] = attempts + 1, time.monotonic() + pause
                self._publish(str(error))
                if not attempts:
                    log.warning("A row cannot be embedded, and will be tried again. %s", error)
            else:
                self._refused.pop(text_id, None)
        return vectors

    def embed(self, texts: list[str], is_query: bool = False) -> list[bytes]:
        """`EmbeddingModel.embed`, which also fails if the vectors differ in size from the rest."""
        vectors = self.model.embed(texts, is_query)
        if size := max(map(len, vectors)) // 4:
            notes, name = self._store.notes, _DIMENSIONS_PREFIX + self.model.identity
            if self._dimensions is None:
                if not is_query:  # a read writes nothing
                    notes.add(name, str(size))
                self._dimensions = int(known) if (known := notes.get(name)) else None
            if self._dimensions not in (None, size):
                raise CannotSearchByMeaning(
                    f"The embedding model {self.model.name} gives {size} dimensions, and gave "
                    f"{self._dimensions} before: if it is another model, change its `version`"
                )
        return vectors

    def _publish(self, error: str) -> None:
        """Tell the other processes, whose `/_health` may be the one that is asked."""
        self._store.notes.put(_ERROR_KEY, error, 2 * _LAST_RETRY)

    def pending(self, schema: Schema) -> int:
        """The rows that cannot be found by their present meaning, counting every unindexed one."""
        if schema not in self._columns:
            return 0
        generation = self._generations.current(schema)
        if generation is None:
            with self._store.committed() as reader:
                return reader.count(schema, EVERYTHING)
        # The outbox first, since rows move from there to the index.
        entries = self._store.outbox.read(generation.queues, BATCH)
        beyond = 0 if len(entries) < BATCH else self._store.outbox.backlog(generation.queues)[0]
        changed = _rows.keys_of(schema, _subscriptions.changes(entries).get(schema.name, ()))
        others = self._plan.layouts[schema].lower_condition(Not(In(schema.pk.name, tuple(changed))))
        marked = generation.index.search(Query(all_of([_MARKED, others]), limit=0)).total
        return marked + len(changed) + max(beyond - BATCH, 0)

    def status(self) -> tuple[int, str | None]:
        """The pending rows of all models, and what keeps search by meaning from working."""
        pending = sum(map(self.pending, self._columns))
        current = filter(None, map(self._generations.current, self._columns))
        problems = [generation.index.vector_problem for generation in current]
        problems += [self._store.notes.get(_ERROR_KEY) if pending else None, self._recent_error()]
        return pending, next(filter(None, problems), None)

    def report_query(self, error: IndexUnavailable | None) -> None:
        """Note how a query's search by meaning went. An outage is logged once."""
        if error is not None and self._recent_error() is None:
            log.warning("Hybrid searches are answered by keyword. %s", describe(error))
        self._query_error = None if error is None else (describe(error), time.monotonic())

    def _recent_error(self) -> str | None:
        error = self._query_error
        return error[0] if error and time.monotonic() < error[1] + _QUERY_ERROR_LIFETIME else None

    def _clean_up_in_turn(self) -> None:
        if self._store.notes.add(_CLEAN_UP_KEY, "", _CLEAN_UP_INTERVAL):
            self.clean_up()

    def clean_up(self) -> None:
        """Delete the vectors that no row has, unless other code's index may still need them."""
        stamps = set(self._plan.stamps.values())
        for subscription in _subscriptions.read_subscriptions(self._store):
            if subscription.model in self._plan.schemas and subscription.stamp not in stamps:
                return
        after = -1
        while ids := self._vectors.ids(after, _CLEAN_UP_PAGE):
            if self._indexer.stopping.is_set():
                raise Stopped
            # Within a step, a vector may be stored ahead of its document.
            with self._location.lock(self._lock_name, 2 * _STEP_SECONDS) as held:
                if not held or (unused := self._unused(ids)) is None:
                    return
                if unused:
                    self._vectors.remove(unused)
            after = ids[-1]
        for name in self._store.notes.list(_DIMENSIONS_PREFIX):
            if name != _DIMENSIONS_PREFIX + self.model.identity:
                self._store.notes.remove(name)
        for generation in filter(None, map(self._generations.current, self._columns)):
            with self._location.write_lock():
                generation.index.compact_vectors()

    def _unused(self, ids: list[int]) -> set[int] | None:
        unused = set(ids)
        for schema in self._columns:
            if (generation := self._generations.current(schema)) is None:
                return None
            among = In(TEXT_ID, tuple(ids))
            [groups] = generation.index.aggregate(among, [AggregationSpec(by=TEXT_ID)])
            unused.difference_update(group.key for group in groups if group.rows)
        return unused
