"""The processes that use one database's index, and the seal that ties the two together."""

import logging
import os
import secrets
import socket
from typing import NamedTuple

import orjson
from pyramid.exceptions import ConfigurationError

from nefertari.search._contract import IndexUnavailable
from nefertari.search._location import Site, machine
from nefertari.search._plan import Plan
from nefertari.search._subscriptions import read_feeds, unsubscribe

log = logging.getLogger("nefertari.search")

_MEMBER = "search:member:"
_SEAL = "search:seal"
#: Seconds for which a process counts as running after it last said so.
LIFETIME = 30.0
_LOCK_WAIT = 5.0


class Member(NamedTuple):
    place: str
    route: str
    label: str
    machine: str
    host: str
    pid: int
    #: By indexed model.
    fingerprints: dict[str, str]
    untracked: list[str]


class Membership:
    """One process's part in it.

    The seal is a random text that both the database and the index hold, and that is replaced soon
    after every change. If they differ, one of them is a copy from the past (a restored backup, an
    index that was left behind), and no generation can be trusted.
    """

    def __init__(self, site: Site, plan: Plan) -> None:
        self._site = site
        self._plan = plan
        self._store = site.store
        self._note = _MEMBER + secrets.token_hex(8)
        self._has_joined = False
        self.me = Member(
            site.place,
            site.route,
            site.label,
            machine(),
            socket.gethostname(),
            os.getpid(),
            {schema.name: stamp.fingerprint for schema, stamp in plan.stamps.items()},
            sorted(plan.untracked),
        )

    def members(self) -> list[Member]:
        """The running processes, with this one."""
        others = []
        for name, text in self._store.notes.list(_MEMBER).items():
            stored = orjson.loads(text)
            member = Member(**{field: stored[field] for field in Member._fields})
            if name != self._note and self._is_running(member):
                others.append(member)
        return [self.me, *others]

    def _is_running(self, member: Member) -> bool:
        if member.host != self.me.host:
            return True
        try:
            os.kill(member.pid, 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
        return member.machine == self.me.machine

    def is_sealed(self) -> bool:
        """Only reads, so a request may ask. A second try outruns a replacement under way."""
        return any(self._site.read_seal() in self._seals() for _ in range(3))

    def _seals(self) -> list[str]:
        return (self._store.notes.get(_SEAL) or "").split()

    def attend(self, *, reseal: bool) -> None:
        """Say that this process runs, and start afresh if the seal is broken.

        Raises ConfigurationError if a running process keeps the index somewhere else.
        """
        with self._store.mutex("search-members", _LOCK_WAIT) as held:
            if not held:
                raise IndexUnavailable("another process is slow to register")
            seal = self._site.read_seal()
            is_intact = seal in self._seals()
            self._refuse_rivals(is_intact)
            stored = {**self.me._asdict(), "format": 1}
            self._store.notes.put(self._note, orjson.dumps(stored).decode(), LIFETIME)
            if not is_intact:
                self._start_afresh()
            if reseal or not is_intact or not self._has_joined:
                self._replace_seal(seal if is_intact else None)
            self._has_joined = True

    def _refuse_rivals(self, is_intact: bool) -> None:
        for member in self.members():
            if member.place != self.me.place or (member.route != self.me.route and not is_intact):
                raise ConfigurationError(
                    f"This database already feeds {member.label} (process {member.pid}), so it "
                    f"cannot feed {self.me.label}: stop that app first, or give every process the "
                    "same search.path, or for several hosts the same elasticsearch.hosts"
                )

    def _start_afresh(self) -> None:
        if feeds := read_feeds(self._store):
            log.warning("The database has not been feeding %s: rebuilding it", self.me.label)
        # Deleting them tells every other process at its next read.
        for layout in self._plan.layouts.values():
            self._site.backend.prune(layout, [])
        for feed in feeds:
            unsubscribe(self._store, feed)

    def _replace_seal(self, old: str | None) -> None:
        """In three steps, after each of which a crash leaves the two sides in agreement."""
        new = secrets.token_hex(12)
        if old is not None:
            self._store.notes.put(_SEAL, f"{old} {new}")
        self._site.write_seal(new)
        self._store.notes.put(_SEAL, new)

    def leave(self) -> None:
        if self._has_joined:
            self._store.notes.remove(self._note)
