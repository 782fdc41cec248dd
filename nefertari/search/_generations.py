"""Which generation of a model's index serves this code, and which ones can go."""

import time
from dataclasses import dataclass
from typing import NamedTuple

from nefertari.schema import Schema
from nefertari.search._contract import Index, IndexDamaged
from nefertari.search._location import Site
from nefertari.search._plan import Plan
from nefertari.search._process_registry import Member, Membership
from nefertari.search._subscriptions import Feed, read_feeds, unsubscribe

#: Seconds for which reads rely on the feeds and the seal as they were.
_RECHECK = 2.0
#: Seconds for which a generation that was built ahead of its code waits for that code.
_GRACE = 3600.0


@dataclass(frozen=True)
class Generation:
    schema: Schema
    index: Index
    feed: Feed
    queue: str
    #: The outbox queues that hold its pending entries.
    queues: tuple[str, ...]

    @classmethod
    def of(cls, schema: Schema, index: Index, feed: Feed) -> "Generation":
        return cls(schema, index, feed, feed.queue, (*feed.sources, feed.queue))


class _Known(NamedTuple):
    generation: Generation
    until: float


class Generations:
    def __init__(self, site: Site, plan: Plan, membership: Membership) -> None:
        self._site = site
        self._store = site.store
        self._backend = site.backend
        self._plan = plan
        self._membership = membership
        self._known: dict[Schema, _Known] = {}
        self._damaged: set[str] = set()

    def last_known(self, schema: Schema) -> Generation | None:
        known = self._known.get(schema)
        return known.generation if known else None

    def current(self, schema: Schema, *, recheck: bool = False) -> Generation | None:
        """The newest complete generation with this code's stamp, promoted or not."""
        known = self._known.get(schema)
        # If it has been pruned or damaged meanwhile, using it raises IndexDamaged.
        if known and not recheck and time.monotonic() < known.until:
            return known.generation
        stamp = self._plan.stamps[schema]
        feeds = [feed for feed in self._complete_feeds(schema) if feed.stamp == stamp]
        found = self._open_newest(schema, feeds, self._promoted(schema))
        if found is None:
            self._known.pop(schema, None)
            return None
        self._known[schema] = _Known(found, time.monotonic() + _RECHECK)
        return found

    def outdated(self, schema: Schema) -> Generation | None:
        """The newest complete generation that other code built from this database."""
        stamp = self._plan.stamps[schema]
        feeds = [
            feed
            for feed in self._complete_feeds(schema)
            if feed.stamp != stamp and feed.stamp._replace(fingerprint=stamp.fingerprint) == stamp
        ]
        return self._open_newest(schema, feeds, self._promoted(schema))

    def condemn(self, generation: Generation) -> None:
        """Never use this generation again: it is damaged, or has been pruned."""
        self._damaged.add(generation.queue)
        self._known.pop(generation.schema, None)

    def _promoted(self, schema: Schema) -> Index | None:
        try:
            return self._backend.live(self._plan.layouts[schema])
        except IndexDamaged:
            return None

    def _complete_feeds(self, schema: Schema) -> list[Feed]:
        if not self._membership.is_sealed():
            return []
        return [
            feed
            for feed in read_feeds(self._store)
            if feed.model == schema.name and feed.is_complete and feed.queue not in self._damaged
        ]

    def _open_newest(
        self, schema: Schema, feeds: list[Feed], promoted: Index | None
    ) -> Generation | None:
        if not feeds:
            return None
        feed = feeds[-1]
        if promoted is not None and promoted.name == feed.generation:
            index: Index | None = promoted
        else:
            index = self._by_name(schema).get(feed.generation)
        if index is None or index.stamp != feed.stamp:
            return None
        return Generation.of(schema, index, feed)

    def _by_name(self, schema: Schema) -> dict[str, Index]:
        indexes = self._backend.generations(self._plan.layouts[schema])
        return {index.name: index for index in indexes}

    def is_untidy(self, schema: Schema, feeds: list[Feed], members: list[Member]) -> bool:
        own = [feed for feed in feeds if feed.model == schema.name]
        kept = self._worth_keeping(schema, own, members)
        if len(kept) < len(own):
            return True
        promoted = self._promoted(schema)
        return bool(kept) and (promoted is None or promoted.name != kept[-1].generation)

    def tidy(self, schema: Schema) -> None:
        """Promote the newest generation, and delete the needless ones. Hold the rebuild lock."""
        own = [feed for feed in read_feeds(self._store) if feed.model == schema.name]
        indexes = self._by_name(schema)
        readable = [feed for feed in own if feed.generation in indexes]
        kept = self._worth_keeping(schema, readable, self._membership.members())
        promoted = self._promoted(schema)
        if kept and (promoted is None or promoted.name != kept[-1].generation):
            self._backend.promote(indexes[kept[-1].generation])
        # A generation goes before its feed, or a slow reader could find it out of date.
        with self._site.write_lock():
            self._backend.prune(self._plan.layouts[schema], [feed.generation for feed in kept])
        for feed in own:
            if feed not in kept:
                unsubscribe(self._store, feed)
        self._known.pop(schema, None)

    def _worth_keeping(
        self, schema: Schema, feeds: list[Feed], members: list[Member]
    ) -> list[Feed]:
        complete = [feed for feed in feeds if feed.is_complete]
        newest_of = {feed.stamp: feed for feed in complete}
        own_stamp = self._plan.stamps[schema]

        def is_needed(feed: Feed) -> bool:
            if feed.stamp.database != own_stamp.database:
                return False
            if _is_wanted(feed, members):
                return True
            if feed is not complete[-1] or not self._plan.untracked.isdisjoint(feed.sources):
                return False
            # It answers word queries until ours is built, or its own code is about to start.
            return own_stamp not in newest_of or time.time() - feed.created < _GRACE

        return [feed for feed in complete if newest_of[feed.stamp] is feed and is_needed(feed)]

    def drop_abandoned(self, feeds: list[Feed], members: list[Member]) -> None:
        """Stop feeding the indexes of models that no running code indexes any more."""
        for feed in feeds:
            if feed.model in self._membership.me.fingerprints or _is_wanted(feed, members):
                continue
            if any(source in self._plan.schemas for source in feed.sources):
                unsubscribe(self._store, feed)


def _is_wanted(feed: Feed, members: list[Member]) -> bool:
    return any(m.fingerprints.get(feed.model) == feed.stamp.fingerprint for m in members)
