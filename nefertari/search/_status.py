"""How an app's index is doing."""

from typing import NamedTuple

from nefertari.schema import Schema
from nefertari.search._backoff import describe
from nefertari.search._contract import IndexUnavailable
from nefertari.search._dead_letters import Parked, read_parked
from nefertari.search._reading import is_damaged
from nefertari.search._runtime import Runtime


class Status(NamedTuple):
    #: `ok`, `lagging`, `rebuilding` or `down`.
    state: str
    #: The state of each indexed model.
    models: dict[str, str]
    #: Outbox entries, and the age of the oldest in seconds.
    pending: int
    lag: float
    parked: list[Parked]
    error: str | None


def examine(runtime: Runtime) -> Status:
    """Asks the index and the database. Raises the 503 of a database that is down."""
    plan, error = runtime.plan, runtime.keeper.refusal
    models = {schema.name: "down" for schema in plan.indexed}
    try:
        for schema in () if error else plan.indexed:
            models[schema.name] = "ok" if _answers(runtime, schema) else "rebuilding"
    except IndexUnavailable as failure:
        error = describe(failure)
    known = filter(None, map(runtime.generations.last_known, plan.indexed))
    pending, lag = runtime.store.outbox.backlog(plan.tracked | {found.queue for found in known})
    state = next((worst for worst in ("down", "rebuilding") if worst in models.values()), "ok")
    if state == "ok" and lag > max(runtime.options.wait, 2 * runtime.options.delay + 2):
        state = "lagging"
    return Status(state, models, pending, lag, read_parked(runtime.store), error)


def _answers(runtime: Runtime, schema: Schema) -> bool:
    generation = runtime.generations.current(schema, recheck=True)
    if generation is not None and not is_damaged(runtime, generation):
        return True
    if generation is not None:
        runtime.generations.condemn(generation)
    runtime.keeper.want_rebuild(schema)
    return False
