"""Named locks across hosts, as advisory locks that belong to a transaction.

An open transaction keeps its server connection under any pooler, and the lock ends with it. The
holder shows that it is alive with a statement every few seconds, and without those the server ends
the transaction. It writes nothing and keeps no snapshot, so it does not hold back VACUUM.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from nefertari._core.file_lock import retry_until
from nefertari.errors._http_exceptions import JHTTPServiceUnavailable
from nefertari_sqla._database import lock_number
from nefertari_sqla._postgres._pool import Checkout

if TYPE_CHECKING:
    from nefertari_sqla._postgres import PostgresDatabase

#: Seconds for which a lock outlasts its holder's last heartbeat.
_LIFETIME = 15.0
_HEARTBEATS_PER_LIFETIME = 5


class AdvisoryLocks(threading.local):
    """The locks that each thread holds."""

    def __init__(self, database: "PostgresDatabase") -> None:
        self._database = database
        self._held: dict[str, Checkout] = {}

    @contextmanager
    def hold(self, name: str, timeout: float) -> Iterator[bool]:
        self._database.read("SELECT 1")  # finds dead connections
        if not retry_until(lambda: self._try(name), timeout):
            yield False
            return
        checkout, process, ended = self._held[name], os.getpid(), threading.Event()
        heartbeat = threading.Thread(
            target=self._beat, args=(checkout, ended), name="lock-heartbeat", daemon=True
        )
        try:
            heartbeat.start()
            yield True
        finally:
            del self._held[name]
            if process == os.getpid():
                ended.set()
                if heartbeat.is_alive():
                    heartbeat.join()
                self._end(checkout)

    def holds(self, name: str) -> bool:
        return name in self._held and self._renew(self._held[name])

    def _try(self, name: str) -> bool:
        checkout, is_taken = self._database.acquire(), False
        checkout.timeout = _LIFETIME
        sql = (
            "BEGIN ISOLATION LEVEL READ COMMITTED; "
            f"SET LOCAL idle_in_transaction_session_timeout = {round(_LIFETIME * 1000)}; "
        )
        if checkout.connection.server_version >= 170000:
            sql += "SET LOCAL transaction_timeout = 0; "
        sql += f"SELECT pg_try_advisory_xact_lock({lock_number(name)})"
        try:
            is_taken = bool(self._database.run(checkout.connection, sql)[0][0])
        finally:
            if is_taken:
                self._held[name] = checkout
            else:
                self._end(checkout)
        return is_taken

    def _beat(self, checkout: Checkout, ended: threading.Event) -> None:
        while not ended.wait(_LIFETIME / _HEARTBEATS_PER_LIFETIME) and self._renew(checkout):
            pass

    def _renew(self, checkout: Checkout) -> bool:
        if not checkout.is_superseded:
            with suppress(JHTTPServiceUnavailable, self._database.driver_error):
                self._database.run(checkout.connection, "SELECT 1")
                checkout.waiting_since = None
                return True
        return False

    def _end(self, checkout: Checkout) -> None:
        try:
            if not checkout.is_superseded and not checkout.connection.closed:
                with suppress(JHTTPServiceUnavailable):  # the lock went with the connection
                    self._database.run(checkout.connection, "ROLLBACK")
        finally:
            self._database.release(checkout)
