"""The registry of processes that use a database's index, and the sync token."""

import logging
import os
import secrets
import socket
from typing import NamedTuple

import orjson
from pyramid.exceptions import ConfigurationError

from nefertari.search._contract import IndexUnavailable
from nefertari.search._location import IndexLocation, machine
from nefertari.search._plan import IndexPlan
from nefertari.search._subscriptions import read_subscriptions, unsubscribe

log = logging.getLogger("nefertari.search")

_PROCESS_PREFIX = "search:member:"
_SYNC_TOKEN_KEY = "search:seal"
#: Seconds for which a process counts as running after its last heartbeat.
LIFETIME = 30.0
_LOCK_WAIT = 5.0


class ProcessInfo(NamedTuple):
    """What a process publishes about itself. The field names are a stored format."""

    place: str
    route: str
    label: str
    machine: str
    host: str
    pid: int
    #: By indexed model.
    fingerprints: dict[str, str]
    untracked: list[str]


class ProcessRegistry:
    """Registers this process, and checks that the index belongs with the database.

    The sync token is a random string that both the database and the index hold, and that is
    replaced soon after every change. If they differ, one of them is a copy from the past (a
    restored backup, an index that was left behind), and no generation can be trusted.
    """

    def __init__(self, location: IndexLocation, plan: IndexPlan) -> None:
        self._location = location
        self._plan = plan
        self._store = location.store
        self._key = _PROCESS_PREFIX + secrets.token_hex(8)
        self._is_registered = False
        self.this_process = ProcessInfo(
            location.place,
            location.route,
            location.label,
            machine(),
            socket.gethostname(),
            os.getpid(),
            {schema.name: stamp.fingerprint for schema, stamp in plan.stamps.items()},
            sorted(plan.untracked),
        )

    def processes(self) -> list[ProcessInfo]:
        """The running processes, with this one."""
        others = []
        for name, text in self._store.notes.list(_PROCESS_PREFIX).items():
            stored = orjson.loads(text)
            process = ProcessInfo(**{field: stored[field] for field in ProcessInfo._fields})
            if name != self._key and self._is_running(process):
                others.append(process)
        return [self.this_process, *others]

    def _is_running(self, process: ProcessInfo) -> bool:
        if process.host != self.this_process.host:
            return True
        try:
            os.kill(process.pid, 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
        return process.machine == self.this_process.machine

    def is_in_sync(self) -> bool:
        """Whether both sides hold the same token. It only reads, and retries across a rotation."""
        return any(self._location.read_sync_token() in self._stored_tokens() for _ in range(3))

    def _stored_tokens(self) -> list[str]:
        return (self._store.notes.get(_SYNC_TOKEN_KEY) or "").split()

    def heartbeat(self, *, rotate_token: bool) -> None:
        """Renew this process's registration, and reset the index if the tokens differ.

        Raises ConfigurationError if a running process keeps the index somewhere else.
        """
        with self._store.mutex("search-members", _LOCK_WAIT) as held:
            if not held:
                raise IndexUnavailable("another process is slow to register")
            sync_token = self._location.read_sync_token()
            is_intact = sync_token in self._stored_tokens()
            self._check_same_location(is_intact)
            stored = {**self.this_process._asdict(), "format": 1}
            self._store.notes.put(self._key, orjson.dumps(stored).decode(), LIFETIME)
            if not is_intact:
                self._reset_index()
            if rotate_token or not is_intact or not self._is_registered:
                self._rotate_token(sync_token if is_intact else None)
            self._is_registered = True

    def _check_same_location(self, is_intact: bool) -> None:
        for process in self.processes():
            if process.place != self.this_process.place or (
                process.route != self.this_process.route and not is_intact
            ):
                raise ConfigurationError(
                    f"This database already feeds {process.label} (process {process.pid}), so it "
                    f"cannot feed {self.this_process.label}: stop that app first, or give every "
                    "process the same search.path, or for several hosts the same "
                    "elasticsearch.hosts"
                )

    def _reset_index(self) -> None:
        if subscriptions := read_subscriptions(self._store):
            log.warning(
                "The database has not been feeding %s: rebuilding it", self.this_process.label
            )
        # Deleting them tells every other process at its next read.
        for layout in self._plan.layouts.values():
            self._location.backend.prune(layout, [])
        for subscription in subscriptions:
            unsubscribe(self._store, subscription)

    def _rotate_token(self, old: str | None) -> None:
        """Replace the token in three steps, so that a crash after any leaves both sides in sync."""
        new = secrets.token_hex(12)
        if old is not None:
            self._store.notes.put(_SYNC_TOKEN_KEY, f"{old} {new}")
        self._location.write_sync_token(new)
        self._store.notes.put(_SYNC_TOKEN_KEY, new)

    def unregister(self) -> None:
        if self._is_registered:
            self._store.notes.remove(self._key)
