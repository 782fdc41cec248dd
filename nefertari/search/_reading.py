"""Gets a reader a generation that has every write acknowledged before the read began."""

import time
from typing import NamedTuple

from nefertari.query import Query
from nefertari.schema import Schema
from nefertari.search._contract import IndexDamaged, IndexUnavailable
from nefertari.search._generations import Generation
from nefertari.search._pending import Pending
from nefertari.search._runtime import Runtime

_FIRST_PAUSE = 0.02
_LONGEST_PAUSE = 0.5


class Missing(Exception):
    """The model has no generation for this code yet. One is being built."""


class View(NamedTuple):
    generation: Generation
    #: The age in seconds of the oldest change that it lacks, if the wait ran out.
    lag: float | None = None
    #: The rows whose changes it may lack, for a reader who merges them in.
    pending: Pending | None = None


def view(runtime: Runtime, schema: Schema, deadline: float | None, merges: bool = False) -> View:
    """Waits for pending entries until `deadline`, or not at all without one.

    A reader who `merges` gets the pending rows instead, or else MustWait.
    """
    if runtime.keeper.refusal:
        raise IndexUnavailable(runtime.keeper.refusal)
    if deadline is None:
        return View(_current(runtime, schema))
    # The generation is looked up after its queues, in case it was replaced in between.
    known = runtime.generations.last_known(schema) or _current(runtime, schema)
    pending = runtime.pending_rows.of(known) if merges else None
    is_enough = merges or runtime.store.outbox.newest(known.queues) is None
    generation = _current(runtime, schema)
    if is_enough and generation.queue == known.queue:
        return View(generation, None, pending)
    return _after_waiting(runtime, schema, deadline)


def _after_waiting(runtime: Runtime, schema: Schema, deadline: float) -> View:
    pause = _FIRST_PAUSE
    while True:
        round_ = runtime.applier.ask(schema)
        has_ended = round_.ended.wait(deadline - time.monotonic())
        generation = _current(runtime, schema)
        if has_ended and round_.generation and round_.generation.queue == generation.queue:
            return View(generation)
        # An index that is down fails the probe at once. One that only throttles is waited for.
        if round_.error is not None and is_damaged(runtime, generation):
            runtime.generations.condemn(generation)
            continue
        if time.monotonic() + pause >= deadline or runtime.indexer.stopping.is_set():
            return View(generation, lag_of(runtime, generation))
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def lag_of(runtime: Runtime, generation: Generation) -> float | None:
    pending, age = runtime.store.outbox.backlog(generation.queues)
    return age if pending else None


def _current(runtime: Runtime, schema: Schema) -> Generation:
    generation = runtime.generations.current(schema)
    if generation is None:
        runtime.keeper.want_rebuild(schema)
        raise Missing(schema)
    return generation


def is_damaged(runtime: Runtime, generation: Generation) -> bool:
    layout = runtime.plan.layouts[generation.schema]
    try:
        generation.index.search(layout.lower(Query(limit=1)))
    except IndexDamaged:
        return True
    return False


def is_built_within(runtime: Runtime, schema: Schema, deadline: float) -> bool:
    pause = _FIRST_PAUSE
    while runtime.generations.current(schema) is None:
        runtime.keeper.want_rebuild(schema)
        if runtime.keeper.refusal or time.monotonic() >= deadline:
            return False
        time.sleep(pause)
        pause = min(1.3 * pause, _LONGEST_PAUSE / 2)
    return True
