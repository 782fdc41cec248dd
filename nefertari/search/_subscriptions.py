"""Outbox subscriptions: the database's record of the generations that are kept up to date.

Whoever removes an outbox entry has first applied it to the generation of each subscription that it
concerns, or copied it to that subscription's queue. So a generation together with its pending
entries always equals the database: while it is built, and while other code than its own is running.
A generation without a subscription is never trusted.
"""

import functools
import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from nefertari.backend import Entry, Store
from nefertari.search._contract import Stamp

_PREFIX = "search:feed:"
# A separate key, so that marking a subscription complete cannot bring back one that was dropped.
_COMPLETE = ":complete"
_QUEUE = "feed:"
_FORMAT = 1
_BATCH = 5000


class Subscription(NamedTuple):
    """One generation's subscription to the outbox. The field names are a stored format."""

    model: str
    #: `Index.name`.
    generation: str
    stamp: Stamp
    #: The models whose changes it needs.
    sources: tuple[str, ...]
    #: Greater than that of the model's earlier subscriptions.
    serial: int
    created: float
    #: What each of the model's own columns means, for code with another layout.
    columns: dict[str, str]
    #: Built while older code was running that does not record the changes of all `sources`.
    is_provisional: bool
    is_complete: bool = False

    @property
    def queue(self) -> str:
        return _queue_name(self.model, self.generation)


@functools.lru_cache(maxsize=1024)
def _queue_name(model: str, generation: str) -> str:
    return _QUEUE + hashlib.sha256(f"{model} {generation}".encode()).hexdigest()[:24]


def read_subscriptions(store: Store) -> list[Subscription]:
    """Every subscription, oldest first."""
    notes = store.notes.list(_PREFIX)
    subscriptions = []
    for name, text in notes.items():
        if name.endswith(_COMPLETE):
            continue
        stored = orjson.loads(text)
        subscription = Subscription(**{field: stored[field] for field in Subscription._fields})
        is_complete = name + _COMPLETE in notes
        subscriptions.append(
            subscription._replace(
                stamp=Stamp(*subscription.stamp),
                sources=tuple(subscription.sources),
                is_complete=is_complete,
            )
        )
    return sorted(
        subscriptions, key=lambda subscription: (subscription.serial, subscription.generation)
    )


def subscribe(store: Store, subscription: Subscription) -> None:
    stored = {**subscription._asdict(), "stamp": list(subscription.stamp), "format": _FORMAT}
    store.notes.put(_PREFIX + subscription.queue, orjson.dumps(stored).decode())


def mark_complete(store: Store, subscription: Subscription) -> bool:
    """Record that the generation is built. False if the subscription was dropped meanwhile."""
    store.notes.put(_PREFIX + subscription.queue + _COMPLETE, "")
    return store.notes.get(_PREFIX + subscription.queue) is not None


def unsubscribe(store: Store, subscription: Subscription) -> None:
    store.notes.remove(_PREFIX + subscription.queue)
    store.notes.remove(_PREFIX + subscription.queue + _COMPLETE)
    empty_queue(store, subscription.queue)


def empty_queue(store: Store, queue: str) -> None:
    while entries := store.outbox.read([queue], _BATCH):
        if not store.outbox.remove([entry.id for entry in entries]):
            return


def copy_for(subscription: Subscription, entry: Entry) -> tuple[str, str]:
    return subscription.queue, f"{entry.model} {entry.key}"


def changes(entries: Iterable[Entry]) -> dict[str, set[str]]:
    """The key texts that these entries name, by model, whether they are copies or not."""
    keys: dict[str, set[str]] = {}
    for _, model, key in entries:
        if model.startswith(_QUEUE):
            model, _, key = key.partition(" ")
        keys.setdefault(model, set()).add(key)
    return keys
