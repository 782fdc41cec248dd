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
from nefertari.search._subscriptions import read_subscriptions, request_full_checks, revoke

log = logging.getLogger("nefertari.search")

_PROCESS_PREFIX = "search:member:"
_SYNC_TOKEN_KEY = "search:seal"
#: Present from the start of an app's first process until its last one has stopped cleanly.
_RUNNING_KEY = "search:running"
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
    restored backup, an index that was left behind), and no generation can be trusted. Every
    write of it is conditional, so one that comes late, or from a process that has lost the lock,
    changes nothing.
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
        for _ in range(3):
            # Without one, the index that will hold it may be starting, and would answer 503.
            if not (stored := self._store.notes.get(_SYNC_TOKEN_KEY)):
                return False
            if self._location.read_sync_token() in stored.split():
                return True
        return False

    def heartbeat(self, *, rotate_token: bool) -> None:
        """Renew this process's registration, and revoke every generation if the tokens differ.

        Raises ConfigurationError if a running process keeps the index somewhere else.
        """
        with self._store.mutex("search-members", _LOCK_WAIT) as held:
            if not held:
                raise IndexUnavailable("another process is slow to register")
            stored = self._store.notes.get(_SYNC_TOKEN_KEY)
            sync_token = self._location.read_sync_token()
            is_intact = sync_token in (stored or "").split()
            self._check_same_location(is_intact)
            self._register()
            if stored is None or not is_intact:
                self._start_over(stored, sync_token)
            elif rotate_token or not self._is_registered or " " in stored:
                self._rotate_token(stored)
            self._is_registered = True

    def _register(self) -> None:
        notes = self._store.notes
        was_running = notes.get(_RUNNING_KEY) is not None
        if was_running and not self._is_registered and len(self.processes()) == 1:
            # A crash, or a backup of a running app: the token may miss the last seconds' changes.
            request_full_checks(self._store)
        stored = {**self.this_process._asdict(), "format": 1}
        notes.put(self._key, orjson.dumps(stored).decode(), LIFETIME)
        if not was_running:
            notes.put(_RUNNING_KEY, "")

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

    def _start_over(self, stored: str | None, found: str | None) -> None:
        """Revoke every generation, and give both sides a new token."""
        subscriptions = read_subscriptions(self._store)
        new = secrets.token_hex(12)
        # The write confirms the difference: a node that was cut off may answer with an old token.
        if self._store.notes.get(_SYNC_TOKEN_KEY) != stored:
            raise _overtaken()
        self._write_index_token(new, found)
        if any(subscription.revoked_at is None for subscription in subscriptions):
            log.warning(
                "The database has not been feeding %s: rebuilding it", self.this_process.label
            )
        for subscription in subscriptions:
            if not revoke(self._store, subscription):  # its build may just have ended
                revoke(self._store, subscription._replace(is_complete=True))
        self._location.advance_version()
        self._write_database_token(new, stored)

    def _rotate_token(self, stored: str) -> None:
        """Replace the token in three steps, so that a crash after any leaves both sides in sync."""
        if " " in stored:  # an interrupted rotation, whose write to the index may yet arrive
            stored = self._finish_rotation(stored)
        both = f"{stored} {secrets.token_hex(12)}"
        self._write_database_token(both, stored)
        self._finish_rotation(both)

    def _finish_rotation(self, both: str) -> str:
        old, new = both.split()
        self._write_index_token(new, old, new)
        self._write_database_token(new, both)
        return new

    def _write_index_token(self, new: str, *replacing: str | None) -> None:
        if not self._location.write_sync_token(new, replacing):
            raise _overtaken()

    def _write_database_token(self, new: str, old: str | None) -> None:
        notes, name = self._store.notes, _SYNC_TOKEN_KEY
        if not (notes.add(name, new) if old is None else notes.replace(name, old, new)):
            raise _overtaken()

    def unregister(self) -> None:
        if self._is_registered:
            self._store.notes.remove(self._key)
            if len(self.processes()) == 1:
                self._store.notes.remove(_RUNNING_KEY)


def _overtaken() -> IndexUnavailable:
    return IndexUnavailable("the sync token changed while this process was replacing it")
