"""A SQLite transaction that only plain SQL has used so far.

SQLAlchemy's own bookkeeping of a connection costs as much as an INSERT, so it starts only when the
ORM asks for one.
"""

from typing import Any

import sqlalchemy as sa
from sqlalchemy import orm

from nefertari_sqla._database import Database


class RawConnection:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._pooled = database.check_out()
        self.driver: Any = self._pooled.dbapi_connection
        self._wrapper: sa.Connection | None = None
        #: Until the transaction has ended, or the session has it.
        self._owns_transaction = True

    @staticmethod
    def is_usable(session: orm.Session, database: Database) -> bool:
        """Not if an app listens for what would be left out. One `after_begin` listener is ours."""
        listeners = database.engine.dispatch
        if not database.sqlite or listeners.engine_connect or listeners.begin:
            return False
        return (
            not (listeners.commit or listeners.rollback) and len(session.dispatch.after_begin) == 1
        )

    def transfer_to(self, session: orm.Session) -> None:
        """From now on the session commits it, or rolls it back."""
        if self._owns_transaction:
            self._owns_transaction = False
            self._wrapper = sa.Connection(self._database.engine, self._pooled)
            session.connection({"bind": self._wrapper})

    def commit(self) -> bool:
        """Returns False, having done nothing, if that is the session's to do."""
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
