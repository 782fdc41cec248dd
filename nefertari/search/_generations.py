"""Chooses the generation that serves each model, and deletes those that nothing needs."""

import time
from dataclasses import dataclass
from typing import NamedTuple

from nefertari.schema import Schema
from nefertari.search._contract import Index, IndexDamaged, IndexUnavailable
from nefertari.search._layout import READABLE_FORMATS
from nefertari.search._location import IndexLocation
from nefertari.search._plan import IndexPlan
from nefertari.search._process_registry import ProcessInfo, ProcessRegistry
from nefertari.search._subscriptions import Subscription, read_subscriptions, revoke, unsubscribe

#: Seconds for which reads rely on the subscriptions and the sync token as last read.
_RECHECK = 2.0
#: Seconds for which a generation that was built ahead of its code waits for that code.
_GRACE = 3600.0


@dataclass(frozen=True)
class Generation:
    """A model's open index, with its outbox subscription."""

    schema: Schema
    index: Index
    subscription: Subscription
    queue: str
    #: The outbox queues that hold its pending entries.
    queues: tuple[str, ...]

    @classmethod
    def of(cls, schema: Schema, index: Index, subscription: Subscription) -> "Generation":
        return cls(
            schema,
            index,
            subscription,
            subscription.queue,
            (*subscription.sources, subscription.queue),
        )


class _CachedGeneration(NamedTuple):
    generation: Generation
    until: float


class Generations:
    """Looks up and caches the current generation of each model."""

    def __init__(self, location: IndexLocation, plan: IndexPlan, registry: ProcessRegistry) -> None:
        self._location = location
        self._store = location.store
        self._backend = location.backend
        self._plan = plan
        self._registry = registry
        self._known: dict[Schema, _CachedGeneration] = {}
        self._damaged: set[str] = set()

    def last_known(self, schema: Schema) -> Generation | None:
        known = self._known.get(schema)
        return known.generation if known else None

    def current(self, schema: Schema, *, recheck: bool = False) -> Generation | None:
        """The newest trusted generation with this code's stamp, promoted or not."""
        known = self._known.get(schema)
        # If it has been pruned or damaged meanwhile, using it raises IndexDamaged.
        if known and not recheck and time.monotonic() < known.until:
            return known.generation
        stamp = self._plan.stamps[schema]
        subscriptions = [
            subscription
            for subscription in self._trusted_subscriptions(schema)
            if subscription.stamp == stamp
        ]
        found = self._open_newest(schema, subscriptions, self._promoted(schema))
        if found is None or _was_restored(found):
            self._known.pop(schema, None)
            return None
        self._known[schema] = _CachedGeneration(found, time.monotonic() + _RECHECK)
        return found

    def outdated(self, schema: Schema) -> Generation | None:
        """The newest complete generation that other code built from this database."""
        stamp = self._plan.stamps[schema]
        subscriptions = [
            subscription
            for subscription in self._trusted_subscriptions(schema)
            if subscription.stamp != stamp
            and subscription.stamp.format in READABLE_FORMATS
            and subscription.stamp.database == stamp.database
        ]
        found = self._open_newest(schema, subscriptions, self._promoted(schema))
        return None if found is None or _was_restored(found) else found

    def untrusted(self, schema: Schema) -> Generation | None:
        """Without a current generation: the one that it replaces, which may differ in any row."""
        subscriptions = [
            subscription
            for subscription in self._complete_subscriptions(schema)
            if subscription.stamp == self._plan.stamps[schema]
        ]
        return self._open_newest(schema, subscriptions, self._promoted(schema))

    def mark_damaged(self, generation: Generation) -> None:
        """Never use this generation again: it is damaged, or has been pruned."""
        self._damaged.add(generation.queue)
        self._known.pop(generation.schema, None)

    def _promoted(self, schema: Schema) -> Index | None:
        try:
            return self._backend.live(self._plan.layouts[schema])
        except IndexDamaged:
            return None

    def _trusted_subscriptions(self, schema: Schema) -> list[Subscription]:
        if not self._registry.is_in_sync():
            return []
        return [found for found in self._complete_subscriptions(schema) if found.is_trusted]

    def _complete_subscriptions(self, schema: Schema) -> list[Subscription]:
        return [
            subscription
            for subscription in read_subscriptions(self._store)
            if subscription.model == schema.name
            and subscription.is_complete
            and subscription.queue not in self._damaged
        ]

    def _open_newest(
        self, schema: Schema, subscriptions: list[Subscription], promoted: Index | None
    ) -> Generation | None:
        if not subscriptions:
            return None
        subscription = subscriptions[-1]
        if promoted is not None and promoted.name == subscription.generation:
            index: Index | None = promoted
        else:
            index = self._by_name(schema).get(subscription.generation)
        if index is None or index.stamp != subscription.stamp:
            return None
        return Generation.of(schema, index, subscription)

    def _by_name(self, schema: Schema) -> dict[str, Index]:
        indexes = self._backend.generations(self._plan.layouts[schema])
        return {index.name: index for index in indexes}

    def needs_clean_up(
        self, schema: Schema, subscriptions: list[Subscription], processes: list[ProcessInfo]
    ) -> bool:
        own = [subscription for subscription in subscriptions if subscription.model == schema.name]
        kept = self._still_needed(schema, own, processes)
        if len(kept) < len(own):
            return True
        promoted = self._promoted(schema)
        return bool(kept) and (promoted is None or promoted.name != kept[-1].generation)

    def clean_up(self, schema: Schema) -> None:
        """Promote the newest generation and delete unused ones. Needs the rebuild lock.

        If that lock is lost meanwhile, what its new holder builds is spared.
        """
        prune = self._backend.prepare_prune(self._plan.layouts[schema])
        own = [
            subscription
            for subscription in read_subscriptions(self._store)
            if subscription.model == schema.name
        ]
        indexes = self._by_name(schema)
        readable = [subscription for subscription in own if subscription.generation in indexes]
        kept = self._still_needed(schema, readable, self._registry.processes())
        promoted = self._promoted(schema)
        self._location.require_lock(f"rebuild-{schema.name}")
        for subscription in own:
            is_unfinished = not subscription.is_complete and subscription.revoked_at is None
            if is_unfinished and not revoke(self._store, subscription):
                raise IndexUnavailable(f"another process took over the rebuild of {schema.name}")
        names = [subscription.generation for subscription in kept]
        if kept and (promoted is None or promoted.name != names[-1]):
            self._backend.promote(indexes[names[-1]])
        elif not kept and promoted and all(found.generation != promoted.name for found in own):
            names.append(promoted.name)  # other tools read it until its successor is ready
        # A generation goes before its subscription, or a slow reader could find it out of date.
        with self._location.write_lock():
            prune(names)
        for subscription in own:
            if subscription not in kept:
                unsubscribe(self._store, subscription)
        self._known.pop(schema, None)

    def _still_needed(
        self, schema: Schema, subscriptions: list[Subscription], processes: list[ProcessInfo]
    ) -> list[Subscription]:
        complete = [subscription for subscription in subscriptions if subscription.is_complete]
        newest_of = {subscription.stamp: subscription for subscription in complete}
        own_stamp = self._plan.stamps[schema]

        def is_needed(subscription: Subscription) -> bool:
            if subscription.stamp.database != own_stamp.database:
                return False
            if _is_wanted(subscription, processes):
                return True
            if subscription is not complete[-1] or not self._plan.untracked.isdisjoint(
                subscription.sources
            ):
                return False
            # It answers word queries until ours is built, or its own code is about to start.
            return own_stamp not in newest_of or time.time() - subscription.created < _GRACE

        return [
            subscription
            for subscription in complete
            if newest_of[subscription.stamp] is subscription and is_needed(subscription)
        ]

    def drop_abandoned(
        self, subscriptions: list[Subscription], processes: list[ProcessInfo]
    ) -> None:
        """Unsubscribe the generations of models that no running code indexes any more."""
        for subscription in subscriptions:
            if subscription.model in self._registry.this_process.fingerprints or _is_wanted(
                subscription, processes
            ):
                continue
            if any(source in self._plan.schemas for source in subscription.sources):
                unsubscribe(self._store, subscription)


def _was_restored(generation: Generation) -> bool:
    return generation.subscription.instance not in ("", generation.index.instance)


def _is_wanted(subscription: Subscription, processes: list[ProcessInfo]) -> bool:
    return any(
        m.fingerprints.get(subscription.model) == subscription.stamp.fingerprint for m in processes
    )
