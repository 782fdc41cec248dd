"""Aborts transactions, also those whose connection was lost.

The server keeps such a transaction open, and its rows locked, until its time limit. The driver
tries to abort it twice, and does not tell whether that worked.
"""

import contextlib
import os
import threading
import time

from pymongo.client_session import ClientSession
from pymongo.errors import PyMongoError

from nefertari_mongodb._errors import is_outage

_RETRY_PAUSE = 0.5
#: Seconds after which the server has ended the transaction by itself, by default.
_GIVE_UP = 90.0


class Aborter:
    """Ends sessions. One thread goes on trying for those that the server did not hear of."""

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self._pid = os.getpid()
        self._unconfirmed: list[tuple[ClientSession, float]] = []
        self._thread: threading.Thread | None = None
        self._guard = threading.Lock()

    def end(self, session: ClientSession, is_cut_off: bool = False) -> None:
        """End the session and any transaction of it. With `is_cut_off`, only in the background."""
        if not is_cut_off and session.in_transaction:
            try:
                session.client.admin.command("abortTransaction", session=session)
            except PyMongoError as error:
                is_cut_off = is_outage(error)
        if not is_cut_off:
            _end(session)
            return
        if self._pid != os.getpid():  # a forked child leaves its parent's sessions alone
            self._reset()
        with self._guard:
            self._unconfirmed.append((session, time.monotonic() + _GIVE_UP))
            if self._thread is None:
                self._thread = threading.Thread(target=self._retry, name="aborts", daemon=True)
                self._thread.start()

    def _retry(self) -> None:
        while True:
            with self._guard:
                if not (waiting := list(self._unconfirmed)):
                    self._thread = None
                    return
            if not _kill([session for session, _ in waiting]):
                time.sleep(_RETRY_PAUSE)
                waiting = [item for item in waiting if item[1] < time.monotonic()]
            with self._guard:
                del self._unconfirmed[: len(waiting)]
            # Not earlier: the driver would give its id to a new session, which the kill would hit.
            for session, _ in waiting:
                _end(session)


def _kill(sessions: list[ClientSession]) -> bool:
    """Returns whether there is nothing more to try."""
    try:
        ids = [session.session_id for session in sessions]
        sessions[0].client.admin.command("killSessions", ids)
    except PyMongoError as error:
        return not is_outage(error)
    return True


def _end(session: ClientSession) -> None:
    with contextlib.suppress(PyMongoError):
        session.end_session()
