"""Locks between threads, and between processes on any host."""

import contextlib
import logging
import os
import secrets
import socket
import threading
import time
import weakref
from collections.abc import Hashable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from pymongo.collection import Collection
from pymongo.errors import DuplicateKeyError, PyMongoError

from nefertari._core.backoff import backoff_delay
from nefertari_mongodb._connection import STATE, ConnectionFactory
from nefertari_mongodb._errors import translates_errors

log = logging.getLogger("nefertari.mongodb")

_LIFETIME = 5.0
_RENEWAL_INTERVAL = 1.0


class LocalLocks:
    """A lock for each name, so that this process's threads queue instead of polling the server."""

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self._pid = os.getpid()
        self._locks: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()
        self._guard = threading.Lock()

    def acquire(self, name: Hashable, timeout: float) -> Any:
        """The lock, for the caller to keep and release, or None."""
        if self._pid != os.getpid():
            self._reset()
        with self._guard:
            lock = self._locks.setdefault(name, threading.Lock())
        return lock if lock.acquire(timeout=min(max(timeout, 0), threading.TIMEOUT_MAX)) else None


@cache
def _machine() -> str:
    """The same for two processes only when a process id means the same to both."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return secrets.token_hex(8)


def _is_dead(pid: int) -> bool:
    try:
        os.kill(pid, 0)
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError as error:
        return isinstance(error, ProcessLookupError)


class _Held(NamedTuple):
    lease_id: str
    lock: Any
    thread: int


class Leases:
    """Named leases in the database. A thread renews those that this process holds."""

    def __init__(self, connections: ConnectionFactory) -> None:
        self._connect = connections
        self._local = LocalLocks()
        self._held: dict[str, _Held] = {}
        self._renewer: threading.Thread | None = None
        self._guard = threading.Lock()
        self._pid = os.getpid()

    @property
    def _state(self) -> Collection[Any]:
        return self._connect().unjournaled[STATE]

    @contextlib.contextmanager
    def hold(self, name: str, timeout: float) -> Iterator[bool]:
        token = self.acquire(name, timeout)
        try:
            yield token is not None
        finally:
            if token is not None:
                self.release(token)

    @translates_errors
    def acquire(self, name: str, timeout: float) -> str | None:
        """A token for `release`, or None when the time ran out."""
        if self._pid != os.getpid():  # a forked child holds nothing of its parent's
            self._pid, self._held, self._guard = os.getpid(), {}, threading.Lock()
            self._renewer = None
        deadline = time.monotonic() + timeout
        if (lock := self._local.acquire(name, timeout)) is None:
            return None
        token = secrets.token_hex(12)
        try:
            while not self._take(name, token):
                if time.monotonic() >= deadline:
                    lock.release()
                    return None
                time.sleep(backoff_delay(0, first=0.02, longest=0.02, jitter=0.9))
        except BaseException:
            lock.release()
            raise
        with self._guard:
            self._held[token] = _Held(f"lease:{name}", lock, threading.get_ident())
            if self._renewer is None:
                self._renewer = threading.Thread(target=self._renew, name="leases", daemon=True)
                self._renewer.start()
        return token

    def _take(self, name: str, token: str) -> bool:
        connection = self._connect()
        holder = {"token": token, "machine": _machine(), "pid": os.getpid()}
        try:
            self._state.update_one(
                {
                    "_id": f"lease:{name}",
                    "$or": [{"expires": {"$lt": connection.date()}}, {"token": token}],
                },
                {"$set": {**holder, "expires": connection.date(_LIFETIME)}},
                upsert=True,
            )
        except DuplicateKeyError:
            return self.holder(name) is None and self._take(name, token)
        return True

    def holder(self, name: str) -> str | None:
        """The token of the lease's living holder. A dead holder's lease is ended."""
        lease = self._state.find_one({"_id": f"lease:{name}"})
        if lease is None:
            return None
        has_died = lease["machine"] == _machine() and _is_dead(lease["pid"])
        if has_died or lease["expires"] < self._connect().date():
            self._state.delete_one({key: lease[key] for key in ("_id", "token", "expires")})
            return self.holder(name)
        return str(lease["token"])

    def holds(self, name: str) -> bool:
        """Whether this thread took the lease, and nobody else has had it since."""
        own = (f"lease:{name}", threading.get_ident())
        with self._guard:
            tokens = [t for t, lease in self._held.items() if (lease.lease_id, lease.thread) == own]
        return any(map(self.confirm, tokens))

    @translates_errors
    def confirm(self, token: str) -> bool:
        """Renew a lease now. Returns False if it was lost."""
        connection = self._connect()
        # With the app's write concern: a primary that was replaced unawares would say yes.
        renewal = connection.database[STATE].update_one(
            {"_id": self._held[token].lease_id, "token": token},
            {"$set": {"expires": connection.date(_LIFETIME)}},
        )
        return bool(renewal.matched_count)

    def release(self, token: str) -> bool:
        """Whether the lease was held to the end."""
        with self._guard:
            lease_id, lock, _ = self._held.pop(token)
        try:
            return bool(self._state.delete_one({"_id": lease_id, "token": token}).deleted_count)
        except PyMongoError:  # it runs out by itself
            return False
        finally:
            lock.release()

    def _renew(self) -> None:
        while True:
            time.sleep(_RENEWAL_INTERVAL)
            with self._guard:
                held = {token: lease.lease_id for token, lease in self._held.items()}
                if not held:
                    self._renewer = None
                    return
            try:
                self._state.update_many(
                    {"_id": {"$in": list(held.values())}, "token": {"$in": list(held)}},
                    {"$set": {"expires": self._connect().date(_LIFETIME)}},
                )
            except PyMongoError as error:
                log.warning("Could not renew a lock in MongoDB: %s", type(error).__name__)
