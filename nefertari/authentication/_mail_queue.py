"""The queue of mail to send, in the key-value store, and the thread that works it off.

An entry says what to send to whom. Its token and its text are made only as it is sent.
"""

import json
import logging
import os
import secrets
import threading
import time
import weakref
from collections.abc import Callable
from typing import NamedTuple

from nefertari._core.backoff import backoff_delay
from nefertari.backend._app import App, current_transaction_manager, use_app

log = logging.getLogger("nefertari.mail")

_PREFIX = "mail:1:"
_MUTEX = "mail"
#: Seconds for the response to get away, or the work on a known address would slow it.
_HEAD_START = 0.1
_FIRST_DELAY = 1.0
_LONGEST_DELAY = 300.0
_GIVE_UP_AFTER = 24 * 60 * 60
#: Seconds between looks for mail that a process left when it stopped.
_POLL_INTERVAL = 30.0
_MUTEX_WAIT = 0.5
_STOP_WAIT = 10.0


class Undeliverable(Exception):
    """Trying this mail again would not help."""


class QueuedMail(NamedTuple):
    """An entry of the queue. The field names are a stored format."""

    purpose: str
    address: str
    #: Of the link, below `nefertari.public_url`.
    path: str
    #: This and `due` are in Unix time.
    queued: float
    due: float
    attempts: int = 0


class MailQueue:
    """Calls `deliver` for each committed entry, in one process at a time, until it returns.

    Unless the queue `polls`, its thread runs only while there are entries.
    """

    def __init__(self, app: App, deliver: Callable[[QueuedMail], None], polls: bool) -> None:
        self._app, self._deliver, self._polls = app, deliver, polls
        self._is_closed = False
        self._reset()
        _queues.add(self)

    def _reset(self) -> None:
        self._pid = os.getpid()
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._thread: threading.Thread | None = None
        self._is_paused = False

    def add(self, purpose: str, address: str, path: str) -> None:
        """Queue a mail in the current transaction."""
        now = time.time()
        mail = QueuedMail(purpose, address, path, queued=now, due=now + _HEAD_START)
        name = f"{_PREFIX}{time.time_ns()}-{secrets.token_hex(8)}"
        self._app.store.transaction_notes.put(name, json.dumps(mail._asdict()))
        current_transaction_manager().get().addAfterCommitHook(self._after_commit)

    def _after_commit(self, succeeded: bool) -> None:
        if succeeded:
            self._notify()

    def start(self) -> None:
        """Take up what an earlier run left. A command leaves that to the server."""
        if not self._app.is_command and (self._polls or self._entries()):
            self._notify()

    def close(self) -> None:
        self._is_closed = True
        self._pause()

    def _notify(self) -> None:
        if self._pid != os.getpid():  # a child inherits no threads
            self._reset()
        with self._lock:
            self._wake.set()
            if self._thread is None and not self._is_stopping:
                self._thread = threading.Thread(
                    target=self._run, name="nefertari-mail", daemon=True
                )
                self._thread.start()

    @property
    def _is_stopping(self) -> bool:
        return self._is_closed or self._is_paused

    def _pause(self) -> None:
        if self._pid == os.getpid():
            self._is_paused = True
            if thread := self._thread:
                self._wake.set()
                thread.join(_STOP_WAIT)

    def _resume(self) -> None:
        self._is_paused = False
        if self._wake.is_set():  # it was running, or mail has come since
            self._notify()

    def _run(self) -> None:
        failures = 0
        while True:
            wait: float | None
            try:
                with use_app(self._app):
                    wait, failures = self._send_due(), 0
            except Exception as error:
                wait, failures = backoff_delay(failures, _FIRST_DELAY, _POLL_INTERVAL), failures + 1
                log.warning(
                    "Cannot work off the mail queue, trying again in %.0f s: %r", wait, error
                )
            if wait is not None or self._polls:
                self._wake.wait(_POLL_INTERVAL if wait is None else min(wait, _POLL_INTERVAL))
            with self._lock:
                is_idle = wait is None and not self._polls and not self._wake.is_set()
                if is_idle or self._is_stopping:
                    self._thread = None
                    return
                self._wake.clear()

    def _entries(self) -> dict[str, QueuedMail]:
        stored = self._app.store.notes.list(_PREFIX)
        return {name: QueuedMail(**json.loads(stored[name])) for name in sorted(stored)}

    def _send_due(self) -> float | None:
        """Returns the seconds until it should be called again, or None if the queue is empty."""
        if not (entries := self._entries()):
            return None
        if (wait := min(mail.due for mail in entries.values()) - time.time()) > 0:
            return wait
        store = self._app.store
        with store.mutex(_MUTEX, _MUTEX_WAIT) as is_held:
            for name, mail in self._entries().items() if is_held else ():
                if self._is_stopping or not store.holds(_MUTEX):
                    break
                if mail.due <= time.time():
                    self._attempt(name, mail)
        return 0 if is_held else _FIRST_DELAY

    def _attempt(self, name: str, mail: QueuedMail) -> None:
        notes, what = self._app.store.notes, f"the {mail.purpose} mail to {mail.address!r}"
        try:
            self._deliver(mail)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            if not isinstance(error, Undeliverable) and time.time() < mail.queued + _GIVE_UP_AFTER:
                delay = backoff_delay(mail.attempts, _FIRST_DELAY, _LONGEST_DELAY)
                log.warning("Cannot send %s, trying again in %.0f s: %s", what, delay, reason)
                later = mail._replace(due=time.time() + delay, attempts=mail.attempts + 1)
                notes.put(name, json.dumps(later._asdict()))
                return
            log.error("Gave up on %s: %s", what, reason)
        notes.remove(name)


_queues: "weakref.WeakSet[MailQueue]" = weakref.WeakSet()


def _for_each_queue(method: Callable[[MailQueue], None]) -> Callable[[], None]:
    def call() -> None:
        for queue in list(_queues):
            method(queue)

    return call


# A child would inherit the locks and connections that the thread holds, but not the thread.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_for_each_queue(MailQueue._pause), after_in_parent=_for_each_queue(MailQueue._resume)
    )
