"""Read-your-writes: picks a generation that has every write committed before the read began."""

import time
from typing import NamedTuple

from nefertari._core.backoff import backoff_delay
from nefertari.query import Query
from nefertari.schema import Schema
from nefertari.search._contract import IndexDamaged, IndexUnavailable
from nefertari.search._generations import Generation
from nefertari.search._pending import PendingChanges
from nefertari.search._runtime import IndexerRuntime

_FIRST_PAUSE = 0.02
_LONGEST_PAUSE = 0.5
_LONGEST_BUILD_POLL = 0.1


class IndexNotBuilt(Exception):
    """The model has no generation that fits this code yet. A rebuild has been requested."""


class IndexSnapshot(NamedTuple):
    """The generation that serves one read, and what it may lack."""

    generation: Generation
    #: The age in seconds of the oldest change that it lacks, if the wait ran out.
    lag: float | None = None
    #: The rows whose changes it may lack, for a reader that merges them in.
    pending: PendingChanges | None = None


def take_snapshot(
    runtime: IndexerRuntime, schema: Schema, deadline: float | None, can_merge: bool = False
) -> IndexSnapshot:
    """The model's generation, after waiting until `deadline` for it to catch up.

    Without a deadline it does not wait. With `can_merge` it returns the pending rows instead of
    waiting, or raises CannotMerge.
    """
    if runtime.maintenance.location_conflict:
        raise IndexUnavailable(runtime.maintenance.location_conflict)
    if deadline is None:
        return IndexSnapshot(_current(runtime, schema))
    # The generation is looked up after its queues, in case it was replaced in between.
    known = runtime.generations.last_known(schema) or _current(runtime, schema)
    pending = runtime.pending_cache.of(known) if can_merge else None
    is_enough = can_merge or runtime.store.outbox.newest(known.queues) is None
    generation = _current(runtime, schema)
    if is_enough and generation.queue == known.queue:
        return IndexSnapshot(generation, None, pending)
    return _after_waiting(runtime, schema, deadline)


def _after_waiting(runtime: IndexerRuntime, schema: Schema, deadline: float) -> IndexSnapshot:
    retries = 0
    while True:
        catch_up = runtime.indexer_thread.request_catch_up(schema)
        has_ended = catch_up.ended.wait(deadline - time.monotonic())
        generation = _current(runtime, schema)
        if has_ended and catch_up.generation and catch_up.generation.queue == generation.queue:
            return IndexSnapshot(generation)
        # An index that is down fails the probe at once. One that only throttles is waited for.
        if catch_up.error is not None and is_damaged(runtime, generation):
            runtime.generations.mark_damaged(generation)
            continue
        pause = backoff_delay(retries, _FIRST_PAUSE, _LONGEST_PAUSE)
        if time.monotonic() + pause >= deadline or runtime.indexer.stopping.is_set():
            return IndexSnapshot(generation, lag_of(runtime, generation))
        time.sleep(pause)
        retries += 1


def lag_of(runtime: IndexerRuntime, generation: Generation) -> float | None:
    pending, age = runtime.store.outbox.backlog(generation.queues)
    return age if pending else None


def _current(runtime: IndexerRuntime, schema: Schema) -> Generation:
    generation = runtime.generations.current(schema)
    if generation is None:
        runtime.maintenance.request_rebuild(schema)
        raise IndexNotBuilt(schema)
    return generation


def is_damaged(runtime: IndexerRuntime, generation: Generation) -> bool:
    layout = runtime.plan.layouts[generation.schema]
    try:
        generation.index.search(layout.lower(Query(limit=1)))
    except IndexDamaged:
        return True
    return False


def is_built_within(runtime: IndexerRuntime, schema: Schema, deadline: float) -> bool:
    retries = 0
    while runtime.generations.current(schema) is None:
        runtime.maintenance.request_rebuild(schema)
        if runtime.maintenance.location_conflict or time.monotonic() >= deadline:
            return False
        time.sleep(backoff_delay(retries, _FIRST_PAUSE, _LONGEST_BUILD_POLL))
        retries += 1
    return True
