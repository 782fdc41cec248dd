"""Outbox subscriptions: the database's record of the generations that are kept up to date.

Whoever removes an outbox entry has first applied it to the generation of each subscription that it
concerns, or copied it to that subscription's queue. So a generation together with its pending
entries always equals the database: while it is built, and while other code than its own is running.
A generation without a subscription, or with a revoked one, is never trusted.
"""

import functools
import hashlib
import secrets
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import orjson

from nefertari.backend import Entry, Store
from nefertari.search._contract import Stamp

_PREFIX = "search:feed:"
#: A separate key, which is all that version 1.0 reads and writes to mark a subscription complete.
_COMPLETE = ":complete"
_CHECK_PREFIX = "search:full-check:"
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
    #: `Index.instance` when it was built.
    instance: str = ""
    #: When it stopped being trusted. If it is complete, it is kept until its successor is.
    revoked_at: float | None = None

    @property
    def is_trusted(self) -> bool:
        return self.is_complete and self.revoked_at is None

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
        subscription = Subscription(**{f: stored[f] for f in Subscription._fields if f in stored})
        is_complete = subscription.is_complete or name + _COMPLETE in notes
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
    """Record that the generation is built. False if it was revoked or dropped meanwhile."""
    if is_marked := _change(store, subscription, is_complete=True):
        store.notes.put(_PREFIX + subscription.queue + _COMPLETE, "")
    return is_marked


def revoke(store: Store, subscription: Subscription) -> bool:
    """Stop trusting the generation. False if it was completed, revoked or dropped meanwhile."""
    is_complete = subscription.is_complete
    if is_revoked := _change(store, subscription, is_complete=is_complete, revoked_at=time.time()):
        store.notes.remove(_PREFIX + subscription.queue + _COMPLETE)
    return is_revoked


def _change(store: Store, subscription: Subscription, **values: Any) -> bool:
    """Compare and swap, so that of completing and revoking only the first takes effect."""
    name = _PREFIX + subscription.queue
    if (text := store.notes.get(name)) is None:
        return False
    stored = orjson.loads(text)
    if stored.get("revoked_at") or (stored.get("is_complete") and not subscription.is_complete):
        return False
    return store.notes.replace(name, text, orjson.dumps({**stored, **values}).decode())


def unsubscribe(store: Store, subscription: Subscription) -> None:
    store.notes.remove(_PREFIX + subscription.queue)
    store.notes.remove(_PREFIX + subscription.queue + _COMPLETE)
    store.notes.remove(_CHECK_PREFIX + subscription.queue)
    empty_queue(store, subscription.queue)


def request_full_checks(store: Store) -> None:
    """Have every generation compared with the database from its first row, also one being built."""
    for subscription in read_subscriptions(store):
        if subscription.revoked_at is None:
            store.notes.put(_CHECK_PREFIX + subscription.queue, secrets.token_hex(8))


class FullCheck(NamedTuple):
    """A comparison of one whole generation that is not finished."""

    queue: str
    #: Random, so that progress on an earlier request cannot count for a later one.
    request: str
    #: The key text of the last row that was compared.
    after: str | None

    @property
    def text(self) -> str:
        return self.request if self.after is None else f"{self.request} {self.after}"


def read_full_checks(store: Store) -> dict[str, FullCheck]:
    """The unfinished full checks, by queue."""
    checks = {}
    for name, text in store.notes.list(_CHECK_PREFIX).items():
        queue, (request, has_begun, after) = name.removeprefix(_CHECK_PREFIX), text.partition(" ")
        if request:
            checks[queue] = FullCheck(queue, request, after if has_begun else None)
    return checks


def record_progress(store: Store, check: FullCheck, after: str | None) -> None:
    """Move a full check on, or with None finish it, unless it was requested again meanwhile."""
    text = "" if after is None else check._replace(after=after).text
    store.notes.replace(_CHECK_PREFIX + check.queue, check.text, text)


def empty_queue(store: Store, queue: str) -> None:
    while entries := store.outbox.read([queue], _BATCH):
        if not store.outbox.remove([entry.id for entry in entries]):
            return


def copy_for(subscription: Subscription, entry: Entry) -> tuple[str, str]:
    return subscription.queue, f"{entry.model} {entry.key}"


def changes(entries: Iterable[Entry]) -> dict[str, list[str]]:
    """The key texts that these entries name, by model and in order, whether copies or not."""
    keys: dict[str, dict[str, None]] = defaultdict(dict)
    for _, model, key in entries:
        if model.startswith(_QUEUE):
            model, _, key = key.partition(" ")
        keys[model][key] = None
    return {model: list(texts) for model, texts in keys.items()}
