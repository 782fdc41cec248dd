"""A thread that closes idle connections, and cuts those whose server will not answer.

The kernel of a frozen server still answers TCP's keep-alives, and a time limit on statements would
also end those that are merely slow. So a slow statement leads to a probe: a new connection.
"""

import logging
import os
import socket
import threading
import time
from contextlib import suppress

import psycopg2
from psycopg2.extensions import TRANSACTION_STATUS_ACTIVE

from nefertari_sqla._postgres._pool import BoundedPool, Checkout

log = logging.getLogger("nefertari")

_TICK = 0.5
#: Seconds after which a statement counts as slow, and between two probes.
_SLOW = 2.0
#: Seconds after which an unanswered probe means that the server is gone.
_SILENCE = 4.0


class Watchdog:
    """Watches a pool for as long as that has connections."""

    def __init__(self, pool: BoundedPool) -> None:
        self._pool = pool
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._thread: threading.Thread | None = None
        self._probe_began: float | None = None
        self._probe_ended = 0.0

    def start(self) -> None:
        with self._lock:
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name="pool-watchdog", daemon=True)
                self._thread.start()

    def wake(self) -> None:
        """Look now, so that the thread ends at once with an empty pool."""
        self._wake.set()

    def _run(self) -> None:
        while True:
            self._wake.wait(_TICK)
            self._wake.clear()
            self._pool.close_idle()
            for checkout in self._pool.checkouts():
                self._examine(checkout, time.monotonic())
            with self._lock:
                if self._pool.is_empty():
                    self._thread = None
                    return

    def _examine(self, checkout: Checkout, now: float) -> None:
        if not _awaits_answer(checkout):
            checkout.waiting_since = None
            return
        checkout.waiting_since = checkout.waiting_since or now
        waited, probe_began = now - checkout.waiting_since, self._probe_began
        if waited >= checkout.timeout:
            _cut(checkout, waited)
        elif waited < _SLOW:
            return
        elif checkout.is_superseded:
            _cut(checkout, waited)
        elif probe_began is not None:
            # A migration or a script may wait: nobody is kept waiting for it.
            if checkout.for_request and now - probe_began >= _SILENCE:
                _cut(checkout, waited)
        elif now - self._probe_ended >= _SLOW:
            self._probe_began = now
            threading.Thread(target=self._probe, name="pool-probe", daemon=True).start()

    def _probe(self) -> None:
        """Connect. Setting the connection up finds out whether the server is still the same."""
        entry = self._pool.acquire(past_limit=True).entry
        try:
            with suppress(Exception):  # a refusal is an answer too
                entry.get_connection()
        finally:
            entry.close()
            self._pool.release(entry)
            self._probe_ended, self._probe_began = time.monotonic(), None


def _awaits_answer(checkout: Checkout) -> bool:
    connection = checkout.connection
    with suppress(psycopg2.Error):  # it is closed
        return bool(connection and connection.get_transaction_status() == TRANSACTION_STATUS_ACTIVE)
    return False


def _cut(checkout: Checkout, waited: float) -> None:
    """Wake the waiting thread with an error. Closing the connection would wait for that thread."""
    log.warning("The database has not answered for %.0f s: dropping the connection", waited)
    checkout.has_timed_out = not checkout.is_superseded
    if connection := checkout.connection:
        with (
            suppress(OSError, psycopg2.Error),
            socket.socket(fileno=os.dup(connection.fileno())) as link,
        ):
            link.shutdown(socket.SHUT_RDWR)
