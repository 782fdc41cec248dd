"""Fast path for SQLite transactions that run only plain SQL, as a simple POST does.

SQLAlchemy's `Connection` and its events add about a tenth to such a request's CPU time, so one is
created only when the ORM asks for it.
"""

from typing import Any

import sqlalchemy as sa
from sqlalchemy import orm

from nefertari_sqla._database import Database


class RawConnection:
    """A pooled driver connection, whose transaction the session can take over."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._pooled = database.check_out()
        self.driver: Any = self._pooled.dbapi_connection
        self._wrapper: sa.Connection | None = None
        #: Until the transaction has ended, or the session has it.
        self._owns_transaction = True

    @staticmethod
    def is_usable(session: orm.Session, database: Database) -> bool:
        """False if the app listens for events that would be skipped.

        The first `after_begin` listener is the engine's own.
        """
        listeners = database.engine.dispatch
        if not database.sqlite or listeners.engine_connect or listeners.begin:
            return False
        return (
            not (listeners.commit or listeners.rollback) and len(session.dispatch.after_begin) == 1
        )

    def transfer_to(self, session: orm.Session) -> None:
        """Hand the transaction to the session, which then commits it or rolls it back."""
        if self._owns_transaction:
            self._owns_transaction = False
            self._wrapper = sa.Connection(self._database.engine, self._pooled)
            session.connection({"bind": self._wrapper})

    def commit(self) -> bool:
        """Commit and return True, or return False if the session has taken over."""
        if not self._owns_transaction:
            return False
        self._database.run(self.driver, "COMMIT")
        self._owns_transaction = False
        return True

    def rollback(self) -> None:
        owned, self._owns_transaction = self._owns_transaction, False
        if owned and self.driver.in_transaction:
            self._database.run(self.driver, "ROLLBACK")

    def close(self) -> None:
        """Roll back whatever is left, and return the connection to the pool."""
        try:
            self.rollback()
        finally:
            (self._wrapper or self._pooled).close()
